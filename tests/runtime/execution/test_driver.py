import math
from dataclasses import dataclass

import numpy as np
import pytest
from toy_samplers import WEIGHTS, Toy

from lundberg.runtime.execution.driver import StoppingRule, is_near_zero, simulate
from lundberg.runtime.spec import Batch, OutOfTime


@pytest.mark.parametrize("name", ["rare_hit", "overshoot", "lognormal"])
def test_intervals_cover_and_the_stopping_rule_adds_no_bias(name):
    estimates = [simulate(Toy(name), StoppingRule(0.05), seed).tally.estimate() for seed in range(600)]
    off = np.array([estimate.log_value for estimate in estimates]) - math.log(WEIGHTS[name][1])
    errors = np.array([estimate.rel_error for estimate in estimates])
    assert errors.max() <= 0.05
    assert 0.93 <= np.mean(np.abs(off) < 1.96 * errors) <= 0.97
    assert abs(np.expm1(off).mean()) < 4 * np.expm1(off).std() / math.sqrt(600)


@pytest.mark.parametrize("paths", [2, 128, 129, 123_457])
def test_a_path_count_is_met_exactly(paths):
    assert simulate(Toy("overshoot"), StoppingRule(paths=paths), 1).tally.roots == paths


def test_one_seed_gives_one_result():
    first, again, other = (simulate(Toy("corner"), StoppingRule(0.03), seed).tally.estimate() for seed in (1, 1, 2))
    assert first == again != other


def test_a_loose_target_still_gets_enough_hits():
    assert simulate(Toy("rare_hit", cost=10**6), StoppingRule(0.9), 1).tally.hits >= 200


def test_bad_weights_prolong_a_run_but_not_for_ever():
    good, bad = (simulate(Toy(name), StoppingRule(0.5), 3) for name in ("overshoot", "infinite_variance"))
    assert bad.ending == "done"
    assert 2 * good.tally.roots < bad.tally.roots <= 256 * good.tally.roots


def test_a_run_goes_on_until_an_objection_is_met():
    run = simulate(Toy("overshoot"), StoppingRule(0.5), 1, objection=lambda tally: tally.roots < 100_000)
    assert 100_000 <= run.tally.roots < 300_000


@dataclass
class Cut:
    after: int
    error: type[BaseException]
    finished: int = 0

    def sample(self, rng, roots, deadline):
        if self.finished > self.after:
            raise self.error
        self.finished += roots
        return Toy("overshoot").sample(rng, roots, deadline)


@pytest.mark.parametrize(("error", "ending"), [(OutOfTime, "out_of_time"), (KeyboardInterrupt, "interrupted")])
def test_an_early_end_keeps_the_finished_chunks(error, ending):
    sampler, seen = Cut(30_000, error), []
    run = simulate(sampler, StoppingRule(1e-5), 1, observe=lambda tally, _: seen.append(tally.roots))
    assert (run.ending, run.tally.roots) == (ending, sampler.finished)
    assert seen[-1] == sampler.finished
    assert math.exp(run.tally.estimate().log_value) == pytest.approx(0.5, rel=4 * run.tally.estimate().rel_error)


def test_a_precise_run_that_is_cut_short_in_doubt_is_not_done():
    run = simulate(Cut(30_000, OutOfTime), StoppingRule(0.5), 1, objection=lambda tally: True)
    assert run.ending == "out_of_time"


def test_a_conditional_mean_of_zero_ends_the_run():
    class Centred:
        def sample(self, rng, roots, deadline):
            return Batch(np.zeros(roots), roots, rng.normal(size=roots))

    run = simulate(Centred(), StoppingRule(0.02), 1)
    assert run.ending == "done"
    assert is_near_zero(run.tally, 0.02)
