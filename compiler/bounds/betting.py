"""A lower confidence bound for the mean of independent weights W ≥ 0, with no other assumption.

If E W ≤ m, the wealth ∏(1 − λ + λ W / m) of one who stakes a share λ on each weight is a supermartingale, and so is its
average over λ. By Ville's inequality it ever reaches 1/α with probability at most α. So each m at which it has done so
lies below the mean, also where the sample was enlarged after a look at it.
"""

import math

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum

_STAKES = np.array([0.003, 0.02, 0.1, 0.3, 0.6, 0.9, 0.99])[:, None]  # the best is near the share of paths that hit
_DEPTH = 40.0  # in logs below the sample's mean; a bound further down says nothing
_HALVINGS = 14  # of that range, which leaves a quarter of a per cent


def log_lower_bound(log_weights: Floats, risk: float) -> float:
    """It lies above the log of the mean with probability at most `risk`; -inf if the weights prove nothing."""
    hits = log_weights[log_weights > -np.inf]
    if not len(hits):
        return -math.inf
    lost = (len(log_weights) - len(hits)) * np.log1p(-_STAKES[:, 0])

    def is_refuted(log_mean: float) -> bool:
        won = np.logaddexp(np.log1p(-_STAKES), np.log(_STAKES) + hits - log_mean).sum(axis=1)
        return bool(log_sum(won + lost) >= math.log(len(_STAKES) / risk))

    high = float(log_sum(hits)) - math.log(len(log_weights))
    low = high - _DEPTH
    if not is_refuted(low):
        return -math.inf
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_refuted(middle) else (low, middle)
    return low
