"""Where the factors of one route should be drawn: in proportion to φ(z) · h(z), with h the route's guide.

Climbs from both ends of each axis, and from random directions, find the peaks, and a blind sweep adds islands.
Normal laws at those are then reshaped by a few rounds of weighted points. Unit laws stay at the peaks, and a wide one
at 0, so no region is left out. Fresh climbs, also from the heaviest points, then test the mixture, and it is fitted
again until they all end where it is dense.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.methods.factors.route import FactorRoute
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.numerics.mixture_fit import effective_count, fit_mixture, least_variance_shares
from lundberg.runtime.numerics.normal_mixture import Bell, NormalMixture
from lundberg.runtime.spec import check_deadline

_RADII = np.concatenate([np.arange(0, 8, 0.5), np.geomspace(8, 37, 10)])  # the chance beyond the last is 1e-299
_RAISED = 0.6  # the slope of the rays that raise the largest term along with one factor
_STEP = 0.03  # for slopes
_STRIDES, _UPHILL, _STRETCHES = (0.1, 0.3, 0.6, 1), (0, 0.1, 0.4, 1.5), (0.8, 0.93, 0.98, 1.1)  # a climber's trials
_MOST_CLIMBS, _SETTLED = 25, 0.01  # steps of a climb, and the gain in log height at which it ends
_TRIAL_CLIMBS = 4  # after these, a climber that is still far below the others stops
_APART = 0.8  # nearer points are on one peak, as a unit normal law covers both
_LOWEST = 10  # a peak this far below the highest, in logs, adds nothing
_ROUNDS, _POINTS, _POINTS_A_FACTOR, _POINTS_A_PEAK = 2, 400, 200, 40
_FITTED, _AT_PEAKS, _WIDE = 0.3, 0.15, 0.04  # least shares of the mixture
_LEAST_SPREAD = 2.0  # of the wide law
_STARTS_A_FACTOR = 20, 6  # the second where the largest term is set apart, as each such term has its own search
_MOST_TESTS, _MOST_PEAKS, _HEAVIEST = 6, 250, 8
_SWEEP, _SWEPT_NUMBERS = (512, 4096), 200_000  # points on a line and in more dimensions, and their terms at most
_MOST_SWEPT, _WIDEST_SWEEP = 4, 3.0  # factors, and a spread; with more, few points would be likely enough to count
_UNCOVERED = math.log(8)  # a new peak whose weight is this many times the mean needs a law of its own
_MISSED = 0.01  # of the peaks' heights, which may be left to the defence


@dataclass(frozen=True)
class Peaks:
    scores: Floats  # (factors, peaks), the highest first
    heights: Floats  # log φ · h, but for a constant


@dataclass(frozen=True)
class RouteFit:
    mixture: NormalMixture
    peaks: Peaks
    heaviest: Floats = field(default_factory=lambda: np.empty(0))  # the trial points that the mixture serves worst
    log_need: float = -math.inf  # the mean of h, in proportion to which routes share the paths
    log_bound: float = -math.inf  # the mean of Chernoff's bound


def peaks_of(route: FactorRoute, rng: Generator, deadline: float) -> Peaks:
    size = len(route.factors)
    axes = np.hstack([np.eye(size), -np.eye(size)])
    # Even where it decides nothing, the largest of many terms has a high score.
    raised = [_unit(axes + _RAISED * axes[:, [size - 1]])] * (route.largest is not None)
    peaks = _climbed(route, _crests(route, np.hstack([axes, *raised, _directions(route, rng)])), deadline)
    islands = _islands(route, peaks, rng)
    return _climbed(route, np.hstack([peaks.scores, islands]), deadline) if islands.size else peaks


def _islands(route: FactorRoute, peaks: Peaks, rng: Generator) -> Floats:
    """The highest points of a blind sweep that are far from every peak, and still high enough to count."""
    size, top = len(route.factors), peaks.heights.max(initial=-np.inf)
    if size > _MOST_SWEPT or top == -np.inf:
        return np.empty((size, 0))
    radius = math.sqrt(2 * (_LOWEST - min(top, 0.0)))
    count = min(_SWEEP[size > 1], _SWEPT_NUMBERS // route.numbers)
    points = rng.standard_normal((size, count)) * min(radius / 2, _WIDEST_SWEEP)
    far = np.linalg.norm(points[:, :, None] - peaks.scores[:, None], axis=0).min(axis=1) > 2 * _APART
    points = points[:, far & (np.linalg.norm(points, axis=0) < min(radius, _RADII[-1]))]
    heights = _heights(route, points)
    return points[:, _apart(points, np.where(heights > top - _LOWEST / 2, heights, -np.inf))[:_HEAVIEST]]


def _directions(route: FactorRoute, rng: Generator) -> Floats:
    """Round a circle they are evenly spread. In more dimensions, many lie near a few axes, as sectors do."""
    size = len(route.factors)
    count = _STARTS_A_FACTOR[route.largest is not None and size > 2] * (size - 1)
    if size == 2:
        angles = 2 * np.pi * (np.arange(count) + rng.random()) / count
        return np.array([np.cos(angles), np.sin(angles)])
    normals = rng.standard_normal((size, count))
    if route.largest and route.largest.cells.edges[0] > -route.largest.cells.edges[-1]:
        normals[-1] = np.abs(normals[-1])
    return _unit(normals * np.abs(normals) ** rng.choice([0, 2], count))


def _crests(route: FactorRoute, directions: Floats) -> Floats:
    rays = directions[:, :, None] * _RADII
    along = np.pad(_heights(route, rays), ((0, 0), (1, 1)), constant_values=-np.inf)
    return np.asarray(rays[:, (along[:, 1:-1] > along[:, :-2]) & (along[:, 1:-1] >= along[:, 2:])])


def _climbed(route: FactorRoute, points: Floats, deadline: float) -> Peaks:
    heights = _heights(route, points)
    busy = np.ones(len(heights), np.bool_)
    for step in range(_MOST_CLIMBS):
        check_deadline(deadline)
        if step >= _TRIAL_CLIMBS:
            busy &= heights > heights.max() - 2 * _LOWEST
        kept = _apart(points, heights)
        points, heights, busy = points[:, kept], heights[kept], busy[kept]
        if not busy.any():
            break
        points[:, busy], higher = _best(route, _moves(route, points[:, busy], heights[busy]))
        heights[busy], busy[busy] = higher, higher > heights[busy] + _SETTLED
    kept = _apart(points, np.where(heights > heights.max(initial=-np.inf) - _LOWEST, heights, -np.inf))
    return Peaks(points[:, kept], heights[kept])


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0).clip(1e-300))


def _heights(route: FactorRoute, points: Floats) -> Floats:
    guide = route.guide(points.reshape(len(points), points[0].size))[1].reshape(points.shape[1:])
    return np.asarray(guide - np.square(points).sum(axis=0) / 2)


def _best(route: FactorRoute, candidates: Floats) -> tuple[Floats, Floats]:
    """The highest candidate of each climber, from (factors, climbers, candidates)."""
    heights = _heights(route, candidates)
    best = np.arange(len(heights)), heights.argmax(axis=1)
    return candidates[:, *best], heights[best]


def _moves(route: FactorRoute, points: Floats, heights: Floats) -> Floats:
    """With h = exp(−m² / 2) and m taken as linear, the peak has a closed form, as in Hasofer and Lind's iteration."""
    here, lifts = points[:, :, None], heights + np.square(points).sum(axis=0) / 2
    nearby = (here + _STEP * np.eye(len(points))[:, None]).reshape(len(points), -1)
    rises = np.maximum(route.guide(nearby)[1].reshape(-1, len(points)).T - lifts, -_LOWEST)
    margin, beside = np.sqrt(-2 * np.minimum(lifts, 0.0)), np.sqrt(-2 * np.minimum(lifts + rises, 0.0))
    slope = (beside - margin) / _STEP
    peak = slope * ((slope * points).sum(axis=0) - margin) / (1 + np.square(slope).sum(axis=0))
    uphill = _unit(rises / _STEP - points)[:, :, None]
    return np.concatenate(
        [here + uphill * _UPHILL, here + (peak - points)[:, :, None] * _STRIDES, here * _STRETCHES], 2
    )


