"""First guesses at the routes to the goal, read off its formula, and the faces of the state space that doom a path."""

import math
from contextlib import suppress
from itertools import combinations, islice, product

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.methods.steering.gauging import Gauged
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Expr, Leaf, Op, State, leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import ModelFault, Process, Rule

_MOST_ROUTES = 64  # each is a product to fit, and to evaluate at every move
_WIDE = 8  # values of a state, from which filling it is a route of its own
_MOST_FACES, _MOST_FACE_STATES = 300, 24  # that are tried

Heading = dict[int, tuple[int, float]]  # for some gauges, the sign of the way to go, and the level to reach


def headings(gauged: Gauged, start: Floats) -> list[Heading]:
    """One for each way to meet the goal, and one for each queue, as a network gets far by filling one after another.

    A sum of endless queues needs no heading beside theirs.
    """
    ways, queues = _ways(gauged, gauged.chain.goal), queues_of(gauged, start)
    if ways is None:
        raise NotApplicable(f"the target can be met in more than {_MOST_ROUTES} ways")
    endless = {State(index) for index in queues if gauged.chain.process.states[index].high == math.inf}

    def is_filled(way: Heading) -> bool:
        (gauge, (sign, _)), *others = way.items()
        return (
            not others
            and sign > 0
            and gauge >= len(gauged.chain.process.states)
            and leaves(gauged.formulas[gauge]) <= endless
        )

    alone = {next(iter(way)) for way in ways if len(way) == 1}
    fillings: list[Heading] = [{index: (1, level)} for index, level in queues.items() if index not in alone]
    return ways if len(ways) + len(fillings) > _MOST_ROUTES else [*(w for w in ways if not is_filled(w)), *fillings]


def _ways(gauged: Gauged, goal: Expr) -> list[Heading] | None:
    match goal:
        case Op("le", (Const(level), State(place))):
            return [{int(gauged.chain.watched[place]): (1, float(level))}]
        case Op("le", (State(place), Const(level))):
            return [{int(gauged.chain.watched[place]): (-1, float(level))}]
        case Op(name, operands):
            parts = [ways for operand in operands if (ways := _ways(gauged, operand)) is not None]
            if len(parts) < len(operands) or (sum if name == "or" else math.prod)(map(len, parts)) > _MOST_ROUTES:
                return None
            if name == "or":
                return [way for ways in parts for way in ways]
            return [{gauge: aim for way in chosen for gauge, aim in way.items()} for chosen in product(*parts)]
    return []


def queues_of(gauged: Gauged, start: Floats) -> dict[int, float]:
    """The wide states on which no rate depends once they are well filled, each with a level as far as the goal's."""
    chain, found = gauged.chain, {}
    for index, state in enumerate(chain.process.states):
        level = min(start[index] + gauged.reach(start), state.high)
        if level - start[index] >= _WIDE and math.isfinite(state.low):
            filled = np.repeat(start[:, None], 2, axis=1)
            filled[index] = (start[index] + 3 * level) // 4 - np.arange(2)
            with suppress(ModelFault):  # in a state that may never be reached
                rates = chain.options(filled).rates
                if np.array_equal(*rates.T):
                    found[index] = level
    return found


def dooms(process: Process, goal: Expr) -> list[Expr]:
    """Conditions that some states are at their least, such that no rule can then move them, or what the goal reads.

    An outbreak is over when nobody is infected. The chance is exactly 0 there, which no product could fit.
    """
    floored = [index for index, state in enumerate(process.states) if math.isfinite(state.low)]
    read, found = {leaf.index for leaf in leaves(goal) if isinstance(leaf, State)}, list[set[int]]()
    faces = (set(face) for size in range(len(floored)) for face in combinations(floored, size + 1))
    for face in islice(faces, _MOST_FACES if len(floored) <= _MOST_FACE_STATES else 0):
        values: dict[Leaf, Expr] = {State(index): number(process.states[index].low) for index in face}
        moving = (rule for rule in process.stages[0] if any(c.index in face or c.index in read for c in rule.states))
        if not any(other <= face for other in found) and all(_is_off(rule, values) for rule in moving):
            found += [face] * (substitute(goal, values) != TRUE)
    return [is_at(process, {index: process.states[index].low for index in face}) for face in found]


def is_at(process: Process, values: dict[int, float]) -> Expr:
    """As one comparison, so that it takes one gauge however many the states are."""
    gaps = []
    for index, value in values.items():
        state, gap = process.states[index], apply("sub", State(index), number(value))
        gaps.append(gap if value == state.low else apply("neg" if value == state.high else "abs", gap))
    return apply("le", apply("add", *gaps), ZERO)


def _is_off(rule: Rule, values: dict[Leaf, Expr]) -> bool:
    factors = (substitute(formula, values) for formula in (rule.guard, rule.weight or ONE))
    return any(_is_zero(factor) for factor in factors)


def _is_zero(formula: Expr) -> bool:
    match formula:
        case Op("mul", factors):
            return any(map(_is_zero, factors))
        case Op("div", (top, _)):
            return _is_zero(top)
    return isinstance(formula, Const) and formula.value == 0
