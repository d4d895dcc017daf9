"""The weights with which a move leads from each node of a mesh to each other, in each mode.

A branch without a shock is followed exactly. One with a shock lands on a mesh: the real one if it ends the move, and
otherwise one of its own, which the rest of the move carries onto the real one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lundberg.compiler.grid.landmarks import branches, formulas_of, guide, traced_back
from lundberg.compiler.grid.mesh import Mesh, Partition, apart
from lundberg.compiler.grid.moves import INVALID, Move, MoveBranch
from lundberg.compiler.grid.roots import EVERYWHERE, HERE, around, preimages, values_at
from lundberg.compiler.grid.shocks import CellLaw
from lundberg.compiler.grid.spikes import resolving
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.spec import check_deadline

Blocks = dict[int, Floats]  # (points, nodes) by the mode in which the move ends; `INVALID` has one column
Choice = Callable[[Floats, Floats], Bools]

_FAR = 1e6  # widths of the real mesh, by which the meshes within a move reach past it
_MOST_CELLS = 6  # of a mesh within a move, for each of the real one
_CHUNK = 40_000  # pairs of a point and a node at a time, which stay in the cache
_SLACK = 1e-7  # by which probabilities may miss a sum of 1


@dataclass(frozen=True)
class JumpLandings:
    """Holds what the grids of one partition share."""

    partition: Partition
    _within: dict[Move, Partition] = field(default_factory=dict)

    def within(self, rest: Move) -> Partition:
        """The cells on which a shock lands before the rest of a move."""
        if rest not in self._within:
            real = self.partition
            steps, kinks = traced_back(rest, real.marks, np.empty(0))
            marks = apart(steps, np.empty(0), real.unit)
            marks = np.append(marks, apart(kinks, marks, real.unit))
            edges = preimages(partial(guide, rest), real.edges, around(steps, np.union1d(EVERYWHERE, real.edges)))
            edges = np.concatenate([edges, marks]) if len(edges) > 1 else np.append(real.edges, marks)
            reach = _FAR * max(np.ptp(edges), np.ptp(real.edges))
            found = Partition.of(np.append(edges, [edges.min() - reach, edges.max() + reach]), marks, real.unit)
            if any(branch.shock or branch.weight != ONE for branch in branches(rest)):
                found = found.graded()
            if len(found.edges) > _MOST_CELLS * len(real.edges):
                raise NotApplicable("a step folds the coordinate back on itself too often")
            self._within[rest] = resolving(found, formulas_of(rest))
        return self._within[rest]


class JumpsOnGrid:
    """With `counts`, a density is kept only where that holds of its spread and of the cell in which it lands."""

    def __init__(self, landings: JumpLandings, mesh: Mesh, deadline: float, counts: Choice | None = None) -> None:
        self._landings, self._mesh, self._deadline, self._counts = landings, mesh, deadline, counts
        self._rests: dict[Move, tuple[Mesh, Blocks]] = {}

    def of(self, move: Move, points: Floats, rates: bool = False) -> Blocks:
        """Weight goes to `INVALID` from a point at which the model is at fault."""
        if isinstance(move, int):
            return {
                move: np.ones((len(points), 1)) if move == INVALID else _atoms(self._mesh, points[:, None], np.ones(1))
            }
        blocks: Blocks = {}
        weights = np.array([values_at(branch.weight, points) for branch in move]).reshape(len(move), len(points))
        faulty = ~((weights >= 0) & (weights < np.inf)).all(axis=0)
        if not rates:
            faulty |= np.abs(weights.sum(axis=0) - 1) > _SLACK
        for branch, weight in zip(move, weights, strict=True):
            location, scale = values_at(branch.location, points), values_at(branch.scale, points)
            faulty |= (weight > 0) & ~np.isfinite(location + scale)
            if not len(rows := np.flatnonzero((weight > 0) & ~faulty)):
                continue
            for mode, block in self._of_branch(branch, location[rows], scale[rows]).items():
                block *= weight[rows, None]
                if mode not in blocks and len(rows) == len(points):
                    blocks[mode] = block
                else:
                    blocks.setdefault(mode, np.zeros((len(points), block.shape[1])))[rows] += block
        if faulty.any():
            blocks.setdefault(INVALID, np.zeros((len(points), 1)))[faulty] = 1.0
        return blocks

    def _of_branch(self, branch: MoveBranch, location: Floats, scale: Floats) -> Blocks:
        check_deadline(self._deadline)
        rest = _skipping(branch.then)
        if branch.shock is None or (isinstance(rest, int) and rest == INVALID):
            return self.of(rest, location)
        law = branch.shock.law(self._mesh.parts)
        if isinstance(rest, int):
            return {rest: _shares(law, self._mesh, location, scale, self._counts)}
        blocks: Blocks = {}
        if rest not in self._rests:
            mesh = self._landings.within(rest).cut(self._mesh.parts)
            self._rests[rest] = mesh, self.of(rest, mesh.readings)
        mesh, later = self._rests[rest]
        shares = _shares(law, mesh, location, scale, self._counts)
        for mode, block in later.items():
            blocks[mode] = shares @ block
        return blocks


def _skipping(move: Move) -> Move:
    """Without the first branches, if they change nothing."""
    while not isinstance(move, int) and len(move) == 1:
        (branch,) = move
        if branch.shock or branch.weight != ONE or branch.location != HERE:
            break
        move = branch.then
    return move


def _shares(law: CellLaw, mesh: Mesh, location: Floats, scale: Floats, counts: Choice | None) -> Floats:
    shares, size = np.zeros((len(location), len(mesh))), _CHUNK // max(len(mesh), len(law.atoms)) + 1
    for rows in np.split(np.arange(len(location)), range(size, len(location), size)):
        if len(law.atoms):
            shares[rows] = _atoms(mesh, location[rows, None] + scale[rows, None] * law.atoms, law.chances)
        if law.table is None:
            continue
        if counts:
            low, middle, high = map(law.table.quantile, (0.1, 0.5, 0.9))
            cells = mesh.widths[mesh.locate(location[rows] + scale[rows] * middle)[0]]
            rows = rows[counts(np.abs(scale[rows]) * (high - low), cells)]
        for sign, table in ((1, law.table), (-1, law.table.mirrored)):
            if len(own := rows[sign * scale[rows] > 0]):
                shares[own] += table.shares((mesh.points - location[own, None]) / np.abs(scale[own, None]))
        if len(own := rows[scale[rows] == 0]):
            shares[own] += _atoms(mesh, location[own, None], np.array([law.table.mass]))
    return shares


def _atoms(mesh: Mesh, places: Floats, chances: Floats) -> Floats:
    below, share = mesh.locate(places)
    cells, size = (below + len(mesh) * np.arange(len(places))[:, None]).ravel(), len(places) * len(mesh)
    both = np.append(chances * (1 - share), chances * share)
    return np.asarray(np.bincount(np.append(cells, cells + 1), both, size), float).reshape(len(places), len(mesh))
