"""How a path moves in each cell of a table of chances v: Doob's transform, stratum by stratum.

An option is a move of the kernel with one stratum of its jump. In discrete time it is drawn in proportion to its
probability times v after it. In continuous time its rate is multiplied by v after it over v now, and Brownian noise
gets the drift of the slope of −log v. With the true v every path would hit, and with the same weight.

v is a mean of three looks: from the cell's middle with a usual draw, and from its near end with a high draw and with a
very high one. So an option that helps any path of the cell gets its due, and the price is a few wasted draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from threading import Lock

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.profiles import ChanceTable

_NATURAL = 0.005  # the share of the model's own law in every move, which bounds one move's weight if the table errs
_LOOKS = np.array([0.55, 0.42, 0.03])  # their shares, each above the share of the hits that only it would see
_FAR_RISES = 2.6  # a rise is √3 deviations, so a sum of many terms passes this many in three draws of a million
_FINISHING = 0.1  # the chance after an option from which it all but makes the hit
_MANY_TERMS = 1.8  # a peak of this many rises marks a sum of more than three terms
_SKIRT, _SKIRT_STRATA = 0.8, 20  # from each stratum to the one below; slower than their share of the hits falls
_TICKETS = 1 << 40  # in a cell; each option has at least one, and so stays possible
_BLOCK = 16  # cells: enough to repay the calls
_MOST_IN_HOLD = 4.0  # forced jumps, or variance of the noise's tilt, in the shortest hold


@dataclass(frozen=True)
class Options:
    """Each array is (states, options). A state with fewer options is filled up with the weight 0."""

    weights: Floats  # probabilities or rates
    destinations: Ints
    laws: Ints
    strata: Ints
    middles: Floats  # by how much the option closes the gap
    rises: Floats  # how much more a high draw does
    peaks: Floats  # and one that is high in each of its terms


@dataclass(frozen=True)
class StateFlows:
    """Between jumps, by state. Along the normal, `speeds` and `variances`; in the walks, the rest."""

    speeds: Floats
    variances: Floats
    drift: Floats  # (walks, states)
    noise: Floats | None  # (walks, walks, states)
    shortest_hold: float


class Policy:
    """Paths visit few of a table's cells, so each block of cells is worked out when a path first comes to it.

    Shares are whole numbers of tickets. So a draw's probability is exact, whatever the order of the blocks.
    """

    def __init__(self, table: ChanceTable, options: Options, flows: StateFlows | None) -> None:
        self._table, self._options, self._flows, self._lock = table, options, flows, Lock()
        self._firsts = np.cumsum([0, *(len(profile.knots) for row in table.profiles for profile in row)])
        self._slots, self._filled = np.full(self._firsts[-1], -1), 0
        # By slot and option: the tickets of all slots before, and of its options up to and with this one.
        self._ends = np.empty((0, options.weights.shape[1]), np.intp)
        self.rates = np.ones(self._firsts[-1])  # by cell: of all options together, or 1 in discrete time
        self.tilts = np.zeros(self._firsts[-1])  # by cell: of the noise

    def __reduce__(self) -> tuple[type[Policy], tuple[ChanceTable, Options, StateFlows | None]]:
        return Policy, (self._table, self._options, self._flows)

    def draw(self, rng: Generator, cells: Ints, moves: int) -> tuple[Ints, Floats]:
        """Options (moves, lanes), and the probabilities or rates with which they came. It fills in these cells."""
        with self._lock:
            for cell in np.unique(cells[self._slots.take(cells) < 0]).tolist():
                if self._slots[cell] < 0:
                    self._fill(cell)
            ends, slots = self._ends[: self._filled].ravel(), self._slots.take(cells)
        # A lane's moves lie together, as they search the same few lines of memory.
        tickets = slots[:, None] * _TICKETS + rng.integers(_TICKETS, size=(len(cells), moves))
        found = np.ascontiguousarray(np.searchsorted(ends, tickets, side="right").T)
        held = ends.take(found) - np.where(found > 0, ends.take(found - 1), 0)
        return found - slots * self._ends.shape[1], held * (self.rates.take(cells) / _TICKETS)

    def _fill(self, cell: int) -> None:
        line = int(np.searchsorted(self._firsts, cell, side="right")) - 1
        first = cell - (cell - self._firsts[line]) % _BLOCK
        cells = np.arange(first, min(first + _BLOCK, self._firsts[line + 1] - 1))
        row, state = divmod(line, self._table.states)
        rates, self.tilts[cells] = _rates(self._table, self._options, self._flows, row, state, cells)
        totals = rates.sum(axis=1, keepdims=True)
        if self._flows:
            self.rates[cells] = totals[:, 0]
        tickets = (rates / totals * _TICKETS).astype(np.intp) + (self._options.weights[state] > 0)
        tickets[np.arange(len(cells)), tickets.argmax(axis=1)] += _TICKETS - tickets.sum(axis=1)

        slots = self._filled + np.arange(len(cells))
        if slots[-1] >= len(self._ends):
            self._ends = np.pad(self._ends, ((0, len(self._ends) + _BLOCK), (0, 0)))
        self._ends[slots] = slots[:, None] * _TICKETS + tickets.cumsum(axis=1)
        self._slots[cells], self._filled = slots, self._filled + len(cells)


def _with_skirts(rates: Floats, finishing: Bools, options: Options, state: int) -> Floats:
    """Lets the strata below those that make the hit share their rates.

    A sum of many terms is cut anew at each partial sum, which blurs its strata: a few draws land many rises above
    their middles, where no look reaches. Those strata are likelier, so such draws can hold a tenth of the hits.
    """
    strata, blurred = options.strata[state], options.peaks[state] > _MANY_TERMS * options.rises[state]
    if not (blurred.any() and finishing.any()):
        return rates
    leaps, raised = rates * finishing, rates.copy()
    for below in range(1, _SKIRT_STRATA + 1):
        shares = _SKIRT**below * (blurred[:-below] & (strata[below:] == strata[:-below] + below))
        np.maximum(raised[:, :-below], leaps[:, below:] * shares, out=raised[:, :-below])
    return raised


def _rates(
    table: ChanceTable, options: Options, flows: StateFlows | None, row: int, state: int, cells: Ints
) -> tuple[Floats, Floats]:
    """Of the options in some cells of one profile, and the tilts of the noise, in the middle of the row's time."""
    start, end = table.times[row : row + 2]
    now = start if end == np.inf else (start + end - (flows is None)) / 2
    near, far = table.knots.take([cells, cells + 1]) - table.speeds[row, state] * (now - start)
    middle, weights = (near + far) / 2, options.weights[state]

    after = np.zeros((len(weights), len(near)))
    for destination in np.unique(options.destinations[state, weights > 0]).tolist():
        own = np.flatnonzero((options.destinations[state] == destination) & (weights > 0))
        usual, rises = options.middles[state, own, None], options.rises[state, own, None]
        peaks = np.minimum(options.peaks[state, own, None], _FAR_RISES * rises)
        gaps = np.array([middle - usual, near - usual - rises, near - usual - peaks])
        after[own] = np.tensordot(_LOOKS, table.within(row, destination, now + (flows is None), gaps), 1)
    rates = _with_skirts(after.T * weights, after.T > _FINISHING, options, state)
    if flows is None:
        return (1 - _NATURAL) * rates / rates.sum(axis=1, keepdims=True) + _NATURAL * weights, np.zeros(len(near))

    at_near, at_middle, at_far = table.within(row, state, now, np.array([near, middle, far]))
    rates /= (_LOOKS @ [at_middle, at_near, at_near])[:, None]
    most = _MOST_IN_HOLD / flows.shortest_hold
    rates *= np.minimum(1.0, most / rates.sum(axis=1, keepdims=True))
    tilts = np.log(at_near / at_far) / np.where(far > near, far - near, np.inf)
    steepest = np.sqrt(most / flows.variances[state]) if flows.variances[state] else 0.0
    return (1 - _NATURAL) * rates + _NATURAL * weights, tilts.clip(0, steepest)
