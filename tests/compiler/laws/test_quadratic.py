"""Quadratic forms in normals. Those of one walk also get the shared tests, through `law_cases`."""

import math

import numpy as np
import pytest
from law_cases import assert_mean, blend_of, cumulant, plain_draws, process_of, tilted_draws
from scipy import stats
from support import assert_agrees, load, run

from studies.hunt.kinds.quadratic import log_tail

PAIR = "z ~ MvNormal(mean=[0.5, -1], cov=[[1, 0.6], [0.6, 2]]); "


@pytest.mark.parametrize(
    "step",
    [
        PAIR + "S += [z[0] * z[1], z[0]^2 - z[1]]",
        PAIR + "S += [dot(z, z), z[0]]",
        "x ~ Normal(sd=2); y ~ Normal(mean=x / 2, sd=1); S += [(x - y)^2, x]",
        "x ~ Normal(sd=1); S += [x * Normal(sd=1) * Bernoulli(p=0.3), x]",
        "z ~ MvNormal(cov=identity(12) + 0.1); S += [dot(z, z) / 4, sum(z) / 4]",
        "z ~ MvNormal(cov=[[1, 1], [1, 1]]); S += [z[0] * z[1], z[1]]",
    ],
    ids=["no common axes", "common axes", "a random mean", "by cases", "many", "singular"],
)
def test_the_tilt_of_two_walks_is_the_reweighted_plain_law(step):
    blend, theta = blend_of(step, walks="S = [0, 0]"), np.array([0.04, -0.06])
    plain = plain_draws(process_of(step, walks="S = [0, 0]"), 100_000)
    value, gradient = cumulant(blend, theta)
    weights, tilted = np.exp(theta @ plain - value), tilted_draws(blend, theta, 100_000)
    assert_mean(weights, 1)
    for walk in range(2):
        assert_mean(weights * plain[walk], gradient[walk])
        assert_mean(tilted[walk], gradient[walk])
        assert_mean((plain[walk] - blend.moments.mean[walk]) ** 2, blend.moments.covariance[walk, walk])


@pytest.mark.parametrize(("size", "level"), [(3, 90), (40, 400)])
def test_a_weighted_chi_square(size, level):
    weights = 1 + 1 / np.arange(1, size + 1)
    step = f"z ~ MvNormal(cov=identity({size})); Q += dot({weights.tolist()}, z * z)"
    result = run(f"time discrete | walk Q = 0 | step: {step} | query p = P(Q > {level} at 1)", "tilt", rel_error=0.02)
    assert_agrees(result, math.exp(log_tail(weights, 0 * weights, 1, level)))
    assert not result.warnings


def test_the_inverse_transform_is_a_truth():
    assert log_tail(np.ones(3), np.zeros(3), 2, 300) == pytest.approx(stats.chi2.logsf(300, 6), rel=1e-9)
    assert log_tail(np.ones(1), np.array([4.0]), 1, 96) == pytest.approx(stats.norm.logsf(8), rel=1e-9)


def test_the_sample_correlation():
    """Chan and Lai's statistic, which is a Student's t in disguise."""
    model = """time discrete | walk X = 0, Y = 0, XX = 0, YY = 0, XY = 0
        step: x ~ Normal(sd=1); y ~ Normal(sd=1); X += x; Y += y; XX += x^2; YY += y^2; XY += x * y
        query p = P((t * XY - X * Y) / sqrt((t * XX - X^2) * (t * YY - Y^2)) > 0.7 at 50)"""
    assert_agrees(run(model.replace("        ", ""), "tilt", rel_error=0.03), stats.t.sf(0.7 * (48 / 0.51) ** 0.5, 48))


def test_a_concave_form_cannot_pass_its_top():
    step = "z ~ MvNormal(cov=[[1, 0.5], [0.5, 1]]); S += 2 * z[0] - dot(z, z)"
    assert load(f"time discrete | walk S = 0 | step: {step} | query p = P(S > 3.001 at 3)").run().value == 0
