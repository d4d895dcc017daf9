"""The signed distance to a target.

Each comparison gives a margin, positive where it holds, which is the gap between its sides in a unit of its own. An
`or` takes the best of its parts and an `and` the length of their shortfalls.
"""

from lundberg.compiler.algebra import apply, number
from lundberg.runtime.formulas.expr import ONE, ZERO, Expr, Op


def gaps_of(condition: Expr) -> list[Expr]:
    if isinstance(condition, Op) and condition.name in ("and", "or", "not"):
        return [gap for operand in condition.operands for gap in gaps_of(operand)]
    if isinstance(condition, Op) and condition.name in ("lt", "le", "eq", "ne"):
        return [apply("sub", *reversed(condition.operands))]
    return [apply("sub", apply("ne", condition, ZERO), ONE)]


def margin_of(condition: Expr, units: dict[Expr, float], negated: bool = False) -> Expr:
    name = condition.name if isinstance(condition, Op) else ""
    if isinstance(condition, Op) and name == "not":
        return margin_of(condition.operands[0], units, not negated)
    if isinstance(condition, Op) and name in ("and", "or"):
        parts = [margin_of(operand, units, negated) for operand in condition.operands]
        if (name == "or") != negated:
            return apply("max", *parts)
        shortfalls = [apply("min", part, ZERO) for part in parts]
        length = apply("sqrt", apply("add", *(apply("mul", part, part) for part in shortfalls)))
        return apply("sub", apply("max", apply("min", *parts), ZERO), length)
    (gap,) = gaps_of(condition)
    scaled = apply("mul", gap, number(1 / units[gap]))
    if name in ("eq", "ne"):
        scaled, negated = apply("abs", scaled), negated != (name == "eq")
    return apply("neg", scaled) if negated else scaled
