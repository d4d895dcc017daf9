"""An importance that is piecewise linear, in logs, in a few features of a path.

    log v = levels(m) + Σ sheet_j(m, x_j) + Σ sheet_k(t, x_k)

Here m, the first feature, is the signed distance to the target. Beyond its last knots each part is flat.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Draw, Expr
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.drift import stacked

_MET_KEY = -1
_HUGE = 1e150  # features are clipped here, so that their squares are finite


def goal_met(goal: int) -> Expr:
    """A feature's way to ask whether a goal has held."""
    return Draw(_MET_KEY, goal)


@dataclass(frozen=True)
class Forecast:
    """Where a linear recursion takes the paths if no noise is unusual."""

    rows: tuple[int, ...]  # the variables z that it moves, among the states and then the walks
    powers: Floats  # (z, z + 1, steps): they take (z, 1) so many steps ahead
    ahead: tuple[int, ...]  # steps past the first time that counts
    first: float
    last: float

    def frames(self, now: Frame) -> Iterator[Frame]:
        values = np.vstack([now.states, now.walks])
        start, states = values[list(self.rows)], len(now.states)
        for ahead in self.ahead:
            time = np.maximum(np.minimum(np.maximum(now.time, self.first) + ahead, self.last), now.time)
            matrices = self.powers.take((time - now.time).astype(np.intp), axis=-1, mode="clip")
            values[list(self.rows)] = (matrices[:, :-1] * start).sum(axis=1) + matrices[:, -1]
            yield Frame(values[:states], values[states:], time)


@dataclass(frozen=True)
class Features:
    formulas: tuple[Expr, ...]
    goals: int = 1
    forecast: Forecast | None = None  # if there is one, the first feature is the most that it comes to

    def of(self, paths: Paths) -> Floats:
        """(features, paths). An undefined feature counts as 0, which can cost variance but not bias."""
        met = {_MET_KEY: (paths.met >> np.arange(self.goals)[:, None] & 1) * 1.0} if self.goals > 1 else {}
        frame = Frame(paths.states, paths.walks, paths.time, met)
        values = stacked(self.formulas, frame, len(paths))
        if self.forecast:
            later = (stacked(self.formulas[:1], each, len(paths))[0] for each in self.forecast.frames(frame))
            values[0] = reduce(np.fmax, later)
        values[np.isnan(values)] = 0.0
        return np.clip(values, -_HUGE, _HUGE, out=values)


@dataclass(frozen=True)
class Sheet:
    feature: int
    rows: Floats  # knots in the feature `along`
    columns: Floats  # knots in the feature
    heights: Floats
    along: int = 0

    def at(self, by_rows: tuple[Ints, Floats], by_columns: tuple[Ints, Floats]) -> Floats:
        (row, down), (column, across) = by_rows, by_columns
        width = len(self.columns)
        cell = row * width + column
        near, right, below, far = (self.heights.take(cell + shift) for shift in (0, 1, width, width + 1))
        near += across * (right - near)
        below += across * (far - below)
        return near + down * (below - near)


@dataclass(frozen=True)
class Landscape:
    features: Features
    knots: Floats
    levels: Floats
    at_start: float  # the fit has no record of time 0, and every weight is held against the value there
    sheets: tuple[Sheet, ...] = ()

    def log_value(self, paths: Paths) -> Floats:
        return np.minimum(np.where(paths.time > 0, self.at(self.features.of(paths)), self.at_start), 0.0)

    def at(self, values: Floats) -> Floats:
        heights: Floats = np.interp(values[0], self.knots, self.levels)
        for sheet, by_rows, by_columns in self.located(values):
            heights += sheet.at(by_rows, by_columns)
        return heights

    def located(self, values: Floats) -> Iterator[tuple[Sheet, tuple[Ints, Floats], tuple[Ints, Floats]]]:
        """Each sheet, with the points' places among its rows and its columns. Sheets share most of their knots."""
        places: dict[tuple[int, bytes], tuple[Ints, Floats]] = {}
        for sheet in self.sheets:
            axes = (sheet.along, sheet.rows), (sheet.feature, sheet.columns)
            for feature, knots in axes:
                if (feature, knots.tobytes()) not in places:
                    places[feature, knots.tobytes()] = locate(values[feature], knots)
            by_rows, by_columns = (places[feature, knots.tobytes()] for feature, knots in axes)
            yield sheet, by_rows, by_columns


@dataclass(frozen=True)
class Landscapes:
    """The sum of one importance for each way into the target. With none it is flat."""

    landscapes: tuple[Landscape, ...]

    def log_value(self, paths: Paths) -> Floats:
        heights = [landscape.log_value(paths) for landscape in self.landscapes]
        return reduce(np.logaddexp, heights) if heights else np.zeros(len(paths))


def locate(values: Floats, knots: Floats) -> tuple[Ints, Floats]:
    """The knot below each value, and the share of the way to the next."""
    place = np.interp(values, knots, np.arange(len(knots)) * (1 - 1e-12))
    below = place.astype(np.intp)
    return below, place - below
