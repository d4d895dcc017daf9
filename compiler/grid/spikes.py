"""Gives cells of their own to spikes and steep slopes that are smooth, and so have no mark.

A formula can only turn that fast near a point at which an inner part of it is 0 or ±1, or comes nearest to 0, as
x − c does in exp(−(x − c)² / w) and x / c in 1 / (1 + (x / c)^1000). On each side of such a point, the formula is read
at ever smaller distances and held against the parabola through three points a cell apart. What the parabola misses, a
grid would miss too. A spike whose centre the scan for roots does not find is not seen.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.grid.mesh import CLEARANCE, Partition, hairs
from lundberg.compiler.grid.roots import EVERYWHERE, near_zeros, values_at
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import COMPARISONS, Expr, Op, Walk, nodes, uses
from lundberg.runtime.numerics.arrays import Floats

_GENTLE = {"add", "sub", "mul", "neg", "abs", "min", "max", "where", "select", "and", "or", "not", *COMPARISONS}
_STEP = 1 / 4  # of a coarse cell: the grids show a wider feature, in their error at least
_NEARER = 2.0 ** -np.arange(60)
_ABRUPT = 3.0  # times the second and third differences further out, which bound a parabola's miss of a gentle curve
_SLIGHT = 1e-7  # of the formula's size
_LEVELLED = 1e-3  # of its height: a power that is singular at a mark still changes by more as the distance halves
_GRADING = 4.0  # of the distances of successive edges from a spike's centre
_MOST_EDGES = 60  # as many again as a partition has


def resolving(partition: Partition, formulas: Iterable[Expr]) -> Partition:
    """With more edges, if one of the formulas has a feature that is far narrower than its cell."""
    edges, added = partition.edges, [np.empty(0)]
    for formula in formulas:
        centres = centres_of(formula)
        for centre in centres[(edges[0] < centres) & (centres < edges[-1])].tolist():
            added += [_edges_beside(partition, formula, centre, way) for way in (-1, 1)]
    if not len(fresh := np.concatenate(added)):
        return partition
    finer = Partition.of(np.append(edges, fresh), partition.marks, partition.unit)
    if len(finer.edges) > len(edges) + _MOST_EDGES:
        raise NotApplicable("the formulas have too many spikes that are narrower than the cells")
    return finer


@lru_cache(maxsize=256)
def centres_of(formula: Expr) -> Floats:
    """The points near which it may change fast."""
    steep = (node for node in nodes(formula) if isinstance(node, Op) and node.name not in _GENTLE)
    inner = {part for node in steep for operand in node.operands for part in nodes(operand) if uses(part, Walk)}
    found = (near_zeros(apply("sub", part, number(level)), EVERYWHERE) for part in inner for level in (-1, 0, 1))
    return np.unique(np.concatenate([np.empty(0), *found]))


def _edges_beside(partition: Partition, formula: Expr, centre: float, way: int) -> Floats:
    """Empty if the cells follow the formula on that side of the centre."""
    edges, hair = partition.edges, float(hairs(np.array(centre), partition.unit))
    cell = np.clip(np.searchsorted(edges, centre + way * hair), 1, len(edges) - 1)
    gaps = way * (partition.marks - centre)
    step = min(_STEP * (edges[cell] - edges[cell - 1]), gaps[gaps > hair].min(initial=np.inf) / 5)
    shares = _NEARER[_NEARER * step > hair]
    outer, near = (values_at(formula, centre + way * step * own) for own in (np.arange(1.0, 5), shares))
    slope, bend, twist = (np.diff(outer, order)[0] for order in (1, 2, 3))
    missed = np.abs(near - outer[0] - (shares - 1) * (slope + (shares - 2) * bend / 2))
    height = missed.max(initial=0.0)
    if not height > _ABRUPT * (abs(bend) + abs(twist)) + _SLIGHT * np.abs(outer).max():
        return np.empty(0)
    if (np.abs(gaps) <= hair).any() and abs(missed[-1] - missed[-2]) > _LEVELLED * height:
        return np.empty(0)  # the flow has exact rates for such a power
    width = step * shares[missed >= height / 2][0]
    if width < 2 * CLEARANCE * hair:
        raise NotApplicable(f"a formula has a spike at {centre:.6g} that is too narrow for any cell")
    reach = min(step, 2 * _GRADING * step * shares[missed > _SLIGHT * height][0])
    distances = width * _GRADING ** np.arange(np.log(reach / width) / np.log(_GRADING) + 0.5)
    return np.asarray(centre + way * np.append(0, distances))
