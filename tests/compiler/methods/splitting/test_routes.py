"""Two ways into the target of a real state, however the rare one is spelt. Each truth is a mixture of normal tails."""

import itertools

import numpy as np
import pytest
from scipy import special
from support import assert_agrees, run

HEAD = "time discrete | state y in real = 0 | "
NOISY = "step: y = 0.8 * y + Normal(sd=1)"
STEPS = 6
WEIGHTS = 0.8 ** np.arange(STEPS)  # of the innovations in the last value, the latest first


def with_shocks(level, chance, size):
    shocks = np.array(list(itertools.product((0, 1), repeat=STEPS)))
    chances = np.where(shocks, chance, 1 - chance).prod(axis=1)
    return chances @ special.ndtr((size * shocks @ WEIGHTS - level) / np.linalg.norm(WEIGHTS))


def above(rules, level, steps=STEPS):
    return run(f"{HEAD}{rules} | query p = P(y > {level} at {steps})", "splitting", rel_error=0.04)


@pytest.mark.parametrize(
    ("rules", "level", "truth"),
    [
        (NOISY + " + (20 if Uniform(low=0, high=1) < 1e-10 else 0)", 10, with_shocks(10, 1e-10, 20)),
        (NOISY + " + 20 * (Normal(sd=1) < -7)", 30, with_shocks(30, special.ndtr(-7), 20)),
        # One big jump, up to a share of about 1e-9.
        (NOISY + " + (1 - Uniform(low=0, high=1))^(-1 / 2)", 1e10, 1e-20 * WEIGHTS @ WEIGHTS),
        (NOISY + " + Bernoulli(p=1e-9) / Exponential(rate=1)", 1e9, 1e-18 * WEIGHTS.sum()),
        (NOISY, 25, special.ndtr(-25 / np.linalg.norm(WEIGHTS))),
    ],
    ids=["shock or climb", "two shocks", "inversion", "a rare shock with a heavy size", "light"],
)
def test_each_way_gets_its_due(rules, level, truth):
    assert_agrees(above(rules, level), truth)


def test_a_rare_regime_that_shows_only_later():
    rules = f"state k in 0..1 = 0 | {NOISY} + 3 * k | step: k = max(k, Bernoulli(p=1e-12))"
    means = 3 * WEIGHTS[:-1].cumsum()
    tails = special.ndtr((np.append(0, means) - 12) / np.linalg.norm(WEIGHTS))
    assert_agrees(above(rules, 12), tails[0] + 1e-12 * tails[1:].sum())


@pytest.mark.parametrize(
    ("term", "warning"),
    [
        ("1e-9 / Normal(sd=1)", "very near one point"),
        ("9 * (abs(Uniform(low=0, high=1) - 0.5) < 1e-9)", "very near one point"),
        ("0.01 * PhaseType(start=[1], rates=[[-1]])", "cannot force a large draw"),
        ("1 / (20 + Normal(sd=1))", None),
    ],
)
def test_a_draw_that_cannot_be_forced_is_named(term, warning):
    result = run(f"{HEAD}{NOISY} + {term} | query p = P(y > 6 at 1)", "splitting", paths=2000)
    doubts = [line for line in result.warnings if "may be too low" in line]
    assert warning in doubts[0] if warning else not doubts
