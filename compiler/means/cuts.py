"""Foresees where a stratum's sampler would leave the mean to rare hits, and where to cut it.

A good sampler for a stratum's heading, of probability P, estimates its part of the mean with a standard deviation of
about P √E[V²] for each path. That is its *risk*. The pilot gives E[V²] where it has hits. Beyond them the tail is
continued along each ray, as an exponential or a generalised Pareto law, and the formula is evaluated there.

A point's *depth* along a ray is −log of the share of hits beyond it. All sizes are logarithms.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.laws.starts import drawn_variables
from lundberg.compiler.laws.tails import BOUNDED, Tail, worst
from lundberg.compiler.means.formula import SumRay, branches, forced, negation, rays, support
from lundberg.compiler.means.rare_rules import unseen_rules
from lundberg.compiler.means.strata import Stratum, is_impossible
from lundberg.compiler.means.survey import Survey
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Const, Expr, State, Time, Walk
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum

NEGLIGIBLE = math.log(1e-4)  # of the whole mean

_RARE_SUPPORT, _RARE_BRANCH = 0.3, 0.03  # shares of hits below which a sampler of their own repays its planning
_TAIL_SHARE = 0.15  # of the hits, to which the tail is fitted
_LIGHT_REACH, _HEAVY_REACH = 100.0, 25.0  # depths to which a fitted tail is continued
_LEAST_HEAVY_SHAPE = 0.25  # for a lognormal or Weibull tail, which has no index but is locally a power
_SHALLOWEST, _DEEPEST = 1.5, 48.0  # V² at less depth is unrelated to the ray; a sampler is not sent half as far as more
_RETREAT = 3  # a cut that no sampler reached is tried again at its depth over this
_LEAST_DEPTH = 0.5  # of a cut
_LEAST_CORRELATION = 0.25  # below this, that another coordinate moves with a ray is taken for noise
_FAR = 20.0  # a depth at which the hits' own tail has no mass left
_APART, _MOST_SHOCKS = 2.0, 3  # jumps within this factor count as one size, and only the largest are looked for
_CLEARANCE = 1e-3  # of the tail's scale; a cut keeps this far from a value that hits have, where ties would decide
_PROBES = 32  # hits that are moved along a ray


@dataclass(frozen=True)
class StratumCut:
    """The hits that meet `condition` would get a sampler of their own. It is None if that was tried in vain."""

    along: SumRay | Expr
    condition: Expr | None
    log_risk: float
    leaves_nothing: bool = False  # the formula is 0 at all other hits


def cuts_of(problem: Problem, stratum: Stratum, log_mean: float) -> Iterator[StratumCut]:
    """The best first. `log_mean` is E|V; A| as far as it is known."""
    yield from _at_branches(stratum)
    found = [cut for ray in rays(stratum.formula) if (cut := _along(problem, stratum, ray, log_mean))]
    yield from (cut for _, cut in sorted(found, key=lambda pair: -pair[0]))


def _at_branches(stratum: Stratum) -> Iterator[StratumCut]:
    survey, formula = stratum.survey, stratum.formula
    shares = survey.shares * survey.values(stratum.inside)

    def share(condition: Expr) -> float:
        return float(shares @ survey.values(condition))

    def is_open(condition: Expr) -> bool:
        return not (isinstance(condition, Const) or {condition, negation(condition)} & {*stratum.conditions})

    def cut(condition: Expr, log_risk: float, leaves_nothing: bool = False) -> StratumCut:
        return StratumCut(condition, None if condition in stratum.failures else condition, log_risk, leaves_nothing)

    seen = float(shares @ (survey.values(formula) != 0))
    if not stratum.heading and seen < _RARE_SUPPORT * shares.sum() and is_open(nonzero := support(formula)):
        yield cut(nonzero, stratum.log_moment(2) if seen else math.inf, leaves_nothing=True)
    rare = [b for b in branches(formula) if is_open(b.condition) and share(b.condition) < _RARE_BRANCH * shares.sum()]
    # A product of two rare factors shows its size only when both branches are taken.
    together = np.abs(survey.values(forced(formula, rare))) if rare else 0.0
    for branch in rare:
        sizes = np.maximum(np.abs(survey.values(forced(formula, [branch]))), together)
        chance = max(share(branch.condition), 1 / survey.effective_hits)
        square = math.log(chance) + float(log_sum(log(shares) + 2 * log(sizes)))
        yield cut(branch.condition, survey.log_probability + square / 2)


@dataclass(frozen=True)
class Profile:
    """The law of a ray's sum among the hits: as seen up to `threshold`, and fitted beyond."""

    seen: Floats  # the sum at each hit
    order: Floats  # the same, ascending
    depths: Floats  # of each hit
    threshold: float
    start: float  # the threshold's depth
    scale: float
    shape: float

    def level(self, depths: Floats) -> Floats:
        excess = np.maximum(depths - self.start, 0.0)
        fitted = self.threshold + self.scale * (np.expm1(self.shape * excess) / self.shape if self.shape else excess)
        places = np.minimum(np.searchsorted(np.sort(self.depths), depths), len(self.order) - 1)
        return np.where(depths >= self.start, fitted, self.order[places]) + _CLEARANCE * self.scale


