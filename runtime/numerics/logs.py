"""Sums and products of non-negative numbers that are held as their logarithms, with -inf for 0."""

from collections.abc import Iterator

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints

# Numbers within exp(±_HALF_BAND) multiply and add up with no overflow or underflow in doubles.
_HALF_BAND = 345.0


def log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(logs: Floats, axis: int = -1) -> Floats:
    if logs.shape[axis] == 1:
        return np.asarray(logs.take(0, axis))
    top = logs.max(axis=axis, keepdims=True, initial=-np.inf)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


def effective_size(log_weights: Floats) -> float:
    """(Σ w)² / Σ w²: the number of equal weights that a sample is worth."""
    total = log_sum(log_weights)
    return 0.0 if total == -np.inf else float(np.exp(2 * total - log_sum(2 * log_weights)))


def group_sum(logs: Floats, groups: Ints, count: int) -> Floats:
    """The sum of each of `count` groups."""
    top = _finite(group_max(logs, groups, count))
    return log(np.bincount(groups, np.exp(logs - top[groups]), count).astype(float, copy=False)) + top


def group_max(values: Floats, groups: Ints, count: int) -> Floats:
    top = np.full(count, -np.inf)
    np.maximum.at(top, groups, values)
    return top


def log_product(left: Floats, right: Floats) -> Floats:
    """The matrix product, with every entry accurate relative to itself however widely the entries range.

    Rows and columns are scaled by their largest entries, and what is then too small for a double goes in further
    bands of magnitude, each pair of which is one ordinary product.
    """
    rows = _finite(left.max(axis=1, keepdims=True, initial=-np.inf))
    columns = _finite(right.max(axis=0, keepdims=True, initial=-np.inf))
    total: Floats | None = None
    right_bands = list(_bands(right - columns))
    for left_scale, left_band in _bands(left - rows):
        for right_scale, right_band in right_bands:
            term = log(left_band @ right_band) + (left_scale + right_scale)
            total = term if total is None else np.logaddexp(total, term)
    return np.full((len(left), right.shape[1]), -np.inf) if total is None else total + rows + columns


def _bands(logs: Floats) -> Iterator[tuple[float, Floats]]:
    """Splits logs into terms `exp(scale) * matrix`, whose entries are 0 or within the band."""
    while (top := float(logs.max(initial=-np.inf))) > -np.inf:
        if not np.any((logs < top - _HALF_BAND) & (logs > -np.inf)):  # the usual case, with the least rounding
            yield top, np.exp(logs - top)
            return
        scale = top - _HALF_BAND
        inside = logs >= scale - _HALF_BAND
        yield scale, np.exp(logs - scale, out=np.zeros(logs.shape), where=inside)
        logs = np.where(inside, -np.inf, logs)


def _finite(tops: Floats) -> Floats:
    return np.where(tops > -np.inf, tops, 0.0)
