"""Exact probabilities and conditional means, where states alone decide the query.

The chain is listed up to the states that settle the event, and its mass is followed with no subtraction. A chain that
is infinite or too large is truncated: paths that reach the edge undecided count as failures for a lower bound and as
hits for an upper one. The bounds do not close if paths can drift off for good, and the method then does not apply.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore_in_stages
from lundberg.compiler.chains.passage import Passage, follow
from lundberg.compiler.chains.stationary import log_start_law
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.methods.exact.question import Question, question_of
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.process import ModelFault
from lundberg.runtime.solvers.elimination import FRONT_LIMIT
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Grassmann, Taksar and Heyman (1985)"
# states; they grow fast, so the last one solved is most of the cost
_LIMITS = (250, 2_000, 16_000, 130_000, STATE_LIMIT)
_TIGHT, _LOOSE = 1e-12, 1e-4  # the error of truncation that ends the search, and the most that is accepted
_RAREST_WITH_COUNTS = math.log(1e-270)  # nearer to 1e-300, the outcomes that a draw leaves out may matter
_CUT_OFF_WEIGHT = 1e-250  # a move this unlikely suggests that a draw's outcomes were cut off
_CANCELLED = 1e-13  # gains and losses whose logs are this close differ only by rounding


@dataclass(frozen=True)
class _Answer:
    chain: Chain
    passage: Passage
    estimate: Estimate
    gap: float  # the share of the error that comes from truncation


def plan(problem: Problem) -> Plan:
    question = question_of(problem.process, problem.event)
    answer = _search(question, problem.budget.deadline)
    if answer.passage.log_probability == -math.inf:
        timed = problem.event.first > 0 or problem.event.last < math.inf
        return _zero(question, f"no path of the chain reaches the target{' in that time' if timed else ''}")
    if answer.passage.log_probability < _RAREST_WITH_COUNTS and answer.chain.weight.min(initial=1) < _CUT_OFF_WEIGHT:
        raise NotApplicable("outcomes of a draw that are less likely than 1e-300 are not listed, and may matter here")
    if answer.passage.certain and not question.coefficients:
        summary = "exactly 1: every path of the chain ends in the target"
        return Plan("exact", summary, Computation(Known(Estimate(0.0))), findings=_findings(answer))
    return Plan("exact", _summary(question, answer), Computation(Known(answer.estimate)), SOURCE, _findings(answer))


def _search(question: Question, deadline: float) -> _Answer:
    """Widens the truncation until its bounds meet."""
    process, event = question.process, question.event
    start = log_start_law(process, deadline=deadline)
    depth = math.inf if process.continuous else event.last + 1
    best: _Answer | None = None
    stalled, obstacle = False, f"the chain has more than {STATE_LIMIT:,} states, the limit for an exact value"
    for chain in explore_in_stages(process, start, settled(event), _LIMITS, deadline, depth=depth):
        if chain.complete or (not stalled and _worth_solving(question, chain, depth)):
            try:
                answer = _solve(question, chain, start, deadline)
            except Unsolvable as limit:
                obstacle = f"the chain is too large to solve: {limit}"
                break
            if answer.gap <= _TIGHT:
                return answer
            stalled = best is not None and chain.size > _LIMITS[2] and best.gap / 2 < answer.gap < math.inf
            best, obstacle = answer, _open_bounds(answer)
        if chain.size > _LIMITS[-2] and best and (best.gap <= _LOOSE or (stalled and not question.bounded)):
            break
        if event.last == math.inf and chain.cut.sum() > 2 * FRONT_LIMIT:
            obstacle = f"the chain is too wide to solve: over {2 * FRONT_LIMIT:,} states lie equally far from the start"
            break
    if best is None or best.gap > _LOOSE:
        raise NotApplicable(obstacle)
    return best


def _worth_solving(question: Question, chain: Chain, depth: float) -> bool:
    """Whether a truncation has reached each target, or holds all that can happen before the horizon."""
    if all(chain.where(goal).any() for goal in question.event.goals):
        return True
    return depth < chain.size and chain.depth_of_cut() >= depth


def _solve(question: Question, chain: Chain, start: StartLaw, deadline: float) -> _Answer:
    passage = follow(chain, question.event, max(len(question.coefficients) - 1, 0), deadline)
    hit, unknown = passage.log_probability, float(np.logaddexp(log_sum(passage.cut[0]), start.log_neglected))
    gap = 0.0 if unknown == -math.inf else math.exp(min(unknown - hit, 700)) if hit > -math.inf else math.inf
    if not question.coefficients or hit == -math.inf:
        log_value, sign, gap = min(hit + math.log1p(min(gap, 1) / 2), 0.0), 1, gap / 2
    else:
        log_value, sign, edge = _mean(question, chain, passage)
        gap += edge
    error = gap + passage.rel_error
    return _Answer(chain, passage, Estimate(log_value, error if error > _TIGHT else 0.0, sign), gap)


def _mean(question: Question, chain: Chain, passage: Passage) -> tuple[float, int, float]:
    """The log and sign of the conditional mean, and the share of it that the paths at the edge would add there."""
    factors = _factors(question, chain)
    ending = passage.hit[0] > -np.inf
    if undefined := np.flatnonzero(ending & ~np.isfinite(factors).all(axis=0))[:1].tolist():
        state = question.process.describe(chain.values[:, undefined[0]].tolist())
        message = f"the formula whose mean is asked for is undefined when {state}"
        raise ModelFault(question.event.site, message, "look for a division by 0, or the log or root of a negative")
    factors = np.where(np.isfinite(factors), factors, 0.0)
    terms = log(np.abs(factors)) + passage.hit
    gain, loss = (float(log_sum(terms[side])) for side in (factors > 0, factors < 0))
    if gain == loss or abs(gain - loss) < _CANCELLED:
        return -math.inf, 1, 0.0
    total = max(gain, loss) + math.log(-math.expm1(-abs(gain - loss)))
    edge = math.exp(min(float(log_sum((log(np.abs(factors)) + passage.cut).ravel())) - total, 700))
    return total - float(log_sum(passage.hit[0])), 1 if gain > loss else -1, edge


def _factors(question: Question, chain: Chain) -> Floats:
    """In each state, the value's coefficients as a polynomial in the time since the window opened."""
    in_t = np.array([np.broadcast_to(evaluate(c, Frame(chain.values)), chain.size) for c in question.coefficients])
    powers, first = range(len(in_t)), float(question.event.first)
    with np.errstate(invalid="ignore"):
        return np.array([sum(math.comb(j, k) * first ** (j - k) * in_t[j] for j in powers[k:]) for k in powers])


def _zero(question: Question, reason: str) -> Plan:
    if question.coefficients:
        raise NotApplicable(f"the mean is undefined, as the event has probability 0: {reason}")
    return Plan("exact", f"exactly 0: {reason}", Computation(Known(Estimate(-math.inf))))


def _open_bounds(answer: _Answer) -> str:
    return (
        f"the chain is infinite or too large, and on its first {answer.chain.size:,} states too many paths reach "
        "the edge undecided for the bounds to meet"
    )


def _summary(question: Question, answer: _Answer) -> str:
    event = question.event
    how = "state elimination" if event.first <= 0 and event.last == math.inf else "the transient law"
    truncated = "" if answer.chain.complete else ", truncated with bounds from both sides"
    return f"{how} on a chain of {answer.chain.size:,} states{truncated}"


def _findings(answer: _Answer) -> tuple[Finding, ...]:
    decided = Finding("states decide", "holds", "the query uses only states, and they move by themselves")
    if answer.chain.complete:
        return decided, Finding("finite chain", "holds", f"{answer.chain.size:,} states matter, and all are listed")
    detail = f"paths that leave the first {answer.chain.size:,} states change the value by a share of {answer.gap:.1g}"
    return decided, Finding("truncation", "holds", detail)
