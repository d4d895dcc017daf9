"""Where an expression stands, and what calls, conditions and loops need of the evaluator that reads it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.scope import Scope
from lundberg.compiler.lowering.values import Value
from lundberg.dsl import tree
from lundberg.dsl.source import Source, Span
from lundberg.runtime.formulas.expr import Const, Expr
from lundberg.runtime.process import Drawing, Law, LoopSite, Site, StateVariable


@dataclass(frozen=True)
class Setting:
    """What the text around an expression says about it."""

    labels: StateVariable | None = None  # the state whose labels are meant
    everywhere: bool = True  # whether it must make sense in every state, with no guard or `if` to protect it
    depth: int = 0


@dataclass
class Turns:
    """Where the enclosing loops stand.

    `varied` counts the reads of an index or a named draw, and the new draws. An expression that adds nothing to it is
    the same in every turn, so all turns share its value: `sum(x)` in each of n rules is one formula of n terms.
    """

    indices: dict[str, Value] = field(default_factory=dict)
    varied: int = 0
    invariants: dict[int, Value] = field(default_factory=dict)  # by the id of the syntax node
    text: str = ""  # `i = 3, j = 0`

    def site(self, site: Site) -> Site:
        if not self.text:
            return site
        inside = LoopSite(site)
        inside.turn = self.text
        return inside


class Caller(Protocol):
    scope: Scope
    source: Source
    arithmetic: Arithmetic
    drawings: list[Drawing]
    locals: dict[str, Value]
    setting: Setting
    turns: Turns

    def text(self, node: tree.Expression) -> str: ...

    def within(
        self, *, labels: StateVariable | None = None, protected: bool = False
    ) -> AbstractContextManager[None]: ...

    def value(self, node: tree.Expression) -> Value: ...

    def scalar(self, node: tree.Expression) -> Expr: ...

    def constant(self, node: tree.Expression, role: str) -> Const: ...

    def unused(self, node: tree.Expression) -> Value | None: ...

    def draw(self, law: Law, span: Span) -> list[Expr]: ...
