"""Replaces parts that can change places by how many of them are in each condition (lumping by symmetry).

A part is one index of the arrays of one length, such as `x[3]` and `y[3]`. Parts are alike if their own rules agree and
every other formula reads them only together: in the same sum, product, extreme or connective, and in the same form.
They may interact through those, as with a shared crew or load. In continuous time one part moves at a time, so the
counts are a chain again, and each rule's rate is multiplied by the count that it applies to.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

from lundberg.compiler.algebra import apply, look_up, number, substitute
from lundberg.compiler.chains.dependence import choice_formulas, rule_with
from lundberg.compiler.chains.parts import has_many_states
from lundberg.compiler.chains.parts.product import ASSOCIATIVE
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Leaf,
    Lookup,
    Op,
    State,
    children,
    operands_of,
)
from lundberg.runtime.process import Assignment, Process, Rule, StateVariable

_MOST_CONDITIONS = 64  # of one part; each becomes a count, with a copy of each of the part's rules
_ENTRY = re.compile(r"(.+)\[(\d+)\]")

Member = tuple[int, ...]  # the states of one part
Translate = Callable[[Expr], Expr]


def counted(process: Process, formulas: Sequence[Expr]) -> tuple[Process, Translate] | None:
    """For a chain without increments. The formulas, once translated, have the same law on the new one at all times."""
    if not process.continuous or not has_many_states(process) or not (members := _members(process)):
        return None
    if any(state.start is None for state in process.states):
        return None
    survey = _Survey(process, members, formulas)
    if not (classes := survey.classes()):
        return None
    census = _Census(process, survey, classes)
    try:
        return census.process(), census.translate
    except _Uncountable:
        return None


class _Uncountable(Exception):
    """A part's move is drawn, or leaves its range. The plain list deals with either."""


def _members(process: Process) -> list[Member]:
    entries = [(index, entry) for index, state in enumerate(process.states) if (entry := _ENTRY.fullmatch(state.name))]
    lengths = Counter(entry[1] for _, entry in entries)
    members: dict[tuple[int, str], list[int]] = defaultdict(list)
    for index, entry in entries:
        members[lengths[entry[1]], entry[2]].append(index)
    return [
        tuple(member)
        for member in members.values()
        if math.prod(process.states[i].high - process.states[i].low + 1 for i in member) <= _MOST_CONDITIONS
        and all(isinstance(process.states[i].start, int | float) for i in member)
    ]


@dataclass(frozen=True)
class _Aggregate:
    """An associative operation on several parts. `own` has its terms in one part each, with that part left blank."""

    number: int
    own: dict[Member, Counter[Expr]]
    others: list[Expr]


