"""The mean of a formula g in a total S, from the total's two tails.

Above a pivot p, E[g(S) − g(p); S > p] is the sum of g's jumps, each times the tail there, and the integral of the tail
against dg. Below it the same holds for −S. With p near the total's centre, each tail that enters is the small one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.grid.line_law import TIED
from lundberg.compiler.laws.quadrature import is_linear
from lundberg.compiler.methods.grid.totals.curve import Amount, TailCurve
from lundberg.compiler.methods.grid.totals.design import centre, least_size
from lundberg.compiler.methods.grid.totals.parts import TotalPart
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import COMPARISONS, CONDITIONS, Expr, Lookup, Op, Variable, children, uses
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.numerics.arrays import Floats

_OFFSETS = 2.0 ** np.arange(-100, 260, 0.125)  # from each known knot, at which a change of branch is looked for
_MOST_KNOTS = 40  # each costs a window
_BESIDE = 100 * TIED  # clear of a tie with a knot
_CLEAR = 4  # widths of a tie
_SIGNED = {"abs": 0, "sqrt": 0, "log": 0, "pow": 0, "div": 1}  # the operand at whose 0 the formula bends or ends
_NEGLIGIBLE = 1e-3  # of the error that is allowed
_ROUNDING = 1e-14


@dataclass(frozen=True)
class TotalPayoff:
    """`formula` is in `Variable`, and changes branch at the `knots`. `size` is that of the total's numbers."""

    formula: Expr
    knots: Floats
    size: float
    ties: tuple[tuple[float, float], ...]  # where a comparison turns, and how far from there its sides are tied

    @staticmethod
    def of(formula: Expr, shift_size: float, total: TotalPart) -> TotalPayoff:
        """Each switch is searched between the knots of its operands."""
        known, ties = dict[int, Floats](), list[tuple[float, float]]()

        def knots_of(node: Expr) -> Floats:
            if id(node) not in known:
                inner = np.unique(np.concatenate([np.empty(0), *map(knots_of, children(node))]))
                roots = np.concatenate([np.empty(0), *(_roots(gap, inner) for gap in _switches(node))])
                if isinstance(node, Op) and node.name in COMPARISONS:
                    widths = _tie_widths(node, roots)
                    # A total often has an atom at 0, and rounding must not leave it on one side of the knot.
                    roots = np.where(np.abs(roots) < _ROUNDING / TIED * widths, 0.0, roots)
                    ties.extend(zip(roots.tolist(), widths.tolist(), strict=True))
                known[id(node)] = _distinct(np.concatenate([inner, roots]))
            return known[id(node)]

        return TotalPayoff(formula, knots_of(formula), shift_size + least_size(total), tuple(ties))

    def __call__(self, y: Floats) -> Floats:
        return evaluate(self.formula, Frame(variable=y)) + 0 * y

    def mirrored(self) -> TotalPayoff:
        formula = substitute(self.formula, {Variable(): apply("neg", Variable())})
        return TotalPayoff(formula, -self.knots[::-1], self.size, tuple((-root, width) for root, width in self.ties))

    def _clearance(self, knot: float, size: float) -> float:
        """How far from a knot the formula is clear of its ties."""
        widths = (_CLEAR * width for root, width in self.ties if abs(root - knot) <= _CLEAR * width)
        return max([_BESIDE * (abs(knot) + size), *widths])

    def limit(self, knot: float, side: int) -> float:
        """From one side, along the line through two points beside it."""
        room = np.abs(self.knots[self.knots != knot] - knot).min(initial=np.inf) / 4
        near, far = self(knot + side * min(self._clearance(knot, self.size), room) * np.array([1.0, 2.0])).tolist()
        found, own = 2 * near - far, float(self(np.array(knot)))
        return own if abs(found - own) < 10 * abs(near - far) else 0.0 if abs(found) < abs(near - far) else found

    def along(self, low: float, high: float, y: Floats) -> Floats:
        """The branch between two neighbouring knots, up to its ends."""
        values = self(y)
        for end, side in ((low, 1), (high, -1)):
            if math.isfinite(end):
                values[np.abs(y - end) <= self._clearance(end, 0.0)] = self.limit(end, side)
        return values

    def slope(self, low: float, high: float) -> float | None:
        """Between two neighbouring knots. None if it is not a straight line there."""
        width = min(high - low, abs(low) + self.size)
        places = low + width * np.array([0.25, 0.75])
        if not _is_straight(self.formula, Frame(variable=places[0])):
            return None
        return float(np.diff(self(places))[0] / (width / 2))


