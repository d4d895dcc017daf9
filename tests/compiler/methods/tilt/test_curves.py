"""Targets that are not linear."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import assert_agrees, load, run

import lundberg

PLANE = "time discrete | walk X = 0, Y = 0 | step: X += Normal(sd=1); Y += Normal(sd=1) | "


def test_a_sphere_in_five_dimensions():
    text = "time discrete | walk S = [0, 0, 0, 0, 0] | step: S += MvNormal(cov=identity(5)) | "
    result = run(text + "query p = P(dot(S, S) >= 70 * t at 20)", "tilt", rel_error=0.02)
    assert_agrees(result, stats.chi2.sf(70, 5))


@pytest.mark.parametrize(("time", "rule"), [("discrete", "step: S +="), ("continuous", "noise S =")])
def test_a_sphere_too_large_for_a_table_of_tilts(time, rule):
    text = f"time {time} | walk S = {[0] * 12} | {rule} MvNormal(cov=4 * identity(12)) | "
    result = run(text + "query p = P(dot(S, S) >= 320 * t at 10)", "tilt", paths=20_000)
    assert "sphere" in result.summary and not result.warnings
    assert_agrees(result, stats.chi2.sf(80, 12))


def test_two_far_apart_regions_of_nearly_equal_probability():
    """Two small discs, in directions that lie on no axis. Missing either would halve the value."""
    discs = "min((X - 21)^2 + (Y - 13)^2, (X + 9)^2 + (Y + 23)^2) <= 4"
    parts = [stats.ncx2.cdf(4 / 16, 2, squared / 16) for squared in (21**2 + 13**2, 9**2 + 23**2)]
    assert 0.9 < parts[0] / parts[1] < 1.1
    assert_agrees(run(PLANE + f"query p = P({discs} at 16)", "tilt", rel_error=0.02), sum(parts))


def test_two_regions_of_one_smooth_formula():
    truth, _ = integrate.quad(lambda x: 2 * stats.norm.pdf(x) * special.ndtr(-20 / x), 0.1, 30, epsabs=0)
    assert_agrees(run(PLANE + "query p = P(X * Y > 320 at 16)", "tilt", rel_error=0.02), truth)


def test_a_point_near_the_edge_of_the_cumulants_domain():
    text = "time discrete | walk X = 0, Y = 0 | step: X += Exponential(mean=1); Y += Exponential(mean=1) | "
    law, radius = stats.gamma(3), 40
    inner, _ = integrate.quad(lambda x: law.pdf(x) * law.sf(math.sqrt(radius**2 - x**2)), 0, radius, epsabs=0)
    result = run(text + f"query p = P(X^2 + Y^2 > {radius**2} at 3)", "tilt", paths=40_000)
    assert_agrees(result, inner + law.sf(radius))
    assert result.rel_error**2 * result.paths < 100


def test_a_likelihood_ratio_statistic_on_a_lattice():
    text = "time discrete | walk S = 0 | step: S += Poisson(mean=2) | "
    counts = np.arange(1, 400)
    truth = stats.poisson.pmf(counts, 60)[counts * np.log(counts / 60) - counts + 60 >= 18].sum()
    query = "query p = P(S > 0 and S * log(S / (2 * t)) - S + 2 * t >= 18 at 30)"
    assert_agrees(run(text + query, "tilt", rel_error=0.02), truth)


def test_a_square_root_boundary_over_a_window():
    alive, passed = np.zeros(201), 0.0
    alive[100] = 1.0
    for time in range(1, 101):
        alive = np.convolve(alive, [0.5, 0, 0.5], "same")
        beyond = (np.arange(-100, 101) >= 5 * math.sqrt(time)) & (time >= 10)
        passed, alive = passed + alive[beyond].sum(), np.where(beyond, 0.0, alive)
    text = "time discrete | walk S = 0 | step: S += 2 * Bernoulli(p=0.5) - 1 | "
    assert_agrees(run(text + "query p = P(ever S >= 5 * sqrt(t) during 10..100)", "tilt", rel_error=0.02), passed)


def test_a_curve_on_a_time_series():
    text = "time discrete | state y in real = 0 | walk S = 0 | step: y = 0.5 * y + Normal(mean=0.25, sd=1); S += y | "
    effects = 2 * (1 - 0.5 ** np.arange(1, 21))
    result = run(text + "query p = P(S + S^3 > 70 + 70^3 at 20)", "tilt", paths=20_000)
    assert_agrees(result, stats.norm.sf(70, 0.25 * effects.sum(), np.linalg.norm(effects)))
    assert result.rel_error**2 * result.paths < 30


def test_a_curve_is_crossed_between_jumps():
    """A path meets the disc, at time 9, only if no jump has pushed it aside by then."""
    text = "time continuous | walk X = 0, Y = 0 | drift X = 1 | rate 1: Y += 2 | "
    result = run(text + "query p = P(ever (X - 10)^2 + Y^2 <= 1 within 20)", "tilt", rel_error=0.03)
    assert_agrees(result, math.exp(-9))


def test_check_says_that_the_cover_was_only_searched():
    checks = load(PLANE + "query p = P(X * Y > 320 at 16)").check()
    assert [check.status for check in checks if "covers" in check.name] == ["unknown"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "time continuous | walk X = 0 | noise X = Normal(sd=1) | query p = P(ever X > 5 * sqrt(t) during 1..9)",
            "curved",
        ),
        (PLANE + "query p = P(ever X > 5 * sqrt(t + 1))", "within"),
    ],
    ids=["noise", "no horizon"],
)
def test_what_cannot_be_decided_is_refused(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(text)
