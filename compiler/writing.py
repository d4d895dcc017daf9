"""Formulas and laws in the model language, with the user's names for params, states and labels."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Table, Time, Variable, Walk, uses
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Argument, Event, Named, Process

_IF, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)
_INFIX = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
}
_COMPARISONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "=="), "ne": ("!=", "!=")}
_STANDARD = "Normal(sd=1)"
_LONGEST = 100_000  # characters in one formula


class Unwritable(Exception):
    """A formula or a law has no short written form. The message is a clause that says why."""


def number_text(value: Fraction | float) -> str:
    """What the user typed stays exact. A computed number gets 11 digits, so that probabilities still sum to 1."""
    text = f"{float(value) + 0.0:.{16 if isinstance(value, Fraction) else 11}g}"
    if isinstance(value, Fraction) and value.denominator < 1000 and Fraction(text) != value:
        return str(value)
    return text


def array_text(values: Floats, write: Callable[[float], str] = number_text) -> str:
    if not values.ndim:
        return write(float(values))
    return f"[{', '.join(array_text(part, write) for part in values)}]"


class Writer:
    """`used` gathers the params that the text so far needs. Subclasses give draws and large tables their names."""

    def __init__(self, process: Process, params: Mapping[str, float | Floats] | None = None) -> None:
        self.process, self.params = process, params or {}
        self.used: set[str] = set()
        states, walks = self.process.states, self.process.walks
        self._taken = {*self.params, *walk_groups([s.name for s in states]), *walk_groups([w.name for w in walks])}
        self._taken |= {label for state in states for label in state.labels}
        self.variable = self.fresh("x")

    def fresh(self, wish: str) -> str:
        """A name that nothing else has."""
        name = next(
            n for i in range(1, len(self._taken) + 2) if (n := f"{wish}{i if i > 1 else ''}") not in self._taken
        )
        self._taken.add(name)
        return name

    def formula(self, expr: Expr, tightness: int = _IF) -> str:
        text, binding = self._written(expr)
        if len(text) > _LONGEST:
            raise Unwritable("a formula is too long to print")
        return text if binding >= tightness else f"({text})"

    def value_of(self, state: int, expr: Expr) -> str:
        labels = self.process.states[state].labels
        if isinstance(expr, Const) and expr.value in range(len(labels)):
            return labels[int(expr.value)]
        return self.formula(expr, _SUM)

    def argument(self, argument: Argument) -> str:
        if isinstance(argument, Table):
            return self.table(argument)
        return self.listed(argument) if isinstance(argument, tuple) else self.formula(argument)

    def listed(self, parts: Sequence[Argument]) -> str:
        """All the entries of a param, or of one of its rows, are written as its name."""
        texts = [self.argument(part) for part in parts]
        stem = texts[0].removesuffix("[0]")
        shape = np.shape(self.params.get(stem.partition("[")[0], 0.0))[stem.count("[") :]
        whole = shape[:1] == (len(texts),) and texts == [f"{stem}[{place}]" for place in range(len(texts))]
        return stem if whole else f"[{', '.join(texts)}]"

    def named(self, law: Named) -> str:
        parts = []
        for parameter, argument in zip(FAMILIES[law.family].parameters, law.arguments, strict=True):
            match argument.origin if isinstance(argument, Const) else argument:
                case Op("div", (Const(1, None), inverse)) if parameter.reciprocal:
                    parts.append(f"{parameter.reciprocal}={self.formula(inverse)}")
                case _:
                    parts.append(f"{parameter.name}={self.argument(argument)}")
        return FAMILIES[law.family].written(parts)

    def event(self, event: Event) -> str:
        first, last = number_text(event.first), number_text(event.last)
        window = f" during {first}..{last}" if event.first else f" within {last}" if event.last < math.inf else ""
        lead, window = ("", f" at {last}") if event.first == event.last else ("ever ", window)
        if event.stop is not None:
            lead, window = lead if window else "", f" before {self.formula(event.stop)}{window}"
        goals = ", ".join(f"{lead}{self.formula(goal)}{window}" for goal in event.goals)
        return f"P({goals})" if event.value is None else f"E({self.formula(event.value)} given {goals})"

    def param_of(self, table: Table) -> str | None:
        """A table has no origin, so it is known by its values. Of two equal params, neither is taken."""
        names = [name for name, value in self.params.items() if np.array_equal(value, table.values)]
        return names[0] if len(names) == 1 else None

    def table(self, table: Table) -> str:
        if name := self.param_of(table):
            self.used.add(name)
        return name or self.unnamed(table)

    def unnamed(self, table: Table) -> str:
        size = " × ".join(map(str, table.values.shape))
        return array_text(table.values, "{:.6g}".format) if table.values.size <= 16 else f"[{size} values]"

    def draw(self, draw: Draw) -> str:
        return self.variable

    def choice(self, index: Expr, options: Sequence[Expr]) -> str:
        return f"{self.listed(options)}[{self.formula(index)}]"

    def _written(self, expr: Expr) -> tuple[str, int]:
        match expr:
            case Const(_, str(name)):
                self.used.add(name.partition("[")[0])
                return name, _ATOM
            case Const(_, Op() as origin):
                return self._written(origin)
            case Const(value):
                text = number_text(value)
                return text, _PRODUCT if "/" in text else _SIGN if value < 0 else _ATOM
            case State(index):
                return self.process.states[index].name, _ATOM
            case Walk(index):
                return self.process.walks[index].name, _ATOM
            case Time():
                return "t", _ATOM
            case Variable():
                return self.variable, _ATOM
            case Draw():
                return self.draw(expr), _ATOM
            case Lookup(table, indices):
                return self.table(table) + "".join(f"[{self.formula(index)}]" for index in indices), _ATOM
        return self._operation(expr)

    def _operation(self, op: Op) -> tuple[str, int]:
        first, *others = op.operands
        if isinstance(op.name, OfLaw) or op.name in ("normal_cdf", "normal_quantile"):
            return self._of_law(op), _ATOM
        if op.name in _INFIX:
            sign, binding = _INFIX[op.name]
            text = f" {sign} ".join([self.formula(first, binding), *(self.formula(o, binding + 1) for o in others)])
            return text.replace(" + -", " - ").replace(" - -", " + "), binding
        if op.name in _COMPARISONS:
            turned = not uses(first, State, Walk, Draw, Variable)
            left, right = reversed(op.operands) if turned else op.operands
            other = self.value_of(left.index, right) if isinstance(left, State) else self.formula(right, _SUM)
            return f"{self.formula(left, _SUM)} {_COMPARISONS[op.name][turned]} {other}", _COMPARISON
        match op.name:
            case "neg":
                return f"-{self.formula(first, _POWER)}", _SIGN
            case "not":
                return f"not {self.formula(first, _NOT)}", _NOT
            case "pow":
                return f"{self.formula(first, _ATOM)}^{self.formula(others[0], _ATOM)}", _POWER
            case "where":
                then, condition = self.formula(others[0], _OR), self.formula(first, _OR)
                return f"{then} if {condition} else {self.formula(others[1])}", _IF
            case "select":
                return self.choice(first, others), _ATOM
        return f"{op.name}({', '.join(map(self.formula, op.operands))})", _ATOM

    def law_of(self, op: Op) -> str:
        """The law whose score, value, cdf or quantile the operation takes."""
        arguments = [self.formula(argument) for argument in op.operands[1:]]
        return op.name.margin.written(arguments) if isinstance(op.name, OfLaw) else _STANDARD

    def _of_law(self, op: Op) -> str:
        """A score has no word of its own, so it is written as the normal quantile of a cdf."""
        first = op.operands[0]
        inner = first.origin if isinstance(first, Const) else first
        match op.name, inner:
            case "normal_cdf", Op(OfLaw(kind="score"), (x, *_)) as score:
                return f"cdf({self.law_of(score)}, {self.formula(x)})"
            case OfLaw(kind="value"), Op("normal_quantile", (chance,)):
                return f"quantile({self.law_of(op)}, {self.formula(chance)})"
            case OfLaw(kind="value"), _:
                return f"quantile({self.law_of(op)}, {self._of_law(Op('normal_cdf', (first,)))})"
            case OfLaw(), _:
                return f"quantile({_STANDARD}, cdf({self.law_of(op)}, {self.formula(first)}))"
        return f"{op.name.removeprefix('normal_')}({_STANDARD}, {self.formula(first)})"


def walk_groups(names: Sequence[str]) -> Mapping[str, list[int]]:
    """The coordinates of each walk, or the entries of each state, as it was declared."""
    groups: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        groups.setdefault(name.partition("[")[0], []).append(index)
    return groups
