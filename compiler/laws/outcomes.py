"""Lists the outcomes of a law that has countably many."""

from collections.abc import Sequence

import numpy as np

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.arguments import checked_arguments, row_numbers
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Drawing, Named, Row

MAX_OUTCOMES = 20_000_000  # at three numbers each, about 500 MB
LOG_SMALLEST = float(np.log(1e-300))  # near the smallest double, below which a chance cannot be held
_GROWTH = 1.5  # of the search for a law's end: faster would list more outcomes past it


def outcomes(drawing: Drawing, frame: Frame, count: int) -> tuple[Ints, Floats, Floats] | None:
    """The lane, the value (components, m) and the probability of each outcome, by lane; None for an uncountable law.

    Outcomes of counts that are less likely than 1e-300 are left out. Raises `NotApplicable` beyond `MAX_OUTCOMES`.
    """
    law = drawing.law
    if isinstance(law, Row):
        rows = law.matrix.values[row_numbers(law, frame, count, drawing.site)]
        lanes, columns = np.nonzero(rows > 0)
        return lanes, columns[None].astype(np.float64), rows[lanes, columns]
    if not isinstance(law, Named):
        return None
    family = FAMILIES[law.family]
    if isinstance(family, ListedFamily):
        arguments = checked_arguments(family, law.arguments, frame, drawing.site)
        _limit(family.name, len(arguments[0]) * count)
        chances = np.broadcast_to(family.probabilities(arguments).T, (count, len(arguments[0])))
        lanes, picks = np.nonzero(chances)
        return lanes, np.atleast_2d(family.entries(arguments, picks, lanes)), chances[lanes, picks]
    if isinstance(family, ScalarFamily) and family.whole:
        arguments = checked_arguments(family, law.arguments, frame, drawing.site)
        lanes, values, logs = counts(family, [np.broadcast_to(a, count) for a in arguments], LOG_SMALLEST)
        chances = np.exp(logs)
        return lanes, values[None], chances / np.bincount(lanes, chances)[lanes]
    return None


def counts(family: ScalarFamily, arguments: Sequence[Floats], log_smallest: float) -> tuple[Ints, Floats, Floats]:
    """The lane, the value and the log probability of each outcome that is likely enough. The law has one mode."""
    with np.errstate(all="ignore"):
        centre = np.asarray(np.round(family.moments(arguments)[0]), np.float64)
        low, high = (_reach(family, arguments, centre, end, log_smallest) for end in family.bounds(arguments))
    _limit(family.name, float((high - low + 1).sum()))
    sizes = (high - low + 1).astype(np.intp)
    lanes = np.repeat(np.arange(len(sizes)), sizes)
    values = np.arange(len(lanes)) + (low - sizes.cumsum() + sizes)[lanes]
    logs = family.log_density(NUMPY, values, [argument[lanes] for argument in arguments])
    kept = logs >= log_smallest
    return lanes[kept], values[kept], logs[kept]


def _reach(family: ScalarFamily, arguments: Sequence[Floats], centre: Floats, end: Floats, cut: float) -> Floats:
    """A point from `centre` toward `end` beyond which nothing is likely enough."""
    room, distance = np.abs(end - centre), np.ones_like(centre)
    while True:
        point = centre + np.sign(end - centre) * np.minimum(distance, room)
        going = (distance < np.minimum(room, MAX_OUTCOMES)) & (family.log_density(NUMPY, point, arguments) >= cut)
        if not going.any():
            return np.asarray(point)
        distance[going] = np.ceil(distance[going] * _GROWTH)


def _limit(name: str, size: float) -> None:
    if not size <= MAX_OUTCOMES:
        raise NotApplicable(f"the draws of {name} have more than {MAX_OUTCOMES:,} outcomes to list")
