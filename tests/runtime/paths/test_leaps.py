"""Several moves of a chain in one draw have the law of single moves."""

import numpy as np
import pytest
from scipy import stats

from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.variates import exponentials
from lundberg.runtime.paths.leaps import Leaps


@pytest.mark.parametrize("length", [1, 4])
def test_each_move_of_a_leap_has_its_tilts_law(length):
    rng, count = np.random.default_rng(1), 40_000
    matrices = rng.dirichlet(np.ones(3), (2, 3))
    destinations = np.tile(np.arange(3), (3, 1))
    leaps = Leaps.of(AliasTable.from_weights(matrices.reshape(6, 3)), destinations, np.arange(9).reshape(3, 3), length)
    (uniforms,), (outcomes,) = leaps.lots(rng, 1, count)
    ends = np.empty(count, np.intp)
    leaps.follow(np.full(count, 4), uniforms, outcomes, ends)  # the second state, under the second tilt
    states = np.vstack([np.full(count, 4), leaps.passed[:, outcomes], ends]) - 3
    assert (leaps.laws_of(outcomes[None]) == 3 * states[:-1] + states[1:]).all()
    for move in range(1, length + 1):
        expected = count * np.linalg.matrix_power(matrices[1], move)[1]
        assert stats.chisquare(np.bincount(states[move]), expected).pvalue > 1e-4


def test_exponentials_in_bulk_have_their_law():
    assert stats.kstest(exponentials(np.random.default_rng(1), np.empty((50, 1001))).ravel(), "expon").pvalue > 1e-4
