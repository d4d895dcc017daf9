"""The tilt in closed form, where its equation comes down to a polynomial of degree one or two.

Only small equations are tried, which bounds sympy's time without a clock. A root counts only if it has the value that
the numerical search found.
"""

import math
from collections.abc import Iterator
from typing import Any

import sympy

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.derivation.symbols import rational
from lundberg.compiler.derivation.transform import Transform

_MOST_OPERATIONS = 60  # beyond this and the next two, sympy may take very long over an equation
_MOST_SYMBOLS = 8
_HIGHEST_POWER = 4
_LONGEST_ROOT = 45  # operations; a longer formula says less than its value
_SLACK = 1e-6  # a smaller share of the exponent, or of the largest multiplier, is the search's error
_SAME_ROOT = 1e-5  # relative; wide enough for the search's error, and narrow enough to tell roots apart


def time_binds(aim: Aim) -> bool:
    """Whether the query's times keep the hit from when it would be likeliest."""
    growth = float(aim.tilt.value[0] + aim.multipliers @ aim.rows.slopes)
    timed = aim.rows.first > 0 or aim.rows.last < math.inf
    return timed and abs(growth) * aim.time > _SLACK * aim.exponent > 0


def closed_multiplier(transform: Transform, aim: Aim, continuous: bool) -> Any:
    """λ for the tilt θ = λ a, when just one of the piece's planes, with the normal a, holds the path back; or None."""
    (active,) = (
        aim.multipliers / aim.rows.units > _SLACK * (aim.multipliers / aim.rows.units).max(initial=0)
    ).nonzero()
    if transform.matrix is None or transform.matrix.rows > 2 or len(active) != 1:
        return None
    row, unknown = int(active[0]), sympy.Dummy(real=True)
    along = {t: rational(float(a)) * unknown for t, a in zip(transform.theta, aim.rows.normals[row], strict=False)}
    wanted, values = float(aim.multipliers[row]), transform.symbols.values
    for left in _equations(transform, aim, row, unknown, along, continuous):
        for root in _roots(left, unknown):
            found = complex(root.xreplace(values).evalf()) if root.free_symbols <= set(values) else math.nan
            if abs(found - wanted) < _SAME_ROOT * wanted and sympy.count_ops(root) <= _LONGEST_ROOT:
                return root
    return None


def _equations(
    transform: Transform, aim: Aim, row: int, unknown: Any, along: dict[Any, Any], continuous: bool
) -> Iterator[Any]:
    """Formulas that are 0 at the multiplier: for a free time of the hit, and for a time that the query fixes."""
    slope = rational(float(aim.rows.slopes[row]))
    matrix, level = transform.matrix.xreplace(along), -slope * unknown
    shifted = matrix - (level if continuous else sympy.exp(level)) * sympy.eye(matrix.rows)
    yield shifted[0, 0] if shifted.rows == 1 else shifted[0, 0] * shifted[1, 1] - shifted[0, 1] * shifted[1, 0]
    if transform.cumulant is not None and _is_small(growth := transform.cumulant.xreplace(along) - level):
        yield growth
        if time_binds(aim):
            time = min(aim.rows.first, aim.rows.last, key=lambda end: abs(end - aim.time))
            yield growth.diff(unknown) * rational(time) - rational(float(aim.rows.gaps[row]))


def _is_small(formula: Any) -> bool:
    powers = [abs(power.exp) for power in formula.atoms(sympy.Pow) if power.exp.is_Number]
    return (
        not formula.has(sympy.Integral)
        and sympy.count_ops(formula) <= _MOST_OPERATIONS
        and len(formula.free_symbols) <= _MOST_SYMBOLS
        and max(powers, default=0) <= _HIGHEST_POWER
        and sum(powers) <= 4 * _HIGHEST_POWER
    )


def _roots(left: Any, unknown: Any) -> list[Any]:
    if not _is_small(left):
        return []
    left = left.xreplace({x: sympy.Rational(f"{float(x):.12g}") for x in left.atoms(sympy.Float)})
    if left.is_rational_function(unknown):
        return _polynomial_roots(left, unknown, sympy.S.Zero)
    # On a lattice the equation is rational in z = exp(span · λ).
    steps = {power: power.exp / unknown for power in left.atoms(sympy.exp) if power.has(unknown)}
    if not steps or not all(step.is_Rational for step in steps.values()):
        return []
    span, z = abs(sympy.gcd_list(list(steps.values()))), sympy.Dummy(positive=True)
    left = left.xreplace({power: z ** (step / span) for power, step in steps.items()})
    if left.has(unknown) or not _is_small(left) or not left.is_rational_function(z):
        return []
    return [sympy.log(root) / span for root in _polynomial_roots(left, z, sympy.S.One) if root != 0]


def _polynomial_roots(left: Any, unknown: Any, trivial: Any) -> list[Any]:
    """Λ(0) = 0 gives one root, which is divided out."""
    polynomial = sympy.Poly(sympy.together(left).as_numer_denom()[0], unknown)
    if not 1 <= polynomial.degree() <= 3:
        return []
    quotient, remainder = polynomial.div(sympy.Poly(unknown - trivial, unknown))
    match (quotient if remainder.is_zero else polynomial).all_coeffs():
        case [a, b]:
            root = sympy.cancel(-b / a)
            return [min(sympy.expand(root), sympy.factor(root), key=sympy.count_ops)]
        case [a, b, c] if sympy.count_ops([a, b, c]) <= _LONGEST_ROOT:
            radical = sympy.sqrt(sympy.factor(b * b - 4 * a * c))
            return [sympy.factor_terms((sign * radical - b) / (2 * a)) for sign in (1, -1)]
    return []
