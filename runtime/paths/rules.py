"""The rates and probabilities of a stage's rules, and the checks that a model can only fail once it runs."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from lundberg.runtime.formulas.evaluate import AllMembers, Frame, evaluate, holds
from lundberg.runtime.formulas.expr import ZERO, Const, Expr, Op, Time, Walk, uses
from lundberg.runtime.formulas.folding import MANY, Fold, Shared, fold
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Assignment, ModelFault, Process, Rule

SUM_TOLERANCE = 1e-9  # how far from 1 the probabilities of a step may sum
_DUST = 2e-15  # a difference below this share of its terms is rounding error
_SMALL = 1e-6  # only weights below this are looked at for dust
_WHOLE = 1e-9  # a state this near to a whole number is one, since arithmetic on decimals rounds
_FINE_DUST = 1e-30  # the rounding of a sum in twice the precision


def fold_weights(stage: Sequence[Rule]) -> tuple[Fold, ...]:
    """For `stage_weights`, if the stage has many rules."""
    return fold([(rule.guard, rule.weight or ZERO) for rule in stage]) if len(stage) >= MANY else ()


def stage_weights(
    process: Process, stage: Sequence[Rule], frame: Frame, count: int, folds: Sequence[Fold] = ()
) -> Floats:
    """Each rule's rate or probability in each of `count` lanes, 0 where its guard is false: shape (rules, count)."""
    weights = np.zeros((len(stage), count))
    for alike in folds:
        members, (guard, weight) = AllMembers(frame, alike), alike.templates
        values = _without_dust(weight, partial(members.read, "value"))
        weights[alike.places] = np.where(members.read("truth", guard), values, 0.0).reshape(len(values), -1)
    for row, rule in () if folds else zip(weights, stage, strict=True):
        if rule.weight is not None:
            np.copyto(row, _without_dust(rule.weight, partial(evaluate, frame=frame)), where=holds(rule.guard, frame))
    if weights.size and not (weights.min() >= 0 and weights.max() < math.inf):
        raise _invalid_weight(process, stage, frame, weights)
    if not process.continuous and weights.size:
        _fill_rest(process, stage, frame, weights)
        _check_sum(process, stage, frame, weights)
    return weights


def within_range(values: Floats, low: Floats, high: Floats) -> Bools:
    """What `check_range` asks of integer states, for many at once."""
    with np.errstate(invalid="ignore"):
        nearest = np.rint(values)
        fits: Bools = (np.abs(values - nearest) <= _WHOLE) & (nearest >= low) & (nearest <= high)
    return fits


def check_range(process: Process, assignment: Assignment, values: Floats, frame: Frame) -> None:
    """Raises `ModelFault` unless the state can take all these values. `frame` holds the states before the rule.

    A value within rounding error of an integer passes, so round the values of an integer state before storing them.
    """
    state, values = process.states[assignment.index], np.atleast_1d(values)
    finite = np.isfinite(values)
    if state.real or not finite.all():
        whole, inside = finite, finite
    else:
        nearest = np.rint(values)
        whole, inside = np.abs(values - nearest) <= _WHOLE, (nearest >= state.low) & (nearest <= state.high)
    if whole.all() and inside.all():
        return
    lane = int(np.argmin(whole & inside))
    change = f"`{state.name}` would become {values[lane]:.12g}{_place(process, frame, lane)}"
    if not finite[lane]:
        hint = "look for a division by 0, an overflow, the log or root of a negative number, or an index out of range"
        raise ModelFault(assignment.site, change, hint)
    if not whole[lane]:
        hint = f"round it with `floor(...)`, or declare `state {state.name} in real`"
        raise ModelFault(assignment.site, f"{change}, which is not an integer", hint)
    guard = f"{state.name} < {state.high:.12g}" if values[lane] > state.high else f"{state.name} > {state.low:.12g}"
    raise ModelFault(
        assignment.site,
        f"{change}, outside its range {state.low:.12g}..{state.high:.12g}",
        f"guard the rule, as in `when {guard}`, cap the value with `min` or `max`, or widen the range",
    )


def _without_dust(weight: Expr, value: Callable[[Expr], Floats]) -> Floats:
    """In doubles `0.3 - 0.1 * q` is not 0 at q = 3, and would be a negative rate or enable a rule that is off."""
    values = value(weight)
    if not isinstance(weight, Op | Shared) or not np.any((np.abs(values) < _SMALL) & (values != 0)):
        return values
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(values) & (np.abs(values) <= _DUST * _size(weight, value)), 0.0, values)


