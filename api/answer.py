"""Carries out one plan, and holds a simulated value against the bounds."""

import re
import time
from dataclasses import dataclass, replace
from functools import partial

from lundberg.api.errors import LundbergError
from lundberg.api.writing.digits import brief
from lundberg.compiler.plan import Bound, Plan
from lundberg.runtime.cutoff import within
from lundberg.runtime.execution import weights
from lundberg.runtime.execution.chunks import Crew
from lundberg.runtime.execution.driver import Ending, Observer, StoppingRule, is_near_zero, simulate
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import Computation, Estimate, OutOfTime

REFUTED = "do not trust the value: a bound refutes it"
# A warning with these words makes its answer doubtful, whichever method or inner run it comes from.
_DISTRUST = re.compile("do not trust|cannot be trusted|mean is infinite|is likely too low|paths hit, so there is no")
_REFUTING_ERRORS = 5  # between a value and a bound; wide, as the mean of skewed weights is often a little low
_GRACE = 0.5  # seconds that the bounds may take past the deadline, so that a run cut short is tested too


@dataclass(frozen=True)
class Answer:
    """What a query came to. It has no estimate if it failed, or ended before the first chunk or hit."""

    estimate: Estimate | None = None
    ending: Ending = "done"
    method: str | None = None
    summary: str = ""
    paths: int = 0
    warnings: tuple[str, ...] = ()
    diagnostics: weights.Diagnostics | None = None
    log_asymptote: float | None = None
    bounds: tuple[float, float] | None = None  # an interval that is not the normal one
    error: LundbergError | None = None


def is_distrust(warning: str) -> bool:
    return bool(_DISTRUST.search(warning))


def in_words(bound: Bound) -> str:
    return f"at {'least' if bound.side == 'lower' else 'most'} {brief(bound.log_value)}, from {bound.source}"


def refutes(bound: Bound, probability: Estimate) -> bool:
    beyond = probability.log_value - bound.log_value
    return (beyond if bound.side == "upper" else -beyond) > _REFUTING_ERRORS * probability.rel_error


class Audit:
    """Warns of the bounds that refute a probability. It seeks them once, for the first that it is shown."""

    def __init__(self, plan: Plan, deadline: float) -> None:
        self._plan, self._deadline = plan, deadline
        self._bounds: tuple[Bound, ...] | None = None

    def bounds(self, probability: Estimate) -> tuple[Bound, ...]:
        if self._bounds is None:
            log_claim = probability.log_value + _REFUTING_ERRORS * probability.rel_error
            self._bounds = self._plan.bounds(log_claim, max(self._deadline, time.monotonic() + _GRACE))
        return self._bounds

    def of_probability(self, probability: Estimate) -> tuple[str, ...]:
        return tuple(
            f"{REFUTED}, as the event's probability came out as {brief(probability.log_value)} but is {in_words(bound)}"
            for bound in self.bounds(probability)
            if refutes(bound, probability)
        )

    def of_tally(self, tally: Tally) -> tuple[str, ...]:
        """The mean weight is the event's probability, also where the query is a mean given that event."""
        probability = replace(tally, ratio=None).estimate()
        return self.of_probability(probability) if probability and tally.hits > 1 else ()


def carry_out(
    plan: Plan, rule: StoppingRule, seed: int, deadline: float, crew: Crew, observe: Observer | None
) -> Answer:
    """Raises `OutOfTime` if the deadline leaves nothing to report."""
    answer = Answer(method=plan.method, summary=plan.summary, log_asymptote=plan.log_asymptote)
    if isinstance(plan.spec, Computation):
        computed = within(deadline, partial(plan.spec.solver.solve, deadline))
        return replace(answer, estimate=computed, warnings=plan.warnings + computed.warnings)

    audit = None if rule.rough else Audit(plan, deadline).of_tally
    run = simulate(plan.spec.sampler, rule, seed, deadline, crew, observe, audit)
    tally, estimate = run.tally, run.tally.estimate()
    if not tally.roots and run.ending == "out_of_time":
        raise OutOfTime
    diagnostics = weights.diagnose(tally)
    warnings = plan.warnings + weights.warnings(tally, diagnostics)
    if audit and run.ending != "interrupted":
        warnings += audit(tally)
    if is_near_zero(tally, rule.rel_error) and not diagnostics.heavy_tail:
        warnings += ("the mean cannot be told from 0, so no number of paths gives it a small relative error",)
    return replace(
        answer,
        estimate=estimate and replace(estimate, extras=plan.spec.extras),
        ending=run.ending,
        paths=tally.roots,
        warnings=warnings,
        diagnostics=diagnostics,
    )
