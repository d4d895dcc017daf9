"""The tilt that reaches a polyhedron most cheaply.

For the piece {A s + c t ≥ b}, any λ ≥ 0 gives the tilt θ = Aᵀλ and the bound exp(−λ·b + max τ G(λ)) on its
probability, where G(λ) = Λ(Aᵀλ) + c·λ and τ runs over the times allowed. With no horizon that means G(λ) ≤ 0. The
best λ solves a concave problem, whose value is the decay rate and whose multiplier is the likeliest time. A barrier
method solves it, because Λ may be flat in some directions and infinite in others. The search can stall, so
its result is to be held against `certificate.duality_gap`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.kernel import Kernel, along
from lundberg.runtime.numerics.arrays import Floats

LARGEST = 1e12  # a multiplier's bound, in units of one over the row's spread, which long idle spells may inflate
_SMALLEST = 1e-12  # a root below this is 0, as G is then all rounding
_STILL = 1e-12  # in a move: a drift or a G this small is rounding
_HALVINGS = 45  # of a first point, which by then is below `_SMALLEST`
_LARGE_CHAIN = 120  # states, from which each step toward an eigenvector is a sparse factorisation
_SLACK_SHARE, _SLACK = 1e-6, 1e-9  # the barrier keeps a slack row's multiplier just above 0; up to these it is 0

_ROOT_STEPS = 200  # enough to double up to `LARGEST`, and then to bisect to the tolerance
_ROOT_TOLERANCE = 1e-13  # relative, and near rounding, because the exponent multiplies it by the gap
_SHRINK = 0.7  # Newton's steps must shrink by this, as far up an exponential they crawl and bisection wins
_MOST_GROWTH = 4  # of s in one step, as a flat G would throw it far out

_WEIGHT_CUT = 20  # of the barrier in each stage; a deeper cut needs fewer stages but more steps in each
_LEAST_CUT = 3  # a stage that stalls after so mild a cut does so for another reason
_LAST_WEIGHT = 1e-10  # relative to the exponent, whose error is of the order of the weight
_STAGES, _NEWTON_STEPS, _BACKTRACKS = 120, 40, 40  # caps that only end a search which has stalled
_OUTGROWN = 4  # a multiplier this far above its scale sets a new one, or the steps would crawl along G = 0
_SMALL_GAP = 1e-3  # in spreads: such a gap may call for a multiplier of one over the gap, and not over the spread
_FIRST_STRIDE = 1e-2  # of one over a small gap; the same gain in the exponent shows that it does
_CENTRED = 1e-2  # of the weight: a smaller gain is lost in the barrier's own bias
_TO_BORDER = 0.96  # the share of the way to λ = 0 that a step may go, so that the logarithm stays finite
_ARMIJO = 0.1  # the share of the promised gain that a step must bring, so that it cannot overshoot
_HARDEST_PULL = 1e100  # of G on the time, which is then at its end to all digits; more could overflow
_NUDGE = 1e-5  # in units, for the Hessian's differences; it trades rounding against truncation


@dataclass(frozen=True)
class Leg:
    """A part of the path with one tilt, lasting from `first` to `last`. Rows that don't bear on it are 0."""

    normals: Floats
    slopes: Floats
    first: float = 0.0
    last: float = math.inf
    sampled: Tilts | None = None  # for a second moment: the tilt α that is sampled, so that G = Λ(Aᵀλ − α) + Λ(α) + c·λ
    price: float = 0.0  # of a unit of time, where several legs share one horizon; it is taken off G


def growth(cumulant: Cumulant, leg: Leg, multipliers: Floats) -> tuple[Floats, Floats]:
    """G and its gradient, for each row of multipliers."""
    shift, constant = (leg.sampled.theta, leg.sampled.value) if leg.sampled else (0.0, 0.0)
    tilts = cumulant.at(multipliers @ leg.normals - shift)
    values = tilts.value + constant + multipliers @ leg.slopes - leg.price
    return values, along(leg.normals, tilts.drift).T + leg.slopes


def roots_along(cumulant: Cumulant, leg: Leg, directions: Floats) -> Floats:
    """For each direction, the largest s with G(s · direction) ≤ 0; it may be the edge of the cumulant's domain."""
    count = len(directions)
    low, high, size = np.zeros(count), np.full(count, np.inf), np.ones(count)
    last_step, open_ = np.full(count, np.inf), np.arange(count)
    for _ in range(_ROOT_STEPS):
        s = size[open_]
        value, gradient = growth(cumulant, leg, s[:, None] * directions[open_])
        below = value <= 0
        low[open_[below]], high[open_[~below]] = s[below], s[~below]
        with np.errstate(all="ignore"):
            step = value / np.where(directions[open_] > 0, gradient * directions[open_], 0.0).sum(axis=1)
            newton = (low[open_] < s - step) & (s - step < high[open_]) & (np.abs(step) < _SHRINK * last_step[open_])
        exact = (np.abs(step) < _ROOT_TOLERANCE * s) & (np.abs(value) < np.inf)
        halved = np.where(np.isfinite(high[open_]), (low[open_] + high[open_]) / 2, 2 * s)
        size[open_] = np.where(exact, s, np.where(newton, np.minimum(s - step, _MOST_GROWTH * s), halved))
        last_step[open_] = np.abs(size[open_] - s)
        closed = ~exact & ((high[open_] - low[open_] < _ROOT_TOLERANCE * s) | (low[open_] > LARGEST) | (s < _SMALLEST))
        size[open_[closed]] = low[open_[closed]]
        open_ = open_[~(exact | closed)]
        if not len(open_):
            break
    size[open_] = low[open_]
    return size


