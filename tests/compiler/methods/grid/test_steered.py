"""One coordinate that steers itself, against closed forms. The hunt's kinds add quadratures and Nyström's method."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import load, run

import lundberg
from lundberg.compiler.methods.grid.steered import refinement

DISCRETE, CONTINUOUS = "time discrete | ", "time continuous | "
CLAIMS = "rate 1: U -= Exponential(mean=1) | "
INTEREST = CONTINUOUS + "param u = 15 | walk U = u | drift U = 1.2 + 0.05 * U | " + CLAIMS
SERIES = DISCRETE + "param a = 3 | state x in real = 0 | step: x = 0.6 * x + Normal(sd=0.8) | "
RATE = CONTINUOUS + "walk x = 0 | drift x = -x | noise x = Normal(sd=sqrt(2)) | "
PRICE = CONTINUOUS + "walk x = 1 | drift x = 0.1 * x | noise x = Normal(sd=x) | "
HELD = CONTINUOUS + "walk D in 0..3 = 0 | noise D = Normal(sd=1) | "
WORK = CONTINUOUS + "walk W in 0..inf = 0 | drift W = -1 | rate 0.5: W += Exponential(rate=1) | "
SHOTS = CONTINUOUS + "param a = 5 | walk x = 0 | drift x = -x | rate 2: x += Exponential(mean=2) | "
RESTARTS = CONTINUOUS + "walk x = 0 | drift x = 1 + x | rate 1: x -= x | "
WELLS = CONTINUOUS + "walk x = -1 | drift x = x - x^3 + 0.01 | noise x = Normal(sd=0.01) | "
REAL = DISCRETE + "state x in real = 1 | "
SPIKE = "exp(-(x - 5.3)^2 / 2e-6)"
SIEGMUND = math.exp(-2 * sum(stats.norm.sf(math.sqrt(n) / 2) / n for n in range(1, 400))) * 2  # the overshoot's factor


def segerdahl(u):
    """Ruin with interest."""
    return special.gammaincc(20, 24 + u) / special.gammaincc(21, 24)


def spiked(drift="-1", variance="1"):
    """A diffusion's chance to leave (0, 10) at the top, with the truth from its scale function."""
    x = np.linspace(0, 10, 200_001)
    names = {"x": x, "exp": np.exp, "abs": np.abs}
    pull = eval(f"-2 * ({drift}) / ({variance})".replace("^", "**"), names)
    scale = integrate.cumulative_trapezoid(np.exp(integrate.cumulative_trapezoid(pull, x, initial=0)), x, initial=0)
    text = f"walk x = 1 | drift x = {drift} | noise x = Normal(sd=sqrt({variance})) | query p = P(x > 10 before x < 0)"
    return CONTINUOUS + text, np.interp(1, x, scale) / scale[-1]


