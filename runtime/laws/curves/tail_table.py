"""The tail of Y = direction·g(X) along a curve, as a table.

The curve is cut into runs on which Y is monotone. Between a run's knots, the density of u = asinh(Y / unit) is taken
to be an exponential with the interval's true mass, and knots are added until the tail is right to a relative 1e-7 or
so. Tail and sampler use that same interpolation, so a likelihood ratio formed from them is exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.curves.cells import GAUSS, GAUSS_WEIGHTS, Cells
from lundberg.runtime.laws.curves.curve import Curve
from lundberg.runtime.laws.families.finite import pick
from lundberg.runtime.laws.maths import log_difference, log_uniform_between
from lundberg.runtime.laws.projections import sums_from_top
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_TOLERANCE = 1e-7  # relative, in the tail: far below any run's error bar
_LOG_DEEPEST = -1400.0  # an integrated tail of 1e-300 can come from a tail of 1e-600
_MAX_CELLS = 100_000  # bounds the table's memory and the time to build it
_KNOTS = np.array([1e-9, 0.25, 0.5, 0.75, 1 - 1e-9])
_QUARTER_NODES = ((np.arange(4)[:, None] + GAUSS) / 4).ravel()
_HALVINGS = 40  # enough to bring any cell down to the narrowest
_NARROWEST, _LEAST_RISE = 1e-8, 1e-9  # a cell's width, and its relative rise, below which rounding would decide
_LEVEL = 1e-12  # values that differ by a smaller share are equal but for rounding
_FLAT, _STEEPEST = 1e-9, 300  # bounds on a slope, between which its formulas are neither 0 / 0 nor overflow
_CUT_OFF = 1e100  # a run that ends above this was ended by the range of doubles, and not by its law
_LEAST_SPAN = 1e-3  # in u, for a cell's density to be read from it


@dataclass(frozen=True)
class Knots:
    """Knots in rising order. The first and last intervals are empty, and reach to infinity."""

    levels: Floats
    us: Floats
    masses: Floats  # logs, by interval, as are the rest
    slopes: Floats  # of the log density across the interval, in u
    cells: Cells  # with a negative width where v falls as Y rises
    cell_slopes: Floats  # the same, in v
    above: Floats  # log P(Y in a later interval)
    integrals: Floats  # the log integrated tail at the interval's upper knot

    def locate(self, y: Floats, unit: float) -> tuple[Ints, Floats]:
        """The interval, and the fraction of its width in u that lies above y."""
        interval = np.searchsorted(self.levels, y, side="right")
        top, bottom = self.us.take(interval, mode="clip"), self.us.take(interval - 1, mode="clip")
        return interval, np.nan_to_num((top - np.arcsinh(y / unit)) / (top - bottom)).clip(0, 1)

    def log_tail(self, y: Floats, unit: float) -> Floats:
        interval, fraction = self.locate(y, unit)
        inside = self.masses[interval] + np.log(_upper_share(fraction, self.slopes[interval]))
        return np.asarray(np.logaddexp(self.above[interval], inside))

    def log_integrated_tail(self, y: Floats, unit: float) -> Floats:
        interval, fraction = self.locate(y, unit)
        top, bottom = self.us.take(interval, mode="clip"), self.us.take(interval - 1, mode="clip")
        inside = self.masses[interval] + _log_excess(top, top - bottom, self.slopes[interval], fraction, unit)
        gap = np.log((self.levels.take(interval, mode="clip") - y).clip(0))
        return log_sum(np.array([self.integrals[interval], gap + self.above[interval], inside]), axis=0)

    def invert(self, tails: Floats, unit: float) -> tuple[Floats, Ints, Floats]:
        """Y, the ray and v at the given log tails."""
        interval = np.searchsorted(-self.above, -tails, side="right").clip(1, len(self.levels) - 1)
        share = np.nan_to_num(np.exp(log_difference(tails, self.above[interval]) - self.masses[interval])).clip(0, 1)
        top, bottom, cells = self.us[interval], self.us[interval - 1], self.cells[interval]
        y = unit * np.sinh(top - (top - bottom) * _upper_fraction(share, self.slopes[interval]))
        v = cells.low + cells.width * (1 - _upper_fraction(share, self.cell_slopes[interval]))
        return y.clip(self.levels[interval - 1], self.levels[interval]), cells.ray, v


@dataclass(frozen=True)
class CurveProjection:
    curve: Curve
    direction: Floats
    unit: float
    runs: tuple[Knots, ...]
    remainder: float  # the log integrated tail beyond the last knot

    @staticmethod
    def build(curve: Curve, cells: Cells, direction: Floats, unit: float, index: float) -> CurveProjection:
        """`unit` is a typical size of Y, and `index` the power of its tail (inf if it has none)."""
        with np.errstate(all="ignore"):
            runs = _runs(_fit(curve, cells, direction, unit), unit)
            remainder = float(log_sum(np.array([_remainder(run, index) for run in runs])))
        return CurveProjection(curve, direction, unit, runs, remainder)

    def log_tail(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            tails = self._tails(y)
        return np.asarray(tails[0] if len(tails) == 1 else log_sum(tails, axis=0)).clip(max=0)

    def log_integrated_tail(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            parts = [run.log_integrated_tail(y, self.unit) for run in self.runs]
            return np.asarray(np.logaddexp(log_sum(np.array(parts), axis=0), self.remainder))

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        y, ray, v = np.empty(len(low)), np.empty(len(low), np.intp), np.empty(len(low))
        with np.errstate(all="ignore"):
            larger = self._tails(low)
            smaller = np.full_like(larger, -np.inf) if high is None else self._tails(high)
            masses = log_difference(larger, smaller)
            chosen = pick(rng, np.exp(masses - masses.max(axis=0)), len(low))
            for number, run in enumerate(self.runs):
                lanes = np.flatnonzero(chosen == number)
                tails = log_uniform_between(rng, larger[number, lanes], smaller[number, lanes])
                y[lanes], ray[lanes], v[lanes] = run.invert(tails, self.unit)
        y = y.clip(np.nextafter(low, np.inf), high)
        if len(self.direction) == 1:
            return np.asarray(y / self.direction)[None]
        values = self.curve.values(self.curve.place(ray, v))
        return values + np.outer(self.direction / (self.direction @ self.direction), y - self.direction @ values)

    def _tails(self, y: Floats) -> Floats:
        return np.array([run.log_tail(y, self.unit) for run in self.runs])


@dataclass(frozen=True)
class _Fit:
    cells: Cells
    levels: Floats  # (cells, 5): Y at the ends and the quarters
    quarters: Floats  # (cells, 4): log masses


def _fit(curve: Curve, cells: Cells, direction: Floats, unit: float) -> _Fit:
    """Cells on which the interpolation holds, in the order of x."""
    fit = _measure(curve, cells, direction)
    for _ in range(_HALVINGS):
        rough = _is_rough(fit, unit, len(direction) > 1)
        if not rough.any() or len(fit.cells) + rough.sum() > _MAX_CELLS:
            break
        new = _measure(curve, fit.cells[rough].halved(), direction)
        levels, quarters = np.vstack([fit.levels[~rough], new.levels]), np.vstack([fit.quarters[~rough], new.quarters])
        fit = _Fit(Cells.join([fit.cells[~rough], new.cells]), levels, quarters)
    signs = curve.rays.signs[fit.cells.ray]
    order = np.lexsort([signs * fit.cells.low, fit.cells.ray])
    order = order[(log_sum(fit.quarters) > 2 * _LOG_DEEPEST)[order]]
    quarters = fit.quarters - log_sum(fit.quarters.ravel())
    return _reversed(_Fit(fit.cells[order], fit.levels[order], quarters[order]), signs[order] < 0)


def _measure(curve: Curve, cells: Cells, direction: Floats) -> _Fit:
    density = cells.at(curve, _QUARTER_NODES)[0].reshape(len(cells), 4, -1)
    quarters = log_sum(density + np.log(GAUSS_WEIGHTS * cells.width[:, None, None] / 4))
    return _Fit(cells, np.tensordot(direction, cells.at(curve, _KNOTS)[1], 1), quarters)


def _reversed(fit: _Fit, which: Bools) -> _Fit:
    """The chosen cells, walked from their other end."""
    cells, rows = fit.cells, which[:, None]
    return _Fit(
        Cells(cells.ray, cells.low + which * cells.width, np.where(which, -cells.width, cells.width)),
        np.where(rows, fit.levels[:, ::-1], fit.levels),
        np.where(rows, fit.quarters[:, ::-1], fit.quarters),
    )


def _is_rough(fit: _Fit, unit: float, needs_v: bool) -> Bools:
    fit = _reversed(fit, fit.levels[:, -1] < fit.levels[:, 0])
    us, masses = np.arcsinh(fit.levels / unit), log_sum(fit.quarters)
    span = us[:, -1] - us[:, 0]
    slopes, cell_slopes = _slopes(fit, unit)
    actual = np.exp(fit.quarters - masses[:, None])[:, :0:-1].cumsum(axis=1)[:, ::-1]
    errors = np.abs(_upper_share((us[:, -1:] - us[:, 1:-1]) / span[:, None], slopes[:, None]) - actual)
    errors[np.ptp(us, axis=1) <= _LEVEL * np.abs(us).max(axis=1)] = 0  # a flat cell is one atom of Y
    if needs_v:
        errors = np.maximum(errors, np.abs(_upper_share(1 - _KNOTS[1:-1], cell_slopes[:, None]) - actual))
    order = np.argsort(fit.levels[:, -1])
    tails = sums_from_top(masses[order])[np.searchsorted(fit.levels[order, -1], fit.levels[:, -1])]
    wrong = ~(errors.max(axis=1) * np.exp(masses - tails) <= _TOLERANCE) | (span > 2) | (np.abs(slopes) > 2)
    # Toward the top of a bounded law every cell is most of its own tail, so the halving stops at rounding error.
    resolved = (np.abs(fit.cells.width) > _NARROWEST) & (
        (np.ptp(us, axis=1) > _LEAST_RISE * np.abs(us).max(axis=1)) | needs_v
    )
    return np.asarray(wrong & resolved & (masses > _LOG_DEEPEST) & (masses > tails + math.log(_TOLERANCE)))


def _slopes(fit: _Fit, unit: float) -> tuple[Floats, Floats]:
    us = np.arcsinh(fit.levels / unit)
    in_v = 2 * (log_sum(fit.quarters[:, 2:]) - log_sum(fit.quarters[:, :2]))
    in_u = in_v - 2 * np.log((us[:, 4] - us[:, 2]) / (us[:, 2] - us[:, 0]))
    in_u, in_v = (np.where(np.abs(s) > _FLAT, s.clip(-_STEEPEST, _STEEPEST), _FLAT) for s in (in_u, in_v))
    return in_u, in_v


def _runs(fit: _Fit, unit: float) -> tuple[Knots, ...]:
    """Splits the cells where Y turns, within a cell or by a jump between two."""
    ends = fit.levels[:, [0, -1]].ravel()
    steps = np.diff(ends)
    moves = np.flatnonzero(np.abs(steps) > _LEVEL * np.abs(ends[1:]))
    turns = moves[1:][np.diff(np.sign(steps[moves])) != 0]
    runs = []
    for part in np.split(np.arange(len(fit.cells)), np.unique((turns + 1) // 2)):
        falling = fit.levels[part[-1], -1] < fit.levels[part[0], 0]
        order = part[::-1] if falling else part
        piece = _Fit(fit.cells[order], fit.levels[order], fit.quarters[order])
        runs.append(_run(_reversed(piece, np.full(len(part), falling)), unit))
    return tuple(runs)


def _run(fit: _Fit, unit: float) -> Knots:
    """Each cell is an interval, with an empty one on either side of it for a jump."""

    def spaced(values: Floats, filler: float) -> Floats:
        out = np.full(2 * len(values) + 1, filler)
        out[1::2] = values
        return out

    levels = np.maximum.accumulate(fit.levels[:, [0, -1]].ravel())
    us, masses = np.arcsinh(levels / unit), spaced(log_sum(fit.quarters), -np.inf)
    slopes, cell_slopes = (spaced(values, _FLAT) for values in _slopes(fit, unit))
    above = sums_from_top(masses)[1:]
    inside = masses[1:-1] + _log_excess(us[1:], np.diff(us), slopes[1:-1], np.ones(len(us) - 1), unit)
    integrals = sums_from_top(np.append(np.logaddexp(inside, np.log(np.diff(levels)) + above[1:-1]), -np.inf))
    cells = fit.cells[np.arange(len(masses)).clip(1) // 2 - (np.arange(len(masses)) == len(masses) - 1)]
    return Knots(levels, us, masses, slopes, cells, cell_slopes, above, integrals)


def _remainder(run: Knots, index: float) -> float:
    """What a power tail adds to the integrated tail from beyond the largest double."""
    if index <= 1:
        return math.inf
    if index == math.inf or run.levels[-1] < _CUT_OFF:
        return -math.inf
    # Next to a pole the last cells share one level, so the power is continued from the last that has a width.
    spans = np.diff(run.us)
    last = 1 + np.flatnonzero((spans > _LEAST_SPAN) & (run.masses[1:-1] > -np.inf))[-1]
    density = run.masses[last] + np.log(run.slopes[last] / -np.expm1(-run.slopes[last]) / spans[last - 1])
    level = np.log(run.levels[last])
    tabulated = np.logaddexp(run.integrals[last], level + run.above[last])
    return float(log_difference(density + level - math.log(index - 1), tabulated))


def _upper_share(fraction: Floats, slope: Floats) -> Floats:
    """The share of the mass in the top `fraction` of an interval whose log density rises by `slope`."""
    return np.asarray(np.expm1(-slope * fraction) / np.expm1(-slope))


def _upper_fraction(share: Floats, slope: Floats) -> Floats:
    return np.asarray(np.log1p(share * np.expm1(-slope)) / -slope).clip(0, 1)


def _log_excess(top: Floats, span: Floats, slope: Floats, fraction: Floats, unit: float) -> Floats:
    """The log of the integral over y of the upper share, across the top `fraction` of an interval."""
    points = fraction[:, None] * GAUSS
    heights = _upper_share(points, slope[:, None]) * np.cosh(top[:, None] - span[:, None] * points)
    return np.asarray(np.log(heights @ GAUSS_WEIGHTS) + np.log(span * fraction * unit))
