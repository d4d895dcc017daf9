"""Tilts that change with the time left, against sums that are done without tilting."""

import numpy as np
import pytest
from scipy import integrate, signal, special, stats
from support import assert_agrees, run

STICKY = (
    "time discrete | state x in 0..1 = 0 | transitions x = [[0.9999, 0.0001], [0.001, 0.999]] | walk S = 0 | "
    "step: S += Normal(mean=2 * x - 1, sd=1) | "
)
SLOW = "time continuous | state x in 0..1 = 0 | transitions x = [[-1e-4, 1e-4], [1e-4, -1e-4]] | walk N = 0 | "
SERIES = "time discrete | state y in real = 0 | walk S = 0 | {} | "


def sticky_chance(chance_given_mean, steps=20, states=(0, 1)):
    """Given the chain's path, the sum is normal. Each step's mean is that of the state it leads to."""
    mass = np.zeros((2, steps + 1))
    mass[0, 0] = 1
    for _ in range(steps):
        mass = np.array([[0.9999, 0.001], [0.0001, 0.999]]) @ mass
        mass[1] = np.roll(mass[1], 1)
    return mass[list(states)].sum(axis=0) @ chance_given_mean(2 * np.arange(steps + 1) - steps)


def above(level, steps=20):
    return lambda mean: special.ndtr((mean - level) / np.sqrt(steps))


def slow_chance(chance_given_stay, time=5.0, rate=1e-4):
    """From the density of the time that a telegraph process spends away from its first state."""

    def density(away):
        root = 2 * rate * np.sqrt(away * (time - away))
        return rate * np.exp(-rate * time) * (special.i0(root) + np.sqrt((time - away) / away) * special.i1(root))

    moved, _ = integrate.quad(lambda away: density(away) * chance_given_stay(away), 0, time, epsabs=0)
    return np.exp(-rate * time) * chance_given_stay(0.0) + moved


def series_sd(coefficients, steps):
    return np.linalg.norm(np.cumsum(signal.lfilter([1], [1, *-np.array(coefficients)], np.eye(steps)[0])))


CASES = {
    "a sticky chain": (STICKY + "query p = P(S > 10 at 20)", sticky_chance(above(10))),
    "both tails": (
        STICKY + "query p = P(S > 10 or S < -38 at 20)",
        sticky_chance(lambda mean: above(10)(mean) + above(38)(-mean)),
    ),
    "back in the first state": (
        STICKY + "query p = P(S > 10 and x == 0 at 20)",
        sticky_chance(above(10), states=[0]),
    ),
    "slow arrivals": (
        SLOW + "rate 1 + 5 * x: N += 1 | query p = P(N >= 25 at 5)",
        slow_chance(lambda away: stats.poisson.sf(24, 5 + 5 * away)),
    ),
    "slow arrivals by a deadline": (
        SLOW + "rate 1 + 5 * x: N += 1 | query p = P(ever N >= 45 within 5)",
        slow_chance(lambda away: stats.poisson.sf(44, 5 + 5 * away)),
    ),
    "a slow drift with noise": (
        SLOW + "drift N = 4 * x - 1 | noise N = Normal(sd=1) | query p = P(N > 10 at 5)",
        slow_chance(lambda away: special.ndtr((4 * away - 15) / np.sqrt(5))),
    ),
    "a long memory": (
        SERIES.format("step: y = 0.98 * y + Normal(sd=1); S += y") + "query p = P(S > 400 at 25)",
        special.ndtr(-400 / series_sd([0.98], 25)),
    ),
    "a horizon far shorter than the memory": (
        SERIES.format("step: y = 0.98 * y + Normal(sd=1); S += y") + "query p = P(S > 30 at 4)",
        special.ndtr(-30 / series_sd([0.98], 4)),
    ),
    "an oscillation": (
        SERIES.format("state v in real = 0 | step: v = 0.95 * v - 0.35 * y + Normal(sd=1); y = y + v; S += y")
        + "query p = P(S > 100 at 25)",
        special.ndtr(-100 / series_sd([1.6, -0.95], 25)),
    ),
    "alternating signs": (
        SERIES.format("step: y = -0.95 * y + Normal(sd=1); S += y") + "query p = P(abs(S) > 20 at 25)",
        2 * special.ndtr(-20 / series_sd([-0.95], 25)),
    ),
}


@pytest.mark.parametrize(("text", "truth"), CASES.values(), ids=CASES)
def test_the_value_agrees(text, truth, without_tables):
    result = run(text, "tilt", rel_error=0.03)
    assert "changes with the time left" in result.summary
    assert_agrees(result, truth)
    assert not result.warnings
