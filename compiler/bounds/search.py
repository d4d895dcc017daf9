"""Runs each probe briefly, and goes on only with those that look like beating the claim."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.random import Generator

from lundberg.compiler.bounds.betting import log_lower_bound
from lundberg.compiler.bounds.pieces import log_upper_bound, tilted_probes
from lundberg.compiler.bounds.probe import Probe, Troop
from lundberg.compiler.bounds.rare_moves import rare_move_probes
from lundberg.compiler.plan import Bound, NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.spec import OutOfTime

_RISK = 1e-9  # that a probe's bound is false
_HUNCH = 0.5  # a probe goes on while its bound at this risk is above the claim
_MOST_RARE_MOVES = 6
_FIRST_STEPS = 1e5  # of a probe; a few milliseconds
_FEWEST_PATHS, _MOST_PATHS = 64, 256  # at first; the bound needs some tens of hits
_ROUNDS, _GROWTH = 4, 3
_SLACK = 1e-4  # in logs, for ties at a level and for laws that are integrated numerically


def bounds_of(problem: Problem, log_claim: float, deadline: float) -> tuple[Bound, ...]:
    """The best lower and upper bounds on the event's probability that were found in trying to refute the claim."""
    found: list[Bound] = []
    # A search that fails or runs out of time gives no bound, and must not cost the run its answer.
    with suppress(NotApplicable, OutOfTime, ArithmeticError), np.errstate(all="ignore"):
        if problem.event.long_run or len(problem.event.goals) > 1:
            return ()
        if not problem.about_walks or problem.kernel.recursion:
            return ()
        rng = np.random.default_rng(np.random.SeedSequence(problem.budget.seed, spawn_key=(0, 1)))
        for probe in _probes(problem, log_claim):
            found.append(Bound("lower", _proved(problem, probe, log_claim, rng, deadline) - _SLACK, probe.way))
            if found[-1].log_value > log_claim:
                break
        found.append(Bound("upper", log_upper_bound(problem) + _SLACK, "Lundberg's inequality"))
    useful = sorted((bound for bound in found if -math.inf < bound.log_value < 0), key=lambda bound: bound.log_value)
    return tuple({bound.side: bound for bound in useful}.values())


def _probes(problem: Problem, log_claim: float) -> Iterator[Probe]:
    yield from islice(rare_move_probes(problem, log_claim), _MOST_RARE_MOVES)
    yield from tilted_probes(problem, log_claim)


def _proved(problem: Problem, probe: Probe, log_claim: float, rng: Generator, deadline: float) -> float:
    count = int(np.clip(_FIRST_STEPS / probe.moves, _FEWEST_PATHS, _MOST_PATHS))
    log_weights = np.empty(0)

    def at_risk(risk: float) -> float:
        bound = log_lower_bound(log_weights, risk)
        return bound + math.log(-math.expm1(probe.log_overlap - bound)) if bound > probe.log_overlap else -math.inf

    for _ in range(_ROUNDS):
        troop = Troop(problem, rng, count, deadline)
        weighed = probe.lead(troop)
        log_weights = np.append(log_weights, np.where(troop.hit & np.isfinite(weighed), weighed, -np.inf))
        if (proved := at_risk(_RISK)) > log_claim or at_risk(_HUNCH) <= log_claim:
            break
        count = _GROWTH * len(log_weights)
    return proved
