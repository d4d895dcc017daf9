"""One round of pilot paths, with the states that they visit.

The first half follow v, and show how good it is. The others stray, some a little and some far, so that v is also fitted
where its own paths do not yet go.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.steering.proposal import LOG_CHANCE, NUMBER, Quirks, SteeredMoves
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import check_deadline

_DENSE_MOVES = 48  # at first every state of a path is noted, and then ever fewer
_STRAGGLERS, _STRAGGLING = 0.25, 1.5  # when so few of the paths that follow v are left, they get so many times the moves
_HANDICAP = 4.0  # the greatest standard deviation of what is added to the log of a route
_STRAY, _MOST_STRAY = 8.0, 1.0  # the same for the log of a move's chance: over the root of a path's moves, and at most
_OFF = -1e9  # the handicap of the routes that a lone path does not follow
_LOW = 5.0  # a weight that is more e-folds below the event's probability counts as none


@dataclass(frozen=True)
class Visits:
    gauges: Floats  # (gauges, states)
    weights: Floats  # the visits in one path that each stands for

    def only(self, kept: Bools) -> Visits:
        return Visits(self.gauges[:, kept], self.weights[kept])

    def join(self, other: Visits, factor: float = 1.0) -> Visits:
        return Visits(np.hstack([self.gauges, other.gauges]), np.append(self.weights, factor * other.weights))

    def thinned(self, rng: Generator, most: int) -> Visits:
        """Each state once, and about `most` of them. The root gives more than their due to the ends of the paths."""
        keys = rng.integers(1, 1 << 62, len(self.gauges)) @ self.gauges.astype(np.int64)
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(same, self.weights)
        chances = np.minimum(most * np.sqrt(weights) / np.sqrt(weights).sum(), 1.0) if len(first) > most else 1.0
        return Visits(self.gauges[:, first], weights / chances).only(rng.random(len(first)) < chances)


@dataclass(frozen=True)
class Round:
    """The figures are of the paths that follow v, and the states of all."""

    proposal: SteeredMoves
    log_weights: Floats  # -inf for no hit; a hit past the horizon counts
    moves: Floats
    times: Floats
    log_start: float  # weight × v after the first move
    visits: Visits  # weighed for all the paths together
    owners: Ints  # the path of each visit
    last_states: Bools  # the visits from which the goal was met

    @property
    def hit(self) -> Bools:
        return self.log_weights > -np.inf

    @property
    def log_chance(self) -> float:
        return float(log_sum(self.log_weights)) - math.log(len(self.moves))

    @property
    def log_surely(self) -> float:
        """Without the largest weights, so that the probability is hardly lower."""
        return float(log_sum(np.sort(self.log_weights)[:-2])) - math.log(len(self.moves))

    @property
    def variance(self) -> float:
        """Relative."""
        return float(np.exp(2 * (self.log_weights - self.log_chance)).mean() - 1) if self.hit.any() else math.inf

    @property
    def life(self) -> float:
        return float(self.moves[self.hit].mean() if self.hit.any() else self.moves.mean())

    def shortfall(self, log_chance: float) -> float:
        """How far the usual log weight lies below the event's. Unlike the variance, it grows when a route is missed."""
        return float(np.clip(log_chance - self.log_weights, -1.0, _LOW).mean())


def follow(
    proposal: SteeredMoves, origins: Floats, routes: Ints | None, life: float, limit: float, rng: Generator, deadline: float
) -> Round:
    """A path starts at each of the `origins`. With `routes`, each follows only that one."""
    count = origins.shape[1]
    half, straying = count // 2, replace(proposal, quirks=_quirks(proposal, count, routes, life, rng))
    paths, numbers = proposal.start(rng, count), np.arange(count)
    paths.memo[NUMBER], paths.states = numbers, origins
    log_weights, moves, times, log_start = np.full(count, -np.inf), np.zeros(count), np.zeros(count), 0.0
    notes: list[tuple[Floats, Ints, Floats, Bools]] = []
    move = due = 0
    while len(paths) and move < limit:
        check_deadline(deadline)
        before, stride = paths.states, 1 + move // _DENSE_MOVES
        fates = straying.advance(rng, paths)
        if not move:
            log_start = float(np.median((paths.log_weight + paths.memo[LOG_CHANCE])[:half]))
        if move == due or fates.hit.any():
            noted = fates.hit | (move == due)
            notes.append((before[:, noted], numbers[noted], np.where(fates.hit, 1.0, stride)[noted], fates.hit[noted]))
            due += int(rng.integers(1, 2 * stride)) * (move == due)  # at random, as the chain may be periodic
        moves[numbers] = move = move + 1
        if (ended := fates.hit | fates.lost).any():
            done = numbers[fates.hit]
            log_weights[done], times[done] = paths.log_weight[fates.hit], paths.time[fates.hit]
            paths, numbers = paths.take(np.flatnonzero(~ended)), numbers[~ended]
            if routes is None and (numbers < half).sum() < _STRAGGLERS * half and len(done):
                limit = min(limit, _STRAGGLING * move + _DENSE_MOVES)
    gauges, owners, weights, last = (np.concatenate(part, axis=-1) for part in zip(*notes, strict=True))
    visits = Visits(gauges, weights / count)
    return Round(proposal, log_weights[:half], moves[:half], times[:half], log_start, visits, owners, last)


def _quirks(proposal: SteeredMoves, count: int, routes: Ints | None, life: float, rng: Generator) -> Quirks:
    sizes = np.where(np.arange(count) < count // 2, 0.0, rng.random(count))
    every = np.arange(proposal.products.log_factors.shape[1])
    handicaps = _HANDICAP * sizes[:, None] * rng.standard_normal((count, len(every)))
    favours = min(_STRAY / math.sqrt(life), _MOST_STRAY) * sizes * rng.standard_normal((len(proposal.chain.moves), count))
    return Quirks(handicaps if routes is None else np.where(routes[:, None] == every, 0.0, _OFF), np.exp(favours))
