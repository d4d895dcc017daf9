import math

import numpy as np
import pytest
from support import load

from lundberg.api.errors import UsageError
from lundberg.compiler.derivation import symbols

INSURER = """time continuous
    param u = 100, c = 1.25, λ = 1, m = 1
    walk U = u
    drift U = c
    rate λ: U -= Exponential(mean=m)
    query ruin = P(ever U < 0)"""
ON_AND_OFF = """time continuous
    param up = 1, down = 3
    state x in {off, on} = off
    transitions x = [[-up, up], [down, -down]]
    walk W = 0
    drift W = 2 * x - 1
    query q = P(ever W > 10)"""


def gaussian(query, mean=-1):
    return load(f"time discrete | walk S = 0 | step: S += Normal(mean={mean}, sd=1) | query q = {query}")


def pair(query):
    steps = "A += Normal(mean=-1, sd=1); B += Normal(mean=-1.1, sd=1)"
    return load(f"time discrete | walk A = 0, B = 0 | step: {steps} | query q = {query}")


def with_claims(claim, **params):
    return load(INSURER.replace("Exponential(mean=m)", claim), **params)


def prose(explanation):
    return " ".join(str(explanation).split())


def test_an_exact_value_still_shows_the_tilt_in_the_users_symbols():
    explanation = load(INSURER).explain()
    assert explanation.derivation.method == "exact"
    for line in (
        f"The value is {0.8 * math.exp(-20):.6g}.",
        "K(θ) = c·θ + λ/(m·θ + 1) - λ",
        "θ = λ/c - 1/m = -0.2",
        "I = u·(1/m - λ/c) = 20",
        "The decay rate is 0.2:",
    ):
        assert line in prose(explanation)
    (piece,) = explanation.derivation.pieces
    assert (*piece.drift, piece.time, *piece.place) == pytest.approx((1.25 - 1.25**2, 320, 0))


def test_the_eigenvector_of_two_states():
    explanation = load(ON_AND_OFF).explain()
    (theta,), right = explanation.tilt, explanation.derivation.eigenvector
    assert theta == pytest.approx(3 - 1)
    assert np.array([[-1 - theta, 1], [3, theta - 3]]) @ right == pytest.approx([0, 0], abs=1e-6)
    assert "K(θ) = [ -up - θ up ] [ down θ - down ]" in prose(explanation)


def test_a_union_weighs_its_pieces():
    first, second = pair("P(ever B > 10 or 3 * A > 30)").explain().derivation.pieces
    assert (first.label, second.label) == ("A > 10", "B > 10")
    assert (*first.tilt, *second.tilt) == pytest.approx((2, 0, 0, 2.2))
    assert (first.weight, second.weight) == pytest.approx(np.array([1, math.exp(-2)]) / (1 + math.exp(-2)))


def test_the_decay_rate_is_per_unit_of_the_level_shown():
    assert "for S > 10 " in (text := prose(gaussian("P(ever 3 * S > 30)").explain()))
    assert "The decay rate is 2:" in text


def test_the_question_is_quoted_on_one_line():
    assert gaussian("P(ever  S≥5 # a comment\n within 10)").explain().derivation.question == "P(ever S≥5 within 10)"


def test_a_tilt_on_the_edge_promises_no_steady_path():
    explanation = with_claims("InverseGaussian(mean=1, shape=0.2)", c=5).explain()
    (piece,) = explanation.derivation.pieces
    assert piece.on_edge and (*piece.tilt, piece.cumulant) == pytest.approx((-0.1, math.exp(0.2) - 1.5), rel=1e-4)
    assert "one large jump" in prose(explanation) and "likeliest hit" not in prose(explanation)


def test_several_targets_can_need_the_edge_too():
    model = INSURER.replace("Exponential(mean=m)", "InverseGaussian(mean=1, shape=0.2)")
    explanation = load(model.replace("U < 0", "U < 0, ever U < -1"), c=5).explain()
    assert explanation.derivation.pieces[0].on_edge and explanation.tilted_model is None


def test_a_heavy_tail_has_its_asymptote_beside_the_estimate():
    explanation = with_claims("Lomax(shape=3, scale=1)", c=1).explain()
    found = explanation.derivation.comparison
    assert explanation.tilt is None
    assert 10**found.log10_asymptote == pytest.approx(101**-2)  # ρ / (1 − ρ) times the integrated tail, at ρ = 1/2
    assert found.ratio == pytest.approx(10 ** (found.log10_asymptote - found.log10_estimate))
    assert 0.9 < found.ratio < 1
    assert "`decay` is 0" in prose(explanation) and "power -2" in prose(explanation)


