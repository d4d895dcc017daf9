"""A pilot run that keeps where its paths hit. It only steers, so nothing in it can bias an answer."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.decoding import decoded
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.loop import PathSampler, Turn
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import effective_size, log_sum
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.spec import Simulation

_FIRST_ROOTS, _MOST_ROOTS = 256, 20_000
_WANTED_HITS = 400  # effective ones, which put forty beyond the last decile
_FEWEST_HITS = 12  # effective ones; a sampler with fewer does not reach its event
_STEPS = 2e6  # a pilot grows no further than this, which is about a twentieth of a second
_MOST_STEPS, _MOST_PASSES = 1e8, 20_000  # a pilot that needs more is of paths too long for any run
_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class Survey:
    """Weighted hits. `points` holds the states, the walks and the time, one column for each hit."""

    points: Floats
    states: int
    shares: Floats  # they add up to 1
    log_probability: float
    rel_error: float  # of that probability
    second_moment: float  # of a root's weight, over its squared mean
    cost: float  # steps of a root

    @cached_property
    def effective_hits(self) -> float:
        return 1 / float(self.shares @ self.shares)

    def frame(self, points: Floats) -> Frame:
        return Frame(points[: self.states], points[self.states : -1], points[-1])

    def values(self, formula: Expr, points: Floats | None = None) -> Floats:
        """At the hits, or at other points. An undefined value counts as 0."""
        points = self.points if points is None else points
        values = np.nan_to_num(evaluate(formula, self.frame(points)), posinf=_LARGEST, neginf=-_LARGEST)
        return np.broadcast_to(values, points.shape[1:])


def sampler_of(plan: Plan) -> PathSampler:
    if not (isinstance(plan.spec, Simulation) and isinstance(plan.spec.sampler, PathSampler)):
        raise NotApplicable("its method follows no paths")
    return plan.spec.sampler


def survey(problem: Problem, plan: Plan) -> Survey:
    """Raises `NotApplicable` if too few paths hit."""
    sampler, rng, log = sampler_of(plan), pilot_generator(problem.budget), _Logbook()
    sampler = replace(sampler, proposal=sampler.proposal.for_an_observer())
    roots, more, hits = np.empty(0), _FIRST_ROOTS, 0.0
    while more >= _FIRST_ROOTS:
        roots = np.append(roots, sampler.sample(rng, more, problem.budget.deadline, log.note).log_weights)
        if log.hits:
            hits = effective_size(roots)
        wanted = len(roots) * _WANTED_HITS / max(hits, 1.0)
        affordable = len(roots) * _STEPS / max(log.steps, 1) * (1 if hits >= _FEWEST_HITS else 8)
        more = int(min(wanted, affordable, _MOST_ROOTS)) - len(roots)
    if hits < _FEWEST_HITS:
        raise NotApplicable(f"{len(roots):,} pilot paths were worth only {hits:.0f} hits")
    log_weights = np.concatenate([paths.log_weight for paths in log.hits])
    return Survey(
        points=np.hstack([_points(problem, plan, paths) for paths in log.hits]),
        states=len(problem.process.states),
        shares=np.exp(log_weights - log_sum(log_weights)),
        log_probability=float(log_sum(roots)) - math.log(len(roots)),
        rel_error=1 / math.sqrt(hits),
        second_moment=len(roots) / hits,
        cost=max(log.steps / len(roots), 1.0),
    )


class _Logbook:
    def __init__(self) -> None:
        self.hits: list[Paths] = []
        self.steps = self.passes = 0

    def note(self, turn: Turn) -> None:
        self.steps, self.passes = self.steps + turn.fates.steps, self.passes + 1
        if self.steps > _MOST_STEPS or self.passes > _MOST_PASSES:
            raise NotApplicable("its paths are too long")
        if len(lanes := np.flatnonzero(turn.fates.hit & (turn.paths.log_weight > -np.inf))):
            self.hits.append(turn.paths.take(lanes))


def _points(problem: Problem, plan: Plan, paths: Paths) -> Floats:
    return np.vstack([*decoded(problem.process, plan, paths.states, paths.walks), paths.time])
