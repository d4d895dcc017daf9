"""A chain in continuous time whose rules or conditions read `t`: its moves, and the times at which formulas switch.

A move is listed if its rule may be enabled at some time. Switches are found by halving, with interval arithmetic, so
none is missed however short it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.dependence import choice_formulas, state_indices
from lundberg.compiler.chains.successors import Moves, Successors
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import COMPARISONS, ONE, TRUE, ZERO, Expr, Op, Time, leaves, nodes, uses
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Process, Rule

_MOST_SPANS = 200_000  # that are undecided at once
_SHARP, _APART = 4e-16, 2e-11  # of the time: the width to which a switch is found, and the least gap between two
_HALVINGS, _PEAK_HALVINGS = 400, 30
_PEAK = 1.1  # a bound this far above a span's ends and middle may hide a peak that an integrator would step over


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
        """Times between which the rates are smooth, with no hidden peak."""
        for rule, states in zip(self.rules, self.states, strict=True):
            yield from switches(choice_formulas(rule), states, start, end)
            yield from _round_peaks(rule.weight or ZERO, states, start, end)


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


def _round_peaks(weight: Expr, states: Floats, start: float, end: float) -> Iterator[Floats]:
    cases, low, high = _spans(weight, states, start, end)
    for _ in range(_PEAK_HALVINGS):
        middle, most = (low + high) / 2, bounds(weight, Frame(cases, time=low), Frame(cases, time=high))[1]
        seen = np.maximum.reduce([evaluate(weight, Frame(cases, time=time)) for time in (low, middle, high)])
        if not len(lanes := np.flatnonzero(np.broadcast_to(most > _PEAK * np.abs(seen), len(low)))):
            return
        yield middle[lanes]
        cases, low, high = _halved(cases, low, high, lanes)


def _spans(formula: Expr, states: Floats, start: float, end: float) -> tuple[Floats, Floats, Floats]:
    """One for each set of values of the states that the formula reads."""
    read = sorted(state_indices(leaves(formula)))
    cases = states[:, np.unique(states[read], axis=1, return_index=True)[1]] if read else states[:, :1]
    return cases, np.full(cases.shape[1], start), np.full(cases.shape[1], end)


def _halved(cases: Floats, low: Floats, high: Floats, lanes: Ints) -> tuple[Floats, Floats, Floats]:
    if len(lanes) > _MOST_SPANS:
        raise NotApplicable("a formula in `t` switches too often for the times to be listed")
    middle = (low[lanes] + high[lanes]) / 2
    return np.tile(cases[:, lanes], 2), np.append(low[lanes], middle), np.append(middle, high[lanes])
