"""A chain in continuous time whose rules or conditions read `t`: its moves, and the times at which formulas switch.

A move is listed if its rule may be enabled at some time. Switches are found by halving, with interval arithmetic, so
none is missed however short it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.dependence import choice_formulas, state_indices
from lundberg.compiler.chains.successors import Moves, Successors
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import COMPARISONS, CONDITIONS, ONE, TRUE, ZERO, Expr, Op, Time, leaves, nodes, uses
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Process, Rule

_MOST_SPANS, _MOST_CASES = 200_000, 5_000_000  # that are undecided at once, and that are looked at
_TOO_OFTEN = "a formula in `t` switches too often for the times to be listed"
_SHARP, _APART = 4e-16, 2e-11  # of the time: the width to which a switch is found, and the least gap between two
_HALVINGS, _PEAK_HALVINGS = 400, 30
_BULGE = 0.1  # a bound this far beyond a span's ends may hide a peak or a dip that an integrator would step over
_LATEST, _LATE_SPANS = 1e150, 40  # over which a rate that dies away is added up; the square is still a double
_INSIDE = 1e-10  # of the time: this far from a switch, a comparison is no longer tied


def is_timed(rule: Rule) -> bool:
    return any(uses(formula, Time) for formula in choice_formulas(rule))


class TimedSuccessors(Successors):
    """Moves of timed rules weigh only the chance of their draws, and are labelled with the rule's place, from 1."""

    def __init__(self, process: Process, last: float) -> None:
        self.timed, self.last = [rule for rule in process.stages[0] if is_timed(rule)], last
        super().__init__(replace(process, stages=(tuple(rule for rule in process.stages[0] if not is_timed(rule)),)))
        self.firings = [
            Successors(replace(process, stages=((replace(rule, guard=TRUE, weight=ONE),),))) for rule in self.timed
        ]

    def of(self, values: Floats) -> Moves:
        parts = [super().of(values)]
        for label, (rule, firing) in enumerate(zip(self.timed, self.firings, strict=True), 1):
            lanes = np.flatnonzero(
                may_hold(apply("where", rule.guard, rule.weight or ZERO, ZERO), values, 0, self.last)
            )
            moves = firing.of(values[:, lanes])
            parts.append(replace(moves, origin=lanes[moves.origin], label=moves.label + label))
            self.lossy |= firing.lossy
        return Moves(
            *(np.concatenate(column, axis=-1) for column in zip(*(vars(p).values() for p in parts), strict=True))
        )


class Timetable:
    """The moves of a listed chain, with their rates at any time."""

    def __init__(self, chain: Chain, successors: TimedSuccessors) -> None:
        listed = np.unique(chain.source)
        moves, self.rules = successors.of(chain.values[:, listed]), successors.timed
        self.source, self.destination, self.weight = listed[moves.origin], chain.numbers(moves.values), moves.weight
        self.places = [np.flatnonzero(moves.label == label) for label in range(1, len(self.rules) + 1)]
        self.states = [chain.values[:, self.source[places]] for places in self.places]

    def rates(self, time: float, guards_at: float) -> Floats:
        rates = self.weight.copy()
        for rule, places, states in zip(self.rules, self.places, self.states, strict=True):
            values = evaluate(rule.weight or ZERO, Frame(states, time=time))
            if rule.guard != TRUE:
                values = np.where(holds(rule.guard, Frame(states, time=guards_at)), values, 0.0)
            rates[places] *= values
        return rates

    def fault(self, rates: Floats, wrong: Bools, time: float) -> ModelFault:
        rule = next(rule for rule, places in zip(self.rules, self.places, strict=True) if wrong[places].any())
        what = "negative" if rates[wrong][0] < 0 else "infinite or undefined"
        hint = "guard the rule with `when`, or look for a division by 0 or the root of a negative number"
        return ModelFault(rule.site, f"the rate is {what} when t = {time:.6g}", hint)

    def is_steady(self, start: float, end: float) -> bool:
        pairs = zip(self.rules, self.states, strict=True)
        return all(is_fixed(formula, states, start, end) for rule, states in pairs for formula in choice_formulas(rule))

    def cuts(self, start: float, end: float) -> Iterator[Floats]:
        """Times between which the rates are smooth, with no hidden peak or dip."""
        for rule, states in zip(self.rules, self.states, strict=True):
            formulas = [*choice_formulas(rule), *kinks([rule.weight or ZERO])]
            yield (edges := distinct(np.concatenate([[], *switches(formulas, states, start, end)]), start, end))
            for part in filter(_may_bulge, nodes(rule.weight or ZERO)):
                yield from _round_bulges(part, states, edges)

    def hazards_after(self, time: float, size: int) -> Floats:
        """For each state, a bound on the chance that a path which is there at this time ever leaves."""
        edges, rates = np.geomspace(time, _LATEST, _LATE_SPANS), np.where(self.weight > 0, np.inf, 0.0)
        for rule, places, states in zip(self.rules, self.places, self.states, strict=True):
            rate, rates[places] = apply("where", rule.guard, rule.weight or ZERO, ZERO), 0.0
            for low, high in pairwise(edges.tolist()):
                most = bounds(rate, Frame(states, time=low), Frame(states, time=high))[1]
                rates[places] += self.weight[places] * np.fmin(most, 1 / (high - low)) * (high - low)
        return np.minimum(np.bincount(self.source, rates, size), 1.0)


