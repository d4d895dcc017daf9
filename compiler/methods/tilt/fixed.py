"""Collamore's plain estimator: every path keeps one tilt θ, with no steering, splitting or tables.

A hit at the time τ has the weight exp(τ Λ(θ) − θ·(S(τ) − S(0))) r(first state) / r(last state). That is unbiased for
any θ in the cumulant's domain, but a poor θ leaves the answer to paths that no run will see.

Under the best tilts every weight is at most a Chernoff bound B, so a path's relative variance is at most B over the
probability. That is modest where `steadiness` finds one usual way into each piece. Elsewhere a pilot has to show it.
"""

from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.methods.evident import recurrent_states
from lundberg.compiler.methods.tilt import plan as tilting
from lundberg.compiler.methods.tilt.deadlines import deadlines_for
from lundberg.compiler.methods.tilt.proposals import mixture, patience_for, tilt_table
from lundberg.compiler.methods.tilt.steadiness import has_one_route, is_near_bound, is_steady_aim, rests_on_a_rare_move
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import vector
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.numerics.arrays import Bools
from lundberg.runtime.spec import Simulation

_MOST_PLANES = 3  # that bind at a corner, a deadline among them; each costs a factor of the root of the exponent
_TESTED = 15.0  # a piece whose exponent is this far above the least is not tested
_LARGEST_LOG = 1e9  # of a path's likelihood ratio; beyond it, rounding shows in the weights
_SLOWEST = 20  # times the patience with the best tilt; roulette then ends the paths of one that leaves little drift


def plan_fixed(problem: Problem, theta: tuple[float, ...]) -> Plan:
    """With a tilt of the user's own, which has a number for each walk."""
    if not problem.has_walks_to_tilt:
        raise NotApplicable("the target involves no walk, so there is nothing to tilt")
    with np.errstate(all="ignore"):
        tilt = problem.aims.cumulant.at(problem.kernel.lifted(np.array(theta))[None])
    best = [problem.aims.at(piece) for goal in problem.aims.reachable for piece in goal]
    if not abs(float(tilt.value[0])) * max(aim.time for aim in best) < _LARGEST_LOG:
        cause = "the cumulant is infinite or too large there"
        cause += "" if recurrent_states(problem.kernel).all() else ", or the chain has no positive eigenvector"
        raise NotApplicable(f"there is no law with the tilt {vector(theta)}, as {cause}; try one nearer to 0")
    aims = [_under(aim, tilt) for aim in best]
    patience = min(patience_for(problem, aims), _SLOWEST * patience_for(problem, best)) * len(problem.event.goals)
    moves = min(aim.time for aim in aims) * float(tilt.pace[0])
    return Plan(
        "tilt",
        f"exponential tilting by your θ = {vector(theta)}, with no steering",
        Simulation(PathSampler(mixture(problem, tilt_table(problem, tilt, np.zeros(1)), patience, moves))),
        state_values=problem.kernel.values,
    )


def _under(aim: Aim, tilt: Tilts) -> Aim:
    """With the time at which this tilt's drift arrives, if it does and that is later."""
    speeds, gaps = aim.rows.speeds(tilt.drift[0]), aim.rows.gaps
    time = (gaps[speeds > 0] / speeds[speeds > 0]).max(initial=aim.time)
    return replace(aim, tilt=tilt, time=float(min(time, aim.rows.last)))


def why_unsound(problem: Problem, aims: list[Aim]) -> str | None:
    """Why even the best fixed tilts may miss much of the probability. `aims` has the likeliest first."""
    doubt = _doubt(problem, aims)
    return doubt if doubt and not _is_near_bound(problem, aims) else None


def _doubt(problem: Problem, aims: list[Aim]) -> str | None:
    cumulant, tested = problem.aims.cumulant, [aim for aim in aims if aim.exponent <= aims[0].exponent + _TESTED]
    for aim in tested:
        if np.count_nonzero(aim.multipliers) + (aim.time in (aim.rows.first, aim.rows.last)) > _MOST_PLANES:
            return f"few of its paths come near a corner of more than {_MOST_PLANES} planes, the deadline counted"
    if has_one_route(problem.kernel):
        return None
    if not all(is_steady_aim(cumulant, aim) for aim in tested):
        return "a few rare moves carry the tilt's variance, as when it sits between several routes"
    if any(rests_on_a_rare_move(cumulant, aim) for aim in tested):
        return "the tilt rests on a rare move or a rare state"
    return "the deadline comes before the chain has mixed" if deadlines_for(problem, aims) else None


def _is_near_bound(problem: Problem, aims: list[Aim]) -> bool:
    """The pilot is of the sampler that a run would take, which knows the other routes."""
    kernel, factors = problem.kernel, []
    for aim in aims:
        (log_right,) = aim.tilt.log_right
        factors.append(np.logaddexp.reduce(kernel.log_start + log_right) - log_right[_ends(kernel, aim)].min())
    log_bound = float(np.logaddexp.reduce([-aim.exponent for aim in aims]) + max(factors))
    try:
        spec = tilting.plan(problem).spec
    except NotApplicable:
        return False
    return isinstance(spec, Simulation) and is_near_bound(spec.sampler, log_bound, problem.budget)


def _ends(kernel: Kernel, aim: Aim) -> Bools:
    """The states in which a path may hit."""
    if aim.rows.first == aim.rows.last or kernel.noise is not None:
        return np.ones(kernel.graph.states, dtype=np.bool_)
    ends: Bools = (kernel.drift @ aim.rows.normals.T + aim.rows.slopes).max(axis=1) > 0
    reaches = np.array([sum(part.reach(aim.rows.normals.T) for part in parts) for parts in kernel.table.supports])
    ends[kernel.graph.destination[reaches.max(axis=1)[kernel.law] > 0]] = True
    return ends
