"""Curved targets, and steps that are a radius times an angle. A sum of n Cauchy vectors is n times one of them."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget

STUDENT = "S += MvStudentT(df=4, loc=[-1, -1], shape=identity(2))"
CAUCHY = "S += MvStudentT(df=1, loc=[0, 0], shape=identity(2))"
SHARED = "r ~ Pareto(shape=3, scale=1); w ~ Uniform(low=0, high=1); S += [r * w - 1.5, r * (1 - w) - 1.5]"
TURNED = f"r ~ Lomax(shape=0.5, scale=1); a ~ Uniform(low=0, high={2 * math.pi!r}); S += sqrt(r) * [cos(a), sin(a)]"
BALL = "(S[0] - 200)^2 + (S[1] - 200)^2 < 100^2"


def model(step: str, query: str, start: str = "[0, 0]") -> str:
    return f"time discrete | walk S = {start} | step: {step} | query p = {query}"


def big_jump(text: str, rel_error: float = 0.03) -> lundberg.Result:
    result = run(text, rel_error=rel_error)
    assert result.method == "big-jump" and not result.warnings
    return result


def test_a_ball_is_ever_entered():
    assert_agrees(big_jump(model(STUDENT, f"P(ever {BALL})")), 4.2964e-8, 0.0059)  # by a separate simulation


def test_a_claim_is_shared_at_random():
    assert_agrees(big_jump(model(SHARED, "P(ever S[0] > 100 or S[1] > 100)")), 3.0873e-5, 0.002)  # likewise


@pytest.mark.parametrize("step", [CAUCHY, TURNED], ids=["spherical", "radial"])
def test_the_outside_of_a_ball(step):
    assert_agrees(big_jump(model(step, "P(S[0]^2 + S[1]^2 > 1e14 at 10)")), 1 / math.hypot(1, 1e6))


def test_a_product_takes_a_jump_in_each_walk():
    """The log of the size of a product of two Cauchy numbers has the density 2 x / (π² sinh x)."""
    result = big_jump(model("S += [StudentT(df=1), StudentT(df=1)]", "P(S[0] * S[1] > 25e4 at 5)"), 0.05)
    assert_agrees(result, integrate.quad(lambda x: x / math.sinh(x), math.log(1e4), 99)[0] / math.pi**2)


def test_a_product_of_a_jump_and_a_light_deviation():
    result = big_jump(model("S += [StudentT(df=1), Normal(sd=1)]", "P(S[0] * S[1] > 1e7 and S[1] > 6 at 4)"))
    truth = integrate.quad(lambda y: stats.norm.pdf(y, scale=2) * stats.cauchy.sf(1e7 / y / 4), 6, 30, epsabs=0)[0]
    assert_agrees(result, truth)


def test_a_light_way_into_a_curved_target_counts_beside_the_jump():
    result = run(
        model("S += [StudentT(df=1), Normal(sd=1e8)]", "P(S[0]^2 + S[1]^2 > 1e18 at 4)"), "big-jump", paths=6000
    )

    def beside(z):
        return 4 * stats.norm.pdf(z) * stats.cauchy.sf(math.sqrt(1e18 - 4e16 * z**2) / 4)

    assert_agrees(result, 2 * stats.norm.sf(5) + integrate.quad(beside, 0, 5, epsabs=0)[0])


def test_a_common_shock_is_forced_past_heavier_ones_that_miss():
    step = "c ~ Pareto(shape=4, scale=1); S += [Pareto(shape=3, scale=1) + c, Pareto(shape=3, scale=1) + c]"
    result = run(model(step, "P((S[0] - 2e4)^2 + (S[1] - 2e4)^2 < 1e8 at 3)"), paths=3000)
    ends = 2e4 + np.array([-1, 1]) * 1e4 / math.sqrt(2) - 7
    assert_agrees(result, 3 * float(-np.diff(ends**-4.0)[0]), 1e-3)


@pytest.mark.parametrize(
    "step",
    [
        "S += Pareto(shape=3, scale=1) * Uniform(low=0, high=2)",
        "w ~ Uniform(low=0, high=2); S += Pareto(shape=3, scale=w)",
        "r ~ Lomax(shape=3, scale=2); w ~ Beta(a=1, b=1); S += r * w + 2 * w",
        "r ~ Pareto(shape=3, scale=1); e ~ Exponential(rate=1); f ~ Exponential(rate=1); S += 2 * r * e / (e + f)",
        "u ~ Uniform(low=0, high=1); w ~ Uniform(low=0, high=2); S += w / u^(1/3)",
    ],
    ids=["product", "random scale", "offset", "two draws", "quotient"],
)
def test_spellings_of_one_radius_and_angle(step):
    assert_agrees(big_jump(model(step, "P(S > 2000 at 1)", "0"), 0.01), 1e-9 / 4)


def test_an_unbounded_angle_in_continuous_time():
    """An exponential over a gamma is Lomax. With the shape 1/2 and 4 expected claims, one of them decides."""
    claim = "Exponential(rate=1) / Gamma(shape=0.5, rate=1)"
    text = f"time continuous | walk S = 0 | rate 2: S += {claim} | query p = P(ever S > 1e12 within 2)"
    assert_agrees(big_jump(text), 4e-6, 1e-4)


def test_the_plan_goes_to_a_worker():
    plan = plan_query(program(model(SHARED, f"P(ever {BALL} within 9)")), "p", "big-jump", Budget())
    copies = plan.spec.sampler, pickle.loads(pickle.dumps(plan.spec.sampler))
    first, second = (sampler.sample(np.random.default_rng(1), 200, math.inf).log_weights for sampler in copies)
    assert np.isfinite(first).any() and (first == second).all()
    assert "the planes cover the target" in {finding.name for finding in plan.findings}


def test_a_sampled_mean_proves_no_drift():
    """The true drift is 1e-4 away from the target, which the sample of angles cannot tell from one toward it."""
    for sign in "+-":
        step = f"r ~ Pareto(shape=3, scale=1); z ~ MvNormal(cov=identity(2)); S += {sign}r * z[0] / sqrt(dot(z, z))"
        with pytest.raises(lundberg.Refused, match="drift"):
            run(model(f"{step} - 1e-4".replace("+r", "r"), "P(ever S > 1e6)", "0"), "big-jump")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (model(STUDENT, "P(ever S[0]^2 + S[1]^2 > 1e4)"), "usual paths reach"),
        (model(SHARED, "P(ever (S[0] - 200)^2 + (S[1] + 200)^2 < 100 within 5)"), "found no jumps"),
        (model(SHARED, "P(ever S[0] - 1e4 * S[1] > 1e6 within 5)"), "rare angles"),
        (model(STUDENT, f"P(ever {BALL}, ever S[0] > 9)"), "several targets"),
    ],
    ids=["certain", "out of the cone", "rare angles", "several"],
)
def test_refusals(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        load(text).run(method="big-jump", jobs=1, seed=1)


@pytest.mark.parametrize(
    "angle", ["w + 10^4 * (w < 1e-8)", "quantile(LogNormal(mu=0, sigma=1), w)"], ids=["spike", "tail"]
)
def test_angles_too_rare_to_draw_may_not_carry_the_tail(angle):
    step = f"r ~ Pareto(shape=6, scale=1); w ~ Uniform(low=0, high=1); S += r * [{angle}, 1 - w]"
    with pytest.raises(lundberg.Refused):
        run(model(step, "P(S[0] > 1e9 at 4)"), "big-jump")
