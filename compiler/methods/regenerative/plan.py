"""Chooses the state at which cycles start, and judges their moments from a pilot."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.lingering import lingering_warnings
from lundberg.compiler.methods.regenerative.regeneration import Cycle, cycle_from, frequent_points
from lundberg.compiler.methods.splitting import plan as splitting
from lundberg.compiler.plan import Finding, NotApplicable, Plan, Status
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import approximations, interpreter_for, relevant_variables
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.stepping.warm_up import memory_of
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.expr import State, Time, Walk
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.regenerative.cycles import Cycles, Endings, Endless, NewtonStep
from lundberg.runtime.process import Drawn, Event
from lundberg.runtime.spec import Sampler, Simulation

_SEARCH_MOVES = (200, 3200)  # the longer search is for a process that is slow to leave its start
_CANDIDATES = 3  # the commonest states that are tried; each costs a trial
_TRIAL_CYCLES, _TRIAL_STEPS, _LONGEST_CYCLE = 2000, 4e6, 50_000  # a state that needs more moves is given up
_PILOT_ERROR, _MOST_PILOT_CYCLES = 0.01, 100_000  # from within 1 %, one Newton step leaves little error
_RARE = 0.03  # hits in a smaller share of the cycles are estimated by splitting
_SMALLEST_LOG = -320.0  # squares of anything smaller underflow
# The tail index is the cycles' own rate of decay over λ. The root needs more than 1, and the variance more than 2.
_GOOD_INDEX, _SAFE_INDEX, _LEAST_INDEX = 3.5, 2.3, 1.35
_FAILING_INDEX = 1.8  # from here to the safe index, a fitted index cannot be told from 2
_HUGE_INDEX = 1e3  # a message gives no figure above this
_PILOT_SCALE, _FIRST_ENTRY_SCALE, _LONGER = 10, 5, 4  # a chosen state gets this much more work, and longer cycles
_FIRST_ENTRY_PARTS, _COSTLY_PARTS = 4, 8  # entries begin with a part of a trial's paths, and end there if costly
_LEAST_RETURNS = 10  # fewer give no root worth starting from
_IDLE_RATE = 8  # times λ, so that exp(λt) grows by about an eighth between events
_STILL_SEEN = 10  # hits up to this many times rarer than `_RARE` can do without splitting, if it refuses
_NEWTON_STEPS, _CONVERGED = 50, 1e-9  # a cap that is only a guard, and a step far below the pilot's noise
_TAIL_PARTS, _TAIL_CYCLES = 100, 100  # the tail is the longest hundredth, or enough cycles to fit it to about 10 %
_LEAST_TAIL = 5  # with fewer times past the threshold, the cycles count as bounded
_TIED = 1e-9  # times this close differ only by rounding


@dataclass(frozen=True)
class _Trial:
    cycle: Cycle
    cycles: Cycles
    endings: Endings
    index: float


def plan(problem: Problem) -> Plan:
    if memory := memory_of(problem):  # the exponent is the same from any start, but the constant is not
        found = plan(Problem(memory.process, problem.event, problem.budget))
        assert isinstance(found.spec, Simulation)
        return replace(found, spec=Simulation(found.spec.sampler), notes=())
    rng, deadline, target = pilot_generator(problem.budget), problem.budget.deadline, problem.event.goals[0]
    watch = watch_for(problem.process, Event((target,), site=problem.event.site))
    model = ByRules(interpreter_for(problem.process, watch), watch)
    trial = _choose_state(problem, model, rng)
    rare = _rare_hits(problem, trial)
    rare_hits = rare.spec.sampler if rare and isinstance(rare.spec, Simulation) else None
    try:
        cycles, endings = _pilot(trial, rare_hits, rng, deadline)
        entries = _entries(cycles, model, _affordable(trial.endings, _PILOT_SCALE * _TRIAL_CYCLES), rng, deadline)
    except Endless:
        raise NotApplicable(f"some paths neither hit nor reach `{trial.cycle.description}` in good time") from None
    finding = _moment_condition(endings, entries, cycles.rate, trial.cycle)
    slope, curvature = (float(endings.growth(cycles.rate, order).mean()) for order in (1, 2))
    constant = _constant(endings, entries, cycles.rate, problem.process.continuous)
    doubts = lingering_warnings(problem)
    if drawn := _drawn_starts(problem):
        cause = f"`{drawn[0]}` has a random start, and a rare one from which paths last longer would be missed"
        doubts += (f"the value may be too high: {cause}",)
    if finding.status != "holds":
        doubts += (f"the interval may be too short: {finding.detail}",)
    return Plan(
        method="regenerative",
        summary=f"cycles from {trial.cycle.description}" + (", with splitting for their hits" if rare else ""),
        spec=Simulation(NewtonStep(cycles, slope, curvature, rare_hits), {"constant": constant}),
        source="Glynn, Numerical computation of large deviations exponents via simulation",
        findings=(finding, *(rare.findings if rare else ())),
        notes=(f"P(no hit by t) ≈ {constant:.3g}·exp(−λt); the constant comes from {endings.count:,} pilot cycles",),
        warnings=(*doubts, *(rare.warnings if rare else approximations(model.interpreter))),
    )


def _drawn_starts(problem: Problem) -> list[str]:
    """The slowest start decides the exponent, however unlikely it is."""
    process, read = problem.process, relevant_variables(problem.process, problem.event.goals[0])
    variables = [process.states[x.index] for x in read if isinstance(x, State)]
    walks = [process.walks[x.index] for x in read if isinstance(x, Walk)]
    return [variable.name for group in (variables, walks) for variable in group if isinstance(variable.start, Drawn)]


def _choose_state(problem: Problem, model: ByRules, rng: Generator) -> _Trial:
    """The first frequent state whose cycles have a light tail, or else the one whose tail is lightest."""
    variables = relevant_variables(problem.process, problem.event.goals[0])
    if Time() in variables:
        raise NotApplicable("the target or the rules depend on t, so the process never starts afresh")
    if not variables:
        raise NotApplicable("the target depends on no state or walk")
    trials: list[_Trial] = []
    for moves in _SEARCH_MOVES:
        for point in frequent_points(model, variables, moves, rng, problem.budget.deadline).T[:_CANDIDATES]:
            trial = _try(problem, cycle_from(problem.process, variables, point), rng)
            if trial is None:
                break
            if trial.index >= _GOOD_INDEX:
                return trial
            trials.append(trial)
        if any(trial.index >= _SAFE_INDEX for trial in trials):
            break
    if not trials:
        raise NotApplicable(
            "no state was found to which paths keep returning; regeneration needs integer states, or an atom such as "
            "the 0 of `max(w + x, 0)`, and paths that do not drift away for good"
        )
    return max(trials, key=lambda trial: trial.index)


def _try(problem: Problem, cycle: Cycle, rng: Generator) -> _Trial | None:
    watch = watch_for(cycle.process, Event((cycle.returned,), stop=problem.event.goals[0], site=problem.event.site))
    cycles = Cycles(interpreter_for(cycle.process, watch), watch)
    try:
        endings = cycles.run(rng, _TRIAL_CYCLES, problem.budget.deadline, _TRIAL_STEPS, _LONGEST_CYCLE)
    except Endless:
        return None
    if endings.returned.sum() < _LEAST_RETURNS:
        return None
    rate = _root(endings, float(endings.hits.mean()))
    return _Trial(cycle, _at_rate(cycles, rate), endings, _tail_index(endings, rate))


def _at_rate(cycles: Cycles, rate: float) -> Cycles:
    """Idle events cut up long holding times, in which exp(λt) would grow with no chance to split."""
    return replace(cycles, rate=rate, interpreter=replace(cycles.interpreter, least_rate=_IDLE_RATE * rate))


def _rare_hits(problem: Problem, trial: _Trial) -> Plan | None:
    share = trial.endings.hits.mean()
    if share >= _RARE:
        return None
    event = Event(problem.event.goals[:1], stop=trial.cycle.returned, site=problem.event.site)
    try:
        return splitting.plan(Problem(trial.cycle.process, event, problem.budget))
    except NotApplicable as refusal:
        if share >= _RARE / _STILL_SEEN:
            return None
        raise NotApplicable(f"hits within a cycle from {trial.cycle.description} are rare, and {refusal}") from None


def _affordable(endings: Endings, wanted: float) -> int:
    return int(max(_TRIAL_CYCLES, min(wanted, _MOST_PILOT_CYCLES, _TRIAL_STEPS * endings.count / endings.steps)))


def _pilot(trial: _Trial, rare_hits: Sampler | None, rng: Generator, deadline: float) -> tuple[Cycles, Endings]:
    """Cycles set to a rate that is close enough for one Newton step, and the sample that gave it."""
    cycles, endings = trial.cycles, trial.endings
    if rare_hits:
        log_hits = rare_hits.sample(rng, 2 * _TRIAL_CYCLES, deadline).log_weights
        if not log_hits.max() > _SMALLEST_LOG:
            raise NotApplicable("a hit within a cycle is too rare for its pilot; `--method exact` may apply")
        chance, count = float(np.exp(log_hits).mean()), _affordable(endings, _PILOT_SCALE * _TRIAL_CYCLES)
    else:
        spread = (endings.hits - endings.growth(cycles.rate)).std() / endings.growth(cycles.rate, 1).mean()
        count = _affordable(endings, (spread / cycles.rate / _PILOT_ERROR) ** 2)
    endings = cycles.run(rng, count, deadline, _PILOT_SCALE * _TRIAL_STEPS, _LONGER * _LONGEST_CYCLE)
    return _at_rate(cycles, _root(endings, chance if rare_hits else float(endings.hits.mean()))), endings


def _entries(cycles: Cycles, model: ByRules, count: int, rng: Generator, deadline: float) -> Endings:
    """Paths from the model's own start to the regeneration state."""
    start = model.interpreter.start
    moved = replace(start, states=np.vstack([start.states, np.ones(len(start.probabilities))]))
    entering = replace(cycles, interpreter=replace(cycles.interpreter, start=moved))
    first = entering.run(
        rng, _TRIAL_CYCLES // _FIRST_ENTRY_PARTS, deadline, _FIRST_ENTRY_SCALE * _TRIAL_STEPS, _LONGER * _LONGEST_CYCLE
    )
    if first.steps > _TRIAL_STEPS / _COSTLY_PARTS:
        return first
    return entering.run(rng, _affordable(first, count), deadline, _PILOT_SCALE * _TRIAL_STEPS, _LONGER * _LONGEST_CYCLE)


