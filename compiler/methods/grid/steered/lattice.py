"""A coordinate that keeps to a lattice is an integer state in disguise, and its grid is exact."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.chains.dependence import rule_with
from lundberg.compiler.grid.landmarks import landing
from lundberg.compiler.grid.moves import Move
from lundberg.compiler.grid.roots import values_at
from lundberg.compiler.laws.geometry import common_span
from lundberg.compiler.methods.grid.settling import require_target
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.compiler.plan import Budget, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Expr, Leaf, State, Walk
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Assignment, Rule, StateVariable
from lundberg.runtime.spec import Computation, Known

_MOVES, _KEPT = 4, 40  # from the start, and the places kept after each, from which the span is guessed
_OFF = 1e-7  # of the span: a move that misses the lattice by more leaves it
_MOST_MOVES, _MOST_WORK = 1e6, 2e8  # of a chain, and those times its steps, where a tilt would serve as well


def on_lattice(problem: Problem, line: LineModel) -> Problem | None:
    """None unless the first moves keep to a lattice. A later one that leaves it is a fault of the new model."""
    if line.flows or line.has_density or line.opening:
        return None
    places = np.array([line.start])
    for _ in range(_MOVES):
        places = np.unique(np.concatenate([places, *(_landings(mode.move, places) for mode in line.modes)]))
        places = places[np.argsort(np.abs(places - line.start))[:_KEPT]]
    if (span := common_span(places - line.start)) is None:
        return None
    if not problem.budget.alone:
        _require_small(problem, line, span)
    process, event, own = problem.process, problem.event, line.coordinate
    count = State(own.index if isinstance(own, State) else len(process.states))
    place = apply("add", number(line.start), apply("mul", number(span), count))
    values: dict[Leaf, Expr] = {own: place}

    def counted(spans: Expr) -> Expr:
        whole = apply("floor", apply("add", spans, number(0.5)))
        return apply("where", apply("lt", apply("abs", apply("sub", spans, whole)), number(_OFF)), whole, number(0.5))

    def restated(rule: Rule) -> Rule:
        rule, changes = rule_with(rule, values), []
        for change in rule.states:
            spans = apply("div", apply("sub", change.value, number(line.start)), number(span))
            changes.append(replace(change, value=counted(spans)) if change.index == count.index else change)
        for change in (change for change in rule.increments if Walk(change.index) == own):
            value = apply("add", count, counted(apply("div", change.value, number(span))))
            changes.append(Assignment(count.index, value, change.site))
        return replace(
            rule, states=tuple(changes), increments=tuple(c for c in rule.increments if Walk(c.index) != own)
        )

    ends = [(end - line.start) / span for end in (line.low, line.high)]
    state = StateVariable(line.name, np.ceil(ends[0] - _OFF), np.floor(ends[1] + _OFF), 0.0, event.site)
    return replace(
        problem,
        process=replace(
            process,
            states=(*process.states[: count.index], state, *process.states[count.index + 1 :]),
            stages=tuple(tuple(map(restated, stage)) for stage in process.stages),
        ),
        event=replace(
            event,
            goals=tuple(substitute(goal, values) for goal in event.goals),
            stop=event.stop and substitute(event.stop, values),
            value=event.value and substitute(event.value, values),
        ),
    )


def renamed(found: Plan, line: LineModel, budget: Budget) -> Plan:
    """The plan for the restated problem, as the grid's."""
    assert isinstance(found.spec, Computation)
    estimate = found.spec.solver.solve(budget.deadline)
    if not budget.alone and (doubts := (*found.warnings, *estimate.warnings)):
        raise NotApplicable(f"on the lattice of `{line.name}`, {doubts[0]}")
    estimate = replace(estimate, warnings=(*estimate.warnings, *require_target(estimate.rel_error, budget)))
    summary = f"on the lattice of `{line.name}`, {found.summary}"
    return replace(found, method="grid", summary=summary, spec=Computation(Known(estimate)))


def _landings(move: Move, points: Floats) -> Floats:
    if isinstance(move, int):
        return points[np.isfinite(points)]
    found = [np.empty(0)]
    for branch in move:
        law, own = branch.shock and branch.shock.law(1), points[values_at(branch.weight, points) > 0]
        atoms = law.atoms[np.argsort(-law.chances)[:_KEPT]] if law else np.zeros(1)
        found.append(_landings(branch.then, np.unique([landing(branch, atom, own) for atom in atoms])[: _KEPT**2]))
    return np.concatenate(found)


def _require_small(problem: Problem, line: LineModel, span: float) -> None:
    """A walk that does not steer itself is left to the tilt, unless barriers or a horizon keep its chain small."""
    try:
        kernel, last = problem.kernel, problem.event.last
    except NotApplicable:
        return
    marks = np.append(line.given_marks, line.start)
    closed = line.ends_at(np.array([marks.min() - span, marks.max() + span])).all()
    outcomes = 10 * max(float(kernel.spreads.max()) / span, 1.0)
    steps = last * kernel.pace if last < math.inf else 0.0
    width = float(np.ptp(marks)) / span if closed else outcomes * steps or math.inf
    moves = width * outcomes * len(line.modes)
    if not (moves < _MOST_MOVES and moves * min(steps, width) < _MOST_WORK):
        raise NotApplicable(f"`{line.name}` keeps to a lattice, of which too many points matter")
