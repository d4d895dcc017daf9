"""Reads scores off the stretches that any proposal shows to an observer.

The log likelihood of a Markov additive path adds the start's log probability, the log intensity of each move that can
be seen, minus the integral of their total rate, and Girsanov's term for a Brownian noise. Where several moves could
have made the same change, their intensities add. A change that none could have made has the score NaN.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.likelihood.parts import JumpLaw
from lundberg.runtime.loop import PathSampler, Turn
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Stretch
from lundberg.runtime.spec import Batch

RESOLUTION = 2e-15  # of a jump that is read off a path, as a share of the walk's size
_FITS = 1e-7  # of a jump, by which it may miss its law's support, as normal draws have single precision
_PER_DIMENSION = 1e5  # in logs: a law on a smaller set takes all the credit for a jump in that set


@dataclass(frozen=True)
class FlowScores:
    leaving: Floats  # (directions, states): the change of the total rate
    drift: Floats  # (walks, states)
    pull: Floats | None  # (directions, walks, states): the drift's change over the noise's covariance


@dataclass(frozen=True)
class Likelihood:
    """Each move is filed under its law, and under its pair `source * states + destination`."""

    start: Floats  # (directions, states)
    pairs: Ints  # ascending
    log_weights: Floats  # (laws, pairs)
    weight_scores: Floats  # (laws, directions, pairs)
    laws: tuple[JumpLaw, ...]
    units: Floats  # in which the laws measure the walks
    flow: FlowScores | None  # None in discrete time
    state_values: Floats | None  # (variables, states), unless paths hold the state's number

    def numbers(self, states: Floats | Ints) -> Ints:
        if self.start.shape[1] == 1:
            return np.zeros(states.shape[1:], np.intp)
        if self.state_values is None:
            return np.asarray(states[0], np.intp)
        code, order, codes = self._codes
        return np.asarray(order.take(np.searchsorted(codes, np.tensordot(code, states, 1)), mode="clip"))

    def along(self, stretch: Stretch, states: Ints, time: Floats, walks: Floats) -> Floats:
        """(directions, paths): of the stretch up to where the paths are now."""
        before, after = stretch.walks[:, :-1] if stretch.flowed is None else stretch.flowed, stretch.walks[:, 1:]
        made, jumps, scale = stretch.time[1:] <= time, after - before, np.abs(before)
        scale += np.abs(after)
        scores = np.zeros((len(self.start), len(time)))
        if self.flow:
            scale += np.abs(stretch.walks[:, :-1])
            stays = (np.minimum(stretch.time[1:], time) - stretch.time[:-1]).clip(0)
            scores -= _summed(self.flow.leaving, states[:-1], stays)
            if self.flow.pull is not None:
                flows = (np.where(made, before, walks[:, None]) - stretch.walks[:, :-1]) * (stays > 0)
                for walk, (flow, drift) in enumerate(zip(flows, self.flow.drift, strict=True)):
                    scores += _summed(self.flow.pull[:, walk], states[:-1], flow - drift.take(states[:-1]) * stays)
            made &= (states[1:] != states[:-1]) | (np.abs(jumps) > RESOLUTION * scale).any(axis=0)

        lane, move = np.nonzero(made.T)
        if len(lane):
            cells, count = move * len(time) + lane, self.start.shape[1]
            pair = states[:-1].take(cells) * count + states[1:].take(cells) if count > 1 else np.zeros_like(cells)
            sizes, errors = (x.reshape(len(x), -1).take(cells, axis=1) / self.units[:, None] for x in (jumps, scale))
            firsts = np.flatnonzero(np.diff(lane, prepend=-1))
            scores[:, lane[firsts]] += np.add.reduceat(self._of_moves(pair, sizes, errors), firsts, axis=1)
        return scores

    def _of_moves(self, pair: Ints, jumps: Floats, scale: Floats) -> Floats:
        if self.log_weights.size == 1:
            return np.asarray(self.laws[0].scores(self.laws[0].draws(jumps)) + self.weight_scores[0])
        place = np.searchsorted(self.pairs, pair).clip(max=len(self.pairs) - 1)
        known, errors = self.pairs.take(place) == pair, (RESOLUTION * scale + _FITS * np.abs(jumps)).sum(axis=0)
        found, totals = [], np.full(len(pair), -np.inf)
        for law, log_weights, weight_scores in zip(self.laws, self.log_weights, self.weight_scores, strict=True):
            own = np.flatnonzero(known & (log_weights > -np.inf).take(place))
            z = law.draws(sizes := jumps.take(own, axis=1))
            fits = law.misfit(sizes, z).max(axis=0) <= errors.take(own) + _FITS * np.abs(law.offset).max()
            own, z = own[fits], z[:, fits]
            logs = log_weights.take(place[own]) + law.log_density(z) - _PER_DIMENSION * law.dimension
            totals[own] = np.logaddexp(totals[own], logs)
            found.append((own, logs, law.scores(z) + weight_scores.take(place[own], axis=1)))
        scores = np.tile(np.where(totals > -np.inf, 0.0, np.nan), (len(self.start), 1))
        for own, logs, part in found:
            shares = np.exp(logs - totals[own])
            for row, values in zip(scores, part, strict=True):
                row[own] += np.where(shares > 0, shares * values, 0.0)
        return scores

    @cached_property
    def _codes(self) -> tuple[Floats, Ints, Floats]:
        """The states' places in the box that holds them, in order."""
        assert self.state_values is not None
        code = np.cumprod([1.0, *np.ptp(self.state_values, axis=1)[:-1] + 1])
        order = np.argsort(codes := code @ self.state_values)
        return code, order, codes[order]


def _summed(table: Floats, states: Ints, amounts: Floats) -> Floats:
    """Σ table[:, state] × amount over each path's moves."""
    if table.shape[1] == 1:
        return np.asarray(table * amounts.sum(axis=0))
    return np.array([(row.take(states) * amounts).sum(axis=0) for row in table])


@dataclass(frozen=True)
class ScoredPaths:
    """The proposal of `paths` must be the one for an observer."""

    paths: PathSampler
    likelihood: Likelihood

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        likelihood, hits = self.likelihood, []
        carried = np.zeros((len(likelihood.start), 1))

        def observe(turn: Turn) -> None:
            nonlocal carried
            paths, fresh, hit = turn.paths, turn.parents < 0, turn.fates.hit
            earlier = np.where(fresh, 0.0, carried.take(turn.parents, axis=1))
            carried = np.full_like(earlier, np.nan)
            for lanes, stretch in turn.fates.stretches:
                states = likelihood.numbers(stretch.states)
                with np.errstate(all="ignore"):
                    gained = likelihood.along(stretch, states, paths.time[lanes], paths.walks[:, lanes])
                carried[:, lanes] = earlier[:, lanes] + gained + fresh[lanes] * likelihood.start[:, states[0]]
            hits.append((turn.roots[hit], paths.log_weight[hit], carried[:, hit]))

        batch = self.paths.sample(rng, roots, deadline, observe)
        owners, log_weights, scores = (np.concatenate(parts, axis=-1) for parts in zip(*hits, strict=True))
        counts = (log_weights > -np.inf) & (batch.log_weights[owners] > -np.inf)
        owners = owners[counts]
        shares = np.exp(log_weights[counts] - batch.log_weights[owners])
        means = np.array([np.bincount(owners, shares * row, roots) for row in scores[:, counts]], np.float64)
        return Batch(batch.log_weights, batch.steps, scores=means)
