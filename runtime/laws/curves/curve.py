"""A vector of formulas g(X) in one random number X, laid out for integration.

The support of X is cut into rays x = anchor ± exp(v) from its finite ends and from 0. In v, a power singularity at an
anchor and a power tail both become plain exponentials, and no unit of measurement is special.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.curves.log_formulas import signed_log
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Density

LOG_HUGE = 690.0  # about the log of the largest double
_NEAR = 1e-8  # the power is read at this share of the anchor, where the distance still has half of its digits
_INTEGRABLE, _FLAT = 1e-7, 1e-4  # a power this near -1 or 0 cannot be told from it
_ROOM = 10  # e-folds that a ray needs beyond that point, for the power to be the anchor's own
_SINGULAR_FLOOR = 1e-9  # nearer to a singular anchor, rounding of x spoils the density, and the power takes over


@dataclass(frozen=True)
class NamedBase:
    family: ScalarFamily
    arguments: tuple[float, ...]

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def bounds(self) -> tuple[float, float]:
        return self.family.bounds(self.arguments)

    def log_density(self, x: Floats) -> Floats:
        return np.asarray(self.family.log_density(NUMPY, x, self.arguments))


@dataclass(frozen=True)
class DensityBase:
    law: Density  # in nothing but its own variable
    name = "the density"

    @property
    def bounds(self) -> tuple[float, float]:
        return float(evaluate(self.law.low, Frame())), float(evaluate(self.law.high, Frame()))

    def log_density(self, x: Floats) -> Floats:
        """A density that has passed its check is negative or undefined only by rounding or overflow, where it is 0."""
        sign, size = signed_log(self.law.formula, Frame(variable=x))
        return np.where((sign > 0) & (size < np.inf), size, np.full_like(x, -np.inf))


@dataclass(frozen=True)
class Rays:
    """Below `floors`, doubles cannot tell x from the anchor, and the density is continued as |x - anchor|^power."""

    anchors: Floats
    signs: Floats
    floors: Floats
    ends: Floats  # the largest v
    powers: Floats


@dataclass(frozen=True)
class Curve:
    base: NamedBase | DensityBase
    formulas: tuple[Expr, ...]  # in `Variable`

    @cached_property
    def rays(self) -> Rays:
        """In the order of x."""
        low, high = self.base.bounds
        rays = []
        for left, right in pairwise([low, 0.0, high] if low < 0 < high else [low, high]):
            end = min(math.log(right / 2 - left / 2), LOG_HUGE)
            rays += [self._ray(a, sign, end) for a, sign in ((left, 1.0), (right, -1.0)) if math.isfinite(a)]
        return Rays(*np.array(rays).T.copy())

    def place(self, ray: Ints | int, v: Floats) -> Floats:
        rays = self.rays
        return np.asarray(rays.anchors[ray] + rays.signs[ray] * np.exp(np.maximum(v, rays.floors[ray])))

    def values(self, x: Floats) -> Floats:
        """g(x), with a new first axis over its components."""
        values = np.empty((len(self.formulas), *x.shape))
        for row, formula in enumerate(self.formulas):
            values[row] = evaluate(formula, Frame(variable=x))
        return values

    def at(self, ray: Ints | int, v: Floats) -> tuple[Floats, Floats]:
        """The log density of v, and g."""
        rays, x = self.rays, self.place(ray, v)
        with np.errstate(all="ignore"):
            logs = self.base.log_density(x) + v
            if rays.powers.any():
                logs += rays.powers[ray] * (v - np.log(np.abs(x - rays.anchors[ray])))
        return logs, self.values(x)

    def _ray(self, anchor: float, sign: float, end: float) -> tuple[float, ...]:
        near = math.log(abs(anchor) * _NEAR) if anchor else -LOG_HUGE
        x = anchor + sign * np.exp([near, near + 1])
        with np.errstate(all="ignore"):
            power = float((np.diff(self.base.log_density(x)) / np.diff(np.log(np.abs(x - anchor))))[0])
        singular = -1 + _INTEGRABLE < power < -_FLAT and near + _ROOM < end
        floor = math.log(abs(anchor) * (_SINGULAR_FLOOR if singular else 4e-16)) if anchor else -LOG_HUGE
        return anchor, sign, floor, end, power if singular else 0.0
