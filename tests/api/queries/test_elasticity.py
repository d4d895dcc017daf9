"""Elasticities against closed forms."""

import csv
import json
import math

import pytest
from scipy.stats import norm

import lundberg
from lundberg.cli.app import execute

RUIN = """time continuous
param u = 100, m = 1, c = 1.25 * m, zero = 0, idle = 3, v = [1, 2], cap = inf
walk U = u + zero
drift U = c
rate 1: U -= Exponential(mean=m)
query q = P(ever U < 0)
"""
SUM = """time discrete
param x = 8, mean = 0.1
walk S = 0
step: S += Normal(mean=mean, sd=1)
query q = P(S > x at 4)
"""
COIN = """time discrete
param u = 20, p = 0.3, size = 1
walk S = 0
prob p: S += size
prob rest: S -= size
query q = P(ever S >= u)
"""
WAIT = """time discrete
param gap = 2 * log(2)
walk S = 0
step: S += Exponential(mean=1) - gap
query q = P(ever S > 20)
"""
# The chance is (1 − θ) exp(−20 θ), where exp(−θ gap) = 1 − θ. So θ is 1/2 here.
WAIT_SLOPE = -22 * math.log(2) / 2 / (1 - math.log(2))
QUEUE = """time continuous
param a = 0.5, K = 12
state n in 0..K = 1
when n < K rate a: n += 1
when n > 0 rate 1: n -= 1
query q = P(n == K before n == 0)
"""
CLAIM = """time discrete
param x = 1e6, shape = 2
walk S = 0
step: S += Pareto(shape=shape, scale=1)
query q = P(S > x at 2)
"""


def elasticity(text, param, query="q", params=(), **settings):
    model = lundberg.loads(f"{text}query e = elasticity({query}, {param})", **dict(params))
    return model.run("e", **{"seed": 1, "jobs": 1, **settings})


def assert_near(result, truth):
    assert abs(result.value - truth) <= 4 * result.rel_error * abs(result.value)


def test_a_computed_query_needs_no_paths_and_params_follow_those_they_rest_on():
    found = lundberg.loads(RUIN).sensitivity()
    assert list(found)[:1] == ["c"] and set(found) == {"c", "u", "m", "zero", "idle"}
    for name, truth in {"c": -81, "u": -20, "m": 20}.items():
        assert_near(found[name], truth)
        assert found[name].rel_error < 1e-6 and not found[name].paths
    assert [(found[name].value, found[name].rel_error) for name in ("zero", "idle")] == [(0, 0), (0, 0)]


@pytest.mark.parametrize(
    ("text", "param", "method", "truth", "manner"),
    [
        (RUIN, "c", "tilt", -81, "score"),
        (WAIT, "gap", "tilt", WAIT_SLOPE, "independent"),
        (SUM, "mean", "tilt", 0.2 * norm.pdf(3.8) / norm.sf(3.8), "score"),
        (SUM.replace("S > x", "S^3 > x"), "x", "plain", -norm.pdf(0.8) / norm.sf(0.8) / 3, "common"),
        (SUM + "query power = E(S^2 at 4)\n", "mean", "plain", 0.32 / 4.16, "common"),
        (QUEUE, "a", "splitting", 12 * 4096 / 4095 - 2, "runs"),
        (CLAIM, "shape", "big-jump", -2 * math.log(1e6), ""),
    ],
    ids=["premium", "constant step", "location", "curved level", "mean", "splitting", "big jump"],
)
def test_each_sampler_serves(text, param, method, truth, manner):
    result = elasticity(text, param, "power" if "power" in text else "q", method=method, rel_error=0.03)
    assert abs(result.value / truth - 1) < 4 * math.hypot(result.rel_error, 1e-5)
    assert result.rel_error <= 0.03 and result.paths and manner in result.summary


def test_a_count_moves_by_whole_steps():
    assert_near(elasticity(QUEUE, "K"), 6 * math.log((2**11 - 1) / (2**13 - 1)))
    for level in (20, 40.5):
        result = elasticity(COIN, "u", params={"u": level})
        assert_near(result, level * math.log(3 / 7))
        assert result.summary.endswith("by whole steps")


def test_a_staircase_gives_its_trend_and_says_so():
    result = elasticity(COIN, "u", params={"u": 20.2, "size": 0.5})
    assert result.value == pytest.approx(40.4 * math.log(3 / 7), rel=0.2)
    assert "only its trend" in result.warnings[0]


@pytest.mark.parametrize(("formula", "slopes"), [("max(x, 8)", (0, 1)), ("floor(8.3 * x)", (0.9, 1.1))])
def test_a_kink_or_a_step_in_a_formula_is_named(formula, slopes):
    result = elasticity(f"{SUM}query f = {formula}\n", "x", "f")
    assert slopes[0] < result.value < slopes[1] and "only its trend" in result.warnings[0]


def test_at_the_end_of_its_range_a_param_moves_one_way():
    text = """time discrete
        param p = 0.9999999
        state n in 0..3 = 0
        when n < 3 prob p: n += 1
        prob rest: skip
        query q = P(n == 3 at 3)
    """
    result = elasticity(text, "p")
    assert_near(result, 3)
    assert result.rel_error < 1e-5


def test_a_solve_and_a_formula_have_elasticities():
    text = RUIN + "query need = solve(q == 1e-6, u)\nquery odds = u / q\n"
    assert_near(elasticity(text, "u", "odds"), 21)
    assert elasticity(text, "u", "need").value == 0
    assert elasticity(text, "m", "need").value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("text", "param"), [(RUIN, "cap"), (RUIN.replace("U -=", "U +="), "u")])
def test_without_a_logarithm_there_is_no_elasticity(text, param):
    with pytest.raises(lundberg.Refused, match="no change in per cent"):
        elasticity(text, param)


def test_the_command_prints_draws_and_reports_them(tmp_path, capsys):
    (model := tmp_path / "m.rare").write_text(RUIN)
    command, plot, report = ["run", str(model), "--sensitivity"], tmp_path / "bars.svg", tmp_path / "r.html"
    assert execute([*command, "--json", "--plot", str(plot), "--report", str(report)]) == 0
    first = json.loads(capsys.readouterr().out)["results"][0]["sensitivity"][0]
    assert (first["param"], first["value"]) == ("c", pytest.approx(-81))
    assert "c = 1.25" in plot.read_text() and "What matters most" in report.read_text()
    assert execute([*command, "--csv"]) == 0
    assert [row["query"] for row in csv.DictReader(capsys.readouterr().out.splitlines())][:2] == [
        "q",
        "elasticity(q, c)",
    ]
    assert execute(command) == 0
    assert "does not depend on idle" in capsys.readouterr().out
    assert execute([*command, "--sweep", "u=1,2"]) == 2
