"""The guess at the chance of the event: v(x) = Σ_k Π_j f_kj(gauge j of x), with a product for each route k.

Each factor is a table along one gauge, so the memory grows with the sum of the gauges' ranges, and not their product.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lundberg.runtime.methods.steering.gauges import NextMoves
from lundberg.runtime.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_LOG_GAIN = 300.0  # of one move, so that sums of rates times gains are finite and not 0


@dataclass(frozen=True)
class Gains:
    """v here and one move on. Routes lie along the last axis, as a table's row is then read in one piece."""

    log_here: Floats  # (lanes,)
    shares: Floats  # (lanes, routes) of v here
    parts: Floats  # (moves, lanes, routes) of v(next) / v(here), were the goal and the stop not there
    gains: Floats  # (moves, lanes): v(next) / v(here), with v = 1 at the goal and 0 at the stop


@dataclass(frozen=True)
class Products:
    log_factors: Floats  # (cells, routes): the gauges' tables, end to end
    spans: Floats  # (2, readings, 1): the values that each reading's table covers; it is flat beyond them
    offsets: Floats  # (readings, 1): the cell of the value 0
    changes: csr_array[np.float64]  # (moves, readings): 1 for what the move brings, and -1 for what it replaces
    gauges: int

    def cells(self, readings: Floats) -> Ints:
        return np.asarray(np.minimum(np.maximum(readings, self.spans[0]), self.spans[1]) + self.offsets, np.intp)

    def outlook(self, options: NextMoves, handicaps: Floats | float = 0.0, eager: bool = False) -> Gains:
        """`handicaps` are added to the logs of the routes, in each lane.

        Where v overshoots 1, paths would shun the goal, so `eager` lets the goal be as good as the tables say.
        """
        factors = self.log_factors.take(self.cells(options.readings), axis=0)
        logs = factors[: self.gauges].sum(axis=0) + handicaps
        ones, top = np.ones(logs.shape[1]), np.asfortranarray(logs).max(axis=1)
        log_here = top + np.log(np.exp(logs - top[:, None]) @ ones)
        logs -= log_here[:, None]
        parts = np.asarray(self.changes @ factors.reshape(len(factors), -1)).reshape(-1, *logs.shape)
        parts += logs
        np.exp(np.clip(parts, -_MOST_LOG_GAIN, _MOST_LOG_GAIN, out=parts), out=parts)
        gains = (parts.reshape(-1, len(ones)) @ ones).reshape(options.rates.shape)
        whole = np.exp(np.clip(-log_here, -_MOST_LOG_GAIN, _MOST_LOG_GAIN))
        np.copyto(gains, np.where(log_here > 0, np.maximum(gains, 1.0), whole) if eager else whole, where=options.hits)
        np.copyto(gains, 0.0, where=options.stops)
        return Gains(log_here, np.exp(np.maximum(logs, -_MOST_LOG_GAIN)), parts, gains)
