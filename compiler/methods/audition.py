"""A short pilot of a simulating plan: the work that its run would take, and the value that it would give.

Work is counted in steps of paths, of which about 30 million take a second, and never by the clock. So one seed makes
one choice on any machine. No pilot path enters an answer.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.plan import Budget, Pilot, Plan
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.numerics.logs import effective_size, log_sum
from lundberg.runtime.spec import Simulation

_FIRST_ROOTS, _GROWTH = 128, 3
_ROOT_STEPS = 10  # what it costs to start a path and to count it
_LEAST_STEPS, _MOST_STEPS = 1e5, 2e6  # cheap paths get enough company to meet their larger weights
_WANTED_HITS, _FEWEST_HITS = 40, 10  # effective ones: for a fair variance, and for a value that can refute another
_REFUTING_ERRORS, _REFUTING_FACTOR = 4, 1.2  # the mean of a few skewed weights is often low, by more than its error


@dataclass(frozen=True)
class Audition:
    plan: Plan
    work: float  # infinite if no path hit
    log_value: float
    hits: float  # effective ones

    def refutes(self, other: "Audition") -> bool:
        """A sampler that misses a way into the target is too low, and never too high."""
        if min(self.hits, other.hits) < _FEWEST_HITS:
            return False
        error = math.sqrt(1 / self.hits + 1 / other.hits)
        return self.log_value - other.log_value > math.log(_REFUTING_FACTOR) + _REFUTING_ERRORS * error


def audition(plan: Plan, budget: Budget) -> Audition:
    pilot = plan.pilot if plan.pilot and plan.pilot.hits >= _WANTED_HITS else _fresh_pilot(plan, budget)
    if not pilot.hits:
        return Audition(plan, math.inf, -math.inf, 0.0)
    work = (pilot.steps + _ROOT_STEPS * pilot.paths) * (1 / pilot.hits - 1 / pilot.paths) / budget.rel_error**2
    return Audition(plan, work, pilot.log_value, pilot.hits)


def _fresh_pilot(plan: Plan, budget: Budget) -> Pilot:
    assert isinstance(plan.spec, Simulation)
    rng, logs, steps, spent, hits = pilot_generator(budget).spawn(1)[0], np.empty(0), 0, 0, 0.0
    while spent < _LEAST_STEPS or (hits < _WANTED_HITS and spent < _MOST_STEPS):
        roots = math.ceil(len(logs) * max(_GROWTH - 1, _LEAST_STEPS / spent)) if spent else _FIRST_ROOTS
        batch = plan.spec.sampler.sample(rng, roots, budget.deadline)
        logs, steps = np.append(logs, batch.log_weights), steps + batch.steps
        spent = steps + _ROOT_STEPS * len(logs)
        hits = effective_size(logs)
    return Pilot(float(log_sum(logs)) - math.log(len(logs)), hits, len(logs), steps)
