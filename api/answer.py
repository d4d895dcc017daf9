"""Carries out one plan."""

from dataclasses import dataclass, replace

from lundberg.api.errors import LundbergError
from lundberg.compiler.plan import Plan
from lundberg.runtime.execution import weights
from lundberg.runtime.execution.chunks import Crew
from lundberg.runtime.execution.driver import Ending, Observer, StoppingRule, is_near_zero, simulate
from lundberg.runtime.spec import Computation, Estimate, OutOfTime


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


def carry_out(
    plan: Plan, rule: StoppingRule, seed: int, deadline: float, crew: Crew, observe: Observer | None
) -> Answer:
    """Raises `OutOfTime` if the deadline leaves nothing to report."""
    answer = Answer(method=plan.method, summary=plan.summary, log_asymptote=plan.log_asymptote)
    if isinstance(plan.spec, Computation):
        computed = plan.spec.solver.solve(deadline)
        return replace(answer, estimate=computed, warnings=plan.warnings + computed.warnings)

    run = simulate(plan.spec.sampler, rule, seed, deadline, crew, observe)
    tally, estimate = run.tally, run.tally.estimate()
    if not tally.roots and run.ending == "out_of_time":
        raise OutOfTime
    diagnostics = weights.diagnose(tally)
    warnings = plan.warnings + weights.warnings(tally, diagnostics)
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
