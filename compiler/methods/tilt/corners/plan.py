"""Takes the corner's sampler, unless pilots show that steered paths do clearly better."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.methods.audition import audition
from lundberg.compiler.methods.tilt.corners.design import corner_sampler
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import vector
from lundberg.runtime.methods.tilt.corners.ends import PooledEnds
from lundberg.runtime.spec import Simulation

_BOTEV = "Botev (2017), The normal law under linear restrictions: simulation and estimation via minimax tilting"
_OWEN = "Owen, Maximov and Chertkov (2019), Importance sampling the union of rare events"
_UNCONTESTED = 2e5  # steps, times the cube of the rows: planning and trying the steering would take as long
_FEW_ROWS, _BLUNT = 5, 15.0  # with more rows and a larger exponent, steered paths were never found to be better
_FEWEST_HITS, _ENOUGH_HITS = 4, 30  # effective ones: for a pilot to show that a sampler works, and how well
_CLEARLY = 2.0  # a pilot of steered paths lacks their large weights, so it has to win by this factor


def plan_corner(problem: Problem, aim: Aim, by_paths: Callable[[], Plan]) -> Plan:
    try:
        own = audition(_plan(problem, aim), problem.budget)
    except NotApplicable:
        return by_paths()
    if own.hits < _FEWEST_HITS:
        return by_paths()
    rows = len(aim.rows)
    if (rows <= _FEW_ROWS or aim.exponent < _BLUNT) and own.work > _UNCONTESTED * rows**3:
        with suppress(NotApplicable):
            rival = audition(by_paths(), problem.budget)
            sound = rival.hits >= _ENOUGH_HITS and not (rival.plan.warnings or own.refutes(rival))
            if sound and _CLEARLY * rival.work < own.work:
                return rival.plan
    return own.plan


def _plan(problem: Problem, aim: Aim) -> Plan:
    sampler, origin = corner_sampler(problem, aim), problem.aims.origin
    ends = sampler.arrivals.ends
    how = (
        f"each row keeps one of {ends.size**2} pairs of half paths, tilted by θ = {vector(aim.tilt.theta[0])}"
        if isinstance(ends, PooledEnds)
        else "the normal draws are made row by row, each beyond its bound and with Botev's minimax shift"
    )
    return Plan(
        "tilt",
        f"exponential tilting, with each path drawn from its end in the corner of {len(aim.rows)} planes",
        Simulation(sampler),
        source=_OWEN if isinstance(ends, PooledEnds) else _BOTEV,
        notes=(
            f"A time is drawn first, and then a path that is in the corner at that time: {how}. "
            "Its weight is shared among the times of its visits.",
        ),
        log_asymptote=-aim.exponent,
        likeliest=(np.array([0.0, aim.time]), np.c_[origin, origin + aim.displacement]),
    )
