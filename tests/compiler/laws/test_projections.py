"""Tails, integrated tails and draws beyond a threshold, against mpmath, down to 1e-300."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from law_cases import assert_mean, blend_of, density
from scipy import stats


def t_tail(df):
    return lambda x: mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2


def t_integrated(df):
    peak = mp.gamma((df + 1) / 2) / mp.gamma(df / 2) / mp.sqrt(df * mp.pi)
    return lambda x: peak * (1 + x * x / df) ** ((1 - df) / 2) * df / (df - 1) - x * t_tail(df)(x)


def lognormal_tail(x):
    return mp.ncdf(-mp.log(x))


def lognormal_integrated(x):
    return mp.exp(0.5) * mp.ncdf(1 - mp.log(x)) - x * lognormal_tail(x)


CLOSED, TABLE = 1e-9, 3e-6

# The step, its head, its tail, its integrated tail, the farthest threshold and the relative tolerance.
TAILS = {
    "Lomax": ("Lomax(shape=3, scale=2)", "", lambda x: (1 + x / 2) ** -3, lambda x: (1 + x / 2) ** -2, 1e150, CLOSED),
    "Pareto": ("Pareto(shape=2, scale=0.5)", "", lambda x: (2 * x) ** -2, lambda x: 1 / (4 * x), 1e150, CLOSED),
    "LogNormal": ("LogNormal(mu=0, sigma=1)", "", lognormal_tail, lognormal_integrated, 1e17, CLOSED),
    "Weibull": (
        "Weibull(shape=0.5, scale=1)", "",
        lambda x: mp.exp(-mp.sqrt(x)), lambda x: 2 * mp.gammainc(2, mp.sqrt(x)), 1e6, CLOSED,
    ),
    "StudentT": ("-StudentT(df=4)", "", t_tail(4), t_integrated(4), 1e100, CLOSED),
    "StudentT, nearly normal": ("StudentT(df=300)", "", t_tail(300), t_integrated(300), 200, CLOSED),
    "MvStudentT": (
        "dot([0.6, -0.8], MvStudentT(df=3, shape=identity(2)))", "", t_tail(3), t_integrated(3), 1e100, CLOSED,
    ),
    "density": (
        "X", density("3 / (1 + x)^4", 0, "inf"), lambda x: (1 + x) ** -3, lambda x: (1 + x) ** -2 / 2, 1e149, TABLE,
    ),
    "nearly no mean": (
        "X", density("1.03 / (1 + x)^2.03", 0, "inf"),
        lambda x: (1 + x) ** -1.03, lambda x: (1 + x) ** -0.03 / 0.03, 1e250, TABLE,
    ),
    "excess": ("max(Lomax(shape=2, scale=1) - 3, 0)", "", lambda x: (4 + x) ** -2, lambda x: 1 / (4 + x), 1e150, TABLE),
    "exp of normal": ("exp(Normal(sd=1))", "", lognormal_tail, lognormal_integrated, 1e16, TABLE),
    "absolute t": (
        "abs(StudentT(df=3))", "", lambda x: 2 * t_tail(3)(x), lambda x: 2 * t_integrated(3)(x), 1e100, TABLE,
    ),
    "falling formula": (
        "0.5 * Uniform(low=0, high=1)^(-1/2)", "", lambda x: (2 * x) ** -2, lambda x: 1 / (4 * x), 1e145, TABLE,
    ),
    "Exponential": ("Exponential(rate=1)", "", lambda x: mp.exp(-x), lambda x: mp.exp(-x), 700, TABLE),
    "count": (
        "Geometric(p=0.5)", "",
        lambda x: 2 ** -mp.floor(x + 1), lambda x: 2 ** -mp.floor(x + 1) * (mp.floor(x) + 2 - x), 999.5, CLOSED,
    ),
}  # fmt: skip
each_tail = pytest.mark.parametrize(
    ("step", "head", "tail", "integrated", "far", "tolerance"), TAILS.values(), ids=TAILS
)


def projection_of(step, head="", walks="S = 0", direction=(1.0,)):
    (term,) = blend_of(step if "+=" in step else f"S += {step}", head, walks).increments[0].terms
    return pickle.loads(pickle.dumps(term.atom.projection(np.array(direction) @ term.loading))), term.loading


@each_tail
def test_tail_and_draws(step, head, tail, integrated, far, tolerance):
    projection, loading = projection_of(step, head)
    levels = np.geomspace(0.7, far, 23)
    with mp.workdps(40):
        for found, truth in ((projection.log_tail, tail), (projection.log_integrated_tail, integrated)):
            assert found(levels) == pytest.approx([float(mp.log(truth(mp.mpf(y)))) for y in levels], abs=tolerance)
    assert projection.log_tail(np.array([-np.inf, np.inf])) == pytest.approx([0, -np.inf], abs=1e-12)

    rng = np.random.default_rng(4)
    for level in levels[[0, 11, -2]]:
        low, middle = np.full(4000, level), level * 1.05 + 1
        draws = (loading @ projection.draw_between(rng, low))[0]
        assert draws.min() > level
        share = float(tail(mp.mpf(middle)) / tail(mp.mpf(level)))
        assert abs(np.mean(draws > middle) - share) <= 4.5 * math.sqrt(share * (1 - share) / len(low))
        high = 2 * level + 3
        draws = (loading @ projection.draw_between(rng, low, np.full(len(low), high)))[0]
        assert level < draws.min() <= draws.max() <= high
        share = float((tail(mp.mpf(middle)) - tail(mp.mpf(high))) / (tail(mp.mpf(level)) - tail(mp.mpf(high))))
        assert abs(np.mean(draws > middle) - share) <= 4.5 * math.sqrt(share * (1 - share) / len(low))


@pytest.mark.parametrize(
    ("step", "mean"),
    [("Lomax(shape=3, scale=2)", 1), ("-Lomax(shape=3, scale=2)", -1), ("min(Lomax(shape=2, scale=1), 4)", 0.8)],
)
def test_integrated_tail_far_below_is_the_mean_less_the_level(step, mean):
    projection, _ = projection_of(step)
    assert np.exp(projection.log_integrated_tail(np.array([-1e5]))) - 1e5 == pytest.approx(mean, rel=1e-5)


def test_an_atom_at_the_threshold_is_not_beyond_it():
    projection, _ = projection_of("min(max(Lomax(shape=2, scale=1) - 3, 0), 6)")
    tails = np.exp(projection.log_tail(np.array([-1e-6, 0, 6 - 1e-6, 6])))
    assert tails == pytest.approx([1, 1 / 16, 1 / 100, 0], rel=1e-6)
    draws = projection.draw_between(np.random.default_rng(5), np.zeros(20_000))[0]
    assert_mean(draws == 6, 0.16)


def test_the_rest_of_a_multivariate_t_is_conditional_t():
    step = "S += MvStudentT(df=4, shape=[[1, 0.5], [0.5, 2]])"
    projection, loading = projection_of(step, walks="S = [0, 0]", direction=(1.0, 0.0))
    first, second = loading @ projection.draw_between(np.random.default_rng(6), np.full(20_000, 1e40))
    residual = (second - 0.5 * first) / np.sqrt(1.75 * (4 + first**2) / 5)
    assert stats.kstest(residual, stats.t(5).cdf).pvalue > 1e-3


def test_the_other_parts_of_a_formula_follow_the_same_draw():
    step = "z ~ Lomax(shape=2, scale=1); A += min(z, 3); B += max(z - 3, 0)"
    projection, loading = projection_of(step, walks="A = 0, B = 0", direction=(1.0, 0.0))
    kept, ceded = loading @ projection.draw_between(np.random.default_rng(7), np.ones(20_000))
    assert kept[ceded > 1e-6] == pytest.approx(3)
    assert_mean(ceded > 4, (2 / 8) ** 2)
