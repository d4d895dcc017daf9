"""Where a Brownian bridge first enters a union of polyhedra.

A bridge that starts a gap g0 short of a plane and ends g1 short of it, with variance v across the plane, touches it
with probability exp(-2 g0 g1 / v), at an inverse Gaussian time. One polyhedron is entered exactly by passing to a
plane that is still unmet, drawing the other coordinates there, and repeating until all are met or the bridge ends.
Where two polyhedra are within reach of one bridge, it is halved until only one is. A polyhedron counts as out of
reach below a probability of exp(-32), about 1e-14, which bounds the error for each segment.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.crossing import curve_holds
from lundberg.runtime.paths.region import Entries, Piece, Segments

REACH = 4.0  # in standard deviations: exp(-2 * REACH**2) is the chance that is ignored
_HALVINGS = 40  # of a segment near several pieces; by then it is too short for their order to matter
_PASSAGES = 400  # from plane to plane in one segment; a cap, as near a corner they need not end


def enter_along_bridges(
    rng: Generator,
    entries: Entries,
    pieces: Sequence[Piece],
    wanted: Bools,
    segments: Segments,
    roots: Floats,
    scales: Floats,
) -> None:
    """`wanted` is (pieces, lanes). `roots` holds a root of each segment's covariance in a unit of time."""
    roots = np.pad(roots, ((0, 1), (0, 0), (0, 0)))  # time has no noise
    for halvings in range(_HALVINGS + 1):
        near = np.array(
            [
                _in_reach(entries, number, piece, wanted[number], segments, roots, scales)
                for number, piece in enumerate(pieces)
            ]
        )
        near &= segments.first_place < entries.place[segments.lane]
        alone = (near.sum(axis=0) == 1) | (halvings == _HALVINGS)
        for number, piece in enumerate(pieces):
            which = np.flatnonzero(near[number] & alone)
            _enter(rng, entries, number, piece, segments.take(which), roots[..., which], scales)
        shared = np.flatnonzero(near.any(axis=0) & ~alone)
        if not len(shared):
            return
        segments, roots = (
            _halve(rng, segments.take(shared), roots[..., shared]),
            np.repeat(roots[..., shared], 2, axis=-1),
        )


def _in_reach(
    entries: Entries, number: int, piece: Piece, wanted: Bools, segments: Segments, roots: Floats, scales: Floats
) -> Bools:
    """Whether each segment may enter the piece after its start. One that starts inside is entered at once."""
    levels = piece.levels_in(segments.states)
    before, after = piece.margins(segments.start, levels), piece.margins(segments.end, levels)
    inside = wanted[segments.lane] & (before >= 0).all(axis=0)
    if piece.curve != TRUE:
        inside &= curve_holds(piece.curve, segments.start, segments.states, scales)
    entries.offer(number, segments.lane[inside], segments.first_place[inside], segments.start[:, inside])

    variances = np.square(np.einsum("rw,wks->rks", piece.normals, roots)).sum(axis=1) * _duration(segments)
    before, after = before[:-1], after[:-1]
    with np.errstate(invalid="ignore"):
        touchable = (np.maximum(before, after) >= 0) | (before * after < REACH**2 * variances)
    return np.asarray(wanted[segments.lane] & (levels[-1] < 0) & touchable.all(axis=0))


def _enter(
    rng: Generator, entries: Entries, number: int, piece: Piece, segments: Segments, roots: Floats, scales: Floats
) -> None:
    touched = np.full(len(segments), -1)
    for _ in range(_PASSAGES):
        if not len(segments):
            return
        levels = piece.levels_in(segments.states)
        lanes = np.arange(len(segments))
        before = piece.margins(segments.start, levels)
        before[touched, lanes] = 0.0  # the plane just reached is met, whatever the rounding; at first, the guard
        inside = (before >= 0).all(axis=0)
        hit = inside & curve_holds(piece.curve, segments.start, segments.states, scales)
        entries.offer(number, segments.lane[hit], segments.first_place[hit], segments.start[:, hit])

        row = before.argmin(axis=0)
        across = np.einsum("sw,wks->ks", piece.normals[row], roots)
        variance = np.square(across).sum(axis=0) * _duration(segments)
        gap, end_gap = -before[row, lanes], -piece.margins(segments.end, levels)[row, lanes]
        with np.errstate(all="ignore"):
            passes = (end_gap <= 0) | (rng.standard_exponential(len(lanes)) * variance > 2 * gap * end_gap)
        on = np.flatnonzero(passes & ~inside)
        segments, roots, touched = segments.take(on), roots[..., on], row[on]
        share = _passage_share(rng, gap[on], np.abs(end_gap[on]), variance[on])
        segments = _restart_on_plane(rng, segments, roots, share, piece.normals[touched], gap[on])


def _passage_share(rng: Generator, gap: Floats, end_gap: Floats, variance: Floats) -> Floats:
    """The share y / (1 + y), for y inverse Gaussian with mean gap / end_gap and shape gap² / variance.

    This is Michael, Schucany and Haas's sampler, arranged so that a variance or an end gap of 0 is no special case.
    """
    spread = np.square(rng.standard_normal(len(gap))) * variance / (2 * gap)
    large = end_gap + spread + np.sqrt(spread * (spread + 2 * end_gap))
    with np.errstate(invalid="ignore"):
        chosen = np.where(rng.random(len(gap)) * (large + end_gap) <= large, large, np.square(end_gap) / large)
    return np.asarray(gap / (gap + chosen))


def _restart_on_plane(
    rng: Generator, segments: Segments, roots: Floats, share: Floats, normals: Floats, gap: Floats
) -> Segments:
    """The rest of each bridge, from the share at which it has gained `gap` along its normal."""
    point = _bridge_point(rng, segments, roots, share)
    across = np.einsum("sw,wks->ks", normals, roots)
    variance = np.square(across).sum(axis=0)
    missing = gap - np.einsum("sw,ws->s", normals, point - segments.start)
    point += np.einsum("wks,ks->ws", roots, across) * (missing / np.where(variance > 0, variance, np.inf))
    return replace(segments, start=point, first_place=segments.place_at(share))


def _halve(rng: Generator, segments: Segments, roots: Floats) -> Segments:
    half = np.full(len(segments), 0.5)
    point, place = _bridge_point(rng, segments, roots, half), segments.place_at(half)
    twice: Ints = np.repeat(np.arange(len(segments)), 2)
    halves = segments.take(twice)
    halves.end[:, 0::2] = halves.start[:, 1::2] = point
    halves.last_place[0::2] = halves.first_place[1::2] = place
    return halves


def _bridge_point(rng: Generator, segments: Segments, roots: Floats, share: Floats) -> Floats:
    shocks = np.einsum("wks,ks->ws", roots, rng.standard_normal(roots.shape[1:]))
    return np.asarray(segments.point_at(share) + shocks * np.sqrt(share * (1 - share) * _duration(segments)))


def _duration(segments: Segments) -> Floats:
    return np.asarray(np.maximum(segments.end[-1] - segments.start[-1], 0.0))


def square_roots(covariances: Floats) -> Floats:
    """A root of each covariance (walks, walks, ...), singular ones included, whatever the walks' units."""
    if len(covariances) == 1:
        return np.sqrt(covariances)
    roots = covariance_root(np.moveaxis(covariances, (0, 1), (-2, -1)))
    return np.asarray(np.moveaxis(roots, (-2, -1), (0, 1)))
