"""Bounds are true, are near enough to refute a wrong value, and reach the result."""

import json
import math

import numpy as np
import pytest
from sabotage import break_method
from scipy import integrate, stats
from support import load, program, run

from lundberg.cli.app import execute
from lundberg.compiler.bounds.betting import log_lower_bound
from lundberg.compiler.bounds.search import bounds_of
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget
from lundberg.runtime.execution import driver

STEPS = "time discrete | walk S = 0"
RUIN = "time continuous | param u = 20 | walk U = u | drift U = 1.25 | rate 1: U -= Exponential(mean=1)"
tail = stats.norm.sf

# The model, its event, the truth, and what the best lower bound counts.
CASES = {
    "a rare outcome": (
        f"{STEPS} | step: S += Normal(sd=1) + 500 * Bernoulli(p=1e-10)",
        "S > 100 at 50",
        50e-10,
        "paths with one",
    ),
    "a rare rule": (
        f"{STEPS} | prob 1e-12: S += Normal(sd=50) | prob rest: S += Normal(sd=1)",
        "S > 60 at 26",
        26e-12 * tail(60 / math.sqrt(2525)),
        "one move whose chance is 1e-12",
    ),
    "a rare rule in continuous time, before a stop": (
        "time continuous | walk S = 0 | drift S = -1 | rate 1e-9: S += 500 | rate 1: skip",
        "S > 10 before S < -8",
        8e-9,
        "one move whose rate is 1e-09",
    ),
    "a power tail": (
        f"{STEPS} | step: S += Pareto(shape=3, scale=1)",
        "S > 1e5 at 20",
        20 * (1e5 - 19 * 1.5) ** -3,
        "one large draw of Pareto",
    ),
    "a regime that must last": (
        f"{STEPS} | state r in 0..1 = 0 | transitions r = [[1 - 1e-14, 1e-14], [0.5, 0.5]] | step: S += r",
        "S >= 30 at 60",
        31e-14 * 0.5**29,
        "r = 1, which then lasts",
    ),
    "a regime that must last, in continuous time": (
        "time continuous | state r in 0..1 = 0 | transitions r = [[-1e-12, 1e-12], [1, -1]] | walk S = 0 "
        "| drift S = r | rate 1: skip",
        "ever S >= 20 within 50",
        30e-12 * math.exp(-20),
        "r = 1, which then lasts",
    ),
    "one tilt": (RUIN, "ever U < 0", 0.8 * math.exp(-4), "one tilt"),
    "one tilt with noise": (
        "time continuous | walk S = 0 | drift S = -1 | noise S = Normal(sd=1)",
        "ever S > 10",
        math.exp(-20),
        "one tilt",
    ),
    "one piece of two": (
        f"{STEPS} | step: S += Normal(sd=1)",
        "S > 12 or S < -20 at 9",
        integrate.quad(stats.norm.pdf, 4, 20)[0],
        "one tilt",
    ),
}


@pytest.mark.parametrize(("model", "event", "truth", "source"), CASES.values(), ids=CASES)
def test_bounds_enclose_the_truth_and_refute_a_fifth_of_it(model, event, truth, source):
    problem = problem_of(program(f"{model} | query q = P({event})"), "q", Budget(1))
    bounds = {bound.side: bound for bound in bounds_of(problem, math.log(truth / 5), math.inf)}
    assert truth / 5 < math.exp(bounds["lower"].log_value) <= truth
    assert source in bounds["lower"].source
    assert "upper" not in bounds or math.exp(bounds["upper"].log_value) >= truth


def test_the_upper_bound_is_lundbergs():
    problem = problem_of(program(f"{RUIN} | query q = P(ever U < 0)"), "q", Budget())
    (bound,) = bounds_of(problem, 0.0, math.inf)
    assert (bound.side, bound.log_value) == ("upper", pytest.approx(-4, abs=1e-3))


@pytest.mark.parametrize("draw", [lambda rng: rng.random(300) < 0.1, lambda rng: rng.pareto(1.1, 300) / 100])
def test_the_confidence_bound_keeps_its_risk_whatever_the_law(draw):
    rng = np.random.default_rng(1)
    with np.errstate(divide="ignore"):
        bounds = np.exp([log_lower_bound(np.log(draw(rng) * 1.0), 0.2) for _ in range(100)])
    assert np.mean(bounds > 0.1) <= 0.2
    assert np.median(bounds) > 0.02


@pytest.mark.parametrize(("factor", "words"), [(0.3, "at least"), (3, "at most 0.0183, from Lundberg's inequality")])
@pytest.mark.parametrize("query", ["P(ever U < 0)", "E(-U given ever U < 0)"])
def test_a_broken_sampler_is_refuted(monkeypatch, query, factor, words):
    break_method(monkeypatch, "tilt", weights=factor)
    result = run(f"{RUIN} | query q = {query}", "tilt", paths=2000)
    (warning,) = result.warnings
    assert warning.startswith("do not trust the value: a bound refutes it") and words in warning
    assert result.status == "doubtful" and str(result).endswith("; doubtful)")


def test_a_refuted_run_goes_on_and_does_not_end_as_done(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(driver, "_DOUBT_GROWTH", 4)
    text = f"{RUIN} | query q = P(ever U < 0)"
    sound = run(text, "tilt")
    break_method(monkeypatch, "tilt", weights=0.3)
    (path := tmp_path / "ruin.rare").write_text(text.replace(" | ", "\n"))
    words = ["run", str(path), "--method", "tilt", "--seed", "1", "--jobs", "1", "--json"]
    assert execute(words) == 3
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert (sound.status, result["status"], result["paths"]) == ("done", "doubtful", 4 * sound.paths)
    assert execute([*words, "--paths", "2000"]) == 0


def test_a_refutation_reaches_a_whole_root(monkeypatch):
    break_method(monkeypatch, "tilt", weights=0.01)
    text = f"{STEPS} | param k = 20 | step: S += Bernoulli(p=0.1) | query q = P(S >= k at 40)"
    result = load(f"{text} | query k0 = solve(q == 1e-12, k)").run("k0", method="tilt", seed=1, jobs=1, paths=2000)
    assert result.status == "doubtful" and "a bound refutes it" in result.warnings[0]
