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

_NEGLIGIBLE_WASTE = 1e-4  # of the exponent; it allows for the searches' error and for a tilt given to few digits
_ROUNDING, _TOUCHING = 1e-12, 1e-9  # a G this small is 0: as computed, and as the least that a search finds
_START_SIZES = (1.0, 1.5, 0.5, 2.0, 4.0)  # of the sampled tilt; several, as some may lie outside the domain
_INSIDE = 1e-3  # in units, since the barrier needs every multiplier above 0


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
        return self.waste <= _NEGLIGIBLE_WASTE * max(self.exponent, 1.0)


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
        return -value * (rows.last if value > _ROUNDING else rows.first)
    nearest = np.maximum(np.linalg.lstsq(rows.normals.T, tilt.theta[0])[0], 0.0)
    starts = np.array([size * nearest + _INSIDE * rows.units for size in _START_SIZES])
    values = growth(cumulant, leg, starts)[0]
    if not np.isfinite(values).any():
        return -math.inf
    start = starts[values.argmin()]
    if rows.last == math.inf and values.min() >= 0:
        lowest = replace(leg, first=1 / tilt.pace[0], last=1 / tilt.pace[0])
        start, depth = climb_from(start, cumulant, [lowest], 0 * rows.gaps, rows.units)
        if depth <= 0:
            return float(start @ rows.gaps) if depth > -_TOUCHING else -math.inf
    return climb_from(start, cumulant, [leg], rows.gaps, rows.units)[1]
