import math
from functools import reduce

import numpy as np
import pytest
from toy_samplers import Toy

from lundberg.runtime.execution.tally import KEPT, Tally
from lundberg.runtime.execution.weights import diagnose, warnings
from lundberg.runtime.spec import Batch


def merged(log_weights, values=None, cuts=(1, 2, 40, 700)):
    parts = np.split(np.arange(len(log_weights)), cuts)
    batches = [Batch(log_weights[part], 1, None if values is None else values[part]) for part in parts]
    return reduce(Tally.merge, map(Tally.of, batches), Tally())


def toy(name, roots, seed=1):
    return Tally.of(Toy(name).sample(np.random.default_rng(seed), roots, math.inf))


def said(tally):
    return " ".join(warnings(tally, diagnose(tally)))


@pytest.mark.parametrize("log_unit", [0.0, -1000.0, 900.0])
def test_merged_mean_equals_the_direct_one_at_any_scale(log_unit):
    logs = np.random.default_rng(1).normal(size=5000)
    logs[:30] = -np.inf
    weights = np.exp(logs)
    tally = merged(logs + log_unit)
    assert tally.estimate().log_value == pytest.approx(math.log(weights.mean()) + log_unit, abs=1e-11)
    assert tally.estimate().rel_error == pytest.approx(weights.std(ddof=1) / weights.mean() / math.sqrt(5000), rel=1e-9)
    assert tally.effective_hits == pytest.approx(weights.sum() ** 2 / (weights**2).sum(), rel=1e-9)
    assert diagnose(tally).largest_share == pytest.approx(weights.max() / weights.sum(), rel=1e-9)
    assert np.array_equal(tally.log_largest, np.sort(logs + log_unit)[-KEPT:])


@pytest.mark.parametrize("offset", [-3.0, 1e8])
def test_merged_ratio_has_the_delta_method_error(offset):
    rng = np.random.default_rng(2)
    logs = rng.normal(size=5000)
    values = logs + rng.normal(size=5000)
    logs[:3] = -np.inf
    weights = np.exp(logs)
    mean = np.average(values, weights=weights)
    error = math.sqrt(((weights * (values - mean)) ** 2).sum() * 5000 / 4999) / weights.sum()
    estimate = merged(logs - 800, values + offset).estimate()
    assert estimate.sign * math.exp(estimate.log_value) == pytest.approx(mean + offset, rel=1e-11)
    assert estimate.rel_error * abs(mean + offset) == pytest.approx(error, rel=1e-6)


def test_nearly_equal_weights_keep_their_variance():
    logs = 1e-9 * np.random.default_rng(3).normal(size=5000)
    assert merged(logs).estimate().rel_error == pytest.approx(logs.std(ddof=1) / math.sqrt(5000), rel=1e-4)


def test_equal_weights_leave_room_for_an_outcome_not_yet_seen():
    tally = toy("equal", 10_000)
    assert tally.estimate().rel_error == pytest.approx(1.5e-4)
    assert not said(tally)


def test_no_hits_give_zero_and_no_interval():
    tally = toy("never", 100)
    assert (tally.estimate().log_value, tally.estimate().rel_error) == (-math.inf, math.inf)
    assert "none of 100 paths hit" in said(tally)
    assert Tally.of(Batch(np.full(5, -np.inf), 5, np.zeros(5))).estimate() is None


@pytest.mark.parametrize("batch", [Batch(np.array([0, np.nan]), 1), Batch(np.zeros(2), 1, np.array([1, np.nan]))])
def test_nan_is_an_error_and_never_a_miss(batch):
    with pytest.raises(FloatingPointError):
        Tally.of(batch)


@pytest.mark.parametrize("name", ["rare_hit", "overshoot", "corner", "lattice", "equal"])
def test_bounded_weights_raise_no_alarm(name):
    assert [said(toy(name, 10_000, seed)) for seed in range(30)] == [""] * 30


def test_infinite_variance_is_found_with_its_shape():
    tallies = [toy("infinite_variance", 50_000, seed) for seed in range(20)]
    assert np.mean([diagnose(tally).tail_shape for tally in tallies]) == pytest.approx(1 / 1.2, abs=0.06)
    assert sum("do not trust" in said(tally) for tally in tallies) >= 19


def test_a_conditional_mean_with_heavy_values_is_flagged():
    values = np.random.default_rng(4).pareto(1.0, 50_000)
    assert "so is the mean" in said(Tally.of(Batch(np.zeros(50_000), 1, values)))
