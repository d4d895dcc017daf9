"""Rules that are too rare for a pilot to meet, and a rough measure of what they add to a mean.

A second pilot runs with each of them made f times likelier, so that many paths take it once. To first order, they add
the change in E[|V|; A] over f. That only decides whether to warn, where no sampler could be aimed beyond the hits.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.means.strata import plan_event
from lundberg.compiler.means.survey import Survey, survey
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.process import ModelFault, Rule
from lundberg.runtime.spec import OutOfTime

_FIRINGS = 0.3  # of all the raised rules together, on a path: enough to be seen, and mostly not twice
_NOTICEABLE = 0.01  # of the mean


def unseen_rules(problem: Problem, pilot: Survey) -> list[tuple[Rule, float]]:
    """Each with the mean number of times that it fires on a path."""
    duration = float(pilot.shares @ pilot.points[-1])
    rules = problem.process.rules
    firings = ((rule, duration * float(pilot.shares @ pilot.values(rule.weight))) for rule in rules if rule.weight)
    return [(rule, times) for rule, times in firings if 0 < times * pilot.effective_hits < 1]


def are_harmless(problem: Problem, pilot: Survey) -> bool:
    """Whether the unseen rules are found to add little. `pilot` is of the whole event."""
    unseen, value = unseen_rules(problem, pilot), problem.event.value
    assert value is not None
    if not unseen:
        return True
    factors = {id(rule): _FIRINGS / len(unseen) / times for rule, times in unseen}

    def raised(rule: Rule) -> Rule:
        factor = factors.get(id(rule))
        return replace(rule, weight=apply("mul", number(factor), rule.weight)) if factor and rule.weight else rule

    stages = tuple(tuple(map(raised, stage)) for stage in problem.process.stages)
    busier = replace(problem, process=replace(problem.process, stages=stages))
    try:
        second = survey(busier, plan_event(busier, "simulate"))
    except (NotApplicable, ModelFault, OutOfTime):
        return False
    before, after = (float(found.shares @ np.abs(found.values(value))) for found in (pilot, second))
    after *= math.exp(min(second.log_probability - pilot.log_probability, 700))
    return abs(after - before) / min(factors.values()) < _NOTICEABLE * before
