"""Chooses the clip, the tilt and the period for a level x, on a sketch of each law. All errors have Chernoff bounds.

Clipping a claim changes the event only if the total still ends below x: at most E[clipped claims × exp(−η(S − x))].
A transform of period L folds exp(θL) P(S > x + L) and exp(−θL) P(S > x − L) onto the tail. With G(t) = K(t) − tx, each
is at most exp(G(t) − |t − θ| L), for t above and below θ. Rounding adds a double's precision times exp(G(θ)).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.grid.line_law import LOG_FLOOR, LineLaw
from lundberg.compiler.methods.grid.totals.parts import LOG_NOTHING, TotalPart
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import check_deadline

_LADDER = 2.0 ** np.arange(-12, 25)  # tilts, in units of one over the size of the level
_NEAR = 2.0 ** np.arange(-14, 0.5, 0.5)  # tilts as shares of the best away from it, down to a pole's sharpness
_NEAR_THE_TOP = 1e4  # times the level's distance from the top of the range, which the ladder's tilts must resolve
_ZOOMS, _ZOOM_POINTS = 3, 9
_LOG_SPARE = 4.0  # by which the clip may loosen the Chernoff bound, so that higher levels are served too
_LOG_LOSS = 9.0  # of digits to a tilt that is not the best, in return for a shorter period
_LOG_LOOSE = 5.0  # by which a Chernoff bound is first taken to exceed the tail
_LOG_ROOM = 5.0  # below the errors allowed, so that the design serves other levels too
_REACHES = 2.0 ** np.arange(-12, 0.1, 0.5)  # shares of half a period
_NEGLIGIBLE = 1e-17  # a share of a tilted law that is lost in rounding
_MOST_CLIPS = 60  # each twice as far beyond the level as the one before
_LEVELS_A_CLIP = 28
_EPSILON = 1e-15  # a few roundings
_MOST_ROUNDING = 0.01  # in the cumulant, beyond which its bounds are no bounds


class Sketch:
    """Each leaf on its own knots, clipped. Sharing a draw between two knots only raises its transform."""

    def __init__(self, total: TotalPart, low: float, high: float) -> None:
        self.total, self.high = total, high
        self.nodes = {leaf: _clipped(leaf.knots, low, high) for leaf in total.leaves}
        self.logs = {leaf: leaf.log_shares(nodes) for leaf, nodes in self.nodes.items()}

    def leaves(self, tilts: Floats) -> dict[LineLaw, Floats]:
        return {leaf: log_sum(self.logs[leaf] + np.outer(tilts, nodes)) for leaf, nodes in self.nodes.items()}

    def cumulant(self, tilts: Floats) -> Floats:
        return self.total.cumulant(self.leaves(tilts), tilts)

    def log_clipped(self, tilts: Floats) -> Floats:
        """log E[clipped claims × exp(tS)]."""
        leaves, high = self.leaves(tilts), np.array([self.high])
        logs = {leaf: leaf.log_tail(high) + tilts * self.high - own for leaf, own in leaves.items()}
        with np.errstate(invalid="ignore"):
            found = self.total.log_expected(leaves, tilts, logs) + self.total.cumulant(leaves, tilts)
        return np.where(np.isnan(found), np.inf, found)

    def table(self, level: float, size: float) -> tuple[Floats, Floats]:
        """Tilts from 0, crowded round the best for the level, and the cumulant at each."""
        tilts = np.append(0, _LADDER / size)
        cumulants = self.cumulant(tilts)
        for zoom in range(_ZOOMS + 1):
            best = int(np.argmin(cumulants - tilts * level))
            new = np.linspace(tilts[max(best - 1, 0)], tilts[min(best + 1, len(tilts) - 1)], _ZOOM_POINTS + 1)[1:-1]
            new = new if zoom < _ZOOMS else tilts[best] * (1 + np.append(-_NEAR, _NEAR))
            tilts, order = np.unique(np.append(tilts, new), return_index=True)
            cumulants = np.append(cumulants, self.cumulant(new))[order]
        finite = np.isfinite(cumulants)
        return tilts[finite], cumulants[finite]


@dataclass(frozen=True)
class TransformDesign:
    level: float
    slack: float  # the share of the tail that the errors may take
    sketch: Sketch
    tilts: Floats
    cumulants: Floats
    pulls: Floats  # the η of the clip's bound
    clipped: Floats  # and the log of its mean at each
    tilt: float
    period: float
    counts: dict[LineLaw, float]  # of each leaf's claims, under the tilt

    def log_bound(self, level: float) -> float:
        """On P(S ≥ level)."""
        own = np.logaddexp((self.cumulants - self.tilts * level).min(), self._log_misjudged(level))
        return float(np.logaddexp(own, self.log_unlisted))

    def log_error(self, level: float, period: float) -> float:
        """Of the tail at a level, apart from the lattice's."""
        exponents, apart = self.cumulants - self.tilts * level, self.tilts - self.tilt
        folded = exponents - np.abs(apart) * period
        rounded = exponents[apart == 0][0] + math.log(self.rounding + _EPSILON * abs(self.tilt * level))
        errors = [folded[apart < 0].min(), folded[apart > 0].min(), rounded, self._log_misjudged(level)]
        return float(log_sum(np.array([*errors, self.log_unlisted])))

    @property
    def rounding(self) -> float:
        return _EPSILON * (10 + sum(self.counts.values()) + _rounding(self.sketch.total))

    @property
    def log_unlisted(self) -> float:
        return self.sketch.total.log_unlisted + math.log1p(sum(self.counts.values()))

    @property
    def inaccuracy(self) -> float:
        """Relative to the tail: what the errors of the laws' own tables come to, over all claims."""
        return sum(
            leaf.accuracy * (1 + count * min(1.0, self.tilt * sum(map(abs, leaf.bulk))))
            for leaf, count in self.counts.items()
        )

    @cached_property
    def reach(self) -> float:
        """How far above its level the errors stay small beside the bound on the tail."""
        levels = self.level + self.period / 2 * _REACHES
        excesses = [self.log_error(y, self.period) - self.log_bound(y) for y in levels.tolist()]
        allowed = max(excesses[0] + 1, math.log(self.slack) - _LOG_LOOSE / 2)
        return float(levels[np.argmax(np.append(excesses, np.inf) > allowed) - 1])

    def ranges(self) -> dict[LineLaw, tuple[float, float]]:
        """Beyond them the tilted laws have no mass that rounding would keep. A leaf with none at all is left out."""
        return {leaf: self._range(leaf, count) for leaf, count in self.counts.items() if count > _NEGLIGIBLE}

    def _range(self, leaf: LineLaw, count: float) -> tuple[float, float]:
        nodes, logs = self.sketch.nodes[leaf], self.sketch.logs[leaf]
        if leaf.discrete:
            nodes, logs = leaf.atoms.clip(max=self.sketch.high), leaf.atom_logs
        tilted, below = logs + self.tilt * nodes, np.logaddexp.accumulate(logs)
        least = log_sum(tilted) + math.log(_NEGLIGIBLE / min(count, 1))
        first = int(np.argmax(np.append(below[:-1] + self.tilt * nodes[:-1] > least, True)))
        last = max(int((np.logaddexp.accumulate(tilted[::-1]) > least).sum()) - 1, first)
        if not leaf.discrete:
            return float(nodes[max(first - 1, 0)]), float(nodes[min(last + 1, len(nodes) - 1)])
        low = min(nodes[first], (least - below[first - 1]) / self.tilt) if first else nodes[0]
        return float(low), float(nodes[last])

    def _log_misjudged(self, level: float) -> float:
        return float((self.clipped + self.pulls * level).min())


