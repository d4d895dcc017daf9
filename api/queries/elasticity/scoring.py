"""One run whose paths carry the scores of many params."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from lundberg.api.answer import Answer
from lundberg.api.queries.desk import Desk, branch
from lundberg.api.queries.elasticity.differences import WIDE
from lundberg.api.queries.elasticity.line import ParamLine
from lundberg.compiler.likelihood.directions import STEP
from lundberg.compiler.likelihood.plan import ScorePlan, plan_scores
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.execution import weights
from lundberg.runtime.execution.driver import Ending, StoppingRule, simulate
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.process import ModelFault

_PILOT_ROOTS, _PILOT_HITS = 512, 100  # enough to tell which scores are worth their variance
_FEWEST_HITS = 25  # a run that was cut short or kept shorter has no scores to speak of
_LEAST_HITS = 500  # effective ones; a score can be as skewed as a squared draw
_PATIENT_HITS, _PATIENT_GROWTH = 8000, 3  # in a smaller sample, a tail often looks heavy by chance
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.2, 16  # of a stage, as in the driver
_PLAN_STEPS = 6e6  # about the work of a difference's plans
_SCORED_COST = 2  # a path with scores costs about as much as this many without
_DIFFERENCE_PATHS, _DIFFERENCE_FACTOR = 6000, 100  # a param's least, and its paths over a path's variance / error²
_APART = 5  # standard errors between the run's probability and the query's own, from which the run is not used


class Scoring:
    """`others` has the params that it still serves, each with the multiples of other elasticities that it needs."""

    def __init__(self, plan: ScorePlan, base: Answer, rule: StoppingRule, seed: int) -> None:
        self.others, self.tally = dict(plan.others), Tally()
        self.ending: Ending = "done"
        self._plan, self._base, self._rule, self._seed = plan, base, rule, seed

    @staticmethod
    def of(lines: Mapping[str, ParamLine], base: Answer, rule: StoppingRule, seed: int, desk: Desk) -> Scoring | None:
        """After its pilot. None if no param has a score."""
        line = next(iter(lines.values()))
        if desk.settings.tilt or not (base.diagnostics and base.method and line.is_event):
            return None
        budget, neighbours = Budget(seed, desk.deadline, rule.rel_error), {}
        for name, line in lines.items():
            if line.whole or line.has_stairs(WIDE):
                continue
            if (below := line.program_at(-STEP)) and (above := line.program_at(STEP)):
                neighbours[name] = problem_of(below, line.query, budget), problem_of(above, line.query, budget)
        try:
            plan = plan_scores(problem_of(line.program, line.query, budget), neighbours, base.method)
        except (NotApplicable, ModelFault):
            return None
        scoring, enough = Scoring(plan, base, rule, seed), _PILOT_HITS * base.paths / base.diagnostics.effective_hits
        scoring._run(rule.paths or max(_PILOT_ROOTS, math.ceil(enough)), desk)
        return scoring if scoring.others else None

    def reading(self, param: str) -> tuple[float, float]:
        """The mean score and its error. n hits that do not feel a param leave room for one in n that does."""
        tally = self._tally_of(param)
        assert tally.ratio
        return tally.ratio.mean, math.hypot(tally.standard_error, 1.5 / tally.effective_hits)

    def is_idle(self, param: str) -> bool:
        """Whether the param does nothing but change the units."""
        return param in self._plan.idle

    def keep_affordable(self, goals: Mapping[str, float]) -> None:
        """Gives up the params whose errors would be brought to these sizes more cheaply by differences."""
        assert self._base.estimate
        variance, cost = self._base.estimate.rel_error**2 * self._base.paths, self.tally.steps / self.tally.roots
        by_differences = {name: _DIFFERENCE_PATHS + _DIFFERENCE_FACTOR * variance / goals[name] ** 2 for name in goals}
        needed = {name: self.tally.roots * (self._tally_of(name).standard_error / goals[name]) ** 2 for name in goals}
        for name in sorted(goals, key=lambda name: -needed[name]):
            saved = sum(by_differences[each] + _PLAN_STEPS / max(cost, 1.0) for each in self.others)
            if _SCORED_COST * (needed[name] - self.tally.roots) > saved:
                del self.others[name]

    def grow(self, shortfall: float, desk: Desk) -> bool:
        """Runs one more stage, if the paths are too few by this factor or too few to trust."""
        shortfall = max(shortfall, _LEAST_HITS / self.tally.effective_hits)
        if self.tally.effective_hits < _PATIENT_HITS and any(map(self.doubts, self.others)):
            shortfall = max(shortfall, _PATIENT_GROWTH)
        if shortfall <= 1 or self._rule.paths or self.ending != "done":
            return False
        growth = min(max(_MARGIN * shortfall, _LEAST_GROWTH), _MOST_GROWTH)
        self._run(math.ceil((growth - 1) * self.tally.roots), desk)
        return True

    def doubts(self, param: str) -> tuple[str, ...]:
        """About a score whose variance may be infinite."""
        found = weights.diagnose(tally := self._tally_of(param))
        return weights.warnings(tally, found) if found.heavy_tail else ()

    def _tally_of(self, param: str) -> Tally:
        return self.tally.scores[list(self._plan.others).index(param)]

    def _run(self, roots: int, desk: Desk) -> None:
        rule, seed = replace(self._rule, paths=roots), branch(self._seed, self.tally.roots)
        try:
            run = simulate(self._plan.sampler, rule, seed, desk.deadline, desk.crew, desk.observe)
        except FloatingPointError:  # a path made a move that the scores cannot account for
            self.others.clear()
            return
        self.tally, self.ending = self.tally.merge(run.tally), run.ending
        few = self.tally.effective_hits < _FEWEST_HITS
        if few and run.ending == "interrupted":
            raise KeyboardInterrupt
        own, base = self.tally.estimate(), self._base.estimate
        agrees = own and base and abs(own.log_value - base.log_value) <= _APART * (own.rel_error + base.rel_error)
        if few or not agrees:
            self.others.clear()
