"""Totals and ruin by the tilted FFT, against answers that owe nothing to Lundberg."""

import math

import pytest
from scipy import optimize, stats

from lundberg import Refused
from lundberg.compiler.methods.grid.totals import window
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from tests.compiler.methods.grid.total_cases import CASES, EXPONENTIALS, POISSON, gamma_sums, stepped, two_claims
from tests.support import assert_agrees, load, program, run

BOOK = f"param x = 30\n{EXPONENTIALS}query tail = P(S > x at 1)\nquery var = solve(tail == 1e-8, x)\n"


@pytest.mark.parametrize("name", CASES)
def test_the_truth_is_within_the_stated_error(name):
    model, query, truth = CASES[name]
    result = run(f"{model}query q = {query}", "grid", rel_error=1e-3)
    assert (result.method, result.warnings) == ("grid", ())
    assert abs(result.value / truth() - 1) <= result.rel_error <= 1e-3


def test_auto_takes_the_grid_unless_paths_are_asked_for():
    assert [run(BOOK, "auto", "tail", **settings).method for settings in ({}, {"paths": 200})] == ["grid", "tilt"]


def test_an_error_that_no_lattice_reaches_is_left_to_others_or_owned_up_to():
    model, budget = program(stepped("Poisson(mean=3)") + "query q = P(S > 50 at 2)"), Budget(rel_error=1e-10)
    assert "more than was asked for" in plan_query(model, "q", "grid", budget).warnings[0]
    assert "on the lattice of `S`" in plan_query(model, "q", "auto", budget).summary


def test_a_quantile():
    result = run(BOOK, "auto", "var", rel_error=1e-3)
    truth = optimize.brentq(lambda x: math.log(gamma_sums(POISSON, x) / 1e-8), 30, 100)
    assert result.method == "grid" and abs(result.value / truth - 1) <= result.rel_error < 1e-3


def test_a_sweep_of_the_level_shares_its_transforms(monkeypatch):
    made, make = [], window.TiltedLattice.__init__
    monkeypatch.setattr(window.TiltedLattice, "__init__", lambda *args: made.append(make(*args)))
    model = load(BOOK)
    model.run("tail")
    for_one, levels = len(made), list(range(30, 50))
    for result, level in zip(model.sweep("tail", x=levels), levels, strict=True):
        assert_agrees(result, gamma_sums(POISSON, level))
    assert len(made) - for_one <= 2 * for_one


def test_a_window_that_is_too_coarse_for_the_next_level_is_replaced():
    model = load(f"param x = 1\n{stepped('Lomax(shape=1.5, scale=1)')}query q = P(S > x at 2)")
    levels = [1e7, 3, 1e30]
    for result, level in zip(model.sweep("q", x=levels, method="grid"), levels, strict=True):
        assert_agrees(result, two_claims(stats.lomax(1.5), level))


def test_check_and_explain_show_the_grid():
    model = load(BOOK)
    checks = {check.name: check for check in model.check("tail")}
    assert checks["grids settle"].status == "holds" and checks["method"].detail.startswith("grid: ")
    text = " ".join(str(model.explain("tail")).split())
    assert "grid: the total's law by the tilted FFT" in text and "tilt: exponential tilting" in text


def test_verify_sets_simulation_beside_the_grid():
    verification = load(BOOK).verify("tail", rel_error=0.05, seed=1, jobs=1, max_seconds=20)
    assert verification.verdict == "agree" and {"grid", "tilt"} <= {o.method for o in verification.opinions}


def test_a_mean_needs_no_variance():
    model = load(stepped("Lomax(shape=1.5, scale=1)") + "query q = E(max(S - 99, 0) at 1)")
    assert [check for check in model.check() if check.status == "fails"] == []
    result = model.run()
    assert not result.warnings
    assert_agrees(result, 0.2)


@pytest.mark.parametrize(
    ("model", "query", "reason"),
    [
        (stepped("Lomax(shape=1, scale=1)"), "E(S at 1)", "infinite"),
        (stepped("(Poisson(mean=1e16) - 1e16) / 1e8"), "P(S > 3 at 1)", "no digits"),
        (stepped("Normal(mean=0, sd=1)"), "P(S > 100 at 1)", "do not settle"),
        (
            "time discrete | walk A = 0 | walk B = 0 | step: A += Normal(sd=1); B += Normal(sd=1) | ",
            "P(A > 9 and B > 9 at 2)",
            "reads several",
        ),
    ],
)
def test_a_refusal_names_its_cause(model, query, reason):
    with pytest.raises(Refused, match=reason):
        run(f"{model}query q = {query}", "grid")
