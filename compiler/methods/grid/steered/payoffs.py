"""The formula of a mean, as what a path collects at each node."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.methods.exact.question import polynomial_in_time
from lundberg.compiler.methods.grid.steered.chain import GridChain
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Expr, Op, Time, uses
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event

_CANCELLED = 1e-4  # a limit that is this share of the value a hair away is 0


@dataclass(frozen=True)
class TimedPayoff:
    """exp(−discount · t) times the sum of `coefficients[k]` · t^k."""

    coefficients: tuple[Expr, ...]
    discount: float = 0.0

    @staticmethod
    def of(event: Event) -> "TimedPayoff":
        value = event.value or ONE
        if event.first == event.last < math.inf:
            value = substitute(value, {Time(): number(event.last)})
        if coefficients := polynomial_in_time(value):
            return TimedPayoff(coefficients)
        constant, terms = linear_form(value, _timed)
        if constant == ZERO and len(terms) == 1 and (discount := _discount(*terms)) > 0:
            return TimedPayoff((substitute(value, {Time(): ZERO}),), discount)
        raise NotApplicable("the mean is of a formula in `t` that is neither a discount nor of degree 2 or less")

    @property
    def timed(self) -> bool:
        return len(self.coefficients) > 1 or self.discount > 0

    def at(self, chain: GridChain) -> Floats:
        """(powers, states), and 0 outside the target."""
        further = 2 * chain.mesh.readings - chain.mesh.points
        near, far = (np.array([chain.read(c, points) for c in self.coefficients]) for points in (None, further))
        with np.errstate(all="ignore"):
            limits = np.where(np.abs(2 * near - far) < _CANCELLED * np.abs(near), 0.0, 2 * near - far)
        wrong = ~np.isfinite(limits).all(axis=0)
        chain.faulty |= wrong & chain.goal
        return np.where(chain.goal & ~wrong, limits, 0.0)


def _timed(formula: Expr) -> bool:
    return uses(formula, Time)


def _discount(term: Expr) -> float:
    match term:
        case Op("exp", (power,)):
            pass
        case Op("pow", (Const() as base, power)) if base.value > 0:
            power = apply("mul", apply("log", base), power)
        case Op("div", (top, bottom)) if not _timed(top):
            return -_discount(bottom)
        case _:
            return math.nan
    slopes = linear_form(power, _timed)[1]
    return -float(slope.value) if len(slopes) == 1 and isinstance(slope := slopes.get(Time()), Const) else math.nan
