"""Tilts for a deadline that comes before the states have mixed, or a target that asks for a rare state.

The eigenvector suits a path that goes on for ever. Toward a piece at time T the right function is
h(t, x) = E[exp(θ · (S(T) − S(t))) · 1(X(T) is allowed) | X(t) = x], with the θ of the best Chernoff bound.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.walkers import walker_for
from lundberg.compiler.methods.tilt.chernoff import least_bound
from lundberg.compiler.methods.tilt.proposals import start_for
from lundberg.compiler.problem import Problem
from lundberg.runtime.methods.tilt.deadlines import Deadlines
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum

_MOST_STATES, _MOST_PIECES, _MOST_MOVES = 150, 8, 1000  # each piece takes many powers of a dense matrix
_SLOTS = 200  # of continuous time, with one h each; more follow h better, in larger tables
_LOOKS = 20  # idle moves on the way, at which a slow path takes up the h of its time
_HARMLESS = 2.0  # the log of the factor on the variance up to which the eigenvector does as well
_EARLY = 0.8  # of the deadline: if a hit is likelier then, aiming at the deadline would miss the usual hits
_BARRED = 25.0  # in logs: states that are not allowed keep a trace of weight, so that h is positive
_LARGEST_LOG = 200  # of an entry, well short of overflow in the sums and products that follow
_STEPS_PER_MOVE, _MOST_SQUARINGS = 1e4, 45  # Euler's steps for exp(tK); short is accurate, until rounding takes over


def deadlines_for(problem: Problem, aims: list[Aim]) -> Deadlines | None:
    """None where the eigenvector will do, where hits come well before the deadline, or for a large model."""
    kernel, last = problem.kernel, aims[0].rows.last
    small = 1 < kernel.graph.states <= _MOST_STATES and len(aims) <= _MOST_PIECES and last * kernel.pace <= _MOST_MOVES
    if not small or kernel.recursion or problem.targets.stop or any(a.rows.last != last or not a.rows for a in aims):
        return None
    best = [_best_bound(kernel, aim, last) for aim in aims]
    lead = max(range(len(aims)), key=lambda piece: best[piece][1])
    if not _waste(kernel, aims[lead], best[lead][1]) > _HARMLESS:
        return None
    early = math.floor(_EARLY * last) if not kernel.continuous else _EARLY * last
    if any(aim.rows.first <= early and _best_bound(kernel, aim, early)[1] > best[lead][1] for aim in aims):
        return None

    kernel, slots = (_with_idle_moves(kernel, _LOOKS / last), _SLOTS) if kernel.continuous else (kernel, int(last))
    tables = [_tables(kernel, aim, multipliers, slots) for aim, (multipliers, _) in zip(aims, best, strict=True)]
    tilts = Tilts.joined([tilts for tilts, _, _ in tables])
    growth, bounds = np.array([growth for _, growth, _ in tables]), np.array([bounds for _, _, bounds in tables])
    walker, beginning = walker_for(kernel, tilts), start_for(problem, log_sum(bounds[:, 0], 0))
    log_right = tilts.log_right.reshape(growth.shape)
    return Deadlines(
        walker, problem.kernel_watch, beginning, last / slots, tilts.theta[::slots], log_right, growth, bounds
    )


def _best_bound(kernel: Kernel, aim: Aim, time: float) -> tuple[Floats, float]:
    """The multipliers, and the log of their bound on the piece's probability at this time."""
    return least_bound(lambda multipliers: _log_bound(kernel, aim, multipliers, time), aim)


def _log_bound(kernel: Kernel, aim: Aim, multipliers: Floats, time: float, log_end: Floats | float = 0.0) -> float:
    carried = _log_transform(kernel, multipliers @ aim.rows.normals, time)
    logs = kernel.log_start[:, None] + carried + _log_end(aim, multipliers, time) + log_end
    return float(np.nan_to_num(log_sum(logs.ravel(), 0), nan=1e100, posinf=1e100))


def _waste(kernel: Kernel, aim: Aim, log_best: float) -> float:
    """The log of a bound on the steady tilt's second moment, over the square of the best bound."""
    log_right, last = aim.tilt.log_right[0], aim.rows.last
    level = aim.multipliers @ (aim.rows.gaps - last * aim.rows.slopes) - last * aim.tilt.value[0]
    weight = log_sum(kernel.log_start + log_right, 0) - log_right - level
    return _log_bound(kernel, aim, aim.multipliers, last, weight) - 2 * log_best


def _log_end(aim: Aim, multipliers: Floats, time: float) -> Floats:
    rows = aim.rows
    return np.asarray(multipliers @ (time * rows.slopes[:, None] - rows.gaps_by_state) - _BARRED * ~rows.allowed)


def _log_transform(kernel: Kernel, theta: Floats, time: float) -> Floats:
    """The logs of K(θ) over a time. Nothing is subtracted on the way, so small entries keep their digits."""
    logs, diagonal = Cumulant(kernel).transform(theta)
    step = np.zeros((kernel.graph.states, kernel.graph.states))
    if not logs.max() < _LARGEST_LOG:
        return step + np.nan
    np.add.at(step, (kernel.graph.source, kernel.graph.destination), np.exp(logs))
    steps = int(time)
    if kernel.continuous:
        steps = 1 << min(
            math.ceil(math.log2(1 + _STEPS_PER_MOVE * time * (np.abs(diagonal).max() + step.max()))), _MOST_SQUARINGS
        )
        step = np.maximum(np.eye(len(step)) + (step + np.diag(diagonal)) * (time / steps), 0.0)
    power, scale = np.eye(len(step)), 0.0
    for bit in f"{steps:b}":
        power = power @ power @ step if bit == "1" else power @ power
        top = power.max() + 1e-300
        power, scale = power / top, 2 * scale + math.log(top)
    return np.asarray(np.log(power + 1e-300) + scale)


def _tables(kernel: Kernel, aim: Aim, multipliers: Floats, slots: int) -> tuple[Tilts, Floats, Floats]:
    """For each slot of time: the tilted kernel, its growth by state, and the log bound by state."""
    theta, graph = multipliers @ aim.rows.normals, kernel.graph
    carried = _log_transform(kernel, theta, aim.rows.last / slots)
    backward = [_log_end(aim, multipliers, aim.rows.last)]
    for _ in range(slots):
        backward.append(log_sum(carried + backward[-1], 1))
    bounds = np.array(backward[:0:-1])
    log_right = bounds if kernel.continuous else np.array(backward[-2::-1])
    logs, diagonal = Cumulant(kernel).transform(theta)
    logs = logs + log_right[:, graph.destination] - (log_right if kernel.continuous else bounds)[:, graph.source]
    weights = np.exp(logs)
    totals = graph.by_state(weights)
    growth = totals + diagonal if kernel.continuous else np.log(totals) + bounds - log_right
    steady = aim.tilt.take(np.zeros(slots, np.intp))
    return replace(steady, theta=np.tile(theta, (slots, 1)), log_right=log_right, weights=weights), growth, bounds


def _with_idle_moves(kernel: Kernel, rate: float) -> Kernel:
    graph, states = kernel.graph, np.arange(kernel.graph.states)
    places = np.searchsorted(graph.source, states)
    source, destination = (np.insert(ends, places, states) for ends in (graph.source, graph.destination))
    return replace(
        kernel,
        graph=replace(graph, source=source, destination=destination),
        weight=np.insert(kernel.weight, places, rate),
        law=np.insert(kernel.law, places, 0),
        leaving=kernel.leaving + rate,
    )
