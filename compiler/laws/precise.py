"""Arithmetic in 700 digits, in which the probes of a far tail neither underflow nor cancel."""

import math
import operator
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

Precise = Any  # an mpmath number

LARGEST_EXPONENT = 10**650  # caps exp(exp(x)) and the like, which even mpmath cannot hold
_DIGITS = 700  # enough to keep a term of order 1 beside the square of 1e300
_HUGE_POWER = 1e6  # a larger one goes through the capped exp


@cache
def context() -> Any:
    import mpmath

    numbers = mpmath.MPContext()
    numbers.dps, numbers.trap_complex = _DIGITS, True
    return numbers


def capped_exp(x: Precise) -> Precise:
    return context().exp(max(min(x, LARGEST_EXPONENT), -LARGEST_EXPONENT))


@cache
def operations() -> dict[str, Callable[..., Precise]]:
    numbers = context()

    def power(base: Precise, exponent: Precise) -> Precise:
        return capped_exp(exponent * numbers.log(base)) if base > 0 and abs(exponent) > _HUGE_POWER else base**exponent

    plain: dict[str, Callable[..., Precise]] = {
        name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "eq", "ne")
    }
    logic: dict[str, Callable[..., Precise]] = {
        "and": lambda a, b: bool(a and b),
        "or": lambda a, b: bool(a or b),
        "not": operator.not_,
    }
    named: dict[str, Callable[..., Precise]] = {
        "div": operator.truediv,
        "pow": power,
        "exp": capped_exp,
        "min": min,
        "max": max,
    }
    return (
        plain | logic | named | {name: getattr(numbers, name) for name in ("log", "sqrt", "floor", "sin", "cos", "tan")}
    )


@cache
def maths() -> SimpleNamespace:
    numbers = context()

    def gammaln(x: Precise) -> Precise:
        """Small arguments only give constants, and mpmath is slow on them at this precision."""
        return math.lgamma(x) if x < 1e15 else (x - 0.5) * numbers.log(x) - x

    return SimpleNamespace(
        exp=capped_exp,
        log=numbers.log,
        log1p=lambda x: numbers.log(1 + numbers.mpf(x)),
        log_hypot=lambda x: numbers.log(1 + x * x) / 2,
        gammaln=gammaln,
        log_choose=lambda a, b: gammaln(a + b + 1) - gammaln(a + 1) - gammaln(b + 1),
        xlogy=lambda x, y: x * numbers.log(y),
        xlog1py=lambda x, y: x * numbers.log(1 + numbers.mpf(y)),
    )
