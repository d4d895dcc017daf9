"""Coarse models, for paths that would be too long."""

import numpy as np
import pytest
from heavy_models import LOMAX, WEATHER, insurer, ruin, two_lines, walk
from law_cases import assert_mean
from scipy import stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.laws.spherical import SphericalT
from lundberg.compiler.methods.big_jump import mixture as big_jump
from lundberg.compiler.methods.big_jump.coarse import coarsened
from lundberg.compiler.methods.big_jump.largest import Largest
from lundberg.compiler.methods.big_jump.stages import stages_of
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from lundberg.compiler.problem import Problem


def on_coarse_model(text, paths=1000):
    result = run(text, "big-jump", paths=paths)
    assert "Brownian" in result.summary
    return result


def is_coarse(text):
    return "coarse model" in [check.name for check in load(text).check()]


@pytest.mark.parametrize(("power", "u"), [(1.5, 1e20), (6, 1e50)])
def test_a_walk_follows_the_one_jump_formula(power, u):
    result = on_coarse_model(walk(f"Lomax(shape={power + 1}, scale={power}) - 1.25", f"P(ever S > {u})"))
    assert_agrees(result, (u / power) ** -power / 0.25)
    assert not result.warnings


def test_heavy_traffic_keeps_the_small_claims_variance():
    """The one-jump formula alone is 40 % too low here. The estimated bias is reported."""
    result = on_coarse_model(insurer(LOMAX, 3000, premium=1.01, more="noise U = Normal(sd=1e-6)"))
    assert_agrees(result, run(insurer(LOMAX, 3000, premium=1.01), "big-jump", paths=2000))
    assert "which the interval leaves out" in result.warnings[0]


def test_the_estimated_bias_covers_paths_that_creep_to_the_target():
    """With 40 jumps a path, long runs put the coarse value about 2 % below that of the renewal equation."""
    model = program(insurer("Lomax(shape=3, scale=2)", 2000, premium=1.01))
    problem = Problem(model.process, model.queries["q"])
    fine = big_jump.design_of(problem, [problem.aims.rows(piece) for piece in problem.aims.reachable[0]])
    assert coarsened(fine, 0.0).bias > 0.02 > stages_of(fine).bias


def test_a_chain_is_averaged():
    text = insurer("Lomax(shape=3, scale=1 + w)", 1e8, premium=1, head=WEATHER)
    assert_agrees(on_coarse_model(text), (5 / 6 + 8 / 6) / 2 / 1e16 / (1 - 7 / 12))


def test_a_stop_cuts_the_integral_over_the_drift():
    text = insurer(LOMAX, 1e20, "P(U < 0 before U > 2 * u)")
    assert_agrees(on_coarse_model(text), (1e20 / 1.5) ** -1.5 * (1 - 2**-1.5) / 0.25)


def test_two_lines_each_take_their_jump():
    text = two_lines(LOMAX, LOMAX, 1e12, "P(ever A < 0, ever B < 0)")
    assert_agrees(on_coarse_model(text), ((1e12 / 1.5) ** -1.5 / 0.5) ** 2)


def test_a_light_line_in_a_union_is_averaged_only_where_it_does_not_count():
    def union(reserve):
        return two_lines(LOMAX, "Exponential(mean=1)", 1e6, f"P(ever A < 0 or B < 1e6 - {reserve})")

    assert_agrees(on_coarse_model(union(1e4)), (1e6 / 1.5) ** -1.5 / 0.5)
    assert not is_coarse(union(60))


def test_late_hits_under_a_tail_that_barely_has_a_mean():
    text = insurer("Lomax(shape=1.3, scale=0.3)", 5, premium=3, more="noise U = Normal(sd=1e-6)")
    result = on_coarse_model(text, 400)
    truth = float(ruin(stats.lomax(1.3, scale=0.3).sf, 5, premium=3))
    # So few paths leave the weights looking heavy, and `assert_agrees` takes no doubtful result.
    assert result.rel_error < 0.1 and abs(result.value / truth - 1) <= 4 * result.rel_error
    assert not any("later than paths" in warning for warning in result.warnings)


def test_late_hits_that_no_coarse_model_can_follow_are_warned_of():
    text = insurer("Lomax(shape=1.3, scale=0.3)", 5, "P(ever U < 0 and w == storm)", premium=3, head=WEATHER)
    assert "likely too low" in plan_query(load(text).program, "q", "big-jump", Budget()).warnings[0]


def test_a_slow_chain_is_not_averaged():
    slow = WEATHER.replace("0.1", "1e-6").replace("0.5", "5e-6")
    assert not is_coarse(insurer("Lomax(shape=3, scale=1 + w)", 1e6, premium=2, head=slow))


def test_a_strip_that_a_step_can_cross_is_refused():
    with pytest.raises(lundberg.Refused, match="one path would take about"):
        run(walk(f"{LOMAX} - 3", "P(ever 1e12 < S < 1e12 + 1)"))


def test_the_largest_draws_keep_their_law_times_the_factor():
    largest = Largest(SphericalT(3, 2), 1e6)
    draws = largest.sampler(np.zeros((1, 1, 2))).draw(np.random.default_rng(1), None, 40_000)
    for direction in np.array([[1.0, 0], [-0.6, 0.8]]):
        level = largest.projection(direction).least
        assert_mean(direction @ draws > level, 1e6 * stats.t(3).sf(level))
