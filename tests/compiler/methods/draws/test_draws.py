import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.methods.draws import plan
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from lundberg.runtime.numerics.mixture_fit import fit_mixture
from studies.limit_states import limit_states

N = stats.norm
PLANES = """time discrete | param b = 5 | walk g = 0 | step: g += max(Normal(sd=1), Normal(sd=1), Normal(sd=1))
query p = P(g > b at 1)"""
ISLAND = "min(6 - a, 30 * ((a + 3)^2 + (b - 4)^2 - 0.04))"
ARCH = "time discrete | state x in real = 0 | step: x = Normal(sd=sqrt(1.08 + 0.453 * x^2))"
ARCH_TAIL = f"{ARCH} | query p = P(x > 4876 at 9)", 3.3280e-26  # by a recursion on a grid of log |x|


def beyond(level):
    return -math.expm1(3 * N.logcdf(level))


def assert_sound(text, truth, method="auto", **settings):
    result = run(text, method, rel_error=0.02, **settings)
    assert result.method == "draws" and not result.warnings
    assert_agrees(result, truth, 1e-4)


@pytest.mark.parametrize("state", list(limit_states()), ids=lambda state: state.name)
def test_a_limit_state(state):
    assert_sound(state.model, state.truth, "draws", seed=3)


def test_modes_that_the_least_margin_hides_are_found():
    loads = [f"sum([z[i] for i in {30 * mode}..{30 * mode + 29}]) / sqrt(30)" for mode in range(3)]
    margin = "min(1 - exp({} - 6), 50 * (6 - {}), 0.1 * (6 - {}))".format(*loads)
    text = f"time discrete | state z[90] in real = MvNormal(cov=identity(90)) | query p = P({margin} < 0 at 0)"
    assert_sound(text, beyond(6))


def test_a_small_mode_in_other_units_is_found():
    text = """time discrete | state a in real = Normal(sd=1), b in real = Normal(sd=1)
    query p = P(min(6 - a, 30 * ((a + 3)^2 + (b - 4)^2 - 0.04)) < 0 at 0)"""
    assert_sound(text, N.sf(6) + stats.ncx2.cdf(0.04, 2, 25))


def test_a_volatility_grows_by_shocks_of_either_sign():
    assert_sound(*ARCH_TAIL, "draws")


def test_a_garch_loss_over_three_days():
    text = """time discrete | state v in real = 1 | walk S = 0 | query p = P(S < -14 at 3)
    step: shock ~ sqrt(v) * Normal(sd=1); S += shock; v = 0.05 + 0.1 * shock^2 + 0.85 * v"""
    z, width = np.linspace(-12, 12, 481, retstep=True)
    first, second = z[:, None], np.sqrt(0.9 + 0.1 * z[:, None] ** 2) * z
    last = np.sqrt(0.05 + 0.1 * second**2 + 0.85 * (0.9 + 0.1 * first**2))
    assert_sound(text, width**2 * N.pdf(z) @ N.cdf((-14 - first - second) / last) @ N.pdf(z))


def test_mirrored_scores_get_their_signs_back():
    text = """time discrete | state a in real = Normal(sd=1), b in real = Normal(sd=1)
    query m = E(a > 0 and b < 0 given min(abs(a), abs(b)) > 4 at 0)"""
    assert_agrees(run(text, "draws", rel_error=0.03), 0.25)


def test_it_says_so_where_the_mixture_leaves_parts_out(monkeypatch):
    monkeypatch.setattr(plan, "mirrored", lambda space, _: space)  # which leaves 256 parts
    (warning, *_) = run(ARCH_TAIL[0], "draws", paths=2000).warnings
    assert "do not trust" in warning and "covers the event" in warning


def test_a_continuum_of_design_points_is_right_or_doubted():
    text = "time discrete | walk S = 0 | step: S += Normal(sd=1) * Normal(sd=1) | query p = P(S > 40 at 20)"
    result = run(text, "draws", paths=20_000)
    if not any("do not trust" in warning for warning in result.warnings):
        assert_agrees(result, 1.122726679e-11)


