"""Turns tables of tilts into the runtime's proposals."""

import math

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.sources.kernel import Sources
from lundberg.compiler.additive.sources.sampling import walker_of_sources
from lundberg.compiler.additive.walkers import walker_for, warm_up_steps
from lundberg.compiler.methods.tilt.cover import Cover
from lundberg.compiler.methods.tilt.routes import Route
from lundberg.compiler.problem import Problem
from lundberg.runtime.methods.tilt.martingales import Beginning, Martingales
from lundberg.runtime.methods.tilt.mixture import Mixing, Mixture, TiltTable
from lundberg.runtime.methods.tilt.steered import Routes, Steered
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.walker import Stretcher

_NEGLIGIBLE = 15  # a tilt whose log weight is this far below the largest is all but never drawn
_STRIDES = 3  # in a usual path of a mixture; fewer run further past the hit, and more cost calls
_SHORTEST_STRIDE, _LONGEST_STRIDE = 4, 128  # the same trade, for very short and very long paths

# Patience is generous: too much wastes moves on lost paths, but too little gives late hits large weights.
_OVERDUE, _SPARE_MOVES = 4, 50  # times the likeliest time, and further moves for a near target
_SETTLINGS = 10  # times the moves after which the drift outweighs the noise
_MOST_CROSSINGS = 1000  # times the moves to diffuse across the gaps, which bounds the wait where there is no drift


def steered(problem: Problem, routes: list[Route], patience: float) -> Steered:
    kernel, width = problem.aims.cumulant.kernel, max(len(route.tilts) for route in routes)
    # Shorter tables repeat their first tilt, so that all routes fit one array.
    padded = [np.append(np.arange(len(r.tilts)), np.zeros(width - len(r.tilts), np.intp)) for r in routes]
    tilts = Tilts.joined([route.tilts.take(rows) for route, rows in zip(routes, padded, strict=True)])
    offsets = -np.concatenate([route.exponents[rows] for route, rows in zip(routes, padded, strict=True)])
    met = np.array([route.met for route in routes])
    walker: Stretcher
    if isinstance(kernel, Sources):
        walker, beginning = walker_of_sources(kernel, tilts), start_of_sources(kernel, tilts.log_right[0])
    else:
        bounds = (tilts.log_right + offsets[:, None]).reshape(len(routes), width, -1).min(axis=1)
        walker, beginning = walker_for(kernel, tilts), start_for(problem, log_sum(bounds[met == 0], 0))
    with np.errstate(invalid="ignore"):
        climb = np.einsum("jw,jw->j", tilts.theta, np.nan_to_num(tilts.drift, posinf=1e100, neginf=-1e100))
    return Steered(
        walker=walker,
        watch=problem.kernel_watch,
        martingales=_martingales(problem, tilts, offsets),
        routes=Routes(met, np.array([route.first for route in routes]), climb - tilts.value, tilts.pace),
        beginning=beginning,
        patience=patience,
    )


def tilt_table(problem: Problem, tilts: Tilts, log_weights: Floats) -> TiltTable:
    by_state = (tilts.log_right + log_weights[:, None]).T
    totals = log_sum(by_state, 1)
    return TiltTable(
        walker=walker_for(problem.aims.cumulant.kernel, tilts),
        martingales=_martingales(problem, tilts, log_weights),
        choice=AliasTable.from_weights(np.exp(by_state - totals[:, None])),
        log_totals=totals,
        beginning=start_for(problem, totals),
    )


def covering_mixture(problem: Problem, cover: Cover, mixing: Mixing) -> Mixture:
    relevant = cover.times[cover.log_weights[:-1] > cover.log_weights.max() - _NEGLIGIBLE]
    latest, pace = float(relevant.max(initial=cover.times[0])), float(cover.tilts.pace[0])
    patience = _OVERDUE * latest + _SPARE_MOVES / pace if problem.kernel_watch.last == math.inf else math.inf
    return mixture(problem, mixing, patience, float(np.median(cover.times)) * pace)


def mixture(problem: Problem, mixing: Mixing, patience: float, moves: float) -> Mixture:
    """`moves` are those of a usual path."""
    stride = int(np.clip(moves / _STRIDES, _SHORTEST_STRIDE, _LONGEST_STRIDE))
    return Mixture(mixing, problem.kernel_watch, patience, stride)


def start_for(problem: Problem, log_importance: Floats) -> Beginning:
    """A random first state is drawn in proportion to its probability times its importance."""
    kernel = problem.kernel
    logs = kernel.log_start + log_importance
    total = log_sum(logs, 0)
    warm_up = None
    if steps := warm_up_steps(kernel):
        untilted = walker_for(kernel, Cumulant(kernel).at(np.zeros((1, kernel.dimension))))
        warm_up = (untilted, steps, np.arange(len(problem.process.walks), kernel.dimension))
    return Beginning(kernel.origin, np.exp(logs - total), total - log_importance, warm_up)


def start_of_sources(kernel: Sources, log_right: Floats) -> Beginning:
    totals = kernel.log_totals(logs := kernel.log_start + log_right)
    return Beginning(kernel.origin, np.exp(logs - totals), totals - log_right, firsts=tuple(kernel.firsts.tolist()))


def patience_for(problem: Problem, aims: list[Aim]) -> float:
    """A time by which tilted paths have all but surely hit, if they ever will."""
    if problem.kernel_watch.last < math.inf:
        return math.inf
    walls = [problem.aims.rows(piece) for piece in problem.targets.stop]
    times = []
    for aim in aims:
        rows, pace = aim.rows, float(aim.tilt.pace[0])
        # In moves: the time to diffuse across all the gaps, and the time until the drift outweighs the noise.
        across = (1 + sum(np.nan_to_num(np.abs(r.gaps), posinf=0) @ r.units for r in (rows, *walls))) ** 2
        speeds = np.abs(rows.speeds(aim.tilt.drift[0])) * rows.units / pace
        settling = np.square(1 / np.maximum(speeds, 1e-9)).max(initial=0.0)
        times.append(_OVERDUE * aim.time + (_SETTLINGS * min(settling, _MOST_CROSSINGS * across) + _SPARE_MOVES) / pace)
    return max(times)


def _martingales(problem: Problem, tilts: Tilts, offsets: Floats) -> Martingales:
    coefficients = np.c_[tilts.theta, -tilts.value, offsets]
    return Martingales(problem.kernel.origin, coefficients, tilts.log_right)