def design(
    total: TotalPart, level: float, slack: float, deadline: float, log_tail: float | None = None
) -> TransformDesign:
    """`log_tail` is a first value, if there is one."""
    size = abs(level) + least_size(total)
    if total.top > level:
        size = min(size, _NEAR_THE_TOP * (total.top - level))
    sketch, pulls, clipped = _clip(total, level, size, slack, deadline)
    tilts, cumulants = sketch.table(level, size)
    if len(tilts) < 3:
        raise NotApplicable("the total's transform is beyond the range of doubles")
    exponents = cumulants - tilts * level
    best = float(exponents.min())
    aim = (best - _LOG_LOOSE if log_tail is None else log_tail) + math.log(slack) - _LOG_ROOM
    apart = tilts[:, None] - tilts
    with np.errstate(divide="ignore", invalid="ignore"):
        needs = (exponents[:, None] - aim) / np.abs(apart)
    periods = np.maximum(*(np.where(side, needs, np.inf).min(axis=0) for side in (apart > 0, apart < 0)))
    loss = np.clip(aim - best - math.log(100 * _EPSILON), 1.0, _LOG_LOSS)
    choice = int(np.argmin(np.where(exponents <= best + loss, periods, np.inf)))
    if not (exponents[choice] <= best + loss and periods[choice] < np.inf):
        choice = len(tilts) - 2  # the level is at or beyond the top of the total's range
    tilt = tilts[choice : choice + 1]
    leaves = sketch.leaves(tilt)
    counts = {leaf: math.exp(min(total.log_expected(leaves, tilt, {leaf: 0 * tilt})[0], 700)) for leaf in leaves}
    period = float(periods[choice])
    found = TransformDesign(level, slack, sketch, tilts, cumulants, pulls, clipped, float(tilt[0]), period, counts)
    if not (0 < period < math.inf and found.rounding < _MOST_ROUNDING):
        raise NotApplicable("the total has so many claims that rounding leaves its transform no digits")
    return found


