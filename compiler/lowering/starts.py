"""The start of a state or a walk: a constant, or a formula in draws that are made once for each path.

In a start, an earlier state or walk stands for its own start, and so for the same draws.
"""

from __future__ import annotations

from collections.abc import Sequence

from lundberg.compiler.lowering import drawings
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.values import Array, Value
from lundberg.dsl import tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const, Expr, Leaf, State, Time, leaves
from lundberg.runtime.process import Drawn, StateVariable


def start_value(evaluator: Evaluator, node: tree.Expression, name: str, labels: StateVariable | None = None) -> Value:
    scope = evaluator.scope
    evaluator.updated = scope.starts
    with evaluator.within(labels=labels):
        value = evaluator.value(node)
    evaluator.updated = {}
    entries = evaluator.arithmetic.entries(value)
    made = drawings.needed(evaluator.drawings, entries)
    read = leaves(*entries).union(*(drawings.law_leaves(drawing.law) for drawing in made))
    if Time() in read:
        raise Mistake(node.span, f"the start of `{name}` depends on `t`", "`t` is 0 at the start, so write 0")
    if stationary := sorted(leaf.index for leaf in read if isinstance(leaf, State)):
        other = scope.states[stationary[0]].name
        message = f"the start of `{name}` depends on `{other}`, which starts in its stationary law"
        raise Mistake(node.span, message, f"give `{other}` a start, which can be a law")
    if made:
        drawings.check_count(len(scope.start_drawings) + len(made))
        scope.start_drawings += made
    return value


def starts_of(
    evaluator: Evaluator, node: tree.Expression, name: str, value: Value, variables: Sequence[Leaf]
) -> list[Const | Drawn]:
    """One for each entry. Later starts can then refer to them."""
    scope = evaluator.scope
    if len(variables) > 1 and not isinstance(value, Array) and drawings.needed(evaluator.drawings, [value]):
        written = evaluator.text(node).strip("`")
        listed = f"[{written} for i in 1..{len(variables)}]"
        hint = f"write `{listed}` for independent draws, or name one common draw as a state"
        raise Mistake(node.span, f"`{name}` has {len(variables):,} entries, but its start is one draw", hint)
    entries: Sequence[Expr] = (
        evaluator.arithmetic.entries(value) if isinstance(value, Array) else [value] * len(variables)
    )
    scope.starts |= zip(variables, entries, strict=True)
    return [entry if isinstance(entry, Const) else Drawn(entry, scope.start_drawings) for entry in entries]
