"""What the heavy-tailed methods say about their assumptions and their asymptotic formula."""

import math

from lundberg.compiler.laws.tails import Tail
from lundberg.compiler.plan import Finding
from lundberg.compiler.words import tail_words


def tail_findings(tail: Tail) -> tuple[Finding, Finding]:
    if tail.index <= 1:
        moments = "infinite toward the target, which makes `ever` certain; this query ends paths sooner"
    else:
        variance = "and so is the variance" if tail.index > 2 else "and the variance is infinite, which does no harm"
        moments = f"finite toward the target, {variance}"
    return (
        Finding("tail index", "holds", f"the heaviest tail toward the target is {tail_words(tail)}"),
        Finding("finite mean", "holds", f"the jumps' mean is {moments}"),
    )


def decay_note(tail: Tail, power: float) -> str:
    cause = f"`decay` is 0, because {tail.law} has no exponential moment"
    if power == math.inf:
        return f"{cause}: the probability falls faster than any power of the level, and slower than any exponential."
    return f"{cause}: the probability falls like the level to the power -{power:.6g}."
