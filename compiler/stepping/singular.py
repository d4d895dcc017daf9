"""Where a formula turns on one draw's being very near a point, as `1 / Normal(sd=1)` and `abs(U - 0.5) < 1e-9` do."""

from collections.abc import Iterator, Sequence

from lundberg.compiler.algebra import linear_form
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Op, nodes, uses

_SHARP = 1e-4  # a square with less than this added to it still makes a pole, as at a resonance with little damping


def singular_points(formulas: Sequence[Expr]) -> Iterator[tuple[int, float, float]]:
    """The key of a draw, a value of it at which a formula has a pole or a window, and the width, which a pole lacks."""
    for node in nodes(*formulas):
        match node:
            case Op("div", (_, inner)) | Op("log", (inner,)):
                width = 0.0
            case Op("pow", (inner, Const(power))) if power < 0:
                width = 0.0
            case Op("lt" | "le", (Op("abs", (inner,)), Const(radius))) if radius > 0:
                width = 2.0 * float(radius)
            case _:
                continue
        constant, terms = linear_form(_vanishing(inner), lambda part: uses(part, Draw))
        match constant, *terms.items():
            case Const(offset), (Draw(key), Const(slope)):
                yield key, float(-offset / slope), width / abs(float(slope))


def _vanishing(formula: Expr) -> Expr:
    """A simpler formula that is 0, or all but 0, at the same places."""
    match formula:
        case Op("abs" | "sqrt", (inner,)):
            return _vanishing(inner)
        case Op("pow", (inner, Const(power))) if power > 0:
            return _vanishing(inner)
        case Op("add", (square, Const(floor)) | (Const(floor), square)) if 0 < floor < _SHARP:
            if isinstance(square, Op) and square.name in ("pow", "abs"):
                return _vanishing(square)
    return formula
