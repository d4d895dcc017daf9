"""The exponent of a hitting time, as an eigenvalue of the chain outside the target.

An infinite chain is truncated in two ways, with paths ending at the edge and held back by it, and the truncation grows
until both values agree and stand still. A drift argument then shows that no state beyond it holds paths for longer;
every state where that argument fails is listed first. If paths can drift off for good, the method does not apply.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, MAY_BE_ABOVE_ZERO, UNDERFLOW, Chain, StartLaw
from lundberg.compiler.chains.drift.exponential import outlasting_states
from lundberg.compiler.chains.drift.quadratic import find_pull
from lundberg.compiler.chains.drift.steps import Steps
from lundberg.compiler.chains.excursions import beyond_cut
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore_in_stages
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.methods.exact.question import Question, question_of, with_counts
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Event, ModelFault
from lundberg.runtime.solvers.elimination import FRONT_LIMIT
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.survival import Survival, survival
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Noda (1971); Grassmann, Taksar and Heyman (1985)"
_LIMITS = (500, 2_000, 8_000, 32_000, 130_000, STATE_LIMIT)  # states; close enough for several truncations to compare
_LARGEST_TRUNCATION = 40_000  # each costs two eigenproblems, so a larger chain is solved only if it is complete
_COSTLY = 50_000  # with so many moves in the first truncation, it is enough that its two kinds agree
_TIGHT, _LOOSE = 1e-10, 1e-4  # the relative error that ends the search, and the most that is accepted
_LEAST_MARGIN = 1e-7  # the drift is proved at a rate this share lower, to leave room for rounding
_ROUNDING = 1e-12  # a smaller relative error is reported as none
_LOG_TINY_LEAK = -40  # below this, -log(1 - μ) is μ to the last digit
_LEAST_STAYING = 1e-13  # a smaller chance to survive a step is mostly the rounding of 1 - μ


def plan(problem: Problem) -> Plan:
    question = with_counts(question_of(problem.process, Event(problem.event.goals[:1], site=problem.event.site)))
    if question.timed:
        raise NotApplicable("the target or a rule depends on `t`, so the exponent is no eigenvalue")
    deadline = problem.budget.deadline
    start = start_of_chain(question.process, deadline)
    chain, found = _search(question, start, start.values[:, :0], deadline)
    if chain.complete or found.log_rate == -math.inf:
        return _plan(chain, found)
    lingering = _lingering_states(question, chain, found, deadline)
    if lingering is not None and not chain.lists(lingering):
        # Paths may never get to these states, and then the rules need not be valid there.
        with suppress(ModelFault):
            chain, found = _search(question, start, lingering, deadline)
            if not chain.complete and found.log_rate > -math.inf:
                lingering = _lingering_states(question, chain, found, deadline)
    if chain.complete or (lingering is not None and chain.lists(lingering)):
        return _plan(chain, found)
    distrust = beyond_cut(question.process, deadline, question.event.goals[0]).distrust(chain, escapes=True)
    return _plan(chain, found, distrust or "no proof was found that paths cannot linger beyond the cut")


def _search(question: Question, start: StartLaw, wanted: Floats, deadline: float) -> tuple[Chain, Survival]:
    """Widens a list that includes the `wanted` states until the value stands still."""
    (target,), extra = question.event.goals, wanted.shape[1]
    limits = [min(limit + extra, STATE_LIMIT) for limit in _LIMITS]
    earlier: Survival | None = None
    best: tuple[Chain, Survival] | None = None
    try:
        for chain in explore_in_stages(question.process, start.including(wanted), target, limits, deadline):
            if chain.complete:
                return chain, _solve(chain, chain.where(target), deadline)
            if chain.cut.sum() > 2 * FRONT_LIMIT:
                break
            if chain.size > _LARGEST_TRUNCATION + extra or not chain.where(target).any():
                continue
            found, earlier = _truncated(chain, chain.where(target), earlier, deadline)
            best = (chain, found) if found.rel_error <= _LOOSE else None
            enough = found.rel_error <= _TIGHT or chain.size > limits[2]
            if best and enough and not question.bounded:
                return best
    except Unsolvable as limit:
        if best is None:
            raise NotApplicable(f"the chain is too large to solve: {limit}") from None
    if best is None:
        raise NotApplicable("the chain is infinite or too large, and the exponents of its truncations do not settle")
    return best


def _lingering_states(question: Question, chain: Chain, found: Survival, deadline: float) -> Floats | None:
    """States outside which paths are proved not to linger longer than the exponent allows; None with no proof."""
    (target,), rate = question.event.goals, math.exp(found.log_rate) * (1 - max(found.rel_error, _LEAST_MARGIN))
    try:
        steps = Steps(question.process, target)
    except NotApplicable:
        return None
    radius = np.abs(chain.values[steps.wide][:, chain.cut] - steps.origin[:, None]).max(axis=0).min() / 2
    pull = find_pull(steps, deadline, rate)[0]
    states = pull.core if pull else outlasting_states(steps, rate, float(radius // 1), deadline)
    return None if states is None else states[:, ~np.broadcast_to(holds(target, Frame(states)), states.shape[1])]


def _solve(chain: Chain, target: Bools, deadline: float) -> Survival:
    """Paths end in the target and in cut states."""
    network = chain.network()
    live = ~target & ~chain.cut & network.reachable(chain.log_start > -np.inf)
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


def _plan(chain: Chain, found: Survival, doubt: str = "") -> Plan:
    if found.log_rate == -math.inf:
        reason = "the chain can reach states from which the target cannot be reached"
        zero = Computation(Known(Estimate(-math.inf)))
        if chain.lossy:
            return Plan("exact", reason, zero, warnings=(MAY_BE_ABOVE_ZERO,))
        return Plan("exact", f"exactly 0: {reason}", zero)
    if chain.hangs_on_faint_moves or (found.log_rate < LOG_NEAR_UNDERFLOW and (chain.lossy or chain.faint)):
        raise NotApplicable(UNDERFLOW)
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
        finding = Finding("truncation", "holds", f"{detail}, and the drift beyond it rules out a slower decay")
    warnings: tuple[str, ...] = ()
    if doubt:
        cut = f"the chain is cut off after {chain.size:,} states"
        warnings = (f"{cut}, and the exponent is not bounded from below: {doubt}",)
        finding = Finding("truncation", "unknown", warnings[0])
    return Plan("exact", summary, Computation(Known(estimate)), SOURCE, (finding,), notes, warnings=warnings)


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
