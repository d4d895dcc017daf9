"""The sampler for a corner of a walk with independent increments."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.algebra import number
from lundberg.compiler.laws.geometry import common_span
from lundberg.compiler.methods.tilt.corners.minimax import normal_ends
from lundberg.compiler.methods.tilt.corners.steps import RowSteps, narrow_root, own_and_shared, steps_in_rows
from lundberg.compiler.methods.tilt.corners.surges import shocks_of
from lundberg.compiler.methods.tilt.corners.timing import Lattices, Timing
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.methods.tilt.corners.ends import Ends, OwnJumps, PooledEnds
from lundberg.runtime.methods.tilt.corners.motion import RowMotion
from lundberg.runtime.methods.tilt.corners.sampler import Arrivals, CornerSampler
from lundberg.runtime.methods.tilt.corners.visits import FlowVisits, StepVisits, Visits
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.region import Piece
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.spec import check_deadline

_POOLS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
_HALF_VARIANCE = 0.35  # of a pair's weight given one half, summed over the two: 2 (2 / √3 − 1) for normal sums
_OTHER_VARIANCE = 0.5  # what the time and the share add, which no pool lowers
_PAIRS_A_DRAW, _DRAWS_A_ROW, _DRAWS_A_PASSAGE = 4, 12, 4  # costs: of pairs, of a row's end, of two rows' crossings
_VISITS_SPAN = 16.0  # over the variance of λ·S in a step: by then a path has left the corner for good
_SPAN_NOISE = 2.5  # Σ λ σ √span, at which the variance was least; for the drift, Σ λ |drift| span is 1
_SPAN_SHARE = 0.25  # of the likeliest time, at most
_MARGIN, _ROUNDING = 0.4, 1e-9  # of B: in deviations of the noise over a span, and in usual moves
_FINENESS, _GRAINS = 0.7, 4  # of the ladder, in deviations of the time; and cells of time in a span
_ROUTE_ROUNDS, _ROUTE_PATHS, _LEAST_SHARE = 20, 100, 1 / 300  # as for a plane, in `steadiness`
_PILOT_DRAWS, _PILOT_ROOTS = 300_000, (24, 400)  # at each rung


def corner_sampler(problem: Problem, aim: Aim) -> CornerSampler:
    """Raises `NotApplicable` if a pilot finds that the tilt does not lead into the corner."""
    # The watch's rows allow for rounding. Those after the polyhedron's own are about time.
    piece, count, units = problem.kernel_watch.pieces[0], len(aim.rows), aim.rows.units
    assert piece.fixed_levels is not None
    normals, slopes = piece.normals[:count, :-1] * units[:, None], piece.normals[:count, -1] * units
    gaps = piece.fixed_levels[:count] * units - normals @ problem.kernel.origin
    steps = steps_in_rows(problem.kernel, normals, slopes)
    return _Corner(problem, aim, steps, slopes, gaps, aim.multipliers / units).sampler()


@dataclass(frozen=True)
class _Corner:
    """Each row is measured in its usual move."""

    problem: Problem
    aim: Aim
    steps: RowSteps
    slopes: Floats
    gaps: Floats
    tilt: Floats

    def sampler(self) -> CornerSampler:
        aim, whole, count = self.aim, not self.problem.kernel.continuous, len(self.gaps)
        visits, wider, ends = self._visits()
        time = max(aim.time, ends[0])
        self._require_one_route(math.ceil(time) if whole else time)
        growth = abs(float(aim.tilt.value[0] + aim.multipliers @ aim.rows.slopes))
        fineness = _FINENESS / max(math.sqrt(aim.exponent / 2), growth * time, 2.0)
        grain = visits.span / _GRAINS if isinstance(visits, FlowVisits) else 1.0
        timing = Timing(*ends, time, fineness, whole, grain, self._lattices(wider))
        arrivals, pool = self._arrivals(wider, timing.rungs)

        pace = sum(ticking.pace(self.tilt) for ticking in self.steps.tickings)
        points = count * (1.0 if whole else pace)
        pooled = pool * sum(ticking.pace(self.tilt) * len(ticking.jumps) for ticking in self.steps.tickings)
        fixed = count * (_DRAWS_A_ROW + pool**2 / _PAIRS_A_DRAW)
        passages = _DRAWS_A_PASSAGE * count**2 * bool(visits and not whole and self.steps.covariance.any())
        cells = (count + 4.0 * pool + passages, max(points + passages * pace, pooled / count))
        draws = (fixed + 2 * passages, (points + passages * pace) * bool(visits) + pooled)
        if visits is None:
            return CornerSampler(time, arrivals, None, cells, draws)
        roots = int(np.clip(_PILOT_DRAWS / (fixed + (pooled + points) * time), *_PILOT_ROOTS))
        return CornerSampler(timing.law(arrivals, roots, self.problem.budget), arrivals, visits, cells, draws)

    def _lattices(self, gaps: Floats) -> Lattices:
        kernel, rows = self.problem.kernel, self.aim.rows
        spans, speeds = np.zeros(len(gaps)), self.steps.drift.copy()
        for row in np.flatnonzero(self.steps.covariance.diagonal() == 0):
            if found := kernel.table.lattice_points(rows.normals[row]):
                firsts, unit = found[0][kernel.law], rows.units[row]
                base = 0.0 if kernel.continuous else firsts[0]
                spans[row] = (common_span(np.append(firsts - base, found[1])) or 0.0) * unit
                speeds[row] = speeds[row] if kernel.continuous else base * unit + self.slopes[row]
        kept = spans > 0
        return Lattices(spans[kept], speeds[kept], gaps[kept], self.tilt[kept])

    def _require_one_route(self, time: float) -> None:
        """A row's weight is at most its Chernoff bound. If their mean is near that, unseen routes hold little."""
        steps, tilt, budget = self.steps, self.tilt, self.problem.budget
        clocks = tuple(ticking.clock(tilt) for ticking in steps.tickings)
        tilted = RowMotion(steps.drift + steps.covariance @ tilt, narrow_root(steps.covariance), clocks)
        rng, sums = pilot_generator(budget), np.zeros(len(tilt))
        for _ in range(_ROUTE_ROUNDS):
            check_deadline(budget.deadline)
            excess = tilted.over(rng, np.full(_ROUTE_PATHS, time)) - self.gaps[:, None]
            sums += (np.exp(-tilt[:, None] * np.abs(excess)) * (excess >= 0)).sum(axis=1)
            if sums.min() > _LEAST_SHARE * _ROUTE_ROUNDS * _ROUTE_PATHS:
                return
        raise NotApplicable("tilted paths seldom end just beyond one of the corner's planes")

    def _visits(self) -> tuple[Visits | None, Floats, tuple[float, float]]:
        """With the gaps to the orthant in which paths end, and the first and last time at which they do."""
        first, last, steps = self.aim.rows.first, self.aim.rows.last, self.steps
        if first == last:
            return None, self.gaps, (first, last)
        clocks = tuple(ticking.clock(0 * self.tilt) for ticking in steps.tickings)
        motion = RowMotion(steps.drift, narrow_root(steps.covariance), clocks)
        if not self.problem.kernel.continuous:
            theta = self.aim.tilt.theta[0]
            variance = float(np.nan_to_num(theta @ self.problem.kernel.covariance @ theta, nan=np.inf))
            span = math.ceil(min(_VISITS_SPAN / max(variance, 1e-300), self.aim.time, last - first))
            return StepVisits(motion, self.gaps, first, last, max(span, 2)), self.gaps, (max(first, 1.0), last)

        deviations, sinking = np.sqrt(steps.covariance.diagonal()), np.maximum(-steps.drift, 0.0)
        # The span solves by_root √span + by_time span = 1, as a path needs a fair chance to stay in B.
        by_root = float(self.tilt @ deviations) / _SPAN_NOISE
        by_time = float(self.tilt @ np.abs(steps.drift)) + sum(t.rate or 0.0 for t in steps.tickings if t.falls)
        slowness = (by_root + math.sqrt(by_root**2 + 4 * by_time)) / 2
        length = 1 / max(slowness**2, 1 / (_SPAN_SHARE * self.aim.time))
        wider = self.gaps - _MARGIN * deviations * math.sqrt(length) - sinking * length - _ROUNDING
        return FlowVisits(motion, self._watch(), wider, length), wider, (first, last + length)

    def _watch(self) -> Watch:
        count, piece = len(self.gaps), self.problem.kernel_watch.pieces[0]
        times = np.c_[np.zeros((len(piece.levels) - count, count)), piece.normals[count:, -1]]
        levels = (*map(number, self.gaps.tolist()), *piece.levels[count:])
        return Watch((Piece(TRUE, np.vstack([np.eye(count, count + 1), times]), levels),), (0,), 1, np.ones(count))

    def _arrivals(self, gaps: Floats, rungs: Floats) -> tuple[Arrivals, int]:
        """With the size of its pools, or 0."""
        steps, tilt, pool = self.steps, self.tilt, 0
        ends: Ends
        if self._is_mostly_normal():
            shocks = shocks_of(steps.tickings, tilt, self.aim.exponent, with_own=True)
            drift = steps.drift + sum(ticking.drift(tilt) for ticking in steps.tickings)
            ends = normal_ends(steps.covariance, tilt, rungs, gaps - np.outer(rungs, drift))
        else:
            shared = [ticking for ticking in steps.tickings if not ticking.private]
            shocks, pool = shocks_of(shared, tilt, self.aim.exponent, with_own=False), self._pool()
            own: list[list[OwnJumps]] = [[] for _ in gaps]
            for ticking in steps.tickings:
                clock = None if ticking.private else shared.index(ticking)
                for jump in (jump for jump in ticking.jumps if len(jump.rows) == 1):
                    own[jump.rows[0]].append(OwnJumps(jump.law(tilt), clock, ticking.pace(tilt)))
            variances, common = own_and_shared(steps.covariance)
            ends = PooledEnds(tilt, narrow_root(common), np.sqrt(variances), tuple(map(tuple, own)), pool)
        growth = sum(ticking.growth(tilt) for ticking in steps.tickings)
        return Arrivals(gaps, steps.drift, tilt, shocks, growth, ends), pool

    @cached_property
    def _own_jumps(self) -> tuple[Floats, Floats]:
        """For each row, in a unit of time: their number under the tilt, and about their variance."""
        paces, variances = np.zeros((2, len(self.gaps)))
        for ticking in self.steps.tickings:
            for jump in (jump for jump in ticking.jumps if len(jump.rows) == 1):
                paces[jump.rows] += (pace := ticking.pace(self.tilt))
                shift = jump.cumulant(self.tilt)[1][jump.rows] if ticking.private else 0.0
                variances[jump.rows] += pace * (np.square(jump.table.spreads[0]) + np.square(shift))
        return paces, variances

    def _is_mostly_normal(self) -> bool:
        """Pools serve the rows' own draws, of any law, and `NormalEnds` the whole Gaussian part. Take the larger."""
        common = own_and_shared(self.steps.covariance)[1]
        ranks = np.linalg.eigvalsh(common)[:-1].sum()  # one common factor does pools little harm
        return bool(self._own_jumps[1].sum() <= max(ranks, 0.0))

    def _pool(self) -> int:
        """The size that makes variance times work least, by the local limit theorem."""
        paces, variances = (self.aim.time * each for each in self._own_jumps)
        deviations = np.sqrt(variances + self.aim.time * self.steps.covariance.diagonal())
        of_pairs = 1 + self.tilt * deviations * math.sqrt(math.pi / 2)
        of_halves = _HALF_VARIANCE + 1 / np.maximum(paces, 1.0)
        logs = np.log1p(of_halves[:, None] / _POOLS + of_pairs[:, None] / _POOLS**2).sum(axis=0)
        work = _DRAWS_A_ROW + (_POOLS + 2) * (2 + paces.mean()) + _POOLS**2 / _PAIRS_A_DRAW
        return int(_POOLS[np.argmin(work * (np.expm1(np.minimum(logs, 600)) + _OTHER_VARIANCE))])
