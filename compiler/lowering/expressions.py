"""Evaluates expressions to formulas in the states, the walks, time and draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from lundberg.compiler.algebra import number
from lundberg.compiler.lowering import calls, conditions, drawings, loops
from lundberg.compiler.lowering.answers import NeedsAnswers
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.context import Setting, Turns
from lundberg.compiler.lowering.scope import Formula, Label, Param, Scope, StateSymbol, WalkSymbol, only_names
from lundberg.compiler.lowering.values import Array, Value, describe, shape_of, show
from lundberg.compiler.program import Reply
from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import Unplaced, listing, quote
from lundberg.dsl.source import Mistake, Source, Span
from lundberg.dsl.syntax_errors import too_deep
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Leaf, State, Time, Walk
from lundberg.runtime.process import Drawing, Law, Site, StateVariable


@dataclass
class Evaluator:
    """Evaluates the expressions of one statement, and gathers the drawings that their laws make."""

    scope: Scope
    source: Source
    arithmetic: Arithmetic = field(default_factory=Arithmetic)
    keys: Iterator[int] = field(default_factory=itertools.count)
    drawings: list[Drawing] = field(default_factory=list)
    locals: dict[str, Value] = field(default_factory=dict)  # named draws, or the variable of a density
    updated: dict[Leaf, Expr] = field(default_factory=dict)  # what the rule's earlier updates have changed
    setting: Setting = field(default_factory=Setting)
    turns: Turns = field(default_factory=Turns)

    def fresh(self) -> Evaluator:
        """An evaluator for another statement of the same model, or for another turn of a `for` rule."""
        return Evaluator(self.scope, self.source, self.arithmetic, self.keys, turns=self.turns)

    def site(self, span: Span) -> Site:
        return self.turns.site(self.source.site(span))

    def text(self, node: tree.Expression) -> str:
        return quote(self.source.excerpt(node.span))

    @contextmanager
    def within(self, *, labels: StateVariable | None = None, protected: bool = False) -> Iterator[None]:
        outer = self.setting
        self.setting = replace(outer, labels=labels, everywhere=outer.everywhere and not protected)
        try:
            yield
        finally:
            self.setting = outer

    def value(self, node: tree.Expression) -> Value:
        outer = self.setting
        if outer.depth >= limits.NESTING:
            raise too_deep(node.span)
        if id(node) in self.turns.invariants and not self.updated:
            return self.turns.invariants[id(node)]
        self.arithmetic.allow(-loops.NODE_COST if self.turns.indices else 1)
        varied = self.turns.varied
        self.setting = Setting(outer.labels, outer.everywhere, outer.depth + 1)
        try:
            value = self._value(node)
        except Unplaced as problem:
            raise Mistake(node.span, problem.message, problem.hint) from None
        finally:
            self.setting = outer
        if self.turns.indices and self.turns.varied == varied and not self.updated:
            self.turns.invariants[id(node)] = value
        return value

    def scalar(self, node: tree.Expression) -> Expr:
        value = self.value(node)
        if isinstance(value, Array):
            message = f"{self.text(node)} is {describe(value.shape)}, but a single number is needed here"
            raise Mistake(node.span, message, "pick an entry, as in `v[0]`, or use `sum`, `min`, `max` or `norm`")
        return value

    def condition(self, node: tree.Expression) -> Expr:
        """A formula that is 0 or 1. A whole number that is not 0 counts as true."""
        return conditions.single(self, node)

    def without_laws(self, value: Value, node: tree.Expression, role: str) -> None:
        if Draw in self.arithmetic.kinds(value):
            hint = "laws are drawn in a rule's updates; keep the draw in a state, and use that state here"
            raise Mistake(node.span, f"{role} cannot hold a law", hint)

    def constant(self, node: tree.Expression, role: str) -> Const:
        value = self.scalar(node)
        self.require_constant(value, node, role)
        assert isinstance(value, Const)
        return value

    def require_constant(self, value: Value, node: tree.Expression, role: str) -> None:
        kinds = self.arithmetic.kinds(value)
        for kind, words in ((Draw, "a law"), (State, "a state"), (Walk, "a walk"), (Time, "`t`")):
            if kind in kinds:
                message = f"{role} must be constant, but {self.text(node)} depends on {words}"
                raise Mistake(node.span, message, "use numbers and params here; `let` and `law` name what varies")
        if Reply in kinds:
            raise NeedsAnswers

    def unused(self, node: tree.Expression) -> Value | None:
        """Checks the names in a part that the params have switched off. Its values may well be undefined."""
        made, value = len(self.drawings), None
        with only_names():
            value = self.value(node)
        del self.drawings[made:]
        return value

    def draw(self, law: Law, span: Span) -> list[Expr]:
        drawing = Drawing(next(self.keys), law, self.site(span))
        self._keep([drawing])
        return [Draw(drawing.key, i) for i in range(drawings.width(law))]

    def position(self, node: tree.Expression, length: int) -> Expr:
        """An index into an axis of this length."""
        with self.within():
            index = self.scalar(node)
        hint = f"indices run from 0 to {length - 1} here"
        if isinstance(index, Const) and (not 0 <= index.value < length or index.value % 1):
            raise Mistake(node.span, f"there is no entry {show(index.value)}", hint)
        if isinstance(index, State) and self.setting.everywhere:
            state = self.scope.states[index.index]
            if math.isfinite(state.high - state.low) and (state.low < 0 or state.high >= length):
                reach = f"{show(state.low)} to {show(state.high)}"
                message = f"`{state.name}` runs from {reach}, but there is no entry "
                shift = f"; write `{state.name} - {show(state.low)}`" if state.low > 0 else ""
                raise Mistake(node.span, message + show(state.low if state.low < 0 else state.high), hint + shift)
        return index

    def _value(self, node: tree.Expression) -> Value:
        match node:
            case tree.Number(value):
                return Const(value)
            case tree.Name():
                return self._name(node)
            case tree.Unary("not", operand):
                return self.arithmetic.elementwise("not", conditions.each(self, operand))
            case tree.Unary(sign, operand):
                return self.arithmetic.elementwise("neg", self.value(operand)) if sign == "-" else self.value(operand)
            case tree.Sum():
                return self._sum(node)
            case tree.Product():
                return self._product(node)
            case tree.Comparison():
                return conditions.compare(self, node)
            case tree.Operators():
                return conditions.connect(self, node)
            case tree.Power(base, exponent):
                return self._power(self.value(base), self.value(exponent))
            case tree.Conditional():
                return conditions.choose(self, node)
            case tree.Vector(items):
                return self.arithmetic.stack([self.value(item) for item in items])
            case tree.Comprehension():
                return loops.comprehension(self, node)
            case tree.Index():
                return self._index(node)
            case tree.Call():
                return calls.call(self, node)
            case tree.Text():
                raise Unplaced("text in quotes is not a value", "only `csv(...)` takes text; a label has no quotes")

    def _name(self, name: tree.Name) -> Value:
        for names in (self.turns.indices, self.locals):
            if name.text in names:
                self.turns.varied += 1
                return names[name.text]
        if name.text in ("t", "inf"):
            return Time() if name.text == "t" else Const(math.inf)
        if name.text not in self.scope.everywhere:
            if name.text == "pi":
                return Const(math.pi)
            calls.refuse_bare(name)
        symbol = self.scope.find(name, (*self.locals, *self.turns.indices))
        match symbol:
            case Param(value):
                return value
            case StateSymbol(value) | WalkSymbol(value) | Formula(value, ()):
                return self._fill(value, self.updated)
            case Formula(value, made):
                values = dict(self.updated)
                self._keep(drawings.copy(made, values, self.keys, self.arithmetic))
                return self._fill(value, values)
            case Label(places):
                return self._label(name.text, places)

    def _fill(self, value: Value, values: dict[Leaf, Expr]) -> Value:
        if isinstance(value, State):
            return values.get(value, value)
        if not isinstance(value, Array):
            return self.arithmetic.substitute(value, values)
        if value.constant or not values:
            return value
        return Array.of((self.arithmetic.substitute(e, values) for e in self.arithmetic.entries(value)), value.shape)

    def _keep(self, made: Sequence[Drawing]) -> None:
        self.drawings += made
        drawings.check_count(len(self.drawings) - len(made) + drawings.count(made))
        self.turns.varied += len(made)

    def _label(self, label: str, places: frozenset[int]) -> Expr:
        state = self.setting.labels
        if state is not None and state.labels:
            if label not in state.labels:
                raise Unplaced(f"`{label}` is not a value of `{state.name}`", f"use {listing(state.labels, 'or')}")
            places = frozenset([state.labels.index(label)])
        if len(places) > 1:
            message = f"`{label}` stands at different places in the lists of several states"
            raise Unplaced(message, "list shared labels in the same order, or rename one")
        return number(min(places))

    def _sum(self, node: tree.Sum) -> Value:
        terms = [self.value(operand) for operand in node.operands]
        if node.operators == ("-",):
            return self.arithmetic.elementwise("sub", *terms)
        signs = ("+", *node.operators)
        signed = [t if s == "+" else self.arithmetic.elementwise("neg", t) for s, t in zip(signs, terms, strict=True)]
        return self.arithmetic.elementwise("add", *signed)

    def _product(self, node: tree.Product) -> Value:
        result = self.value(node.operands[0])
        for operator, operand in zip(node.operators, node.operands[1:], strict=True):
            factor = self.value(operand)
            if operator == "@":
                result = self.arithmetic.matmul(result, factor)
            else:
                result = self.arithmetic.elementwise("mul" if operator == "*" else "div", result, factor)
        return result

    def _power(self, base: Value, exponent: Value) -> Value:
        if len(shape_of(base)) == 2:
            raise Unplaced("a power of a matrix is ambiguous", "write `M @ M` for the product, or `M * M` by entries")
        return self.arithmetic.elementwise("pow", base, exponent)

    def _index(self, node: tree.Index) -> Value:
        earlier = self._before_updates(node.array)
        array = earlier or self.value(node.array)
        if not isinstance(array, Array) or len(node.indices) > len(array.shape):
            message = f"{self.text(node.array)} is {describe(shape_of(array))}"
            takes = "one index" if len(shape_of(array)) == 1 else "two indices" if shape_of(array) else "no index"
            raise Unplaced(f"{message}, so it takes {takes}", "remove the index that is too many")
        indices = [self.position(index, length) for index, length in zip(node.indices, array.shape, strict=False)]
        if earlier is None:
            return self.arithmetic.index(array, indices)
        if all(isinstance(index, Const) for index in indices):
            return self._fill(self.arithmetic.index(array, indices), self.updated)
        array = self.value(node.array)
        assert isinstance(array, Array)
        return self.arithmetic.index(array, indices)

    def _before_updates(self, node: tree.Expression) -> Array | None:
        """A named array as the rule found it, so that reading one entry need not fill the updates into all."""
        if self.updated and isinstance(node, tree.Name) and node.text not in self.locals:
            match self.scope.symbols.get(node.text):
                case StateSymbol(Array() as array) | WalkSymbol(Array() as array) | Formula(Array() as array, ()):
                    return array
        return None
