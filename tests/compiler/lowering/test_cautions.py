"""`max`, `min`, `sum` and `mean` of one number."""

import json
import re

import pytest
from support import assert_agrees, load, run

from lundberg.cli.app import execute

COINS = "time discrete | walk S = 0 | step: S += 2 * Bernoulli(p=0.5) - 1"


# Of the four paths of two steps, S is (1, 2), (1, 0), (-1, 0) or (-1, -2).
@pytest.mark.parametrize(
    ("function", "running", "condition", "truth"),
    [
        ("max", "peak", ">= 1", 1 / 2),
        ("min", "low", "<= -1", 1 / 2),
        ("sum", "total", ">= 1", 1 / 2),
        ("mean", "total / t", "> 0.25", 1 / 2),
    ],
)
def test_the_warning_names_the_line_and_its_hint_runs(function, running, condition, truth):
    (warning,) = run(f"{COINS} | query q = P({function}(S) {condition} at 2)", paths=1000).warnings
    assert warning.startswith(f"line 4: `{function}(S)` is just the present value") and running in warning
    added = re.findall("`((?:state|walk|step:) .*?)`", warning)
    mended = run(" | ".join([COINS, *added, f"query q = P({running} {condition} at 2)"]), "plain", rel_error=0.02)
    assert not mended.warnings
    assert_agrees(mended, truth)


@pytest.mark.parametrize(("formula", "start"), [("U", "u"), ("2 * U - k + t", "197"), ("U / t", "0")])
def test_a_running_extreme_starts_where_its_formula_does(formula, start):
    model = "time discrete | param u = 100 | state k in 0..5 = 3 | walk U = u | step: U += Normal(sd=1)"
    (caution,) = load(f"{model} | query q = P(min({formula}) < 0 at 9)").program.cautions.values()
    assert f"`state low in real = {start}`" in caution


def test_the_hint_runs_in_continuous_time():
    model = "time continuous | walk S = 0 | drift S = 1"
    (check, *_) = load(f"{model} | query q = P(sum(S) > 1 at 2)").check()
    added = re.findall("`((?:walk|drift) .*?)`", check.detail)
    assert (check.name, check.status) == ("meant as written", "unknown")
    assert run(" | ".join([model, *added, "query q = P(1.99 < total < 2.01 at 2)"]), "plain", paths=100).value == 1


def test_the_mean_of_a_law_is_one_draw():
    text = "time discrete | walk S = 0 | step: S += mean(Normal(sd=1)) | query q = P(S > 3 at 2)"
    assert "line 3: `mean(Normal(sd=1))` is just one draw" in load(text).check()[0].detail


@pytest.mark.parametrize(
    "text",
    [
        "param n = 1 | walk V = [0 for i in 0..n - 1] | query q = P(max(V) > 3 at 2)",
        "param n = 1 | state x[n] in 0..1 = 0 | query q = P(sum(x) + S > 0 at 2)",
        "param weights = 2 | query q = P(S > sum(weights) at 4)",
        "query q = P(max(S, 0) > 1 at 2)",
        "query other = P(max(S) > 1 at 2) | query q = P(S > 1 at 2)",
    ],
)
def test_what_does_not_warn(text):
    assert not run(f"{COINS} | {text}", "plain", "q", paths=1000).warnings


def test_the_warning_reaches_every_form(tmp_path, capsys):
    queries = "query q = P(ever max(S) > b) | query level = solve(q == 1e-3, b) | query fall = decay(q, b)"
    text = f"time continuous | param b = 5 | walk S = 0 | drift S = -2 | rate 1: S += Exponential(mean=1) | {queries}"
    (path := tmp_path / "model.rare").write_text(text.replace(" | ", "\n"))
    assert execute(["run", str(path), "--json"]) == 0
    for result in json.loads(capsys.readouterr().out)["results"]:
        (warning,) = result["warnings"]
        assert warning.startswith("line 6: `max(S)`")
    assert execute(["run", str(path), "-q", "fall", "--csv", "--report", str(tmp_path / "report.html")]) == 0
    for text in (*capsys.readouterr(), (tmp_path / "report.html").read_text()):
        assert "line 6: `max(S)`" in text
