"""Answers by structure, against closed forms and against the plain list of the same chain."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import load, run

from lundberg.compiler.chains import parts

PUMPS = """
    time continuous
    param n = 60, eps = 1e-6
    state x[n] in 0..1 = 0
    for i in 0..n - 1 when x[i] == 0 rate (1 + mod(i, 7)) * eps: x[i] = 1
    for i in 0..n - 1 when x[i] == 1 rate 1 + mod(i, 3): x[i] = 0
"""
INDEX = np.arange(60)
FAILS, MENDS = (1 + INDEX % 7) * 1e-6, 1 + INDEX % 3


def weighted_tail(chances, weights, level):
    law = np.ones(1)
    for chance, weight in zip(chances, weights, strict=True):
        law = np.convolve(law, [1 - chance, *[0] * (weight - 1), chance])
    return law[level:].sum()


def test_the_long_run_laws_of_independent_parts_multiply():
    result = run(PUMPS + "query q = P(sum(x) >= 9 at inf)")
    assert "60 independent parts" in result.summary
    assert result.value == pytest.approx(weighted_tail(FAILS / (FAILS + MENDS), [1] * 60, 9), rel=1e-10, abs=0)


def test_decimal_weights_tie_with_their_level_at_a_time():
    result = run(PUMPS + "query q = P(dot([(1 + mod(i, 4)) / 10 for i in 0..59], x) - 1.3 >= 0 at 0.5)")
    down = FAILS / (FAILS + MENDS) * -np.expm1(-(FAILS + MENDS) / 2)
    assert result.value == pytest.approx(weighted_tail(down, 1 + INDEX % 4, 13), rel=1e-10, abs=0)


def test_independent_queues_are_truncated_with_a_bound():
    model = """
        time continuous | state q[6] in 0..inf = 0
        for i in 0..5 rate 1: q[i] += 1
        for i in 0..5 when q[i] > 0 rate 2: q[i] -= 1
        query tail = P(sum(q) >= 400 at inf)"""
    result = run(model)
    assert not result.warnings
    assert result.value == pytest.approx(stats.nbinom.sf(399, 6, 0.5), rel=1e-9, abs=0)


def test_a_part_without_a_long_run_law_is_named():
    model = "time continuous | state a in 0..inf = 0, b in 0..1 = 0 | rate 2: a += 1 | when a > 0 rate 1: a -= 1"
    with pytest.raises(Exception, match=r"no (stationary|long-run) law"):
        run(model + " | rate 1: b = 1 - b | query q = P(a + b > 5 at inf)")


def test_any_one_part_may_make_the_hit():
    model = "time continuous | state d[30] in 0..3 = 0 | for i in 0..29 when d[i] < 3 rate (i + 1) * 1e-9: d[i] += 1"
    result = run(model + " | query q = P(ever max(d) >= 3 within 2)")
    assert "any of 30" in result.summary
    assert result.value == pytest.approx(stats.poisson.sf(2, np.arange(1, 31) * 2e-9).sum(), rel=1e-10, abs=0)


def test_parts_that_share_a_crew_are_counted():
    model = """
        time continuous | state x[200] in 0..1 = 0
        for i in 0..199 when x[i] == 0 rate 1e-4: x[i] = 1
        for i in 0..199 when x[i] == 1 rate 1 / max(sum(x), 1): x[i] = 0
        query share = P(sum(x) >= 30 at inf)"""
    weights = [mpmath.ff(200, k) * mpmath.mpf("1e-4") ** k for k in range(201)]
    result = run(model)
    assert "counted" in result.summary
    assert result.value == pytest.approx(float(sum(weights[30:]) / sum(weights)), rel=1e-9, abs=0)


def test_parts_with_periods_keep_in_step(monkeypatch):
    monkeypatch.setattr(parts, "_SHORT_LIST", 1)
    model = "time discrete | state x[3] in 0..1 = 0 | for i in 0..2 step: x[i] = 1 - x[i]"
    assert run(model + " | query q = P(sum(x) == 3 at inf)").value == pytest.approx(0.5, rel=1e-12)


SMALL = {
    "independent": """time continuous | state x[5] in 0..2 = [0, 1, 0, 0, 0]
        for i in 0..4 when x[i] < 2 rate 0.1 * (1 + mod(i, 2)): x[i] += 1
        for i in 0..4 when x[i] > 0 rate 1: x[i] -= 1""",
    "stepping": """time discrete | state x[5] in 0..2 = 0
        for i in 0..4 step: x[i] = mod(x[i] + Bernoulli(p=0.1 * (i + 1)), 3)""",
    "one start": """time continuous | state x[5] in 0..2 = [1, 1, 0, 0, 0] * Bernoulli(p=0.3)
        for i in 0..4 when x[i] < 2 rate 0.1: x[i] += 1
        for i in 0..4 when x[i] > 0 rate 1: x[i] -= 1""",
    "load and spares": """time continuous | state x[5] in 0..2 = [0, 1, 0, 0, 0], y[5] in 0..1 = 0, spare in 0..1 = 1
        for i in 0..4 when x[i] < 2 rate 0.1 * (1 + sum(x)) * (1 + y[i]): x[i] += 1; y[i] = 0
        for i in 0..4 when x[i] > 0 and spare > 0 rate 3 / sum(x): x[i] = 0; y[i] = 1; spare -= 1
        when spare < 1 rate 1 + max(y): spare += 1""",
    "one is special": """time continuous | state x[5] in 0..2 = 0
        for i in 0..4 when x[i] < 2 rate 0.1 + x[0]: x[i] += 1
        for i in 0..4 when x[i] > 0 rate 2: x[i] -= 1""",
    "a ring": """time continuous | state x[5] in 0..2 = 0
        for i in 0..4 when x[i] < 2 rate 0.1 + x[mod(i + 1, 5)] + x[mod(i + 4, 5)]: x[i] += 1
        for i in 0..4 when x[i] > 0 rate 2: x[i] -= 1""",
}
QUERIES = """
    query a = P(sum(x) >= 7 at 3)
    query b = E(sum(x * x) * exp(max(x)) given min(x) > 0 or x[1] + x[1] > 3 at 3)
    query c = P(max(x) == 2 and sum(x) <= 3 at inf)
    query d = P(ever any(x == 2) within 4)
    query e = E(t given ever all(x >= 1))
    query f = exponent(dot([1, 1, 2, 2, 2], x) >= 9)"""


@pytest.mark.parametrize("name", SMALL)
def test_structure_changes_no_value(name, monkeypatch):
    def answers(short_list):
        monkeypatch.setattr(parts, "_SHORT_LIST", short_list)
        model = load("\n".join(line.strip() for line in (SMALL[name] + QUERIES).splitlines()))
        return [model.run(query, method="exact") for query in "abcdef"]

    listed, structured = answers(math.inf), answers(1)
    assert [each.value for each in structured] == pytest.approx([each.value for each in listed], rel=1e-9, abs=0)
    used = [each.summary for each in structured if "parts" in each.summary]
    assert bool(used) == (name != "a ring")
