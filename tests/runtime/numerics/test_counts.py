"""Counts keep their law at sizes where NumPy's samplers lose it."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.laws.maths import NUMPY

DRAWS = 100_000


def draws(name, *arguments):
    return FAMILIES[name].draw(np.random.default_rng(1), [np.atleast_1d(a).astype(float) for a in arguments], DRAWS)


@pytest.mark.parametrize(
    ("name", "arguments", "mean", "variance"),
    [
        ("Poisson", (2e7,), 2e7, 2e7),
        ("Poisson", (1e16,), 1e16, 1e16),
        ("Poisson", (1e18,), 1e18, 1e18),
        ("Binomial", (9e15, 0.3), 2.7e15, 1.89e15),
        ("Binomial", (1e15, 5e-17), 0.05, 0.05),
        ("Binomial", (9e15, 1e-10), 9e5, 9e5),
        ("Binomial", (2e10, 4e-4), 8e6, 8e6 * (1 - 4e-4)),
        ("Binomial", (2.0**50, 1 - 2.0**-45), 2.0**50 - 32, 32),
        ("NegativeBinomial", (1e16, 0.5), 1e16, 2e16),
    ],
)
def test_the_first_two_moments(name, arguments, mean, variance):
    z = (draws(name, *arguments) - mean) / math.sqrt(variance)
    assert abs(z.mean()) < 4 / math.sqrt(DRAWS)
    assert abs(np.square(z).mean() - 1) < 4 * math.sqrt((2 + 1 / variance) / DRAWS)


def test_each_lane_has_its_own_size():
    n, p = np.resize([10, 1e15, 1e15, 0], DRAWS), np.resize([0.5, 2e-15, 0.5, 0.5], DRAWS)
    few, sparse, wide, none = draws("Binomial", n, p).reshape(-1, 4).T
    assert stats.binomtest(int((few == 5).sum()), len(few), 252 / 1024).pvalue > 1e-4
    assert stats.binomtest(int((sparse == 0).sum()), len(sparse), math.exp(-2)).pvalue > 1e-4
    assert stats.kstest((wide - 5e14) / math.sqrt(2.5e14), "norm").pvalue > 1e-4
    assert not none.any()


@pytest.mark.parametrize(("n", "p", "x"), [(1e15, 5e-17, 2), (1e12, 1e-6, 1_001_000), (2e4, 0.5, 9000), (7, 0.2, 7)])
def test_binomial_probabilities_keep_their_digits(n, p, x):
    with mpmath.workdps(50):
        truth = mpmath.log(mpmath.binomial(int(n), x) * mpmath.mpf(p) ** x * (1 - mpmath.mpf(p)) ** (int(n) - x))
    assert FAMILIES["Binomial"].log_density(NUMPY, np.array([float(x)]), (n, p)) == pytest.approx(
        float(truth), abs=1e-7
    )


@pytest.mark.parametrize("name", ["Gamma", "Weibull"])
def test_a_tiny_shape_gives_positive_draws(name):
    assert draws(name, 0.01 if name == "Weibull" else 0.001, 1).min() > 0
