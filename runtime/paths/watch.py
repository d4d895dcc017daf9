"""Decides what a stretch of path did: met a goal, was stopped, ran out of time, or goes on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import TRUE, Const, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.bridge import REACH, enter_along_bridges, square_roots
from lundberg.runtime.paths.crossing import enter_along_lines
from lundberg.runtime.paths.region import Entries, Piece, Segments
from lundberg.runtime.process import ModelFault, Site

STOP = -1


@dataclass(frozen=True)
class Watch:
    """`roles` gives each piece's goal, or `STOP`. Of two pieces entered at once, the one listed first counts."""

    pieces: tuple[Piece, ...]
    roles: tuple[int, ...]
    goals: int
    walk_scales: Floats
    last: float = math.inf
    formula: Expr | None = None
    site: Site = (1, 1)

    def settle(self, rng: Generator, paths: Paths, stretch: Stretch, limit: Ints | None = None) -> Fates:
        """Moves the paths to their first entry into a piece, or else to the stretch's end or their point `limit`."""
        moves, count = len(stretch.time) - 1, len(paths)
        entries = self._find_entries(rng, stretch, self._candidates(paths, stretch))
        entered = np.flatnonzero(entries.place <= (moves if limit is None else limit))
        end = (-1, slice(None)) if limit is None else (limit, np.arange(count))
        paths.time, paths.walks = stretch.time[end].copy(), stretch.walks[:, *end].copy()
        paths.states = stretch.states[:, *end].astype(np.float64)
        paths.states[:, entered] = stretch.states[:, entries.place[entered].astype(np.intp), entered]
        for number in np.unique(entries.piece[entered]).tolist() if self.formula is not None else ():
            lanes = entered[entries.piece[entered] == number]
            entries.point[:, lanes] = self.pieces[number].onto_borders(entries.point[:, lanes], paths.states[:, lanes])
        paths.walks[:, entered], paths.time[entered] = entries.point[:-1, entered], entries.point[-1, entered]

        roles = np.array(self.roles, dtype=np.intp)[entries.piece[entered]]
        paths.met[entered] |= np.where(roles == STOP, 0, 1 << np.maximum(roles, 0))
        hit = paths.met == (1 << self.goals) - 1
        lost = paths.time >= self.last
        lost[entered] = roles == STOP
        return Fates(hit, lost & ~hit, moves * count, entries.place, [(slice(None), stretch)])

    def value(self, paths: Paths) -> Floats | None:
        return None if self.formula is None else value_at_hits(self.formula, paths, self.site, self.walk_scales)

    @cached_property
    def _rows(self) -> tuple[Floats, Floats, Ints]:
        """All pieces' rows in one matrix, their levels where those are fixed, and where each piece begins."""
        normals = np.vstack([np.empty((0, len(self.walk_scales) + 1)), *(piece.normals for piece in self.pieces)])
        levels = [
            float(level.value) if isinstance(level, Const) else -math.inf
            for piece in self.pieces
            for level in piece.levels
        ]
        return normals, np.array(levels), np.cumsum([0, *(len(piece.levels) for piece in self.pieces)])

    def _candidates(self, paths: Paths, stretch: Stretch) -> Bools:
        """(pieces, paths): whether a box round the stretch meets each row. Most stretches are far from the target."""
        normals, levels, starts = self._rows
        best = np.zeros((len(normals), len(paths)))
        for sign, extreme in ((1, np.maximum), (-1, np.minimum)):
            toward = np.where(sign * normals > 0, normals, 0.0)
            if toward.any():
                best += toward @ _corner(stretch, extreme, sign)
        met = best >= levels[:, None]
        near = np.array([met[first:end].all(axis=0) for first, end in pairwise(starts)]).reshape(-1, len(paths))
        if self.goals > 1:
            near &= (paths.met >> np.array(self.roles, dtype=np.intp)[:, None]) & 1 == 0
        return near

    def _find_entries(self, rng: Generator, stretch: Stretch, candidates: Bools) -> Entries:
        entries, scales = Entries(candidates.shape[1], len(self.walk_scales)), self.walk_scales
        if stretch.noise is not None and candidates.any():
            segments = _segments(stretch, np.broadcast_to(candidates.any(axis=0), stretch.time.shape))
            roots = _segment_roots(stretch.noise, segments)
            enter_along_bridges(rng, entries, self.pieces, candidates, segments, roots, scales)
            return entries
        for number in np.flatnonzero(candidates.any(axis=1)).tolist():
            piece, (part, lanes) = self.pieces[number], _narrowed(stretch, np.flatnonzero(candidates[number]))
            if stretch.flowed is None:
                lane, places, points = _enter_at_points(piece, part, candidates[number, lanes], scales)
                entries.offer(number, lanes[lane], places, points)
            else:
                segments = _near_segments(piece, part, candidates[number, lanes])
                enter_along_lines(entries, number, piece, replace(segments, lane=lanes[segments.lane]), scales)
        return entries


def _corner(stretch: Stretch, extreme: np.ufunc, sign: int) -> Floats:
    """The highest or lowest value of each walk, and of time, along the stretch."""
    walks = extreme.reduce(stretch.walks, axis=1)
    if stretch.flowed is not None and _jumps(stretch):
        walks = extreme(walks, extreme.reduce(stretch.flowed, axis=1))
    if stretch.noise is not None:
        variances = np.einsum("iikn->ikn", stretch.noise) * np.diff(stretch.time, axis=0)
        walks += sign * REACH * np.sqrt(variances.max(axis=1))
    return np.vstack([walks, stretch.time[-1 if sign > 0 else 0]])