def profile_of(problem: Problem, stratum: Stratum, ray: SumRay) -> Profile:
    survey = stratum.survey
    seen = survey.values(ray.formula)
    order = np.argsort(seen, kind="stable")
    from_here = np.cumsum(survey.shares[order][::-1])[::-1]
    depths = np.empty(len(seen))
    depths[order] = -log(from_here)
    threshold = float(seen[order][from_here >= _TAIL_SHARE][-1])
    beyond = seen > threshold
    share, tail = float(survey.shares[beyond].sum()), _tail(problem, ray)
    shape = max(1 / tail.index, _LEAST_HEAVY_SHAPE) if tail.heavy else 0.0
    if not share:  # a whole state may still step beyond all that were seen
        start = math.log(survey.effective_hits)
        whole = all(isinstance(leaf, State) and leaf.whole for leaf, _ in ray.terms)
        return Profile(seen, seen[order], depths, threshold + whole, start, whole / start, 0.0)
    excess = seen[beyond] - threshold
    scale = float(survey.shares[beyond] @ excess) / share
    if shape:
        median = np.quantile(excess, 0.5, weights=survey.shares[beyond], method="inverted_cdf")
        scale = float(median) * shape / (2**shape - 1)
    return Profile(seen, seen[order], depths, threshold, -math.log(share), scale, shape)


def _along(problem: Problem, stratum: Stratum, ray: SumRay, log_mean: float) -> tuple[float, StratumCut] | None:
    """The cut at half the depth where V² has its median, and that depth."""
    survey, profile = stratum.survey, profile_of(problem, stratum, ray)
    if not profile.scale:
        return None
    reach = _HEAVY_REACH if profile.shape else _LIGHT_REACH
    edges = profile.start + np.append(np.linspace(0, 6, 24, endpoint=False), np.geomspace(6, reach, 48))
    middles, log_cells = (edges[1:] + edges[:-1]) / 2, -edges[:-1] + np.log(-np.expm1(-np.diff(edges)))
    levels = profile.level(middles)
    log_sizes = _moved(problem, stratum, ray, levels)
    if ray in stratum.failures:  # the tail may have an end
        end = bisect_left(levels.tolist(), True, key=lambda level: is_impossible(problem, stratum, beyond(ray, level)))
        log_sizes[end:] = -np.inf
    # Under a heavy tail a run waits for its variance to settle, which the fourth moment decides.
    order = 4 if profile.shape and problem.event.first == problem.event.last else 2
    masses, powers = (log_cells + log_sum(k * log_sizes) - math.log(_PROBES) for k in (1, order))
    # What is too rare to matter to the mean will not come up, and adds no variance.
    matters = survey.log_probability + np.logaddexp.accumulate(masses[::-1])[::-1] > log_mean + NEGLIGIBLE
    near = profile.seen <= profile.threshold
    depths = np.append(profile.depths[near], middles[matters])
    powers = np.append((log(survey.shares) + order * stratum.log_sizes)[near], powers[matters])
    if (moment := float(log_sum(powers))) == -math.inf:
        return None
    median = float(np.quantile(depths, 0.5, weights=np.exp(powers - moment), method="inverted_cdf"))
    if median < _SHALLOWEST:
        return None
    depth = min(median, _DEEPEST) / 2 / _RETREAT ** stratum.failures.get(ray, 0)
    condition = beyond(ray, float(profile.level(np.array(depth)))) if depth >= _LEAST_DEPTH else None
    return median, StratumCut(ray, condition, max(survey.log_probability + moment / order, stratum.log_moment(2)))


def far_levels(problem: Problem, stratum: Stratum, ray: SumRay) -> list[float]:
    """Levels beyond all hits that a rare shock may pass: half of each jump that large, and one for all other causes.

    That one costs a plan, so at a first hit it is only for a rare rule, a random start, or a state, whose jumps are in
    no table.
    """
    profile, of_states = profile_of(problem, stratum, ray), any(isinstance(leaf, State) for leaf, _ in ray.terms)
    by_starts = not _is_time(ray) and bool(drawn_variables(problem.process))
    wanted = problem.event.first == problem.event.last or of_states or by_starts
    wanted = wanted or _has_unseen_rule(problem, stratum, ray)
    levels = [float(profile.level(np.array(_FAR)))] if wanted else []
    return sorted(levels + _shock_levels(problem, profile, ray))


