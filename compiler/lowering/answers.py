"""Earlier queries as names inside a later one."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass

from lundberg.compiler.lowering.scope import Scope
from lundberg.dsl import tree


class NeedsAnswers(Exception):
    """An earlier query stands where a number must be known, so the rest of the question has to wait for it."""


def visible(queries: Iterable[str], scope: Scope) -> set[str]:
    """A query may share its name with anything else, which then wins."""
    return {name for name in queries if name not in scope.everywhere and name != "pi"}


def names_in(node: object) -> Iterator[tree.Name]:
    """The names in this part of the tree that stand for values."""
    pending: list[tuple[object, frozenset[str]]] = [(node, frozenset())]
    while pending:
        node, indices = pending.pop()
        parts: Iterable[object] = ()
        match node:
            case tree.Name(text) if text not in indices:
                yield node
            case tree.Name() | tree.Decay() | tree.Elasticity():
                pass
            case tree.Call(_, parts) | (tuple() as parts):
                pass
            case tree.Argument(_, value) | tree.TimeClause(_, value) | tree.Solve(_, value):
                parts = (value,)
            case tree.Comprehension(item, loop):
                pending.append((item, indices | {loop.index.text}))
                parts = (loop.range,)
            case _ if is_dataclass(node):
                parts = [getattr(node, field.name) for field in fields(node)]
        pending += [(part, indices) for part in reversed(list(parts))]
