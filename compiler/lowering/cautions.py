"""Warnings for a model that runs, but can hardly mean what it says."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass

from lundberg.compiler.algebra import substitute
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.scope import Scope
from lundberg.compiler.lowering.values import Array, Value, show
from lundberg.compiler.program import Program
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import quote
from lundberg.dsl.source import Span
from lundberg.runtime.formulas.expr import ZERO, Const, Draw, Expr, Time

_TOTAL = "add `walk total = 0` and `step: total += {x}` (in continuous time, `drift total = {x}`)"
_RUNNING = {
    "max": "ask `P(ever {x} > b within T)`, or add `state peak in real = {start}` and `step: peak = max(peak, {x})`",
    "min": "ask `P(ever {x} < b within T)`, or add `state low in real = {start}` and `step: low = min(low, {x})`",
    "sum": _TOTAL,
    "mean": _TOTAL + ", and use `total / t`",
}
_NOUNS = {"max": "maximum", "min": "minimum", "sum": "sum", "mean": "mean"}


def about_call(node: tree.Call, values: Sequence[Value], arithmetic: Arithmetic, scope: Scope) -> dict[Span, str]:
    """`max`, `min`, `sum` or `mean` of one number that varies. A constant may be a vector at other params."""
    name, source = node.function.text, scope.source
    if name not in _RUNNING or len(values) != 1 or isinstance(values[0], Array):
        return {}
    if not (kinds := arithmetic.kinds(values[0])):
        return {}
    said = f"line {source.site(node.span)[0]}: {quote(source.excerpt(node.span))} is just"
    if Draw in kinds:
        advice = "write the number itself" if name == "mean" else f"give a vector of draws, as in `{name}([X, X])`"
        return {node.span: f"{said} one draw, and not a {_NOUNS[name]} over the law or over several draws; {advice}"}
    x = quote(source.excerpt(node.arguments[0].value.span)).strip("`")
    running = f"not its running {_NOUNS[name]}; for that, {_RUNNING[name].format(x=x, start=_start(values[0], scope))}"
    return {node.span: f"{said} the present value of one number, and {running}"}


def _start(value: Expr, scope: Scope) -> str:
    """The formula at time 0: a param's name if it is one, and 0 where it is random or undefined."""
    start = substitute(value, scope.starts | {Time(): ZERO})
    if not (isinstance(start, Const) and math.isfinite(start.value)):
        return "0"
    return start.origin if isinstance(start.origin, str) and start.origin in scope.symbols else show(start.value)


def about_query(program: Program, name: str) -> tuple[str, ...]:
    """The program's cautions, less those that stand in queries on which this one does not rest."""
    if not program.cautions:
        return ()
    own = program.behind(name)
    others = tuple(s for s in program.syntax.statements if isinstance(s, tree.Query) and s.name.text not in own)
    elsewhere = set(_spans(others))
    return tuple(text for span, text in program.cautions.items() if span not in elsewhere)


def _spans(node: object) -> Iterator[Span]:
    if isinstance(node, Span):
        yield node
    elif isinstance(node, tuple):
        for part in node:
            yield from _spans(part)
    elif is_dataclass(node):
        yield from _spans(tuple(getattr(node, field.name) for field in fields(node)))