def test_a_rare_shock_beside_a_climb():
    text = """time discrete | state y in real = 0 | step: y = 0.8 * y + Normal(sd=1) + 20 * Bernoulli(p=1e-9)
    query p = P(y > 10 at 20)"""
    assert_sound(text, 4.655548154e-9, "draws")


def test_a_mean_and_a_root():
    model = load(f"{PLANES} | query m = E(g given g > b at 1) | query root = solve(p == 1e-9, b)")
    settings = {"method": "draws", "seed": 1, "jobs": 1}
    assert_agrees(model.run("m", **settings), N.pdf(5) / N.sf(5), 1e-6)
    assert_agrees(model.run("root", **settings), optimize.brentq(lambda b: math.log(beyond(b) / 1e-9), 4, 8))


def test_check_explain_and_workers():
    model = load(PLANES)
    assert {finding.name: finding.status for finding in model.check()}["the mixture covers the event"] == "holds"
    assert "φ(z) / q(z)" in str(model.explain()) and "most draws would be factors" in str(model.explain())
    sampler = plan_query(program(PLANES), "p", "draws", Budget()).spec.sampler
    own, copied = (
        s.sample(np.random.default_rng(1), 50, math.inf) for s in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert (own.log_weights == copied.log_weights).all() and own.log_weights.max() > -np.inf


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time continuous | walk S = 0 | rate 1: S += 1 | query p = P(S > 9 at 1)", "continuous time"),
        (f"{ARCH} | query p = P(x > 9 before x < -1)", "without a horizon"),
        (f"{ARCH} | query p = P(x > 9 at 3000)", "more than 2,000 draws"),
    ],
)
def test_unbounded_draws_are_refused(text, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(text, "draws")


def test_a_fit_to_few_points_in_many_dimensions_invents_no_axes():
    points = 0.8 * special.ndtri(np.random.default_rng(1).random((100, 600)))
    (bell,) = fit_mixture(points, np.ones(600), 0.05, np.full((1, 100), 0.1)).bells
    assert not len(bell.axes) and bell.scales == pytest.approx(0.8, rel=0.05)


def resonant():
    def chance(b):
        return N.pdf(b) * N.sf(6 - 0.001 / math.sqrt((b - 4) ** 2 + 1e-8))

    return sum(integrate.quad(chance, *ends, epsabs=0)[0] for ends in pairwise([-8, 3.9, 3.999, 4, 4.001, 4.1, 9]))


def bumpy():
    z, width = np.linspace(-7, 7, 561, retstep=True)
    return width**2 * N.pdf(z) @ N.sf(6 - 8 * np.exp(-8 * ((z[:, None] - 3) ** 2 + (z + 3) ** 2))) @ N.pdf(z)


@pytest.mark.parametrize(
    ("rest", "truth"),
    [
        (f"walk g = 0 | step: g += {ISLAND} | query p = P(g < 0 at 1)", N.sf(6) + stats.ncx2.cdf(0.04, 2, 25)),
        ("query p = P(a + 8 * exp(-8 * ((b - 3)^2 + (c + 3)^2)) > 6 at 0)", bumpy()),
        ("query p = P(a + 0.001 / sqrt((b - 4)^2 + 1e-8) > 6 at 0)", resonant()),
        (
            "query p = P(1 - 2 * min(6 - a, 1e4 * ((a + 3)^2 + (b - 4)^2 - 0.001)) > 1 at 0)",
            N.sf(6) + stats.ncx2.cdf(0.001, 2, 25),
        ),
    ],
    ids=["inside an update", "a bump", "a resonance", "a scaled minimum"],
)
def test_an_island_to_which_the_margin_does_not_lead(rest, truth):
    starts = ", ".join(f"{name} in real = Normal(sd=1)" for name in "abc")
    assert_sound(f"time discrete | state {starts} | {rest}", truth, "draws")
