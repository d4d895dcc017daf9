"""Long-run averages from cycles between visits to one state, with steering or splitting where few cycles add to them.

It assumes that every path comes to that state again and again, in a time of finite variance. That is known for a buffer
with light inputs and no rare moves. Elsewhere it is judged from a pilot, and the answer says so: a trap or a second
mode that the cycles seldom reach could hold most of the time.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.algebra import apply, number
from lundberg.compiler.long_run.buffer import Buffer
from lundberg.compiler.long_run.subject import Average
from lundberg.compiler.means.formula import support
from lundberg.compiler.methods.regenerative.regeneration import Cycle, cycle_from, frequent_points
from lundberg.compiler.methods.splitting import plan as splitting
from lundberg.compiler.methods.splitting.starts import FarStarts
from lundberg.compiler.methods.steering.plan import plan_entries
from lundberg.compiler.plan import Finding, NotApplicable, Plan, first_plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import approximations, interpreter_for
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.expr import FALSE, ONE, TRUE, ZERO, Expr, Walk, leaves
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.regenerative.cycles import Endless
from lundberg.runtime.methods.regenerative.rewards import CycleRatio, run_out
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.process import Assignment, Event, ModelFault, Process, Rule, WalkVariable
from lundberg.runtime.spec import Simulation

_SEARCH_MOVES = (200, 3200)  # the longer search is for a process that is slow to leave its start
_TRIAL_CYCLES, _TRIAL_STEPS = 2000, 4e6  # a state whose cycles need more moves is given up
_TRIAL_STARTS = 200  # paths from the model's own start, which must all get to that state
_LOG_RARE_START = -30.0  # forced starts reach a little beyond this
_FAR_STEPS, _FAR_FACTOR = 1e5, 30  # their moves: so many, and so many times those of the usual starts
_RARE = 0.01  # if a smaller share of the cycles adds to the average, a sampler of rare events takes paths there
_SEEN = 10  # cycles of the trial that must add to it, to do without that sampler if it refuses
_PROBE = 0.3  # a tilt, over a move's spread: it shows a draw of chance 1e-5 that has 1 % of the variance
_MOST_NAMED = 6  # variables in the description of a state; more would bury the message
_COMMON = 1e-3  # a move with this share of all is made often in any run


def plan(average: Average, buffer: Buffer | None, steered: bool = False) -> Plan:
    """`steered` asks for that method in the numerator, however common the formula is."""
    if average.conditional:
        raise NotApplicable("the mean has a condition; divide `E(EXPR * (A) at inf)` by `P(A at inf)`")
    if average.process.noise:
        raise NotApplicable("a Brownian noise leaves no state at which cycles could start")
    rng, deadline = pilot_generator(average.budget), average.budget.deadline
    try:
        cycle, pace = _choose_cycle(average, buffer, rng)
    except ModelFault as fault:  # perhaps an overflow, as the process runs away; a late time tells the two apart
        raise NotApplicable(f"its pilot meets a fault on line {fault.site[0]}") from None
    ratio = CycleRatio(_until_return(_with_integral(average, cycle.process, pace), cycle))
    values = ratio.sample(rng, _TRIAL_CYCLES, deadline).values
    assert values is not None
    seen, rare = np.count_nonzero(values), None
    if steered or seen < _RARE * _TRIAL_CYCLES:
        try:
            ratio, rare = _with_entries(average, cycle, ratio, steered, rng)
        except NotApplicable as refusal:
            if steered:
                raise
            if seen < _SEEN:
                raise NotApplicable(f"few cycles from {cycle.description} add to the value, and {refusal}") from None
    finding = _recurrence(buffer, cycle)
    doubts = () if finding.status == "holds" else (finding.detail,)
    return Plan(
        method="steering" if steered else "regenerative",
        summary=f"a ratio over cycles from {cycle.description}"
        + (f", with {rare.method} for its numerator" if rare else ""),
        spec=Simulation(ratio),
        findings=(finding, *(rare.findings if rare else ())),
        warnings=(*doubts, *(rare.warnings if rare else approximations(ratio.cycles.interpreter))),
    )


def _choose_cycle(average: Average, buffer: Buffer | None, rng: Generator) -> tuple[Cycle, float]:
    """Cycles from the commonest state, and their moves in a unit of time."""
    process, deadline = average.process, average.budget.deadline
    never = watch_for(process, Event((FALSE,), site=average.site))
    model = ByRules(interpreter_for(process, never), never)
    curved = model.interpreter.flow is not None and model.interpreter.flow.curved  # its moves cost far more
    for moves in _SEARCH_MOVES[: 1 if curved else None]:
        for point in frequent_points(model, average.variables, moves, rng, deadline).T[:1]:
            cycle = cycle_from(process, average.variables, point)
            if len(average.variables) > _MOST_NAMED:
                cycle = replace(cycle, description="the commonest state")
            rules, starts = _until_return(cycle.process, cycle), model.start(rng, _TRIAL_STARTS)
            try:
                ended, steps = run_out(rules, rng, rules.start(rng, _TRIAL_CYCLES), deadline, _TRIAL_STEPS)
                if buffer is None:
                    usual = _enter(rules, starts, rng, deadline, _TRIAL_STEPS)
                    if model.interpreter.start.opening:  # a rare random start may lie in a trap
                        with suppress(ModelFault):
                            far = FarStarts(_LOG_RARE_START).on(model).start(rng, _TRIAL_STARTS)
                            _enter(rules, far, rng, deadline, min(_FAR_STEPS + _FAR_FACTOR * usual, _TRIAL_STEPS))
            except Endless:
                continue
            if np.all(ended.time > 0) and np.isfinite(ended.time).all():
                return cycle, steps / float(ended.time.sum())
    raise NotApplicable("no state was found to which all paths keep returning")


def _enter(rules: ByRules, starts: Paths, rng: Generator, deadline: float, most_steps: float) -> int:
    """The moves that take all these starts to the cycles' state. Raises `Endless`."""
    starts.states = np.vstack([starts.states, np.ones(len(starts))])
    return run_out(rules, rng, starts, deadline, most_steps)[1]


