"""A chance that falls with a gap, as a broken line in its logarithm, and a table of such lines by time and state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints

FAR = 1e250  # every profile has a knot at each of ±FAR, so that no gap lies outside


@dataclass(frozen=True)
class GapProfile:
    knots: Floats
    logs: Floats

    def at(self, gaps: Floats) -> Floats:
        return np.asarray(np.interp(gaps, self.knots, self.logs))


@dataclass(frozen=True)
class ChanceTable:
    """Row k serves from `times[k]` to `times[k + 1]`, which may be infinite. A cell lies between two of its knots.

    Within a row the chance is a mean of the profiles at both ends, each carried along at the speed of its front.
    """

    times: Floats
    profiles: tuple[tuple[GapProfile, ...], ...]  # by time and state
    speeds: Floats  # (rows, states)

    @property
    def states(self) -> int:
        return len(self.profiles[0])

    def within(self, row: int, state: int, time: float, gaps: Floats) -> Floats:
        """The chances themselves, at one time in the row."""
        since, until, speed = time - self.times[row], self.times[row + 1] - time, self.speeds[row, state]
        if until == np.inf:
            return np.exp(self.profiles[row][state].at(gaps))
        late = np.exp(self.profiles[row + 1][state].at(gaps - speed * until))
        if not until:
            return late
        early = np.exp(self.profiles[row][state].at(gaps + speed * since))
        return np.asarray((until * early + since * late) / (since + until))

    def locate(self, time: Floats, state: Ints, gap: Floats) -> tuple[Ints, Ints, Floats]:
        """Each path's row, cell and log chance."""
        row = np.minimum(np.searchsorted(self.times, time, side="right"), len(self.speeds)) - 1
        line, since, until = row * self.states + state, time - self.times.take(row), self.times.take(row + 1) - time
        speed = self.speeds.take(line)
        cell, early = self._along(line, gap + speed * since)
        if self.times[1] == np.inf:
            return row, cell, early
        share = since / (since + until)
        late = self._along(line + self.states, gap - speed * np.where(share > 0, until, 0.0))[1]
        return row, cell, np.log((1 - share) * np.exp(early) + share * np.exp(late))

    @cached_property
    def knots(self) -> Floats:
        """All profiles' knots in one line. A cell has the number of its lower knot."""
        return np.concatenate([profile.knots for row in self.profiles for profile in row])

    @cached_property
    def _flat(self) -> tuple[np.ndarray[tuple[int], np.dtype[np.complex128]], Floats]:
        """Complex numbers sort by their real part first, so one search serves all profiles."""
        lines = [profile for row in self.profiles for profile in row]
        keys = np.repeat(np.arange(len(lines)), [len(line.knots) for line in lines]) + 1j * self.knots
        return keys, np.concatenate([line.logs for line in lines])

    def _along(self, line: Ints, gap: Floats) -> tuple[Ints, Floats]:
        keys, logs = self._flat
        gap = gap.clip(-FAR / 2, FAR / 2)
        cell = np.searchsorted(keys, line + 1j * gap, side="right") - 1
        low, near = self.knots.take(cell), logs.take(cell)
        return cell, near + (gap - low) / (self.knots.take(cell + 1) - low) * (logs.take(cell + 1) - near)
