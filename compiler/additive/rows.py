"""A piece of a target as the kernel sees it: how far each of its planes is from the start, and which states count."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel, along
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class Rows:
    """`normals @ (walks − start) + slopes * t >= gaps`, in an allowed state, from time `first` to `last`."""

    normals: Floats  # in the kernel's walks
    slopes: Floats
    gaps_by_state: Floats  # (rows, states)
    units: Floats  # one over each row's usual change in a move
    allowed: Bools
    first: float
    last: float

    def __len__(self) -> int:
        return len(self.slopes)

    @property
    def gaps(self) -> Floats:
        """The least over the allowed states."""
        return np.asarray(self.gaps_by_state[:, self.allowed].min(axis=1, initial=np.inf))

    def only(self, kept: Bools) -> Rows:
        return replace(
            self,
            normals=self.normals[kept],
            slopes=self.slopes[kept],
            gaps_by_state=self.gaps_by_state[kept],
            units=self.units[kept],
        )

    def with_outside_of(self, plane: Rows) -> Rows:
        return replace(
            self,
            normals=np.vstack([self.normals, -plane.normals]),
            slopes=np.append(self.slopes, -plane.slopes),
            gaps_by_state=np.vstack([self.gaps_by_state, -plane.gaps_by_state]),
            units=np.append(self.units, plane.units),
        )

    def speeds(self, drift: Floats) -> Floats:
        """How fast walks with this drift close each gap."""
        return along(self.normals, drift) + self.slopes


def rows_of(kernel: Kernel, piece: Polyhedron, origin: Floats) -> Rows:
    normals = kernel.lifted(piece.normals)
    levels = np.reshape([kernel.over_states(level) for level in piece.levels], (len(normals), kernel.graph.states))
    spreads = np.abs(normals) @ kernel.spreads + np.abs(piece.slopes) / kernel.pace
    return Rows(
        normals=normals,
        slopes=piece.slopes,
        gaps_by_state=levels - (piece.normals @ origin)[:, None],
        units=1 / np.where(spreads > 0, spreads, 1.0),
        allowed=kernel.over_states(piece.guard) != 0,
        first=piece.first,
        last=piece.last,
    )
