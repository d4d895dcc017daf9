"""How good one fixed tilt is, by Collamore's second-moment theorem.

Sampling with the tilt α, the estimator's second moment is itself a hitting probability, for a kernel whose cumulant
is Λ(θ − α) + Λ(α). Its exponent is at most twice the probability's, and the tilt is efficient when they are equal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.aims import Aims, leg_of
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.dual import climb_from, growth
from lundberg.compiler.additive.rows import Rows
from lundberg.runtime.numerics.arrays import Floats


@dataclass(frozen=True)
class Rating:
    exponent: float  # the probability is about exp(−exponent)
    second_moment: float  # and the second moment exp(−second_moment); -inf if it is infinite

    @property
    def waste(self) -> float:
        """The relative variance of a path grows like exp(waste)."""
        return max(2 * self.exponent - self.second_moment, 0.0)

    @property
    def efficient(self) -> bool:
        return self.waste <= 1e-4 * max(self.exponent, 1.0)


def rate_tilt(aims: Aims, theta: Floats) -> Rating | None:
    """For a tilt of the kernel's walks. None if it lies outside the cumulant's domain."""
    tilt = aims.cumulant.at(theta[None])
    if not np.isfinite(tilt.value[0]):
        return None
    exponents = [_second_moment_exponent(aims.cumulant, aim.rows, tilt) for aim in aims.each]
    return Rating(min(aim.exponent for aim in aims.each), min(exponents))


def _second_moment_exponent(cumulant: Cumulant, rows: Rows, tilt: Tilts) -> float:
    leg = replace(leg_of(rows), sampled=tilt)
    if not len(rows):
        value = float(growth(cumulant, leg, np.empty((1, 0)))[0][0])
        return -value * (rows.last if value > 1e-12 else rows.first)
    nearest = np.maximum(np.linalg.lstsq(rows.normals.T, tilt.theta[0])[0], 0.0)
    starts = np.array([size * nearest + 1e-3 * rows.units for size in (1.0, 1.5, 0.5, 2.0, 4.0)])
    values = growth(cumulant, leg, starts)[0]
    if not np.isfinite(values).any():
        return -math.inf
    start = starts[values.argmin()]
    if rows.last == math.inf and values.min() >= 0:
        lowest = replace(leg, first=1 / tilt.pace[0], last=1 / tilt.pace[0])
        start, depth = climb_from(start, cumulant, [lowest], 0 * rows.gaps, rows.units)
        if depth <= 0:
            return float(start @ rows.gaps) if depth > -1e-9 else -math.inf
    return climb_from(start, cumulant, [leg], rows.gaps, rows.units)[1]
