"""Exact long-run averages, where integer states that can be listed decide the query.

The value is a sum over the long-run law. Where that is cut, the states beyond add at most their mass times the
formula's greatest size, and the list grows until that cannot matter.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, MAY_BE_ABOVE_ZERO, UNDERFLOW, StartLaw
from lundberg.compiler.chains.dependence import require_chain
from lundberg.compiler.chains.drift.boxes import greatest_size
from lundberg.compiler.chains.independent import independent_parts
from lundberg.compiler.chains.parts import has_many_states
from lundberg.compiler.chains.parts.alike import counted
from lundberg.compiler.chains.parts.laws import product_laws
from lundberg.compiler.chains.time_average import time_averages
from lundberg.compiler.long_run.subject import Average
from lundberg.compiler.methods.exact.chain import COUNTED, SOURCE
from lundberg.compiler.methods.exact.chain_mean import Total, signed_logs
from lundberg.compiler.methods.exact.parts import independence
from lundberg.compiler.methods.exact.truncation import LOOSE, TIGHT
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan
from lundberg.compiler.words import count
from lundberg.runtime.formulas.expr import ONE
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import ModelFault
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.spec import Computation, Estimate, Known

_LONG_LIST = 10_000  # states; past this a longer list costs seconds, so a bound within `LOOSE` will do


def plan(average: Average) -> Plan:
    if average.process.walks:
        raise NotApplicable(f"the query depends on the walk `{average.process.walks[0].name}`, not on states alone")
    require_chain(average.process)
    found, mean = _by_structure(average)
    if not average.conditional:
        return found
    _, share = _by_structure(replace(average, value=None))
    if share.log_value == -math.inf:
        raise NoValidMethod("the mean is undefined, as the condition's long-run share is 0")
    ratio = replace(mean, log_value=mean.log_value - share.log_value, rel_error=mean.rel_error + share.rel_error)
    return replace(found, spec=Computation(Known(ratio)))


def _by_structure(average: Average) -> tuple[Plan, Estimate]:
    process, deadline, how = average.process, average.budget.deadline, ""
    if has_many_states(process) and len(parts := independent_parts(process)) > 1:
        try:
            found, value = _summed(average, product_laws(parts, math.inf, [average.formula], deadline))
        except NoValidMethod:
            raise
        except NotApplicable:
            pass  # the whole list may yet be short
        else:
            summary = f"the product of the long-run laws of {len(parts):,} independent parts"
            return replace(found, summary=summary, findings=(independence(len(parts)),)), value
    if census := counted(process, [average.condition, average.value or ONE]):
        (process, translate), how = census, COUNTED
        value_there = average.value and translate(average.value)
        average = replace(average, process=process, condition=translate(average.condition), value=value_there)
    found, value = _summed(average, time_averages(process, deadline))
    return replace(found, summary=found.summary + how), value


def _summed(average: Average, laws: Iterator[StartLaw]) -> tuple[Plan, Estimate]:
    log_size = _log_greatest_size(average)
    best: tuple[StartLaw, Total, float] | None = None
    obstacle = NotApplicable("the states that matter lie beyond those that can be listed")
    try:
        for law in laws:
            total = _total(average, law)
            gap = _gap(total, law, log_size)
            best = (law, total, gap) if gap <= LOOSE else best
            if gap <= (TIGHT if law.size < _LONG_LIST else LOOSE):
                break
            if log_size == math.inf and gap < math.inf:
                obstacle = NoValidMethod("the formula grows as fast as the mass falls, so the mean may be infinite")
    except NotApplicable as refusal:
        obstacle = refusal
    except Unsolvable as limit:
        obstacle = NotApplicable(f"the chain is too large to solve: {limit}")
    if best is None:
        raise obstacle
    return _plan(*best, bounded=log_size < math.inf), _estimate(*best[1:])


def _log_greatest_size(average: Average) -> float:
    """A formula that is 0 in doubles may only have underflowed."""
    if not average.process.states:
        return 0.0
    size = greatest_size(average.process, average.value or ONE, average.condition, 0.0)
    return math.log(size) if size else LOG_NEAR_UNDERFLOW if average.value else -math.inf


def _total(average: Average, law: StartLaw) -> Total:
    signs, sizes = signed_logs(average.formula, law.values)
    if undefined := np.flatnonzero(~(sizes < np.inf))[:1].tolist():
        state = average.process.describe(law.values[:, undefined[0]].tolist())
        message = f"the formula whose mean is asked for is undefined when {state}"
        raise ModelFault(average.site, message, "look for a division by 0, or the log or root of a negative")
    gain, loss = (float(log_sum((sizes + law.log_probabilities)[side])) for side in (signs > 0, signs < 0))
    return Total(gain, loss, law.log_neglected + float(sizes.max()))


def _gap(total: Total, law: StartLaw, log_size: float) -> float:
    """The share by which the states beyond the list can change the value."""
    if law.log_neglected == -math.inf or log_size == -math.inf:
        return 0.0
    if total.log_terms == -math.inf:
        return math.inf
    log_beyond = law.log_neglected + log_size if log_size < math.inf else total.at_edge
    return math.exp(min(log_beyond - (total.log_terms if total.cancels else total.log_size), 0.0))


def _plan(law: StartLaw, total: Total, gap: float, bounded: bool) -> Plan:
    states, whole, warnings = count(law.size, "state"), law.log_neglected == -math.inf, law.warnings
    if not whole and not bounded:
        warnings += (f"the chain is cut off after {states}, and the formula may outgrow the fall of the mass beyond",)
    if whole:
        cut, finding = "", Finding("long-run law", "holds", f"paths end among {states}, and all are listed")
    elif warnings:
        cut, finding = ", truncated with no bound", Finding("long-run law", "unknown", warnings[0])
    else:
        detail = f"the states beyond the first {law.size:,} change the value by a share of at most {gap:.1g}"
        cut, finding = ", truncated with bounds from both sides", Finding("long-run law", "holds", detail)
    summary = f"the long-run law of a chain, on {states}{cut}"
    if total.log_terms == -math.inf and law.lossy:
        warnings += (MAY_BE_ABOVE_ZERO,)
    elif total.log_terms == -math.inf:
        summary = "exactly 0: no state in which paths can end adds to it"
    elif law.lossy and abs(total.log_terms) > -LOG_NEAR_UNDERFLOW:
        raise NotApplicable(UNDERFLOW)
    return Plan("exact", summary, Computation(Known(_estimate(total, gap))), SOURCE, (finding,), warnings=warnings)


def _estimate(total: Total, gap: float) -> Estimate:
    if total.log_terms == -math.inf:
        return Estimate(-math.inf)
    if total.cancels:
        within = math.exp(min(total.log_terms, 700)) * (total.rounding + gap)
        return Estimate(-math.inf, warnings=(f"gains and losses cancel, so the mean is 0 only to within {within:.0e}",))
    error = gap + total.rounding * math.expm1(total.log_terms - total.log_size)
    return Estimate(total.log_size, error if error > TIGHT else 0.0, int(np.sign(total.gain - total.loss)))
