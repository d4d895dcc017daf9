"""Doubles as the fractions that they stand for, so that 0.1 + 0.2 − 0.3 is 0 in a proof as it is in the model."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

Fractions = NDArray[np.object_]

ULPS = 4  # the rounding of a typed number, and of a product or two of such numbers
_DIGITS, _DENOMINATOR = 12, 100_000  # longer fractions lie so densely that one would fit any double by chance


@lru_cache(maxsize=65_536)
def fraction(value: float) -> Fraction:
    """The short decimal or simple fraction that rounds to the value; failing that, the double itself."""
    exact, slack = Fraction(value), ULPS * math.ulp(value)
    if abs((decimal := Fraction(f"{value:.{_DIGITS}g}")) - exact) <= slack:
        return decimal
    simple = exact.limit_denominator(_DENOMINATOR)
    return simple if abs(simple - exact) <= slack else exact


def fractions(values: ArrayLike) -> Fractions:
    array = np.asarray(values, dtype=np.float64)
    return np.array([fraction(value) for value in array.ravel().tolist()], dtype=np.object_).reshape(array.shape)
