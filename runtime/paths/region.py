"""Sets of states, walks and times, and the stretches of path that may enter them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import TRUE, Const, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Site

_TIED = 1.5  # allowances; a flow enters at just one, give or take rounding


@dataclass(frozen=True)
class Piece:
    """Where `guard` holds in the states, `normals @ (walks, t) >= levels`, and `curve` holds.

    The rows allow for rounding already, so `>=` serves for strict conditions too.
    """

    guard: Expr
    normals: Floats  # (rows, walks + 1), with time last
    levels: tuple[Expr, ...]  # formulas in the states
    curve: Expr = TRUE
    site: Site = (1, 1)
    untied: Piece | None = None  # the first rows as they were written, with no allowance

    @cached_property
    def fixed_levels(self) -> Floats | None:
        """The levels, if the states play no part in them or in the guard."""
        values = [float(level.value) for level in self.levels if isinstance(level, Const)]
        return np.array(values) if self.guard == TRUE and len(values) == len(self.levels) else None

    def rows_met(self, walks: Floats, time: Floats, levels: Floats) -> list[Bools]:
        """For each row, where it holds. A row in one walk, the usual kind, costs one comparison."""
        met = []
        for normal, level in zip(self.normals, levels, strict=False):
            terms = [(weight, values) for weight, values in zip(normal, (*walks, time), strict=True) if weight]
            if len(terms) == 1:
                weight, values = terms[0]
                met.append(values >= level / weight if weight > 0 else values <= level / weight)
            else:
                met.append(sum((weight * values for weight, values in terms), 0 * time[:1]) >= level)
        return met

    def levels_in(self, states: Floats) -> Floats:
        """(rows + 1, ...) for states (variables, ...). The last row is the guard: -inf where it holds, else inf."""
        if self.fixed_levels is not None:
            return np.append(self.fixed_levels, -np.inf).reshape(-1, *[1] * (states.ndim - 1))
        frame = Frame(states=states)
        allowed = holds(self.guard, frame)
        rows = [np.where(allowed, evaluate(level, frame), np.inf) for level in self.levels]
        levels = np.stack(np.broadcast_arrays(*rows, np.where(allowed, -np.inf, np.inf)))
        if np.isnan(levels).any():
            hint = "check the indices and divisions in the condition"
            raise ModelFault(self.site, "the target is undefined in a state that paths reach", hint)
        return levels.reshape(levels.shape + (1,) * (states.ndim - levels.ndim))

    def margins(self, points: Floats, levels: Floats) -> Floats:
        """How far inside each row, and inside the guard, the points (walks + 1, ...) lie."""
        margins = np.zeros((len(levels), *points.shape[1:]))
        margins[:-1] = (self.normals @ points.reshape(len(points), -1)).reshape(margins[:-1].shape)
        margins -= levels
        return margins

    def onto_borders(self, points: Floats, states: Floats) -> Floats:
        """Puts a point that ties with a row on that row's plane, so that no allowance shows in a formula's value."""
        if self.untied is None:
            return points
        allowed, written = (piece.margins(points, piece.levels_in(states)) for piece in (self, self.untied))
        for normal, loose, margin in zip(self.untied.normals[:, :-1], allowed, written, strict=False):
            if normal.any():
                with np.errstate(invalid="ignore"):
                    tied = np.isfinite(margin) & (np.abs(margin) <= _TIED * np.abs(margin - loose))
                points[:-1] -= np.outer(normal / (normal @ normal), np.where(tied, margin, 0.0))
        return points


@dataclass(frozen=True)
class Segments:
    """Parts of paths between jumps, in one flat list. Points hold the walks and then the time.

    A place along a stretch is `j` at point j, and `j + f / 2` when a share f of the flow after it has passed.
    """

    lane: Ints
    states: Floats
    start: Floats
    end: Floats
    first_place: Floats
    last_place: Floats

    def __len__(self) -> int:
        return len(self.lane)

    def take(self, which: Ints) -> Segments:
        return Segments(*(getattr(self, f.name).take(which, axis=-1) for f in fields(self)))

    def point_at(self, share: Floats) -> Floats:
        return self.start + share * (self.end - self.start)

    def place_at(self, share: Floats) -> Floats:
        return self.first_place + share * (self.last_place - self.first_place)


class Entries:
    """The earliest entry found so far for each path. At the same place, the piece with the lower number wins."""

    def __init__(self, count: int, walks: int) -> None:
        self.place = np.full(count, np.inf)
        self.piece = np.zeros(count, dtype=np.intp)
        self.point = np.empty((walks + 1, count))

    def offer(self, piece: int, lanes: Ints, places: Floats, points: Floats) -> None:
        """A lane may come several times."""
        known = self.place[lanes]
        better = np.flatnonzero((places < known) | ((places == known) & (piece < self.piece[lanes])))
        np.minimum.at(self.place, lanes[better], places[better])
        best = better[places[better] == self.place[lanes[better]]]
        self.piece[lanes[best]] = piece
        for coordinate, values in zip(self.point, points, strict=True):
            coordinate[lanes[best]] = values[best]
