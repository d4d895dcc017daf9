"""The points at which a coordinate's mean velocity is 0, however far off. Paths settle at some, and part at the others.

The velocity is that of drift and jumps together, with each shock at its mean, over the long-run law that the modes
would have if the coordinate stood still. It is a guide to where a grid must look, and enters no value.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from lundberg.compiler.grid.landmarks import landing
from lundberg.compiler.grid.moves import INVALID, Move
from lundberg.compiler.grid.roots import preimages, values_at
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Floats

Motion = tuple[Move, Expr, float]  # of one mode: its jumps, its drift and its chance at the start

_LEVEL = 1e-3  # of all movement: a velocity below this has no sign that the laws' tables can tell
_RESTART = 1e-9  # of the rate at which modes change, which gives any chain of modes one long-run law


def balances(modes: Sequence[Motion], scan: Floats) -> tuple[Floats, Floats]:
    """Those that attract paths and those that repel them, within the scan."""
    velocity = partial(_velocity, modes)
    speeds = velocity(scan)
    scan, speeds = scan[np.abs(speeds) > _LEVEL], speeds[np.abs(speeds) > _LEVEL]
    points = preimages(velocity, np.zeros(1), scan)
    rising = speeds[np.searchsorted(scan, points)] > 0
    return points[~rising], points[rising]


def _velocity(modes: Sequence[Motion], points: Floats) -> Floats:
    """As a share of all movement."""
    rates, speeds = np.zeros((len(points), len(modes), len(modes))), np.zeros((2, len(points), len(modes)))
    for mode, (move, drift, _) in enumerate(modes):
        parts = [values_at(drift, points)]
        for rate, landed, after in _mean_landings(move, points):
            parts.append(np.where(rate > 0, rate * (landed - points), 0.0))
            if after not in (INVALID, mode):
                rates[:, after, mode] += np.where((rate > 0) & (rate < np.inf), rate, 0.0)
        speeds[:, :, mode] = np.sum(parts, axis=0), np.abs(parts).sum(axis=0)
    rates /= rates.max(axis=(1, 2), keepdims=True).clip(np.finfo(float).tiny)
    leaving = np.eye(len(modes)) * (rates.sum(axis=1, keepdims=True) + _RESTART)
    shares = np.linalg.solve(leaving - rates, np.array([[[chance] for *_, chance in modes]]))[..., 0]
    net, whole = (speeds * shares).sum(axis=2)
    return np.asarray(net / whole)


def _mean_landings(move: Move, points: Floats) -> Iterator[tuple[Floats, Floats, int]]:
    """The weight, the landing and the last mode of each way through the move."""
    if isinstance(move, int):
        yield np.ones(len(points)), points, move
        return
    for branch in move:
        own, draw = values_at(branch.weight, points), branch.shock.law(1).mean if branch.shock else 0.0
        for weight, place, mode in _mean_landings(branch.then, landing(branch, draw, points)):
            yield own * weight, place, mode
