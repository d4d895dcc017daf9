"""Declares states and arrays of them. An array is its entries, each a state named like `x[3]`."""

from __future__ import annotations

import math
from dataclasses import replace

from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.scope import Label, StateSymbol
from lundberg.compiler.lowering.starts import start_value, starts_of
from lundberg.compiler.lowering.values import Array, Shape, Value, describe, shape_of, show
from lundberg.dsl import limits, tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const, State
from lundberg.runtime.process import Drawn, StateVariable


def declare_state(evaluator: Evaluator, node: tree.State, stationary: bool) -> None:
    scope, shared = evaluator.scope, _shared(evaluator, node)
    start = None
    if node.start is not None:
        start = start_value(evaluator, node.start, shared.name, labels=shared)
    elif not stationary:
        usual = shared.labels[0] if shared.labels else show(min(max(0, shared.low), shared.high))
        hint = f"add `= {usual}`, or the line `start stationary`"
        raise Mistake(node.name.span, f"the state `{shared.name}` has no start value", hint)
    shape = _shape(evaluator, node, start)
    indices = range(len(scope.states), len(scope.states) + math.prod(shape))
    if indices.stop > limits.STATES:
        message = f"the model has {indices.stop:,} states, past the limit of {limits.STATES:,}"
        raise Mistake(node.name.span, message, "count alike parts in one state")
    evaluator.arithmetic.widen(len(indices))
    variables = [replace(shared, name=f"{shared.name}[{i}]") for i in range(shape[0])] if shape else [shared]
    leaves = tuple(State(index, whole=not shared.real) for index in indices)
    if node.start is not None and start is not None:
        starts = starts_of(evaluator, node.start, shared.name, start, leaves)
        variables = [_started(state, value, node.start) for state, value in zip(variables, starts, strict=True)]
    scope.declare(node.name, StateSymbol(Array.of(leaves) if shape else leaves[0], leaves, shared))
    scope.states += variables


def _shared(evaluator: Evaluator, node: tree.State) -> StateVariable:
    labels: tuple[str, ...] = ()
    low, high = -math.inf, math.inf
    if isinstance(node.values, tree.Range):
        low, high = _ends(evaluator, node.values)
    elif node.values is not None:
        labels = _declare_labels(evaluator, node.values)
        low, high = 0.0, len(labels) - 1.0
    return StateVariable(node.name.text, low, high, None, evaluator.site(node.name.span), node.values is None, labels)


def _shape(evaluator: Evaluator, node: tree.State, start: Value | None) -> Shape:
    """By the size in brackets, or else by the start."""
    shape = given = shape_of(start) if start else ()
    if node.size is not None:
        size = evaluator.constant(node.size, "the size of an array").value
        if not 1 <= size <= limits.WHOLE or size % 1:
            message = f"the size of `{node.name.text}` must be a whole number from 1, but it is {show(size)}"
            raise Mistake(node.size.span, message, "round it with `floor`, and keep it above 0")
        shape = (int(size),)
    if node.start is not None and (len(given) > 1 or given not in ((), shape)):
        subject = f"`{node.name.text}` is {describe(shape)}" if len(shape) == 1 else "an array of states has one axis"
        message = f"{subject}, but its start is {describe(given)}"
        raise Mistake(node.start.span, message, "give one number for all entries, or a list with one for each")
    return shape


def _ends(evaluator: Evaluator, node: tree.Range) -> tuple[float, float]:
    role = "the end of a state's range"
    low, high = (_whole(evaluator.constant(end, role), end, role) for end in (node.low, node.high))
    if low > high or low == math.inf or high == -math.inf:
        raise Mistake(node.span, f"the range from {show(low)} to {show(high)} is empty", "put the lower end first")
    return low, high


def _whole(constant: Const, node: tree.Expression, role: str) -> float:
    value = constant.value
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


def _started(state: StateVariable, value: Const | Drawn, node: tree.Expression) -> StateVariable:
    if isinstance(value, Drawn):
        return replace(state, start=value)
    start = float(value.value) if state.real else _whole(value, node, f"the start of `{state.name}`")
    if not (math.isfinite(start) and state.low <= start <= state.high):
        message = f"`{state.name}` starts at {show(start)}, outside its range {show(state.low)}..{show(state.high)}"
        raise Mistake(node.span, message, "start it at a finite value inside the range")
    return replace(state, start=start)
