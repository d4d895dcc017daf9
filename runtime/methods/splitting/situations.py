"""Sorts paths by their importance and their time, which between them say what size of draw is worth forcing."""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.methods.splitting.landscape import Landscapes
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths


@dataclass(frozen=True)
class Situations:
    """A draw does not know which of several goals have held, and takes it that none has."""

    importance: Landscapes
    levels: Floats  # of log v, between one situation and the next
    times: Floats

    def __len__(self) -> int:
        return (len(self.levels) + 1) * (len(self.times) + 1)

    def __call__(self, frame: Frame, count: int) -> Ints:
        time, nothing = np.broadcast_to(frame.time, count), np.zeros(count)
        paths = Paths(frame.states, frame.walks, time, nothing, np.zeros(count, np.intp), nothing[None])
        level = np.searchsorted(self.levels, self.importance.log_value(paths))
        return np.asarray(level + (len(self.levels) + 1) * np.searchsorted(self.times, time))
