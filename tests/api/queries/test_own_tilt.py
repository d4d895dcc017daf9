"""`run(tilt=...)`: right with a good tilt, and warned of with a poor one, as Collamore's Theorem 3.1 predicts."""

import json
import math

import pytest
from scipy import stats
from support import assert_agrees, load, run

import lundberg
from lundberg.cli.app import execute

SUM = "time discrete | param b = 30 | walk S = 0 | step: S += Normal(sd=1) | query p = P(S > b at 25)"


def example(name, query, tilt, paths=4000, **params):
    return lundberg.load(name, **params).run(query, tilt=tilt, paths=paths, seed=1, jobs=1)


@pytest.mark.parametrize(
    ("name", "query", "tilt", "truth"),
    [
        ("cramer_lundberg", "ruin", -0.2, 0.8 * math.exp(-20)),
        ("cramer_lundberg", "deficit", -0.2, 1.0),
        ("gaussian_orthant", "ruin", [-2 * math.sqrt(2) / 3] * 2, 2.695367218e-18),
        ("arma", "ruin", 1.6 * (0.5 / 1.3) ** 2, 2.093656809e-9),
        ("sequential_test", "error", 0.5, 3.445440919e-4),
    ],
)
def test_the_best_tilt_gives_the_truth_and_no_warning(name, query, tilt, truth):
    result = example(name, query, tilt)
    assert_agrees(result, truth)
    assert not result.warnings and "your θ" in result.summary


def test_a_chain_is_weighed_by_its_eigenvector():
    model = lundberg.load("regimes")
    assert_agrees(model.run("ruin", tilt=model.explain("ruin").tilt, paths=2000, seed=1, jobs=1), 4.554349863e-5)


@pytest.mark.parametrize("tilt", [1.0, 1.2, 1.4])
def test_the_variance_is_that_of_the_tilt_asked_for(tilt):
    """The second moment is exp(n θ²) P(S > b + n θ)."""
    result, truth = run(SUM, tilt=tilt, paths=200_000), stats.norm.sf(6)
    assert_agrees(result, truth)
    variance = math.exp(25 * tilt**2) * stats.norm.sf(6 + 5 * tilt) / truth**2 - 1
    assert result.rel_error**2 * result.paths == pytest.approx(variance, rel=0.1)
    assert len(result.warnings) == (tilt != 1.2) and all("grows faster" in text for text in result.warnings)


def test_a_tilt_toward_one_piece_of_a_union_is_too_low_with_a_small_error():
    result = example("gaussian_union", "either", [1, 0], b=15)
    assert 2.075434511e-7 / result.value - 1 > 8 * result.rel_error
    assert result.status == "doubtful" and "do not trust" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "query", "tilt", "words"),
    [
        ("cramer_lundberg", "ruin", -0.4, "infinite variance"),
        ("cramer_lundberg", "ruin", 0.1, "do not trust"),
        ("markov_mean", "squared", 0.3, "do not trust"),
        ("gaussian_union", "each", [1, 1.1], "is not rated"),
    ],
)
def test_a_poor_or_unrated_tilt_is_doubted(name, query, tilt, words):
    result = example(name, query, tilt, paths=200)
    assert result.status == "doubtful" and words in result.warnings[0]


def test_an_efficient_tilt_that_sits_between_two_routes_is_doubted():
    model = load(SUM.replace("Normal(sd=1)", "Normal(sd=1) + 60 * Bernoulli(p=1e-11)"))
    result = model.run(tilt=model.explain().tilt, paths=500, seed=1, jobs=1)
    assert "do not trust the value of one fixed tilt" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "query", "tilt", "cause"),
    [
        ("cramer_lundberg", "ruin", -1, "no law with the tilt"),
        ("pareto_claims", "ruin", -0.01, "no law with the tilt"),
        ("gaussian_sum", "above", 1e50, "no law with the tilt"),
    ],
)
def test_a_tilt_outside_the_domain_is_refused(name, query, tilt, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        example(name, query, tilt)


@pytest.mark.parametrize("settings", [{"tilt": [1, 2]}, {"tilt": math.nan}, {"tilt": "up"}, {"method": "exact"}])
def test_misuse(settings):
    with pytest.raises(lundberg.UsageError, match="tilt"):
        load(SUM).run(**{"tilt": 1.0} | settings)


def test_searches_pass_the_warning_on():
    text = f"{SUM} | query level = solve(p == 1e-9, b) | query slope = elasticity(p, b)"
    for query, truth in (("level", 5 * stats.norm.isf(1e-9)), ("slope", -6 * stats.norm.pdf(6) / stats.norm.sf(6))):
        result = run(text, "auto", query, tilt=1.05, rel_error=0.05)
        assert_agrees(result, truth)
        assert any("grows faster" in warning for warning in result.warnings)


def test_the_command_sweeps_with_it(capsys):
    words = "run cramer_lundberg -q ruin -q adjustment --sweep u=5,10 --tilt -1/5 --paths 500 --seed 1 --json"
    assert execute(words.split()) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert [each["value"] for each in results] == pytest.approx([0.8 / math.e, 0.8 / math.e**2, 0.2, 0.2], rel=0.04)
    assert "your θ = -0.2" in results[0]["summary"].replace("−", "-")