class _Survey:
    """How the rules and formulas read each part. In a form, the part's states are numbered from -1 down."""

    def __init__(self, process: Process, members: list[Member], formulas: Sequence[Expr]) -> None:
        self._member = {index: member for member in members for index in member}
        self._read: dict[int, frozenset[Member]] = {}
        self._numbers = itertools.count()
        self._aggregates: dict[Op, _Aggregate] = {}
        self._aggregate_of: dict[int, _Aggregate] = {}
        self._singled_out: set[Member] = set()
        self._traits: dict[Member, Counter[Hashable]] = {member: Counter() for member in members}
        self.rules: dict[Member | None, list[Rule]] = defaultdict(list)
        for member in members:
            self._traits[member][tuple((process.states[i].low, process.states[i].high) for i in member)] += 1
        for formula in formulas:
            self._form(formula, None)
        for rule in process.stages[0]:
            self._add(rule)

    def classes(self) -> list[list[Member]]:
        alike = defaultdict(list)
        for member, traits in self._traits.items():
            if member not in self._singled_out:
                alike[frozenset(traits.items())].append(member)
        return [members for members in alike.values() if len(members) > 1]

    def aggregate(self, node: Expr) -> _Aggregate | None:
        if not (isinstance(node, Op) and node.name in ASSOCIATIVE and len(self._members_in(node)) > 1):
            return None
        if id(node) not in self._aggregate_of:
            if node not in self._aggregates:
                self._aggregates[node] = self._gathered(node)
            self._aggregate_of[id(node)] = self._aggregates[node]
        aggregate = self._aggregate_of[id(node)]
        return aggregate if len(aggregate.own) > 1 else None

    def _gathered(self, op: Op) -> _Aggregate:
        own, others = defaultdict[Member, Counter[Expr]](Counter), []
        for term in operands_of(op.name, op):
            if len(read := self._members_in(term)) == 1:
                (member,) = read
                own[member][substitute(term, _blanks(member))] += 1
            else:
                others.append(term)
        aggregate = _Aggregate(next(self._numbers), dict(own), others)
        if len(own) > 1:
            for member, forms in own.items():
                self._traits[member][aggregate.number, frozenset(forms.items())] += 1
            for term in others:
                self._form(term, None)
        return aggregate

    def _add(self, rule: Rule) -> None:
        changed = {self._member[change.index] for change in rule.states if change.index in self._member}
        owner = next(iter(changed)) if len(changed) == 1 and not rule.drawings else None
        self._singled_out |= changed - {owner}
        self.rules[owner].append(rule)
        for drawing in rule.drawings:
            self._singled_out.update(*map(self._members_in, law_formulas(drawing.law)))
        choice = tuple(self._form(formula, owner) for formula in choice_formulas(rule))
        changes = frozenset(
            (self._form(State(change.index), owner), self._form(change.value, owner)) for change in rule.states
        )
        if owner:
            self._traits[owner][choice, changes] += 1

    def _form(self, node: Expr, owner: Member | None) -> Hashable:
        """The formula with its owner left blank. Any other part that it reads alone is like no other."""
        if isinstance(node, State) and (member := self._member.get(node.index)):
            if member == owner:
                return "own", member.index(node.index)
            self._singled_out.add(member)
        if not isinstance(node, Op | Lookup):
            return node
        if aggregate := self.aggregate(node):
            return aggregate.number
        return node.name if isinstance(node, Op) else node.table, *(self._form(each, owner) for each in children(node))

    def _members_in(self, node: Expr) -> frozenset[Member]:
        if isinstance(node, State):
            return frozenset([self._member[node.index]] if node.index in self._member else [])
        if id(node) not in self._read:
            self._read[id(node)] = frozenset[Member]().union(*map(self._members_in, children(node)))
        return self._read[id(node)]


def _blanks(member: Member) -> dict[Leaf, Expr]:
    return {State(index): State(-1 - slot) for slot, index in enumerate(member)}


