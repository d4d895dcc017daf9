"""Params, formulas, laws and walks."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from lundberg.compiler.laws.densities import check_density
from lundberg.compiler.lowering import drawings
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.overrides import evaluate_override
from lundberg.compiler.lowering.scope import Formula, Param, WalkSymbol
from lundberg.compiler.lowering.starts import start_value, starts_of
from lundberg.compiler.lowering.values import Array, Value, describe, shape_of, show
from lundberg.compiler.program import Override
from lundberg.dsl import limits, tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const, Variable, Walk
from lundberg.runtime.process import Density, WalkVariable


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


def declare_walk(evaluator: Evaluator, node: tree.Walk) -> None:
    scope, name = evaluator.scope, node.name.text
    start = start_value(evaluator, node.value, name)
    shape = shape_of(start)
    if len(shape) > 1:
        raise Mistake(node.value.span, f"a walk cannot be {describe(shape)}", "make it a number or a vector")
    if any(isinstance(entry, Const) and math.isinf(entry.value) for entry in evaluator.arithmetic.entries(start)):
        raise Mistake(node.value.span, f"the start of `{name}` is infinite", "start it at a finite value")
    indices = range(len(scope.walks), len(scope.walks) + math.prod(shape))
    if indices.stop > limits.WALKS:
        message = f"the walks have {indices.stop:,} dimensions in all, past the limit of {limits.WALKS:,}"
        raise Mistake(node.name.span, message, "keep only the sums that the queries ask about")
    scope.declare(node.name, WalkSymbol(Array.of(map(Walk, indices)) if shape else Walk(indices.start), indices))
    for i, entry in enumerate(starts_of(evaluator, node.value, name, start, list(map(Walk, indices)))):
        scope.walks.append(WalkVariable(f"{name}[{i}]" if shape else name, entry, evaluator.site(node.name.span)))
