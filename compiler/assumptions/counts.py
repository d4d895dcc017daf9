"""Whether a param is a count, though the model runs at fractions of it too: servers, places, a level of a lattice walk.

It is one if it stands face to face with a formula that takes only whole values, in a comparison, a `min` or a `max`,
in the query's conditions or in the guard or the rate of a rule that changes an integer state. A capacity that only
takes a part of a flow, as in `drift W = max(n - c, 0)`, is none. The model is read at a fraction of the param that
nothing else in it has, and that fraction is looked for between the two sides.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations

from lundberg.compiler.algebra import linear_form
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.expr import (
    CONDITIONS,
    ZERO,
    Const,
    Draw,
    Expr,
    Lookup,
    Op,
    State,
    Time,
    Walk,
    leaves,
    nodes,
)
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.process import Event, Named, Process

_FACING = ("lt", "le", "eq", "ne", "min", "max")
_ALWAYS_WHOLE = (*CONDITIONS, "floor")
_KEEP_WHOLE = ("add", "sub", "mul", "neg", "abs", "min", "max")
_ROUNDING = 1e-6  # a large param keeps fewer digits of its fraction


def is_count(process: Process, event: Event, fraction: float) -> bool:
    """Of the param that is a whole number plus `fraction` in this process and event."""
    lattice = _Lattice(process)
    for node in nodes(*_deciding(process, event)):
        if isinstance(node, Op) and node.name in _FACING:
            for left, right in combinations(node.operands, 2):
                gap = lattice.offset(Op("sub", (left, right)))
                if gap is not None and min(abs(gap % 1 - fraction), abs(-gap % 1 - fraction)) < _ROUNDING:
                    return True
    return False


def moves_by_steps(process: Process, event: Event, other: Process, other_event: Event) -> bool:
    """Whether the two differ in a number of steps, or in a level, start or jump of walks with countably many values."""
    if not process.continuous and (event.first, event.last) != (other_event.first, other_event.last):
        return True
    conditions, others = ((*each.goals, each.stop or ZERO) for each in (event, other_event))
    walks = [leaf.index for leaf in leaves(*conditions) if isinstance(leaf, Walk)]
    lattice = _Lattice(process)
    if not (all(map(lattice.is_countable, conditions)) and all(map(lattice.jumps_countably, walks))):
        return False

    def places(process: Process) -> list[Expr]:
        jumps = [step.value for rule in process.rules for step in rule.increments if step.index in walks]
        starts = (process.walks[index].start for index in walks)
        return [*jumps, *(start if isinstance(start, Const) else start.value for start in starts)]

    # Tables compare by identity, so a formula with one cannot show that it has changed.
    pairs = zip([*conditions, *places(process)], [*others, *places(other)], strict=False)
    return any(a != b and not any(isinstance(node, Lookup) for node in nodes(a)) for a, b in pairs)


def _deciding(process: Process, event: Event) -> Iterator[Expr]:
    yield from (*event.goals, event.stop or ZERO)
    for rule in process.rules:
        if counted := [change.value for change in rule.states if not process.states[change.index].real]:
            yield from (rule.guard, rule.weight or ZERO, *counted)


class _Lattice:
    """Knows which formulas keep to the whole numbers, or to those plus a constant."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._laws = {drawing.key: drawing.law for rule in process.rules for drawing in rule.drawings}
        self._starts: Mapping[Expr, float] = {
            Walk(index): float(walk.start.value)
            for index, walk in enumerate(process.walks)
            if isinstance(walk.start, Const) and self._steps_whole(index)
        }

    def offset(self, expr: Expr) -> float | None:
        """The constant, if the formula varies and keeps to the whole numbers plus one."""
        constant, terms = linear_form(expr, lambda part: bool(leaves(part)))
        if not (terms and isinstance(constant, Const)):
            return None
        offset = float(constant.value)
        for term, factor in terms.items():
            if not (
                isinstance(factor, Const) and self._is_whole(factor) and (term in self._starts or self._is_whole(term))
            ):
                return None
            offset += float(factor.value) * self._starts.get(term, 0.0)
        return offset

    def is_countable(self, expr: Expr) -> bool:
        """Whether the formula has countably many values if the walks have."""
        return all(
            isinstance(leaf, Walk) or self._is_whole(leaf) or (isinstance(leaf, Draw) and self._is_listed(leaf))
            for leaf in leaves(expr)
        )

    def jumps_countably(self, walk: int) -> bool:
        return self._steps_all(walk, self.is_countable)

    def _is_listed(self, draw: Draw) -> bool:
        return isinstance(law := self._laws[draw.key], Named) and law.family in ("Discrete", "Empirical")

    def _steps_whole(self, walk: int) -> bool:
        return self._steps_all(walk, self._is_whole)

    def _steps_all(self, walk: int, holds: Callable[[Expr], bool]) -> bool:
        process = self._process
        steps = (step.value for rule in process.rules for step in rule.increments if step.index == walk)
        flows = process.drift[walk] != ZERO or (process.noise is not None and process.noise[walk][walk] != ZERO)
        return not flows and all(map(holds, steps))

    def _is_whole(self, expr: Expr) -> bool:
        match expr:
            case Const(value):
                return value % 1 == 0
            case State(_, whole):
                return whole
            case Time():
                return not self._process.continuous
            case Draw(key):
                family = FAMILIES[law.family] if isinstance(law := self._laws[key], Named) else None
                return isinstance(family, ScalarFamily) and family.whole
            case Lookup(table):
                return bool((table.values == table.values.round()).all())
            case Op("where" | "select", (_, *options)):
                return all(map(self._is_whole, options))
            case Op(name, operands):
                return name in _ALWAYS_WHOLE or (name in _KEEP_WHOLE and all(map(self._is_whole, operands)))
        return False
