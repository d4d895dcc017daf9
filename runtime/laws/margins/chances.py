"""A place in a law as the pair log P(X ≤ x), log P(X > x), and searches for the x at a place."""

from collections.abc import Callable

import numpy as np

from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

Place = tuple[Floats, Floats]
Reached = Callable[[Floats, Ints], Bools]  # whether x is at or past the wanted place, in each of these lanes

_POLISHED = -100.0  # below this log, SciPy's normal quantile has lost a few digits
_TIE = 1e-12  # a step of a cdf that is this near the wanted score reaches it: quantile(L, cdf(L, k)) is k
_SIGN = np.int64(-(2**63))


def log_rest(logs: Floats) -> Floats:
    """log(1 - exp(logs))."""
    return np.where(logs > -np.log(2), np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))


def balanced(lower: Floats, upper: Floats) -> Place:
    """The larger chance is taken from the smaller, which has more digits."""
    left, least = lower < upper, np.minimum(lower, upper)
    rest = log_rest(np.minimum(least, 0.0))
    return np.where(left, least, rest), np.where(left, rest, least)


def log_between(first: Place, second: Place) -> Floats:
    """The log of the mass between two places, from whichever tails are the smaller."""
    return np.where(first[1] < second[0], log_difference(first[1], second[1]), log_difference(second[0], first[0]))


def place_of(z: Floats) -> Place:
    from scipy.special import log_ndtr

    return log_ndtr(z), log_ndtr(-z)


def score_of(lower: Floats, upper: Floats) -> Floats:
    from scipy.special import log_ndtr, ndtri_exp

    least = np.minimum(lower, upper)
    z = np.asarray(ndtri_exp(least), np.float64)
    if (far := (least < _POLISHED) & (least > -1e300)).any():
        z[far] += (log_ndtr(z[far]) - least[far]) / (z[far] + 1 / z[far])
    return np.where(lower < upper, z, -z)


def just_short(z: Floats) -> Floats:
    """The score that a step has to reach."""
    return np.where(np.isfinite(z), z - _TIE * np.maximum(np.abs(z), 1), z)


def least_double(reached: Reached, low: Floats, high: Floats) -> Floats:
    """The least x from `low` to `high` that has reached the place. It halves the count of doubles that are left."""
    below, above, lanes = _rank(low) - 1, _rank(high), np.arange(len(low))
    while len(lanes := lanes[below[lanes] + 1 < above[lanes]]):
        middle = (below[lanes] >> 1) + (above[lanes] >> 1) + (below[lanes] & above[lanes] & 1)
        past = reached(_flip(middle).view(np.float64), lanes)
        above[lanes[past]], below[lanes[~past]] = middle[past], middle[~past]
    return _flip(above).view(np.float64)


def least_count(reached: Reached, low: Floats, high: Floats, guess: Floats, reach: Floats) -> Floats:
    """The same among whole numbers from 0. It is quick where the answer is within `reach` of the guess."""
    below, above, lanes = low - 1, np.minimum(high, 1e300), np.arange(len(low))
    trials = [guess + reach, guess - reach]
    while len(lanes := lanes[above[lanes] - below[lanes] > np.maximum(1, 1e-15 * above[lanes])]):
        a, b = below[lanes], above[lanes]
        middle = np.where(b > 4 * (a + 2), np.sqrt(a + 2) * np.sqrt(b), (a + b) / 2)
        middle = np.floor(np.fmax(np.fmin(trials.pop()[lanes], b - 1), a + 1) if trials else middle)
        past = reached(middle, lanes)
        above[lanes[past]], below[lanes[~past]] = middle[past], middle[~past]
    return np.where(above < 1e300, above, np.inf)


def _rank(x: Floats) -> Ints:
    """Integers in the order of the doubles."""
    return _flip(np.array(x, np.float64).view(np.int64))


def _flip(bits: Ints) -> Ints:
    return np.where(bits < 0, _SIGN - np.minimum(bits, -1), bits)
