"""Finds the single draws that could decide an event, and that splitting cannot force."""

from collections.abc import Iterator, Sequence

from lundberg.compiler.methods.splitting.tails import reaches_far
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Op, children, uses
from lundberg.runtime.process import Compound, Drawing, Named, Process

_HEAVY = ("Pareto", "Lomax", "LogNormal", "StudentT", "MvStudentT")


def heavy_drawings(process: Process) -> list[Drawing]:
    """Those that reach the variables uncapped, and have no far draws."""
    return [
        drawing
        for stage in process.stages
        for rule in stage
        for drawing in _heavy_behind([update.value for update in (*rule.states, *rule.increments)], rule.drawings)
    ]


def _heavy_behind(formulas: Sequence[Expr], drawings: Sequence[Drawing]) -> Iterator[Drawing]:
    exposed = _uncapped_keys(formulas)
    for drawing in drawings:
        if drawing.key not in exposed:
            continue
        if isinstance(drawing.law, Compound):
            yield from _heavy_behind(drawing.law.size, drawing.law.drawings)
        elif isinstance(drawing.law, Named) and _is_heavy(drawing.law) and not reaches_far(drawing):
            yield drawing


def _is_heavy(law: Named) -> bool:
    shape = law.arguments[0]
    return law.family in _HEAVY or (law.family == "Weibull" and not (isinstance(shape, Const) and shape.value >= 1))


def _uncapped_keys(formulas: Sequence[Expr]) -> set[int]:
    keys, seen, pending = set(), set(), list(formulas)
    while pending:
        expr = pending.pop()
        if isinstance(expr, Draw):
            keys.add(expr.key)
        elif id(expr) not in seen and not _caps(expr):
            seen.add(id(expr))
            pending += children(expr)
    return keys


def _caps(expr: Expr) -> bool:
    if isinstance(expr, Op) and expr.name == "min":
        return any(not uses(operand, Draw) for operand in expr.operands)
    return isinstance(expr, Op) and expr.name in ("log", "lt", "le", "eq", "ne")