def best_multipliers(cumulant: Cumulant, legs: Sequence[Leg], gaps: Floats, units: Floats) -> tuple[Floats, float]:
    """The best λ and the exponent that it gives. `units` holds one over each row's spread."""
    start = _interior_point(cumulant, legs, units)
    if start is None:
        idle = [growth(cumulant, leg, 0 * units[None])[0][0] * leg.first for leg in legs if leg.first]
        return 0 * units, max(-float(sum(idle)), 0.0)  # staying out of stopped states has its price even so
    if len(gaps) == len(legs) == 1 and legs[0].first == 0 and legs[0].last == math.inf:
        best = start * roots_along(cumulant, legs[0], start[None]) * (gaps > 0)
        return best, float(best @ gaps)
    multipliers, exponent = climb_from(start, cumulant, legs, gaps, units)
    relative = multipliers / units
    slack = (relative <= _SLACK_SHARE * relative.max() + _SLACK) & (
        multipliers * (np.abs(gaps) + 1 / units) <= _SLACK_SHARE * max(exponent, 1.0)
    )
    return np.where(slack, 0.0, multipliers), max(exponent, 0.0)


def climb_from(
    start: Floats, cumulant: Cumulant, legs: Sequence[Leg], gaps: Floats, units: Floats
) -> tuple[Floats, float]:
    """Follows the barrier's path from a point that is strictly feasible."""
    small = (gaps != 0) & (np.abs(gaps) * units < _SMALL_GAP)
    finest = np.where(small, 1 / np.where(small, np.abs(gaps), 1.0), units)
    scales = np.maximum(units, _halting(cumulant.kernel, legs[0]))
    barrier, point = _Barrier(cumulant, legs, gaps, scales, LARGEST * np.maximum(finest, scales)), start
    for row in np.flatnonzero(small):
        farther = np.where(np.arange(len(gaps)) == row, _FIRST_STRIDE * finest, point)
        if barrier.exponent(farther) > barrier.exponent(point) + _FIRST_STRIDE:
            barrier, point = replace(barrier, units=np.maximum(barrier.units, farther)), farther
    weight, cut = float(barrier.units @ np.abs(gaps)) + 1, float(_WEIGHT_CUT)
    for _ in range(_STAGES):
        point, exponent, crawling = barrier.centre(point, weight)
        if (point > _OUTGROWN * barrier.units).any():
            barrier = replace(barrier, units=np.maximum(barrier.units, point))
            weight = max(weight, float(point @ np.abs(gaps)) / cut, exponent / cut)
        elif weight < _LAST_WEIGHT * max(exponent, 1.0):
            break
        elif crawling and cut > _LEAST_CUT:  # the weight fell too fast, and left the point too near G = 0
            weight, cut = weight * cut, math.sqrt(cut)
        else:
            weight /= cut
    return point, exponent


def _halting(kernel: Kernel, leg: Leg) -> Floats:
    """The multiplier that halts each row of a Gaussian process. Where the drift dwarfs the noise it is many units."""
    if not kernel.gaussian:
        return np.zeros(len(leg.slopes))
    variances = np.einsum("rv,vw,rw->r", leg.normals, kernel.covariance, leg.normals)
    speeds = np.abs(leg.normals @ kernel.mean + leg.slopes)
    noisy = variances > _STILL * np.square(leg.normals) @ kernel.covariance.diagonal()
    return np.asarray(speeds / np.where(noisy, variances, np.inf))


def _interior_point(cumulant: Cumulant, legs: Sequence[Leg], units: Floats) -> Floats | None:
    """A λ > 0 with G finite, and negative on legs with no horizon. None if the drift leaves no room for one."""
    if not len(units):
        return None
    value, speeds = growth(cumulant, legs[0], 0 * units[None])
    away = speeds[0] * units < -_STILL * cumulant.kernel.pace
    if legs[0].last == math.inf and not away.any() and value[0] > -_STILL * cumulant.kernel.pace:
        return None
    for halvings in range(_first_halvings(cumulant.kernel, legs[0], units * away, speeds[0]), _HALVINGS):
        point: Floats = units * np.where(away, 1.0, 0.5**halvings) * 0.5**halvings
        values = [growth(cumulant, leg, point[None])[0][0] for leg in legs]
        if all(g < (0 if leg.last == math.inf else math.inf) for g, leg in zip(values, legs, strict=True)):
            return point
    return None


