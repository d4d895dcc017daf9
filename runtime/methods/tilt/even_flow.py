"""A flow in legs of one length, for a twisted process whose smooth drifts no target reads between events.

A leg is one classical Runge–Kutta step, as in `paths.flow`, but its length was found once by the compiler and is not
searched for at every move. That makes a move several times cheaper.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.flow import Flow, Glide

_PASSED = 1 + 1e-12  # a leg that was to end on a time may fall short of it by rounding


@dataclass(frozen=True)
class EvenFlow(Flow):
    length: float
    openings: tuple[float, ...]  # times on which a leg must end, as hits count from there

    def plan(self, frame: Frame, total_rate: Floats) -> Glide:
        states, start = frame.states, np.vstack([frame.walks, frame.time])
        length, velocity = np.full(len(total_rate), self.length), self._velocity(states, start)
        for opening in self.openings:
            length = np.where(start[-1] * _PASSED < opening, np.minimum(length, opening - start[-1]), length)
        end = start + velocity * length
        pad = np.abs(self.drift.velocity(states, end) - velocity) * length  # twice the stray from that line
        low, high = (self.drift.frame(states, x) for x in (np.minimum(start, end) - pad, np.maximum(start, end) + pad))
        ceiling = np.zeros(len(length))
        for rule in self.process.stages[0]:
            assert rule.weight is not None
            ceiling += np.fmax(bounds(rule.weight, low, high)[1], 0.0) * (bounds(rule.guard, low, high)[1] != 0)
        return Glide(states, start, velocity, length, ceiling)

    def after(self, leg: Glide, duration: Floats, lanes: Ints | slice = slice(None)) -> Floats:
        states, start, first = leg.states[:, lanes], leg.start[:, lanes], leg.velocity[:, lanes]
        second = self.drift.velocity(states, start + first * (duration / 2))
        third = self.drift.velocity(states, start + second * (duration / 2))
        fourth = self.drift.velocity(states, start + third * duration)
        return np.asarray(start + (first + 2 * (second + third) + fourth) * (duration / 6))
