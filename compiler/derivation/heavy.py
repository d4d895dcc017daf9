"""The section for a target that takes a big jump: its tails, and the asymptotic formula beside a short run."""

import math
from collections.abc import Sequence

from lundberg.compiler.assumptions.bearings import long_run_change, tails_toward
from lundberg.compiler.assumptions.ways import Way
from lundberg.compiler.derivation.record import AsymptoteBesideRun, Block, Grid, Section, Sentence
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.plan import Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import first_few, power_of_e, tail_words, vector

_LOG_10 = math.log(10)
_SHOWN = 8  # rows of a table
_CLOSE = 1.25  # the factor within which the formula counts as close
_CLEAR = 3  # standard errors, so that noise seldom makes the formula look far off
_LARGEST_LOG = 700  # exp overflows at 709


def heavy_section(problem: Problem, comparison: AsymptoteBesideRun | None, others: Sequence[Way]) -> Section:
    """`others` are the pieces of the target that a tilt does reach."""
    tails = [
        f"the upper tail of {name} is {tail_words(tail)}" for name, tail in tails_toward(problem).items() if tail.heavy
    ]
    mean = long_run_change(problem.kernel, problem.kernel.mean)
    blocks: list[Block] = [
        Sentence(
            f"Toward the target, {first_few(tails, '; ')}. So the mean of exp(θ·increment) is infinite for every θ "
            "that points that way, and no tilt exists there. Paths that hit that way follow their usual drift, "
            f"{vector(mean)}, until a big jump takes them to the target."
        )
    ]
    if others:
        blocks.append(Sentence("Other pieces need no big jump. At near levels they can still be the likelier ones:"))
        rows = ((piece.label, vector(piece.tilt), power_of_e(-piece.exponent)) for piece in others[:_SHOWN])
        blocks.append(Grid(("piece", "θ", "exp(−I)"), tuple(rows)))
    if comparison:
        formula, estimate = (power_of_e(x * _LOG_10) for x in (comparison.log10_asymptote, comparison.log10_estimate))
        row = (formula, f"{estimate} ± {100 * comparison.rel_error:.2g} %", f"{comparison.ratio:.3g}")
        blocks.append(Sentence("The asymptotic formula counts only the big jump. Beside a short run with the seed 0:"))
        blocks.append(Grid(("asymptotic formula", "estimate", "formula / estimate"), (row,)))
        if abs(math.log(comparison.ratio)) > math.log(_CLOSE) + _CLEAR * comparison.rel_error:
            blocks.append(Sentence("The formula is a limit for far levels. At this one, trust the estimate."))
    return Section("The heavy tail", tuple(blocks))


def comparison_of(subject: Subject, plan: Plan) -> AsymptoteBesideRun | None:
    if plan.method != "big-jump" or plan.log_asymptote is None or (estimate := subject.estimate(plan)) is None:
        return None
    gap = plan.log_asymptote - estimate.log_value
    if not abs(gap) < _LARGEST_LOG:
        return None
    return AsymptoteBesideRun(
        plan.log_asymptote / _LOG_10, estimate.log_value / _LOG_10, estimate.rel_error, math.exp(gap)
    )
