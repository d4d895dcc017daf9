"""Params, formulas, laws, states and walks."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from lundberg.compiler.laws.densities import check_density
from lundberg.compiler.lowering import drawings
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.overrides import evaluate_override
from lundberg.compiler.lowering.scope import Formula, Label, Param, StateSymbol, WalkSymbol
from lundberg.compiler.lowering.values import Array, Value, describe, doubles, shape_of, show
from lundberg.compiler.program import Override
from lundberg.dsl import limits, tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const, State, Variable, Walk
from lundberg.runtime.process import Density, StateVariable, WalkVariable


def declare_param(evaluator: Evaluator, node: tree.Param, overrides: Mapping[str, Override]) -> None:
    if node.name.text in overrides:
        value = evaluate_override(evaluator, node.name, overrides[node.name.text])
    else:
        value = evaluator.value(node.value)
        evaluator.require_constant(value, node.value, "a param")
    evaluator.scope.declare(node.name, Param(_with_origin(evaluator, value, node.name.text)))


def _with_origin(evaluator: Evaluator, value: Value, name: str) -> Value:
    if isinstance(value, Const):
        return Const(value.value, name)
    assert isinstance(value, Array)
    if value.in_doubles:
        return value
    evaluator.arithmetic.spend(value.entries.size / 4)
    named = (Const(c.value, name + "".join(f"[{i}]" for i in place)) for place, c in np.ndenumerate(value.entries))
    return Array.of(named, value.shape)


def declare_formula(evaluator: Evaluator, node: tree.Let | tree.Law) -> None:
    with evaluator.within(protected=True):
        value = evaluator.value(node.value)
    made = drawings.needed(evaluator.drawings, evaluator.arithmetic.entries(value)) if evaluator.drawings else ()
    evaluator.scope.declare(node.name, Formula(value, made))


def declare_target(evaluator: Evaluator, node: tree.Target) -> None:
    condition = evaluator.condition(node.value)
    evaluator.without_laws(condition, node.value, "a target")
    evaluator.scope.declare(node.name, Formula(condition, ()))


def declare_density(evaluator: Evaluator, node: tree.Density) -> None:
    with evaluator.within(protected=True):
        low, high = evaluator.scalar(node.range.low), evaluator.scalar(node.range.high)
        evaluator.locals[node.variable.text] = Variable()
        formula = evaluator.scalar(node.formula)
    for value, part in ((low, node.range.low), (high, node.range.high), (formula, node.formula)):
        evaluator.without_laws(value, part, "a density")
    if isinstance(low, Const) and isinstance(high, Const) and not low.value < high.value:
        message = f"the range from {show(low.value)} to {show(high.value)} is empty"
        raise Mistake(node.range.span, message, "put the lower end first")
    (draw,) = evaluator.draw(Density(formula, low, high), node.formula.span)
    size = evaluator.arithmetic.size(formula)
    if size > limits.DENSITY_SIZE:
        message = f"this density has more than the limit of {limits.DENSITY_SIZE} terms"
        raise Mistake(node.formula.span, message, "write it as a `Mixture` of simpler laws")
    evaluator.arithmetic.spend(200 + 10 * size)
    check_density(evaluator.drawings[-1])
    evaluator.scope.declare(node.name, Formula(draw, (evaluator.drawings[-1],)))


def declare_state(evaluator: Evaluator, node: tree.State, stationary: bool) -> None:
    scope, name = evaluator.scope, node.name.text
    if len(scope.states) >= limits.STATES:
        message = f"the model has more than the limit of {limits.STATES} states"
        raise Mistake(node.name.span, message, "count alike parts in one state")
    labels: tuple[str, ...] = ()
    low, high = -math.inf, math.inf
    if isinstance(node.values, tree.Range):
        low, high = _ends(evaluator, node.values)
    elif node.values is not None:
        labels = _declare_labels(evaluator, node.values)
        low, high = 0.0, len(labels) - 1.0
    real, site = node.values is None, evaluator.site(node.name.span)
    if node.start is not None:
        start = _start(evaluator, node.start, StateVariable(name, low, high, None, site, real, labels))
    elif stationary:
        start = None
    else:
        hint = f"add `= {labels[0] if labels else show(min(max(0, low), high))}`, or the line `start stationary`"
        raise Mistake(node.name.span, f"the state `{name}` has no start value", hint)
    variable = StateVariable(name, low, high, start, site, real, labels)
    scope.declare(node.name, StateSymbol(State(len(scope.states), whole=not real), variable))
    scope.states.append(variable)


def _ends(evaluator: Evaluator, node: tree.Range) -> tuple[float, float]:
    low, high = (_whole(evaluator, end, "the end of a state's range") for end in (node.low, node.high))
    if low > high or low == math.inf or high == -math.inf:
        raise Mistake(node.span, f"the range from {show(low)} to {show(high)} is empty", "put the lower end first")
    return low, high


def _whole(evaluator: Evaluator, node: tree.Expression, role: str) -> float:
    value = evaluator.constant(node, role).value
    if math.isfinite(value) and not -limits.WHOLE <= value <= limits.WHOLE:
        raise Mistake(node.span, f"{role} is past the limit of 2^53", "write `inf` for a range with no end")
    if math.isfinite(value) and value % 1:
        message = f"{role} must be a whole number, but it is {show(value)}"
        raise Mistake(node.span, message, "round it with `floor`, or declare the state `in real`")
    return float(value)


def _declare_labels(evaluator: Evaluator, names: tuple[tree.Name, ...]) -> tuple[str, ...]:
    places: dict[str, int] = {}
    for place, label in enumerate(names):
        if places.setdefault(label.text, place) != place:
            raise Mistake(label.span, f"the label `{label.text}` is listed twice", "remove one of them")
        evaluator.scope.declare(label, Label(frozenset([place])))
    return tuple(places)


def _start(evaluator: Evaluator, node: tree.Expression, state: StateVariable) -> float:
    role = f"the start of `{state.name}`"
    with evaluator.within(labels=state):
        start = float(evaluator.constant(node, role).value) if state.real else _whole(evaluator, node, role)
    if not (math.isfinite(start) and state.low <= start <= state.high):
        message = f"`{state.name}` starts at {show(start)}, outside its range {show(state.low)}..{show(state.high)}"
        raise Mistake(node.span, message, "start it at a finite value inside the range")
    return start


def declare_walk(evaluator: Evaluator, node: tree.Walk) -> None:
    scope, name = evaluator.scope, node.name.text
    start = evaluator.value(node.value)
    evaluator.require_constant(start, node.value, "the start of a walk")
    shape = shape_of(start)
    if len(shape) > 1:
        raise Mistake(node.value.span, f"a walk cannot be {describe(shape)}", "make it a number or a vector")
    if not np.isfinite(doubles(start)).all():
        raise Mistake(node.value.span, f"the start of `{name}` is infinite", "start it at a finite value")
    indices = range(len(scope.walks), len(scope.walks) + math.prod(shape))
    if indices.stop > limits.WALKS:
        message = f"the walks have {indices.stop:,} dimensions in all, past the limit of {limits.WALKS}"
        raise Mistake(node.name.span, message, "keep only the sums that the queries ask about")
    scope.declare(node.name, WalkSymbol(Array.of(map(Walk, indices)) if shape else Walk(indices.start), indices))
    for i, entry in enumerate(evaluator.arithmetic.entries(start)):
        assert isinstance(entry, Const)
        scope.walks.append(WalkVariable(f"{name}[{i}]" if shape else name, entry, evaluator.site(node.name.span)))
