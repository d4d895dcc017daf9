"""The runtime's view of a kernel: a walker for a table of tilts, and a watch that knows states by number."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import substitute
from lundberg.compiler.laws.table import IncrementTable
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.bridge import square_roots
from lundberg.runtime.paths.region import Piece
from lundberg.runtime.paths.walker import BetweenJumps, Walker
from lundberg.runtime.paths.watch import Watch

_FORGOTTEN = 40  # e-folds, after which the start is below rounding
_LEAST_RADIUS = 1e-3  # a moving average has radius 0, which has no logarithm


def walker_for(kernel: Kernel, tilts: Tilts) -> Walker:
    graph = kernel.graph
    column = np.arange(len(graph.source)) - np.searchsorted(graph.source, graph.source)
    shape = (graph.states, int(column.max()) + 1)
    weights, destinations, laws = np.zeros((len(tilts), *shape)), np.zeros(shape, np.intp), np.zeros(shape, np.intp)
    used, law = np.unique(kernel.law, return_inverse=True)
    weights[:, graph.source, column] = np.maximum(tilts.weights, 1e-300)
    destinations[graph.source, column], laws[graph.source, column] = graph.destination, law
    by_row = weights.reshape(-1, shape[1])

    moving = kernel.table.spreads[used].any() or kernel.table.means[used].any()
    return Walker(
        choice=AliasTable.from_weights(by_row),
        destinations=destinations,
        laws=laws if moving and len(used) > 1 else None,
        increments=IncrementTable([kernel.increments[i] for i in used]).sampler(tilts.theta) if moving else None,
        flow=_flow(kernel, tilts.theta, 1 / by_row.sum(axis=1)) if kernel.continuous else None,
        carry=kernel.recursion.carry if kernel.recursion else None,
    )


def _flow(kernel: Kernel, thetas: Floats, mean_stay: Floats) -> BetweenJumps:
    drift = np.repeat(kernel.drift[None], len(thetas), axis=0)
    noise = roots = None
    if kernel.noise is not None:
        drift += np.einsum("xvw,jw->jxv", kernel.noise, thetas)
        noise = np.moveaxis(kernel.noise[:1] if (kernel.noise == kernel.noise[0]).all() else kernel.noise, 0, -1)
        roots = square_roots(noise)
    by_walk = np.ascontiguousarray(drift.reshape(-1, kernel.dimension).T)
    return BetweenJumps(mean_stay, by_walk if drift.any() else None, noise, roots)


def warm_up_steps(kernel: Kernel) -> int:
    """Steps after which real states have forgotten their start to within rounding; 0 if their start is given."""
    recursion = kernel.recursion
    if recursion is None or not recursion.stationary:
        return 0
    return len(recursion.carry) + math.ceil(_FORGOTTEN / -math.log(max(recursion.radius, _LEAST_RADIUS)))


def numbered_watch(kernel: Kernel, watch: Watch) -> Watch:
    extra = kernel.dimension - len(watch.walk_scales)  # real states, which the kernel holds as further walks

    def numbered(piece: Piece) -> Piece:
        return replace(
            piece,
            guard=substitute(piece.guard, kernel.leaves),
            normals=np.insert(piece.normals, [-1] * extra, 0.0, axis=1) if extra else piece.normals,
            levels=tuple(substitute(level, kernel.leaves) for level in piece.levels),
            curve=substitute(piece.curve, kernel.leaves),
            untied=piece.untied and numbered(piece.untied),
        )

    pieces, formula = tuple(map(numbered, watch.pieces)), watch.formula and substitute(watch.formula, kernel.leaves)
    return replace(watch, pieces=pieces, formula=formula, walk_scales=np.pad(watch.walk_scales, (0, extra)))