def may_hide_mass(problem: Problem, stratum: Stratum, ray: SumRay, by_rules: bool) -> bool:
    """Whether a jump, or a rule if those count, is too rare for the pilot, and the formula grows beyond its hits."""
    profile = profile_of(problem, stratum, ray)
    levels = _shock_levels(problem, profile, ray)
    if by_rules and _has_unseen_rule(problem, stratum, ray):
        levels.append(float(profile.level(np.array(_FAR))) + _CLEARANCE * (abs(profile.order[-1]) or 1.0))
    return bool(levels) and bool(_moved(problem, stratum, ray, np.array(levels)).max() > stratum.log_sizes.max())


def _has_unseen_rule(problem: Problem, stratum: Stratum, ray: SumRay) -> bool:
    return not _is_time(ray) and bool(unseen_rules(problem, stratum.survey))


def _is_time(ray: SumRay) -> bool:
    """No shock moves `t`, and few samplers reach a far level of it."""
    return all(isinstance(leaf, Time) for leaf, _ in ray.terms)


def _shock_levels(problem: Problem, profile: Profile, ray: SumRay) -> list[float]:
    with suppress(NotApplicable):
        table, lifted = problem.kernel.table, problem.kernel.lifted(ray.normal(len(problem.process.walks)))
        jumps = np.where(np.isfinite(table.means), table.means, 0.0) @ lifted + table.spreads @ np.abs(lifted)
        halves = np.median(profile.seen) + np.unique(_APART ** np.floor(log(jumps[jumps > 0] / 2) / math.log(_APART)))
        return list(halves[halves > profile.order[-1]].tolist()[-_MOST_SHOCKS:])
    return []


def beyond(ray: SumRay, level: float) -> Expr:
    return apply("lt", number(level), ray.formula)


def _slopes(survey: Survey, ray: SumRay) -> Floats:
    """How each coordinate changes as the ray's sum grows by 1, by regression over the hits."""
    normal = np.zeros(len(survey.points))
    for leaf, factor in ray.terms:
        normal[-1 if isinstance(leaf, Time) else leaf.index + survey.states * isinstance(leaf, Walk)] = factor
    centred = survey.points - (survey.points @ survey.shares)[:, None]
    along = normal @ centred
    if not (spread := math.sqrt(np.square(along) @ survey.shares)):
        return normal / float(normal @ normal)
    covariances = centred @ (survey.shares * along) / spread
    related = (normal != 0) | (np.abs(covariances) > _LEAST_CORRELATION * np.sqrt(np.square(centred) @ survey.shares))
    return np.asarray(related * covariances / spread)


def _moved(problem: Problem, stratum: Stratum, ray: SumRay, levels: Floats) -> Floats:
    """(levels, probes): the value's size at some hits, once they are moved to each level."""
    survey, event = stratum.survey, problem.event
    seen, slopes = survey.values(ray.formula), _slopes(survey, ray)
    lanes = np.minimum(np.searchsorted(np.cumsum(survey.shares), (np.arange(_PROBES) + 0.5) / _PROBES), len(seen) - 1)
    points = survey.points[:, None, lanes] + slopes[:, None, None] * (levels[:, None] - seen[lanes])
    whole = [place for place, state in enumerate(problem.process.states) if not state.real]
    points[whole] = np.rint(points[whole])
    possible = (event.first <= points[-1]) & (points[-1] <= event.last) | (event.first == event.last)
    for values, state in zip(points, problem.process.states, strict=False):
        possible &= (state.low <= values) & (values <= state.high)
    for goal in event.goals:  # one that was met earlier, or just on its border, need not hold at the hit
        possible &= (survey.values(goal, points) != 0) | (survey.values(goal)[lanes] == 0)
    return log(np.abs(survey.values(stratum.value, points)) * possible)


def _tail(problem: Problem, ray: SumRay) -> Tail:
    """Of the walks' jumps along the ray. A late hit is as likely as the jumps toward the target are heavy."""
    normal = ray.normal(len(problem.process.walks))
    with suppress(NotApplicable):
        kernel = problem.kernel
        if normal.any():
            return kernel.table.tail(kernel.lifted(normal))
        if ray.terms == ((Time(), 1.0),):
            return worst(kernel.table.tail(n) for p in problem.targets.goals[0] for n in kernel.lifted(p.normals))
    return BOUNDED