def _narrowed(stretch: Stretch, lanes: Ints) -> tuple[Stretch, Ints]:
    """The stretch of these lanes alone, or the whole one if they are most of it, with the lanes that it holds."""
    if 2 * len(lanes) > stretch.time.shape[1]:
        return stretch, np.arange(stretch.time.shape[1])
    walks = stretch.walks.take(lanes, axis=-1)
    flowed = stretch.flowed
    if flowed is not None:
        flowed = flowed.take(lanes, axis=-1) if _jumps(stretch) else walks[:, 1:]
    return Stretch(stretch.time.take(lanes, axis=-1), stretch.states[..., lanes], walks, flowed), lanes


def _jumps(stretch: Stretch) -> bool:
    return stretch.flowed is not None and not np.may_share_memory(stretch.flowed, stretch.walks)


def _pick(walks: Floats, time: Floats, move: Ints, lane: Ints) -> Floats:
    cells = move * time.shape[1] + lane
    return np.array([values.take(cells) for values in (*walks, time)])


def _first(inside: Bools) -> Ints:
    """Each column's first true row, or the number of rows. `argmax` down columns is several times slower."""
    countdown = np.arange(len(inside), 0, -1, dtype=np.min_scalar_type(len(inside)))[:, None]
    return np.asarray(len(inside) - (inside * countdown).max(axis=0).astype(np.intp))


def _levels(piece: Piece, stretch: Stretch) -> Floats:
    states = stretch.states if piece.fixed_levels is None else stretch.states[:, :1, :1]
    return piece.levels_in(np.asarray(states, dtype=np.float64))


def _all(conditions: list[Bools], piece: Piece, levels: Floats, shape: tuple[int, ...]) -> Bools:
    if piece.guard != TRUE or not conditions:
        conditions = [*conditions, levels[-1] < 0]
    return np.broadcast_to(reduce(np.logical_and, conditions), shape)


def _enter_at_points(piece: Piece, stretch: Stretch, wanted: Bools, scales: Floats) -> tuple[Ints, Floats, Floats]:
    """The lanes that enter, with their places and points."""
    levels = _levels(piece, stretch)
    inside = _all(piece.rows_met(stretch.walks, stretch.time, levels), piece, levels, stretch.time.shape)
    if piece.curve != TRUE:
        inside = inside & holds(
            piece.curve, Frame(stretch.states.astype(np.float64), stretch.walks, stretch.time, walk_scales=scales)
        )
    first = _first(inside)
    lane = np.flatnonzero((first < len(inside)) & wanted)
    return lane, first[lane].astype(np.float64), _pick(stretch.walks, stretch.time, first[lane], lane)


def _near_segments(piece: Piece, stretch: Stretch, wanted: Bools) -> Segments:
    """The flows that meet each row at one end or the other, up to the first that starts inside the piece."""
    assert stretch.flowed is not None
    levels, shape = _levels(piece, stretch), stretch.time.shape
    at_start = piece.rows_met(stretch.walks, stretch.time, levels)
    at_end = piece.rows_met(stretch.flowed, stretch.time[1:], levels[:, :-1] if levels.shape[1] > 1 else levels)
    near = _all(
        [start | np.vstack([end, start[-1:]]) for start, end in zip(at_start, at_end, strict=True)],
        piece,
        levels,
        shape,
    )
    last = _first(_all(at_start, piece, levels, shape)) if piece.curve == TRUE else shape[0]
    return _segments(
        stretch, near & (np.arange(shape[0], dtype=np.int32)[:, None] <= np.where(wanted, last, -1).astype(np.int32))
    )


def _segments(stretch: Stretch, chosen: Bools) -> Segments:
    """The flows that begin at the chosen points. The last point begins a flow of no length."""
    assert stretch.flowed is not None
    moves = len(chosen) - 1
    move, lane = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
    start = _pick(stretch.walks, stretch.time, move, lane)
    end = np.where(move < moves, _pick(stretch.flowed, stretch.time[1:], np.minimum(move, moves - 1), lane), start)
    states = np.asarray(stretch.states[:, move, lane], dtype=np.float64)
    return Segments(lane, states, start, end, 1.0 * move, np.minimum(move + 0.5, moves))


def _segment_roots(noise: Floats, segments: Segments) -> Floats:
    move = np.minimum(segments.first_place.astype(np.intp), noise.shape[2] - 1)
    if noise.shape[2:] == (1, 1):
        return np.broadcast_to(square_roots(noise[:, :, 0]), (*noise.shape[:2], len(move)))
    return square_roots(noise[:, :, move, np.minimum(segments.lane, noise.shape[3] - 1)])


def value_at_hits(formula: Expr, paths: Paths, site: Site, walk_scales: Floats | None = None) -> Floats:
    values = evaluate(formula, Frame(paths.states, paths.walks, paths.time, walk_scales=walk_scales))
    if len(paths) and not np.isfinite(values).all():
        hint = "look for a division by 0, or a logarithm or root of a negative number"
        raise ModelFault(site, "the formula in E(...) is undefined or infinite at some hits", hint)
    return np.broadcast_to(values, len(paths))
