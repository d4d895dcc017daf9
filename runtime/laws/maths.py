"""Numerical functions that the laws share."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from lundberg.runtime.numerics.arrays import Floats

_STIRLING = 1e4  # from here, two terms of the series are right to 1e-14
_FLAT = 1e-9  # the least slope, as the mean is 0 / 0 without any
_NO_VARIANCE = 1e-13  # a smaller eigenvalue of a correlation matrix is 0 but for rounding


def _special(name: str) -> Callable[..., Any]:
    """A function of scipy.special, whose import would slow the start of the many runs that never call it."""

    def call(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def _log_choose(a: Floats, b: Floats) -> Floats:
    """log((a + b)! / (a! b!)). Stirling's series takes the larger factorials' ratio, as their logs would cancel."""
    gammaln = _special("gammaln")
    few, many = np.minimum(a, b), np.maximum(a, b) + 1.0
    series = (many - 0.5) * np.log1p(few / many) + few * (np.log(many + few) - 1 - 1 / (12 * many * (many + few)))
    return np.asarray(np.where(many > _STIRLING, series, gammaln(many + few) - gammaln(many)) - gammaln(few + 1))


NUMPY = SimpleNamespace(
    exp=np.exp,
    expm1=np.expm1,
    log=np.log,
    log1p=np.log1p,
    sqrt=np.sqrt,
    guarded=lambda plain, *branches: np.select([c for _, c in branches], [f for f, _ in branches], plain),
    log_hypot=lambda x: np.log(np.hypot(1, x)),
    gammaln=_special("gammaln"),
    log_choose=_log_choose,
    xlogy=_special("xlogy"),
    xlog1py=_special("xlog1py"),
)


def log_difference(larger: Floats, smaller: Floats) -> Floats:
    """log(exp(larger) - exp(smaller)), and -inf where that is not positive."""
    with np.errstate(all="ignore"):
        return np.where(larger > smaller, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


def log_mean_exp(slope: Floats) -> Floats:
    """The log of the mean of exp(slope · x) over x from 0 to 1."""
    size = np.maximum(np.abs(slope), _FLAT)
    return np.asarray(np.maximum(slope, 0.0) + np.log(-np.expm1(-size) / size))


def log_uniform_between(rng: np.random.Generator, larger: Floats, smaller: Floats) -> Floats:
    """The log of a uniform draw between exp(smaller) and exp(larger)."""
    return np.asarray(larger + np.log1p(rng.random(larger.shape) * np.expm1(smaller - larger)))


def covariance_root(covariance: Floats, *, symmetric: bool = False) -> Floats:
    """R with R Rᵀ = covariance, for stacked matrices. Columns beyond the rank are 0, whatever each variable's unit.

    With `symmetric`, R is the deviations times the symmetric root of the correlations, and every column counts.
    """
    sizes = np.sqrt(np.einsum("...ii->...i", covariance).clip(0))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units[..., :, None] / units[..., None, :])
    lengths = np.sqrt(np.where(values > _NO_VARIANCE, values, 0.0))
    root = sizes[..., :, None] * vectors * lengths[..., None, :]
    return np.asarray(root @ vectors.mT if symmetric else root)
