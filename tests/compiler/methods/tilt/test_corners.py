"""Corners in many dimensions, against products, quadrature, and inclusion and exclusion."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_agrees, program, run

from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from lundberg.runtime.methods.tilt.corners.sampler import CornerSampler, TimeLaw
from studies.hunt.truths.parts import log_all_at_once, log_one_factor_orthant

COUNTS = np.arange(80)


def steps(rows, rules, event):
    return f"time discrete | walk S = {[0] * rows} | {rules} | query q = P({event})"


def flows(rows, rules, event):
    return f"time continuous | walk S = {[0] * rows} | {rules} | query q = P({event})"


def each(rows, term):
    return f"[{', '.join([term] * rows)}]"


def sampler_of(text):
    return plan_query(program(text), "q", "tilt", Budget(rel_error=0.1)).spec.sampler


def poisson_lines(rows, mean, level, last):
    return math.exp(
        log_all_at_once([stats.poisson.pmf(COUNTS, mean)] * rows, [range(level + 1, level + last + 1)] * rows)
    )


def brownian_after(level, first):
    """A standard motion with the drift −1 passes the level at some time from `first` on."""
    law = stats.norm(-first, math.sqrt(first))
    return law.sf(level) + integrate.quad(lambda x: law.pdf(x) * math.exp(2 * (x - level)), -30, level)[0]


CASES = {
    "thirty correlated normals": lambda: (
        steps(30, "step: S += MvNormal(mean=0, cov=0.75 * identity(30) + 0.25)", "min(S) > 9 at 9"),
        math.exp(log_one_factor_orthant(np.full(30, 3.0), np.full(30, 0.5))),
    ),
    "ten independent normals": lambda: (  # by a separate simulation, to 0.03 %
        steps(10, "step: S += MvNormal(mean=-0.5, cov=identity(10))", "ever min(S) >= 5"),
        4.18217e-31,
    ),
    "a catastrophe that serves only early": lambda: (  # by a separate simulation of the paths that have one
        steps(10, "step: S += MvNormal(mean=-0.5, cov=identity(10)) + 5.5 * Bernoulli(p=2e-28)", "ever min(S) >= 5"),
        6.30e-31,
    ),
    "two shocks with one rate": lambda: (
        flows(
            4,
            "rate 0.5: S += Exponential(mean=1) * [1, 1, 0, 0] | rate 0.5: S += Gamma(shape=2, rate=1) * [0, 0, 1, 1]",
            "min(S) > 3 at 1",
        ),
        math.prod(stats.poisson.pmf(COUNTS[1:], 0.5) @ stats.gamma.sf(3, shape * COUNTS[1:]) for shape in (1, 2)),
    ),
    "one exponential step": lambda: (
        steps(6, f"step: S += {each(6, 'Exponential(mean=1)')}", "min(S) > 5 at 1"),
        math.exp(-30),
    ),
    "a common factor beside gamma steps": lambda: (
        steps(5, f"step: z ~ Normal(sd=0.5); S += {each(5, 'z + Gamma(shape=2, rate=1)')}", "min(S) > 20 at 4"),
        integrate.quad(lambda z: stats.norm.pdf(z) * stats.gamma.sf(20 - z, 8) ** 5, -10, 15, epsabs=0)[0],
    ),
    "counts, with many visits": lambda: (
        steps(4, "for i in 0..3 step: S[i] += Poisson(mean=0.8) - 1", "ever min(S) >= 3 within 8"),
        poisson_lines(4, 0.8, 3, 8),
    ),
    "claims that may not come": lambda: (
        steps(9, f"step: S += {each(9, 'Bernoulli(p=0.4) * Exponential(mean=1)')}", "ever min(S) > 7 within 4"),
        (stats.binom.pmf([1, 2, 3, 4], 4, 0.4) @ stats.gamma.sf(7, [1, 2, 3, 4])) ** 9,
    ),
    "counts against a premium": lambda: (
        flows(6, f"drift S = {[-1] * 6} | for i in 0..5 rate 0.6: S[i] += 1", "ever min(S) >= 2 within 5"),
        poisson_lines(6, 0.6, 2, 5),
    ),
    "claims at common times": lambda: (
        flows(6, f"rate 2: S += {each(6, 'Exponential(mean=1)')}", "ever min(S) > 25 within 1"),
        stats.poisson.pmf(COUNTS[1:], 2) @ stats.gamma.sf(25, COUNTS[1:]) ** 6,
    ),
    "a motion, and a walk that waits": lambda: (
        flows(2, "drift S = [-1, 1] | noise S[0] = Normal(sd=1)", "ever S[0] > 4 and S[1] > 6"),
        brownian_after(4, 6),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_corner_has_its_value_with_a_small_variance(name):
    text, truth = CASES[name]()
    sampler = pickle.loads(pickle.dumps(sampler_of(text)))
    assert isinstance(sampler, CornerSampler)
    ratios = np.exp(sampler.sample(np.random.default_rng(1), 4000, math.inf).log_weights) / truth
    assert ratios.var() < 40  # that of steered paths is in the thousands from some ten rows on
    assert abs(ratios.mean() - 1) < 4 * math.hypot(ratios.std() / math.sqrt(len(ratios)), 3e-4)


def test_a_mean_given_a_corner_still_follows_paths():
    text = steps(2, "step: S += MvNormal(mean=0, cov=identity(2))", "min(S) > 4 at 1").replace("P(", "E(S[0] given ")
    assert_agrees(run(text, "tilt", rel_error=0.05), stats.norm.pdf(4) / stats.norm.sf(4))


@pytest.mark.parametrize("whole", [False, True])
def test_times_have_the_density_that_they_state(whole):
    law = TimeLaw(np.array([1.0, 4.0, 5.0, 8.0]), np.array([0.2, 0.5, 0.3]), whole, endless=True)
    times, logs = law.draw(np.random.default_rng(1), 100_000)
    lengths = np.exp(-logs) * (times < 14)
    assert abs(lengths.mean() - 13) < 4 * lengths.std() / math.sqrt(len(times))
