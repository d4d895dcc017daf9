"""What the mixture does in each cell of a face's table of chances v(distance, time).

With s = −∂ log v / ∂ distance, and its inverse the *local scale*, a cell has:

    floor   the least shock that is forced: the shock's centre plus a share of the local scale;
    odds    E[v(distance − X) / v(distance) − 1; X > floor], the chance with which a draw X is forced;
    tilt    the rung of the light part's ladder of tilts that is nearest to s;
    stride  the moves until the drift, the noise or the time that is left has changed v by a fair share of itself.

This takes the light part for one with independent steps and a single route. It misleads where a rare regime or a large
light jump adds another; `plan` then prefers the table of `grid/importance`, or warns.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.kernel import Kernel, along
from lundberg.compiler.methods.big_jump.chances import Bulk, Line, Stream
from lundberg.compiler.methods.big_jump.routes import Side
from lundberg.compiler.methods.big_jump.skeleton import Shock
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.radial import RoughProjection
from lundberg.runtime.methods.big_jump.chances import ROWS_PER_DOUBLING, Chances
from lundberg.runtime.methods.big_jump.largest import LargestProjection
from lundberg.runtime.methods.big_jump.layers import Layers
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_RATIO = 1.15  # between the tilts of a ladder
_FLOOR = 0.3  # of the local scale, within which the chance changes by a factor e
_STRIDE = 0.35  # of the local scale, or of the time that is left
_IDLE_TILT = 0.03  # a tilt is left out if the variance of its log likelihood ratio over a path would be less
_RELEVANT = 12.0  # how far below its value at the start the log chance is followed closely
_NO_VARIANCE = 1e-12  # of the squared spread: less is rounding, in a light part that is constant along the normal
_LEAST_TILT, _MOST_TILT = 1e-3, 20.0  # over a move's spread: from a tilt that does nothing to one that no path needs
_EXPLOSIVE = 1e3  # a cumulant this many times a Gaussian's would multiply the moves of a path, so the ladder ends
_TRIAL_SIZES = np.geomspace(1e-6, 1, 40)  # in standard deviations, for the size of a usual shock
_COMMON = 1.5  # a usual size is passed by at least exp(−1.5), about a fifth, of the shocks that point that way
_WIDEST = 3  # where v is flat, the local scale is the distance plus this many widths of the flat part by the plane
_SURE = 1e-3  # with a log chance this near 0, nothing is left to force
_MOST_LOG_ODDS = 100.0  # far beyond forcing every draw, and short of overflow
_TICKS = 16  # at least, within a horizon in continuous time
_ANGLES, _MOST_ANGLES = 3, 300  # in a bank: useful ones, which leaves a relative variance below a third; and all
_LONGEST = 1e9  # moves in a stride; no path is longer


def bulk_along(light: Kernel, normal: Floats) -> Bulk:
    used = normal != 0
    spread = float(np.abs(normal) @ light.spreads)
    with np.errstate(invalid="ignore"):
        variance = float(normal[used] @ light.covariance[np.ix_(used, used)] @ normal[used])
    if not math.isfinite(variance):
        variance = spread**2 * light.pace
    if variance <= _NO_VARIANCE * spread**2 * light.pace:
        return Bulk(0.0, np.empty(0), np.empty(0))
    low, high = sorted((spread, math.sqrt(variance / light.pace)))
    tilts = _LEAST_TILT / high * _RATIO ** np.arange(math.log(_MOST_TILT / _LEAST_TILT * high / low, _RATIO))
    with np.errstate(all="ignore"):
        values = Cumulant(light).at(np.outer(tilts, normal)).value - tilts * along(normal[None], light.mean)[0]
    finite = np.logical_and.accumulate(values < _EXPLOSIVE * light.pace * (1 + tilts * high) ** 2)
    return Bulk(variance, tilts[finite], values[finite])


def stream_of(shock: Shock, normal: Floats) -> Stream:
    atom, direction = shock.term.atom, shock.direction(normal)
    moments, centre = atom.moments.mapped(direction[None]), float(direction @ shock.centre)
    excess = float(moments.mean[0]) - centre if np.isfinite(moments.mean[0]) else 0.0
    index = min(atom.tail(direction).index, atom.tail(-direction).index)
    size = shock.size(normal)
    # The standard deviation of a very skewed law says little about its usual draws.
    sizes = float(moments.spread[0]) * _TRIAL_SIZES
    common = size.log_tail(sizes) > size.log_tail(np.zeros(1)) - _COMMON
    spread = float(sizes[common][-1] if common.any() else sizes[-1])
    least = size.least if isinstance(size, LargestProjection) else 0.0
    return Stream(size, shock.rate, centre, excess, spread, index, least)


@dataclass(frozen=True)
class Guide:
    """Every array has an entry for each cell of the table."""

    line: Line
    chances: Chances
    pace: float

    @cached_property
    def start(self) -> int:
        return int(self.chances.cell(*self.chances.place(np.array([self.line.gap]), np.zeros(1)))[0])

    @cached_property
    def slopes(self) -> Floats:
        """Of −log chance, away from the plane."""
        logs, x = self.chances.logs, self.chances.distances
        slopes = np.pad(-np.diff(logs, axis=1) / np.diff(x), ((0, 0), (0, 1)), mode="edge")
        return np.where(logs < 0, slopes, 0.0).ravel()

    @cached_property
    def scales(self) -> Floats:
        widest = (np.abs(self.chances.distances) + _WIDEST * self.chances.near[:, None]).ravel()
        return np.asarray(1 / np.maximum(self.slopes, 1 / widest))

    def floors(self, stream: Stream) -> Floats:
        return np.maximum(max(stream.centre, 0.0) + _FLOOR * self.scales, stream.least)

    def odds(self, stream: Stream) -> Floats:
        """The mean share by which a shock above its floor raises the chance."""
        chances, (rows, columns) = self.chances, self.chances.logs.shape
        wanted = np.flatnonzero(chances.logs.ravel() < -_SURE)
        lag = stream.centre - min(self.line.speed, 0.0) / self.pace * (chances.first == 0)
        distance, row = chances.distances[wanted % columns] + lag, 1.0 * (wanted // columns)
        layers = Layers.toward(chances, stream.size, distance, row, self.floors(stream)[wanted], lag)
        odds = np.zeros(rows * columns)
        odds[wanted] = np.exp(np.minimum(log_sum(layers.log_gains, 0), _MOST_LOG_ODDS))
        return odds

    @cached_property
    def life(self) -> float:
        """The time in which most hits come."""
        line = self.line
        drifting = (abs(line.gap) + self.scale) / -line.speed if line.speed < 0 else math.inf
        return min(line.last, line.first + drifting)

    @cached_property
    def distance(self) -> float:
        return float(self.chances.place(np.array([self.line.gap]), np.zeros(1))[0][0])

    @cached_property
    def scale(self) -> float:
        return float(self.scales[self.start])

    def moderate_variance(self, stream: Stream) -> float:
        """In a unit of time, of the shocks that are at most some local scales or usual draws in size."""
        return float(self.line.variance_below(np.array([self.scale + stream.spread]))[0]) - self.line.bulk.variance

    def rungs(self, bulk: Bulk) -> Ints:
        """The place of the tilt in the bulk's ladder, from 1, or 0 for none."""
        logs = self.chances.logs.ravel()
        if not len(bulk.tilts):
            return np.zeros(len(logs), np.intp)
        steepest = self.slopes[logs > logs[self.start] - _RELEVANT].max()
        slopes = np.minimum(self.slopes, steepest)
        life = np.minimum(self._times, self.scales / max(abs(self.line.speed), 1e-150))
        rungs = np.searchsorted(bulk.tilts, slopes * math.sqrt(_RATIO))
        return np.where(np.square(slopes) * bulk.variance * life > _IDLE_TILT, rungs, 0)

    def strides(self, forced: list[Stream]) -> Floats:
        line, scales = self.line, self.scales
        # Until the window opens, and while the drift closes the gap, the drift leaves the distance as it is.
        waiting = np.arange(len(scales)) >= self.chances.open_rows * len(self.chances.distances)
        away = np.where(waiting, 0.0, max(-line.speed, 0.0))
        rate = away / scales / _STRIDE + line.variance_below(_FLOOR * scales) / np.square(scales)
        rate += 1 / (_STRIDE * self._times)
        for stream in forced:
            rate += stream.rate * np.exp(stream.size.log_tail(self.floors(stream))) / 2
        return np.asarray(0.5 + self.pace / np.maximum(rate, self.pace / _LONGEST))

    @cached_property
    def _times(self) -> Floats:
        """Until the window opens, or else until it closes."""
        chances = self.chances
        rows = np.arange(len(chances.logs))
        times = chances.tick * 2 ** (
            np.where(rows < chances.open_rows, rows, rows - chances.open_rows) / ROWS_PER_DOUBLING
        )
        if chances.last == math.inf:
            times[0] = math.inf
        return np.repeat(times, len(chances.distances))


def bank_size(stream: Stream, guide: Guide) -> int:
    """The angles among which a forced radius chooses; 1 for a shock that has none."""
    if not isinstance(stream.size, RoughProjection) or guide.distance <= 0:
        return 1
    evenness = stream.size.evenness(guide.distance)
    if evenness < _ANGLES / _MOST_ANGLES:
        raise NotApplicable("only rare angles lead to the target, and a jump is forced in its radius alone")
    return math.ceil(_ANGLES / evenness)


def line_of(side: Side, streams: tuple[Stream, ...], bulk: Bulk, kernel: Kernel, speed: float, step: float) -> Line:
    known = side.last if side.last < math.inf else max(side.first, 1 / kernel.pace) if side.first else math.inf
    tick = min(1 / kernel.pace, known / _TICKS) if kernel.continuous else 1.0
    return Line(streams, bulk, speed, side.gap, side.first, side.last, tick, step)
