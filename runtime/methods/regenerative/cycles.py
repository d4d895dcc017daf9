"""Glynn's regenerative estimator of the rate at which the chance of not having hit decays.

A cycle starts in one state and ends at its return, at time τ, or at the hit, at time T. The rate λ is the root of
E[exp(λτ); τ < T] = 1. Written as a(λ) = p, with a(λ) = E[exp(λτ) − 1; τ < T] and p = P(T < τ), it keeps its digits
when λ is tiny, and p can come from a sampler of rare events. The run takes one Newton step from a pilot's λ0,

    λ = λ0 + (p − a(λ0)) / a'(λ0),

whose variance is Glynn's. The step's second-order term is estimated without bias and removed. A long cycle splits as
exp(λ0·t) grows, which tames the rare long cycles that carry the mean when his moment condition is close to failing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.loop import PathSampler, Turn, Window
from lundberg.runtime.methods.plain.by_rules import ByRules, age
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.spec import Batch, Sampler

_WINDOW = Window(0.25, 2.0)  # a cycle splits each time that exp(λ0·t) doubles
_MOST_GROWTH = math.log(1e3)  # splitting ends here, or a λ0 above the cycles' own decay would never let it end
_LEAST_SLOPE = 1e-6  # as a share of the pilot's, for a batch in which no cycle returns


class Endless(Exception):
    """A pilot's cycles took more moves than it was allowed."""


@dataclass(frozen=True)
class Endings:
    """How the descendants of `count` independent cycles ended."""

    count: int
    roots: Ints
    weights: Floats
    times: Floats
    returned: Bools
    steps: int

    def by_root(self, values: Floats | float, among: Bools) -> Floats:
        return np.bincount(self.roots, np.where(among, self.weights * values, 0.0), self.count).astype(np.float64)

    def growth(self, rate: float, derivative: int = 0) -> Floats:
        """Each root's estimate of a(rate), or of a derivative."""
        times = np.where(self.returned, self.times, 0.0)
        terms = times**derivative * np.exp(rate * times) if derivative else np.expm1(rate * times)
        return self.by_root(terms, self.returned)

    @property
    def hits(self) -> Floats:
        return self.by_root(1.0, ~self.returned)


@dataclass(frozen=True)
class Cycles(ByRules):
    """The watch's goal is the return, and the target stops a path."""

    rate: float = 0.0

    def log_importance(self, paths: Paths) -> Floats:
        return np.minimum(self.rate * paths.time, _MOST_GROWTH)

    def run(
        self, rng: Generator, count: int, deadline: float, most_steps: float = math.inf, most_moves: float = math.inf
    ) -> Endings:
        ended: list[tuple[Ints, Floats, Floats, Bools]] = []
        roots, started, steps = np.zeros(1, dtype=np.intp), 0, 0

        def observe(turn: Turn) -> None:
            nonlocal roots, started, steps
            fresh = turn.parents < 0
            roots = np.where(fresh, started + fresh.cumsum() - 1, roots[turn.parents] if len(roots) else 0)
            started, steps = started + int(fresh.sum()), steps + turn.fates.steps
            if steps > most_steps or age(turn.paths).max() > most_moves:
                raise Endless
            done, paths = np.flatnonzero(turn.fates.hit | turn.fates.lost), turn.paths
            ended.append((roots[done], np.exp(paths.log_weight[done]), paths.time[done], turn.fates.hit[done]))

        PathSampler(self, _WINDOW).sample(rng, count, deadline, observe)
        owners, weights, times, returned = (np.concatenate(part) for part in zip(*ended, strict=True))
        return Endings(count, owners, weights, times, returned, steps)


@dataclass(frozen=True)
class NewtonStep:
    """`slope` and `curvature` are the pilot's a'(λ0) and a''(λ0). `rare_hits` estimates p where cycles seldom hit."""

    cycles: Cycles
    slope: float
    curvature: float
    rare_hits: Sampler | None = None

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        endings, rate = self.cycles.run(rng, roots, deadline), self.cycles.rate
        hits, steps = endings.hits, endings.steps
        if self.rare_hits:
            batch = self.rare_hits.sample(rng, roots, deadline)
            hits, steps = np.exp(batch.log_weights), steps + batch.steps
        gaps = hits - endings.growth(rate)
        if roots > 1:
            squared_step = (gaps.sum() ** 2 - np.square(gaps).sum()) / (roots * (roots - 1) * self.slope**2)
            gaps -= self.curvature / 2 * squared_step
        # A cycle that hits has no slope of its own, so the roots share theirs. The ratio of the sums is the same.
        slope = max(float(endings.growth(rate, 1).mean()), _LEAST_SLOPE * self.slope)
        return Batch(np.full(roots, math.log(slope)), steps, rate + gaps / slope)
