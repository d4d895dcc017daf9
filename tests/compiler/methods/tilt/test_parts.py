"""The samplers and solvers under the tilting proposals."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from support import program

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget
from lundberg.compiler.targets.conditions import clauses_of
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import Walk
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.variates import normals


@settings(derandomize=True, max_examples=60, deadline=None)
@given(arrays(np.float64, (2, 7), elements=st.one_of(st.just(0.0), st.just(1.0), st.floats(1e-6, 10))))
def test_an_alias_table_holds_its_weights(weights):
    weights[:, 0] += 1e-3
    table = AliasTable.from_weights(weights)
    for row, edges, aliases in zip(weights, table.edges, table.aliases, strict=True):
        kept = edges - np.arange(7)
        assert (kept + np.bincount(aliases, 1 - kept, 7)) / 7 == pytest.approx(row / row.sum(), abs=1e-14)


def test_bulk_normals_are_normal_and_independent():
    first, second = normals(np.random.default_rng(1), 2, 500_001)
    assert stats.kstest(np.append(first, second), "norm").pvalue > 1e-3
    assert stats.kstest(first**2 + second**2, "chi2", args=(2,)).pvalue > 1e-3
    expected = 2 * len(first) * stats.norm.sf(3.5)
    assert abs(np.count_nonzero(np.abs(second) > 3.5) - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("sources", [5, 300], ids=["dense", "sparse"])
def test_the_cumulant_of_independent_sources_is_a_multiple_of_one(sources):
    text = f"""
        time continuous
        state on in 0..{sources} = 0
        rate 2 * ({sources} - on): on += 1
        rate 3 * on: on -= 1
        walk A = 0
        drift A = on - {sources} / 2
        query p = P(ever A > 1)
    """
    theta = 4.0
    values, vectors = np.linalg.eigh([[-2 - theta / 2, math.sqrt(6)], [math.sqrt(6), -3 + theta / 2]])
    kernel = problem_of(program(text), "p", Budget()).kernel
    tilt = Cumulant(kernel).at(np.array([[theta]]))
    assert tilt.value[0] == pytest.approx(sources * values[-1], rel=1e-9)
    assert tilt.drift[0, 0] == pytest.approx(sources * (vectors[1, -1] ** 2 - 0.5), rel=1e-7)
    log_right = tilt.log_right[0, np.argsort(kernel.values[0])]
    assert np.diff(log_right) == pytest.approx(math.log((values[-1] + 2 + theta / 2) / 2), rel=1e-7)


@pytest.mark.parametrize(
    "condition",
    [
        "abs(A - 1) >= 2",
        "(A / t - 0.5)^2 >= 0.36",
        "max(A, 2 * B) < 1 or not min(A, B) <= -1",
        "A / B > 2",
        "sqrt(A) < 1.5",
        "exp(A + B) > 3 and log(B) < 1",
        "(A if B > 0 else -A) > t",
        "-1 < abs(A) - abs(B) < 1",
    ],
)
def test_linear_conditions_in_disguise_become_polyhedra(condition):
    text = f"time discrete\nwalk A = 0, B = 0\nstep: A += 1\nquery p = P(ever {condition})"
    (goal,) = program(text).queries["p"].goals
    rng = np.random.default_rng(1)
    walks, time = 3 * rng.standard_normal((2, 2000)), rng.uniform(0.1, 4, 2000)
    frame, inside = Frame(np.empty((0, 2000)), walks, time), np.zeros(2000, dtype=bool)
    for clause in clauses_of(goal):
        assert not clause.curves and not clause.guards
        inside |= np.all(
            [
                sum(
                    float(c.value) * (walks[leaf.index] if isinstance(leaf, Walk) else time)
                    for leaf, c in row.coefficients
                )
                > evaluate(row.level, frame)
                for row in clause.rows
            ],
            axis=0,
        )
    assert 0 < inside.sum() < 2000 and (inside == holds(goal, frame)).all()
