"""Mean values after a fixed time, for a chain that is dense and whose chances stay within the range of doubles.

As in `transient`, a chain in continuous time is uniformised, nothing is subtracted, and each square is scaled to be
stochastic again. But no logs are taken, so all the work is in matrix products.
"""

import math

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import check_deadline

_FLUSHED = 1e-300  # subnormal numbers are slow
_DEPTH = 650.0  # minus the log of the Poisson weights that are left out
_TERMS, _JUMPS_IN_INTERVAL = 7, 1 / 8  # of Taylor's series, which then leaves out one interval's jumps in 1e12
_SPARE_JUMPS = 500  # that a rare path may make beyond the usual number
_COLUMNS_A_PRODUCT = 8  # a product of matrices costs as much as their size over this many products with a vector
_SPARSE = 0.05  # the share of entries below which steps are quicker in a sparse matrix


def propagated(moves: Floats, states: int, values: Floats, time: float, continuous: bool, deadline: float) -> Floats:
    """exp(time · Q) values, or P^time values. The first `states` rows and columns of `moves` are those of a chain.

    Further columns only keep accounts. In continuous time the diagonal of `moves` is ignored.
    """
    if time <= 0:
        return values
    step, size = moves.copy(), len(moves)
    if not continuous:
        return _power(step, states, values, int(time), deadline)
    np.fill_diagonal(step, 0.0)
    leaving = np.append(step[:states, :states].sum(axis=1), np.zeros(size - states))
    rate = max(1.02 * float(leaving.max()), 1 / time)
    step /= rate
    np.fill_diagonal(step, 1 - leaving / rate)
    mean = rate * time
    most = mean + _DEPTH / 3 + math.sqrt(_DEPTH**2 / 9 + 2 * _DEPTH * mean)  # by Bernstein's inequality
    halvings = math.ceil(math.log2((mean + _SPARE_JUMPS) / _JUMPS_IN_INTERVAL))
    filled = int(np.count_nonzero(step)) / size**2
    if most * (min(filled / _SPARSE, 1) + (300 / size) ** 2) < (_TERMS + halvings - 6) * size / _COLUMNS_A_PRODUCT:
        return _poisson_steps(step, filled < _SPARSE, values, mean, math.ceil(most), deadline)
    step *= mean / 2**halvings
    series = np.eye(size) + step / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        series = step @ series / term
        series.flat[:: size + 1] += 1
    series[states:] /= series[-1, -1] if size > states else 1.0
    return _power(series, states, values, 2**halvings, deadline)


def _power(step: Floats, states: int, values: Floats, power: int, deadline: float) -> Floats:
    while True:
        check_deadline(deadline)
        step[:states] /= step[:states, :states].sum(axis=1, keepdims=True)
        step[np.abs(step) < _FLUSHED] = 0.0
        if power <= 2 * len(step) / _COLUMNS_A_PRODUCT + 1:
            break
        if power & 1:
            values = step @ values
        step, power = step @ step, power >> 1
    for _ in range(power):
        values = step @ values
    return values


def _poisson_steps(step: Floats, sparse: bool, values: Floats, mean: float, count: int, deadline: float) -> Floats:
    from scipy.sparse import csr_array

    from lundberg.runtime.solvers.transient import log_poisson

    matrix, total = csr_array(step) if sparse else step, np.zeros(values.shape)
    for done, weight in enumerate(np.exp(log_poisson(mean, count))):
        if done % 64 == 0:
            check_deadline(deadline)
        if weight:
            total += weight * values
        values = np.asarray(matrix @ values)
    return total
