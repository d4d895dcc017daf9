"""The values at which a search has run a query or been refused, and the warnings among them that bear on its root."""

import re
from dataclasses import dataclass, field

from lundberg.api.answer import Answer, Audit
from lundberg.compiler.plan import Plan

_NUMBERS = re.compile(r"[-+]?\d[\d,.]*(e[-+]?\d+)?")  # warnings that differ only in these are one
_ON_THE_ROOT = 1e-9  # in logs; a computed value this near the level needs no neighbour
_NEARBY = 2  # a refusal is told if it is within this many times the distance of the runs that bear on the root


def kind_of_warning(warning: str) -> str:
    return _NUMBERS.sub("", warning)


@dataclass(frozen=True)
class Trial:
    x: float
    y: float  # the log of the query over its level; NaN if the run gave no value
    plan: Plan | None  # None for a query that rests on others
    answer: Answer
    rough: bool


@dataclass
class Logbook:
    """Simulated values within `reach` of the level, in logs, give the root its place or its slope."""

    param: str
    reach: float
    is_probability: bool
    deadline: float
    trials: list[Trial] = field(default_factory=list)
    refusals: dict[float, str] = field(default_factory=dict)

    def nearest(self, root: float) -> Trial:
        return min(reversed(self.trials), key=lambda trial: abs(trial.x - root))

    def warnings(self, root: float) -> tuple[str, ...]:
        """Each kind once, from the run nearest the root that has it. Those of other runs say where they arose."""
        bearing = self._bearing(root)
        unaudited = self.is_probability and all(trial.rough for trial in bearing)  # as where the query jumps
        found: dict[str, str] = {}
        for trial in bearing:
            warnings, estimate = trial.answer.warnings, trial.answer.estimate
            if unaudited and estimate and trial.plan and trial.answer.paths:
                warnings += Audit(trial.plan, self.deadline).of_probability(estimate)
            for warning in warnings:
                place = "" if trial is bearing[0] else f"at {self.param} = {trial.x:.6g}: "
                found.setdefault(kind_of_warning(warning), place + warning)
        span = max(abs(trial.x - root) for trial in bearing)
        return (*found.values(), *self.refusal(root, _NEARBY * span))

    def refusal(self, x: float, distance: float) -> tuple[str, ...]:
        """The nearest one, if it is within that distance."""
        near = sorted((at for at in self.refusals if abs(at - x) <= distance), key=lambda at: abs(at - x))
        return tuple(f"the query was refused at {self.param} = {at:.6g}: {self.refusals[at]}" for at in near[:1])

    def _bearing(self, root: float) -> list[Trial]:
        """Nearest first. A later run at one value replaces an earlier one."""
        trials = sorted({trial.x: trial for trial in self.trials}.values(), key=lambda trial: abs(trial.x - root))
        if not trials[0].answer.paths and abs(trials[0].y) < _ON_THE_ROOT:
            return trials[:1]
        sides = [next((t.x for t in trials if (t.x - root) * side > 0), None) for side in (-1, 1)]
        return [t for t in trials if t is trials[0] or t.x in sides or (t.answer.paths and abs(t.y) <= self.reach)]
