"""Poisson and binomial draws for any size.

NumPy's samplers accept a draw by comparing logs of factorials, whose rounding grows with the count: at a mean of 1e16
the variance is 42 % too high. So a count with a large variance is drawn from the Cornish-Fisher expansion
mean + sd·z + skew·(z² − 1) / 6, whose probabilities are off by a share of about z⁴ / (24 · variance).
"""

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats

_WIDE = 1e7  # a variance at which NumPy's error and the expansion's are both near 1e-7
_MANY_TRIALS = 1e10  # NumPy's binomial probabilities are off by about 1e-16 for each trial
_TINY_CHANCE = 1e-9  # and some versions round 1 − p, which loses the digits of a smaller chance


def poisson(rng: Generator, mean: Floats, count: int) -> Floats:
    """Here and below an argument has one entry for each draw, or one for all."""
    wide = mean > _WIDE
    if not wide.any():
        return rng.poisson(mean.item() if mean.size == 1 else mean, count).astype(np.float64)
    return np.where(wide, _nearly_normal(rng, mean, mean, 1.0, count), rng.poisson(np.where(wide, 0.0, mean), count))


def binomial(rng: Generator, n: Floats, p: Floats, count: int) -> Floats:
    rarer, variance = np.minimum(p, 1 - p), n * p * (1 - p)
    wide, sparse = variance > _WIDE, (n > _MANY_TRIALS) | ((rarer > 0) & (rarer < _TINY_CHANCE) & (n > 1))
    if not (wide | sparse).any():
        trials = n.astype(np.int64)
        drawn = rng.binomial(trials.item() if n.size == 1 else trials, p.item() if p.size == 1 else p, count)
        return drawn.astype(np.float64)
    few = _occupied(rng, np.maximum(n, 2), np.where(sparse & ~wide, rarer, 0.0), count)
    usual = rng.binomial(np.where(wide | sparse, 0, n).astype(np.int64), p, count)
    narrow = np.where(sparse, np.where(p > 0.5, n - few, few), usual)
    return np.where(wide, _nearly_normal(rng, n * p, variance, 1 - 2 * p, count), narrow)


def _nearly_normal(rng: Generator, mean: Floats, variance: Floats, skew: Floats | float, count: int) -> Floats:
    """`skew` is the third cumulant over the variance."""
    z = rng.standard_normal(count)
    with np.errstate(invalid="ignore"):  # an infinite mean stays so
        return np.where(mean < np.inf, np.rint(mean + (np.sqrt(variance) * z + skew * (z * z - 1) / 6)), mean)


def _occupied(rng: Generator, n: Floats, p: Floats, count: int) -> Floats:
    """The bins of n that a Poisson number of balls occupy, each with the chance p. For a small p, to within p²."""
    balls = poisson(rng, -n * np.log1p(-p), count)
    collisions = np.maximum(balls + n * np.expm1(balls * np.log1p(-1 / n)), 0.0)
    return np.clip(balls - poisson(rng, collisions, count), 0.0, n)
