"""The multipliers of a piece's rows whose Chernoff bound is least, for bounds that have no cheap gradient."""

from collections.abc import Callable

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.runtime.numerics.arrays import Floats

_TOLERANCE = 0.01  # in the multipliers' share and in the log bound; a worse tilt costs variance and no bias
_OFF_THE_AXES = 0.05  # a row that the steady tilt leaves out starts at this share of the largest
_LEAST_START = 0.1  # in usual moves, where the steady tilt is 0


def least_bound(log_bound: Callable[[Floats], float], aim: Aim) -> tuple[Floats, float]:
    """The multipliers and their log bound. The search starts at half the steady tilt, which is inside any domain."""
    from scipy.optimize import minimize

    units = aim.rows.units
    steady = aim.multipliers / units
    start = steady / 2 + _OFF_THE_AXES * (steady.max() or _LEAST_START)

    def in_shares(shares: Floats) -> float:
        return log_bound(np.abs(shares) * units)

    found = minimize(
        in_shares,
        start,
        method="Nelder-Mead",
        options={"xatol": float(_TOLERANCE * start.max()), "fatol": _TOLERANCE},
    )
    # Short of success this is still the best point seen, and any point's bound is true.
    return np.abs(found.x) * units, float(found.fun)
