"""Cuts the law of a step into strata along a normal, each of which can be drawn from exactly.

The edges are quantiles: even in the normal score through the bulk, and even in the log of the tail beyond. So a bulk, a
power tail, the top of a bounded law and an atom at a cap are all resolved, and no unit enters. A sum or a mixture is
cut at the quantiles of the sums of its terms' strata. Only the last stratum, below the mass exp(−depth), is not thin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from lundberg.compiler.grid.importance.clouds import Cloud, gathered, sum_of_pairs
from lundberg.compiler.laws.atom import Atom, Increment, Term
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.geometry import project
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.curves.tail_table import CurveProjection
from lundberg.runtime.laws.margins.chances import least_double
from lundberg.runtime.laws.maths import covariance_root, log_difference
from lundberg.runtime.laws.projections import PointProjection, Projection
from lundberg.runtime.laws.strata import (
    SinglePoints,
    SlicedAtom,
    SlicedNormal,
    SlicedSums,
    SlicedTable,
    Stratified,
    WithRest,
)
from lundberg.runtime.numerics.arrays import Floats, Ints

# A stratum of w deviations adds about w² / 6 times the event's exponent to a path's relative variance.
_SCORES = np.append(np.arange(-4.8, -1.5, 0.3), np.arange(-1.5, 3.4, 0.15))
_LOG_STEP = 0.5  # beyond those scores. A stratum that passes the plane only in part then wastes few draws
_NODES = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)  # Gauss's, in a stratum's mass
_LARGEST = 1e200  # sums of such sizes are still doubles
_ATOM = 1e-3  # the least share of the tail that is taken for an atom, and gets a stratum of its own
_MOST_COUNTS = 100  # of a compound; each is one convolution
_FEW_TERMS = 0.25  # a Poisson sum is halved until it has this mean count, which leaves few counts to list


@dataclass(frozen=True)
class Strata:
    """`middles` are the strata's mean projections, and `cloud` is the whole law's."""

    sampler: Stratified
    masses: Floats
    middles: Floats
    rises: Floats  # from the middle to a high draw; those of independent terms add in squares
    peaks: Floats  # from the middle to a draw that is high in every term
    cloud: Cloud


class Slicer:
    def __init__(self, normal: Floats, depth: float) -> None:
        self._normal, self._least = normal, math.exp(-depth) / 100
        bulk = log_ndtr(-_SCORES)
        self._levels = np.append(bulk, np.arange(bulk[-1] - _LOG_STEP, -depth, -_LOG_STEP))
        self._quantiles = cache(self._slices)

    def of(self, step: Increment) -> Strata:
        """Raises `NotApplicable` for a law whose tail has no table."""
        normal = self._normal
        felt = [term for term in step.terms if project(normal[None], term.loading).any()]
        parts = [self._term(term) for term in felt]
        rest = replace(step, terms=tuple(term for term in step.terms if term not in felt))
        root = covariance_root(step.covariance)
        if project(normal[None], root).any():
            parts, rest = [*parts, self._gaussian(root)], replace(rest, covariance=0 * step.covariance)
        shift, others = float(normal @ step.offset), IncrementTable([rest]).sampler(0 * normal[None])
        if not parts:
            still = np.zeros(1)
            return Strata(WithRest(None, others), still + 1, still + shift, still, still, Cloud.at(shift))
        whole = reduce(lambda a, b: self._mixture([(1.0, (a, b))]), parts)
        sampler = WithRest(whole.sampler, others)
        return replace(whole, sampler=sampler, middles=whole.middles + shift, cloud=whole.cloud.moved(shift))

    @cached_property
    def standard_normal(self) -> Cloud:
        tails = np.concatenate([[0.0], self._levels, [-np.inf]])
        return self._cloud(-ndtri_exp(_inside(tails[:-1], tails[1:])), np.exp(log_difference(tails[:-1], tails[1:])))

    def _gaussian(self, root: Floats) -> Strata:
        deviation = float(np.linalg.norm(self._normal @ root))
        unit, tails = self._normal @ root / deviation, np.concatenate([[0.0], self._levels, [-np.inf]])
        edges, masses = -ndtri_exp(tails), np.exp(log_difference(tails[:-1], tails[1:]))
        signs = np.where(edges[1:] > 0, 1.0, -1.0)
        across = root - np.outer(root @ unit, unit)
        beyond = np.where(signs > 0, ndtr(-edges[1:]), ndtr(edges[:-1]))
        sampler = SlicedNormal(beyond, masses, signs, root @ unit, across[:, across.any(axis=0)])
        nodes, cloud = -ndtri_exp(_inside(tails[:-1], tails[1:])) * deviation, self.standard_normal
        return _of_nodes(sampler, masses, nodes, edges[1:] * deviation, Cloud(cloud.points * deviation, cloud.masses))

    def _term(self, term: Term) -> Strata:
        atom, loading = term.atom, term.loading
        if isinstance(atom, Blend):
            parts = (self.of(step.mapped(loading)) for step in atom.increments)
            return self._mixture([(weight, (part,)) for weight, part in zip(atom.weights, parts, strict=True)])
        if isinstance(atom, RandomSum):
            return self._compound(atom.count, self._term(Term(atom.size, loading)))
        size, lows, highs, masses, nodes = self._quantiles(atom, tuple(project(self._normal[None], loading)[0]))
        cloud = self._cloud(nodes, masses)
        if isinstance(size, PointProjection):
            chances = np.exp(log_difference(size.tails[:-1], size.tails[1:]))
            cloud = gathered(size.levels, chances, self._least)
            if len(chances) == len(masses):
                return Strata(
                    SinglePoints(loading @ size.values), chances, size.levels, 0 * chances, 0 * chances, cloud
                )
        sampler: Stratified = SlicedAtom(size, lows, highs, loading)
        if isinstance(size, CurveProjection) and len(size.runs) == len(size.direction) == 1:
            larger, smaller = size.log_tail(lows), size.log_tail(highs)
            sampler = SlicedTable(size.runs[0], size.unit, larger, smaller, loading[:, 0] / size.direction)
        return _of_nodes(sampler, masses, nodes, highs, cloud)

    def _slices(self, atom: Atom, direction: tuple[float, ...]) -> tuple[Projection, Floats, Floats, Floats, Floats]:
        """The law along the direction, and its strata's lows, highs, masses and nodes."""
        size = atom.projection(np.array(direction))
        edges = _quantiles(size, self._levels)
        before = np.nextafter(edges, -np.inf)
        with np.errstate(invalid="ignore"):
            atoms = size.log_tail(before) - size.log_tail(edges) > _ATOM
        edges = np.unique(np.concatenate([[-np.inf, np.inf], edges, before[atoms]]))
        tails = np.append(size.log_tail(edges[:-1].clip(-_LARGEST)), -np.inf)
        masses = np.exp(log_difference(tails[:-1], tails[1:]))
        held = np.flatnonzero(masses > 0)
        lows, highs = edges[held], edges[held + 1]
        nodes = _quantiles(size, _inside(tails[held], tails[held + 1]).ravel()).reshape(len(_NODES), -1)
        return size, lows, highs, masses[held], nodes.clip(np.nextafter(lows, np.inf), highs)

    def _compound(self, count: Blend, size: Strata) -> Strata:
        halvings, chances = self._counts(count)
        if len(chances) > _MOST_COUNTS:
            raise NotApplicable(f"a compound that is not Poisson takes more than {_MOST_COUNTS} counts")
        sums = [self.of(Increment.constant(0 * self._normal)), size]
        for terms in range(2, (len(chances) + 2) // 2):
            sums.append(self._mixture([(1.0, (sums[terms // 2], sums[terms - terms // 2]))]))
        whole = self._mixture([(p, (sums[n // 2], sums[n - n // 2])) for n, p in enumerate(chances) if p > 0])
        for _ in range(halvings):
            whole = self._mixture([(1.0, (whole, whole))])
        return whole

    def _counts(self, count: Blend) -> tuple[int, Floats]:
        """How often the count is halved, and the probabilities of 0, 1, 2, … in one part, down to the least mass."""
        counts, chances, halvings = np.arange(_MOST_COUNTS + 2.0), np.zeros(_MOST_COUNTS + 1), 0
        for weight, step in zip(count.weights, count.increments, strict=True):
            tails = np.where(counts <= step.offset[0], 0.0, -np.inf)
            if len(step.terms) > 1:
                raise NotApplicable("the count of a compound is a sum of draws, which has no table")
            for term in step.terms:
                atom, bare = term.atom, len(count.weights) == 1 and not step.offset[0] and term.loading.flat[0] == 1
                if bare and isinstance(atom, Closed) and atom.name == "Poisson":
                    halvings = max(math.ceil(math.log2(atom.arguments[0] / _FEW_TERMS)), 0)
                    atom = replace(atom, arguments=(atom.arguments[0] / 2**halvings,))
                tails = atom.projection(term.loading[0]).log_tail(counts - 0.5 - step.offset[0])
            chances += weight * np.exp(np.append(log_difference(tails[:-2], tails[1:-1]), tails[-2]))
        return halvings, chances[: np.flatnonzero(chances > self._least / 2**halvings)[-1] + 1]

    def _mixture(self, sums: Sequence[tuple[float, tuple[Strata, ...]]]) -> Strata:
        members = np.hstack([_members(number, terms) for number, (_, terms) in enumerate(sums)])
        measures = np.hstack([_measures(weight, terms) for weight, terms in sums])
        order = np.flatnonzero(measures[0] > self._least**2)
        order = order[np.argsort(measures[1, order], kind="stable")]
        masses, middles = measures[:2, order]

        # Equal sums stay together, and a stratum ends once the mass above it has passed the next level.
        beyond = np.append(masses[:0:-1].cumsum()[::-1], 0.0)
        lasts = np.flatnonzero(np.append(middles[1:] > middles[:-1], True))
        passed = np.searchsorted(-np.exp(self._levels), -beyond[lasts])
        crossed = np.diff(passed, prepend=0)
        lasts = lasts[(crossed > 0) | np.append(crossed[1:] > 1, True)]
        firsts, sizes = np.append(0, lasts[:-1] + 1), np.diff(lasts, prepend=-1)
        totals = np.add.reduceat(masses, firsts)
        shares = masses / totals.repeat(sizes)

        drawn = tuple(tuple(term.sampler for term in terms) for _, terms in sums)
        sampler = SlicedSums(drawn, shares.cumsum(), lasts, members[:, order], len(self._normal))
        usual, rises, peaks = np.add.reduceat(shares * measures[1:, order], firsts, axis=1)
        rises, peaks = np.hypot(middles[lasts] - usual, rises), middles[lasts] - usual + peaks
        pairs = [(a.cloud.moved(0.0, weight), b[0].cloud if b else Cloud.at(0.0)) for weight, (a, *b) in sums]
        return Strata(sampler, totals, usual, rises, peaks, sum_of_pairs(pairs, self._least))

    def _cloud(self, nodes: Floats, masses: Floats) -> Cloud:
        return gathered(nodes.ravel(), np.tile(masses / len(nodes), len(nodes)), self._least)


def _members(number: int, terms: tuple[Strata, ...]) -> Ints:
    places = np.indices((1, len(terms[0].masses), len(terms[1].masses) if len(terms) > 1 else 1)).reshape(3, -1)
    places[0] = number
    return places


def _measures(weight: float, terms: tuple[Strata, ...]) -> Floats:
    """The members' masses, middles, rises and peaks."""
    fields = zip(*((term.masses, term.middles, term.rises, term.peaks) for term in terms), strict=True)
    joins = np.multiply, np.add, np.hypot, np.add
    measures = np.array([reduce(join.outer, field).ravel() for join, field in zip(joins, fields, strict=True)])
    measures[0] *= weight
    return measures


def _of_nodes(sampler: Stratified, masses: Floats, nodes: Floats, highs: Floats, cloud: Cloud) -> Strata:
    middles = nodes.mean(axis=0)
    rises = np.where(highs < _LARGEST, highs, nodes.max(axis=0)) - middles
    return Strata(sampler, masses, middles, rises, rises, cloud)


def _inside(larger: Floats, smaller: Floats) -> Floats:
    """The log tails at the nodes between these."""
    return np.asarray(larger + np.log1p(_NODES * np.expm1(smaller - larger)))


def _quantiles(size: Projection, levels: Floats) -> Floats:
    """The least sizes whose log tails are at most the levels. Bisecting the doubles' own order finds atoms exactly."""
    far = np.full(len(levels), _LARGEST)
    return least_double(lambda x, lanes: size.log_tail(x) <= levels[lanes], -far, far)
