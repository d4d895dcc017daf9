"""What depends on what, and the part of a process that moves some of its states."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from lundberg.compiler.algebra import substitute
from lundberg.compiler.laws.rewriting import drawings_behind, fill, law_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import TRUE, Expr, Leaf, State, Time, Walk, leaves
from lundberg.runtime.process import Drawing, Event, Process, Rule


def event_formulas(event: Event) -> list[Expr]:
    return [*event.goals, *(formula for formula in (event.stop, event.value) if formula is not None)]


def leaves_behind(formulas: Sequence[Expr], drawings: Sequence[Drawing]) -> set[Leaf]:
    arguments = (formula for drawing in drawings_behind(formulas, drawings) for formula in law_formulas(drawing.law))
    return leaves(*formulas, *arguments)


def choice_formulas(rule: Rule) -> list[Expr]:
    """The formulas that decide whether the rule fires."""
    return [rule.guard] if rule.weight is None else [rule.guard, rule.weight]


def read_by(rule: Rule) -> set[Leaf]:
    return leaves_behind([*choice_formulas(rule), *rule.updates], rule.drawings)


def steering_leaves(rule: Rule) -> set[Leaf]:
    """All that decides whether the rule fires and which state follows."""
    return leaves_behind([*choice_formulas(rule), *(change.value for change in rule.states)], rule.drawings)


def rule_with(rule: Rule, values: Mapping[Leaf, Expr]) -> Rule:
    return replace(
        rule,
        guard=substitute(rule.guard, values),
        weight=rule.weight and substitute(rule.weight, values),
        drawings=tuple(fill(drawing, values) for drawing in rule.drawings),
        states=tuple(replace(change, value=substitute(change.value, values)) for change in rule.states),
        increments=tuple(replace(change, value=substitute(change.value, values)) for change in rule.increments),
    )


def require_chain(process: Process) -> None:
    """Raises `NotApplicable` unless the states are integers that move by themselves, the same way at all times."""
    for state in process.states:
        if state.real:
            raise NotApplicable(f"`{state.name}` is a real state, so the states cannot be listed")
    for stage in process.stages:
        for rule in stage:
            require_homogeneous(process, rule, steering_leaves(rule))


def require_homogeneous(process: Process, rule: Rule, used: set[Leaf]) -> None:
    if walks := sorted(leaf.index for leaf in used if isinstance(leaf, Walk)):
        raise NotApplicable(f"the rule on line {rule.site[0]} depends on the walk `{process.walks[walks[0]].name}`")
    if Time() in used:
        raise NotApplicable(f"the rule on line {rule.site[0]} depends on the time `t`")


@dataclass(frozen=True)
class Part:
    """A process that holds only some states of another, `kept`, and none of its increments."""

    process: Process
    kept: tuple[int, ...]
    renaming: Mapping[Leaf, Expr]

    def translate(self, expr: Expr) -> Expr:
        return substitute(expr, self.renaming)


def part_moving(process: Process, wanted: Iterable[int]) -> Part:
    """The smallest part that moves the wanted states as the whole process does."""
    kept = set(wanted)
    while True:
        stages = [_restrict(stage, kept, process.continuous) for stage in process.stages]
        used = state_indices(leaf for stage in stages for rule in stage for leaf in steering_leaves(rule))
        if used <= kept:
            return _renumber(process, stages, sorted(kept))
        kept |= used


def state_indices(used: Iterable[Leaf]) -> set[int]:
    return {leaf.index for leaf in used if isinstance(leaf, State)}


def _restrict(stage: Sequence[Rule], kept: set[int], continuous: bool) -> list[Rule]:
    rules = [replace(rule, states=tuple(c for c in rule.states if c.index in kept), increments=()) for rule in stage]
    moving = [rule for rule in rules if rule.states]
    if continuous or not moving:
        return moving
    idle = [rule for rule in rules if not rule.states]
    self_contained = all(
        isinstance(leaf, State) and leaf.index in kept for rule in idle for leaf in leaves(*choice_formulas(rule))
    )
    if self_contained or any(rule.weight is None for rule in moving):
        return rules
    return [*moving, replace(idle[0], guard=TRUE, weight=None)]  # it doesn't matter which idle rule fires


def _renumber(process: Process, stages: list[list[Rule]], kept: list[int]) -> Part:
    places = {old: new for new, old in enumerate(kept)}
    wholes = [not state.real for state in process.states]
    renaming: dict[Leaf, Expr] = {State(old, wholes[old]): State(new, wholes[old]) for old, new in places.items()}

    def rename(rule: Rule) -> Rule:
        drawings = drawings_behind((change.value for change in rule.states), rule.drawings)
        states = tuple(replace(change, index=places[change.index]) for change in rule.states)
        return rule_with(replace(rule, drawings=drawings, states=states), renaming)

    renamed = tuple(tuple(map(rename, stage)) for stage in stages if stage or process.continuous)
    states = tuple(process.states[index] for index in kept)
    return Part(replace(process, states=states, stages=renamed), tuple(kept), renaming)
