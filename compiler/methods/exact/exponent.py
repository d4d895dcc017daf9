"""The exponent of a hitting time, as an eigenvalue of the chain outside the target.

An infinite chain is truncated in two ways, with paths ending at the edge and held back by it, and the truncation grows
until both values agree and stand still. That is evidence, not a bound: the chain could differ further out. If paths can
drift off for good the two never agree, and the method does not apply.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore_in_stages
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.methods.exact.question import question_of
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Bools
from lundberg.runtime.process import Event
from lundberg.runtime.solvers.elimination import FRONT_LIMIT
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.survival import Survival, survival
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Noda (1971); Grassmann, Taksar and Heyman (1985)"
_LIMITS = (500, 2_000, 8_000, 32_000, 130_000, STATE_LIMIT)  # states; close enough for several truncations to compare
_LARGEST_TRUNCATION = 40_000  # each costs two eigenproblems, so a larger chain is solved only if it is complete
_COSTLY = 50_000  # with so many moves in the first truncation, it is enough that its two kinds agree
_TIGHT, _LOOSE = 1e-10, 1e-4  # the relative error that ends the search, and the most that is accepted
_ROUNDING = 1e-12  # a smaller relative error is reported as none
_LOG_TINY_LEAK = -40  # below this, -log(1 - μ) is μ to the last digit
_LEAST_STAYING = 1e-13  # a smaller chance to survive a step is mostly the rounding of 1 - μ


def plan(problem: Problem) -> Plan:
    question = question_of(problem.process, Event(problem.event.goals[:1], site=problem.event.site))
    if question.timed:
        raise NotApplicable("the target or a rule depends on `t`, so the exponent is no eigenvalue")
    (target,), deadline = question.event.goals, problem.budget.deadline
    earlier: Survival | None = None
    best: Plan | None = None
    try:
        start = start_of_chain(question.process, deadline)
        for chain in explore_in_stages(question.process, start, target, _LIMITS, deadline):
            if chain.complete:
                return _plan(chain, _solve(chain, chain.where(target), deadline))
            if chain.cut.sum() > 2 * FRONT_LIMIT:
                break
            if chain.size > _LARGEST_TRUNCATION or not chain.where(target).any():
                continue
            found, earlier = _truncated(chain, chain.where(target), earlier, deadline)
            best = _plan(chain, found) if found.rel_error <= _LOOSE else None
            enough = found.rel_error <= _TIGHT or chain.size > _LIMITS[2]
            if best and enough and not question.bounded:
                return best
    except Unsolvable as limit:
        if best is None:
            raise NotApplicable(f"the chain is too large to solve: {limit}") from None
    if best is None:
        raise NotApplicable("the chain is infinite or too large, and the exponents of its truncations do not settle")
    return best


def _solve(chain: Chain, target: Bools, deadline: float) -> Survival:
    """Paths end in the target and in cut states."""
    live, network = ~target & ~chain.cut, chain.network()
    if not np.any(chain.log_start[live] > -np.inf):
        raise NotApplicable("the chain starts in the target, so there is no exponent")
    leak = network.times(np.where(live, -np.inf, 0.0))
    return survival(network.within(live), leak[live], chain.log_start[live], deadline)


def _truncated(chain: Chain, target: Bools, earlier: Survival | None, deadline: float) -> tuple[Survival, Survival]:
    """The value with the error that its changes suggest, and the plain value, for the next truncation to compare."""
    ended = _solve(chain, target, deadline)
    if ended.log_rate == -math.inf:
        return ended, ended
    if earlier is None and len(chain.source) < _COSTLY:
        return replace(ended, rel_error=math.inf), ended
    others = earlier or ended, _solve(_held_back(chain), target, deadline)
    error = ended.rel_error + max(abs(other.log_rate - ended.log_rate) + other.rel_error for other in others)
    steady = ended.log_constant is not None and all(
        other.log_constant is not None and abs(other.log_constant - ended.log_constant) < _LOOSE for other in others
    )
    return Survival(ended.log_rate, error, ended.log_constant if steady else None), ended


def _held_back(chain: Chain) -> Chain:
    """A move past the edge stays put. A corner with no other move would be a trap, so it steps toward the start."""
    past, before = chain.cut[chain.destination], np.arange(chain.size)
    np.minimum.at(before, chain.destination, chain.source)
    free = np.bincount(chain.source[~past & (chain.source != chain.destination)], minlength=chain.size) > 0
    instead = np.where(free[chain.source], chain.source, before[chain.source])
    return replace(chain, destination=np.where(past, instead, chain.destination))


def _plan(chain: Chain, found: Survival) -> Plan:
    if found.log_rate == -math.inf:
        summary = "exactly 0: the chain can reach states from which the target cannot be reached"
        return Plan("exact", summary, Computation(Known(Estimate(-math.inf))))
    log_exponent, error = (found.log_rate, found.rel_error) if chain.continuous else _per_step(found)
    if not error <= _LOOSE:
        raise NotApplicable(f"the bounds on the chain's eigenvalue stay a share of {error:.1g} apart")
    notes: tuple[str, ...] = ("No constant C was found: the tail may carry a power of t beside exp(-λt).",)
    extras = {}
    if found.log_constant is not None:
        notes = (f"P(no hit by t) is near C·exp(-λt), with log C = {found.log_constant:.7g}.",)
        extras = {"constant": math.exp(found.log_constant)} if abs(found.log_constant) < 700 else {}
    estimate = Estimate(log_exponent, error if error > _ROUNDING else 0.0, extras=extras)
    summary = f"the leading eigenvalue of a chain of {chain.size:,} states"
    if chain.complete:
        finding = Finding("finite chain", "holds", f"{chain.size:,} states matter, and all are listed")
    else:
        summary += ", truncated where the value has stopped changing (the error is that change, not a bound)"
        detail = f"the value changes by a share of {error:.1g} with the size and the kind of the truncation"
        finding = Finding("truncation", "holds", detail)
    return Plan("exact", summary, Computation(Known(estimate)), SOURCE, (finding,), notes)


def _per_step(found: Survival) -> tuple[float, float]:
    """From the share μ that leaks in a step to λ = -log(1 - μ), with its relative error."""
    if found.log_rate < _LOG_TINY_LEAK:
        return found.log_rate, found.rel_error
    staying = -math.expm1(found.log_rate)
    if staying < _LEAST_STAYING:
        raise NotApplicable(
            "the target is hit within a bounded number of steps, or nearly so: the exponent is infinite"
        )
    exponent = -math.log(staying) if staying < 0.5 else -math.log1p(-math.exp(found.log_rate))
    return math.log(exponent), (found.rel_error + 2e-16) * math.exp(found.log_rate) / staying / exponent