def _apart(points: Floats, heights: Floats) -> Ints:
    """From the highest down, each point that is not near a higher one."""
    kept, left = [], np.argsort(-heights)[: np.isfinite(heights).sum()]
    while len(left):
        kept.append(left[0])
        left = left[np.linalg.norm(points[:, left] - points[:, left[:1]], axis=0) > _APART]
    return np.array(kept, np.intp)


def fitted(route: FactorRoute, peaks: Peaks, highest: float, rng: Generator, deadline: float) -> RouteFit:
    """`highest` is the height of the best peak of any route. Raises `NotApplicable` if new peaks keep coming."""
    size = len(route.factors)
    for _ in range(_MOST_TESTS):
        if np.exp(peaks.heights[_MOST_PEAKS:] - highest).sum() > _MISSED * np.exp(peaks.heights - highest).sum().clip(
            1
        ):
            break
        peaks = Peaks(peaks.scores[:, :_MOST_PEAKS], peaks.heights[:_MOST_PEAKS])
        fit = _shaped(route, peaks, highest, rng, deadline)
        if size == 1 or fit.log_need == -math.inf:
            return fit
        fresh = _climbed(route, np.hstack([fit.heaviest, _crests(route, _directions(route, rng))]), deadline)
        log_weights = fresh.heights + np.square(fresh.scores).sum(axis=0) / 2 + fit.mixture.log_ratio(fresh.scores)
        distances = np.linalg.norm(fresh.scores[:, :, None] - peaks.scores[:, None], axis=0).min(axis=1)
        missed = (log_weights > fit.log_need + _UNCOVERED) & (distances > 2 * _APART)
        if np.exp(fresh.heights[missed] - highest).sum() <= _MISSED * np.exp(peaks.heights - highest).sum().clip(1):
            return fit
        scores, heights = np.hstack([peaks.scores, fresh.scores]), np.append(peaks.heights, fresh.heights)
        kept = _apart(scores, heights)
        peaks = Peaks(scores[:, kept], heights[kept])
    raise NotApplicable(f"the factors reach the event in more than {len(peaks.heights)} ways, and searches find more")


