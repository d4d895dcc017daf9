"""Walker's alias tables: a draw from any row of a table of weights costs one uniform and two look-ups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class AliasTable:
    """A uniform u on [0, columns) gives column floor(u) if it lies below that column's edge, and else its alias."""

    edges: Floats  # (rows, columns)
    aliases: Ints

    @staticmethod
    def from_weights(weights: Floats) -> AliasTable:
        """Each row needs a positive sum. Columns above the mean fill those below it, both taken from left to right."""
        columns = weights.shape[1]
        heights = weights * (columns / weights.sum(axis=1, keepdims=True))
        short = heights < 1
        needed = np.cumsum(np.where(short, 1 - heights, 0), axis=1)
        spare = np.cumsum(np.where(short, 0, heights - 1), axis=1)
        needed_before = np.pad(needed[:, :-1], ((0, 0), (1, 0)))

        donor = np.where(short, _search_rows(spare, needed_before, "right"), _search_rows(spare, spare, "right"))
        aliases = np.where(donor < columns, donor, heights.argmax(axis=1)[:, None])
        last_served = np.minimum(_search_rows(needed, spare, "left"), columns - 1)
        overdrawn = np.clip(np.take_along_axis(needed, last_served, axis=1) - spare, 0, 1)
        kept = np.where(short, heights, np.where(heights > 1, 1 - overdrawn, 1))
        return AliasTable(np.arange(columns, dtype=np.float64) + kept, aliases)

    @property
    def chances(self) -> Floats:
        """With which each column is drawn."""
        rows, columns = self.edges.shape
        kept, cells = self.edges - np.arange(columns), self.aliases + columns * np.arange(rows)[:, None]
        handed = np.bincount(cells.ravel(), (1 - kept).ravel(), kept.size).reshape(kept.shape)
        return np.asarray((kept + handed) / columns)

    def draw(self, rng: Generator, rows: Ints | None, shape: int | tuple[int, ...]) -> Ints:
        """Columns drawn from `rows`, which broadcasts to `shape`; None means the first row."""
        uniform = rng.random(shape)
        uniform *= self.edges.shape[1]
        column = uniform.astype(np.intp)
        cell = column if rows is None else column + rows * self.edges.shape[1]
        return np.where(uniform < self.edges.take(cell), column, self.aliases.take(cell))


def _search_rows(table: Floats, values: Floats, side: str) -> Ints:
    """`np.searchsorted` row by row, for values that are sorted too."""
    columns = table.shape[1]
    merged = np.hstack([table, values] if side == "right" else [values, table])
    order = np.argsort(merged, axis=1, kind="stable")
    is_value = order >= columns if side == "right" else order < columns
    return np.nonzero(is_value)[1].reshape(table.shape) - np.arange(columns)
