"""Subtraction-free elimination on a dense block, in doubles where they suffice and in logs where they don't.

A block is a matrix of weights, whose diagonal is ignored, and a leak for each state.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_product, log_sum
from lundberg.runtime.spec import check_deadline

_BY_HAND = 32  # blocks up to this size are inverted a state at a time
_BY_LAPACK = 256  # a larger block seldom lets its paths out soon enough
_FEW_MOVES = 1000
_FAVOUR = 1e-6  # of each state over the next, lest rounding lose a pivot its tie with a state's only way on
_FAR_FROM_UNDERFLOW = 1e-70  # no product of four such numbers underflows
_ONE_BIT, _BITS_OF_ONE = np.uint64(1), np.float64(1).view(np.uint64)


class NumberSystem(Protocol):
    """A way to hold non-negative numbers."""

    zero: float
    one: float
    add: np.ufunc
    multiply: np.ufunc
    divide: np.ufunc

    def from_logs(self, logs: Floats) -> Floats: ...
    def to_logs(self, values: Floats) -> Floats: ...
    def row_sums(self, matrix: Floats) -> Floats: ...
    def product(self, left: Floats, right: Floats) -> Floats: ...


class _Doubles:
    """Under `np.errstate(under="raise", over="raise")`, raises `FloatingPointError` before it loses a number."""

    zero, one = 0.0, 1.0
    add: np.ufunc = np.add
    multiply: np.ufunc = np.multiply
    divide: np.ufunc = np.divide

    def from_logs(self, logs: Floats) -> Floats:
        return np.exp(logs)

    def to_logs(self, values: Floats) -> Floats:
        return log(values)

    def row_sums(self, matrix: Floats) -> Floats:
        return np.asarray(matrix.sum(axis=1))

    def product(self, left: Floats, right: Floats) -> Floats:
        # BLAS need not report an underflow or an overflow, so rule them out first.
        least = [_least_positive(matrix) for matrix in (left, right)]
        if least[0] * least[1] < 1e-300 or float(left.max(initial=0)) * float(right.max(initial=0)) > 1e300:
            raise FloatingPointError
        return left @ right


class _Unchecked(_Doubles):
    """For a caller to whom numbers below 1e-300 are nothing."""

    def product(self, left: Floats, right: Floats) -> Floats:
        return left @ right


def _least_positive(matrix: Floats) -> float:
    """Or 1, if that is less. The bits of such doubles are in their order, and less 1 those of 0 come last."""
    bits = (matrix.view(np.uint64) - _ONE_BIT).min(initial=_BITS_OF_ONE)
    return float(bits.view(np.float64))


class _Logs:
    zero, one = -np.inf, 0.0
    add: np.ufunc = np.logaddexp
    multiply: np.ufunc = np.add
    divide: np.ufunc = np.subtract

    def from_logs(self, logs: Floats) -> Floats:
        return logs

    def to_logs(self, values: Floats) -> Floats:
        return values

    def row_sums(self, matrix: Floats) -> Floats:
        return log_sum(matrix, 1)

    def product(self, left: Floats, right: Floats) -> Floats:
        return log_product(left, right)


DOUBLES: NumberSystem = _Doubles()
UNCHECKED: NumberSystem = _Unchecked()
LOGS: NumberSystem = _Logs()


def censor(
    weights: Floats, leak: Floats, count: int, numbers: NumberSystem, deadline: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Eliminates the first `count` states.

    Gives the inverse of their block, the time that the others' moves spend in each, and the others' moves and leaks.
    """
    outward = weights[:count, count:]
    stays = inverse(weights[:count, :count], numbers.add(leak[:count], numbers.row_sums(outward)), numbers, deadline)
    visits = numbers.product(weights[count:, :count], stays)
    rerouted = numbers.add(weights[count:, count:], numbers.product(visits, outward))
    leaked = numbers.add(leak[count:], numbers.row_sums(numbers.multiply(visits, leak[:count])))
    return stays, visits, rerouted, leaked


def inverse(weights: Floats, leak: Floats, numbers: NumberSystem, deadline: float) -> Floats:
    """From each state, the time spent in each until the leak."""
    if numbers is not LOGS and len(leak) <= _BY_LAPACK and (quick := _quick_inverse(weights, leak)) is not None:
        return quick
    if len(leak) <= _BY_HAND:
        return _small_inverse(weights, leak, numbers)
    check_deadline(deadline)
    half, stays = len(leak) // 2, np.empty_like(weights)
    first, visits, rerouted, later_leak = censor(weights, leak, half, numbers, deadline)
    stays[half:, half:] = second = inverse(rerouted, later_leak, numbers, deadline)
    stays[:half, half:] = across = numbers.product(numbers.product(first, weights[:half, half:]), second)
    stays[half:, :half] = numbers.product(second, visits)
    stays[:half, :half] = numbers.add(first, numbers.product(across, visits))
    return stays


def _quick_inverse(weights: Floats, leak: Floats) -> Floats | None:
    """By LAPACK, if its result shows that this was safe.

    On the transpose it swaps no rows, and subtracts only in the pivots. That acts as an error in each leak of one
    rounding of the state's outflow, and so moves each entry by one rounding for each move that a path makes inside.
    """
    matrix = -weights
    np.fill_diagonal(matrix, 0.0)
    outflow = leak - matrix.sum(axis=1)
    np.fill_diagonal(matrix, outflow)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        favour = 1 - _FAVOUR * np.arange(len(leak))
        stays = np.asarray(np.linalg.inv((matrix * favour).T).T * favour[:, None] + 0.0, dtype=np.float64)
        sizes = [_least_positive(weights), _least_positive(stays), 1 / outflow.max(initial=1.0)]
        if min(sizes) > _FAR_FROM_UNDERFLOW and stays.min(initial=0) >= 0 and np.all(stays @ outflow < _FEW_MOVES):
            return stays
    return None


def _small_inverse(weights: Floats, leak: Floats, numbers: NumberSystem) -> Floats:
    """Gauss-Jordan elimination in place. The last column is the leak, and the columns done hold the inverse."""
    table = np.column_stack([weights, leak])
    for state in range(len(leak)):
        table[state, state] = numbers.one
        row = numbers.divide(table[state], numbers.add.reduce(table[state, state + 1 :]))
        rerouted = numbers.multiply(table[:, state, None], row)
        table[:, state] = numbers.zero
        numbers.add(table, rerouted, out=table)
        table[state] = row
    return table[:, :-1]