def _size(expr: Expr, value: Callable[[Expr], Floats]) -> Floats:
    """The value that the formula would have if none of its terms cancelled."""
    match expr:
        case Shared(formula):
            return _size(formula, value)
        case Op("add" | "sub" | "neg", operands):
            return np.asarray(sum(_size(operand, value) for operand in operands))
        case Op("mul", operands):
            return np.asarray(math.prod(_size(operand, value) for operand in operands))
        case Op("div", (top, bottom)):
            return _size(top, value) / np.abs(value(bottom))
    return np.abs(value(expr))


def _fill_rest(process: Process, stage: Sequence[Rule], frame: Frame, weights: Floats) -> None:
    takers = [place for place, rule in enumerate(stage) if rule.weight is None]
    if not takers:
        return
    rest = _rest(stage, weights)
    taken: Bools = np.zeros(len(rest), dtype=bool)
    for place in takers:
        enabled = holds(stage[place].guard, frame) & (rest > 0)
        if np.any(enabled & taken):
            where = _place(process, frame, int(np.argmax(enabled & taken)))
            hint = "give them guards that exclude each other, or give one its probability"
            raise ModelFault(stage[place].site, f"two `prob rest` rules are enabled{where}", hint)
        np.copyto(weights[place], rest, where=enabled)
        taken |= enabled


def _rest(stage: Sequence[Rule], weights: Floats) -> Floats:
    """One minus the sum. A small rest is summed again in twice the precision, so that 1e-12 keeps its digits."""
    rest: Floats = 1 - weights.sum(axis=0)
    small = np.abs(rest) < _SMALL
    if not small.any():
        return rest
    high, low, dust = 1.0, 0.0, _FINE_DUST
    for rule, row in zip(stage, weights[:, small], strict=True):
        left = high - row
        taken = high - left
        high, low = left, low + ((high - (left + taken)) + (taken - row))
        if isinstance(rule.weight, Const) and isinstance(rule.weight.value, Fraction):
            low = low - (row > 0) * _rounded_off(rule.weight.value)
        else:
            dust = dust + _DUST * row
    rest[small] = np.where(high + low > dust, high + low, 0.0)
    return rest


def _rounded_off(exact: Fraction) -> float:
    top, bottom = float(exact).as_integer_ratio()
    return (exact.numerator * bottom - top * exact.denominator) / (exact.denominator * bottom)


def _check_sum(process: Process, stage: Sequence[Rule], frame: Frame, weights: Floats) -> None:
    totals = weights.sum(axis=0)
    wrong = np.abs(totals - 1) > SUM_TOLERANCE
    if not wrong.any():
        return
    lane = int(np.argmax(wrong))
    short = "add `prob rest: skip` for what is left, or write exact fractions such as 1/3"
    raise ModelFault(
        stage[int(np.argmax(weights[:, lane] > 0))].site,
        f"the probabilities sum to {totals[lane]:.12g}{_place(process, frame, lane)}, not to 1",
        short if totals[lane] < 1 else "exactly one `prob` rule fires in a step: lower them, or tighten their guards",
    )


def _invalid_weight(process: Process, stage: Sequence[Rule], frame: Frame, weights: Floats) -> ModelFault:
    place, lane = np.argwhere(~((weights >= 0) & (weights < math.inf)))[0]
    rule, value = stage[place], weights[place, lane]
    noun = "rate" if process.continuous else "probability"
    where = _place(process, frame, lane, rule.weight)
    if value < 0:
        hint = "guard the rule with `when`, or write `max(0, ...)`"
        return ModelFault(rule.site, f"the {noun} is negative ({value:.12g}){where}", hint)
    hint = "look for a division by 0, an overflow, the log or root of a negative number, or an index out of range"
    return ModelFault(rule.site, f"the {noun} is {'undefined' if math.isnan(value) else 'infinite'}{where}", hint)


def _place(process: Process, frame: Frame, lane: int, formula: Expr | None = None) -> str:
    """` when q = 3`: the lane's states, with its walks and time if the formula uses them."""

    def entry(values: Floats | float) -> float:
        flat = np.ravel(values)
        return float(flat[lane if len(flat) > 1 else 0])

    parts = [process.describe([entry(row) for row in frame.states])] if process.states else []
    if formula is not None and uses(formula, Walk):
        parts += [f"{walk.name} = {entry(row):.6g}" for walk, row in zip(process.walks, frame.walks, strict=False)]
    if formula is not None and uses(formula, Time):
        parts.append(f"t = {entry(frame.time):.6g}")
    return f" when {', '.join(parts)}" if parts else ""
