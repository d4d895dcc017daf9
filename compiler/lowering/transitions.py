"""`transitions x = MATRIX`, as rules."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lundberg.compiler.algebra import look_up, number
from lundberg.compiler.laws.starts import sample_of_starts
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.scope import StateSymbol, kind_of
from lundberg.compiler.lowering.values import Array, describe, doubles, shape_of, show
from lundberg.dsl import tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, State, Table
from lundberg.runtime.laws.families.family import SLACK
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Assignment, Process, Row, Rule, StateVariable


def lower_transitions(evaluator: Evaluator, node: tree.Transitions, continuous: bool) -> tuple[Rule, ...]:
    symbol = _finite_state(evaluator, node.state)
    state, (leaf,) = symbol.variable, symbol.leaves
    size = int(state.high - state.low) + 1
    matrix = evaluator.value(node.matrix)
    if not isinstance(matrix, Array) or matrix.shape != (size, size):
        message = f"`{state.name}` has {size} values, but this is {describe(shape_of(matrix))}"
        raise Mistake(node.matrix.span, message, f"give {describe((size, size))}; a range includes both its ends")
    evaluator.without_laws(matrix, node.matrix, "a `transitions` matrix")
    if matrix.constant:
        _check(doubles(matrix), node.matrix, state, continuous)
        return (_draw_a_row(evaluator, node, leaf, matrix, continuous),)
    _check(_at_start(evaluator, matrix, leaf), node.matrix, state, continuous)
    return tuple(_rule_for_each_entry(evaluator, node, leaf, matrix, continuous))


def _finite_state(evaluator: Evaluator, name: tree.Name) -> StateSymbol:
    symbol = evaluator.scope.find(name)
    if not isinstance(symbol, StateSymbol):
        message = f"`transitions` moves a state, and `{name.text}` is {kind_of(symbol)}"
        raise Mistake(name.span, message, f"declare it as in `state {name.text} in 0..2 = 0`")
    if isinstance(symbol.value, Array):
        hint = f"move its entries with `for` rules, as in `for i in 0..n - 1 rate 2: {name.text}[i] = 1`"
        raise Mistake(name.span, f"`transitions` moves one state, and `{name.text}` is an array", hint)
    if math.isinf(symbol.variable.high - symbol.variable.low):
        message = f"`{name.text}` has infinitely many values, so no matrix can move it"
        raise Mistake(name.span, message, "give it a finite range, or move it with rules")
    return symbol


def _check(matrix: Floats, node: tree.Expression, state: StateVariable, continuous: bool) -> None:
    def refuse(row: int, fault: str, hint: str) -> Mistake:
        value = state.labels[row] if state.labels else show(state.low + row)
        span = node.items[row].span if isinstance(node, tree.Vector) else node.span
        return Mistake(span, f"the row for {state.name} = {value} {fault}", hint)

    if continuous:
        wanted, hint = 0, "in continuous time the matrix is a generator: rates off the diagonal, minus their sum on it"
    else:
        wanted, hint = 1, "in discrete time each row holds probabilities that sum to 1; a third is `1/3`"
    if not np.isfinite(matrix).all():
        raise refuse(int(np.argmin(np.isfinite(matrix).all(axis=1))), "has an entry that is not finite", hint)
    negative = matrix < 0
    if continuous:
        np.fill_diagonal(negative, False)
    if negative.any():
        row, column = np.argwhere(negative)[0]
        raise refuse(int(row), f"has the negative entry {show(matrix[row, column])}", hint)
    with np.errstate(over="ignore"):
        sums = matrix.sum(axis=1)
        wrong = np.abs(sums - wanted) > SLACK * (np.abs(matrix.diagonal()) if continuous else 1)
        if wrong.any():
            if np.allclose(matrix.sum(axis=0), wanted, atol=SLACK):
                hint = f"the columns sum to {wanted}: each row must be one value to move from, so use `transpose(...)`"
            row = int(np.argmax(wrong))
            raise refuse(row, f"sums to {show(sums[row])}, not {wanted}", hint)


def _draw_a_row(evaluator: Evaluator, node: tree.Transitions, leaf: State, matrix: Array, continuous: bool) -> Rule:
    site, low = evaluator.site(node.span), number(evaluator.scope.states[leaf.index].low)
    row = evaluator.arithmetic.apply("sub", leaf, low)
    evaluator.arithmetic.reserve(matrix.shape)
    jumps = doubles(matrix).copy()
    if continuous:
        np.fill_diagonal(jumps, 0)
    totals = jumps.sum(axis=1)
    absorbing = np.flatnonzero(totals == 0)
    jumps /= np.where(totals > 0, totals, 1)[:, None]
    jumps[absorbing, absorbing] = 1
    (column,) = evaluator.draw(Row(Table(jumps), row), node.span)
    move = Assignment(leaf.index, evaluator.arithmetic.apply("add", column, low), site)
    return Rule(TRUE, look_up(Table(totals), row) if continuous else ONE, (evaluator.drawings[-1],), (move,), (), site)


def _at_start(evaluator: Evaluator, matrix: Array, leaf: State) -> Floats:
    """The entries with everything but the moved state at a start. Other states are checked as they are reached."""
    scope = evaluator.scope
    start = sample_of_starts(Process(True, tuple(scope.states), tuple(scope.walks), (), (), None), 1)
    states, walks = start.states[:, 0], start.walks[:, 0]
    evaluator.arithmetic.spend(matrix.entries.size)
    rows = []
    for place, row in enumerate(matrix.formulas):
        states[leaf.index] = evaluator.scope.states[leaf.index].low + place
        rows.append([float(evaluate(entry, Frame(states, walks))) for entry in row])
    return np.array(rows)


def _rule_for_each_entry(
    evaluator: Evaluator, node: tree.Transitions, leaf: State, matrix: Array, continuous: bool
) -> Iterator[Rule]:
    site, low = evaluator.site(node.span), evaluator.scope.states[leaf.index].low
    for (i, j), entry in np.ndenumerate(matrix.formulas):
        if entry != ZERO and not (continuous and i == j):
            guard = evaluator.arithmetic.apply("eq", leaf, number(low + i))
            yield Rule(guard, entry, (), (Assignment(leaf.index, number(low + j), site),), (), site)
