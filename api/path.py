"""One path of a process."""

from dataclasses import dataclass

from lundberg.runtime.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Path:
    """From the start to the hit. In continuous time a jump has two points with one time: before it and after it."""

    time: Floats  # (points,)
    states: Floats  # (state variables, points); a label is its number from 0
    walks: Floats  # (walk coordinates, points)