CASES = {
    "spike in a drift": spiked(f"-1 - 300 * {SPIKE}"),
    "spike with long sides": spiked("-x / 5 - 300 / (1 + 1e6 * (x - 5.3)^2)"),
    "spike in a noise": spiked(variance="1 / (1 + 300 * exp(-(x * x - 10.6 * x + 28.09) / 2e-6))"),
    "spike in a rate": (
        CONTINUOUS + f"walk x = 0 | drift x = 1 | rate 0.1 + 300 * {SPIKE}: x -= 100 | "
        "query p = P(x > 10 before x < -1)",
        math.exp(-1 - 300 * math.sqrt(math.pi * 2e-6)),
    ),
    "spike in a jump's size": (
        REAL + f"step: x = Normal(mean=5, sd=1) + 20 * {SPIKE} | query p = P(x > 25 at 2)",
        integrate.quad(
            lambda x: stats.norm.pdf(x - 5) * stats.norm.sf(20 - 20 * math.exp(-((x - 5.3) ** 2) / 2e-6)), 5.299, 5.301
        )[0],
    ),
    "interest": (INTEREST + "query p = P(ever U < 0)", segerdahl(15)),
    "deficit": (INTEREST + "query p = E(-U given ever U < 0)", 1),
    "far in the long run": (SERIES + "query p = P(x > 20 at inf)", stats.norm.sf(20)),
    "far at a time": (SERIES + "query p = P(x > 18 at 3)", stats.norm.sf(18 / math.sqrt(1 - 0.6**6))),
    "long-run mean": (SERIES + "query p = E(x^2 at inf)", 1),
    "diffusion at a time": (RATE + "query p = P(x > 4 at 1)", stats.norm.sf(4 / math.sqrt(1 - math.exp(-2)))),
    "exponent": (RATE + "query p = exponent(abs(x) > 1)", 2),  # x² − 1 is an eigenfunction
    "price that may die out": (PRICE + "query p = P(ever x >= 1000)", 1000**-0.8),
    "product that may die out": (
        REAL + "step: x = x * LogNormal(mu=-0.5, sigma=1) | query p = P(ever x > 1e6)",
        SIEGMUND * 1e-6,
    ),
    "noise that reaches its end": (
        CONTINUOUS + "walk r = 1 | drift r = 0.1 * r | noise r = Normal(sd=sqrt(r)) | query p = P(ever r <= 0)",
        math.exp(-0.2),
    ),
    "square-root process that touches 0": (
        CONTINUOUS + "walk r = 1 | drift r = 0.1 - r | noise r = Normal(sd=sqrt(r)) | query p = P(r > 20 at inf)",
        stats.gamma.sf(40, 0.2),
    ),
    "reflected mean time": (HELD + "query p = E(t given ever D >= 3)", 9),
    "reflected tail": (HELD + "drift D = -20 | query p = P(D > 2 at inf)", math.exp(-80)),
    "atom at an end": (WORK + "query p = P(W == 0 at inf)", 0.5),
    "jumps of one size": (
        WORK.replace("0.5", "0.9").replace("Exponential(rate=1)", "1") + "query p = E(W at inf)",
        4.5,
    ),
    "faint noise far from 0": (
        CONTINUOUS + "walk x = 1e9 | drift x = 1e9 - x | noise x = Normal(sd=1e4) | query p = P(x > 1e9 + 4e4 at inf)",
        stats.norm.sf(4 * math.sqrt(2)),
    ),
    "claims that grow with the capital": (
        INTEREST.replace("1.2 + 0.05 * U", "2").replace("rate 1:", "rate 1 + U / 1000:") + "query p = P(ever U < 0)",
        1,
    ),
    "held walk with a horizon": (  # it passes 8 at once, or from 0, or in two steps together
        DISCRETE + "walk S in 0..inf = 0 | step: S += Normal(mean=-0.5, sd=1) | query p = P(ever S > 8 within 2)",
        stats.norm.sf(9 / math.sqrt(2)) + 2 * stats.norm.sf(8.5) * stats.norm.cdf(0.5),
    ),
    "stationary start": (
        RATE.replace("x = 0", "x = Normal(sd=1)") + "query p = P(ever x > 0 within 1)",
        1 - math.asin(1 / math.e) / math.pi,
    ),
    "the start's own tail": (
        SERIES.replace("real = 0", "real = Normal(sd=100)") + "query p = P(x > 150 at 3)",
        stats.norm.sf(150 / math.sqrt(21.6**2 + 1 - 0.216**2)),
    ),
    "start in a range": (HELD.replace("= 0", "= Uniform(low=0, high=3)") + "query p = E(t given ever D >= 3)", 6),
    "restarts": (RESTARTS + "query p = P(x >= 3 at inf)", 0.25),
    "rare far jump": (
        REAL + "prob 1e-30: x = -1e4 | prob rest: x = Normal(sd=1) - x / 2 | query p = P(ever x > 20 within 10)",
        9e-30,
    ),
    "fair game": (
        DISCRETE + "walk S = 0 | step: S += 2 * Bernoulli(p=0.5) - 1 | query p = P(S >= 99 before S < 0)",
        0.01,
    ),
    "decay": (SHOTS + "query q = P(x > a at inf) | query p = decay(q, a)", 0.5),
}


@pytest.mark.parametrize(("text", "truth"), CASES.values(), ids=CASES)
def test_the_stated_error_holds(text, truth):
    result = run(text, "auto", "p", rel_error=0.003)
    assert (result.method, result.warnings) == ("grid", ())
    assert abs(result.value / truth - 1) <= (result.rel_error or 1e-10) <= 0.003


