"""Each named law's place at an x inside its range, and the x at a place, where a formula gives it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from lundberg.runtime.laws.families.extremes import GeneralizedPareto
from lundberg.runtime.laws.margins import incomplete
from lundberg.runtime.laws.margins.chances import Place, balanced, log_rest, place_of, score_of
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.numerics.arrays import Floats

_LOG_TINY = -37.0  # a smaller chance p is -log(1 - p) to the last digit


class Forms(NamedTuple):
    place: Callable[..., Place]  # of x and the arguments
    value: Callable[..., Floats] | None = None  # of the place and the arguments


def _from_tail(upper: Floats) -> Place:
    return log_rest(upper), upper


def _from_log_hazard(logs: Floats) -> Place:
    """For the tail exp(-exp(logs))."""
    upper = -np.exp(logs)
    return np.where(logs < _LOG_TINY, logs, log_rest(upper)), upper


def _log_hazard(lower: Floats, upper: Floats) -> Floats:
    return np.where(lower < _LOG_TINY, lower, np.log(-upper))


def _laplace(x: Floats, loc: Floats, scale: Floats) -> Place:
    tail = -np.abs(x - loc) / scale - np.log(2)
    return balanced(np.where(x < loc, tail, 0.0), np.where(x < loc, 0.0, tail))


def _inverse_gaussian(x: Floats, mean: Floats, shape: Floats) -> Place:
    """Φ(a) + exp(2 shape / mean) Φ(-b), with the factor exp(-a² / 2) taken out of both terms."""
    from scipy.special import erfcx

    root = np.sqrt(shape / 2) / np.sqrt(x)
    a, b = root * (x / mean - 1), root * (x / mean + 1)
    near, far = np.log(erfcx(np.abs(a)) / 2), np.log(erfcx(b) / 2)
    # Where the two nearly cancel, the series of erfcx gives their difference.
    series = np.log(root / np.sqrt(np.pi)) - np.log(a) - np.log(b) - 0.5 / a**2 - 0.5 / b**2 - 0.5 / a / b
    above = np.where(a > 1e3, series, log_difference(near, far)) - a * a
    below = np.logaddexp(near, far) - a * a
    return np.where(a < 0, below, log_rest(above)), np.where(a < 0, log_rest(below), above)


def _mirrored(place: Place) -> Place:
    return place[1], place[0]


FORMS: Mapping[str, Forms] = {
    "Normal": Forms(
        lambda x, mean, sd: place_of(np.where((sd == 0) & (x == mean), np.inf, (x - mean) / sd)),
        lambda lower, upper, mean, sd: mean + sd * score_of(lower, upper),
    ),
    "LogNormal": Forms(
        lambda x, mu, sigma: place_of((np.log(x) - mu) / sigma),
        lambda lower, upper, mu, sigma: np.exp(mu + sigma * score_of(lower, upper)),
    ),
    "Uniform": Forms(
        lambda x, low, high: (np.log((x - low) / (high - low)), np.log((high - x) / (high - low))),
        lambda lower, upper, low, high: np.where(
            lower < upper, low + (high - low) * np.exp(lower), high - (high - low) * np.exp(upper)
        ),
    ),
    "Laplace": Forms(
        _laplace,
        lambda lower, upper, loc, scale: loc + scale * np.where(lower < upper, lower + np.log(2), -upper - np.log(2)),
    ),
    "Exponential": Forms(lambda x, rate: _from_tail(-rate * x), lambda _, upper, rate: -upper / rate),
    "Lomax": Forms(
        lambda x, shape, scale: _from_tail(-shape * np.log1p(x / scale)),
        lambda _, upper, shape, scale: scale * np.expm1(-upper / shape),
    ),
    "Pareto": Forms(
        lambda x, shape, scale: _from_tail(-shape * np.log1p((x - scale) / scale)),
        lambda _, upper, shape, scale: scale * np.exp(-upper / shape),
    ),
    "GeneralizedPareto": Forms(
        lambda x, shape, scale, loc: _from_tail(GeneralizedPareto().log_tail((x - loc) / scale, shape)),
        lambda _, upper, shape, scale, loc: loc + scale * GeneralizedPareto().tail_quantile(upper, shape),
    ),
    "Weibull": Forms(
        lambda x, shape, scale: _from_log_hazard(shape * np.log(x / scale)),
        lambda lower, upper, shape, scale: scale * np.exp(_log_hazard(lower, upper) / shape),
    ),
    "Gumbel": Forms(
        lambda x, loc, scale: _mirrored(_from_log_hazard((loc - x) / scale)),
        lambda lower, upper, loc, scale: loc - scale * _log_hazard(upper, lower),
    ),
    "Gamma": Forms(
        lambda x, shape, rate: incomplete.gamma_place(shape, rate * x),
        lambda lower, upper, shape, rate: incomplete.gamma_value(lower, upper, shape) / rate,
    ),
    "Beta": Forms(lambda x, a, b: incomplete.beta_place(a, b, x), incomplete.beta_value),
    "StudentT": Forms(
        lambda x, df, loc, scale: incomplete.student_place(df, (x - loc) / scale),
        lambda lower, upper, df, loc, scale: loc + scale * incomplete.student_value(lower, upper, df),
    ),
    "InverseGaussian": Forms(_inverse_gaussian),
    "Bernoulli": Forms(lambda _, p: _from_tail(np.log(p))),
    "Binomial": Forms(lambda k, n, p: _mirrored(incomplete.beta_place(k + 1, n - k, p))),
    "Poisson": Forms(lambda k, mean: _mirrored(incomplete.gamma_place(k + 1, mean))),
    "Geometric": Forms(lambda k, p: _from_tail((k + 1) * np.log1p(-p))),
    "NegativeBinomial": Forms(lambda k, n, p: incomplete.beta_place(n, k + 1, p)),
}
