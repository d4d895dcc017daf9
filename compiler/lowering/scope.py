"""The names that a model has declared so far, and what each stands for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lundberg.compiler.lowering.values import Value
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import Unplaced, quote, suggest
from lundberg.dsl.source import Mistake, Source, Span
from lundberg.runtime.formulas.expr import Expr, Leaf, State
from lundberg.runtime.process import Drawing, StateVariable, WalkVariable


class Undeclared(Mistake):
    """An unknown name, which is a mistake even in a part of the model that never runs."""


class AlreadyReported(Exception):
    """The statement uses a name whose declaration failed, so anything said about it would be noise."""


@contextmanager
def only_names() -> Iterator[None]:
    """Lets only unknown names through as mistakes."""
    try:
        yield
    except Undeclared:
        raise
    except (Mistake, Unplaced):
        pass


@dataclass(frozen=True)
class Param:
    value: Value


@dataclass(frozen=True)
class Formula:
    """A `let`, `law` or `target`, in the states and walks. Each use gets fresh copies of its drawings."""

    value: Value
    drawings: tuple[Drawing, ...]


@dataclass(frozen=True)
class StateSymbol:
    """A state or an array of them. `variable` has the declared name, and the range and labels that all share."""

    value: Value
    leaves: tuple[State, ...]
    variable: StateVariable


@dataclass(frozen=True)
class WalkSymbol:
    value: Value
    indices: range


@dataclass(frozen=True)
class Label:
    """Several states may share a label, at different places in their lists."""

    places: frozenset[int]


Symbol = Param | Formula | StateSymbol | WalkSymbol | Label

_DECLARE = "declare it first, with `param`, `state`, `walk` or `let`"
_KINDS = {Param: "a param", Formula: "a formula", StateSymbol: "a state", WalkSymbol: "a walk", Label: "a label"}


def kind_of(symbol: Symbol) -> str:
    return "a law" if isinstance(symbol, Formula) and symbol.drawings else _KINDS[type(symbol)]


def declared_by(statement: tree.Statement) -> Iterator[tree.Name]:
    if isinstance(statement, tree.Binding | tree.Density | tree.State):
        yield statement.name
    if isinstance(statement, tree.State) and isinstance(statement.values, tuple):
        yield from statement.values


@dataclass
class Scope:
    source: Source
    everywhere: dict[str, tree.Name]  # the first declaration of each name, in the whole model
    symbols: dict[str, Symbol] = field(default_factory=dict)
    broken: set[str] = field(default_factory=set)
    states: list[StateVariable] = field(default_factory=list)
    walks: list[WalkVariable] = field(default_factory=list)
    starts: dict[Leaf, Expr] = field(default_factory=dict)  # of the states and walks that have one, in these draws:
    start_drawings: tuple[Drawing, ...] = ()
    cautions: dict[Span, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: tree.Model) -> Scope:
        names = [name for statement in model.statements for name in declared_by(statement)]
        return cls(model.source, {name.text: name for name in reversed(names)})

    def declare(self, name: tree.Name, symbol: Symbol) -> None:
        earlier = self.symbols.get(name.text)
        if isinstance(earlier, Label) and isinstance(symbol, Label):
            symbol = Label(earlier.places | symbol.places)
        else:
            self.require_new(name)
        self.symbols[name.text] = symbol

    def require_new(self, name: tree.Name) -> None:
        if name.text in self.symbols:
            kind = kind_of(self.symbols[name.text])
            message = f"{quote(name.text)} is already declared as {kind}, on line {self._line(name.text)}"
            raise Mistake(name.span, message, "choose another name")

    def find(self, name: tree.Name, nearby: tuple[str, ...] = (), otherwise: str = _DECLARE) -> Symbol:
        """For an unknown name, `nearby` are further names to suggest, and `otherwise` is the hint if none is near."""
        if name.text in self.symbols:
            return self.symbols[name.text]
        if name.text in self.broken:
            raise AlreadyReported
        if name.text in self.everywhere:
            message = f"{quote(name.text)} is used before its declaration on line {self._line(name.text)}"
            raise Undeclared(name.span, message, "declare each name before its first use")
        hint = suggest(name.text, [*self.symbols, *nearby], otherwise)
        raise Undeclared(name.span, f"{quote(name.text)} is not declared", hint)

    def _line(self, name: str) -> int:
        return self.source.site(self.everywhere[name].span)[0]
