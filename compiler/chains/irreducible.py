"""Shows from the rules that a chain is irreducible, where its states are too many to list.

Each state variable gets a *home* at an end of its range, and V is a weighted sum of the distances from home. If some
move surely lowers V in every state outside a small core, then every state leads into the core. The core is listed, and
must lead back to the start. So all the states that the start leads to are one class.

Interval arithmetic checks the moves on boxes, so True is a proof. False proves nothing: the rules may go home only by a
detour, or keep to an invariant, such as a fixed total, that the boxes do not know.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from lundberg.compiler.algebra import apply, look_up, number, substitute
from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.dependence import require_chain, rule_with
from lundberg.compiler.chains.drift.boxes import Bounds, remainder
from lundberg.compiler.chains.drift.steps import FAR, change_of
from lundberg.compiler.chains.exploration import explore_in_stages
from lundberg.compiler.chains.successors import listed_drawings
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import FALSE, ONE, TRUE, ZERO, Draw, Expr, Leaf, State, Walk, leaves
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Drawing, ModelFault, Named, Process, Row, Rule

_MOST_MOVES = 2000  # each is a formula that is bounded on every box
_MOST_CORE = 2000  # states, and as many starts
_AROUND = (20, 400, 10_000)  # further states that are listed, until the core and the start meet
_FEW_VALUES = 32  # a variable with no more may be a phase, which goes home by counting up
_FEW_OUTCOMES = 4  # of a draw, which are all tried; of more, the two least and the two greatest
_LEAST_CHANCE = 1e-9  # that `prob rest` must be left with, so that rounding cannot pass for a move


@dataclass(frozen=True)
class _PossibleMove:
    """In formulas of the states, which are written as walks since those are what intervals let vary."""

    possible: Expr
    after: dict[Leaf, Expr]


def is_irreducible(process: Process, start: StartLaw, avoided: Expr = FALSE, deadline: float = math.inf) -> bool:
    """Whether each state that paths can reach before `avoided` holds leads back to every start without meeting it."""
    try:
        require_chain(process)
        moves = list(islice(_moves(process), _MOST_MOVES + 1))
        for homes in _homes(process, start) if len(moves) <= _MOST_MOVES else ():
            core = _core(process, moves, homes, avoided, deadline)
            if core is not None and _leads_back(process, core, start, avoided, deadline):
                return True
    except (NotApplicable, ModelFault):  # the boxes hold states that paths may never meet
        pass
    return False


def _boxed(process: Process) -> dict[Leaf, Expr]:
    return {State(index): Walk(index) for index in range(len(process.states))}


def _moves(process: Process, stage: int = 0, so_far: _PossibleMove | None = None) -> Iterator[_PossibleMove]:
    """Some of the ways in which a step can go."""
    so_far = so_far or _PossibleMove(TRUE, _boxed(process))
    if stage == len(process.stages):
        yield so_far
        return
    rules = [rule_with(rule, so_far.after) for rule in process.stages[stage]]
    taken = apply("add", ZERO, ZERO, *(apply("where", r.guard, r.weight, ZERO) for r in rules if r.weight))
    for rule in rules:
        weight = rule.weight or apply("sub", number(1 - _LEAST_CHANCE), taken)
        possible = apply("and", so_far.possible, rule.guard, apply("lt", ZERO, weight))
        for own, drawn in _with_outcomes(replace(rule, drawings=listed_drawings(rule)), possible):
            after = so_far.after | {State(change.index): change.value for change in drawn.states}
            yield from _moves(process, stage + 1, _PossibleMove(own, after))


def _with_outcomes(rule: Rule, possible: Expr) -> Iterator[tuple[Expr, Rule]]:
    if possible == FALSE:
        return
    if not rule.drawings:
        yield possible, rule
        return
    key, rest = rule.drawings[0].key, replace(rule, drawings=rule.drawings[1:])
    for condition, values in _some_outcomes(rule.drawings[0]):
        drawn: dict[Leaf, Expr] = {Draw(key, place): value for place, value in enumerate(values)}
        yield from _with_outcomes(rule_with(rest, drawn), apply("and", possible, condition))


def _some_outcomes(drawing: Drawing) -> list[tuple[Expr, Sequence[Expr]]]:
    """Each with a condition under which its chance is above 0."""
    match drawing.law:
        case Row(matrix, index):
            columns = map(number, range(matrix.values.shape[1]))
            return [(apply("lt", ZERO, look_up(matrix, index, column)), [column]) for column in columns]
        case law if not leaves(*law_formulas(law)) and (listed := outcomes(drawing, Frame(), 1)):
            values = np.unique(listed[1][:, listed[2] > 0], axis=1).T.tolist()
            values = values if len(values) <= _FEW_OUTCOMES else values[:2] + values[-2:]
            return [(TRUE, [number(entry) for entry in value]) for value in values]
        case Named("Bernoulli" | "Binomial", (*count, p)) if isinstance(p, Expr):
            most = count[0] if count and isinstance(count[0], Expr) else ONE
            return [(apply("lt", p, ONE), [ZERO]), (apply("lt", ZERO, p), [most])]
        case Named("Poisson", (mean,)) if isinstance(mean, Expr):
            return [(TRUE, [ZERO]), (apply("lt", ZERO, mean), [ONE])]
    return []


def _ranges(process: Process) -> Floats:
    return np.array([[state.low, state.high] for state in process.states], dtype=np.float64).T.clip(-FAR, FAR)


def _homes(process: Process, start: StartLaw) -> list[Floats]:
    """The end at which a variable starts, or else its lower one; then the other ends for those with few values."""
    low, high = _ranges(process)
    homes = np.where((start.values[:, 0] == high) | (low == -FAR), np.where(high == FAR, 0.0, high), low)
    few = high - low < _FEW_VALUES
    return [homes, np.where(few, low + high - homes, homes)] if few.any() else [homes]


def _core(process: Process, moves: list[_PossibleMove], homes: Floats, avoided: Expr, deadline: float) -> Floats | None:
    """The states in which no move surely lowers V; None if they are too many."""
    low, high = _ranges(process)
    changes = [_distance_changes(move, homes, low, high) for move in moves]
    weights = _weights(changes, low, high)
    ways = [substitute(avoided, _boxed(process))]
    for move, own in zip(moves, changes, strict=True):
        total = apply("add", ZERO, ZERO, *(apply("mul", number(weights[i]), change) for i, change in own.items()))
        stays_out = apply("not", substitute(avoided, move.after))
        ways.append(apply("and", move.possible, apply("lt", total, ZERO), stays_out))
    descends = apply("or", FALSE, *ways)

    def judge(low: Floats, high: Floats) -> Bounds:
        surely, maybe = bounds(descends, Frame(walks=low), Frame(walks=high))
        return np.where(maybe > 0, -1.0, 1.0) + 0 * low[0], np.where(surely > 0, -1.0, 1.0) + 0 * low[0]

    left = remainder(judge, low, high, _MOST_CORE, len(moves), deadline)
    return left.points() if left.ended else None


def _distance_changes(move: _PossibleMove, homes: Floats, low: Floats, high: Floats) -> dict[int, Expr]:
    """Bounds from above, for the variables that the move changes."""
    found = {}
    for index, home in enumerate(homes.tolist()):
        now, after = Walk(index), move.after[State(index)]
        if after != now:
            rise = change_of(after, now)
            fall = apply("neg", rise)
            if home in (low[index], high[index]):
                found[index] = rise if home == low[index] else fall
            else:  # |after| − |now|, with `now` cancelled where the move keeps to its side of 0
                across = apply("add", now, after)
                sides = apply("max", rise, apply("neg", across)), apply("max", fall, across)
                found[index] = apply("where", apply("lt", ZERO, now), *sides)
    return found


def _weights(changes: list[dict[int, Expr]], low: Floats, high: Floats) -> list[float]:
    """A variable weighs more than all that its cheapest way home adds to the others, as a job passed down a line."""
    spans = [{i: bounds(c, Frame(walks=low), Frame(walks=high)) for i, c in own.items()} for own in changes]
    weights = [math.inf] * len(low)
    for _ in weights:
        before = list(weights)
        for own in spans:
            for index in (index for index, (least, _) in own.items() if least < 0):
                added = sum(weights[i] * float(most) for i, (_, most) in own.items() if i != index and most > 0)
                weights[index] = min(weights[index], 1 + added)
        if weights == before:
            break
    return [weight if weight < FAR else 1.0 for weight in weights]


def _leads_back(process: Process, core: Floats, start: StartLaw, avoided: Expr, deadline: float) -> bool:
    if start.size > _MOST_CORE or not start.complete:
        return False
    both = start.including(core)
    if both.size == 1:
        return True
    for chain in explore_in_stages(process, both, avoided, [both.size + more for more in _AROUND], deadline):
        network, starts, listed = chain.network(), chain.numbers(start.values), chain.numbers(both.values)
        first = np.arange(chain.size) == starts[0]
        if network.reversed().reachable(first)[listed].all() and network.reachable(first)[starts].all():
            return True
    return False