def test_a_certain_hit_needs_no_tilt():
    explanation = load(INSURER, c=0.5).explain()
    assert explanation.tilt is None and "the drift leads into the target" in prose(explanation)


def test_a_survivor_is_tilted_to_end_on_the_border():
    assert gaussian("P(t >= 100 before S < -3)").explain().tilt == pytest.approx([0.97], rel=1e-6)


def test_a_chain_shows_its_rules_and_its_equation():
    rule = "step: k = min(k + Bernoulli(p=0.5), 9)"
    text = prose(load(f"time discrete | state k in 0..9 = 0 | {rule} | query q = P(k == 9 at 9)").explain())
    assert "k → min(k + z, 9), z ~ Bernoulli(p=0.5)" in text and "h(x, n) = Σ" in text
    assert f"The value is {2**-9:.6g}." in text


def test_past_the_bound_on_symbolic_work_the_numbers_remain(monkeypatch):
    monkeypatch.setattr(symbols, "_MOST_NODES", 3)
    explanation = load(INSURER).explain()
    assert "computed in numbers only" in prose(explanation)
    assert explanation.tilt == pytest.approx((-0.2,)) and explanation.tilted_model


def test_a_product_of_many_stages_is_not_multiplied_out():
    stages = " | ".join(f"step: k = Bernoulli(p=p + k / {i + 2}); S += p * k - 0.05" for i in range(8))
    model = load(
        f"time discrete | param p = 0.1 | state k in 0..1 = 0 | walk S = 0 | {stages} | query q = P(ever S > 9)"
    )
    cumulant = model.explain().derivation.sections[1]
    assert "one matrix for each stage" in str(cumulant) and len(str(cumulant)) < 5000


def test_an_equation_of_high_degree_is_solved_in_numbers():
    explanation = with_claims("Gamma(shape=400, rate=400)").explain()
    (theta,) = explanation.tilt
    assert 1.25 * theta + (1 + theta / 400) ** -400 == pytest.approx(1) and theta < -0.1
    assert f"θ = {theta:.6g} Up to" in prose(explanation)


@pytest.mark.parametrize("alpha", [-0.3, 0, 1, 1.9, 2.3])
def test_a_wasteful_tilt_for_ever(alpha):
    """Λ(θ) = θ²/2 − θ, so the larger root of Λ(θ − α) + Λ(α) = 0 is α + 1 + √(1 − 2Λ(α))."""
    exponent = 10 * (alpha + 1 + math.sqrt(1 + 2 * alpha - alpha**2))
    rating = gaussian("P(ever S > 10)").explain(tilt=alpha).derivation.rating
    assert rating.verdict == "wasteful"
    assert (rating.second_moment, rating.waste) == pytest.approx((exponent, 40 - exponent), abs=1e-4)


@pytest.mark.parametrize("alpha", [0, 0.3, 1.5])
def test_a_wasteful_tilt_at_a_time(alpha):
    rating = gaussian("P(S > 60 at 100)", mean=0).explain(tilt=alpha).derivation.rating
    assert rating.waste == pytest.approx(100 * (alpha - 0.6) ** 2 / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "tilt", "verdict"),
    [
        (gaussian("P(ever S > 10)"), 2, "efficient"),
        (gaussian("P(S > 60 at 100)", mean=0), 0.6, "efficient"),
        (load(ON_AND_OFF), 2, "efficient"),
        (gaussian("P(ever S > 10)"), 1 + math.sqrt(2) + 0.01, "infinite variance"),
        (gaussian("P(ever S > 10)"), 1 - math.sqrt(2) - 0.01, "infinite variance"),
        (pair("P(ever A > 10 or B > 10)"), [2, 0], "infinite variance"),
        (load(INSURER), -1, "outside the domain"),
        (with_claims("LogNormal(mu=0, sigma=1)", c=2), -0.01, "outside the domain"),
        (gaussian("P(S > 10 before S < -1)"), 3, "not rated"),
        (gaussian("P(ever S >= 0)"), 1, "not rated"),
        (pair("P(ever A > 10, ever B > 10)"), [2, 2], "not rated"),
        (load(ON_AND_OFF.replace("= off", "= on"), up=0), 0.1, "not rated"),
    ],
    ids=range(12),
)
def test_verdicts(model, tilt, verdict):
    explanation = model.explain(tilt=tilt)
    assert explanation.derivation.rating.verdict == verdict and f": {verdict}, as" in prose(explanation)


@pytest.mark.parametrize("tilt", [[1, 2], "much", math.nan, 1e200])
def test_a_tilt_that_is_none(tilt):
    with pytest.raises(UsageError, match="tilt"):
        load(INSURER).explain(tilt=tilt)
