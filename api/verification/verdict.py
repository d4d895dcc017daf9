"""Whether the methods' answers to one query agree.

An answer counts if its own run finds no fault with it and it is precise enough for a normal interval. Two that count
disagree if they lie more than z of their joint standard errors apart, where Bonferroni's rule sets z so that right
methods are said to disagree with a chance of 1e-5 for the whole query. One that a bound refutes disagrees too. Methods
that share a mistake, in the model's reading say, still agree.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import combinations
from statistics import NormalDist
from typing import Literal

from lundberg.api.answer import REFUTED, in_words, is_distrust, refutes
from lundberg.api.errors import TimeLimit
from lundberg.api.result import Result
from lundberg.api.writing.digits import WIDE, percent
from lundberg.compiler.plan import Bound
from lundberg.runtime.spec import Estimate

Verdict = Literal["agree", "disagree", "only one method"]

ROUGHEST = 0.1  # a larger relative error rests on too few hits to be normal, and would agree with nearly anything
_FALSE_ALARM = 1e-5
_ROUNDING = 1e-6  # of a value; laws that are integrated numerically are no finer
_LATE_HITS = 0.0025  # as an error against a probability of 1, of which paths lack the few hits that come very late
_NEXT_WHOLE = Decimal("0.25")  # as a standard error, it lets noise carry a whole root to its neighbour and no further
_HEDGE = re.compile("may be too")  # low, short or narrow


@dataclass(frozen=True)
class Opinion:
    """One method's result. `flaw` says why it does not count toward the verdict, and is empty if it does."""

    method: str
    result: Result
    flaw: str


def flaw_of(result: Result) -> str:
    if isinstance(result.error, TimeLimit):
        return "its share of the time ran out before it had an estimate"
    if result.error:
        return str(result.error)
    if result.diagnostics and not result.diagnostics.hits:
        return f"none of its {result.paths:,} paths hit"
    for warning in result.warnings:
        if REFUTED not in warning and (is_distrust(warning) or _HEDGE.search(warning)):
            return warning
    if result.rel_error is None:
        return "it has no interval"
    return f"its error of {percent(result.rel_error)} is too large to compare" if result.rel_error > ROUGHEST else ""


def estimate_of(probability: Result) -> Estimate:
    log10 = probability.log10
    return Estimate(-math.inf if log10 is None else log10 * math.log(10), probability.rel_error or 0.0)


def judge(opinions: Sequence[Opinion], bounds: Sequence[Bound]) -> tuple[Verdict, str]:
    """The verdict and its reason. Bounds are given only for a probability."""
    counted = [opinion for opinion in opinions if not opinion.flaw]
    for opinion in counted:
        refutations = [w for w in opinion.result.warnings if REFUTED in w] + [
            f"a bound refutes it, as the probability is {in_words(bound)}"
            for bound in bounds
            if refutes(bound, estimate_of(opinion.result))
        ]
        if refutations:
            return "disagree", f"{opinion.method} gives {opinion.result.text}: {refutations[0]}"
    for zero in (o for o in counted if o.result.is_probability and not o.result.decimal):
        for other in (o for o in opinions if o.result.diagnostics and o.result.diagnostics.hits):
            return "disagree", f"{zero.method} gives 0, but paths of {other.method} hit"
    if len(counted) < 2:
        names = f"no method but {counted[0].method}" if counted else "no method"
        return "only one method", f"{names} gave a value that can be compared"
    distances = {(a.method, b.method): _distance(a.result, b.result) for a, b in combinations(counted, 2)}
    (first, second), furthest = max(distances.items(), key=lambda pair: pair[1])
    allowed = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(distances))
    apart = f"{furthest:,.1f} standard errors apart, where chance explains up to {allowed:.1f}"
    if furthest > allowed:
        return "disagree", f"{first} and {second} are {apart}"
    return "agree", f"{first} and {second} are {apart}" if len(distances) == 1 else f"the furthest two are {apart}"


def _distance(a: Result, b: Result) -> float:
    """In joint standard errors; of the logs for probabilities, whose intervals are symmetric there."""
    assert a.decimal is not None and b.decimal is not None
    if a.decimal == b.decimal:
        return 0.0
    errors = [math.hypot(result.rel_error or 0.0, _ROUNDING) for result in (a, b)]
    if a.is_probability:
        errors += [_LATE_HITS for result in (a, b) if result.decimal == 1 and not result.paths]
        return abs(estimate_of(a).log_value - estimate_of(b).log_value) / math.hypot(*errors)
    if not (a.decimal.is_finite() and b.decimal.is_finite()):
        return math.inf
    spreads = [
        WIDE.multiply(value, Decimal(error)) for value, error in zip((a.decimal, b.decimal), errors, strict=True)
    ]
    if any(result.paths and result.interval and not any(end % 1 for end in result.interval) for result in (a, b)):
        spreads.append(_NEXT_WHOLE)
    largest = max(spread.copy_abs() for spread in spreads)
    gap, *parts = (float(WIDE.divide(x, largest)) for x in (WIDE.subtract(a.decimal, b.decimal), *spreads))
    return abs(gap) / math.hypot(*parts)
