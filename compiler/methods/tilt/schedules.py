"""Tilts for a time series whose last innovations bear on the hit very differently from the earlier ones.

The steady tilt weighs a hit by exp(−c · y), which varies wildly under a long memory or an oscillation. The tilt that
aims at the plane λ · A S at time n is instead (Mᵀ)ⁿ⁻ᵏ Aᵀλ in step k, and leaves no such factor. There is one schedule
of these for each piece and likely time, and the steady tilts take a share to cover all other times.
"""

import math

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.walkers import walker_for, warm_up_steps
from lundberg.compiler.methods.tilt.chernoff import least_bound
from lundberg.compiler.problem import Problem
from lundberg.runtime.methods.tilt.schedules import Schedules
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_HARMLESS = 1.0  # the variance of c · y up to which the steady tilt does as well
_SCALES = np.geomspace(0.05, 50, 73)  # of the steady multipliers
_LAGS = 200  # innovations that count toward the variance at the hit; older ones have mostly faded
_MOST_ENTRIES = 2_000_000  # schedules × steps, which bounds the memory
_DEAR = 12.0  # a time whose exponent is this far above the least gets no schedule
_STEADY_SHARE = 0.05  # of paths: they cover the times that have no schedule, and are otherwise less efficient
_LATEST, _SPARE_STEPS = 3, 50  # times the likeliest time, plus steps; later hits are left to the steady tilts
_DIGITS = 14  # tilts that agree to this many differ by rounding


def schedules_for(problem: Problem, aims: list[Aim]) -> Schedules | None:
    """None where the steady tilt will do, where integer states steer the noise, or where the tables are too large."""
    kernel, walks, warm_up = problem.kernel, len(problem.process.walks), warm_up_steps(problem.kernel)
    if kernel.graph.states > 1 or not all(aim.multipliers.any() for aim in aims):
        return None
    if not end_variance(problem, aims[0].tilt) > _HARMLESS:
        return None
    last = int(max(min(aim.rows.last, _LATEST * aim.time + _SPARE_STEPS) for aim in aims))
    times = [np.arange(max(aim.rows.first, 1), min(aim.rows.last, last) + 1) for aim in aims]
    if not 0 < sum(map(len, times)) * (warm_up + last) < _MOST_ENTRIES:
        return None

    found = [_aimed(problem, aim, ends, last) for aim, ends in zip(aims, times, strict=True)]
    aimed, exponents = (np.concatenate(parts) for parts in zip(*found, strict=True))
    likely = exponents < exponents.min() + _DEAR
    steady = _backward(problem, np.array([aim.tilt.theta[0] for aim in aims]), np.full(len(aims), last), last)
    schedules = np.concatenate([aimed[likely], steady])
    thetas, rows = _distinct(schedules[:, 1:])
    tilts = problem.aims.cumulant.at(thetas)
    if not np.isfinite(tilts.value).all():
        return None

    at_start = np.c_[schedules[:, warm_up + 1, :walks], schedules[:, 0, walks:]]
    offsets = np.cumsum(np.c_[at_start @ kernel.origin, tilts.value[rows]], axis=1)
    shares = -exponents[likely] - log_sum(-exponents[likely], 0) + math.log1p(-_STEADY_SHARE)
    return Schedules(
        walker=walker_for(kernel, tilts),
        origin=kernel.origin,
        walks=walks,
        warm_up=warm_up,
        tilts=np.c_[rows[:, 0], rows],
        thetas=thetas,
        cumulants=tilts.value,
        offsets=offsets,
        ends=np.append(np.concatenate(times)[likely], np.full(len(aims), np.inf)),
        log_shares=np.append(shares, np.full(len(aims), math.log(_STEADY_SHARE / len(aims)))),
    )


def end_variance(problem: Problem, tilt: Tilts) -> float:
    """About that of c · y under a steady tilt. It is infinite if the last innovations cannot be tilted to match."""
    lags = _backward(problem, _without_series(problem, tilt.theta), np.array([_LAGS]), _LAGS)[0, -_LAGS:]
    excess = problem.aims.cumulant.at(lags).value - tilt.value - (lags - tilt.theta) @ np.nan_to_num(tilt.drift[0])
    return 2 * float(excess.sum())


def _without_series(problem: Problem, thetas: Floats) -> Floats:
    return np.where(np.arange(problem.kernel.dimension) < len(problem.process.walks), thetas, 0.0)


def _aimed(problem: Problem, aim: Aim, ends: Floats, last: int) -> tuple[Floats, Floats]:
    """For each time, the schedule with the best Chernoff bound, and that bound's exponent."""
    kernel, walks = problem.kernel, len(problem.process.walks)
    multipliers = aim.multipliers if len(aim.rows) == 1 else _balanced(problem, aim, min(round(aim.time), last))
    schedules = _backward(problem, _without_series(problem, multipliers @ aim.rows.normals), ends, last)
    gaps = multipliers @ aim.rows.gaps - ends * (multipliers @ aim.rows.slopes)
    gaps -= schedules[:, 0, walks:] @ kernel.origin[walks:]
    thetas, rows = _distinct(schedules[:, 1:])
    bounds = np.array([s * gaps - problem.aims.cumulant.at(s * thetas).value[rows].sum(axis=1) for s in _SCALES])
    return schedules * _SCALES[bounds.argmax(axis=0), None, None], bounds.max(axis=0)


def _balanced(problem: Problem, aim: Aim, end: int) -> Floats:
    """The multipliers of a corner's rows with the best Chernoff bound at this time."""
    rows, walks = aim.rows, len(problem.process.walks)
    by_row = _backward(problem, _without_series(problem, rows.normals), np.full(len(rows), end), end)
    gaps = rows.gaps - end * rows.slopes - by_row[:, 0, walks:] @ problem.kernel.origin[walks:]

    def log_bound(multipliers: Floats) -> float:
        thetas = np.tensordot(multipliers, by_row[:, 1:], 1)
        return min(float(problem.aims.cumulant.at(thetas).value.sum() - multipliers @ gaps), 1e100)

    return least_bound(log_bound, aim)[0]


def _backward(problem: Problem, finals: Floats, ends: Floats, last: int) -> Floats:
    """(schedules, columns, z): each is `finals` at its end and 0 later. The walks take no part in a warm-up."""
    kernel, walks, warm_up = problem.kernel, len(problem.process.walks), warm_up_steps(problem.kernel)
    assert kernel.recursion
    schedules = np.zeros((len(ends), warm_up + last + 1, kernel.dimension))
    schedules[np.arange(len(ends)), warm_up + ends.astype(np.intp)] = finals
    for column in range(warm_up + last - 1, -1, -1):
        schedules[:, column] += schedules[:, column + 1] @ kernel.recursion.carry
        if column == warm_up:
            schedules[:, column, :walks] = 0.0
    return schedules


def _distinct(schedules: Floats) -> tuple[Floats, Ints]:
    """The tilts that differ by more than rounding, and each entry's row among them."""
    flat = schedules.reshape(-1, schedules.shape[-1])
    marks = flat / (np.abs(flat).max(axis=0) + 1e-300) @ np.random.default_rng(0).uniform(1, 2, flat.shape[1])
    _, firsts, rows = np.unique(marks.round(_DIGITS), return_index=True, return_inverse=True)
    return flat[firsts], rows.reshape(schedules.shape[:-1])
