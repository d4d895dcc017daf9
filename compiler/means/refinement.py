"""Cuts an event into strata until none is a risk to the mean."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.bounds.search import bounds_of
from lundberg.compiler.laws.starts import drawn_variables
from lundberg.compiler.means.cuts import NEGLIGIBLE, StratumCut, beyond, cuts_of, far_levels, may_hide_mass
from lundberg.compiler.means.formula import SumRay, negation, rays
from lundberg.compiler.means.rare_rules import are_harmless
from lundberg.compiler.means.strata import Stratum, is_impossible, narrowed, plan_toward
from lundberg.compiler.means.survey import survey
from lundberg.compiler.plan import Bound, NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import OutOfTime

_MOST_TRIES = 60  # cuts, each of which costs a plan and a pilot
_TIME_SHARE = 0.4  # of the time that is left; planning the final strata takes about half as long again
_FIRST_SHARE = 0.85  # for the first cut, if the formula was 0 at every hit; without it a run can only say 0
_OWN_RISK, _SHARED_RISK = math.log(3.0), math.log(0.3)  # a stratum may risk so much of its own mass, or of the mean
_DANGER = math.log(20.0)  # with a risk this far above the mean, a run may end before it has seen the cause
_REFUTING_ERRORS = 5  # a pilot this many standard errors below a bound has missed something
_NOTICEABLE = math.log(3e-3)  # a share of the mean that would show beside the usual error
_LOG_LARGEST = 600.0  # a run would meet values that overflow where its pilot meets larger ones
_MOST_LOOKS = 6  # rays along which a rare shock is looked for


class Refinement:
    """The strata so far. All hits outside them have the value 0."""

    def __init__(self, problem: Problem, method: str, whole: Stratum) -> None:
        self.problem, self.method, self.strata = problem, method, [whole]
        self.unexplored = rays(whole.formula)[:_MOST_LOOKS]  # where a rare shock is not yet ruled out
        self.late, self._pilot = False, whole.survey

    @property
    def log_mean(self) -> float:
        """Of E[|V|; A]."""
        return float(np.logaddexp.reduce([-math.inf, *(stratum.log_moment(1) for stratum in self.strata)]))

    def refine(self) -> None:
        """It ends early if it would leave the run no time, and `out_of_reach` then tells what is missing."""
        problem, (whole,) = self.problem, self.strata
        try:
            if self.log_mean == -math.inf and (cut := self._wanted(whole)):
                self.problem = _hurried(problem, _FIRST_SHARE)
                self._cut(whole, cut)
            self.problem = _hurried(problem, _TIME_SHARE)
            self._cut_while_risky()
            if self._look_far():
                self._cut_while_risky()
        except OutOfTime:
            self.late = True
        self.problem = problem

    def out_of_reach(self) -> list[SumRay | Expr]:
        """The rays and conditions where mass may lie that no sampler is aimed at."""
        cuts = (cut for stratum in self.strata for cut in cuts_of(self.problem, stratum, self.log_mean))
        return list(dict.fromkeys(cut.along for cut in cuts if cut.log_risk > self.log_mean + _DANGER))

    def unsearched(self) -> list[SumRay]:
        """The rays on which the look for a rare shock failed, if the model has one and the formula grows there."""

        def suspects(by_rules: bool) -> list[SumRay]:
            return [ray for ray in self.unexplored if may_hide_mass(self.problem, self._farthest(ray), ray, by_rules)]

        if self.late and drawn_variables(self.problem.process):  # a rare start is in no table of jumps
            return self.unexplored
        found = suspects(by_rules=True)
        return suspects(by_rules=False) if found and are_harmless(self.problem, self._pilot) else found

    def refuted(self) -> Iterator[tuple[Stratum, Bound]]:
        """The strata whose sampler misses a way there, as a lower bound on the probability of the heading shows."""
        for stratum in (stratum for stratum in self.strata if stratum.heading):
            pilot = stratum.survey
            claim = pilot.log_probability + _REFUTING_ERRORS * pilot.rel_error
            derived = replace(self.problem, event=narrowed(self.problem, list(stratum.heading.values())))
            for bound in bounds_of(derived, claim, self.problem.budget.deadline):
                log_mass = stratum.log_moment(1) + bound.log_value - pilot.log_probability
                if bound.side == "lower" and bound.log_value > claim and log_mass > self.log_mean + _NOTICEABLE:
                    yield stratum, bound

    def _cut_while_risky(self) -> None:
        settled: set[Stratum] = set()  # the mean is mostly found to be larger, which lessens their risk
        for _ in range(_MOST_TRIES):
            wanted = {s: cut for s in self.strata if s not in settled and (cut := self._wanted(s))}
            if not wanted:
                return
            settled = {*self.strata} - {*wanted}
            # The stratum with the most mass tells most about the size of the mean.
            stratum = max(wanted, key=lambda s: s.log_moment(1))
            self._cut(stratum, wanted[stratum])

    def _wanted(self, stratum: Stratum) -> StratumCut | None:
        bearable = max(stratum.log_moment(1) + _OWN_RISK, self.log_mean + _SHARED_RISK)
        cuts = cuts_of(self.problem, stratum, self.log_mean)
        return next((cut for cut in cuts if cut.condition is not None and cut.log_risk > bearable), None)

    def _look_far(self) -> bool:
        """A rare shock leaves no trace in the hits, yet may carry a mean that grows with it. Says if one does."""
        found = False
        for ray in list(self.unexplored) if self.strata else ():
            reached = True
            for level in far_levels(self.problem, self._farthest(ray), ray):
                stratum, condition = self._farthest(ray), beyond(ray, level)
                far = self._inner(stratum, ray, condition)
                reached &= bool(far) or is_impossible(self.problem, stratum, condition)
                if far and far.log_moment(1) > self.log_mean + NEGLIGIBLE:
                    self._replace(stratum, _without(stratum, condition), far)
                    found = True
            if reached:
                self.unexplored.remove(ray)
        return found

    def _farthest(self, ray: SumRay) -> Stratum:
        return max(self.strata, key=lambda stratum: float(stratum.survey.shares @ stratum.survey.values(ray.formula)))

    def _cut(self, stratum: Stratum, cut: StratumCut) -> None:
        assert cut.condition is not None
        rest = [] if cut.leaves_nothing else [_without(stratum, cut.condition)]
        if not isinstance(cut.along, SumRay) and is_impossible(self.problem, stratum, cut.condition):
            self._replace(stratum, *rest)
        elif inner := self._inner(stratum, cut.along, cut.condition):
            self._replace(stratum, *rest, inner)
        else:
            failures = {**stratum.failures, cut.along: stratum.failures.get(cut.along, 0) + 1}
            self._replace(stratum, replace(stratum, failures=failures))

    def _inner(self, stratum: Stratum, along: SumRay | Expr, condition: Expr) -> Stratum | None:
        """The part of the stratum that meets the condition; None if no sampler gets there."""
        heading, conditions = {**stratum.heading, along: condition}, (*stratum.conditions, condition)
        try:
            if is_impossible(self.problem, stratum, condition):
                return None
            plan = plan_toward(self.problem, heading, conditions, self.method)
            inner = Stratum(stratum.formula, heading, conditions, survey(self.problem, plan), plan)
        except (NotApplicable, ModelFault):  # so far out the formula may overflow, or a state leave its range
            return None
        return inner if inner.log_sizes.max() < _LOG_LARGEST else None

    def _replace(self, stratum: Stratum, *parts: Stratum) -> None:
        place = self.strata.index(stratum)
        self.strata[place : place + 1] = parts


def _hurried(problem: Problem, share: float) -> Problem:
    now = time.monotonic()
    return replace(problem, budget=replace(problem.budget, deadline=now + share * (problem.budget.deadline - now)))


def _without(stratum: Stratum, condition: Expr) -> Stratum:
    return replace(stratum, conditions=(*stratum.conditions, negation(condition)), plan=None)
