"""`cdf`, `quantile`, `Truncated` and the waves, from a model's text to its answer."""

import math
import pickle

import numpy as np
import pytest
from law_cases import blend_of, plain_draws, process_of
from scipy import integrate, special, stats
from support import assert_agrees, load, program, run

from lundberg.compiler.writing import Writer
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Op
from lundberg.runtime.formulas.ranges import bounds

LAWS = """
law N = Normal(sd=1), E1 = Exponential(rate=1)
law Coin = Mixture(weights=[0.25, 0.75], laws=[0, E1])
law Two = PhaseType(start=[1, 0], rates=[[-3, 3], [0, -1]])
"""
DENSITIES = {
    "Burr": "2 * x / (1 + x^2)^2 for x in 0..inf",
    "Skew": "sqrt(2 / pi) * exp(-x^2 / 2) * cdf(N, -2 * x) for x in -inf..inf",
}


def laws_for(text):
    return LAWS + "".join(f"law {name} = density {rest}\n" for name, rest in DENSITIES.items() if name in text)


def formula(text):
    """The formula in the real state `y`, or in the walk `S`."""
    model = program(
        f"time discrete\n{laws_for(text)}\nstate y in real = 0\nwalk S = 0\nstep: y = {text}\nquery q = P(ever y > 5)"
    )
    (rule,) = model.process.stages[-1]
    assert not rule.drawings
    return rule.states[0].value, model.process


def at(text, y):
    return evaluate(pickle.loads(pickle.dumps(formula(text)[0])), Frame(states=np.array([[float(y)]]))).item()


@pytest.mark.parametrize(
    ("text", "y", "truth"),
    [
        ("sin(y) + 2 * cos(y) + 4 * tan(y)", 1, math.sin(1) + 2 * math.cos(1) + 4 * math.tan(1)),
        ("cdf(Normal(mean=1, sd=2), y)", -40, special.ndtr(-20.5)),
        ("1 - cdf(N, y)", 20, special.ndtr(-20)),
        ("quantile(E1, cdf(N, y))", 60, -special.log_ndtr(-60)),
        ("quantile(N, cdf(Gumbel(scale=1), y))", -8, special.ndtri_exp(-math.exp(8))),
        ("quantile(E1, 1 - y)", 1e-30, 30 * math.log(10)),
        ("quantile(LogNormal(mu=1, sigma=2), y)", 0.9, stats.lognorm(2, scale=math.e).ppf(0.9)),
        ("cdf(Gamma(shape=y, rate=2), 1)", 3, stats.gamma(3).cdf(2)),
        ("cdf(3 - 2 * Poisson(mean=2), y)", -1, stats.poisson(2).sf(1)),
        ("quantile(-Bernoulli(p=0.25), y)", 0.25, -1),
        ("cdf(y * E1, -1)", -2, math.exp(-0.5)),
        ("cdf(1 / Gamma(shape=3, rate=1), y)", 2, stats.invgamma(3).cdf(2)),
        ("quantile(sqrt(E1^3), y)", 0.5, math.log(2) ** 1.5),
        ("cdf(min(E1, 2), y)", 2, 1),
        ("cdf(max(E1 - 2, 0), y)", 0, -math.expm1(-2)),
        ("cdf(Empirical(data=[1, 5, 1, 2]), y)", 2, 0.75),
        ("quantile(Empirical(data=[1, 5, 1, 2]), y)", 0.75, 2),
        ("quantile(Discrete(values=[7, y], probs=[0.4, 0.6]), 0.6)", 3, 3),
        ("cdf(Coin, y)", 0, 0.25),
        ("quantile(Coin, y)", 0.2, 0),
        ("quantile(Coin, cdf(N, y))", 50, math.log(0.75) - special.log_ndtr(-50)),
        ("floor(quantile(Mixture(weights=[y, 1 - y], laws=[Poisson(mean=2), 9]), 0.3))", 0.5, 2),
        ("1 - cdf(Burr, y)", 1e20, 1e-40),
        ("quantile(Burr, y)", 1e-12, 1e-6),
        ("cdf(Skew, y)", -20, stats.skewnorm(-2).cdf(-20)),
        ("quantile(Skew, y)", 0.9, stats.skewnorm(-2).ppf(0.9)),
        ("1 - cdf(Two, y)", 300, 1.5 * math.exp(-300)),
        ("cdf(Two, y)", 1e-12, 1.5e-24),
        ("quantile(Two, y)", 1 - 1.5 * math.exp(-2) + 0.5 * math.exp(-6), 2),
        ("cdf(Truncated(law=N, low=1, high=y), 1.5)", 2, stats.truncnorm(1, 2).cdf(1.5)),
        ("quantile(Truncated(law=Coin, low=1), y)", 0.5, 1 + math.log(2)),
        ("cdf(Truncated(law=Coin, high=1), y)", 0, 0.25 / (1 - 0.75 / math.e)),
        ("cdf(Truncated(law=Burr, low=1), y)", 3, 0.8),
        ("cdf(Truncated(law=Coin, high=y), 0)", 1, 0.25 / (1 - 0.75 / math.e)),
        ("cdf(Truncated(law=Empirical(data=[1, 5, 1, 2]), low=2), y)", 2, 0.5),
        ("sum(cdf(Exponential(rate=[1, 2]), [y, 3]))", 1, 2 - math.exp(-1) - math.exp(-6)),
    ],
)
def test_values_with_a_state_and_folded(text, y, truth):
    assert at(text, y) == pytest.approx(truth, rel=1e-10, abs=0)
    assert at(text.replace("y", f"({y!r})"), 0) == pytest.approx(truth, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "quantile(Gamma(shape=2, rate=y), cdf(StudentT(df=3), y))",
        "quantile(N, cdf(Truncated(law=Poisson(mean=3), low=1), y)) + quantile(Beta(a=1, b=2), y / 4)",
    ],
)
def test_what_is_written_out_reads_back(text):
    expr, process = formula(text)
    assert at(Writer(process).formula(expr), 2) == pytest.approx(at(text, 2), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    ["sin(S)", "cos(3 * S)", "tan(S)", "cdf(Poisson(mean=3), S)", "cdf(Weibull(shape=1 + S^2, scale=1), 1 + sin(S))"],
)
def test_bounds_enclose_and_close_in(text):
    rng = np.random.default_rng(1)
    expr = program(f"time discrete | walk S = 0 | step: S += 1 | query q = E({text} given ever S > 1)")
    expr = expr.queries["q"].value
    low, width = rng.uniform(-9, 9, (1, 300)), 10 ** rng.uniform(-9, 1, 300)
    least, most = bounds(expr, Frame(walks=low), Frame(walks=low + width))
    values = evaluate(expr, Frame(walks=(low + width * np.linspace(0, 1, 50)[:, None])[None]))
    assert (least - 1e-14 <= values).all() and (values <= most + 1e-14).all()
    assert (most - least)[width < 1e-7].max() < 1e-3


