"""The subtraction-free solvers, against ordinary algebra where that is sound and closed forms where it is not."""

import math

import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from lundberg.runtime.numerics.logs import log, log_product
from lundberg.runtime.solvers import dense, elimination
from lundberg.runtime.solvers.elimination import Elimination, log_stationary
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network


def grid(*sides):
    cells = np.arange(math.prod(sides)).reshape(sides)
    low = np.concatenate([np.delete(cells, -1, axis).ravel() for axis in range(len(sides))])
    high = np.concatenate([np.delete(cells, 0, axis).ravel() for axis in range(len(sides))])
    return cells.size, np.append(low, high), np.append(high, low)


def with_resets(size, source, destination):
    return size, np.append(source, np.arange(size)), np.append(destination, np.zeros(size, dtype=int))


def tangle(size, moves):
    return size, *np.random.default_rng(0).integers(size, size=(2, moves))


@pytest.mark.parametrize(
    "graph",
    [
        grid(3000),
        grid(50, 50),
        grid(11, 11, 11),
        grid(*[2] * 9),
        with_resets(*grid(40, 40)),
        tangle(900, 1500),
        tangle(300, 9000),
    ],
)
def test_elimination_solves_both_ways_on_any_shape(graph):
    size, source, destination = graph
    rng = np.random.default_rng(1)
    weight, leak, side = rng.random(len(source)), 0.01 * rng.random(size), rng.random(size)
    moves = sparse.csc_array((weight, (source, destination)), shape=(size, size))
    matrix = sparse.csc_array(sparse.diags_array(moves.sum(axis=1) + leak) - moves)
    factors = Elimination(Network(size, source, destination, np.log(weight)), np.log(leak))
    np.testing.assert_allclose(np.exp(factors.solve(np.log(side))), spsolve(matrix, side), rtol=1e-10)
    np.testing.assert_allclose(np.exp(factors.occupation(np.log(side))), spsolve(matrix.T, side), rtol=1e-10)


@pytest.mark.parametrize("roughness", [1, 40, 600])
def test_the_stationary_law_of_a_rugged_landscape(roughness):
    size, source, destination = grid(30, 30)
    energy = roughness * np.random.default_rng(2).standard_normal(size)
    network = Network(size, source, destination, np.minimum(energy[source] - energy[destination], 0))
    np.testing.assert_allclose(log_stationary(network), special.log_softmax(-energy), rtol=0, atol=1e-10)


def test_products_keep_every_entry_however_small():
    rng = np.random.default_rng(3)
    left, right = (2000 * rng.standard_normal((9, 9)) + log(1.0 * (rng.random((9, 9)) < 0.4)) for _ in range(2))
    truth = np.logaddexp.reduce(left[:, :, None] + right, axis=1)
    np.testing.assert_allclose(log_product(left, right), truth, rtol=0, atol=1e-11)


def test_a_front_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "FRONT_LIMIT", 100)
    size, source, destination = tangle(300, 9000)
    with pytest.raises(Unsolvable, match="limit is 100"):
        Elimination(Network(size, source, destination, np.zeros(9000)), np.zeros(size))


@pytest.mark.parametrize("leak", [1.0, 1e-2, 1e-6, 1e-14, 1e-30])
def test_a_blocks_inverse_keeps_every_digit_however_slowly_it_leaks(leak):
    rng = np.random.default_rng(1)
    weights = np.diag(10 ** rng.uniform(-2, 0, 39), 1) + np.diag(rng.uniform(1, 2, 39), -1)
    leaks = leak * (np.arange(40) == 0)
    with np.errstate(divide="ignore"):
        truth = dense.inverse(np.log(weights), np.log(leaks), dense.LOGS, math.inf)
    assert np.log(dense.inverse(weights, leaks, dense.DOUBLES, math.inf)) == pytest.approx(truth, abs=1e-11)


def test_a_tie_for_the_pivot_costs_no_small_entry_its_digits():
    """Each state steps up, or falls by a geometric amount. Rounding must not make LAPACK swap rows and subtract."""
    rng, falls = np.random.default_rng(1), np.subtract.outer(np.arange(120), np.arange(120))
    for _ in range(10):
        weights = np.where(falls > 0, np.exp(-1.0 * falls), 0.0) + np.diag(rng.uniform(20, 40, 119), 1)
        leak = np.append(np.exp(-1.0 - np.arange(119)), 30.0)
        truth = np.exp(dense.inverse(log(weights), log(leak), dense.LOGS, np.inf))
        np.testing.assert_allclose(dense.inverse(weights, leak, dense.UNCHECKED, np.inf), truth, rtol=1e-9)
