"""A pilot that keeps a fixed number of paths on their way to the target, and records their family tree.

Before anything is known, paths are shared equally among the orders of magnitude of the distance's upper tail, which
pushes them to the target in any units and at any rarity. Later pilots put most paths where a fitted importance says.
A way may begin with a move that brings a path no nearer, such as into a rare regime. So the paths that lie far in the
tail of some other variable get a share of their own.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.formulas.expr import State, Time, Walk, leaves
from lundberg.runtime.loop import PathSampler, Turn, Window
from lundberg.runtime.methods.plain.by_rules import ByRules, age
from lundberg.runtime.methods.splitting.landscape import Features, Landscape
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths

MOST_MOVES = 20_000  # ends a pilot whose paths may go on hitting for ever
_FULL_SIZE_MOVES = 1000  # an older pilot has fewer paths, to bound its cost
_HOPELESS = math.log(0.01)  # rarer than this after so many moves, an event is beyond plain Monte Carlo too
_WINDOW = Window(0.5, 2.0, most_copies=64)  # narrow, so that the paths keep close to their allotted shares
_DEPTH = 30.0  # beyond this many e-folds into the tail, the paths thin out
_BY_VALUE, _BY_RANK = 4.0, 2.0  # paths that follow a fitted importance or climb it, for each that climbs the distance
_AWAY = 0.3  # of those, the share that goes the other way, where a hit may be near too: a gain raises volatility
_AWAY_DEPTH = 20.0  # they go no further, as a model need not make sense far from its target
_LEAST_HITS, _LEAST_MOVES = 100, 48  # before these, a lull in the hits may be chance
_LATE_SHARE = 0.01  # the pilot ends once the last third of its moves brought less than this share of the hits
_STALLED = 400  # or once it has come no nearer for this many moves, and for two thirds of its life
_DENSE_TURNS = 24  # snapshots are taken at every turn at first, and then this many to an e-fold of the age
_NEAR_CRUX = 6  # and this many to an e-fold of the moves that are left
_ASIDE = 0.3  # of the paths that climb the distance do so among those alone that are odd in some hidden feature
_MOST_KEPT = 16  # variables for each record, which bounds the memory
_MOST_HIDDEN = 6  # each costs two sorts at every turn
_ODD, _ODDER = (
    3.0,
    4.0,
)  # the depth in a feature's tail from which a path is odd, and the width of a class
_LEAST_SIZE_SHARE = 0.1  # an old pilot keeps this share of its paths, or its lines would die out
_EARLY_SHARE = 0.99  # of the hits, that come before the late age; roulette touches only the rest


class Unreached(NotApplicable):
    """No pilot path hit."""


@dataclass(frozen=True)
class Tree:
    """Snapshots of the living paths, end to end. Weights are per root."""

    values: Floats  # (features, records)
    log_weights: Floats
    parents: Ints  # the record of the same line in the snapshot before, or -1
    bounds: Ints  # where each snapshot begins, and the end
    spans: Floats  # the moves since the snapshot before
    hits: Floats  # the share of the whole estimate that hit from this record before the next snapshot
    log_probability: float
    moves: int
    life: float  # the mean number of moves to a hit
    late_age: float  # all but 1 % of the estimate hit within this many moves
    seen: Paths  # the roots and the records, weighed by the moves that they stand for
    thinning: int  # of a model with many variables, only every so many records are among those

    def pooled(self, earlier: Tree) -> Tree:
        """Both pilots as one, each with half the weight."""
        log_sum, count = float(np.logaddexp(earlier.log_probability, self.log_probability)), len(earlier.hits)
        return replace(
            self,
            values=np.hstack([earlier.values, self.values]),
            log_weights=np.append(earlier.log_weights, self.log_weights) - math.log(2),
            parents=np.append(earlier.parents, np.where(self.parents < 0, -1, self.parents + count)),
            bounds=np.append(earlier.bounds, self.bounds[1:] + count),
            spans=np.append(earlier.spans, self.spans),
            hits=np.concatenate([tree.hits * math.exp(tree.log_probability - log_sum) for tree in (earlier, self)]),
            log_probability=log_sum - math.log(2),
        )


@dataclass
class _Scout:
    features: Features
    guide: Landscape | None
    size: int
    opens: float  # the time before which no hit counts
    hidden: tuple[int, ...]  # features that may lead to the target before the distance shows it
    floor: float  # about the log of the probability; far lighter paths cannot matter
    crux: float  # the move that decides most, if one is known; snapshots get denser toward it
    ages: list[int] = field(default_factory=lambda: [0])  # at each turn
    nearest: tuple[float, int] = (-math.inf, 0)  # the best distance so far, and when
    fronts: list[float] = field(default_factory=lambda: [-math.inf])  # the best distance with weight enough to count
    snapshots: list[tuple[Floats, Floats, Ints, int]] = field(default_factory=list)
    seen: list[Paths] = field(default_factory=list)
    records: int = 0
    next_snapshot: int = 1
    line: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # each lane's latest record
    hits: list[tuple[Ints, Floats]] = field(default_factory=list)
    hit_count: int = 0
    log_totals: list[float] = field(default_factory=lambda: [-math.inf])  # of the hits up to each turn

    def observe(self, turn: Turn) -> None:
        paths, hit = turn.paths, turn.fates.hit
        self.line = self.line[turn.parents] if self.ages[-1] else turn.parents.copy()
        self.ages.append(now := int(age(paths)[0]))
        self.hits.append((self.line[hit], paths.log_weight[hit]))
        self.hit_count += int(hit.sum())
        self.log_totals.append(float(np.logaddexp.reduce(paths.log_weight[hit], initial=self.log_totals[-1])))
        if now >= self.next_snapshot:
            lanes = np.flatnonzero(~(hit | turn.fates.lost))
            living = paths.take(lanes)
            self.snapshots.append((self.features.of(living), living.log_weight, self.line[lanes], now))
            self.seen.append(living.take(np.arange(0, len(living), _thinning(paths))))
            span = now - (self.snapshots[-2][-1] if len(self.snapshots) > 1 else 0)
            self.seen[-1].log_weight += math.log(span * _thinning(paths))
            self.line[lanes] = self.records + np.arange(len(lanes))
            gap = min(now / _DENSE_TURNS, abs(self.crux - now) / _NEAR_CRUX)
            self.records, self.next_snapshot = self.records + len(lanes), now + int(gap)

    def log_value(self, paths: Paths) -> Floats:
        """Not an importance for all time: it is rescaled at each turn, so that the number of paths stays the same."""
        if not self.ages[-1]:
            return -paths.log_weight  # so that all roots have one window, however their starts are weighed
        values = self.features.of(paths)
        self.nearest = max(self.nearest, (float(values[0].max()), self.ages[-1]), key=lambda pair: pair[0])
        if paths.time.min() < self.opens:
            self.nearest = -math.inf, self.ages[-1]
        tails = _log_tails(values[0], paths.log_weight)
        front = values[0].max(where=tails >= self.log_totals[-1] + math.log(_LATE_SHARE), initial=-math.inf)
        self.fronts.append(float(front))
        if self._is_done():
            return np.full(len(paths), -np.inf)
        shares = _by_magnitude(tails, paths.log_weight)
        shares += _AWAY * (
            _by_magnitude(_log_tails(-values[0], paths.log_weight), paths.log_weight, _AWAY_DEPTH) - shares
        )
        if (aside := self._aside(values, paths.log_weight)) is not None:
            shares += _ASIDE * (aside - shares)
        if self.guide:
            heights = self.guide.at(values)
            shares += _BY_RANK * _by_magnitude(_log_tails(heights, paths.log_weight), paths.log_weight)
            shares += _BY_VALUE * _shares(paths.log_weight + np.minimum(heights, 0.0))
            shares /= 1 + _BY_RANK + _BY_VALUE
        size = self.size * min(max(_FULL_SIZE_MOVES / self.ages[-1], _LEAST_SIZE_SHARE), 1.0)
        return np.log(np.maximum(shares * size, 1e-300)) - paths.log_weight

    def _aside(self, values: Floats, log_weights: Floats) -> Floats | None:
        """Equal shares for each class of odd paths, such as those in a rare regime. None if none of them counts."""
        if not self.hidden:
            return None
        tails = np.array(
            [_log_tails(sign * values[feature], log_weights) for feature in self.hidden for sign in (1, -1)]
        )
        depths = tails.max() - tails.min(axis=0)
        odd = np.flatnonzero((depths > _ODD) & (tails.min(axis=0) > self.floor + math.log(_LATE_SHARE * self.size)))
        if not len(odd):
            return None
        classes = ((depths[odd] - _ODD) // _ODDER).astype(np.intp) * len(tails) + tails[:, odd].argmin(axis=0)
        shares = np.zeros(len(log_weights))
        for lanes in np.split(odd[np.argsort(classes)], np.flatnonzero(np.diff(np.sort(classes))) + 1):
            shares[lanes] = _by_magnitude(_log_tails(values[0, lanes], log_weights[lanes]), log_weights[lanes])
        return shares / float(shares.sum())

    def _is_done(self) -> bool:
        now = self.ages[-1]
        if now >= MOST_MOVES:
            hopeless = -math.inf < self.log_totals[-1] - math.log(self.size) < _HOPELESS
            raise (NoValidMethod if hopeless else NotApplicable)(
                f"the pilot's paths {'were still hitting' if self.hit_count else 'had not hit'} at its limit of "
                f"{MOST_MOVES:,} moves. If paths keep coming back, a hit is certain in the end: ask for the "
                "`exponent` λ, since the wait is then near 1/λ on average, or use `before` or a shorter `within`"
            )
        if self.nearest[0] == -math.inf or now < _LEAST_MOVES:
            return False
        if not self.hit_count:
            return now - self.nearest[1] > max(_STALLED, 2 * self.nearest[1])
        earlier = bisect_right(self.ages, 2 * now // 3) - 1
        dried_up = self.log_totals[earlier] >= self.log_totals[-1] + math.log1p(-_LATE_SHARE)
        advancing = self.fronts[-1] > self.fronts[earlier]  # a slow way may be likelier than the leaps that hit first
        return dried_up and not advancing and (self.hit_count >= _LEAST_HITS or now > _STALLED)

    def tree(self, roots: Paths) -> Tree:
        values, log_weights, parents, ages = zip(*self.snapshots, strict=True)
        sizes, total = [len(part) for part in parents], self.log_totals[-1]
        lines, hit_weights = (np.concatenate(part) for part in zip(*self.hits, strict=True))
        parts = [roots, *self.seen]
        seen = Paths(*(np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(Paths)))
        seen.log_weight -= math.log(self.size)
        return Tree(
            values=np.hstack(values),
            log_weights=np.concatenate(log_weights) - math.log(self.size),
            parents=np.concatenate(parents),
            bounds=np.cumsum([0, *sizes]),
            spans=np.repeat(np.diff(ages, prepend=0.0), sizes),
            hits=np.bincount(lines + 1, np.exp(hit_weights - total), self.records + 1)[1:].astype(np.float64),
            log_probability=total - math.log(self.size),
            moves=self.ages[-1],
            life=float(np.diff(np.exp(np.array(self.log_totals) - total)) @ self.ages[1:]),
            late_age=self.ages[bisect_right(self.log_totals, total + math.log(_EARLY_SHARE))],
            seen=seen,
            thinning=_thinning(roots),
        )


def scout(
    proposal: ByRules,
    features: Features,
    guide: Landscape | None,
    size: int,
    opens: float,
    log_probability: float,
    rng: Generator,
    deadline: float,
) -> Tree:
    pilot = _Scout(features, guide, size, opens, _hidden(features), log_probability, proposal.crux)
    PathSampler(replace(proposal, importance=pilot), _WINDOW, size).sample(rng, size, deadline, pilot.observe)
    if not pilot.hit_count:
        raise Unreached(
            f"no pilot path reached the target in {pilot.ages[-1]:,} moves: it may be out of reach, or need a single "
            "draw that is too rare to come up"
        )
    return pilot.tree(proposal.start(rng, size))


def _thinning(paths: Paths) -> int:
    return 1 + (len(paths.states) + len(paths.walks)) // _MOST_KEPT


def _hidden(features: Features) -> tuple[int, ...]:
    """The first few variables, but for one that makes up the distance by itself. States come before walks."""
    shown = leaves(features.formulas[0]) - {Time()}
    variables = [place for place, x in enumerate(features.formulas) if isinstance(x, State | Walk) and {x} != shown]
    return tuple(variables[:_MOST_HIDDEN])


def _by_magnitude(tails: Floats, log_weights: Floats, deepest: float = math.inf) -> Floats:
    """Shares that are about equal for each order of magnitude of the tail."""
    depths = tails.max() - tails
    return _shares(log_weights - tails - 2 * np.log1p(depths / _DEPTH) - np.maximum(depths - deepest, 0.0))


def _log_tails(distance: Floats, log_weights: Floats) -> Floats:
    """For each path, the weight of those that are at least as near."""
    order = np.argsort(-distance)
    ranked = -distance[order]
    tails = np.empty(len(order))
    tails[order] = np.logaddexp.accumulate(log_weights[order])[np.searchsorted(ranked, ranked, "right") - 1]
    return tails


def _shares(logs: Floats) -> Floats:
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())
