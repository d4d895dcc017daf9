"""The law of a chain whose rates vary smoothly with time, from the forward equation p' = p Q(t).

The equation is linear and keeps signs, so a relative error in each state's mass is at most that error in any answer,
and an absolute one adds at most itself. The integrator holds the first to 1e-10 a step, and the second to `floor`.
A rate that is infinite at the start, as (t − a)^(α − 1), is made finite by running on the time u = (t − a)^α.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, OdeSolver
from scipy.sparse import csc_array

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.spec import check_deadline

STEP_ERROR = 1e-10
_DENSE = 200  # states, up to which the integrator that finds out stiffness by itself can hold its matrix
_STIFF = 3000  # mean jumps from the busiest state, past which explicit steps are too many
_CALL_COST, _MOST_WORK = 5000, 1.5e9  # in moves, for each reading of the rates; the limit is some ten seconds
_FACTOR_COST = 30  # times as dear is a reading on the sparse implicit route
_INSIDE = 1e-10  # of the time: far enough from an end of the span that no comparison is tied
_EARLIEST = 1e-280
_LEAST_POWER = 0.02  # of α; below it, the times that matter underflow
_PROBE = 16  # the factor between the two offsets from which α is read


@dataclass(frozen=True)
class Forward:
    """Each entry adds rate × the mass in its `source` to its `destination`. A move is two entries, one negative."""

    source: Ints
    destination: Ints
    rates: Callable[[float], Floats]
    deadline: float

    def run(self, law: Floats, start: float, end: float, floor: float, work: float = 0.0) -> tuple[Floats, float]:
        """The law at the end, and the work so far."""
        size, length = len(law), end - start
        nearest = min(max(_INSIDE * start, _EARLIEST), length / (2 * _PROBE))
        latest = length - min(_INSIDE * end, length / 2)
        power = self._power(start, nearest)

        def entries(u: float) -> Floats:
            offset = min(max(length * max(u, 0.0) ** (1 / power), nearest), latest)
            return self.rates(start + offset) * float(length * (offset / length) ** (1 - power) / power)

        def slope(u: float, mass: Floats) -> Floats:
            return np.bincount(self.destination, entries(u) * mass[self.source], size).astype(float, copy=False)

        def matrix(u: float, mass: Floats) -> "csc_array[np.float64]":
            return csc_array((entries(u), (self.destination, self.source)), shape=(size, size))

        def dense(u: float, mass: Floats) -> Floats:
            return matrix(u, mass).toarray()

        solver: OdeSolver
        cost = _CALL_COST + len(self.source)
        if size <= _DENSE:
            solver = LSODA(slope, 0, law, 1, 1e-12, rtol=STEP_ERROR, atol=floor, jac=dense)
        elif max(float(-matrix(u, law).diagonal().min()) for u in (0.0, 0.5, 1.0)) < _STIFF:
            solver = DOP853(slope, 0, law, 1, rtol=STEP_ERROR, atol=floor, first_step=1e-12)
        else:
            solver = BDF(slope, 0, law, 1, rtol=STEP_ERROR, atol=floor, jac=matrix, first_step=1e-12)
            cost *= _FACTOR_COST
        with np.errstate(all="ignore"):
            while solver.status == "running":
                check_deadline(self.deadline)
                solver.step()
                if work + cost * solver.nfev > _MOST_WORK:
                    raise Unsolvable(f"following {size:,} states through rates that vary is past the limit on work")
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise Unsolvable(f"the rates vary too steeply between t = {start:.6g} and {end:.6g}")
        return np.maximum(solver.y, 0.0), work + cost * solver.nfev

    def _power(self, start: float, nearest: float) -> float:
        """α, or 1 if the rates are bounded."""
        first, second = (np.abs(self.rates(start + factor * nearest)) for factor in (1, _PROBE))
        both = (first > 0) & (second > 0)
        power = 1 + float(np.log(second[both] / first[both]).min(initial=0.0)) / math.log(_PROBE)
        if power < _LEAST_POWER:
            raise Unsolvable(f"a rate rises too steeply toward t = {start:.6g} for its integral to be found")
        return power if power < 1 - 1e-3 else 1.0
