"""Queries."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial

from lundberg.compiler.lowering import answers
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.scope import AlreadyReported, Param, Scope, kind_of
from lundberg.compiler.lowering.values import Array, describe, shape_of, show
from lundberg.compiler.program import (
    Calculation,
    Decay,
    Deferred,
    Elasticity,
    Exponent,
    Query,
    Reply,
    Solve,
    is_probability,
)
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import InvalidModel, Unplaced, quote, suggest
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const, Draw, Expr, State, Time, Walk
from lundberg.runtime.process import Event, Site

Earlier = Mapping[str, Query | None]  # None for a query that has a mistake of its own
_Bounds = tuple[Expr | None, float, float]  # the stop, the first time and the last


def lower_query(evaluator: Evaluator, node: tree.Query, earlier: Earlier, continuous: bool) -> Query:
    site, question = evaluator.site(node.name.span), node.question
    visible = answers.visible(earlier, evaluator.scope)
    inputs = tuple(dict.fromkeys(name.text for name in answers.names_in(question) if name.text in visible))
    if any(earlier[name] is None for name in inputs):
        raise AlreadyReported
    evaluator.locals.update({name: Reply(name) for name in visible})
    try:
        outline = _question(evaluator, node, earlier, continuous)
    except answers.NeedsAnswers:
        outline = None
    if isinstance(outline, Calculation):
        return replace(outline, inputs=inputs)
    if outline and not inputs:
        return outline
    about = question.query.text if isinstance(question, tree.Solve) else None
    chance = isinstance(question, tree.Event) and question.value is None
    needed = {name: earlier[name] for name in (about,) if name}
    return Deferred(inputs, about, outline, chance, partial(_given, evaluator.scope, node, needed, continuous), site)


def _given(scope: Scope, node: tree.Query, earlier: Earlier, continuous: bool, values: Mapping[str, Fraction]) -> Query:
    evaluator = Evaluator(scope, scope.source, locals={name: Const(value) for name, value in values.items()})
    try:
        return _question(evaluator, node, earlier, continuous)
    except (Mistake, Unplaced) as mistake:
        span = mistake.span if isinstance(mistake, Mistake) else node.name.span
        where = ", ".join(f"{name} = {show(value)}" for name, value in values.items())
        raise InvalidModel([scope.source.diagnostic(span, f"{mistake.message} (for {where})", mistake.hint)]) from None


def _question(evaluator: Evaluator, node: tree.Query, earlier: Earlier, continuous: bool) -> Query:
    site = evaluator.site(node.name.span)
    match question := node.question:
        case tree.Event():
            return _event(evaluator, question, site, continuous)
        case tree.Exponent(target):
            return Exponent(_target(evaluator, target), site)
        case tree.Decay(query, param):
            if isinstance(inner := _earlier(query, earlier), Deferred):
                message = f"`decay` needs an event that is written in params, and `{query.text}` uses another query"
                raise Mistake(query.span, message, f"put a param in place of `{inner.inputs[0]}`")
            if not is_probability(inner):
                message = f"`decay` needs a probability, and `{query.text}` is not one"
                raise Mistake(query.span, message, "name a query of the form `P(...)`")
            return Decay(query.text, _scalar_param(evaluator, param), site)
        case tree.Solve(query, level, param):
            inner, varied = _earlier(query, earlier), _scalar_param(evaluator, param)
            return Solve(query.text, _log_level(evaluator, level, query, inner), varied, site)
        case tree.Elasticity(query, param):
            _earlier(query, earlier)
            return Elasticity(query.text, _scalar_param(evaluator, param), site)
        case tree.Calculation(value):
            return Calculation(_formula(evaluator, value, earlier), (), site)


def _formula(evaluator: Evaluator, node: tree.Expression, earlier: Earlier) -> Expr:
    formula = evaluator.scalar(node)
    for kind, words in ((Draw, "a law"), (State, "a state"), (Walk, "a walk"), (Time, "`t`")):
        if kind in evaluator.arithmetic.kinds(formula):
            hint = "ask for a probability or a mean, as in `P(ever U < 0)` or `E(U at 10)`"
            for name in answers.names_in(node):
                if name.text in earlier and name.text in evaluator.scope.everywhere:
                    hint = f"`{name.text}` means what was declared under that name, so give the query another"
            raise Mistake(node.span, f"a formula takes queries and params, but this one depends on {words}", hint)
    return formula


def _target(evaluator: Evaluator, node: tree.Expression) -> Expr:
    condition = evaluator.condition(node)
    evaluator.without_laws(condition, node, "a target")
    return condition


def _event(evaluator: Evaluator, node: tree.Event, site: Site, continuous: bool) -> Event:
    goals = tuple(_target(evaluator, goal.condition) for goal in node.goals)
    bounds = [_bounds(evaluator, goal, continuous) for goal in node.goals]
    for goal, own in zip(node.goals, bounds, strict=True):
        if own != bounds[0]:
            hint = "give each the same, as in `P(ever A within 10, ever B within 10)`, or put `t <= 10` in a condition"
            raise Mistake(goal.condition.span, "the parts of one query must have the same time limits", hint)
    if bounds[0][1] == math.inf and (bounds[0][0] is not None or len(goals) > 1):
        message = "`at inf` asks for the long-run share of one condition"
        raise Mistake(node.goals[-1].condition.span, message, "leave out `before`, and join conditions with `and`")
    value = None
    if node.value is not None:
        with evaluator.within(protected=True):
            value = evaluator.scalar(node.value)
        evaluator.without_laws(value, node.value, "the value of `E(...)`")
    return Event(goals, *bounds[0], value, site)


def _bounds(evaluator: Evaluator, goal: tree.Goal, continuous: bool) -> _Bounds:
    if not goal.ever and not goal.clauses:
        hint = "write `ever A`, `ever A within T`, `A at T` or `A before B`"
        raise Mistake(goal.condition.span, "this does not say when the condition is to hold", hint)
    stop, window = None, None
    for clause in goal.clauses:
        if (stop if clause.keyword.text == "before" else window) is not None:
            hint = "use one of `within`, `during` and `at`, and at most one `before`"
            raise Mistake(clause.keyword.span, f"`{clause.keyword.text}` repeats an earlier limit", hint)
        if goal.ever and clause.keyword.text == "at":
            hint = "write `A at T` for the time T alone, or `ever A within T` for any time up to T"
            raise Mistake(clause.keyword.span, "`ever` and `at` ask about different times", hint)
        if clause.keyword.text == "before":
            assert not isinstance(clause.value, tree.Range)
            stop = _stop(evaluator, clause.value)
        else:
            window = _window(evaluator, clause, continuous)
    return stop, *(window or (0.0, math.inf))


def _stop(evaluator: Evaluator, node: tree.Expression) -> Expr:
    symbol = evaluator.scope.symbols.get(node.text) if isinstance(node, tree.Name) else None
    local = evaluator.locals.get(node.text) if isinstance(node, tree.Name) else None
    if isinstance(node, tree.Number) or isinstance(symbol, Param) or isinstance(local, Reply):
        message = f"`before` takes a condition, but {evaluator.text(node)} is a number"
        raise Mistake(node.span, message, "write `within` for a limit on time")
    return _target(evaluator, node)


def _window(evaluator: Evaluator, clause: tree.TimeClause, continuous: bool) -> tuple[float, float]:
    node = clause.value
    if isinstance(node, tree.Range):
        first, last = _time(evaluator, node.low), _time(evaluator, node.high)
    else:
        last = _time(evaluator, node)
        first = last if clause.keyword.text == "at" else 0.0
    if first == math.inf and clause.keyword.text == "at":
        return first, last
    if first == math.inf:
        raise Mistake(node.span, "no path gets to the time `inf`", "give a finite time, or ask `ever` or `at inf`")
    if first > last:
        message = f"the times from {show(first)} to {show(last)} are in the wrong order"
        raise Mistake(node.span, message, "put the earlier time first")
    if continuous:
        return first, last
    steps = float(math.ceil(_snap(first))), float(math.floor(_snap(last))) if math.isfinite(last) else last
    if steps[0] > steps[1]:
        when = f"at {show(first)}" if first == last else f"from {show(first)} to {show(last)}"
        raise Mistake(node.span, f"there is no step {when}", "in discrete time `t` is a whole number; use `floor`")
    return steps


def _snap(time: float) -> float:
    """A whole number of steps that was computed in doubles, such as `exp(log(100))`, stays that number."""
    return round(time) if math.isclose(time, round(time), rel_tol=1e-13) else time


def _time(evaluator: Evaluator, node: tree.Expression) -> float:
    time = float(evaluator.constant(node, "a time limit").value)
    if time < 0:
        raise Mistake(node.span, f"the time {show(time)} is negative", "time starts at 0")
    return time


def _earlier(name: tree.Name, earlier: Earlier) -> Query:
    if name.text not in earlier:
        hint = suggest(name.text, earlier, "declare it first, as in `query ruin = P(ever U < 0)`")
        raise Mistake(name.span, f"there is no query {quote(name.text)} before this line", hint)
    query = earlier[name.text]
    if query is None:
        raise AlreadyReported
    return query


def _scalar_param(evaluator: Evaluator, name: tree.Name) -> str:
    symbol = evaluator.scope.find(name)
    if not isinstance(symbol, Param) or isinstance(symbol.value, Array):
        kind = describe(shape_of(symbol.value)) if isinstance(symbol, Param) else kind_of(symbol)
        message = f"a param with a single number is needed here, but `{name.text}` is {kind}"
        raise Mistake(name.span, message, "declare one, as in `param u = 100`, and write the model in terms of it")
    return name.text


def _log_level(evaluator: Evaluator, node: tree.Expression, name: tree.Name, query: Query) -> float:
    if isinstance(query, Solve) or (isinstance(query, Deferred) and query.about):
        raise Mistake(name.span, f"`{name.text}` is itself a `solve`", "name a query of the form `P(...)`")
    level = evaluator.constant(node, "the level of `solve`").value
    if not 0 < level < (1 if is_probability(query) else math.inf):
        wanted = "between 0 and 1" if is_probability(query) else "positive and finite"
        raise Mistake(node.span, f"the level must be {wanted}, but it is {show(level)}", "write it as in `1e-6`")
    if isinstance(level, Fraction) and level < 1e-300:  # too small for a double
        return math.log(level.numerator) - math.log(level.denominator)
    return math.log(level)
