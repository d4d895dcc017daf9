"""Where a straight stretch of path first enters a piece.

Each linear row holds on an interval of the segment, so a polyhedron is entered exactly where those intervals first
overlap. A curved condition is searched inside that overlap: interval arithmetic discards the parts where it cannot
hold, and the rest is divided until it is shorter than 1e-12 of the segment.
"""

from dataclasses import replace

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import TRUE, Expr
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.paths.region import Entries, Piece, Segments

_PARTS = 4  # of an undecided segment; more take fewer passes, but more evaluations
_DEPTH = 20  # cuts, which place a hit to 1e-12 of its segment
_MOST_OPEN_PARTS = 2_000_000  # bounds the memory


def overlap(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """The first and last share of the segment at which all margins are at least 0; first > last if there is none."""
    with np.errstate(all="ignore"):
        root = before / (before - after)
    outside_before, outside_after = before < 0, after < 0
    first = np.where(outside_before, np.where(outside_after, np.inf, root), 0.0).max(axis=0)
    last = np.where(outside_after & ~outside_before, root, 1.0).min(axis=0)
    return first, last


def frame_at(points: Floats, states: Floats, scales: Floats) -> Frame:
    return Frame(states=states, walks=points[:-1], time=points[-1], walk_scales=scales)


def curve_holds(curve: Expr, points: Floats, states: Floats, scales: Floats) -> Bools:
    return np.broadcast_to(holds(curve, frame_at(points, states, scales)), points.shape[1:])


def enter_along_lines(entries: Entries, number: int, piece: Piece, segments: Segments, scales: Floats) -> None:
    levels = piece.levels_in(segments.states)
    first, last = overlap(piece.margins(segments.start, levels), piece.margins(segments.end, levels))
    inside = np.flatnonzero(first <= last)
    segments = _cut(segments.take(inside), first[inside], last[inside])
    if piece.curve == TRUE:
        entries.offer(number, segments.lane, segments.first_place, segments.start)
    else:
        _search_curve(entries, number, piece.curve, segments, scales)


def _search_curve(entries: Entries, number: int, curve: Expr, parts: Segments, scales: Floats) -> None:
    for _ in range(_DEPTH):
        hit = curve_holds(curve, parts.start, parts.states, scales)
        entries.offer(number, parts.lane[hit], parts.first_place[hit], parts.start[:, hit])
        low = frame_at(np.minimum(parts.start, parts.end), parts.states, scales)
        high = frame_at(np.maximum(parts.start, parts.end), parts.states, scales)
        earlier = parts.first_place < np.minimum(entries.place[parts.lane], parts.last_place)
        undecided = np.flatnonzero(earlier & (bounds(curve, low, high)[1] > 0))
        if not len(undecided):
            return
        if len(undecided) * _PARTS > _MOST_OPEN_PARTS:
            raise FloatingPointError("paths run along the target's curved boundary, so their hits cannot be decided")
        first = np.tile(np.arange(_PARTS) / _PARTS, len(undecided))
        parts = _cut(parts.take(np.repeat(undecided, _PARTS)), first, first + 1 / _PARTS)


def _cut(segments: Segments, first: Floats, last: Floats) -> Segments:
    return replace(
        segments,
        start=segments.point_at(first),
        end=segments.point_at(last),
        first_place=segments.place_at(first),
        last_place=segments.place_at(last),
    )
