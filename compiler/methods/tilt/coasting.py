"""The table of twists by which many sources coast toward one plane.

Under the steady tilt θ the chain has the transition matrix P(s), and h(θ, s, ·) = exp(s Λ) r · P(s)(1 / r).
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.sources.kernel import Sources
from lundberg.compiler.additive.sources.sampling import walker_of_sources
from lundberg.compiler.methods.tilt.proposals import patience_for, start_of_sources
from lundberg.compiler.problem import SourcesProblem
from lundberg.runtime.methods.tilt.coasting import Coasting
from lundberg.runtime.methods.tilt.martingales import Martingales
from lundberg.runtime.numerics.arrays import Floats, Ints

_MOST_STATES = 12  # of a source, as each has dense matrices
_SIZES = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 1.9, 2.5, 3.5, 5, 8])  # times the aim's tilt
_SHORTEST, _SETTLED = 1 / 12, 4.0  # times left, in those that a source takes to forget its state
_RISE, _MOST_TIMES = 1.35, 30  # from one time to the next
_STRIDE, _SHORTEST_STRIDE = 0.7, 3  # in the same times, and in moves
_STEADY_STARTS = 0.2  # sources of a path that start as under the steady tilt, so that no start is all but ruled out
_ROOT = 1e-6  # the most that Λ may add to the exponent where the deadline does not bind


def coasting_for(problem: SourcesProblem, aim: Aim) -> Coasting | None:
    """None unless the target is one plane from time 0, and the sources are small and forget their states."""
    kernel, rows = problem.sources, aim.rows
    if len(rows) != 1 or rows.first > 0 or not aim.multipliers.any() or kernel.sizes.max() > _MOST_STATES:
        return None
    tilts = problem.aims.cumulant.at(np.outer(_SIZES, aim.tilt.theta[0]))
    finite = np.flatnonzero(np.isfinite(tilts.value))
    tilts, multipliers = tilts.take(finite), _SIZES[finite] * aim.multipliers[0]
    own, matrices = int(np.flatnonzero(_SIZES[finite] == 1)[0]), _by_source(kernel, tilts)
    memories = _memories(kernel, matrices[[0, own]])
    if not np.isfinite(memories).all():
        return None
    usual, far = float(np.median(memories)), _SETTLED * float(memories.max())
    unit = _SHORTEST * min(usual, rows.last) if kernel.continuous else 1.0
    longest = max((rows.last if rows.last < math.inf else far * _RISE) / unit, 1.0)
    count = min(math.ceil(math.log(longest) / math.log(_RISE)) + 1, _MOST_TIMES)
    powers = np.unique(np.geomspace(1, longest, count).round().astype(np.intp))

    step = np.asarray(expm(matrices * unit)) if kernel.continuous else matrices
    each = np.append(np.tile(np.arange(len(tilts)), len(powers)), own)
    twists, multipliers, times = tilts.take(each), multipliers[each], np.append(np.repeat(powers, len(tilts)) * unit, 0)
    # A bound looks the whole time ahead, and its twist from the end of the next move.
    ahead, next_ahead = (_log_means(kernel, step, tilts.log_right, powers - less) for less in (0, 1))
    slopes = multipliers * rows.slopes[0]
    offsets = times * (twists.value + slopes) - multipliers * rows.gaps[0]
    coefficients, log_h = np.c_[twists.theta, slopes, offsets], twists.log_right + ahead

    graph = kernel.graph
    weights = twists.weights * np.exp(next_ahead[:, graph.destination] - next_ahead[:, graph.source])
    totals = graph.by_state(weights)
    growth = totals - graph.by_state(twists.weights) if kernel.continuous else np.log(totals)
    growth[:, : kernel.sizes[0]] += twists.value[:, None]
    climb, binding = aim.exponent / aim.time, abs(twists.value[-1] + slopes[-1]) * aim.time > _ROOT

    at_start = offsets + kernel.log_totals(kernel.log_start + log_h)[:, kernel.firsts].sum(axis=1)
    table = at_start[:-1].reshape(len(powers), -1)
    best = int(table.min(axis=1).argmax())
    first = -1 if aim.time > far and not binding else best * len(tilts) + int(table[best].argmin())
    starts, share = log_h[[first, -1]], _STEADY_STARTS / len(kernel.sizes)
    starts += np.log([[1 - share], [share]]) - kernel.log_totals(kernel.log_start + starts)
    moves = _STRIDE * min(usual, rows.last) * float(aim.tilt.pace[0])
    return Coasting(
        walker=walker_of_sources(kernel, replace(twists, weights=weights)),
        watch=problem.kernel_watch,
        beginning=start_of_sources(kernel, np.logaddexp(*starts)),
        bounds=Martingales(kernel.origin, coefficients[:-1], log_h[:-1]),
        steady=Martingales(kernel.origin, coefficients[-1:], log_h[-1:]),
        thetas=np.ascontiguousarray(twists.theta.T),
        log_right=twists.log_right + next_ahead,
        growth=growth,
        times=np.asarray(powers * unit),
        climb=climb,
        far=math.inf if binding else far,
        stride=max(round(moves), _SHORTEST_STRIDE if kernel.continuous else 1),
        patience=patience_for(problem, [aim]),
    )


def _places(kernel: Sources) -> tuple[Ints, Ints]:
    """Each state's source, and its number there."""
    sources = np.repeat(np.arange(len(kernel.sizes)), kernel.sizes)
    return sources, np.arange(kernel.graph.states) - kernel.firsts[sources]


def _by_source(kernel: Sources, tilts: Tilts) -> Floats:
    """The tilted generators or transition matrices (tilts, sources, n, n), filled up with zeros."""
    (sources, numbers), graph, size = _places(kernel), kernel.graph, int(kernel.sizes.max())
    matrices = np.zeros((len(kernel.sizes), size, size, len(tilts)))
    np.add.at(matrices, (sources[graph.source], numbers[graph.source], numbers[graph.destination]), tilts.weights.T)
    if kernel.continuous:
        matrices[sources, numbers, numbers] -= graph.by_state(tilts.weights).T
    return np.moveaxis(matrices, -1, 0)


def _memories(kernel: Sources, matrices: Floats) -> Floats:
    """The relaxation times of the sources that have more than one state."""
    times = []
    for source in np.flatnonzero(kernel.sizes > 1):
        values = np.linalg.eigvals(matrices[:, source, : kernel.sizes[source], : kernel.sizes[source]])
        rates = np.sort(-values.real if kernel.continuous else 1 - np.abs(values), axis=1)[:, 1]
        times.append(np.divide(1, rates, out=np.full(len(rates), np.inf), where=rates > 1e-12 * np.abs(values).max()))
    return np.concatenate(times)


def _log_means(kernel: Sources, step: Floats, log_right: Floats, powers: Ints) -> Floats:
    """log P(s)(1 / r) for each twist, which is 0 for the steady one."""
    places, inverse = _places(kernel), np.zeros(step.shape[:3])
    inverse[:, *places] = np.exp(np.clip(-log_right, -300, 300))
    means = [(np.linalg.matrix_power(step, power) @ inverse[..., None])[:, *places, 0] for power in powers.tolist()]
    return np.log(np.maximum(np.vstack([*means, np.ones(kernel.graph.states)]), 1e-140))
