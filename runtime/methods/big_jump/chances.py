"""A table of the rough chance that the walks pass one plane, by the distance to it and the time that is left."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints

ROWS_PER_DOUBLING = 2  # of the time left; the chance changes slowly with its log, and only steers


@dataclass(frozen=True)
class Chances:
    """The plane counts from time `first` to `last`, and the drift closes the gap to it at `speed`.

    A distance is the gap that the drift alone leaves at the best time. Columns lie at ±`unit * sinh(k * step)`.
    The first `open_rows` are for the time left until `last`, and the rest for the wait until `first`; both kinds
    rise geometrically from `tick`.
    """

    logs: Floats
    near: Floats  # by row: the distance within which the chance hardly changes
    unit: float
    step: float
    tick: float
    open_rows: int
    first: float
    last: float
    speed: float

    @property
    def distances(self) -> Floats:
        half = self.logs.shape[1] // 2
        return self.unit * np.sinh(self.step * np.arange(-half, half + 1))

    def place(self, gap: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The distance and the row, which need not be whole."""
        if (self.first, self.last) == (0, math.inf):
            return gap, np.zeros(len(gap))
        wait, left = np.maximum(self.first - time, 0.0), np.maximum(self.last - time, 0.0)
        rows = ROWS_PER_DOUBLING * np.log2(np.maximum(np.where(wait > 0, wait, left) / self.tick, 1.0))
        rows = np.where(wait > 0, self.open_rows + rows, np.minimum(rows, self.open_rows - 1))
        return gap - self.speed * (left if self.speed > 0 else wait), np.minimum(rows, len(self.logs) - 1)

    def log_at(self, distance: Floats, row: Floats) -> Floats:
        """Interpolated, and continued as a power beyond the last column."""
        rows, columns = self.logs.shape
        place = np.maximum(self._column(distance), 0.0)
        column = np.minimum(place, columns - 2).astype(np.intp)
        share = place - column

        def along(cell: Ints) -> Floats:
            low = self.logs.take(cell)
            return np.asarray(low + share * (self.logs.take(cell + 1) - low))

        if rows == 1:
            return along(column)
        below = np.minimum(row, rows - 2).astype(np.intp)
        earlier = along(below * columns + column)
        return np.asarray(earlier + (row - below) * (along((below + 1) * columns + column) - earlier))

    def cell(self, distance: Floats, row: Floats) -> Ints:
        """The nearest entry's place in the flattened table."""
        columns = self.logs.shape[1]
        column = np.clip(self._column(distance) + 0.5, 0, columns - 1).astype(np.intp)
        return np.asarray(column + columns * (row + 0.5).astype(np.intp))

    def _column(self, distance: Floats) -> Floats:
        return np.asarray(np.arcsinh((distance / self.unit).clip(-1e300, 1e300)) / self.step + self.logs.shape[1] // 2)
