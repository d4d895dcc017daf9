"""Fits a broken line to the logarithm of a falling chance, with knots where it falls or bends."""

from collections.abc import Callable

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.profiles import FAR, GapProfile

_FALL = 0.7  # the most between knots: above the steps that a cloud's points leave, which are no true cliffs
_CORNER, _GRADING = 0.1, 6.0  # a fall this large may hide a cliff's foot, if its neighbour is this many times narrower
_PARTS = np.arange(1, 6)[:, None] / 6
_ROUNDS = 40  # sixfold each, which places a cliff among sizes that differ by thirty orders
_BEND = 0.02  # a knot this near the line between its neighbours is dropped
_KNOTS_PER_LEVEL = 5  # beyond this many knots for each unit of the log, the line is fitted more loosely
_THINNINGS, _LOOSENING = 10, 1.3


def fitted(log_chance: Callable[[Floats], Floats], guesses: Floats, start: float, resolution: float) -> GapProfile:
    """The chance must be constant beyond the first and the last of the guesses. `start` is always a knot."""
    knots = np.unique(np.append(guesses, start).clip(-FAR / 4, FAR / 4))
    logs = log_chance(knots)
    for _ in range(_ROUNDS):
        widths, falls = np.diff(knots), -np.diff(logs)
        beside = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        rough = (falls > _FALL) | ((falls > _CORNER) & (widths > _GRADING * beside))
        rough = np.flatnonzero(rough & (widths > resolution + 64 * np.spacing(np.abs(knots[1:]))))
        if not len(rough):
            break
        new, places = (knots[rough] + _PARTS * widths[rough]).T.ravel(), np.repeat(rough + 1, len(_PARTS))
        knots, logs = np.insert(knots, places, new), np.insert(logs, places, log_chance(new))
    knots, logs = _thinned(knots, np.maximum.accumulate(logs[::-1])[::-1], start)
    return GapProfile(np.concatenate([[-FAR], knots, [FAR]]), np.concatenate([logs[:1], logs, logs[-1:]]))


def _thinned(knots: Floats, logs: Floats, kept: float) -> tuple[Floats, Floats]:
    """No two neighbours are dropped in one pass."""
    bend, most = _BEND, _KNOTS_PER_LEVEL * (logs[0] - logs[-1] + 1)
    for turn in range(_THINNINGS):
        inner = np.arange(1 + turn % 2, len(knots) - 1, 2)
        inner = inner[knots[inner] != kept]
        fall = logs[inner - 1] - logs[inner + 1]
        share = (knots[inner] - knots[inner - 1]) / (knots[inner + 1] - knots[inner - 1])
        idle = inner[(fall <= _FALL) & (np.abs(logs[inner - 1] - share * fall - logs[inner]) <= bend)]
        knots, logs = np.delete(knots, idle), np.delete(logs, idle)
        bend *= _LOOSENING if len(knots) > most else 1.0
    return knots, logs
