"""The window in which a path's next jump must fall: until a clock runs out, a condition switches, or time is up.

Inside it the walks move along a line, and the same rules are enabled throughout.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.drift import Drift, stacked, without_dust

SWITCH, DEADLINE, PAUSE = range(3)  # how a window ends; a pause is only for the sake of the quadrature
ENDINGS = 3
_OPEN_LENGTH = 1e3  # times the path's age, for a window that nothing ends


@dataclass(frozen=True)
class Windows:
    drift: Drift
    states: Floats
    start: Floats  # (walks + 1, paths), with the time last
    velocity: Floats
    length: Floats
    ending: Ints

    def frame(self, offsets: Floats, lanes: Ints | slice = slice(None)) -> Frame:
        """At these offsets into the windows, whose last axis is that of the lanes."""
        start, velocity = self.start[:, lanes], self.velocity[:, lanes]
        if offsets.ndim > 1:
            start, velocity = start[:, None], velocity[:, None]
        return self.drift.frame(self.states[:, lanes], start + velocity * offsets)

    def reached(self, offsets: Floats) -> Floats:
        """The points, with a clock that has run out at exactly 0."""
        return without_dust(self.start + self.velocity * offsets, np.abs(self.start))


@dataclass(frozen=True)
class Clocks:
    drift: Drift  # with the surfaces on which a drift switches
    switches: Drift  # with those of the rules and the event too
    first: float
    last: float

    def deadline(self, time: Floats) -> Floats:
        return np.where(time < self.first, self.first, self.last)

    def windows(self, paths: Paths) -> Windows:
        states, start = paths.states, np.vstack([paths.walks, paths.time])
        windows = self._along(states, start, self._stated(states, start))
        # On a surface the drift as stated may not be the one with which a path leaves. That is dear to find, and rare.
        midway = self._stated(states, start + windows.velocity * (windows.length / 2))
        if not len(lanes := np.flatnonzero((midway != windows.velocity).any(axis=0))):
            return windows
        windows.velocity[:, lanes] = self.drift.velocity(states[:, lanes], start[:, lanes])
        return self._along(states, start, windows.velocity)

    def _stated(self, states: Floats, points: Floats) -> Floats:
        return stacked(self.drift.formulas, self.drift.frame(states, points), points.shape[1], spare_rows=1)

    def _along(self, states: Floats, start: Floats, velocity: Floats) -> Windows:
        with np.errstate(all="ignore"):
            switch = self.switches.time_to_switch(states, start, velocity)
        left = self.deadline(start[-1]) - start[-1]
        length = np.minimum(switch, left)
        ending = np.select([np.isinf(length), switch < left], [PAUSE, SWITCH], DEADLINE)
        length = np.where(np.isinf(length), _OPEN_LENGTH * np.maximum(start[-1], 1.0), length)
        return Windows(self.drift, states, start, velocity, length, ending)
