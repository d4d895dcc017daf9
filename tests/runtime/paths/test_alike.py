"""Many rules, draws or updates of one shape run as arrays. Independent parts have laws in closed form."""

import math
import sys

import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, program, run

import lundberg
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.compiler.targets.regions import watch_for

N = 40
PART = np.arange(N)


def tail(chances, least, sizes=None):
    """Of a sum of independent Bernoulli terms."""
    law = np.ones(1)
    for chance, size in zip(chances, np.ones(len(chances), dtype=int) if sizes is None else sizes, strict=True):
        law = np.convolve(law, [1 - chance, *[0] * (size - 1), chance])
    return law[least:].sum()


FAIL, MEND = 0.02 * (1 + PART % 7), 1 + PART % 3
MODELS = {
    "rates": (
        """time continuous | state x[n] in {up, down} = up
        for i in 0..n - 1 when x[i] == up rate 0.02 * (1 + mod(i, 7)): x[i] = down
        for i in 0..n - 1 rate (1 + mod(i, 3)) * x[i]: x[i] = up
        query q = P(sum(x == down) >= 4 at 1)""",
        tail(FAIL / (FAIL + MEND) * -np.expm1(-(FAIL + MEND)), 4),
    ),
    "rates with draws": (
        """time continuous | walk L = 0
        for i in 0..n - 1 rate (i + 1) / 100: z ~ Uniform(low=0, high=n); L += Bernoulli(p=(z < i) / 2)
        query q = P(L >= 5 at 1)""",
        stats.poisson.sf(4, ((PART + 1) / 100 * PART / N / 2).sum()),
    ),
    "probs": (
        """time discrete | state x[n] in 0..9 = 0
        for i in 0..n - 1 prob i / n^2: x[i] += 1
        prob rest: skip
        query q = P(sum([x[i] for i in 20..n - 1]) >= 3 at 5)""",
        stats.binom.sf(2, 5, PART[20:].sum() / N**2),
    ),
    "steps": (
        """time discrete | state x[n] in 0..1 = 0 | walk L = 0
        for i in 0..n - 1 when x[i] == 0 step: x[i] = Bernoulli(p=0.04 * i / n); L += (1 + mod(i, 3)) * x[i]
        query q = P(L >= 8 at 3)""",
        tail(1 - (1 - PART / 1000) ** 3, 8, 1 + PART % 3),
    ),
    "steps in turn": (
        """time discrete | state x[n] in 0..1 = [i == 0 for i in 0..n - 1]
        for i in 1..n - 1 step: x[i] = x[i - 1] * Bernoulli(p=0.95)
        query q = P(x[n - 1] at 1)""",
        0.95 ** (N - 1),
    ),
    "loans": (
        """time discrete | walk L = 0
        step: bad ~ Bernoulli(p=0.3);
            L += dot([1 + mod(i, 3) for i in 0..n - 1], Bernoulli(p=(1 + bad) * [0.08 * i / n for i in 0..n - 1]))
        query q = P(L >= 8 at 1)""",
        0.7 * tail(PART / 500, 8, 1 + PART % 3) + 0.3 * tail(PART / 250, 8, 1 + PART % 3),
    ),
    "real vector": (
        """time discrete | state y[n] in real = 1
        step: y = y / 2 + Normal(sd=[1 + i / n for i in 0..n - 1])
        query q = P(sum(y) > 20 at 2)""",
        stats.norm.sf(20, N / 4, math.sqrt(1.25 * ((1 + PART / N) ** 2).sum())),
    ),
    "drawn index": (
        """time discrete | state x[n] in 0..9 = 0
        step: j ~ floor(Uniform(low=0, high=n)); x[j] += 1
        query q = P(max(x) >= 2 at 5)""",
        1 - math.perm(N, 5) / N**5,
    ),
    "flows": (
        """time continuous | walk S = [0 for i in 1..n]
        for i in 0..n - 1 drift S[i] = i / 100
        for i in 0..n - 1 noise S[i] = Normal(sd=1 + i / n)
        query q = P(sum(S) > 20 at 1)""",
        stats.norm.sf(20, PART.sum() / 100, math.sqrt(((1 + PART / N) ** 2).sum())),
    ),
}


def text(name):
    return f"param n = {N}\n{MODELS[name][0]}"


@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_law_of_independent_parts(name):
    assert_agrees(run(text(name), "plain", paths=20_000), MODELS[name][1])


def calls_in_a_move(name, parts):
    lowered = program(text(name), n=parts)
    watch = watch_for(lowered.process, lowered.queries["q"])
    interpreter, rng, calls = interpreter_for(lowered.process, watch), np.random.default_rng(1), []
    interpreter.advance(rng, interpreter.start.draw(rng, 100), watch, 1)
    paths = interpreter.start.draw(rng, 100)
    sys.setprofile(lambda frame, event, arg: calls.append(event))
    try:
        interpreter.advance(rng, paths, watch, 1)
    finally:
        sys.setprofile(None)
    return len(calls)


@pytest.mark.parametrize("name", ["rates", "probs", "steps", "loans", "real vector", "drawn index"])
def test_the_calls_in_a_move_do_not_grow_with_the_parts(name):
    assert calls_in_a_move(name, 300) < 1.3 * calls_in_a_move(name, N)


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        ("for i in 0..39 step: x[i] += (i == 17) * (t > 1) + t * 0.0", r"`x\[17\]` would become 2 .*\(for i = 17\)"),
        ("for i in 0..39 step: L += Exponential(mean=abs(t - 1 - i))", r"Exponential must be .*\(for i = 0\)"),
        ("for i in 0..39 step: L += 1 / (i - 40 + t)", r"change of `L` is undefined .*\(for i = 39\)"),
        ("for i in 0..39 prob (41 - i - t) / 2000: L += 1 | prob rest: skip", r"negative .*\(for i = 39\)"),
        ("step: x = x + [t * (i - 5) / 2 for i in 0..39]", r"`x\[0\]` would become -2.5"),
        ("step: L += sum(Bernoulli(p=[t * i / 39 for i in 0..39]))", "Bernoulli must be a probability"),
        ("step: x[20 * t] = 1", "index out of range"),
    ],
)
def test_a_fault_names_its_part(rule, fault):
    head = "time discrete | state x[40] in 0..1 = 0 | walk L = 0"
    with pytest.raises(lundberg.ModelError, match=fault):
        run(f"{head} | {rule} | query q = P(L + sum(x) > 1 at 9)", "plain", paths=100)


def test_a_fault_after_the_end_of_a_path_is_none():
    model = """time discrete | state x[40] in 0..2 = 0
        for i in 0..39 step: x[i] += Bernoulli(p=(1 + i) / 4000)
        query q = P(ever max(x) == 2 within 40)"""
    assert_agrees(run(model, "plain", paths=500), 1 - stats.binom.cdf(1, 40, (1 + PART) / 4000).prod())
