"""`--method simulate` passes over every computed value."""

import math

from support import assert_agrees, load, run

RUIN = "time continuous | param u = 20 | walk U = u | drift U = 1.25 | rate 1: U -= {} | query ruin = P(ever U < 0)"


def test_simulate_takes_the_first_method_that_runs_paths():
    model = load(RUIN.format("Exponential(mean=1)"))
    assert model.run().method == "exact"
    for result in model.sweep(u=[20, 40], method="simulate", seed=1, jobs=1):
        assert result.method == "tilt" and result.paths
        assert_agrees(result, 0.8 * math.exp(-0.2 * result["u"]))
    assert model.check(method="simulate")[-1].detail.startswith("tilt: ")


def test_simulate_passes_over_a_simulating_method_that_has_a_formula_here():
    text = RUIN.format("Pareto(shape=4, scale=0.375)").replace("u = 20", "u = 0")
    assert not run(text, "big-jump").paths
    result = run(text, "simulate", rel_error=0.03)
    assert result.paths
    assert_agrees(result, 0.5 / 1.25)
