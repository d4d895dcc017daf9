"""Whether a grid's eigenvalue is that of the whole chain, by a Lyapunov condition at points far beyond the grid.

Out there a move, with the factor exp(θ · increment), must shrink some W(distance) by more than the eigenvalue.
Otherwise a far excursion is the cheaper way to the target, however little mass the grid loses: a volatility exp(y) or
heavy-tailed innovations make the true cumulant infinite. log W is a multiple of the distance, of its logarithm or of
its square, and the other states are phases. W bounds the eigenfunction, so for a stationary start the same W must
shrink without a tilt too, which gives it a mean. The condition is tried at points, so this is evidence and no proof.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lundberg.compiler.driven.lattice import StateGrid
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import group_sum
from lundberg.runtime.process import ModelFault

_DISTANCES = np.append(0.0, 2 * 4.0 ** np.arange(8))  # in widths of the grid, from its middle
_FOR_COUNTS = 5  # of these, as a far count has many outcomes to list
_SIZES = np.geomspace(0.25, 4096, 29)  # of log W at one width
_SCORE, _SCORE_OF_MANY = 200.0, 16.0  # to which one draw is followed, and each of several
_SPREADING = 2.0  # moves that widen by more between the nearest and the farthest point bear no exp(distance²)
_LOG_NEGLIGIBLE = -7.0  # the share of a sum that its last point may have


def require_tame(nodes: Nodes, thetas: Floats, values: Floats) -> None:
    """`values` are the grid's cumulants at these tilts."""
    rules = [moves.rule for stage in nodes.stages for moves in stage]
    several = any(sum(drawing.key in nodes.form.listed for drawing in rule.drawings) > 1 for rule in rules)
    lattice = replace(nodes.lattice, score=_SCORE_OF_MANY if several else _SCORE, score_step=1.0)
    with np.errstate(all="ignore"):
        ends = np.hstack([lattice.moves(rule, nodes.nodes).after for rule in rules])
    for axis, state in enumerate(nodes.form.process.states):
        for side, end in ((-1, lattice.low[axis]), (1, lattice.high[axis])):
            if not (side * (ends[axis] - end) > lattice.steps[axis] / 2).any():
                continue
            try:
                with np.errstate(all="ignore"):
                    shrinking = partial(_shrinking, nodes, lattice, axis, side)
                    at_start = shrinking(0 * thetas[0], 0.0) if state.start is None else True
                    tame = all((shrinking(*each) & at_start).any() for each in zip(thetas, values, strict=True))
            except ModelFault:
                tame = False
            if not tame:
                raise NotApplicable(
                    f"a far excursion of `{state.name}` may reach the target more cheaply than any tilt"
                )


def _shrinking(nodes: Nodes, lattice: StateGrid, axis: int, side: int, theta: Floats, value: float) -> Bools:
    """For each W."""
    process, state = nodes.form.process, nodes.form.process.states[axis]
    middle, width = (lattice.low[axis] + lattice.high[axis]) / 2, lattice.high[axis] - lattice.low[axis]
    places = middle + side * width * _DISTANCES
    places = (places if state.real else places[:_FOR_COUNTS].round()).clip(state.low, state.high)
    phases = np.unique(np.where(np.arange(len(process.states))[:, None] == axis, 0.0, nodes.nodes), axis=1)
    size, points = phases.shape[1], np.tile(phases, len(places))
    points[axis] = np.repeat(places, size)
    codes = lattice.strides @ np.rint((phases - lattice.low[:, None]) / lattice.steps[:, None])
    order = np.argsort(codes)

    def phase_of(states: Floats) -> Ints:
        states = np.nan_to_num(states).clip(lattice.low[:, None], lattice.high[:, None])
        states[axis] = 0.0
        own = lattice.strides @ np.rint((states - lattice.low[:, None]) / lattice.steps[:, None])
        return np.asarray(order[np.searchsorted(codes[order], own).clip(max=size - 1)])

    def log_tests(states: Floats) -> Floats:
        """(shapes × sizes, points)."""
        distance = np.maximum(side * (states[axis] - middle) / width, 0.0)
        shapes = np.array([np.log1p(distance), distance, distance**2])
        return np.asarray(shapes[:, None] * _SIZES[:, None]).reshape(3 * len(_SIZES), -1)

    count = 3 * len(_SIZES)
    square, usable = np.arange(count) >= 2 * len(_SIZES), np.ones(count, dtype=np.bool_)
    product, logs_apart = np.eye(size), np.zeros((count, len(places)))
    for stage in nodes.stages:
        logs, leaving = np.full((count, len(places) * size * size), -np.inf), np.zeros(points.shape[1])
        for moves in stage:
            out = lattice.moves(moves.rule, points)
            (gain,) = nodes.workings.compiled([moves.integral.value])(out.frame)(list(theta))
            own = out.log_weight + out.log_mass + gain + log_tests(out.after) - log_tests(out.frame.states)
            own = np.nan_to_num(own, nan=1e300, posinf=1e300)
            cells = np.arange(count)[:, None] * logs.shape[1] + out.source * size + phase_of(out.after)
            logs = np.logaddexp(logs, group_sum(own.ravel(), cells.ravel(), logs.size).reshape(logs.shape))
            leaving += np.bincount(out.source, np.exp(out.log_weight + out.log_mass), len(leaving))
            place = out.source // size
            # The sum must converge. A square shifts far draws out of any range, so its moves must not widen instead.
            cut = out.far & (own > logs.reshape(count, -1, size).max(axis=2)[:, out.source] + _LOG_NEGLIGIBLE)
            usable &= ~(cut & (~square[:, None] | (place == 0))).any(axis=1)
            usable &= ~(square & _widens(out.after[axis], place == 1, place == len(places) - 1))
        logs = logs.reshape(count, len(places), size, size)
        if process.continuous:
            flows = [evaluate(drift, Frame(points)) * slope for drift, slope in zip(process.drift, theta, strict=True)]
            for row, slope in zip(process.noise or (), theta, strict=False):
                flows += [evaluate(x, Frame(points)) * slope * other / 2 for x, other in zip(row, theta, strict=True)]
            product = np.exp(logs) + (sum(flows) - leaving).reshape(len(places), size, 1) * np.eye(size)
        else:
            tops = logs.max(axis=(2, 3))
            product, logs_apart = product @ np.exp(logs - tops[:, :, None, None]), logs_apart + tops
    usable &= np.isfinite(product[:, 1:]).all(axis=(1, 2, 3))
    roots = np.linalg.eigvals(product[usable, 1:]).real.max(axis=2)
    growth = roots if process.continuous else np.log(np.maximum(roots, 0.0)) + logs_apart[usable, 1:]
    usable[usable.copy()] = (growth < value).all(axis=1)
    return usable


def _widens(ends: Floats, near: Bools, far: Bools) -> bool:
    return bool(near.any() and far.any() and np.ptp(ends[far]) > _SPREADING * np.ptp(ends[near]))
