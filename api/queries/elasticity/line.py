"""One query along one param. A place on the line is an offset s: the param times exp(s), or times 1 + s if whole."""

from __future__ import annotations

import math
from contextlib import suppress

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import ModelError, Refused
from lundberg.api.queries.counts import counts_from_a_fraction, is_staircase, takes_whole_values
from lundberg.api.queries.desk import Ask, Desk, branch
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.plan import Plan
from lundberg.compiler.program import Calculation, Deferred, Elasticity, Program, Solve, alike, named_by
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Computation, OutOfTime


class ParamLine:
    def __init__(self, program: Program, query: str, param: str, seed: int, desk: Desk, ask: Ask) -> None:
        self.program, self.query, self.param, self.desk = program, query, param, desk
        self.value = float(program.params[param])
        self.whole = takes_whole_values(program, query, param) or counts_from_a_fraction(program, query, param)
        self.obstacle = ""  # why the last place that failed has no value
        self.paths = 0
        self.finer: float | None = None  # the relative error that computed values should have, if they can
        self._seed, self._ask, self._seeds = seed, ask, 0
        self._programs: dict[float, Program | None] = {0.0: program}
        self._plans: dict[float, Plan | None] = {}

    def value_at(self, offset: float) -> float:
        return self.value + round(self.value * offset) if self.whole else self.value * math.exp(offset)

    def label(self, offset: float) -> str:
        return f"{self.param} = {self.value_at(offset):.6g}"

    def new_seed(self) -> int:
        self._seeds += 1
        return branch(self._seed, self._seeds)

    @property
    def has_plans(self) -> bool:
        """Whether one plan answers the query."""
        return self.program.is_direct(self.query) and not isinstance(self.program.queries[self.query], Solve)

    @property
    def is_event(self) -> bool:
        return isinstance(self.program.queries[self.query], Event)

    def program_at(self, offset: float) -> Program | None:
        if offset not in self._programs:
            try:
                with public_errors():
                    self._programs[offset] = with_params(self.program, {self.param: self.value_at(offset)})
            except ModelError as error:
                self._programs[offset] = None
                self.fail(offset, error.diagnostics[0].message)
        return self._programs[offset]

    def plan_at(self, offset: float) -> Plan | None:
        if offset not in self._plans:
            program = self.program_at(offset)
            plan = self._finer_plan(program) if program else None
            if program and not plan:
                try:
                    with public_errors(program.syntax.source):
                        plan = self.desk.plan(program, self.query, self._seed)
                except (ModelError, Refused) as error:
                    self.fail(offset, _reason(error))
            self._plans[offset] = plan
        return self._plans[offset]

    def refine(self, rel_error: float) -> None:
        self.finer, self._plans = rel_error, {}

    def _finer_plan(self, program: Program) -> Plan | None:
        if self.finer:
            with suppress(ModelError, Refused), public_errors(program.syntax.source):
                plan = self.desk.plan(program, self.query, self._seed, self.finer)
                return plan if isinstance(plan.spec, Computation) else None
        return None

    def answer_at(self, offset: float, rule: StoppingRule) -> Answer | None:
        """Raises `OutOfTime` or `KeyboardInterrupt` if the run is cut short."""
        program, plan = self.program_at(offset), self.plan_at(offset) if self.has_plans else None
        if program is None or (self.has_plans and plan is None):
            return None
        try:
            with public_errors(program.syntax.source):
                seed = self.new_seed()
                answer = (
                    self.desk.run(plan, rule, seed) if plan else self._ask(program, self.query, rule, seed, self.desk)
                )
        except (ModelError, Refused) as error:
            self.fail(offset, _reason(error))
            return None
        self.paths += answer.paths
        if answer.ending != "done":
            raise KeyboardInterrupt if answer.ending == "interrupted" else OutOfTime
        return answer

    def fail(self, offset: float, reason: str) -> None:
        self.obstacle = f"at {self.label(offset)}, {reason}"

    def has_stairs(self, step: float) -> bool:
        """Whether the model's form shows that the query moves in steps. A difference could miss them by chance."""
        other = self.program_at(step) or self.program_at(-step)
        return other is not None and is_staircase(self.program, other, self.query)

    def is_idle(self, step: float) -> bool:
        """Whether the query is the very same question on both sides, as far as the model is valid there."""
        others = [other for offset in (-step, step) if (other := self.program_at(offset))]
        return bool(others) and not any(differs(self.program, other, self.query, self.param) for other in others)


def differs(a: Program, b: Program, query: str, param: str) -> bool:
    """Whether the query asks anything else in `b`, which is `a` at another value of the param."""
    moved, same_process = set[str](), alike(a.process, b.process)
    for name in a.behind(query):
        asked = a.queries[name]
        outline = asked.outline if isinstance(asked, Deferred) else asked
        inputs = named_by(asked)
        if isinstance(outline, Solve) and outline.param == param:  # the search sets the param itself
            inputs = asked.inputs if isinstance(asked, Deferred) else ()
        own = outline is not None and alike(asked, b.queries[name])
        if not (own and (same_process or isinstance(outline, Calculation | Solve | Elasticity))) or moved & {*inputs}:
            moved.add(name)
    return query in moved


def _reason(error: ModelError | Refused) -> str:
    return error.diagnostics[0].message if isinstance(error, ModelError) else str(error)
