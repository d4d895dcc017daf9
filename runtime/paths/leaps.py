"""A chain's next few moves, drawn with one uniform from a table of all the ways that they can go.

Following a chain is the one part of a stretch that cannot be done for all its moves at once, so it sets the number of
calls. The table has columns^length entries for each row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Leaps:
    """A row is `tilt * states + state`. An outcome is `2 * cell + aliased`, so that a leap costs two look-ups."""

    edges: Floats
    ends: Ints  # by outcome: the row after the last move
    passed: Ints  # (length − 1, outcomes): after the others. It and `laws` have the least type, to stay in the cache
    laws: Ints | None  # (length, outcomes)

    @staticmethod
    def of(choice: AliasTable, destinations: Ints, laws: Ints | None, length: int) -> Leaps:
        states, columns = destinations.shape
        start = np.arange(len(choice.edges))[:, None]
        following = (destinations[start[:, 0] % states] + start // states * states).ravel()
        digits = np.indices((columns,) * length).reshape(length, 1, -1)
        cells = [start * columns + digits[0]]
        for digit in digits[1:]:
            cells.append(following[cells[-1]] * columns + digit)
        moves = np.array(cells)
        table = AliasTable.from_weights(choice.chances.take(moves).prod(axis=0)) if length > 1 else choice
        ways = np.stack(np.broadcast_arrays(np.arange(columns**length), table.aliases), axis=-1)
        moves = moves.reshape(length, -1).take((ways + start[:, None] * columns**length).ravel(), axis=1)
        own = None if laws is None else _small(np.tile(laws.ravel(), len(start) // states)).take(moves)
        return Leaps(table.edges, following.take(moves[-1]), _small(following).take(moves[:-1]), own)

    @property
    def length(self) -> int:
        return len(self.passed) + 1

    def lots(self, rng: Generator, leaps: int, count: int) -> tuple[Floats, Ints]:
        """Uniforms over the columns, and the column of each."""
        uniforms = rng.random((leaps, count))
        uniforms *= self.edges.shape[1]
        return uniforms, uniforms.astype(np.intp)

    def follow(self, rows: Ints, uniforms: Floats, outcomes: Ints, out: Ints) -> None:
        """Writes the rows that one leap leads to, and turns the columns into its outcomes."""
        outcomes += rows * self.edges.shape[1]
        aliased = uniforms >= self.edges.take(outcomes, mode="clip")
        outcomes += outcomes
        outcomes += aliased
        self.ends.take(outcomes, out=out, mode="clip")

    def laws_of(self, outcomes: Ints) -> Ints | None:
        """(moves, paths)."""
        if self.laws is None:
            return None
        laws = np.empty((self.length * len(outcomes), outcomes.shape[1]), np.intp)
        for move, own in enumerate(self.laws):
            laws[move :: self.length] = own.take(outcomes, mode="clip")
        return laws


def _small(numbers: Ints) -> Ints:
    return numbers.astype(np.min_scalar_type(numbers.max()))
