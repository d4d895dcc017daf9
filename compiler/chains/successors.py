"""Every way in which each of an array of states can move, through all the stages of a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import Const, Expr, Op
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.rules import check_range, stage_weights
from lundberg.runtime.process import Drawing, Process, Rule

MOVE_LIMIT = 12_000_000  # at three numbers a move, about 300 MB
MOVE_CELLS = 12_000_000  # numbers in the states that the moves in hand lead to; each is copied a few times
_CROWD = 32  # moves from a state, above which merging them repays its cost
_LEAST_WEIGHT = 1e-308  # stands for any that underflows, so that the graph keeps the move
_CLEAR = 1e-6  # a smaller sum may be the rounding of 0
_NEAR_CUT_OFF = 1e-140  # of a count's outcomes; if one was left out as below 1e-300, its neighbour is below this

# Takes a label for each lane, and gives the label after the rule has fired there with the frame's states and draws.
Labeller = Callable[[Ints, Rule, Frame], Ints]


@dataclass(frozen=True)
class Moves:
    origin: Ints  # the place, in the array given, of the state moved from
    values: Floats  # (variables, m): the state moved to
    weight: Floats
    label: Ints

    def take(self, lanes: Ints, factor: Floats) -> "Moves":
        weight = np.maximum(self.weight[lanes] * factor, _LEAST_WEIGHT)
        return Moves(self.origin[lanes], self.values[:, lanes], weight, self.label[lanes])

    def merged(self) -> "Moves":
        """Equal moves as one. Otherwise each stage of a step would multiply their number."""
        groups = Numbering(len(self.values) + 2).add(np.vstack([self.origin, self.label, self.values]))
        first = np.unique(groups, return_index=True)[1]
        return Moves(
            self.origin[first],
            self.values[:, first],
            np.bincount(groups, self.weight).astype(np.float64),
            self.label[first],
        )


def listed_drawings(rule: Rule) -> tuple[Drawing, ...]:
    """The drawings whose outcomes are listed one by one, because a state depends on them."""
    return drawings_behind((change.value for change in rule.states), rule.drawings)


class Successors:
    def __init__(self, process: Process, labeller: Labeller | None = None, cells: int = MOVE_CELLS) -> None:
        self.process, self.labeller, self.cells = process, labeller, cells
        self.lossy = False  # whether outcomes have been left out so far
        self.listed = {id(rule): listed_drawings(rule) for rule in process.rules}

    def of(self, values: Floats) -> Moves:
        """Raises `ModelFault` if a rule is invalid in one of the states."""
        count = values.shape[1]
        moves = Moves(np.arange(count), values, np.ones(count), np.zeros(count, dtype=np.intp))
        for place, stage in enumerate(self.process.stages or ([()] if self.process.continuous else [])):
            if place > 1 and len(moves.origin) > _CROWD * count:
                moves = moves.merged()
            moves = self._run(stage, moves)
        return moves

    def _run(self, stage: Sequence[Rule], before: Moves) -> Moves:
        weights = stage_weights(self.process, stage, Frame(before.values), len(before.origin))
        parts, made = [], 0
        for rule, row in zip(stage, weights, strict=True):
            if len(lanes := _enabled(rule, row, Frame(before.values))):
                parts.append(self._fire(rule, before.take(lanes, row[lanes])))
                made += len(parts[-1].origin)
                require_few_moves(made, self.cells // max(len(before.values), 1))
        if len(parts) <= 1:
            return parts[0] if parts else before.take(np.empty(0, dtype=np.intp), np.empty(0))
        return Moves(
            np.concatenate([part.origin for part in parts]),
            np.concatenate([part.values for part in parts], axis=1),
            np.concatenate([part.weight for part in parts]),
            np.concatenate([part.label for part in parts]),
        )

    def _fire(self, rule: Rule, moves: Moves) -> Moves:
        draws: dict[int, Floats] = {}
        for drawing in self.listed[id(rule)]:
            moves, draws = self._branch(drawing, moves, draws)
        frame, after = Frame(moves.values, draws=draws), moves.values.copy()
        for change in rule.states:
            values = evaluate(change.value, frame)
            check_range(self.process, change, values, frame)
            after[change.index] = np.rint(values)
        label = self.labeller(moves.label, rule, frame) if self.labeller else moves.label
        return Moves(moves.origin, after, moves.weight, label)

    def _branch(self, drawing: Drawing, moves: Moves, draws: dict[int, Floats]) -> tuple[Moves, dict[int, Floats]]:
        listing = outcomes(drawing, Frame(moves.values, draws=draws), len(moves.origin))
        if listing is None:
            raise NotApplicable(f"a state depends on the draw on line {drawing.site[0]}, whose values cannot be listed")
        lanes, values, probabilities = listing
        require_few_moves(len(lanes), self.cells // max(len(moves.values) + len(draws), 1))
        possible = moves.weight[lanes] * probabilities > 0
        self.lossy |= bool(probabilities.min(initial=1.0) < _NEAR_CUT_OFF or not possible.all())
        lanes = lanes[possible]
        earlier = {key: drawn[:, lanes] for key, drawn in draws.items()}
        return moves.take(lanes, probabilities[possible]), earlier | {drawing.key: values[:, possible]}


def require_few_moves(count: int, room: int = MOVE_LIMIT) -> None:
    if count > (most := min(MOVE_LIMIT, room)):
        raise NotApplicable(f"the chain has more than {most:,} moves, the limit for listing them")


def _enabled(rule: Rule, weights: Floats, frame: Frame) -> Ints:
    """The lanes in which the rule can fire, even if its weight has underflowed there."""
    if rule.weight is None or weights.all() or (isinstance(rule.weight, Const) and float(rule.weight.value)):
        return weights.nonzero()[0]
    return np.flatnonzero((weights > 0) | (_never_zero(rule.weight, frame) & holds(rule.guard, frame)))


def _never_zero(weight: Expr, frame: Frame) -> Bools:
    """Where a product has no factor that is truly 0. A sum counts only if it stands clear of rounding."""
    match weight:
        case Const(value):
            return np.asarray(value != 0)
        case Op("exp", (power,)):
            return np.asarray(evaluate(power, frame) > -np.inf)
        case Op("pow" | "div" | "sqrt", (first, *_)):
            return _never_zero(first, frame)
        case Op("mul" | "min", operands):
            return np.asarray(reduce(np.logical_and, (_never_zero(operand, frame) for operand in operands)))
        case Op("where", (condition, then, otherwise)):
            return np.where(holds(condition, frame), _never_zero(then, frame), _never_zero(otherwise, frame))
    return np.asarray(np.abs(evaluate(weight, frame)) > _CLEAR)