def centre(total: TotalPart, level: float) -> float:
    """The total's mean, with claims clipped at about the level, so that neither a heavy tail nor a rare shock rules."""
    size = 2 * abs(level) + least_size(total)
    tilts = np.array([-1.0, 1.0]) * 1e-7 / size
    low, high = Sketch(total, -size, size).cumulant(tilts)
    return float((high - low) / (tilts[1] - tilts[0]))


def least_size(total: TotalPart) -> float:
    """Of the smallest kind of claim."""
    sizes = [sum(map(abs, leaf.bulk)) or float(np.abs(leaf.knots).max()) for leaf in total.leaves]
    return min(filter(None, sizes), default=1.0)


def log_tail_bounds(total: TotalPart, levels: Floats, deadline: float) -> Floats:
    """On P(S > level) at rising levels: some claim is clipped, or else Chernoff's bound holds. Every clip gives one."""
    bounds, middle, least = np.zeros(len(levels)), centre(total, levels[0]), least_size(total)
    for level in levels[::_LEVELS_A_CLIP]:
        check_deadline(deadline)
        sketch = Sketch(total, -np.inf, max(level - middle, least))
        tilts, cumulants = sketch.table(level, abs(level) + least)
        chernoff = (cumulants - np.outer(levels, tilts)).min(axis=1, initial=0)
        bounds = np.minimum(bounds, np.logaddexp(chernoff, sketch.log_clipped(np.zeros(1))))
        if bounds[levels.searchsorted(level)] < LOG_FLOOR:
            break
    return bounds


def _clip(total: TotalPart, level: float, size: float, slack: float, deadline: float) -> tuple[Sketch, Floats, Floats]:
    """The lowest clip that is found harmless, also a little above the level, and its bound."""
    distance, pulls = max(level - centre(total, level), 0.0), np.append(0, _LADDER / size)
    depth = -float(Sketch(total, -size, distance or size).log_clipped(np.zeros(1))[0]) if distance else 0.0
    margin = max(distance * _LOG_SPARE / np.clip(depth, 2 * _LOG_SPARE, 50 * _LOG_SPARE), least_size(total) / 100)
    known = LOG_NOTHING  # the tail is at least this, if a clipped claim mostly makes the event
    for room in margin * 2.0 ** np.arange(_MOST_CLIPS):
        check_deadline(deadline)
        high = distance + room
        # A claim far below 0 could make up for a clipped one. It counts as one that just does, which keeps η usable.
        floors = [leaf.bulk[0] - 3 * leaf.bulk[1] for leaf in total.leaves]
        clipped = Sketch(total, min([-room, *floors]) - room, high).log_clipped(-pulls)
        misjudged = (clipped + pulls * (level + margin / 2)).min()
        if misjudged < clipped[0] - 1:
            known = max(known, min(clipped[0], 0) - 1)
        if misjudged <= max(known + math.log(slack), LOG_FLOOR):
            return Sketch(total, -np.inf, high), pulls, clipped
    raise NotApplicable("large jumps both ways cancel too often for a lattice")


def _clipped(knots: Floats, low: float, high: float) -> Floats:
    """At least two nodes."""
    nodes = np.unique(knots.clip(low, high))
    return nodes if len(nodes) > 1 else np.append(nodes - (abs(nodes) or 1.0), nodes)


def _rounding(part: TotalPart) -> float:
    return part.rounding + sum(map(_rounding, set(part.parts)))
