"""Minimises many convex log bounds at once over multipliers λ ≥ 0, as a call for all costs little more than for one.

Any λ gives a true bound and a valid sampler, so a search that stops short costs only variance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lundberg.compiler.driven.workings import NUDGE
from lundberg.runtime.numerics.arrays import Floats

_SCALES = np.exp2(np.arange(-80.0, 81.0, 2))  # of a row's multiplier, since the model's units may be any
_SHARES = np.append(0.0, np.exp2(np.arange(-8.0, 1.5, 0.5)))  # of Newton's step, which are tried together
_STEPS, _TOLERANCE = 20, 1e-3  # of the log bound; the variance feels about as much
_DIFFERENCE, _RIDGE = 1e-6, 1e-9  # in each row's unit: for the Hessian, and to keep parallel rows solvable
_HOPELESS = -1e5  # a log bound below this says that the piece cannot be reached at that time


def least_bounds(log_bounds: Callable[[Any], Any], rows: int, count: int) -> Floats:
    """`log_bounds` takes multipliers (rows, ..., count), also complex ones, and gives NaN outside its domain."""

    def real(multipliers: Floats) -> Floats:
        return np.asarray(np.nan_to_num(log_bounds(multipliers), nan=np.inf, posinf=np.inf, neginf=np.inf))

    axes, each = np.eye(rows), np.arange(count)
    if not rows:
        return np.zeros((0, count))
    scanned = real(axes[:, :, None, None] * _SCALES[:, None] * np.ones(count))
    lowest = np.where(scanned > _HOPELESS, scanned, np.inf).argmin(axis=1)
    units = _SCALES[np.maximum((np.maximum.accumulate(scanned, axis=1) < 1).sum(axis=1) - 1, 0)]
    point = np.where(scanned.min(axis=1) < -_TOLERANCE, _SCALES[lowest], 0.0) / rows
    units, value = np.where(point > 0, point, units), real(point)
    for _ in range(_STEPS):
        nudged = point[:, None] + _DIFFERENCE * np.c_[np.zeros(rows), axes][:, :, None] * units[:, None]
        with np.errstate(all="ignore"):
            slopes = log_bounds(nudged[:, None] + 1j * NUDGE * axes[:, :, None, None]).imag / NUDGE * units[:, None]
            gradient, hessian = np.nan_to_num(slopes[:, 0]).T, (slopes[:, 1:] - slopes[:, :1]).T / _DIFFERENCE
        free = (point.T > 0) | (gradient < 0)
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0) * (free[:, :, None] & free[:, None])
        ridge = _RIDGE * (np.abs(hessian).max(axis=(1, 2)) + np.abs(gradient).max(axis=1)) + 1e-300
        scaled = hessian / ridge[:, None, None] + axes
        step = -(np.linalg.pinv(scaled) @ (gradient * free / ridge[:, None])[:, :, None])[:, :, 0].T
        step /= np.maximum(np.abs(step).max(axis=0) / (1 + (point / units).max(axis=0)) / 4, 1.0)
        trials = np.maximum(point[:, None] + (step * units)[:, None] * _SHARES[:, None], 0.0)
        values = real(trials)
        best = values.argmin(axis=0)
        with np.errstate(invalid="ignore"):
            gains = np.where(value > _HOPELESS, value - values[best, each], 0.0)
        point, value = trials[:, best, each], values[best, each]
        if not (gains > _TOLERANCE).any():
            break
    return point
