"""Botev's minimax shifts, for drawing a normal vector in an orthant row by row.

With L a triangular root scaled to a unit diagonal, and b the bounds in those units, the shifts that make the largest
weight least are μ = (Lᵀ − I) h(a). Here h is the normal hazard, and a solves a + (L Lᵀ − I) h(a) = b. Any shifts leave
the estimate unbiased, so a search that stops short costs only variance.
"""

import math

import numpy as np
from scipy.special import erfcx

from lundberg.runtime.methods.tilt.corners.ends import NormalEnds
from lundberg.runtime.numerics.arrays import Floats, Ints

_DETERMINED = 1e-10  # of its variance is left, or less, in a row that follows from those before
_NEWTON_STEPS, _TOLERANCE = 40, 1e-4  # some six are usual; the shifts matter only to a tenth
_STEEPEST = 1 - 1e-9  # the hazard's slope is below 1, whatever the rounding


def normal_ends(covariance: Floats, tilt: Floats, times: Floats, needs: Floats) -> NormalEnds:
    """`needs` is (times, rows): how far the Gaussian part usually has to go."""
    root, pivots = _triangular_root(covariance, np.argsort(-tilt * np.sqrt(covariance.diagonal()), kind="stable"))
    sizes, unit = root[pivots].diagonal(), np.eye(len(pivots))
    lower, bounds = root[pivots] / sizes[:, None], needs[:, pivots] / sizes / np.sqrt(times)[:, None]
    coupling, standard = lower @ lower.T - unit, np.zeros_like(bounds)
    for _ in range(_NEWTON_STEPS):
        hazards = _hazard(standard)
        slopes = np.clip(hazards * (hazards - standard), 0.0, _STEEPEST)
        errors = standard + hazards @ coupling - bounds
        standard -= np.linalg.solve(unit + coupling * slopes[:, None], errors[..., None])[..., 0]
        if np.abs(errors).max(initial=0.0) < _TOLERANCE:
            break
    starts = np.append(0.0, np.sqrt(times[1:] * times[:-1]))
    return NormalEnds(root, pivots, starts, np.ascontiguousarray((_hazard(standard) @ (lower - unit)).T))


def _hazard(x: Floats) -> Floats:
    return np.asarray(math.sqrt(2 / math.pi) / erfcx(x / math.sqrt(2)))


def _triangular_root(covariance: Floats, order: Ints) -> tuple[Floats, Ints]:
    """Cholesky's, with the rows in this order, less those that the earlier ones determine."""
    left, columns, pivots = covariance.copy(), [np.empty((len(order), 0))], []
    for row in order:
        if left[row, row] > _DETERMINED * covariance[row, row]:
            columns.append(left[:, [row]] / math.sqrt(left[row, row]))
            pivots.append(row)
            left -= columns[-1] * columns[-1].T
    return np.hstack(columns), np.array(pivots, dtype=np.intp)