def _root(endings: Endings, chance: float) -> float:
    """Solves a(λ) = chance by Newton's method on log E[exp(λτ) | return], which is convex and nearly straight."""
    weights, times = endings.weights[endings.returned], endings.times[endings.returned]
    level, rate = math.log1p(chance * endings.count / weights.sum()), 0.0
    for _ in range(_NEWTON_STEPS):
        growth = np.expm1(np.minimum(rate * times, 600.0))
        mean = float(np.average(growth, weights=weights))
        step = (level - math.log1p(mean)) * (1 + mean) / float(np.average(times * (1 + growth), weights=weights))
        rate += step
        if abs(step) <= _CONVERGED * rate:
            break
    return rate


def _tail_index(endings: Endings, rate: float) -> float:
    """The rate of an exponential law, or a geometric one on a lattice, fitted to the longest times; over `rate`."""
    threshold = np.sort(endings.times)[-min(max(endings.count // _TAIL_PARTS, _TAIL_CYCLES), len(endings.times))]
    longest = endings.times > threshold * (1 + _TIED)
    if not rate or longest.sum() < _LEAST_TAIL:
        return math.inf
    excess = endings.times[longest] - threshold
    gap, mean = float(excess.min()), float(np.average(excess, weights=endings.weights[longest]))
    return -math.log1p(-gap / mean) / gap / rate if gap < mean * (1 - _TIED) else math.inf


def _moment_condition(endings: Endings, entries: Endings, rate: float, cycle: Cycle) -> Finding:
    index, entry_index = _tail_index(endings, rate), _tail_index(entries, rate)
    if min(index, entry_index) < _LEAST_INDEX:
        raise NotApplicable(
            f"paths that stay away from {cycle.description} die out only {min(index, entry_index):.2g} times as fast "
            "as the estimated exponent, so the cycles may not decide it: the process may be reducible, or survive "
            "best by straying far"
        )
    status: Status = "holds" if index >= _SAFE_INDEX else "unknown" if index >= _FAILING_INDEX else "fails"
    speed = f"about {index:.2g} times as fast as" if index < _HUGE_INDEX else "far faster than"
    return Finding("moment condition", status, f"cycles die out {speed} exp(−λt), and Glynn's interval needs over 2")


def _constant(endings: Endings, entries: Endings, rate: float, continuous: bool) -> float:
    """By the renewal theorem: the weighted time in a cycle over a'(λ), times the weight of the first passage."""
    lived = (endings.weights * np.expm1(rate * endings.times)).sum() / (rate if continuous else math.expm1(rate))
    arrival = entries.growth(rate) + entries.by_root(1.0, entries.returned)
    return float(lived / endings.growth(rate, 1).sum() * arrival.mean())
