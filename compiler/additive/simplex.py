"""Whether a polyhedron meets the orthant x ≥ 0, in exact arithmetic.

The polyhedron is the convex hull of some points plus the cone of some rays, and is known only through an oracle. By
Farkas's lemma it misses the orthant if and only if some y ≥ 0 has y·ray ≤ 0 for all rays and y·point < 0 for all
points. The simplex method looks for a mix in the orthant, and its prices are the next y to try. Ties in the ratio
test are broken lexicographically, so it cannot cycle.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lundberg.compiler.additive.rationals import Fractions

_PIVOTS = 40  # for each dimension; a search needs a few, and one that is cut short proves nothing


class Generator(NamedTuple):
    vector: Fractions
    is_point: bool


def separating(size: int, best_toward: Callable[[Fractions], Generator]) -> Fractions | None:
    """Farkas's y, or None if there is none or the search was cut short.

    `best_toward(y)` gives a ray with y·ray > 0 if there is one, and else the point with the largest y·point.
    """
    # The equations are surplus − mix = 0, and the points' shares + lack = 1. The lack is basic in the last row.
    inverse = np.identity(size + 1, dtype=np.object_) * Fraction(1)
    for _ in range(_PIVOTS * size):
        prices = -inverse[size, :size]
        if (prices < 0).any():
            column = inverse[:, int(np.argmin(prices))]
        else:
            vector, is_point = best_toward(prices)
            if is_point and prices @ vector < 0:
                return np.asarray(prices)
            column = inverse @ np.append(-vector, int(is_point))
        row = min(np.flatnonzero(column > 0), key=lambda row: tuple(inverse[row, ::-1] / column[row]))
        if row == size:
            return None
        pivot = inverse[row] / column[row]
        inverse = inverse - np.outer(column, pivot)
        inverse[row] = pivot
    return None
