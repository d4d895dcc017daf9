"""Polyhedra that hold a law's support, and the lattice on which its values lie."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lundberg.runtime.numerics.arrays import Floats

_MAX_VERTICES = 256  # their number multiplies in boxes and sums, so beyond this a looser hull stands in
_MAX_DENOMINATOR = 10_000  # with larger ones, any numbers would come near to some lattice
_CANCELLED = 1e-13  # a number that is this small a share of its terms is 0 but for rounding
_WHOLE = 1e-12  # and a multiple this near a whole number is whole
_FEW_POINTS, _MOST_DIMENSIONS = 16, 5  # Qhull is not worth importing for fewer, and is slow in more


class Hull(NamedTuple):
    """The convex hull of the vertices, plus any sum of positive multiples of the rays."""

    vertices: Floats  # (p, d)
    rays: Floats  # (q, d)

    def mapped(self, matrix: Floats) -> "Hull":
        rays = project(self.rays, matrix.T)
        return Hull(project(self.vertices, matrix.T), rays[rays.any(axis=1)])

    def reach(self, directions: Floats) -> Floats:
        """The largest value of direction·x, for each column of `directions`."""
        unbounded = (project(self.rays, directions) > 0).any(axis=0)
        return np.where(unbounded, np.inf, project(self.vertices, directions).max(axis=0))


def project(left: Floats, right: Floats) -> Floats:
    """The matrix product, with 0 where terms cancel to rounding error. A heavy law tilted by 1e-17 has no moment."""
    product: Floats = left @ right
    if left.shape[-1] > 1:
        product = np.where(np.abs(product) <= _CANCELLED * (np.abs(left) @ np.abs(right)), 0.0, product)
    return product


def box(low: Floats, high: Floats) -> Hull:
    """Ends may be infinite. In many dimensions, the orthant above the lower corner stands in for the box."""
    if 2 ** np.count_nonzero(np.isfinite(low) & np.isfinite(high) & (low < high)) > _MAX_VERTICES:
        high = np.where(np.isfinite(low) & (low < high), np.inf, high)
    ends = [sorted({end for end in pair if math.isfinite(end)}) or [0.0] for pair in zip(low, high, strict=True)]
    vertices = np.zeros((1, 0))
    for options in ends:
        vertices = np.vstack([np.column_stack([vertices, np.full(len(vertices), end)]) for end in options])
    axes = np.eye(len(low))
    return Hull(vertices, np.vstack([axes[high == np.inf], -axes[low == -np.inf]]))


def hull(points: Floats) -> Floats:
    """The points, less some that lie inside their convex hull."""
    if points.shape[1] == 1:
        return np.unique([points.min(), points.max()])[:, None]
    points = np.unique(points, axis=0)
    if len(points) <= _FEW_POINTS or points.shape[1] > _MOST_DIMENSIONS:
        return points
    from scipy.spatial import ConvexHull, QhullError

    sizes = np.ptp(points, axis=0)
    try:
        return points[ConvexHull(points / np.where(sizes > 0, sizes, 1)).vertices]
    except QhullError:  # the points lie in a plane
        return points


def minkowski_sum(parts: Sequence[Hull]) -> Hull:
    """The sum, or its bounding box where it has too many vertices."""
    if math.prod(len(part.vertices) for part in parts) > _MAX_VERTICES * max(len(part.vertices) for part in parts):
        axes = np.eye(parts[0].vertices.shape[1])
        return box(-np.sum([p.reach(-axes) for p in parts], axis=0), np.sum([p.reach(axes) for p in parts], axis=0))
    vertices = parts[0].vertices
    for part in parts[1:]:
        vertices = hull((vertices[:, None] + part.vertices).reshape(-1, vertices.shape[1]))
    return Hull(vertices, np.vstack([part.rays for part in parts]))


def common_span(numbers: Floats) -> float | None:
    """The largest h of which all are whole multiples. None if all are 0, or h is below 1e-4 of the smallest."""
    sizes = np.unique(np.abs(numbers))
    sizes = sizes[sizes > _CANCELLED * sizes.max(initial=0)]
    if not len(sizes):
        return None
    parts = 1
    while parts <= _MAX_DENOMINATOR:
        multiples = sizes / sizes[0] * parts
        off = np.flatnonzero(np.abs(multiples - np.rint(multiples)) > _WHOLE * multiples)
        if not len(off):
            return float(sizes[0] / parts)
        denominator = Fraction(multiples[off[0]]).limit_denominator(_MAX_DENOMINATOR).denominator
        if denominator == 1:
            return None
        parts *= denominator
    return None
