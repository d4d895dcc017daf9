"""Lowers a model's statements in order, and assembles the program."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

from lundberg.compiler.lowering import declarations, held, loops
from lundberg.compiler.lowering.coins import with_coins
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.flows import Flows
from lundberg.compiler.lowering.overrides import match_params
from lundberg.compiler.lowering.queries import lower_query
from lundberg.compiler.lowering.rules import check_probabilities, joined_steps, lower_rule
from lundberg.compiler.lowering.scope import AlreadyReported, Param, Scope, declared_by, only_names
from lundberg.compiler.lowering.states import declare_state
from lundberg.compiler.lowering.transitions import lower_transitions
from lundberg.compiler.lowering.values import Array, doubles
from lundberg.compiler.program import Override, Program, Query
from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import Diagnostic, InvalidModel, Unplaced
from lundberg.dsl.source import Mistake, Span
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import ModelFault, Process, Rule

_WRONG_CLOCK = {
    "rate": "use `prob` or `step` rules, or write `time continuous`",
    "drift": "write `step: U += ...`, or `time continuous`",
    "noise": "write `step: U += Normal(sd=...)`, or `time continuous`",
    "prob": "use `rate` rules, or write `time discrete`",
    "step": "use `rate` rules and `drift`, or write `time discrete`",
}


def lower(model: tree.Model, overrides: Mapping[str, Override] | None = None) -> Program:
    """Fills in the params, with `overrides` in place of their own values. A `str` is an expression, as in `--set`.

    Raises `InvalidModel` with the first mistake of each statement.
    """
    with _collector_paused():
        return _Lowering(model, overrides or {}).run()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Formulas have no cycles, yet each full collection would walk all that are built, which outgrows the building."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def with_params(program: Program, params: Mapping[str, Override]) -> Program:
    return lower(program.syntax, {**program.overrides, **params})


def readable_params(model: tree.Model) -> dict[str, float | Floats]:
    """The values that the declarations give, whatever mistakes the model has."""
    declared = tuple(each for each in model.statements if isinstance(each, tree.Binding | tree.Density))
    lowering = _Lowering(replace(model, statements=declared), {})
    with suppress(InvalidModel):
        lowering.run()
    return lowering.params()


class _Lowering:
    def __init__(self, model: tree.Model, overrides: Mapping[str, Override]) -> None:
        self.model, self.given, self.overrides = model, overrides, match_params(model, overrides)
        self.scope = Scope.of(model)
        self.evaluator = Evaluator(self.scope, model.source)
        self.clock = next((s for s in model.statements if isinstance(s, tree.Clock)), None)
        self.continuous = self.clock is not None and self.clock.continuous
        self.stationary = next((s for s in model.statements if isinstance(s, tree.Stationary)), None)
        self.flows = Flows(self.evaluator.arithmetic)
        self.matrices: list[tuple[Rule, ...]] = []
        self.rules: list[Rule] = []  # `rate` or `prob`
        self.steps: list[Rule] = []
        self.queries: dict[str, Query | None] = {}
        self.errors: list[Diagnostic] = []

    def run(self) -> Program:
        if self.clock is None:
            message = "the model does not say how time passes" if self.model.statements else "the model is empty"
            hint = "start it with `time discrete` or `time continuous`"
            self.errors.append(self.model.source.diagnostic_at((1, 1), message, hint))
        for statement in self.model.statements:
            with self._reporting(_span(statement)):
                self._lower(statement)
            self.scope.broken.update(name.text for name in declared_by(statement))
            if len(self.errors) >= limits.ERRORS or self.evaluator.arithmetic.exhausted:
                break
        if not self.errors:
            with self._reporting(_span(self.model.statements[-1])):
                return self._program()
        raise InvalidModel(self.errors[: limits.ERRORS])

    @contextmanager
    def _reporting(self, span: Span) -> Iterator[None]:
        source = self.model.source
        try:
            yield
        except Mistake as mistake:
            self.errors.append(source.diagnostic(mistake.span, mistake.message, mistake.hint))
        except Unplaced as problem:
            self.errors.append(source.diagnostic(span, problem.message, problem.hint))
        except ModelFault as fault:
            self.errors.append(source.diagnostic_at(fault.site, fault.message, fault.hint))
        except InvalidModel as error:
            self.errors += error.diagnostics
        except AlreadyReported:
            pass

    def _lower(self, statement: tree.Statement) -> None:
        evaluator = self.evaluator.fresh()
        match statement:
            case tree.Clock(_, span) if statement is not self.clock:
                raise Mistake(span, "the model already has a `time` line", "remove one of them")
            case tree.Param():
                declarations.declare_param(evaluator, statement, self.overrides)
            case tree.Let() | tree.Law():
                declarations.declare_formula(evaluator, statement)
            case tree.Target():
                declarations.declare_target(evaluator, statement)
            case tree.Density():
                declarations.declare_density(evaluator, statement)
            case tree.State():
                declare_state(evaluator, statement, self.stationary is not None)
            case tree.Walk():
                declarations.declare_walk(evaluator, statement)
                held.set_range(evaluator, statement)
            case tree.Transitions() if self.clock is not None:
                self.matrices.append(lower_transitions(evaluator, statement, self.continuous))
            case tree.Rule(keyword):
                self._check_clock(keyword)
                (self.steps if keyword.text == "step" else self.rules).append(lower_rule(evaluator, statement))
            case tree.FlowRule(keyword):
                self._check_clock(keyword)
                self.flows.add(evaluator, statement)
            case tree.Repeated():
                self._repeat(evaluator, statement)
            case tree.Query():
                self._add_query(evaluator, statement)

    def _repeat(self, evaluator: Evaluator, node: tree.Repeated) -> None:
        self._check_clock(_keyword(node))
        if loops.span_of(evaluator, node.loop):
            first = len(self.steps)
            loops.repeat(evaluator, node.loop, lambda: self._lower(node.rule))
            self.steps[first:] = joined_steps(self.steps[first:], evaluator.arithmetic)
            return
        kept = self.rules, self.steps, self.flows
        self.rules, self.steps, self.flows = [], [], Flows(evaluator.arithmetic)
        try:
            with only_names():
                loops.repeat(evaluator, node.loop, lambda: self._lower(node.rule))
        finally:
            self.rules, self.steps, self.flows = kept

    def _check_clock(self, keyword: tree.Name) -> None:
        needs_continuous = keyword.text in ("rate", "drift", "noise")
        if self.clock is not None and needs_continuous != self.continuous:
            needs, has = ("continuous", "discrete") if needs_continuous else ("discrete", "continuous")
            message = f"`{keyword.text}` belongs to {needs} time, and this model's time is {has}"
            raise Mistake(keyword.span, message, _WRONG_CLOCK[keyword.text])

    def _add_query(self, evaluator: Evaluator, node: tree.Query) -> None:
        if node.name.text in self.queries:
            raise Mistake(node.name.span, f"there is already a query `{node.name.text}`", "choose another name")
        query = None
        try:
            query = lower_query(evaluator, node, self.queries, self.continuous or self.clock is None)
        finally:
            self.queries[node.name.text] = query

    def _program(self) -> Program:
        states, walks = tuple(self.scope.states), tuple(self.scope.walks)
        stationary = self.stationary if any(state.start is None for state in states) else None
        process = Process(
            continuous=self.continuous,
            states=states,
            walks=walks,
            stages=tuple(tuple(map(with_coins, stage)) for stage in self._stages()),
            drift=self.flows.drift(walks),
            noise=self.flows.noise(len(walks)),
            stationary_site=self.model.source.site(stationary.span) if stationary else None,
        )
        queries = {name: query for name, query in self.queries.items() if query}
        return Program(process, queries, self.params(), self.model, self.given, self.scope.cautions)

    def params(self) -> dict[str, float | Floats]:
        return {
            name: doubles(symbol.value) if isinstance(symbol.value, Array) else float(doubles(symbol.value))
            for name, symbol in self.scope.symbols.items()
            if isinstance(symbol, Param)
        }

    def _stages(self) -> tuple[tuple[Rule, ...], ...]:
        live = tuple(rule for rule in self.rules if rule.weight != ZERO)
        if self.continuous:
            return (tuple(rule for rules in self.matrices for rule in rules) + live,)
        stages = list(self.matrices)
        if self.rules:
            check_probabilities(self.rules)
            stages.append(live or tuple(self.rules))
        for step in self.steps:
            if step.weight != ZERO:
                stages.append((step,) if step.guard == TRUE else (step, Rule(TRUE, None, (), (), (), step.site)))
        return tuple(stages) or ((Rule(TRUE, ONE, (), (), (), (1, 1)),),)


def _span(statement: tree.Statement) -> Span:
    match statement:
        case tree.Clock() | tree.Stationary() | tree.Transitions():
            return statement.span
        case tree.Rule() | tree.FlowRule() | tree.Repeated():
            return _keyword(statement).span
    return statement.name.span


def _keyword(rule: tree.Rule | tree.FlowRule | tree.Repeated) -> tree.Name:
    return _keyword(rule.rule) if isinstance(rule, tree.Repeated) else rule.keyword
