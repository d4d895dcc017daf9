"""Decimals that cancel, in each place where a value is compared, rounded or stored."""

import math

import pytest
from scipy import stats

import lundberg

TENTHS = "time discrete\nwalk S = 0.3\nstep: S += 0.1 * (2 * Bernoulli(p=0.2) - 1)\n"
NORMAL = "time discrete\nwalk S = 0\nstep: S += Normal(sd=1)\n"
CLAIMS = "time continuous\nwalk S = 0\nrate 1: S += Exponential(mean=1)\n"
HUGE = "time discrete\nstate n in 0..inf = 100000000000001\nstep: n = n\n"


def answer(text: str, query: str, method: str = "auto") -> lundberg.Result:
    return lundberg.loads(f"{text}query q = {query}").run("q", seed=1, jobs=1, paths=4000, method=method)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (TENTHS, "P(S >= 0 at 3)", 1),
        (NORMAL, "P(1000 + S > 1006 at 1)", stats.norm.sf(6)),
        (NORMAL, "P(1e6 + S < 1e6 - 6 at 1)", stats.norm.sf(6)),
        (NORMAL, "P(exp(S / 1e4) > exp(6e-4) at 1)", stats.norm.sf(6)),
        (CLAIMS, "P(exp(S) > 1 at 1)", 1 - math.exp(-1)),
        ("time continuous\nwalk S = -300\ndrift S = 1\nrate 1: S += 2 / 3\n", "P(S > -299 at 1)", 1 - math.exp(-1)),
    ],
)
def test_a_transform_sees_a_level_among_large_terms(text: str, query: str, truth: float) -> None:
    assert answer(text, query, "grid").value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (
            "time discrete\nstate n in 0..200 = 0\nwhen floor(12 * mod(t / 12, 1)) == 1 step: n += 1\n",
            "E(n at 1200)",
            100,
        ),
        (HUGE, "E(n - 2 * floor(n / 2) at 1)", 1),
        (HUGE, "P(mod(n, 2) == 0 at 1)", 0),
        ("time discrete\nparam hits = sum(mod([0.1 * i for i in 0..499], 0.3) == 0)\n", "hits", 167),
    ],
)
def test_floor_and_mod_turn_at_the_exact_place(text: str, query: str, truth: float) -> None:
    assert answer(text, query).value == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("condition", ["floor(S) == 0", "mod(S, 1) < 0.95", "sqrt(2) * (S / 2 >= 0) > 1"])
def test_a_walk_that_returns_to_0_is_there(condition: str) -> None:
    assert answer(TENTHS, f"P({condition} at 3)", "plain").value == 1


def test_a_long_walk_keeps_its_floor() -> None:
    assert answer("time discrete\nwalk S = 0\nstep: S += 0.1\n", "P(floor(S) == 100 at 1000)", "plain").value == 1


@pytest.mark.parametrize("size", [2, 16])
def test_real_states_empty_in_tenths(size: int) -> None:
    text = f"time discrete\nstate y[{size}] in real = 0.4\nstep: y = max(y - 0.1, 0)\n"
    assert answer(text, "P(all(y == 0) at 4)", "plain").value == 1
