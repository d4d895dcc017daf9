"""Takes the first form of a long-run average that applies, among those that the method asked for allows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from lundberg.compiler.long_run import listed
from lundberg.compiler.long_run.buffer import Buffer, buffer_of
from lundberg.compiler.long_run.dual import ruin_problem
from lundberg.compiler.long_run.subject import Average, average_of
from lundberg.compiler.methods.grid.steered import plan as steered
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem

PlanEvent = Callable[[Problem], Plan]  # plans an ordinary event, by the method that was asked for


def plan_long_run(problem: Problem, method: str, plan_event: PlanEvent) -> Plan:
    reasons: list[str] = []
    for name, attempt in _forms(average_of(problem), method, plan_event):
        try:
            found = attempt()
            return replace(found, passed_over=(*reasons, *found.passed_over))
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            reasons.append(f"{name} does not apply: {refusal}")
    raise NotApplicable("; ".join(reasons))


def as_ruin(problem: Problem) -> Problem:
    """For what is worked out from an event's exponent, and not from its probability."""
    try:
        return ruin_problem(buffer_of(average_of(problem)))
    except NoValidMethod:
        raise
    except NotApplicable as refusal:
        raise NotApplicable(f"a long-run share has a decay rate only as a buffer's tail, and {refusal}") from None


def _forms(average: Average, method: str, plan_event: PlanEvent) -> Iterator[tuple[str, Callable[[], Plan]]]:
    if method in ("auto", "exact") or not average.variables:
        yield "exact", lambda: listed.plan(average)
    buffer = buffer_of(average)
    if buffer and method not in ("regenerative", "steering"):
        yield "time reversal", lambda: _reversed(buffer, plan_event)
    if method == "grid" or (method == "auto" and not average.budget.counts_paths):
        yield "grid", lambda: _on_a_grid(average, alone=method == "grid")
    if method in ("exact", "grid"):
        return
    from lundberg.compiler.long_run import cycles, late

    if method in ("auto", "simulate", "regenerative", "steering"):
        yield "regenerative", lambda: _doubted(cycles.plan(average, buffer, method == "steering"), average)
    if method not in ("regenerative", "steering"):
        yield "a late time", lambda: _doubted(late.plan(average, plan_event), average)


def _doubted(found: Plan, average: Average) -> Plan:
    """A pilot shows only where paths usually go, and the formulas may show more."""
    from lundberg.compiler.long_run.runaway import runaway_doubts

    return replace(found, warnings=(*runaway_doubts(average.process), *found.warnings))


def _on_a_grid(average: Average, alone: bool) -> Plan:
    problem = replace(average, budget=replace(average.budget, alone=alone)).at(math.inf)
    return steered.plan(problem, lambda counted: listed.plan(average_of(counted)))


def _reversed(buffer: Buffer, plan_event: PlanEvent) -> Plan:
    found, name = plan_event(ruin_problem(buffer)), buffer.walk.name
    stable = Finding("long-run law", "holds", f"`{name}` drifts back to its end, by {abs(buffer.kernel.mean[0]):.4g}")
    note = f"the long-run tail of {name} is the chance that its free walk, reversed in time, ever passes the level"
    summary = f"{found.summary}, for the free walk reversed in time"
    return replace(found, summary=summary, findings=(stable, *found.findings), notes=(note, *found.notes))