def test_a_condition_on_a_cdf_is_one_on_its_argument():
    condition, _ = formula("cdf(Gamma(shape=2, rate=1), y) > 1 - 1e-30")
    assert isinstance(condition, Op) and condition.operands[0].value == pytest.approx(special.gammainccinv(2, 1e-30))


@pytest.mark.parametrize(
    ("step", "kind", "index"),
    [
        ("tan(Uniform(low=-pi / 2, high=pi / 2))", "regularly varying", 1),
        ("z ~ Pareto(shape=3, scale=1); S += -z * sin(z)", "regularly varying", 3),
        ("quantile(Pareto(shape=2, scale=1), Uniform(low=0, high=1))", "regularly varying", 2),
        ("-tan(pi * (Uniform(low=0, high=1) - 0.5))", "regularly varying", 1),
        ("quantile(StudentT(df=3), cdf(N, Normal(sd=2)))", "regularly varying", 0.75),
        ("1 / quantile(Gamma(shape=4, rate=1), cdf(N, N))", "regularly varying", 4),
        ("quantile(Weibull(shape=0.5, scale=1), cdf(N, N))", "subexponential", math.inf),
        ("quantile(Coin, cdf(N, N))", "light", math.inf),
        ("quantile(Poisson(mean=3), cdf(N, N))", "light", math.inf),
        ("quantile(Beta(a=2, b=3), cdf(N, N))", "bounded", math.inf),
    ],
)
def test_tail_classes(step, kind, index):
    tail = blend_of(step if "~" in step else f"S += {step}", laws_for(step)).tail(np.ones(1))
    assert (tail.kind, tail.index) == (kind, pytest.approx(index))


def test_a_truncation_that_follows_a_state_and_is_off_where_it_is_empty():
    step = "S += Truncated(law=Normal(sd=1), low=y, high=3) if y < 3 else 0"
    starts = np.tile([1.0, 5.0], 2000)
    draws = plain_draws(process_of(step, "state y in real = 0"), len(starts), states=starts[None])[0]
    assert stats.kstest(draws[::2], stats.truncnorm(1, 3).cdf).pvalue > 1e-3
    assert not draws[1::2].any()


@pytest.mark.parametrize(("level", "method"), [(12, "plain"), (26, "auto")])
def test_a_seasonal_rate_gives_a_poisson_count(level, method):
    text = f"time continuous | walk K = 0 | rate 4 * (1 + sin(2 * pi * t)): K += 1 | query q = P(K >= {level} at 1.5)"
    assert_agrees(run(text, method, rel_error=0.08), stats.poisson(6 + 4 / math.pi).sf(level - 1))


def test_defaults_given_a_common_factor():
    text = """
        time discrete | param c = quantile(Normal(sd=1), 0.01) | walk L = 0
        step: z ~ Normal(sd=1); L += Binomial(n=100, p=cdf(Normal(sd=0.8), c - 0.6 * z))
        query q = P(L >= 30 at 1)
    """

    def given(z):
        return stats.norm.pdf(z) * special.bdtrc(29, 100, special.ndtr((special.ndtri(0.01) - 0.6 * z) / 0.8))

    assert_agrees(run(text, rel_error=0.05), integrate.quad(given, -9, 0)[0])


def test_an_inverted_uniform_reaches_past_the_digits_of_doubles():
    step = "u ~ Uniform(low=0, high=1); y = quantile(Lomax(shape=3, scale=1), u) if u > 0.5 else 0"
    text = f"time discrete | state y in real = 0 | step: {step} | query q = P(y > 1e7 at 1)"
    assert_agrees(run(text, rel_error=0.05), (1 + 1e7) ** -3)


def test_splitting_forces_a_truncated_law_that_follows_a_state():
    step = "y = Truncated(law=Normal(mean=k, sd=1), low=0); k = 1 if y > -1 else 0"
    text = f"time discrete | state y in real = 0, k in 0..1 = 1 | step: {step} | query q = P(y > 9 at 1)"
    assert_agrees(run(text, "splitting", rel_error=0.05), special.ndtr(-8) / special.ndtr(1))


def test_a_declared_name_wins():
    model = load(
        "time discrete | param sin = 2, cdf = 3, Beta = 4 | walk S = 0 | "
        "step: S += sin(sin) + cdf + Beta | query q = P(S > 7.9 at 1)"
    )
    assert model.run().decimal == 1