class _Census:
    """The chain of the counts, after the states that are not counted."""

    def __init__(self, process: Process, survey: _Survey, classes: list[list[Member]]) -> None:
        self._old, self._survey = process, survey
        self._gone = {member for members in classes for member in members}
        counted = {index for member in self._gone for index in member}
        kept = [index for index in range(len(process.states)) if index not in counted]
        self._places = {old: new for new, old in enumerate(kept)}
        self._renaming: dict[Leaf, Expr] = {State(old): State(new) for old, new in self._places.items()}
        self._states = [process.states[index] for index in kept]
        self._counts = {members[0]: self._add_counts(members) for members in classes}
        self._aggregates: dict[int, Expr] = {}

    def process(self) -> Process:
        rules = []
        for owner, own in self._survey.rules.items():
            if owner in self._counts:
                rules += [each for rule in own for each in self._for_each_condition(rule, owner)]
            elif owner not in self._gone:
                rules += [self._translated(rule, {}) for rule in own]
        return replace(self._old, states=tuple(self._states), stages=(tuple(rules),))

    def translate(self, node: Expr, own: dict[Leaf, Expr] | None = None) -> Expr:
        """`own` has the values of the part whose rule this is."""
        if not isinstance(node, Op | Lookup):
            return node if isinstance(node, Const) else (own or {}).get(node) or self._renaming.get(node, node)
        if isinstance(node, Op) and (aggregate := self._survey.aggregate(node)):
            if aggregate.number not in self._aggregates:
                self._aggregates[aggregate.number] = apply(node.name, *self._terms_of(node, aggregate))
            return self._aggregates[aggregate.number]
        operands = [self.translate(each, own) for each in children(node)]
        return apply(node.name, *operands) if isinstance(node, Op) else look_up(node.table, *operands)

    def _add_counts(self, members: list[Member]) -> dict[tuple[int, ...], State]:
        variables = [self._old.states[index] for index in members[0]]
        starts = Counter(tuple(self._old.states[index].start for index in member) for member in members)
        counts = {}
        for condition in itertools.product(*(range(int(each.low), int(each.high) + 1) for each in variables)):
            counts[condition] = State(len(self._states))
            words = " and ".join(f"{each.name} == {value}" for each, value in zip(variables, condition, strict=True))
            self._states.append(
                StateVariable(f"count of parts like ({words})", 0, len(members), starts[condition], variables[0].site)
            )
        return counts

    def _terms_of(self, op: Op, aggregate: _Aggregate) -> Iterator[Expr]:
        yield from map(self.translate, aggregate.others)
        for member, forms in aggregate.own.items():
            for form in forms.elements():
                if member in self._counts:
                    for condition, count in self._counts[member].items():
                        values = self._renaming | _filled(member, list(map(number, condition)))
                        yield _repeated(op, substitute(form, values), count)
                elif member not in self._gone:
                    yield substitute(form, self._renaming | _filled(member, [self._renaming[State(i)] for i in member]))

    def _translated(self, rule: Rule, own: dict[Leaf, Expr]) -> Rule:
        """Without the changes of counted states."""
        return replace(
            rule_with(replace(rule, guard=TRUE, weight=None, states=()), self._renaming),
            guard=self.translate(rule.guard, own),
            weight=rule.weight and self.translate(rule.weight, own),
            states=tuple(
                replace(change, index=self._places[change.index], value=self.translate(change.value, own))
                for change in rule.states
                if change.index in self._places
            ),
        )

    def _for_each_condition(self, rule: Rule, member: Member) -> Iterator[Rule]:
        counts, changes = self._counts[member], {change.index: change.value for change in rule.states}
        for condition, count in counts.items():
            own: dict[Leaf, Expr] = {State(i): number(value) for i, value in zip(member, condition, strict=True)}
            new = self._translated(rule, own)
            if new.guard == FALSE or new.weight == ZERO:
                continue
            after = [self.translate(changes.get(index, State(index)), own) for index in member]
            reached = next((each for key, each in counts.items() if after == list(map(number, key))), None)
            if reached is None:
                raise _Uncountable
            moves = [(count, -1), (reached, 1)] if reached != count else []
            yield replace(
                new,
                guard=apply("and", apply("lt", ZERO, count), new.guard),
                weight=apply("mul", count, new.weight or ONE),
                states=(*new.states, *(Assignment(n.index, apply("add", n, number(by)), rule.site) for n, by in moves)),
            )


def _filled(member: Member, values: Sequence[Expr]) -> dict[Leaf, Expr]:
    return {State(-1 - slot): values[slot] for slot in range(len(member))}


def _repeated(op: Op, term: Expr, count: State) -> Expr:
    """What so many copies of the term give to the operation, which is nothing if there are none."""
    neutral = {"add": 0, "or": 0, "mul": 1, "and": 1, "min": math.inf, "max": -math.inf}[str(op.name)]
    copies = {"add": apply("mul", count, term), "mul": apply("pow", term, count)}.get(str(op.name), term)
    if op.name == "add" and isinstance(term, Const) and math.isfinite(term.value):
        return copies
    return apply("where", apply("lt", ZERO, count), copies, number(neutral))
