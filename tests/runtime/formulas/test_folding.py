"""A wide operation is evaluated as arrays. NumPy on the same numbers is the truth."""

import pickle

import numpy as np
import pytest
from support import program

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.folding import folded_operands

N = 30
HEAD = f"""time discrete
param n = {N}, w = [i / 10 for i in 0..n - 1], M = [[1 + mod(i * j, 7) for j in 0..n - 1] for i in 0..n - 1]
state x[n] in 0..n - 1 = 0
walk S = 0 * w, total = 0
"""
W, M = np.arange(N) / 10, 1.0 + np.outer(range(N), range(N)) % 7
CASES = {  # with the parts along the last axis
    "dot(w, x) + t": lambda x, s, t: x @ W + t,
    "sum([S[n - 1 - i] * x[i] * t for i in 0..n - 1])": lambda x, s, t: (s[..., ::-1] * x).sum(-1) * t,
    "max(S - mean(S) * w)": lambda x, s, t: (s - s.mean(-1, keepdims=True) * W).max(-1),
    "sum([w[x[i]] if S[i] > 0 else i for i in 0..n - 1])": lambda x, s, t: np.where(
        s > 0, W[x.astype(int)], range(N)
    ).sum(-1),
    "min(M @ S)": lambda x, s, t: (s @ M).min(-1),
    "all(x < 29) + 2 * any(S > 1.5 + w)": lambda x, s, t: (x < 29).all(-1) + 2 * (s > 1.5 + W).any(-1),
    "(w * x)[x[0]]": lambda x, s, t: np.take_along_axis(W * x, x[..., :1].astype(int), -1)[..., 0],
    "sum([t for i in 1..n])": lambda x, s, t: N * t,
}


def formula(text):
    return program(f"{HEAD}step: total += {text}").process.stages[0][0].increments[0].value


@pytest.mark.parametrize("text", CASES)
def test_values_for_lanes_of_any_shape(text):
    rng, expr = np.random.default_rng(1), formula(text)
    for states, walks, time in [((), (), ()), ((N,), (N,), (N,)), ((4, 1), (5,), (3, 4, 5)), ((), (N,), ())]:
        x, s, t = rng.integers(N, size=(*states, N)) * 1.0, rng.normal(size=(*walks, N)), rng.random(time)
        frame = Frame(np.moveaxis(x, -1, 0), np.moveaxis(s, -1, 0), t)
        assert evaluate(expr, frame) == pytest.approx(CASES[text](x, s, t), rel=1e-12)
        expr = pickle.loads(pickle.dumps(expr))


def test_an_index_out_of_range_gives_nan():
    states = np.tile([0.0, N - 1], (N, 1))
    assert evaluate(formula("(x + 5)[2 * x[0]]"), Frame(states)) == pytest.approx([5, np.nan], nan_ok=True)


def test_ties_hold_in_each_entry():
    sums = np.array([sum([0.1] * i) for i in range(N)])
    assert (sums != W).any()
    assert evaluate(formula("sum(S == w) + 100 * sum(S > w)"), Frame(walks=sums)) == N


def test_a_sum_over_parts_is_a_few_arrays():
    assert len(folded_operands(formula("sum([(i + 0.5) * exp(x[i]) for i in 0..n - 1])"))) == 1
