"""The tail of Student's t law, in logs, so that it holds far below the smallest double.

For x > 0, P(T > x) = f(x) (ν + x²) / (ν x) · F(1/2, 1; ν/2 + 1; -ν / x²), where F is the
hypergeometric series. That form takes over from SciPy's where the tail is too small for it.
"""

import math

import numpy as np

from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.numerics.arrays import Floats

LOG_SMALL = -60.0  # from here on x² exceeds 100, and the series is accurate
_NEWTON_STEPS, _CONVERGED = 60, 1e-12  # a cap that is only a guard, and a step in log x that is near rounding


def log_peak(df: float) -> float:
    """The log of the density at 0."""
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2


def log_tail(x: Floats, df: float) -> Floats:
    from scipy.special import stdtr

    logs = np.log(stdtr(df, -x))
    far = (logs < LOG_SMALL) & (x < np.inf)
    if far.any():
        logs[far] = _log_far_tail(x[far], df)
    return logs


def tail_quantile(logs: Floats, df: float) -> Floats:
    from scipy.special import stdtrit

    x = -np.asarray(stdtrit(df, np.exp(np.maximum(logs, LOG_SMALL))), np.float64)
    far = logs < LOG_SMALL
    if far.any():
        # Newton's method in log x, in which the log tail is concave and ends as a straight line.
        point, wanted = x[far], logs[far]
        for _ in range(_NEWTON_STEPS):
            reached = _log_far_tail(point, df)
            slope = np.exp(_log_partial_mean(point, df) - reached - np.log(df / point + point))
            step = (reached - wanted) / (slope * df)
            point = np.minimum(point * np.exp(np.minimum(step, 700)), 1e308)
            if np.all((np.abs(step) < _CONVERGED) | (point == 1e308)):
                break
        x[far] = point
    return x


def log_integrated_tail(x: Floats, df: float) -> Floats:
    if df <= 1:
        return np.full_like(x, np.inf)
    above = _log_partial_mean(x, df) + math.log(df / (df - 1))
    shift = np.log(np.abs(x)) + log_tail(x, df)
    return np.where(x > 0, log_difference(above, shift), np.logaddexp(above, shift))


def _log_partial_mean(x: Floats, df: float) -> Floats:
    """log(f(x) (ν + x²) / ν), which is log E(T; T > x) but for the factor ν / (ν - 1)."""
    return log_peak(df) - (df - 1) * np.log(np.hypot(1, x / math.sqrt(df)))


def _log_far_tail(x: Floats, df: float) -> Floats:
    # Each term is at most (2k + 1) / x² times the last, and x² exceeds 100 here.
    term, series = np.ones_like(x), np.ones_like(x)
    for k in range(20):
        term *= -(k + 0.5) / (df / 2 + 1 + k) * df / x / x
        series += term
    return _log_partial_mean(x, df) - np.log(x) + np.log(series)
