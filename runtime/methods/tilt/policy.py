"""How a path moves in each cell of a table of chances v: Doob's transform, stratum by stratum.

An option is a move of the kernel with one stratum of its jump. In discrete time it is drawn in proportion to its
probability times v after it. In continuous time its rate is multiplied by v after it over v now, and Brownian noise
gets the drift of the slope of −log v. With the true v every path would hit, and with the same weight.

v is a mean of two looks: from the cell's middle with the stratum's middle, and from the cell's near end with the
stratum's top. So an option that helps any path of the cell gets its due, and the price is a few wasted draws.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.profiles import ChanceTable

_NATURAL = 0.005  # the share of the model's own law in every move, which bounds one move's weight if the table errs
_LEAST_SHARE = 1e-10  # of an option: above the rounding of `ends`, so that each stays possible
_MOST_IN_HOLD = 4.0  # forced jumps, or variance of the noise's tilt, in the shortest hold


@dataclass(frozen=True)
class Options:
    """Each array is (states, options). A state with fewer options is filled up with the weight 0."""

    weights: Floats  # probabilities or rates
    destinations: Ints
    laws: Ints
    strata: Ints
    middles: Floats  # by how much the option closes the gap
    tops: Floats


@dataclass(frozen=True)
class Flows:
    """Between jumps, by state. Along the normal, `speeds` and `variances`; in the walks, the rest."""

    speeds: Floats
    variances: Floats
    drift: Floats  # (walks, states)
    noise: Floats | None  # (walks, walks, states)
    shortest_hold: float


@dataclass(frozen=True)
class Policy:
    """By cell."""

    ends: Floats  # (cells, options): the cell's number, plus the share of the options up to and with each
    rates: Floats  # of all options together; 1 in discrete time
    tilts: Floats  # of the noise

    @staticmethod
    def of(table: ChanceTable, options: Options, flows: Flows | None) -> Policy:
        cells = sum(len(profile.knots) for row in table.profiles[:-1] for profile in row)
        policy, first = Policy(np.empty((cells, options.weights.shape[1])), np.ones(cells), np.zeros(cells)), 0
        for row, state in np.ndindex(*table.speeds.shape):
            rates, tilts = _rates(table, options, flows, row, state)
            own = np.arange(first, first := first + len(rates))
            totals = rates.sum(axis=1, keepdims=True)
            shares = np.maximum(rates / totals, _LEAST_SHARE * (options.weights[state] > 0)).cumsum(axis=1)
            policy.ends[own], policy.tilts[own] = own[:, None] + shares / shares[:, -1:], tilts
            policy.rates[own] = totals[:, 0] if flows else 1.0
        return policy

    def draw(self, uniforms: Floats, cells: Ints) -> tuple[Ints, Floats]:
        """Options (moves, lanes), and the probabilities or rates with which they came."""
        ends, count = self.ends.ravel(), self.ends.shape[1]
        # A lane's moves lie together, as they search the same few lines of memory.
        keys = np.minimum(cells[:, None] + uniforms.T, np.nextafter(cells + 1.0, 0)[:, None])
        found = np.ascontiguousarray(np.searchsorted(ends, keys, side="right").T)
        shares = ends.take(found) - np.where(found > 0, ends.take(found - 1), 0.0)
        return found - cells * count, shares * self.rates.take(cells)


def _rates(table: ChanceTable, options: Options, flows: Flows | None, row: int, state: int) -> tuple[Floats, Floats]:
    """Of the options in each cell of one profile, and the tilts of the noise, in the middle of the row's time."""
    start, end = table.times[row : row + 2]
    now = start if end == np.inf else (start + end - (flows is None)) / 2
    near = table.profiles[row][state].knots - table.speeds[row, state] * (now - start)
    far = np.append(near[1:], near[-1])
    middle, weights = (near + far) / 2, options.weights[state]

    after = np.zeros((len(weights), len(near)))
    for destination in np.unique(options.destinations[state, weights > 0]).tolist():
        own = np.flatnonzero((options.destinations[state] == destination) & (weights > 0))
        for gaps, sizes in ((middle, options.middles), (near, options.tops)):
            after[own] += table.within(row, destination, now + (flows is None), gaps - sizes[state, own, None])
    rates = after.T * weights
    if flows is None:
        return (1 - _NATURAL) * rates / rates.sum(axis=1, keepdims=True) + _NATURAL * weights, np.zeros(len(near))

    at_near, at_middle, at_far = table.within(row, state, now, np.array([near, middle, far]))
    rates /= (at_near + at_middle)[:, None]
    most = _MOST_IN_HOLD / flows.shortest_hold
    rates *= np.minimum(1.0, most / rates.sum(axis=1, keepdims=True))
    tilts = np.log(at_near / at_far) / np.where(far > near, far - near, np.inf)
    steepest = np.sqrt(most / flows.variances[state]) if flows.variances[state] else 0.0
    return (1 - _NATURAL) * rates + _NATURAL * weights, tilts.clip(0, steepest)