def mean_of(g: TotalPayoff, curve_of: Callable[[int], TailCurve], budget: Budget) -> Amount:
    """`curve_of` gives the tail of S for 1, and that of −S for -1."""
    total, still = curve_of(1).total, np.zeros(1)
    mass = Amount(1.0, _ROUNDING, float(total.cumulant(dict.fromkeys(total.leaves, still), still)[0]))
    if mass.log_unit == math.inf:
        raise NotApplicable("the states at the end are too unlikely for doubles")

    def about(piece: int) -> Amount:
        ends = np.concatenate([[-np.inf], g.knots, [np.inf]])[piece : piece + 2]
        inset = min((ends[1] - ends[0]) / 4, (np.abs(ends).min() if len(g.knots) else 0) / 100 + g.size)
        pivot = float(np.clip(centre(total, np.abs(g.knots).max(initial=g.size)), ends[0] + inset, ends[1] - inset))
        found = mass * float(g(np.array(pivot)))
        for sign, own in ((1, g), (-1, g.mirrored())):
            found = _beyond(own, sign * pivot, partial(curve_of, sign), budget, found)
        return found

    middle = sum(knot < centre(total, knot) for knot in g.knots.tolist())
    found = about(middle)
    if found.rel_error > budget.rel_error and found.log_size < mass.log_unit - 1 and len(g.knots) == 1:
        return min(found, about(1 - middle), key=lambda amount: amount.rel_error)  # a rare burst had moved the mean
    return found


def _beyond(g: TotalPayoff, pivot: float, curve: Callable[[], TailCurve], budget: Budget, found: Amount) -> Amount:
    """Adds E[g(S) − g(pivot); S > pivot] to what has been found."""

    def negligible(factor: float = 1.0) -> float:
        return found.log_size + math.log(budget.rel_error * _NEGLIGIBLE / factor) if factor < math.inf else -math.inf

    knots = g.knots[g.knots > pivot].tolist()
    for low, high in zip([pivot, *knots], [*knots, math.inf], strict=True):
        if low > pivot:
            before, own, after = g.limit(low, -1), float(g(np.array(low))), g.limit(low, 1)
            for strict, jump in ((False, own - before), (True, after - own)):
                if jump:
                    found += curve().chance(low, strict, budget, negligible(abs(jump))) * jump
        slope = g.slope(low, high)
        if slope and high == math.inf:
            found += curve().excess(low, budget) * slope
        elif slope != 0:
            found += curve().integral(partial(g.along, low, high), low, high, budget, negligible())
    return found


def _distinct(knots: Floats) -> Floats:
    knots = np.sort(knots)
    knots = knots[np.diff(knots, prepend=-np.inf) > TIED * np.abs(knots)]
    if len(knots) > _MOST_KNOTS:
        raise NotApplicable(f"the formula changes branch more than {_MOST_KNOTS} times")
    return knots


def _switches(node: Expr) -> list[Expr]:
    """Formulas at whose zeros the node changes branch."""
    if not isinstance(node, Op | Lookup) or not uses(node, Variable):
        return []
    if isinstance(node, Lookup) or isinstance(node.name, OfLaw) or node.name in ("floor", "tan", "sin", "cos"):
        raise NotApplicable("the formula may change branch anywhere, as with `floor`, an index or a wave")
    if node.name in (*COMPARISONS, "min", "max"):
        return [apply("sub", a, b) for i, a in enumerate(node.operands) for b in node.operands[:i]]
    return [node.operands[_SIGNED[node.name]]] if node.name in _SIGNED else []


def _roots(gap: Expr, knots: Floats) -> Floats:
    """Where the gap's sign changes, to the last bit."""

    def signs(y: Floats) -> Floats:
        return np.nan_to_num(np.sign(evaluate(gap, Frame(variable=y)) + 0 * y), nan=2.0)

    places = np.unique(np.append(knots, 0.0)[:, None] + np.concatenate([-_OFFSETS, [0.0], _OFFSETS]))
    own = signs(places)
    changes = np.flatnonzero(own[1:] != own[:-1])
    if len(changes) > 4 * _MOST_KNOTS:
        raise NotApplicable(f"the formula changes branch more than {_MOST_KNOTS} times")
    low, high, first = places[changes], places[changes + 1], own[changes]
    while (high - low > np.spacing(np.maximum(np.abs(low), np.abs(high)).clip(_OFFSETS[0]))).any():
        middle = (low + high) / 2
        same = signs(middle) == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.where(first == 0, low, high)


def _tie_widths(comparison: Op, roots: Floats) -> Floats:
    """The least distance from each root at which the sides differ. It is wide where large terms cancel."""
    places = roots[:, None, None] + _OFFSETS[:, None] * [-1, 1]
    apart = holds(Op("ne", comparison.operands), Frame(variable=places)).any(axis=2)
    return np.asarray(_OFFSETS[np.argmax(apart, axis=1)])


def _is_straight(node: Expr, frame: Frame) -> bool:
    """On the branch that holds at this point."""
    if not isinstance(node, Op) or node.name in CONDITIONS:
        return True
    if node.name == "where":
        return _is_straight(node.operands[1 if evaluate(node.operands[0], frame) else 2], frame)
    if node.name in ("min", "max"):
        pick = min if node.name == "min" else max
        return _is_straight(pick(node.operands, key=lambda operand: float(evaluate(operand, frame))), frame)
    return is_linear(node) and all(_is_straight(operand, frame) for operand in node.operands)