def _shaped(route: FactorRoute, peaks: Peaks, highest: float, rng: Generator, deadline: float) -> RouteFit:
    size, tops = len(route.factors), len(peaks.heights)
    spread = max(math.sqrt(-2 * min(highest, 0.0) / size), _LEAST_SPREAD)
    wide = NormalMixture.of([Bell(np.zeros(size), np.eye(size), np.full(size, spread))], np.ones(1))
    if not tops or peaks.heights[0] < highest - _LOWEST:
        return RouteFit(wide, peaks)
    # The root of each height, since a peak's breadth is not known.
    at_peaks = NormalMixture.of(list(map(Bell.at, peaks.scores.T)), np.exp((peaks.heights - peaks.heights[0]) / 2))
    mixture = NormalMixture.joined((1 - 2 * _WIDE, at_peaks), (2 * _WIDE, wide))
    tried, points, guides = list[tuple[float, NormalMixture]](), np.empty((size, 0)), np.empty((2, 0))
    for _ in range(_ROUNDS + size // 8):
        check_deadline(deadline)
        tried.append((1.0, mixture))
        fresh = mixture.draw(rng, _POINTS + _POINTS_A_FACTOR * size + _POINTS_A_PEAK * tops)
        points, guides = np.hstack([points, fresh]), np.hstack([guides, route.guide(fresh)])
        logs = guides + NormalMixture.joined(*tried).log_ratio(points) - math.log(points.shape[1])
        log_bound, log_need = log_sum(logs).tolist()
        if log_need == -math.inf:
            return RouteFit(mixture, peaks)
        some = logs[1] > log_need - 2 * _LOWEST
        weights = np.exp(logs[1, some] - log_need)
        if effective_count(weights) > 2 * size:
            parts = (_FITTED, fit_mixture(points[:, some], weights)), (_AT_PEAKS, at_peaks), (_WIDE, wide)
            joined = NormalMixture.joined(*parts)
            floors, squares = joined.shares * (_FITTED + _AT_PEAKS + _WIDE), logs[1, some] + guides[1, some]
            mixture = least_variance_shares(joined, floors, points[:, some], np.exp(squares - squares.max()))
    heaviest = points[:, np.argsort(-(guides[1] + mixture.log_ratio(points)))[:_HEAVIEST]]
    return RouteFit(mixture, peaks, heaviest, log_need, log_bound)
