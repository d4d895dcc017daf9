"""Fits v to the equation that the true chance obeys, at states that pilot paths have visited.

The *residual* at x is r = log(Σ rate × v(next) / (total rate × v(x))). It comes from the rules, with no noise, and a
path's log weight is the sum of its residuals. Along a long path the smooth part of r adds up and the rough part
cancels. So the loss is the square of r's projection on v's own shapes (least-squares temporal differences: Bradtke
and Barto), with a little of the whole. Levenberg and Marquardt's method lowers it.

A constant v has no residual either, but for the states beside the stop. From a v that is too steep these steps are
Howard's policy iteration, which comes down to the true slope and not to that one.

Nor has a v that rises for ever along a queue, whose paths never turn toward the goal. The true chance is the least of
all these solutions, so the loss can also hold v at the start to the value that the pilots have measured.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array

from lundberg.compiler.methods.steering.knots import GaugeKnots
from lundberg.compiler.methods.steering.pilot import PilotVisits
from lundberg.runtime.methods.steering.gauges import GaugedChain, NextMoves
from lundberg.runtime.methods.steering.products import Gains
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import check_deadline

_STEPS = 12  # in one round; more would fit states that the next paths no longer visit
_ENOUGH = 0.9  # a step that leaves more of the loss than this is the last
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-2, 1e5, 8.0
_LEVEL = 1e-4  # of a step's heights in its size, beside its slopes
_STIFFNESS = 0.1  # of a factor's line, against residuals at one state a path; it decides where no path goes
_RIDGE = 1e-3  # shapes that fewer visits see, in each path, are not projected on
_LEAST_ROUGH = 0.02  # of the whole residual in the loss, as the projection alone leaves some heights loose


@dataclass(frozen=True)
class StartValue:
    gauges: Floats  # (gauges, 1)
    log_value: float


class Balance:
    def __init__(self, knots: GaugeKnots, chain: GaugedChain, visits: PilotVisits, haste: float) -> None:
        options = chain.options(visits.gauges)
        kept = np.flatnonzero((options.rates * ~options.stops).any(axis=0))
        self.options = NextMoves(*(part[:, kept] for part in vars(options).values()))
        self.chances = self.options.rates / (self.options.rates.sum(axis=0) + haste)
        self.knots, self.roots = knots, np.sqrt(visits.weights[kept])
        self.products = knots.products(np.zeros((knots.spread.shape[1], 1)))
        cells = self.products.cells(self.options.readings)
        shares = knots.spread[cells.ravel()].tocoo()
        rows = shares.row % len(kept) * shares.shape[1] + shares.col
        # Takes a number for each reading of each state, and adds them up by the state and the knot.
        self.by_knots = csr_array((shares.data, (rows, shares.row)), shape=(len(kept) * shares.shape[1], cells.size))

    def fit(self, heights: Floats, firmness: Floats, deadline: float, start: StartValue | None = None) -> Floats:
        if not len(self.roots):
            return heights
        outlook, residuals = self._residuals(heights)
        smooth, rough = self._projection(outlook), max(1 / max(np.square(self.roots).sum(), 1.0), _LEAST_ROUGH)
        stiffness = _STIFFNESS * rough * self.knots.squares(2, firmness)
        scales = rough * (self.knots.squares(1, np.ones_like(firmness)) + _LEVEL * np.eye(heights.size))

        def loss_of(residuals: Floats, flat: Floats) -> float:
            misfit = np.square(smooth @ residuals).sum() + rough * residuals @ residuals
            return float(misfit + flat @ stiffness @ flat + self._excess(flat, start)[0] ** 2)

        loss, damping = loss_of(residuals, heights.ravel()), _LEAST_DAMPING
        earlier = np.inf
        for _ in range(_STEPS):
            check_deadline(deadline)
            slopes = self._slopes(outlook)
            projected = smooth @ slopes
            curvature = projected.T @ projected + rough * (slopes.T @ slopes) + stiffness
            gradient = projected.T @ (smooth @ residuals) + rough * (residuals @ slopes) + stiffness @ heights.ravel()
            excess, rise = self._excess(heights.ravel(), start)
            curvature, gradient = curvature + np.outer(rise, rise), gradient + excess * rise
            while True:
                step = cho_solve(cho_factor(curvature + damping * scales), gradient).reshape(heights.shape)
                outlook, residuals = self._residuals(heights - step)
                if (lower := loss_of(residuals, (heights - step).ravel())) < loss:
                    break
                if (damping := damping * _DAMPING_FACTOR) > _MOST_DAMPING:
                    return heights
            heights, damping = heights - step, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            if lower > _ENOUGH * earlier:
                break
            earlier, loss = loss, lower
        return heights

    def _excess(self, flat: Floats, start: StartValue | None) -> tuple[float, Floats]:
        """Of log v at the start over its measured value, and its derivatives."""
        if start is None:
            return 0.0, np.zeros(flat.size)
        cells = self.products.cells(start.gauges[self.knots.chain.gauge_of])[: len(start.gauges), 0]
        shares = self.knots.spread[cells].toarray().sum(axis=0)
        total = float(log_sum(logs := shares @ flat.reshape(len(shares), -1)))
        return total - start.log_value, np.outer(shares, np.exp(logs - total)).ravel()

    def _residuals(self, heights: Floats) -> tuple[Gains, Floats]:
        outlook = replace(self.products, log_factors=self.knots.tables(heights)).outlook(self.options)
        return outlook, self.roots * np.log(np.maximum((self.chances * outlook.gains).sum(axis=0), 1e-300))

    def _slopes(self, outlook: Gains) -> Floats:
        """(states, heights): the derivatives of the residuals."""
        inner = self.chances * ~(self.options.hits | self.options.stops)
        flows = outlook.parts * (inner / np.maximum((self.chances * outlook.gains).sum(axis=0), 1e-300))[:, :, None]
        by_readings = np.asarray(self.products.changes.T @ flows.reshape(len(flows), -1)).reshape(-1, *flows.shape[1:])
        by_readings[: self.products.gauges] += flows.sum(axis=0) - outlook.shares
        return self._summed(by_readings)

    def _projection(self, outlook: Gains) -> Floats:
        """(heights, states): orthonormal rows that span the ways in which log v can change."""
        by_readings = np.zeros((len(self.options.readings), *outlook.shares.shape))
        by_readings[: self.products.gauges] = outlook.shares
        shapes = self._summed(by_readings)
        root = cholesky(shapes.T @ shapes + _RIDGE * np.eye(shapes.shape[1]), lower=True)
        return np.asarray(solve_triangular(root, shapes.T, lower=True))

    def _summed(self, by_readings: Floats) -> Floats:
        sums = np.asarray(self.by_knots @ by_readings.reshape(-1, by_readings.shape[-1]))
        sums[np.abs(sums) < 1e-30] = 0.0  # their products would be subnormal, and slow
        return np.asarray(sums.reshape(len(self.roots), -1) * self.roots[:, None])