def _until_return(process: Process, cycle: Cycle) -> ByRules:
    watch = watch_for(process, Event((cycle.returned,)))
    return ByRules(interpreter_for(process, watch), watch)


def _with_integral(average: Average, process: Process, pace: float) -> Process:
    """A last walk adds the formula up. One that changes between jumps is read at Poisson times, which adds no bias."""
    formula, site, stages = average.formula, average.site, process.stages
    drift: Expr = ZERO
    reading = Rule(TRUE, ONE, (), (), (Assignment(len(process.walks), formula, site),), site)
    if not process.continuous:
        stages = ((reading,), *stages)
    elif any(isinstance(leaf, Walk) and process.drift[leaf.index] != ZERO for leaf in leaves(formula)):
        added = replace(reading.increments[0], value=apply("div", formula, number(pace)))
        stages = ((*stages[0], replace(reading, weight=number(pace), increments=(added,))),)
    else:
        drift = formula
    total = WalkVariable("(the query's formula)", ZERO, site)
    return replace(process, walks=(*process.walks, total), stages=stages, drift=(*process.drift, drift))


def _with_entries(
    average: Average, cycle: Cycle, ratio: CycleRatio, steered: bool, rng: Generator
) -> tuple[CycleRatio, Plan]:
    adding = apply("and", average.condition, support(average.value or ONE))
    problem = Problem(cycle.process, Event((adding,), cycle.returned, site=average.site), average.budget)

    def by_steering() -> Plan:
        if average.process.walks:
            raise NotApplicable("steering needs a model of states alone")
        from_home = replace(average.process, states=cycle.process.states[:-1])
        return plan_entries(
            Problem(from_home, replace(problem.event, stop=None), replace(average.budget, alone=steered))
        )

    found = by_steering() if steered else first_plan(by_steering, lambda: splitting.plan(problem))
    assert isinstance(found.spec, Simulation) and isinstance(found.spec.sampler, PathSampler)
    whole = found.spec.sampler.proposal.for_an_observer()  # whose paths hold the states, and not their numbers
    entries = replace(found.spec.sampler, proposal=whole)
    log_total = float(log_sum(entries.sample(rng, _TRIAL_CYCLES, average.budget.deadline).log_weights))
    if log_total == -math.inf:
        raise NotApplicable(f"no path of a trial with {found.method} gets there")
    return replace(ratio, entries=entries, log_unit=log_total - math.log(_TRIAL_CYCLES)), found


def _recurrence(buffer: Buffer | None, cycle: Cycle) -> Finding:
    name = "long-run law"
    if buffer is None:
        detail = f"only a pilot shows that paths keep returning to {cycle.description}"
        return Finding(name, "unknown", f"{detail}; a trap or a second mode that cycles seldom reach would be missed")
    if _has_even_inputs(buffer):
        return Finding(name, "holds", f"`{buffer.walk.name}` is a buffer that keeps coming back to an end")
    cause = f"the input of `{buffer.walk.name}` has a heavy tail, a rare move or a rare state"
    effect = "so cycles that seldom come may count for much: the value may be far off, and its interval too short"
    return Finding(name, "unknown", f"{cause}, {effect}")


def _has_even_inputs(buffer: Buffer) -> bool:
    """No rule is rare, and near 0 the cumulant is close to its parabola, which a rare large draw would spoil."""
    kernel, variance = buffer.kernel, float(buffer.kernel.covariance[0, 0])
    if kernel.flux.min() < _COMMON * kernel.pace or not variance < math.inf:
        return False
    if variance <= 0:
        return True
    tilts = np.array([[sign] for sign, _ in buffer.walk.ends]) * _PROBE * math.sqrt(kernel.pace / variance)
    curvature = Cumulant(kernel).at(tilts).value - tilts[:, 0] * kernel.mean[0]
    return bool(np.all(curvature <= _PROBE**2 * kernel.pace))
