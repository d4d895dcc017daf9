"""Covers a curved target with half-spaces in space and time, one for each tilt of Chan and Lai's mixture.

A tilt's martingale, scaled to be 1 at its own point, is about 1 on a plane through that point. The points that the
search found are taken cheapest first, and one gets a tilt of its own unless the tilts so far nearly reach it.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.methods.tilt.search import Candidates, PointSearch, tilt_basis
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import Walk, leaves
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_MOST_TILTS = 1500  # every hit is weighed by all of them
_MOST_POINTS = 12_000  # each costs a cumulant, and a product with every tilt that is chosen
_DEFENSIVE_SHARE = 0.02  # of untilted paths: they bound the weights, and are otherwise wasted
_CHEAP_STATES = 10  # with more, a cumulant costs enough that fewer points are kept
_MOST_ENTRIES, _LEAST_ROOM = 2_000_000, 50  # tilts × moves, which bounds the memory; any model may have this many tilts
_FIRST_SLACK, _SLACK_GROWTH = 0.15, 1.7  # in logs; less slack evens the weights, but takes more tilts and tries
_BALANCINGS = 4  # a rough balance will do, as any weights are unbiased
_JUMPS = np.geomspace(1, 1e12, 80)  # in spreads; a target may lie at any scale


@dataclass(frozen=True)
class Cover:
    """The first tilt is the cheapest point's. The last is 0, and keeps the weights bounded if a region was missed."""

    tilts: Tilts
    log_weights: Floats
    times: Floats
    exponent: float
    points: Candidates  # of the target, as the search found them
    slack: float  # no point that matters has a weight above exp(slack) times the best possible


def cover_of(aims: Aims) -> Cover:
    searched = _search(aims)
    found, kernel = Candidates.joined([points for _, points in searched]), aims.kernel
    basis, rng = searched[0][0].basis, searched[0][0].rng

    most_points = _MOST_POINTS // max(1, kernel.graph.states // _CHEAP_STATES)
    order = np.argsort(found.cost)
    # The cheapest points all stay; of the others a sample does, which still shows a region that is dearer.
    found = found.take(
        np.append(order[: most_points * 3 // 4], rng.permutation(order[most_points * 3 // 4 :]))[:most_points]
    )
    tilts = aims.cumulant.at(found.tilt @ basis)
    usable = np.flatnonzero(np.isfinite(tilts.value))
    tilts, times = tilts.take(usable), found.time[usable]
    planes = np.c_[tilts.theta, -tilts.value]
    points = np.c_[tilts.drift, np.ones(len(times))] * times[:, None]
    most = min(_MOST_TILTS, max(_LEAST_ROOM, _MOST_ENTRIES // len(kernel.weight)))
    chosen, log_weights, slack = spread_over(planes, points, most)
    return Cover(
        tilts=Tilts.joined([tilts.take(chosen), aims.cumulant.at(np.zeros((1, kernel.dimension)))]),
        log_weights=log_weights,
        times=times[chosen],
        exponent=max(float(planes[chosen[0]] @ points[chosen[0]]), 0.0),
        points=found.take(usable),
        slack=slack,
    )


def spread_over(planes: Floats, points: Floats, most: int) -> tuple[Ints, Floats, float]:
    """The planes that cover all their points, their log weights with the tilt 0's last, and the slack."""
    costs, slack = np.maximum(np.einsum("jw,jw->j", planes, points), 0.0), _FIRST_SLACK
    while (chosen := _choose(planes, points, costs, slack, most)) is None:
        slack *= _SLACK_GROWTH
    log_weights = _balance(planes[chosen] @ points[chosen].T, -costs[chosen])
    return chosen, np.append(log_weights, log_sum(log_weights, 0) + np.log(_DEFENSIVE_SHARE)), slack


def least_exponent(aims: Aims) -> float:
    """The cost of the cheapest point, to many digits."""
    return min(search.polish(points) for search, points in _search(aims))


def _search(aims: Aims) -> list[tuple[PointSearch, Candidates]]:
    basis, rng = tilt_basis(aims), np.random.default_rng(0)
    if not len(basis):
        raise NotApplicable("the walks in the target are not random")
    searches = [PointSearch(aims, piece, basis, rng) for piece in aims.reachable[0]]
    for search in searches:
        _require_light_tails(aims, search)
    searched = [(search, points) for search in searches if len(points := search.run())]
    if not searched:
        raise NotApplicable("a search from many starts found no tilt that leads into the curved target")
    return searched


def _choose(planes: Floats, points: Floats, costs: Floats, slack: float, most: int) -> Ints | None:
    """None if more than `most` tilts would be needed. A dearer point matters less, and is allowed more slack."""
    waiting = np.argsort(costs)
    chosen: list[int] = []
    allowed = slack + (costs - costs.min()) / 2
    while len(waiting):
        if len(chosen) == most:
            return None
        chosen.append(waiting[0])
        waiting = waiting[1:]
        waiting = waiting[points[waiting] @ planes[chosen[-1]] - costs[chosen[-1]] < -allowed[waiting]]
    return np.array(chosen)


def _balance(log_ratios: Floats, log_weights: Floats) -> Floats:
    """Thins the weights where tilts crowd, until the mixture is about equally large at each tilt's own point."""
    for _ in range(_BALANCINGS):
        log_weights = log_weights - np.maximum(log_sum(log_ratios + log_weights[:, None], 0), -1.0)
    return log_weights


def _require_light_tails(aims: Aims, search: PointSearch) -> None:
    """A heavy tail is harmless only if no jump along it, however long, lands in the piece."""
    kernel, walks = aims.kernel, len(aims.origin)
    used = {leaf.index for leaf in leaves(*search.curves) if isinstance(leaf, Walk)}
    if max(used, default=0) >= walks:
        raise NotApplicable("the target depends on a real state, and tilts steer only walks")
    mean = kernel.in_walks(np.nan_to_num(kernel.mean, posinf=0.0, neginf=0.0))
    for axis in np.vstack([np.eye(walks), -np.eye(walks)]):
        tail = kernel.table.tail(kernel.lifted(axis))
        if tail.heavy:
            jumps = _JUMPS[:, None] * axis * kernel.spreads[:walks]
            times = search.times(search.rows.first, search.rows.last)
            if any((search.margins(mean + jumps / time, time) >= 0).any() for time in times if time > 0):
                raise NotApplicable(f"the tail of {tail.law} toward the target is heavy, so no tilt exists")
