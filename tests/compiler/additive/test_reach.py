"""A piece is dropped only with a proof, and the proofs that exist are found."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from support import program

from lundberg.compiler.additive.rationals import fractions
from lundberg.compiler.additive.simplex import Generator, separating
from lundberg.compiler.methods.evident import why_impossible
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget

STEPS = "time discrete | walk S = 0 | step: S += {} | query p = P({})"
PAIR = "time discrete | walk A = 0, B = 0 | step: z ~ Normal(sd=1); A += {}; B += {} | query p = P({})"
RING = (
    "time discrete | state k in 0..2 = 0 | walk S = 0 | step: S += {}[k]; k = (k + 1 if k < 2 else 0) | query p = P({})"
)


def impossible(text):
    return why_impossible(problem_of(program(text), "p", Budget())) is not None


@pytest.mark.parametrize(
    "text",
    [
        STEPS.format("Uniform(low=0, high=0.1)", "ever S > 1 within 10"),
        STEPS.format("Uniform(low=0, high=1e-30)", "ever S > 1e30 within 1e50"),
        STEPS.format("LogNormal(mu=0, sigma=6)", "S < 0 at 1"),
        STEPS.format("2.95 * (2 * Bernoulli(p=0.3) - 1)", "S == 2.95 at 132"),
        PAIR.format("0.1 * z", "-0.3 * z", "ever A >= 1 and B >= 1"),
        RING.format("[0.1, 0.2, -0.3]", "ever S > 0.3"),
        RING.format("[0.1, 0.2, -0.3]", "ever S > 0.2 and k == 1"),
    ],
)
def test_what_cannot_happen_is_proved_so(text):
    assert impossible(text)


@pytest.mark.parametrize(
    "text",
    [
        STEPS.format("LogNormal(mu=0, sigma=6)", "S < 1 at 1"),
        STEPS.format("Exponential(mean=3)", "S < 1e-40 at 1"),
        STEPS.format("Uniform(low=0, high=1)", "S > 3 - 1e-12 at 3"),
        STEPS.format("Uniform(low=0, high=1)", "S > 10 at 1e25"),
        STEPS.format("0.1 * Bernoulli(p=0.5)", "S >= 0.3 at 3"),
        STEPS.format("Bernoulli(p=0.5) / sqrt(2) - sqrt(2) / 2", "S >= 0 at 3"),
        STEPS.format("sqrt(3) * (3 * Bernoulli(p=0.5) - 1)", "S == 0 at 300"),
        STEPS.format("2.95 * (2 * Bernoulli(p=0.3) - 1)", "S == 2.95 at 131"),
        STEPS.format("Discrete(values=[1, -1, 1e-14], probs=[0.2, 0.2, 0.6])", "ever 0.2 < S < 0.8"),
        STEPS.format("1 if Normal(sd=1) > 1e6 else 0", "S > 0.5 at 1"),
        STEPS.format("floor(Binomial(n=100000, p=0.5) / 2)", "S > 45000 at 1"),
        STEPS.format("Pareto(shape=0.5, scale=1)", "log(S) > 800 at 1"),
        PAIR.format("z", "1e-13 - z", "ever A >= 1 and B >= 1"),
        RING.format("[0.1, 0.2, -0.299999999999]", "ever S > 5"),
        "time discrete | state q in 0..400 | start stationary | prob 0.01: q = min(q + 1, 400) | "
        "prob 0.99: q = max(q - 1, 0) | query p = P(q == 400 at 0)",
    ],
)
def test_what_is_only_unlikely_or_badly_scaled_is_not(text):
    assert not impossible(text)


@pytest.mark.parametrize("seed", range(12))
def test_the_highest_level_in_time_is_that_of_the_best_path(seed):
    """The proof may miss a level that only whole counts rule out, but never denies one that a path reaches."""
    gains = np.random.default_rng(seed).integers(-9, 6, (3, 3))
    ways = (zip((0, *path), path, strict=False) for path in product(range(3), repeat=5))
    best = max(np.cumsum([gains[move] for move in way]).max() for way in ways)
    text = (
        f"time discrete | state k in 0..2 = 0 | walk S = 0 | param g = {gains.tolist()} | "
        "step: j ~ Binomial(n=2, p=0.5); S += g[k, j] / 10; k = j | query p = P(ever S {} within 5)"
    )
    assert not impossible(text.format(f">= {best / 10}"))
    assert impossible(text.format(f"> {max(gains.max(), 0) / 2}"))


def test_the_simplex_method_agrees_with_a_linear_programme():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        points, rays = rng.integers(-4, 3, (4, 3)), rng.integers(-3, 2, (2, 3))

        def best_toward(y, points=points, rays=rays):
            among = rays if (rays @ y).max() > 0 else points
            return Generator(fractions(among[(among @ y).argmax()]), among is points)

        mix = linprog(np.zeros(6), -np.vstack([points, rays]).T, np.zeros(3), [[1, 1, 1, 1, 0, 0]], [1])
        verdicts.append(separating(3, best_toward) is None)
        assert mix.status == (0 if verdicts[-1] else 2)
    assert 10 < sum(verdicts) < 50