def may_hold(formula: Expr, states: Floats, start: float, end: float) -> Bools:
    least, most = bounds(formula, Frame(states, time=start), Frame(states, time=end))
    return np.broadcast_to((least != 0) | (most != 0), states.shape[1])


def is_fixed(formula: Expr, states: Floats, start: float, end: float) -> bool:
    least, most = bounds(formula, Frame(states, time=start), Frame(states, time=end))
    return bool(np.all(least == most))


def switches(formulas: Sequence[Expr], states: Floats, start: float, end: float) -> Iterator[Floats]:
    """The times at which a comparison or a floor may change, in one of these states."""
    for node in nodes(*formulas):
        if isinstance(node, Op) and node.name in (*COMPARISONS, "floor") and uses(node, Time):
            gap = node if node.name == "floor" else Op("sub", node.operands)
            cases, low, high = _spans(gap, states, start, end)
            for _ in range(_HALVINGS):
                least, most = bounds(gap, Frame(cases, time=low), Frame(cases, time=high))
                undecided = (least < most) & ((least <= 0) & (most >= 0) | (node.name == "floor"))
                found = undecided & (high - low <= _SHARP * high)
                yield high[found]
                cases, low, high = _halved(cases, low, high, np.flatnonzero(undecided & ~found))
                if not len(low):
                    break


def distinct(times: Floats, start: float, end: float) -> Floats:
    """In order, from the start to the end. Times too near for a comparison to tell apart are one."""
    times = np.unique(times[(times > start * (1 + _APART)) & (times < end * (1 - _APART))])
    return np.concatenate([[start], times[np.diff(times, prepend=-np.inf) > _APART * times], [end]])


def kinks(formulas: Sequence[Expr]) -> Iterator[Expr]:
    """The comparisons at whose switches a `min`, a `max` or an `abs` bends."""
    for node in nodes(*formulas):
        if isinstance(node, Op) and node.name in ("min", "max", "abs"):
            sides = (*node.operands, ZERO) if node.name == "abs" else node.operands
            yield from (apply("le", *pair) for pair in combinations(sides, 2))


def _may_bulge(node: Expr) -> bool:
    """Each part of a rate is judged on its own scale, as a trend or a constant beside it would hide its peak."""
    if not isinstance(node, Op) or node.name in (*CONDITIONS, "floor", "where"):
        return False
    return sum(uses(operand, Time) for operand in node.operands) > (node.name in ("add", "sub", "neg", "mul"))


def _round_bulges(formula: Expr, states: Floats, edges: Floats) -> Iterator[Floats]:
    """Halves the spans between the edges until the formula stays about between its values at their ends."""
    cases, margins = _spans(formula, states, 0, 0)[0], np.minimum(_INSIDE * edges[1:], np.diff(edges) / 2)
    if cases.shape[1] * len(margins) > _MOST_CASES:
        raise NotApplicable(_TOO_OFTEN)
    low, high = (np.repeat(ends, cases.shape[1]) for ends in (edges[:-1] + margins, edges[1:] - margins))
    cases = np.tile(cases, len(margins))
    for _ in range(_PEAK_HALVINGS):
        least, most = bounds(formula, Frame(cases, time=low), Frame(cases, time=high))
        with np.errstate(all="ignore"):
            ends = np.array([evaluate(formula, Frame(cases, time=time)) for time in (low, high)])
            beyond = np.maximum(most - ends.max(axis=0), ends.min(axis=0) - least)
        if not len(lanes := np.flatnonzero(beyond > _BULGE * np.abs(ends).max(axis=0))):
            return
        yield (low + high)[lanes] / 2
        cases, low, high = _halved(cases, low, high, lanes)


def _spans(formula: Expr, states: Floats, start: float, end: float) -> tuple[Floats, Floats, Floats]:
    """One for each set of values of the states that the formula reads."""
    read = sorted(state_indices(leaves(formula)))
    cases = states[:, np.unique(states[read], axis=1, return_index=True)[1]] if read else states[:, :1]
    return cases, np.full(cases.shape[1], start), np.full(cases.shape[1], end)


def _halved(cases: Floats, low: Floats, high: Floats, lanes: Ints) -> tuple[Floats, Floats, Floats]:
    if len(lanes) > _MOST_SPANS:
        raise NotApplicable(_TOO_OFTEN)
    middle = (low[lanes] + high[lanes]) / 2
    return np.tile(cases[:, lanes], 2), np.append(low[lanes], middle), np.append(middle, high[lanes])
