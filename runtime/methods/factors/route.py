"""One way into the target, and the tilt that takes it from given factors.

θ puts each row's mean on its level, or is 0 if the mean is there already. Any θ gives exact weights, so it is only
found roughly. exp(K(θ) − θ·level) is Chernoff's bound on the chance given the factors, and on each weight.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, Expr
from lundberg.runtime.methods.factors.given import Binding, Takings, Tilt, Tilted
from lundberg.runtime.methods.factors.terms import Cohort, ScoreCells
from lundberg.runtime.numerics.arrays import Bools, Floats

_NEAR = 0.2  # standard deviations by which a tilted mean may miss its level; that adds 4 % to the second moment
_MOST_STEPS, _SWEEPS = 40, 2  # of Newton's method for one row, and over several rows
_TRUSTED = 4  # steps, after which every other one halves the bracket
_HOPELESS = 1e4  # an exponent beyond which the tilt is left as it is
_GROWTH = 8  # the most by which a step multiplies θ, and what divides it while no θ has fallen short
_BLOCK = 1 << 15  # numbers in an array that stays in the cache


@dataclass(frozen=True)
class LargestTerm:
    """The largest wide draw, taken out of the sum. Its score is one more factor, and the last."""

    outputs: tuple[Expr, ...]  # in `Variable`
    cells: ScoreCells


@dataclass(frozen=True)
class FactorRoute:
    factors: tuple[Expr, ...]  # each in its own score, as `Variable`, and in the factors before it
    cohorts: tuple[Cohort, ...]
    levels: Mapping[int, float]  # that some outputs must reach
    largest: LargestTerm | None = None  # without one, no wide draw is made
    multiplicity: Expr = ONE  # the mean number of the draws that could be that largest

    @cached_property
    def numbers(self) -> int:
        return sum(cohort.numbers for cohort in self.cohorts) + len(self.factors)

    def blocks(self, count: int) -> list[slice]:
        size = max(_BLOCK // self.numbers, 64)
        return [slice(first, first + size) for first in range(0, count, size)]

    def values(self, scores: Floats) -> Floats:
        values = np.empty_like(scores)
        for place, formula in enumerate(self.factors):
            values[place] = evaluate(formula, Frame(values, variable=scores[place]))
        return values

    def guide(self, scores: Floats) -> tuple[Floats, Floats]:
        """The logs of Chernoff's bound, and of about the root of a weight's second moment, at each column."""
        from scipy.special import erfcx

        bounds, spreads = np.empty((2, scores.shape[1]))
        with np.errstate(all="ignore"):
            for block in self.blocks(scores.shape[1]):
                given = Given(self, self.values(scores[:, block]))
                tilt = given.saddle()
                bounds[block], spreads[block] = given.log_bound(tilt)
            return bounds, bounds + np.log(erfcx(np.sqrt(2) * spreads) / 2) / 2


class Given:
    """A route at some factors, one column for each lane. Floating-point warnings must be off."""

    def __init__(self, route: FactorRoute, factors: Floats) -> None:
        self.route, self.factors, self.lanes = route, factors, factors.shape[1]
        ceiling = np.full(self.lanes, -np.inf)
        if route.largest:
            frame = Frame(factors, variable=route.largest.cells.centre_at(factors[-1]))
            for row in route.levels:
                ceiling = np.maximum(ceiling, evaluate(route.largest.outputs[row], frame))
        bindings = [Binding(cohort, factors, list(route.levels), ceiling) for cohort in route.cohorts]
        self.nodes = [binding.node(binding.cohort.shape) for binding in bindings]
        self.valid: Bools = np.all([binding.valid for binding in bindings], axis=0)
        self.log_multiplicity = np.log(evaluate(route.multiplicity, Frame(factors)))

    def tilted(self, tilt: Tilt, row: int, with_cumulant: bool = True) -> Tilted:
        sums = np.zeros((3, self.lanes))
        for node in self.nodes:
            for total, value in zip(sums, node.tilted(tilt, row, with_cumulant), strict=True):
                total += value.sum(axis=(0, 1)) if np.ndim(value) else 0.0
        return Tilted(*sums)

    def saddle(self) -> Tilt:
        tilt = {row: np.zeros(self.lanes) for row in self.route.levels}
        for row in list(tilt) * (_SWEEPS if len(tilt) > 1 else 1):
            tilt[row] = self._along(tilt, row)
        return tilt

    def _along(self, tilt: Tilt, row: int) -> Floats:
        """Newton's method in a bracket, on the log of the mean where it has the level's sign."""
        level, found = self.route.levels[row], np.zeros(self.lanes)
        given, lanes, busy = self, np.arange(self.lanes), self.valid
        theta, low, cost, high = *np.zeros((3, self.lanes)), np.full(self.lanes, np.inf)
        for step in range(_MOST_STEPS):
            _, mean, variance = given.tilted({r: theta if r == row else t[lanes] for r, t in tilt.items()}, row, False)
            gap = np.where(np.isfinite(variance), level - mean, np.nan)
            near, short = gap * gap <= _NEAR**2 * variance, gap > 0
            found[lanes[busy & (near | short)]] = theta[busy & (near | short)]
            cost = np.where(short, cost + (theta - low) * gap, cost)
            low, high = np.where(short, theta, low), np.where(short, high, theta)
            busy = busy & ~near & (high > 0) & (cost < _HOPELESS) & (~short | (variance > 0))
            if not busy.any():
                break
            ahead = theta + np.where(level * mean > 0, mean * np.log(level / mean), gap) / variance
            ahead = np.where(theta > 0, np.minimum(ahead, _GROWTH * theta), np.minimum(ahead, 8 / np.sqrt(variance)))
            middle = np.where(low > 0, np.sqrt(low * high), high / _GROWTH)
            trusted = (ahead > low) & (ahead < high) & ((step < _TRUSTED or step % 2 == 1) | (high == np.inf))
            theta = np.where(busy, np.where(trusted, ahead, middle), 0.0)
            if 3 * busy.sum() < len(busy):
                lanes, theta, low, high, cost, busy = (part[busy] for part in (lanes, theta, low, high, cost, busy))
                given = Given(self.route, self.factors[:, lanes])
        return found

    def log_bound(self, tilt: Tilt) -> tuple[Floats, Floats]:
        """Also the standard deviation of θ · outputs."""
        bound, square, possible = self.log_multiplicity, np.zeros(self.lanes), self.valid
        for row, level in self.route.levels.items():
            cumulant, mean, variance = self.tilted(tilt, row)
            bound, square = bound - tilt[row] * level, square + tilt[row] ** 2 * variance
            possible = possible & ((variance > 0) | (mean >= level - 1e-9 * abs(level)))
        possible &= np.isfinite(bound + cumulant + square)
        return np.where(possible, bound + cumulant, -np.inf), np.sqrt(np.where(possible, square, 0.0))

    def draw(self, rng: Generator, width: int, log_floors: Floats) -> tuple[Takings, Floats]:
        """So many outputs, and their log weights. A lane whose bound is below its floor plays Russian roulette."""
        tilt = self.saddle()
        log_weights = self.log_multiplicity + self.tilted(tilt, next(iter(tilt))).cumulant
        log_bounds = log_weights - sum(tilt[row] * level for row, level in self.route.levels.items())
        log_survival = np.minimum(log_bounds - log_floors, 0.0)
        alive = self.valid & np.isfinite(log_weights) & (rng.random(self.lanes) < np.exp(log_survival))
        takings = Takings(np.zeros((width, self.lanes)), np.zeros(self.lanes), np.zeros(self.lanes))
        for cohort, node in zip(self.route.cohorts, self.nodes, strict=True):
            node.draw(rng, tilt, np.broadcast_to(1.0 * alive, (len(cohort.fold.places), 1, self.lanes)), takings)
        log_weights = log_weights - log_survival - takings.exponent - np.log1p(takings.ties)
        return takings, np.where(alive, log_weights, -np.inf)
