"""First passage of a fluid that rises or falls at speed 1, as the phase of a Markov chain says.

A slab of levels is a stochastic matrix. Row i is the phase in which the fluid enters: a rising one at the bottom, a
falling one at the top. Column j is the phase in which it leaves: a rising one at the top, a falling one at the bottom.
A very thin slab is I + hQ. Two slabs join into one by summing over the crossings of their interface, so doubling gives
any width, and in the limit a half-line (the adding and doubling of radiative transfer). The sums need no subtraction,
so tiny probabilities keep their digits, and zero drift needs no special case. Near it the problem itself is sensitive:
the rounding of the rates is amplified by the ratio of the gross flow to the net drift.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.solvers.dense import DOUBLES, LOGS, NumberSystem, inverse
from lundberg.runtime.spec import check_deadline

_THINNESS = 50  # the first slab sees a change of phase with a chance of 2^-this
_FAR = 64  # this many times the level and the longest phase, only the slowest exponential is left
_BEYOND = 70  # a slab 2^this times as wide as the longest phase is a half-line even at zero drift
_ROUNDING, _ROUNDING_IN_LOGS = 4e-15, 1e-13  # relative; a large log holds fewer digits of its number
_MARGIN = 40  # in logs: what passes through is lost in rounding once it is this far below every return


@dataclass(frozen=True)
class Fluid:
    """The first `rising` phases rise and the others fall. Rates are for a unit of level, with no diagonal."""

    rising: int
    log_rates: Floats
    log_start: Floats


def log_passage(fluid: Fluid, above: float, below: float, deadline: float = math.inf) -> tuple[float, float]:
    """The log probability of rising by `above` before falling by `below`, which may be infinite.

    The second number is the relative size of the rounding in the arithmetic that was needed.
    """
    try:
        with np.errstate(under="raise", over="raise"):
            return _Slabs(fluid, DOUBLES, deadline).passage(above, below), _ROUNDING
    except FloatingPointError:
        return _Slabs(fluid, LOGS, deadline).passage(above, below), _ROUNDING_IN_LOGS


def log_asymptote(fluid: Fluid, above: float, deadline: float = math.inf) -> float:
    """The log of the Cramér–Lundberg term C exp(-γ above), from the line through two far levels."""
    outflows = log_sum(fluid.log_rates, 1)
    far = _FAR * (above + math.exp(-float(outflows[outflows > -np.inf].min(initial=700.0))))
    near_value, far_value = (log_passage(fluid, level, math.inf, deadline)[0] for level in (far, 2 * far))
    return near_value + (near_value - far_value) * (1 - above / far)


@dataclass(frozen=True)
class _Slabs:
    fluid: Fluid
    numbers: NumberSystem
    deadline: float

    def passage(self, above: float, below: float) -> float:
        upper = self._slab(above)
        lower = self._slab(below) if below < math.inf else self._half_line(upper, above)
        exits = self.numbers.to_logs(self._exits(lower, upper))
        return min(float(log_sum((self.fluid.log_start[:, None] + exits[:, : self.fluid.rising]).ravel())), 0.0)

    def _slab(self, width: float) -> Floats:
        totals = log_sum(self.fluid.log_rates, 1)
        if width == 0:
            return self.numbers.from_logs(log(np.eye(len(totals))))
        doublings = _THINNESS + math.ceil(max((math.log(width) + totals.max()) / math.log(2), 0))
        numbers, thickness = self.numbers, np.array(math.log(width) - doublings * math.log(2))
        slab: Floats = numbers.multiply(numbers.from_logs(self.fluid.log_rates), numbers.from_logs(thickness))
        np.fill_diagonal(slab, numbers.from_logs(np.log1p(-np.exp(totals + thickness))))
        for _ in range(doublings):
            slab = self._doubled(slab)
        return slab

    def _half_line(self, slab: Floats, width: float) -> Floats:
        """Doubles a slab until nothing more comes back from below."""
        up, rates = self.fluid.rising, self.fluid.log_rates
        longest = -float(rates.min(initial=0.0, where=rates > -np.inf))
        if width == 0:
            width = math.exp(-float(rates.max(initial=0.0)))
            slab = self._slab(width)
        for _ in range(_BEYOND + math.ceil(max((longest - math.log(width)) / math.log(2), 0))):
            logs = self.numbers.to_logs(slab)
            if (
                log_sum(logs[:up, :up].ravel())
                < logs[up:, :up].min(initial=0.0, where=logs[up:, :up] > -np.inf) - _MARGIN
            ):
                break
            slab = self._doubled(slab)
        return slab

    def _doubled(self, slab: Floats) -> Floats:
        check_deadline(self.deadline)
        numbers, up, exits = self.numbers, self.fluid.rising, self._exits(slab, slab)
        both = np.vstack([numbers.product(slab[:up, :up], exits[:up]), numbers.product(slab[up:, up:], exits[up:])])
        both[:up, up:] = numbers.add(both[:up, up:], slab[:up, up:])
        both[up:, :up] = numbers.add(both[up:, :up], slab[up:, :up])
        return np.asarray(numbers.divide(both, numbers.row_sums(both)[:, None]))

    def _exits(self, lower: Floats, upper: Floats) -> Floats:
        """From each phase at the interface of two slabs, the law of the phase in which the fluid leaves them."""
        numbers, up = self.numbers, self.fluid.rising
        turned = numbers.product(upper[:up, up:], lower[up:])
        direct = np.hstack([upper[:up, :up], turned[:, up:]])
        rising = numbers.product(inverse(turned[:, :up], numbers.row_sums(direct), numbers, self.deadline), direct)
        falling = numbers.product(lower[up:, :up], rising)
        falling[:, up:] = numbers.add(falling[:, up:], lower[up:, up:])
        return np.vstack([rising, falling])
