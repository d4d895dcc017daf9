"""Exact probabilities and conditional means, where states alone decide the query.

The chain is listed up to the states that settle the event, and its mass is followed with no subtraction. A value is
called exactly 0 or 1 only if that follows from the graph of a chain of which no move and no start is missing.
"""

import math
from collections.abc import Iterator

import numpy as np

from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, MAY_BE_ABOVE_ZERO, UNDERFLOW, StartLaw
from lundberg.compiler.chains.stationary import widening_starts
from lundberg.compiler.methods.exact.chain_mean import Total
from lundberg.compiler.methods.exact.question import Question, with_counts
from lundberg.compiler.methods.exact.truncation import LOOSE, TIGHT, Truncation, Widening
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Grassmann, Taksar and Heyman (1985)"
COUNTED = ", in which parts that are alike are counted"


def plan(question: Question, deadline: float, starts: Iterator[StartLaw] | None = None) -> Plan:
    """`starts` are ever wider truncations of a law that replaces the model's own start."""
    if starts is None:
        question = with_counts(question)
    search = Widening(question, starts or widening_starts(question.process, deadline), deadline)
    found, start = search.run(), search.start
    chain, passage = found.chain, found.passage
    if passage.log_probability == -math.inf:
        timed = question.event.first > 0 or question.event.last < math.inf or question.timed
        reason = f"no path of the chain reaches the target{' in that time' if timed else ''}"
        return _zero(question, reason, chain.lossy or start.lossy)
    findings = _findings(found, start)
    if passage.certain and not question.coefficients and start.complete and not chain.lossy:
        summary = "exactly 1: every path of the chain ends in the target"
        return Plan("exact", summary, Computation(Known(Estimate(0.0))), findings=findings)
    estimate = _mean(found, found.total) if found.total else _probability(found)
    extreme = passage.log_probability < LOG_NEAR_UNDERFLOW or -LOG_NEAR_UNDERFLOW < abs(estimate.log_value) < math.inf
    if (extreme and (chain.lossy or chain.faint or start.lossy)) or (
        chain.hangs_on_faint_moves and not passage.certain
    ):
        raise NotApplicable(UNDERFLOW)
    warnings = (*start.warnings, *([_unbounded(found)] if found.doubt else []))
    summary = _summary(question, found, start)
    return Plan("exact", summary, Computation(Known(estimate)), SOURCE, findings, warnings=warnings)


def _probability(found: Truncation) -> Estimate:
    """The middle of the bounds."""
    log_value = min(found.passage.log_probability + math.log1p(found.gap), 0.0)
    return Estimate(log_value, _shown(found.gap + found.passage.rel_error))


def _mean(found: Truncation, total: Total) -> Estimate:
    """Where gains and losses nearly cancel, the solvers' errors grow by as much."""
    hit, error = float(log_sum(found.passage.hit[0])), found.passage.rel_error + total.rounding
    if total.log_terms == -math.inf:
        return Estimate(-math.inf)
    if total.cancels:
        within = math.exp(min(total.log_terms - hit, 700)) * (error + found.gap)
        return Estimate(-math.inf, warnings=(f"gains and losses cancel, so the mean is 0 only to within {within:.0e}",))
    error = found.gap + (error * math.exp(total.log_terms - total.log_size) - total.rounding)
    warnings = ("gains and losses nearly cancel, so the mean has lost most of its digits",) if error > 2 * LOOSE else ()
    return Estimate(total.log_size - hit, _shown(error), int(np.sign(total.gain - total.loss)), warnings)


def _shown(error: float) -> float:
    return error if error > TIGHT else 0.0


def _zero(question: Question, reason: str, lossy: bool) -> Plan:
    caveat = ", but for outcomes of draws that are less likely than 1e-300" if lossy else ""
    if question.coefficients:
        raise NotApplicable(f"the mean is undefined, as the event has probability 0: {reason}{caveat}")
    zero = Computation(Known(Estimate(-math.inf)))
    if lossy:
        return Plan("exact", reason + caveat, zero, warnings=(MAY_BE_ABOVE_ZERO,))
    return Plan("exact", f"exactly 0: {reason}", zero)


def _unbounded(found: Truncation) -> str:
    return f"the chain is cut off after {found.chain.size:,} states, and the mean beyond is not bounded: {found.doubt}"


def _is_whole(found: Truncation, start: StartLaw) -> bool:
    return found.chain.complete and start.log_neglected == -math.inf


def _summary(question: Question, found: Truncation, start: StartLaw) -> str:
    event = question.event
    how = "state elimination" if event.first <= 0 and event.last == math.inf else "the transient law"
    cut = ", truncated with no bound" if found.doubt or start.warnings else ", truncated with bounds from both sides"
    listed = f"{found.chain.size:,} states{COUNTED * question.counted}"
    return f"{how} on a chain of {listed}{'' if _is_whole(found, start) else cut}"


def _findings(found: Truncation, start: StartLaw) -> tuple[Finding, ...]:
    decided = Finding("states decide", "holds", "the query uses only states, and they move by themselves")
    size = found.chain.size
    if _is_whole(found, start):
        return decided, Finding("finite chain", "holds", f"{size:,} states matter, and all are listed")
    if found.doubt or start.warnings:
        return decided, Finding("truncation", "unknown", _unbounded(found) if found.doubt else start.warnings[0])
    detail = f"paths that leave the first {size:,} states change the value by a share of at most {found.gap:.1g}"
    return decided, Finding("truncation", "holds", detail)
