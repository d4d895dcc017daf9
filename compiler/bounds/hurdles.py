"""How far ordinary paths fall short of each plane of the target. It only sizes the probes, so it may be rough."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.additive.kernel import Kernel, along
from lundberg.compiler.additive.rows import rows_of
from lundberg.compiler.bounds.probe import MOST_MOVES
from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.paths.block import Paths

_MOST_PLANES = 4
_REACH = 4  # without a horizon, rare moves are tried until the drift has widened the gap by this many times its size
_LEAST_MOVES = 16
_LATE_MOVES = 2  # standard deviations of the number of moves within a horizon, in continuous time


@dataclass(frozen=True)
class Hurdle:
    """The plane `normal @ (walks − start) + slope * t >= gap`, from time `first` to `last`."""

    kernel: Kernel
    normal: Floats
    slope: float
    gap: float
    first: float
    last: float

    @property
    def speed(self) -> float:
        """At which ordinary paths close the gap; 0 where the steps have no mean."""
        speed = float(along(self.normal[None], self.kernel.mean)[0]) + self.slope
        return speed if math.isfinite(speed) else 0.0

    def speed_in(self, state: int) -> float:
        """Of paths that stay in this state."""
        kernel, own = self.kernel, moves_within(self.kernel, state)
        weights = kernel.weight[own] if kernel.continuous else kernel.weight[own] / kernel.weight[own].sum()
        jumps = np.nan_to_num(kernel.table.means[kernel.law[own]], posinf=0.0, neginf=0.0)
        return float(self.normal @ (kernel.drift[state] + weights @ jumps)) + self.slope

    def shortfall(self, paths: Paths) -> Floats:
        """What would be left of the gap at the best time, if the paths went on at their usual speed."""
        gap = self.gap - self.normal @ (paths.walks - self.kernel.origin[:, None]) - self.slope * paths.time
        speed = self.speed
        return np.asarray(gap - speed * np.maximum((self.last if speed > 0 else self.first) - paths.time, 0.0))

    @property
    def first_shortfall(self) -> float:
        return float(self.shortfall(Paths.at_start(np.zeros((1, 1)), self.kernel.origin))[0])

    @property
    def moves(self) -> int:
        """The number of moves among which a rare one is worth trying."""
        time = self.last
        if self.speed < 0:
            time = min(time, self.first + _REACH * max(self.first_shortfall, 0.0) / -self.speed)
        moves = time * self.kernel.pace
        if self.kernel.continuous:
            moves += _LATE_MOVES * math.sqrt(moves)
        return math.ceil(min(max(moves, _LEAST_MOVES if time < self.last else 1), MOST_MOVES))


def moves_within(kernel: Kernel, state: int) -> Bools:
    return np.asarray((kernel.graph.source == state) & (kernel.graph.destination == state))


def hurdles_of(problem: Problem) -> list[Hurdle]:
    """For the first few planes whose time a probe can reach."""
    kernel, found = problem.kernel, []
    for piece in problem.targets.goals[0][:_MOST_PLANES]:
        rows = rows_of(kernel, piece, kernel.origin)
        if rows.allowed.any() and rows.first * kernel.pace <= MOST_MOVES:
            planes = zip(rows.normals, rows.slopes.tolist(), rows.gaps.tolist(), strict=True)
            found += [Hurdle(kernel, *plane, rows.first, rows.last) for plane in planes]
    return found[:_MOST_PLANES]