def _first_halvings(kernel: Kernel, leg: Leg, point: Floats, speeds: Floats) -> int:
    """On a large chain a tilt far beyond the root takes many solves, so the search starts at the Gaussian root."""
    if kernel.graph.states < _LARGE_CHAIN or leg.last < math.inf or not point.any():
        return 0
    theta = point @ leg.normals
    with np.errstate(all="ignore"):
        excess = np.log2(theta @ kernel.covariance @ theta / (-2 * (point @ speeds)))
    return int(np.clip(excess, 0, _HALVINGS // 2)) if np.isfinite(excess) else 0


@dataclass(frozen=True)
class _Barrier:
    cumulant: Cumulant
    legs: Sequence[Leg]
    gaps: Floats
    units: Floats  # the scale of each multiplier
    largest: Floats

    def exponent(self, point: Floats) -> float:
        height, exponent = self._height(point, 1.0)
        return exponent if height > -math.inf else -math.inf

    def centre(self, point: Floats, weight: float) -> tuple[Floats, float, bool]:
        """Maximises the smoothed objective by damped Newton steps. Returns the exponent, and whether they ran out."""
        height, exponent = self._height(point, weight)
        for _ in range(_NEWTON_STEPS):
            gradient, curvature = self._derivatives(point, weight)
            if not np.isfinite(curvature).all():
                break
            step = point * np.linalg.lstsq(curvature * np.outer(point, point), gradient * point, rcond=1e-15)[0]
            gain = float(gradient @ step)
            if gain < _CENTRED * weight:
                break
            share = min(1.0, _TO_BORDER / max(float((-step / point).max()), 1e-9))
            for _ in range(_BACKTRACKS):
                trial = self._height(point + share * step, weight)
                if trial[0] > height + _ARMIJO * share * gain:
                    break
                share /= 2
            else:
                break
            point, (height, exponent) = point + share * step, trial
            if (point > _OUTGROWN * self.units).any():
                break
        else:
            return point, exponent, True
        return point, exponent, False

    def _height(self, point: Floats, weight: float) -> tuple[float, float]:
        # The linear term keeps the two rows of an equality from growing together without bound.
        height = weight * float((np.log(point) - point / self.units).sum())
        exponent = float(point @ self.gaps)
        for leg in self.legs:
            g = float(growth(self.cumulant, leg, point[None])[0][0])
            if g >= (0 if leg.last == math.inf else math.inf) or (point > self.largest).any():
                return -math.inf, 0.0
            exponent -= g * (leg.last if g > 0 else leg.first)
            height -= _smoothed_time(leg, g, weight)[0]
        return height + float(point @ self.gaps), exponent

    def _derivatives(self, point: Floats, weight: float) -> tuple[Floats, Floats]:
        gradient = self.gaps + weight * (1 / point - 1 / self.units)
        curvature = np.diag(weight / point**2)
        nudges = np.minimum(0.5 * point, _NUDGE * self.units)
        for leg in self.legs:
            values, slopes = growth(self.cumulant, leg, np.vstack([point, point - np.diag(nudges)]))
            _, duration, bend = _smoothed_time(leg, float(values[0]), weight)
            with np.errstate(all="ignore"):
                hessian = np.nan_to_num((slopes[0] - slopes[1:]) / nudges[:, None] * np.isfinite(values[1:, None]))
                # Each entry is best taken from the row that had the larger nudge.
                trust = np.square(nudges / self.units)
                hessian = (hessian * trust[:, None] + hessian.T * trust) / (trust[:, None] + trust)
                gradient = gradient - duration * slopes[0]
                curvature = (
                    curvature + duration * _positive_part(hessian, point) + bend * np.outer(slopes[0], slopes[0])
                )
        return gradient, curvature


def _positive_part(matrix: Floats, scale: Floats) -> Floats:
    outer = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * outer))
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T / outer)


def _smoothed_time(leg: Leg, g: float, weight: float) -> tuple[float, float, float]:
    """max over τ of τ·g plus a barrier at τ's ends, with its two derivatives in g. The first is the best τ."""
    span = leg.last - leg.first
    if span == 0:
        return leg.first * g, leg.first, 0.0
    if span == math.inf:
        g = min(g, -1e-100)  # rounding may put a point that was feasible on the border
        return leg.first * g - weight * math.log(-g), leg.first - weight / g, weight / g**2
    pull = min(abs(g) * span / weight, _HARDEST_PULL)
    near = 2 * span / (2 + pull + math.hypot(2, pull))  # the distance to the nearer end
    duration = leg.last - near if g > 0 else leg.first + near
    value = duration * g + weight * (math.log(near) + math.log(span - near))
    return value, duration, near * near / (weight * (1 + (near / (span - near)) ** 2))
