"""A process as a sum of processes on the same walks, each with its own states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lundberg.compiler.algebra import apply, linear_form
from lundberg.compiler.chains.dependence import Part, read_by, rule_with, state_indices
from lundberg.compiler.chains.independent import independent_parts
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.runtime.formulas.expr import TRUE, ZERO, Draw, Expr, State, leaves, uses
from lundberg.runtime.process import Process, Rule


def summands(process: Process) -> list[Process]:
    """The first also has whatever depends on no state."""
    if process.continuous:
        movers: list[tuple[Rule, ...]] = [(part,) for rule in process.stages[0] for part in _by_rates(rule)]
    else:
        movers = [part for stage in process.stages for part in _by_increments(stage)]
    drifts = [list(_terms(drift)) for drift in process.drift]
    touched = [_states_of(rules) for rules in movers]
    noisy = state_indices(leaves(*(entry for row in process.noise or () for entry in row)))
    together = [apply("add", ZERO, *map(State, states)) for states in (*touched, noisy)]
    bare = replace(process, stages=((),) if process.continuous else ())
    parts = independent_parts(bare, [*together, *(term for terms in drifts for term in terms)])
    place = {state: number for number, part in enumerate(parts) for state in part.kept}

    def owner(states: set[int]) -> int:
        return place[min(states)] if states else 0

    rules_of: list[list[tuple[Rule, ...]]] = [[] for _ in parts]
    drift_of: list[list[list[Expr]]] = [[[] for _ in drifts] for _ in parts]
    for rules, states in zip(movers, touched, strict=True):
        rules_of[owner(states)].append(rules)
    for walk, terms in enumerate(drifts):
        for term in terms:
            drift_of[owner(state_indices(leaves(term)))][walk].append(term)
    return [
        _summand(part, rules_of[number], drift_of[number], number == owner(noisy)) for number, part in enumerate(parts)
    ]


def _summand(part: Part, movers: list[tuple[Rule, ...]], drifts: list[list[Expr]], noisy: bool) -> Process:
    def renamed(rule: Rule) -> Rule:
        states = tuple(replace(change, index=part.kept.index(change.index)) for change in rule.states)
        return rule_with(replace(rule, states=states), part.renaming)

    process, stages = part.process, tuple(tuple(map(renamed, rules)) for rules in movers)
    return replace(
        process,
        stages=(sum(stages, ()),) if process.continuous else stages,
        drift=tuple(part.translate(apply("add", ZERO, *terms)) for terms in drifts),
        noise=tuple(tuple(map(part.translate, row)) for row in process.noise) if noisy and process.noise else None,
    )


def _states_of(rules: Sequence[Rule]) -> set[int]:
    changed = {change.index for rule in rules for change in rule.states}
    return changed.union(*(state_indices(read_by(rule)) for rule in rules))


def _terms(formula: Expr) -> Iterator[Expr]:
    constant, terms = linear_form(formula, lambda expr: uses(expr, State, Draw))
    yield from (apply("mul", coefficient, term) for term, coefficient in terms.items())
    if constant != ZERO:
        yield constant


def _by_rates(rule: Rule) -> list[Rule]:
    """Events that move no state, at a rate that is a sum over several, are the events of each term."""
    if rule.states or rule.weight is None or len(state_indices(leaves(rule.weight))) < 2:
        return [rule]
    return [replace(rule, weight=term) for term in _terms(rule.weight)]


def _by_increments(stage: tuple[Rule, ...]) -> list[tuple[Rule, ...]]:
    """A step that only adds to the walks is one step for each of its terms, if those share no draw."""
    rule = stage[0]
    if len(stage) > 1 or rule.states or rule.guard != TRUE:
        return [stage]
    steps = [
        replace(rule, drawings=drawings_behind([term], rule.drawings), increments=(replace(change, value=term),))
        for change in rule.increments
        for term in _terms(change.value)
    ]
    keys = [drawing.key for step in steps for drawing in step.drawings]
    return [(step,) for step in steps] if len(keys) == len(set(keys)) else [stage]
