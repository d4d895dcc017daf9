"""Numbers as they stand in the compiler's sentences."""

import math
from collections.abc import Iterable, Sequence

from lundberg.compiler.laws.tails import Tail
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process

_FEW = 4
_LARGEST_LOG = 700  # doubles end near exp(±709)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Sequence[str], separator: str) -> str:
    more = [f"and {len(items) - _FEW:,} more"] * (len(items) > _FEW)
    return separator.join([*items[:_FEW], *more])


def power_of_e(logarithm: float, digits: int = 3) -> str:
    """Also beyond the range of a double."""
    if abs(logarithm) < _LARGEST_LOG or not math.isfinite(logarithm):
        return f"{math.exp(logarithm):.{digits}g}"
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.{digits}g}e{exponent:.0f}"


def vector(values: Iterable[float]) -> str:
    """One number stands alone."""
    return _bracketed(["undefined" if math.isnan(x) else f"{x + 0.0:.6g}".replace("inf", "∞") for x in values])


def walk_names(process: Process) -> str:
    """In the form of `vector`. A model's only vector keeps its own name."""
    names = [walk.name for walk in process.walks]
    stems = {name.partition("[")[0] for name in names}
    return stems.pop() if len(stems) == 1 else _bracketed(names)


def _bracketed(entries: Sequence[str]) -> str:
    return entries[0] if len(entries) == 1 else f"[{', '.join(entries)}]"


def combination(weights: Floats, names: list[str]) -> str:
    """A sum of walks, such as `A - 2 B`."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms)
    return text.removeprefix("+ ") if text.startswith("+") else text.replace("- ", "-", 1)


def tail_words(tail: Tail) -> str:
    if tail.kind == "bounded":
        return "bounded"
    if tail.heavy:
        return f"{tail.kind}{f' with index {tail.index:.6g}' if tail.index < math.inf else ''} ({tail.law})"
    if tail.edge == math.inf:
        return f"light ({tail.law}), with a cumulant that is finite for every tilt that way"
    domain = f"{'up to' if tail.finite_at_edge else 'below'} {tail.edge:.6g}"
    return f"light ({tail.law}), with a cumulant that is finite for tilts of size {domain} that way"
