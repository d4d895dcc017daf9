"""A long-run average as the value at a late time, for a process that forgets its start but has no state to return to.

A pilot finds a time over which paths forget where they were, and their law stands still. The late time is a multiple of
it, and doubles while trial runs still show the value moving, as a rare place takes longer to reach than a usual one.
That is evidence and no bound, and the answer says so. It declines a process that cycles with a fixed period.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.long_run.subject import Average
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.stepping.warm_up import FORGOTTEN, ranks_of
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.formulas.expr import FALSE, TRUE
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.regenerative.cycles import Endless
from lundberg.runtime.methods.regenerative.rewards import run_out
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.process import Event, ModelFault
from lundberg.runtime.spec import Computation, Estimate

_PATHS = 1024  # as in a warm-up's pilot, whose test of correlation this one shares
_DOUBLINGS = 11  # of the pilot's time, from about one move
_MOST_STEPS = 2e7  # between two of its snapshots
_SAME_LAW = 0.09  # two samples of one law have distribution functions this far apart once in 2,000 times
_OFFBEAT = 0.618  # of a move's time: no simple fraction, so that a fixed period shows
_ESCAPED = 1e100  # a pilot stops here, short of overflow
_MULTIPLES = (3, 6, 12, 24, 48)  # of the time to forget; the second leaves about exp(-12) of the start
_TRIAL_PATHS, _TRIAL_ERRORS = 2000, 3.0  # two trials agree if they lie within so many standard errors
_NUMERICAL = 1e-6  # the least error that a trial is taken to have


def plan(average: Average, plan_event: Callable[[Problem], Plan]) -> Plan:
    rng, earlier = pilot_generator(average.budget), None
    memory = _time_to_forget(average, rng)
    for multiple in _MULTIPLES:
        time = float(f"{multiple * memory:.3g}") if average.process.continuous else multiple * memory
        found = plan_event(average.at(time))
        trial = _trial(found, rng, average.budget.deadline)
        if earlier and _agree(earlier, trial):
            doubt = f"the long run is taken as the time {time:g}; the interval leaves out what remains of the start"
            forgets = Finding("long-run law", "unknown", f"a pilot's paths forget where they were in {memory:.3g}")
            return replace(
                found,
                summary=f"at t = {time:g}, {found.summary}",
                findings=(forgets, *found.findings),
                warnings=(*found.warnings, doubt),
            )
        earlier = trial
    raise NotApplicable(f"the value is still changing at the time {time:g}, so the long run is out of reach")


def _trial(plan: Plan, rng: Generator, deadline: float) -> Estimate:
    if isinstance(plan.spec, Computation):
        return plan.spec.solver.solve(deadline)
    return Tally.of(plan.spec.sampler.sample(rng, _TRIAL_PATHS, deadline)).estimate() or Estimate(-math.inf, math.inf)


def _agree(a: Estimate, b: Estimate) -> bool:
    """A trial without a hit says nothing, unless the other has none either."""
    if -math.inf in (a.log_value, b.log_value):
        return a.log_value == b.log_value
    x, y = (e.sign * math.exp(e.log_value - max(a.log_value, b.log_value)) for e in (a, b))
    return abs(x - y) <= _TRIAL_ERRORS * math.hypot(x * a.rel_error, y * b.rel_error, _NUMERICAL)


def _time_to_forget(average: Average, rng: Generator) -> float:
    process, deadline = average.process, average.budget.deadline
    never = watch_for(process, Event((FALSE,), site=average.site))
    interpreter = interpreter_for(process, never)
    paths, time, offbeat = interpreter.start.draw(rng, _PATHS, memo_rows=1), 1.0, 1.0
    if process.continuous:
        first = paths.take(np.arange(_PATHS))
        interpreter.advance(rng, first, never, 1)
        time = float(np.median(first.time))
        offbeat = _OFFBEAT * time

    def snapshot(paths: Paths, time: float) -> Floats:
        watch = watch_for(process, Event((TRUE,), None, time, time, site=average.site))
        run_out(ByRules(interpreter_for(process, watch), watch), rng, paths, deadline, _MOST_STEPS)
        return np.vstack([paths.states, paths.walks])

    try:
        before = snapshot(paths, time)
        for _ in range(_DOUBLINGS):
            after = snapshot(paths, 2 * time)
            if not np.abs(after).max() < _ESCAPED:
                break
            forgotten = np.abs(ranks_of(before) @ ranks_of(after).T).max() <= FORGOTTEN and _same_law(before, after)
            if forgotten and _same_law(after, snapshot(paths.take(np.arange(_PATHS)), 2 * time + offbeat)):
                return time
            before, time = after, 2 * time
    except Endless:
        pass
    except ModelFault:
        if not np.abs(np.vstack([paths.states, paths.walks])).max() > math.sqrt(_ESCAPED):
            raise
    raise NotApplicable(f"the paths' law has not settled by the time {time:.3g}, so there may be no long-run law")


def _same_law(first: Floats, second: Floats) -> bool:
    """By the greatest gap between each variable's two distribution functions."""
    for a, b in zip(np.sort(first), np.sort(second), strict=True):
        points = np.append(a, b)
        if np.abs(np.searchsorted(a, points) - np.searchsorted(b, points)).max() > _SAME_LAW * _PATHS:
            return False
    return True
