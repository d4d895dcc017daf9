"""Laws in sympy: the namespace for a family's formulas, and the cumulant of a polynomial density."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from lundberg.runtime.laws.families.family import Maths

_HIGHEST_DEGREE = 6  # of a density; the closed form of a higher one is longer than its integral


def sympy_maths(*, stable: bool = False) -> Maths:
    """The namespace for `family.cumulant` and `family.tilted`.

    To be read, a formula is plain. `stable` keeps `log1p`, `expm1` and the branches that guard against rounding.
    """
    import sympy

    shared = {"exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt}
    if not stable:
        return SimpleNamespace(
            log1p=lambda x: sympy.log(1 + x),
            expm1=lambda x: sympy.exp(x) - 1,
            guarded=lambda plain, *_: plain,
            **shared,
        )

    def guarded(plain: Any, *branches: tuple[Any, Any]) -> Any:
        return sympy.Piecewise(*branches, (plain, True))

    # sympy.codegen has these two as well, but takes long to import.
    log1p = type("log1p", (sympy.Function,), {"fdiff": lambda self, _=1: 1 / (1 + self.args[0])})
    expm1 = type("expm1", (sympy.Function,), {"fdiff": lambda self, _=1: sympy.exp(self.args[0])})
    return SimpleNamespace(log1p=log1p, expm1=expm1, guarded=guarded, **shared)


def numpy_function(arguments: Sequence[Any], formulas: tuple[Any, ...]) -> Callable[..., tuple[Any, ...]]:
    """For the package's own formulas, never a model's."""
    import sympy
    from sympy.printing.numpy import NumPyPrinter

    # Naming the module "numpy" would import all its submodules.
    printer = NumPyPrinter({"allow_unknown_functions": True})
    function: Callable[..., tuple[Any, ...]] = sympy.lambdify(
        arguments, formulas, [{"numpy": np}], printer=printer, docstring_limit=0
    )
    return function


def polynomial_integral(integrand: Any, x: Any, low: Any, high: Any) -> Any:
    """∫ p(x) exp(s x + c) dx for a polynomial p, by parts. None for any other integrand.

    An infinite end adds nothing, which holds wherever the integral is finite.
    """
    import sympy

    factors = sympy.Mul.make_args(integrand)
    exponent = sympy.Add(*(factor.exp for factor in factors if isinstance(factor, sympy.exp)))
    polynomial = sympy.Mul(*(factor for factor in factors if not isinstance(factor, sympy.exp)))
    slope = exponent.diff(x)
    if slope == 0 or slope.has(x) or not has_degree(polynomial, [x], _HIGHEST_DEGREE):
        return None

    def at(end: Any, outward: int) -> Any:
        if sympy.S(end).is_infinite:
            return 0
        derivatives = (polynomial.diff(x, k).subs(x, end) for k in range(_HIGHEST_DEGREE + 1))
        series = sum((-outward) ** k * value / (outward * slope) ** (k + 1) for k, value in enumerate(derivatives))
        return series * sympy.exp(exponent.subs(x, end))

    return at(high, 1) + at(low, -1)


def has_degree(formula: Any, variables: Sequence[Any], most: int) -> bool:
    """Whether it is a polynomial of at most this degree, judged without expanding it."""

    def degree(part: Any) -> float:
        if not part.has(*variables):
            return 0
        if part.is_Add or part.is_Mul:
            return (max if part.is_Add else sum)(map(degree, part.args))
        if part.is_Pow and part.exp.is_Integer and part.exp > 0:
            return int(part.exp) * degree(part.base)
        return 1 if part.is_Symbol else np.inf

    return degree(formula) <= most
