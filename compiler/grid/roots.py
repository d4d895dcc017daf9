"""Finds where formulas in one variable switch, and where they take given values."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Const, Expr, Lookup, Op, Walk, children, uses
from lundberg.runtime.laws.margins.chances import least_double
from lundberg.runtime.numerics.arrays import Floats

HERE = Walk(0)  # the variable, whether it is a walk, a real state or a draw
Function = Callable[[Floats], Floats]

_DECADES = np.logspace(-24, 24, 48 * 12 + 1)
EVERYWHERE = np.concatenate([-_DECADES[::-1], [0.0], _DECADES])
_MOST_SWITCHES = 60
_BESIDE = 1e-9  # of a switch's size: where the formula is read on each side of it
_NARROWINGS, _TRIALS = 14, np.linspace(0, 1, 9)  # each round narrows the search for a turning point fourfold
_MOST_TURNS = 200  # more come from rounding


def values_at(formula: Expr, points: Floats) -> Floats:
    return np.broadcast_to(evaluate(formula, Frame(walks=points[None])), points.shape)


def preimages(function: Function, targets: Floats, scan: Floats) -> Floats:
    """Where the function takes or passes each target, if it is monotone between the points of the scan."""
    values, targets = function(scan), np.unique(targets)
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    firsts = np.searchsorted(targets, low)
    counts = np.where(low < high, np.searchsorted(targets, high, side="right") - firsts, 0)
    spans = np.repeat(np.arange(len(counts)), counts)
    wanted = targets[np.arange(len(spans)) + (firsts - counts.cumsum() + counts)[spans]]
    left, right, before, after = scan[spans], scan[spans + 1], values[spans], values[spans + 1]
    with np.errstate(all="ignore"):
        found = left + (right - left) * ((wanted - before) / (after - before))
        slack = 8 * np.spacing(np.maximum(np.abs(before), np.abs(after)))
        bent = np.flatnonzero(~(np.abs(function(found) - wanted) <= slack))
    signs = np.sign(after - before)[bent]
    found[bent] = least_double(
        lambda x, lanes: signs[lanes] * (function(x) - wanted[bent[lanes]]) >= 0, left[bent], right[bent]
    )
    return np.unique(found)


def zeros(formula: Expr, scan: Floats) -> Floats:
    """Two that lie close together are told apart by the turning point between them."""
    function = partial(values_at, formula)
    return preimages(function, np.zeros(1), np.union1d(scan, _turning_points(function, scan)))


def near_zeros(formula: Expr, scan: Floats) -> Floats:
    """Its zeros, and the points at which it comes nearest to 0 without a change of sign."""
    function = partial(values_at, formula)
    turns = _turning_points(function, scan)
    return np.union1d(turns, preimages(function, np.zeros(1), np.union1d(scan, turns)))


def switches(formulas: Iterable[Expr], scan: Floats) -> Floats:
    """The points at which one of the formulas jumps, has a kink or ceases to be defined."""
    found, seen = np.empty(0), set[Expr]()
    for gap in (gap for formula in formulas for gap in _gaps(formula, seen)):
        found = np.union1d(found, zeros(gap, around(found, scan)))
        if len(found) > _MOST_SWITCHES:
            raise NotApplicable(f"the formulas switch at more than {_MOST_SWITCHES} points")
    return found


def around(points: Floats, scan: Floats) -> Floats:
    """The scan, with these points and both their sides."""
    return np.union1d(scan, np.outer(points, [1 - _BESIDE, 1, 1 + _BESIDE]))


def _gaps(formula: Expr, seen: set[Expr]) -> Iterator[Expr]:
    """Formulas that are 0 at the switches, inner ones first."""
    if not isinstance(formula, Op | Lookup) or formula in seen or not uses(formula, Walk):
        return
    seen.add(formula)
    for child in children(formula):
        yield from _gaps(child, seen)
    gaps: list[Expr] = []
    match formula:
        case Op("lt" | "le" | "eq" | "ne" | "min" | "max", operands):
            gaps = [apply("sub", a, b) for place, a in enumerate(operands) for b in operands[:place]]
        case Op("pow", (_, Const(power))) if power >= 0 and power % 1 == 0:
            pass
        case Op("abs" | "sqrt" | "log" | "pow", (gap, *_)) | Op("div", (_, gap)):
            gaps = [gap]
        case Op("floor"):
            raise NotApplicable("a formula rounds a continuous value, and so switches at every whole number")
    yield from (gap for gap in gaps if gap != ZERO and uses(gap, Walk))


def _turning_points(function: Function, scan: Floats) -> Floats:
    """Those at which the function comes nearest to 0 without a change of sign."""
    values = function(scan)
    sizes, steady = np.abs(values), np.sign(values[:-2]) == np.sign(values[2:])
    dips = np.flatnonzero(steady & (sizes[1:-1] < (1 - _BESIDE) * np.minimum(sizes[:-2], sizes[2:])))[:_MOST_TURNS]
    low, high, signs = scan[dips], scan[dips + 2], np.sign(values[dips])
    for _ in range(_NARROWINGS if len(dips) else 0):
        trials = low[:, None] + np.outer(high - low, _TRIALS)
        best = np.argmin(np.nan_to_num(signs[:, None] * function(trials), nan=np.inf), axis=1).clip(1, len(_TRIALS) - 2)
        low, high = (trials[np.arange(len(dips)), best + side] for side in (-1, 1))
    return np.asarray((low + high) / 2)
