"""The incomplete gamma and beta functions and Student's law, in logs, and their inverses.

SciPy serves while a tail is far from underflow. Beyond that the point is many deviations from the mean, where a
continued fraction ends after a few terms. An inverse that does not settle is NaN, for the caller to search.
"""

from collections.abc import Callable

import numpy as np

from lundberg.runtime.laws.families import student
from lundberg.runtime.laws.margins.chances import Place, balanced, log_rest
from lundberg.runtime.numerics.arrays import Floats

_LOG_FAR = -200.0  # at least 20 deviations out, so each level of a fraction gains two digits
_LEVELS = 10
_SECANT_STEPS, _SETTLED = 30, 1e-14


def gamma_place(a: Floats, x: Floats) -> Place:
    from scipy.special import gammainc, gammaincc

    lower, upper = np.log(gammainc(a, x)), np.log(gammaincc(a, x))
    if (far := lower < _LOG_FAR).any():
        lower[far] = _gamma_below(np.log(x[far]), a[far])
    if (far := (upper < _LOG_FAR) & (x < np.inf)).any():
        upper[far] = _gamma_above(x[far], a[far])
    return balanced(lower, upper)


def gamma_value(lower: Floats, upper: Floats, a: Floats) -> Floats:
    from scipy.special import gammainccinv, gammaincinv, gammaln

    x, left = np.empty(len(a)), lower < upper
    x[left] = gammaincinv(a[left], np.exp(np.maximum(lower[left], _LOG_FAR)))
    x[~left] = gammainccinv(a[~left], np.exp(np.maximum(upper[~left], _LOG_FAR)))
    if (far := lower < _LOG_FAR).any():
        start = (lower[far] + gammaln(a[far] + 1)) / a[far]
        x[far] = np.exp(_secant(lambda v: _gamma_below(v, a[far]) - lower[far], start))
    if (far := upper < _LOG_FAR).any():
        x[far] = _secant(lambda y: _gamma_above(y, a[far]) - upper[far], x[far] + _LOG_FAR - upper[far])
    return x


def beta_place(a: Floats, b: Floats, x: Floats) -> Place:
    from scipy.special import betainc, betaincc

    lower = np.log(betainc(a, b, x))
    upper, right = log_rest(lower), lower > -1e-3  # the complement is slow, so it is taken only where it is needed
    upper[right] = np.log(betaincc(a[right], b[right], x[right]))
    if (far := lower < _LOG_FAR).any():
        lower[far] = _beta_below(np.log(x[far]), a[far], b[far])
    if (far := upper < _LOG_FAR).any():
        upper[far] = _beta_below(np.log1p(-x[far]), b[far], a[far])
    return balanced(lower, upper)


def beta_value(lower: Floats, upper: Floats, a: Floats, b: Floats) -> Floats:
    from scipy.special import betainccinv, betaincinv

    x, left = np.empty(len(a)), lower < upper
    x[left] = betaincinv(a[left], b[left], np.exp(lower[left]))
    x[~left] = betainccinv(a[~left], b[~left], np.exp(upper[~left]))
    if (far := lower < _LOG_FAR).any():
        x[far] = np.exp(_log_beta_value(lower[far], a[far], b[far]))
    if (far := upper < _LOG_FAR).any():
        x[far] = -np.expm1(_log_beta_value(upper[far], b[far], a[far]))
    return x


def student_place(df: Floats, x: Floats) -> Place:
    from scipy.special import stdtr

    tail = np.log(stdtr(df, -np.abs(x)))
    for shared in np.unique(df[far := tail < student.LOG_SMALL]):
        lanes = far & (df == shared)
        tail[lanes] = student.log_tail(np.abs(x[lanes]), shared)
    return np.where(x < 0, tail, log_rest(tail)), np.where(x < 0, log_rest(tail), tail)


def student_value(lower: Floats, upper: Floats, df: Floats) -> Floats:
    from scipy.special import stdtrit

    tail = np.minimum(lower, upper)
    size = -np.asarray(stdtrit(df, np.exp(tail)), np.float64)
    for shared in np.unique(df[far := tail < student.LOG_SMALL]):
        lanes = far & (df == shared)
        size[lanes] = student.tail_quantile(tail[lanes], shared)
    return np.where(lower < upper, -1, 1) * np.where(size < 1e308, size, np.inf)


def _gamma_above(x: Floats, a: Floats) -> Floats:
    from scipy.special import gammaln

    fraction = x + 2 * _LEVELS + 1 - a
    for k in range(_LEVELS, 0, -1):
        fraction = x + 2 * k - 1 - a - k * (k - a) / fraction
    return np.asarray(a * np.log(x) - x - gammaln(a) - np.log(fraction))


def _gamma_below(log_x: Floats, a: Floats) -> Floats:
    from scipy.special import gammaln

    x = np.exp(log_x)
    return np.asarray(a * log_x - x - gammaln(a + 1) - _log_fraction(a, x, 0 * x))


def _beta_below(log_x: Floats, a: Floats, b: Floats) -> Floats:
    from scipy.special import betaln

    x = np.exp(log_x)
    return np.asarray(a * log_x + b * log_rest(log_x) - np.log(a) - betaln(a, b) - _log_fraction(a, b * x, x))


def _log_fraction(a: Floats, bx: Floats, x: Floats) -> Floats:
    """The continued fraction of the incomplete beta function. With x = 0 and b·x held, it is the gamma function's."""
    fraction = np.ones_like(x)
    for k in range(_LEVELS, -1, -1):
        fraction = 1 - (a + k) / (a + 2 * k) * (bx + (a + k) * x) / (a + 2 * k + 1) / fraction
        if k:
            fraction = 1 + k / (a + 2 * k - 1) * (bx - k * x) / (a + 2 * k) / fraction
    return np.log(fraction)


def _log_beta_value(lower: Floats, a: Floats, b: Floats) -> Floats:
    from scipy.special import betaln

    return _secant(lambda v: _beta_below(v, a, b) - lower, (lower + np.log(a) + betaln(a, b)) / a)


def _secant(miss: Callable[[Floats], Floats], start: Floats) -> Floats:
    """The root of a function that is nearly straight."""
    before, point = start * (1 + 1e-6), start
    missed, going = miss(before), np.isfinite(start)
    for _ in range(_SECANT_STEPS):
        now = miss(point)
        step = np.where(going & (now != missed), now / (now - missed) * (point - before), 0.0)
        before, missed, point = point, now, point - step
        if not (going := np.abs(step) > _SETTLED * np.abs(point)).any():
            break
    return np.where(going, np.nan, point)
