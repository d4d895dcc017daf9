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
_STRAGGLERS, _LONE_STRAGGLERS = 0.25, 0.1  # when so few of the paths that follow v are left,
_STRAGGLING = 1.5  # all get so many times the moves so far
_MOST_MOVES = 40_000  # of a path
_HEADWAY = 0.07  # of what log v lacks; paths that have made it in the later half of their moves get twice as many
_HANDICAP = 4.0  # the greatest standard deviation of what is added to the log of a route
_OFF = -1e9  # the handicap of the routes that a lone path does not follow
_ORDINARY, _LUCKY = 2.0, 2  # times the mean, up to which a weight counts; and weights of another round that do not


@dataclass(frozen=True)
class PilotVisits:
    gauges: Floats  # (gauges, states)
    weights: Floats  # the visits in one path that each stands for

    def only(self, kept: Bools) -> PilotVisits:
        return PilotVisits(self.gauges[:, kept], self.weights[kept])

    def join(self, other: PilotVisits, factor: float = 1.0) -> PilotVisits:
        return PilotVisits(np.hstack([self.gauges, other.gauges]), np.append(self.weights, factor * other.weights))

    def thinned(self, rng: Generator, most: int) -> PilotVisits:
        """Each state once, and about `most` of them. The root gives more than their due to the ends of the paths."""
        keys = rng.integers(1, 1 << 62, len(self.gauges)) @ self.gauges.astype(np.int64)
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(same, self.weights)
        chances = np.minimum(most * np.sqrt(weights) / np.sqrt(weights).sum(), 1.0) if len(first) > most else 1.0
        return PilotVisits(self.gauges[:, first], weights / chances).only(rng.random(len(first)) < chances)


@dataclass(frozen=True)
class Lone:
    """Each path follows one route, and is done at the levels of its heading, even if the goal does not lie there."""

    routes: Ints
    signs: Floats  # (gauges, paths), and 0 off the heading
    levels: Floats

    def is_done(self, gauges: Floats, numbers: Ints) -> Bools:
        return np.asarray((self.signs[:, numbers] * (gauges - self.levels[:, numbers]) >= 0).all(axis=0))


@dataclass(frozen=True)
class Round:
    """The figures are of the paths that follow v, and the states of all."""

    proposal: SteeredMoves
    log_weights: Floats  # -inf for no hit; a hit past the horizon counts
    moves: Floats
    times: Floats
    log_start: float  # weight × v after the first move
    visits: PilotVisits  # weighed for all the paths together
    owners: Ints  # the path of each visit
    last_states: Bools  # the visits from which the goal was met

    @property
    def hit(self) -> Bools:
        return self.log_weights > -np.inf

    @property
    def log_chance(self) -> float:
        return float(log_sum(self.log_weights)) - math.log(len(self.moves))

    def discounted(self, discount: float) -> Floats:
        """Log weights for the mean of exp(−discount × the time of the hit), for which v stands."""
        return self.log_weights - discount * self.times

    @property
    def variance(self) -> float:
        """Relative."""
        logs = self.discounted(self.proposal.discount)
        return float(np.exp(log_sum(2 * logs) - 2 * log_sum(logs)) * len(logs) - 1) if self.hit.any() else math.inf

    @property
    def life(self) -> float:
        return float(self.moves[self.hit].mean() if self.hit.any() else self.moves.mean())

    def log_mean(self, rounds: list[Round]) -> float:
        """Of the discounted weights. A round that misses a route is too low, so the others may raise it.

        They do so without their largest weights, which may be luck.
        """
        discount = self.proposal.discount
        samples = [self.discounted(discount), *(np.sort(own.discounted(discount))[:-_LUCKY] for own in rounds)]
        return max(float(log_sum(logs)) - math.log(len(logs)) for logs in samples)

    def evenness(self, rounds: list[Round]) -> float:
        """The share of that mean which ordinary weights carry. Unlike the variance, it shows a route that is missed."""
        if not self.hit.any():
            return 0.0
        logs = self.discounted(self.proposal.discount) - self.log_mean(rounds)
        return float(np.exp(np.minimum(logs, math.log(_ORDINARY))).mean())


def follow(
    proposal: SteeredMoves,
    origins: Floats,
    lone: Lone | None,
    stray: float,
    limit: int,
    rng: Generator,
    deadline: float,
) -> Round:
    """A path starts at each of the `origins`. `stray` is the greatest standard deviation of the log of a favour."""
    count = origins.shape[1]
    half, straying = count // 2, replace(proposal, quirks=_quirks(proposal, count, lone, stray, rng))
    paths, numbers = proposal.start(rng, count), np.arange(count)
    paths.memo[NUMBER], paths.states = numbers, origins
    log_weights, moves, times, log_start = np.full(count, -np.inf), np.zeros(count), np.zeros(count), 0.0
    notes: list[tuple[Floats, Ints, Floats, Bools]] = []
    move = due = 0
    log_halfway, halfway, patient = -math.inf, limit // 2, True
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
        if (ended := fates.hit | fates.lost | (lone.is_done(paths.states, numbers) if lone else False)).any():
            done = numbers[fates.hit]
            log_weights[done], times[done] = paths.log_weight[fates.hit], paths.time[fates.hit]
            paths, numbers = paths.take(np.flatnonzero(~ended)), numbers[~ended]
            if (numbers < half).sum() < (_LONE_STRAGGLERS if lone else _STRAGGLERS) * half:
                limit, patient = min(limit, int(_STRAGGLING * move) + _DENSE_MOVES), False
        if patient and move in (halfway, limit):
            log_now = float(np.median(paths.memo[LOG_CHANCE, numbers < half]))
            if move == limit and limit < _MOST_MOVES and log_now < 0 and log_now - log_halfway > -_HEADWAY * log_now:
                limit *= 2
            log_halfway = log_now
    gauges, owners, weights, last = (np.concatenate(part, axis=-1) for part in zip(*notes, strict=True))
    visits = PilotVisits(gauges, weights / count)
    return Round(proposal, log_weights[:half], moves[:half], times[:half], log_start, visits, owners, last)


def _quirks(proposal: SteeredMoves, count: int, lone: Lone | None, stray: float, rng: Generator) -> Quirks:
    sizes = np.where(np.arange(count) < count // 2, 0.0, rng.random(count))
    every = np.arange(proposal.products.log_factors.shape[1])
    handicaps = _HANDICAP * sizes[:, None] * rng.standard_normal((count, len(every)))
    favours = stray * sizes * rng.standard_normal((len(proposal.chain.moves), count))
    return Quirks(np.where(lone.routes[:, None] == every, 0.0, _OFF) if lone else handicaps, np.exp(favours))