REFUSALS = {
    "a price never reaches 0": (PRICE + "query p = P(ever x <= 0)", "value on the grid is 0"),
    "nor does a drained store": (
        SHOTS.replace("x = 0", "x = 1") + "query p = P(ever x <= 0)",
        "value on the grid is 0",
    ),
    "a rare jump back is bound to come": (INTEREST + "rate 1e-20: U -= 2 * U | query p = P(ever U < 0)", "cut off"),
    "no long-run law": (REAL + "step: x = 1.01 * x + Normal(sd=1) | query p = P(x > 4 at inf)", "cut off"),
    "countless steps": (REAL + "step: x = x / 2 + Bernoulli(p=0.5) | query p = P(x > 1.99 at inf)", "do not settle"),
    "a fixed time of passage": (RESTARTS + "query p = P(ever x >= 3 within 1.3)", "do not settle"),
    "a queue that collapses": (WORK.replace("0.5", "0.5 + W / 1000") + "query p = P(W < 1 at inf)", "pass W = 500"),
    "a fluid that collapses": (
        CONTINUOUS + "state on in 0..1 = 0 | walk W in 0..inf = 0 | drift W = 2 * on - 1 | "
        "rate 1 if on else 0.5 + W / 1000: on = 1 - on | query p = P(W < 1 at inf)",
        "pass W = 500",
    ),
    "the deeper well is out of reach": (WELLS + "query p = P(x < -1 at inf)", "longer than the grid can count"),
    "the other well is left in the end": (
        WELLS.replace("x = -1", "x = -0.01") + "query p = P(ever x < -0.5)",
        "longer than the grid can count",
    ),
    "an exponent with no eigenfunction": (  # it is 1/2, and any cut raises it
        CONTINUOUS + "walk x = 1 | drift x = -1 | noise x = Normal(sd=1) | query p = exponent(x < 0)",
        "cannot be told apart",
    ),
    "a comb of spikes": (RATE + "rate exp(-1e6 * sin(9 * x)^2): x += 1 | query p = P(x > 4 at 1)", "many spikes"),
    "a needle": (RATE + "rate exp(-1e15 * (x - 2.5)^2): x += 1 | query p = P(x > 4 at 1)", "too narrow"),
    "two coordinates": (RATE + "walk y = 0 | drift y = x | query p = P(ever y > 4 within 1)", "rests on 2"),
    "a normal tail": (SERIES + "query q = P(x > a at 2) | query p = decay(q, a)", "faster than any exponential"),
}


@pytest.mark.parametrize(("text", "cause"), REFUSALS.values(), ids=REFUSALS)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(text, "grid", "p")


def test_steps_that_are_narrower_than_the_cells():
    """They add a term in n^-2 log n. The truth is from collocation with cubic splines in log(1 + x)."""
    step = "x = x * LogNormal(mu=0.06, sigma=0.2) + 1.2 - Exponential(mean=1)"
    result = run(DISCRETE + f"state x in real = 1e4 | step: {step} | query p = P(ever x < 0)", rel_error=0.001)
    assert result.method == "grid"
    assert abs(result.value / 7.28100e-12 - 1) <= result.rel_error <= 0.0005


@pytest.mark.parametrize(("premium", "interest"), [(1.05, 1e-4), (1.1, 0.05)])
def test_ruin_from_500_mean_claims(premium, interest):
    """The truth is Segerdahl's formula, as an integral."""
    text = f"walk U = 500 | drift U = {premium} + {interest} * U | {CLAIMS}query p = P(ever U < 0)"
    result = run(CONTINUOUS + text, rel_error=0.003)

    def tail(u):
        power, slope = 1 / interest - 1, interest / premium
        return integrate.quad(lambda x: math.exp(power * math.log1p(slope * x) - x), u, u + 600, epsabs=0)[0]

    assert result.method == "grid"
    assert abs(result.value / (tail(500) / (premium + tail(0))) - 1) <= result.rel_error <= 0.003


@pytest.mark.parametrize("model", ["a queue that collapses", "a fluid that collapses"])
def test_cycles_doubt_a_process_that_may_run_away(model):
    result = run(REFUSALS[model][0], "auto", "p", rel_error=0.1)
    assert "points away from 500" in result.warnings[0] and "do not trust" in result.warnings[0]


def test_cycles_do_not_doubt_a_queue_whose_arrivals_balk():
    result = run(WORK.replace("0.5", "2 / (1 + W)") + "query p = P(W < 1 at inf)", "regenerative", rel_error=0.1)
    assert not any("do not trust" in warning for warning in result.warnings)


def test_a_diffusion_is_not_simulated():
    with pytest.raises(lundberg.Refused, match=r"cannot be simulated without bias.*grid"):
        run(RATE + "query p = P(ever x > 2 within 1)", paths=100)


def test_auto_leaves_a_free_walk_to_the_tilt_unless_the_error_is_small():
    text = DISCRETE + "walk S = 0 | step: S += Normal(mean=-0.5, sd=1) | query p = P(ever S > 15)"
    rough, fine = (run(text, rel_error=error) for error in (0.05, 0.001))
    assert (rough.method, fine.method) == ("tilt", "grid")
    assert abs(fine.value / (SIEGMUND * math.exp(-15)) - 1) <= fine.rel_error


def test_one_set_of_grids_serves_a_sweep_of_the_start(monkeypatch):
    fits, fitted = [], refinement.fitted
    monkeypatch.setattr(refinement, "fitted", lambda *given: fits.append(1) or fitted(*given))
    starts = [20, 0, 3.3, 11, 24.5]
    for u, result in zip(starts, load(INTEREST + "query p = P(ever U < 0)").sweep("p", u=starts, jobs=1), strict=True):
        assert abs(result.value / segerdahl(u) - 1) <= result.rel_error <= 0.01
    assert len(fits) == 1
