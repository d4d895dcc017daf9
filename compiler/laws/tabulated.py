"""Atoms that are formulas g(X) in one random number, and have no closed cumulant.

Whether E exp(s·g) is finite is decided from the tails. Where it is, it is a sum over weighted points: the outcomes of
a count, or Gauss nodes. The nodes give about ten digits for tilts up to a relative entropy of some thousands, and
beyond that only a convex function below the true one. A sampler is refused for a tilt at which they are not accurate.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from lundberg.compiler.laws import quadrature
from lundberg.compiler.laws.asymptotics import End, unbounded_ends
from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.geometry import Hull, box, hull
from lundberg.compiler.laws.outcomes import counts
from lundberg.compiler.laws.points import Points, steps_from_first
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import Variable
from lundberg.runtime.laws.curves.cells import DEPTH, Cells
from lundberg.runtime.laws.curves.curve import Curve, NamedBase
from lundberg.runtime.laws.curves.rejection import CellSampler
from lundberg.runtime.laws.curves.tail_table import CurveProjection
from lundberg.runtime.laws.families.family import TailedFamily
from lundberg.runtime.laws.projections import NamedProjection, PointProjection, Projection
from lundberg.runtime.laws.samplers import UntiltedCurveSampler
from lundberg.runtime.laws.tilted import AtomSampler
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Site

_LOG_ACCURACY = math.log(1e-7)  # the least at which a sampler is built
_MAX_RUNS = 64  # every tail and every draw goes through each monotone run
# where a count's rate of decay is read: past its mode, over a span that beats rounding
_FAR_COUNT, _FAR_SPAN = 1e9, 1e3
_LISTED, _LEAST_DEPTH = 1e5, 100.0  # outcomes wanted in a table, and the depth that it reaches however many that takes
_LOG_IGNORABLE = -35  # a formula may overflow at outcomes whose chance is lost in rounding
_PAST_END = 3  # in logs: a margin for the mass beyond the last cell, over the density at its end
_RELATIVE = 1e-6  # a huge cumulant carries rounding, so its error counts relative to this share of it


@lru_cache(maxsize=16)  # `decay`, `solve` and sweeps compile one law again and again
def tabulate(curve: Curve, site: Site) -> Tabulated:
    whole = isinstance(curve.base, NamedBase) and curve.base.family.whole
    return OfCount(curve, site) if whole else OfContinuous(curve, site)


@dataclass(frozen=True)
class Tabulated(Atom):
    curve: Curve
    site: Site = field(compare=False)

    @property
    @abstractmethod
    def points(self) -> Points: ...

    @abstractmethod
    def outermost(self, end: End) -> tuple[float, Floats]:
        """The log weight and the value of the last point toward an end, with an allowance for those beyond it."""

    @abstractmethod
    def tilted_sampler(self, s: Floats) -> AtomSampler: ...

    @property
    def bare(self) -> NamedBase | None:
        """The named law, if the atom is nothing else."""
        base = self.curve.base
        return base if isinstance(base, NamedBase) and self.curve.formulas == (Variable(),) else None

    @property
    def name(self) -> str:
        return self.curve.base.name if self.curve.formulas == (Variable(),) else f"a formula of {self.curve.base.name}"

    @cached_property
    def ends(self) -> tuple[End, ...]:
        return unbounded_ends(self.curve, self.name)

    def pack(self, atoms: Sequence[Self]) -> Pack:
        return self

    def admits(self, s: Floats) -> Bools:
        inside = np.ones(len(s), bool)
        for end in self.ends:
            inside &= end.admits(s)
        return inside

    def tail(self, direction: Floats) -> Tail:
        return worst(end.tail(direction) for end in self.ends)

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        rows = s.reshape(-1, s.shape[2])
        moved = rows.any(axis=1)
        values, gradients = np.where(moved, np.inf, 0.0), np.tile(self.moments.mean, (len(rows), 1))
        if moved.any() and (wanted := moved & self.admits(rows)).any():
            found = self.points.cumulants(rows[wanted, None])
            values[wanted], gradients[wanted] = found[0][:, 0], found[1][:, 0]
        return values.reshape(s.shape[:2]), gradients.reshape(s.shape)

    def sampler(self, s: Floats) -> AtomSampler:
        rows = s.reshape(-1, s.shape[2])
        if not rows.any() and isinstance(self.curve.base, NamedBase):
            return UntiltedCurveSampler(self.curve, self.curve.base)
        cumulants = self.points.cumulants(rows[:, None])[0][:, 0]
        for log_weight, value in map(self.outermost, self.ends):
            self.require_accuracy(log_weight + rows @ value - cumulants)
        return self.tilted_sampler(rows)

    def require_accuracy(self, log_errors: Floats) -> None:
        if not (log_errors < _LOG_ACCURACY).all():
            raise NotApplicable(f"{self.name} cannot be integrated to 7 digits as far into its tail as is needed")

    @cached_property
    def moments(self) -> Moments:
        if self.bare is not None:
            with np.errstate(over="ignore"):
                mean, variance = self.bare.family.moments(self.bare.arguments)
            return Moments(np.array([mean]), np.array([[variance]]), self._spread(np.array([variance])))
        found = self.points.moments()
        axes = np.eye(len(self.curve.formulas))
        upper, lower = (np.array([self.tail(sign * axis).index for axis in axes]) for sign in (1, -1))
        index = np.minimum(upper, lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            for log_weight, value in map(self.outermost, self.ends):
                size = np.abs(found.mean) + self.points.typical_deviations()
                self.require_accuracy((log_weight + np.log(np.abs(value) / size))[(index > 1) & (size > 0)])
            mean = np.where(index > 1, found.mean, np.where(upper > 1, 0, np.inf) - np.where(lower > 1, 0, np.inf))
        covariance = np.where(np.minimum.outer(index, index) > 2, found.covariance, np.inf)
        return Moments(mean, covariance, self._spread(covariance.diagonal()))

    def _spread(self, variances: Floats) -> Floats:
        finite = np.isfinite(variances)
        return np.where(finite, np.sqrt(variances), 0.0 if finite.all() else self.points.typical_deviations())

    def _enclosure(self, samples: Floats) -> Hull:
        """Exact for a broken line through the samples (components, n), and a box for anything else."""
        if len(samples) > 1 and quadrature.is_broken_line(self.curve):
            rays = np.array([end.heading for end in self.ends]).reshape(-1, len(samples))
            return Hull(hull(samples.T), np.where(np.abs(rays) > 1e-100, rays, 0.0))
        axes = np.eye(len(samples))
        above, below = (np.array([self.tail(sign * axis).kind != "bounded" for axis in axes]) for sign in (1, -1))
        return box(np.where(below, -np.inf, samples.min(axis=1)), np.where(above, np.inf, samples.max(axis=1)))


@dataclass(frozen=True)
class OfCount(Tabulated):
    @cached_property
    def _outcomes(self) -> tuple[Floats, Floats]:
        """The values and the log probabilities, in the order of the count."""
        base = self.curve.base
        assert isinstance(base, NamedBase)
        # A law with a long tail is followed less deep, so that its table stays small.
        depth = DEPTH
        if base.bounds[1] == math.inf:
            decay = -float(np.diff(base.log_density(np.array([_FAR_COUNT, _FAR_COUNT + _FAR_SPAN])))[0]) / _FAR_SPAN
            depth = min(max(_LISTED * decay, _LEAST_DEPTH), DEPTH)
        _, x, logs = counts(base.family, list(np.array(base.arguments)[:, None]), -depth)
        values = self.curve.values(x)
        usable = (np.abs(values) < 1e300).all(axis=0)
        if np.isnan(values).any() or logs[~usable].max(initial=-np.inf) > _LOG_IGNORABLE:
            raise quadrature.undefined(self.name, float(x[~usable][0]), self.site)
        return values[:, usable], logs[usable]

    @cached_property
    def points(self) -> Points:
        return Points.merged(*self._outcomes)

    @property
    def log_unlisted(self) -> float:
        """An allowance for the counts beyond the table."""
        logs = self._outcomes[1]
        return float(logs[-1] + math.log(len(logs)))

    def outermost(self, end: End) -> tuple[float, Floats]:
        return self.log_unlisted, self._outcomes[0][:, -1]

    def tilted_sampler(self, s: Floats) -> AtomSampler:
        return self.points.sampler(s[:, None])

    @cached_property
    def support(self) -> Hull:
        # The smallest counts and the largest can be too unlikely to have been listed.
        far = self.curve.values(self.curve.base.bounds[0] + np.append(np.arange(1000.0), 10.0 ** np.arange(3, 13)))
        return self._enclosure(np.hstack([self._outcomes[0], far[:, np.isfinite(far).all(axis=0)]]))

    def lattice(self, direction: Floats) -> Floats:
        return steps_from_first(direction @ self._outcomes[0])

    def projection(self, direction: Floats) -> Projection:
        if self.tail(direction).heavy:
            raise NotApplicable(f"{self.name} has a heavy tail that reaches beyond its table of outcomes")
        return PointProjection.build(self.points.values[0], self.points.logs[0], direction)


@dataclass(frozen=True)
class OfContinuous(Tabulated):
    @cached_property
    def _cover(self) -> tuple[Cells, list[Floats]]:
        return quadrature.checked_cover(self.curve, self.name, self.site)

    @cached_property
    def cells(self) -> Cells:
        return quadrature.refine_for_tilts(self.curve, self._cover[0], self.admits)

    @cached_property
    def points(self) -> Points:
        return quadrature.points(self.curve, self.cells)

    def outermost(self, end: End) -> tuple[float, Floats]:
        cells = self.cells[self.cells.ray == end.ray]
        if not len(cells):
            return -math.inf, np.zeros(len(self.curve.formulas))
        v = (cells.low + cells.width).max() if end.outer else max(cells.low.min(), self.curve.rays.floors[end.ray])
        logs, values = self.curve.at(end.ray, np.array([v]))
        return float(logs[0]) + _PAST_END, values[:, 0]

    def tilted_sampler(self, s: Floats) -> AtomSampler:
        distinct = np.unique(s, axis=0)[:, None]
        found, finer = (
            p.cumulants(distinct)[0] for p in (self.points, quadrature.points(self.curve, self.cells.halved()))
        )
        with np.errstate(divide="ignore"):
            self.require_accuracy(np.log(np.abs(found - finer) / (1 + _RELATIVE * np.abs(finer))))
        return CellSampler.build(self.curve, self.cells, s)

    @cached_property
    def support(self) -> Hull:
        if self.bare is not None:
            return box(*np.array(self.bare.bounds)[:, None])
        samples = quadrature.extreme_values(self.curve, *self._cover)
        found, beyond = self._enclosure(samples), quadrature.bounds_beyond(self.curve, self._cover[0])
        axes = np.eye(len(samples))
        low, high = -found.reach(-axes), found.reach(axes)
        wider = np.fmin(low, beyond[0]), np.fmax(high, beyond[1])
        return found if (wider[0] == low).all() and (wider[1] == high).all() else box(*wider)

    def lattice(self, direction: Floats) -> Floats | None:
        if self.bare is not None:
            return None
        logs, values = self._cover[0].at(self.curve, np.array([0.3, 0.5, 0.7]))
        levels = np.tensordot(direction, values, 1)[np.argsort(-logs[:, 1])]
        flat = (levels == levels[:, :1]).all(axis=1)
        if not flat[: max(len(flat) // 2, 1)].all() and not (levels == np.rint(levels)).all():
            return None
        likely = np.sort(-logs[:, 1]) < 700
        return steps_from_first(levels[likely].ravel())

    def projection(self, direction: Floats) -> Projection:
        bare = self.bare
        if bare and isinstance(bare.family, TailedFamily) and (direction[0] > 0 or bare.family.symmetric):
            pairs = zip(bare.family.parameters, bare.arguments, strict=True)
            shape = next(value for parameter, value in pairs if parameter.role is None)
            return NamedProjection(bare.family, shape, float(direction[0]), bare.bounds[0])
        unit = float(np.abs(direction) @ self.points.typical_deviations()) or 1.0
        table = CurveProjection.build(self.curve, self._cover[0], direction, unit, self.tail(direction).index)
        if len(table.runs) > _MAX_RUNS:
            raise NotApplicable(f"{self.name} rises and falls more than {_MAX_RUNS} times")
        return table
