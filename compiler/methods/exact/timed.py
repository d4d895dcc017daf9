"""Exact values on a chain in continuous time whose rates, target or formula read `t`.

Time is cut where a condition switches. In each span the target is one set of states, and the mass moves by the
transient law if the rates are steady, and otherwise by the forward equation. With no horizon the spans double until
nothing changes any more, or no mass is left. An infinite chain is cut ever further out, until little mass gets there.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.dependence import event_formulas, require_chain
from lundberg.compiler.chains.exploration import explore_in_stages
from lundberg.compiler.chains.parts.alike import counted
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.chains.timetable import TimedSuccessors, Timetable, distinct, is_fixed, may_hold, switches
from lundberg.compiler.methods.exact.truncation import LOOSE, TIGHT
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.words import count
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import FALSE, ONE, TRUE, ZERO, Expr, Time, uses
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.process import Event, ModelFault, Process
from lundberg.runtime.solvers.absorption import absorb
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.solvers.transient import Evolution
from lundberg.runtime.solvers.varying import Forward
from lundberg.runtime.spec import Computation, Estimate, Known, check_deadline

_LIMITS = (250, 2_000, 16_000, 130_000)  # states
_MOST_SPANS = 3000
_LEAST = 1e-240  # the mass is held in doubles
_FIRST_FLOOR, _CLEAR, _DEEPER = 1e-30, 1e-13, 1e-40  # the floor must be `_CLEAR` of the answer; unseen, it drops so far
_NEGLIGIBLE = 1e-10  # of the answer, in undecided mass
_INTEGRATION_ERROR = 1e-7  # well above what the steps' errors were seen to add up to
_GROWTH, _END_OF_TIME = 4.0, 1e60  # of the time covered, where there is no horizon
_TIED = 1e-10  # of the time: further than this from a switch, a comparison is no longer tied
_HIT, _CUT, _GAIN, _LOSS = range(-4, 0)  # the totals that follow the states in a law


def plan(process: Process, event: Event, deadline: float) -> Plan:
    """The process holds only the states that bear on the event."""
    if len(event.goals) > 1:
        raise NotApplicable("the query has several targets, and it or a rule depends on `t`")
    if found := counted(process, event_formulas(event)):
        process, translate = found
        stop, value = (formula and translate(formula) for formula in (event.stop, event.value))
        event = replace(event, goals=(translate(event.goals[0]),), stop=stop, value=value)
    successors = TimedSuccessors(process, event.last)
    untimed = tuple(replace(rule, guard=TRUE, weight=ONE) for rule in successors.timed)
    require_chain(replace(process, stages=(successors.process.stages[0] + untimed,)))
    # A stationary start is that of the rules, which must then be steady.
    start = start_of_chain(process if process.stationary_site else successors.process, deadline)
    try:
        chains = explore_in_stages(successors.process, start, settled(event), _LIMITS, deadline, successors=successors)
        for chain in chains:
            if chain.complete or may_hold(event.goals[0], chain.values, event.first, event.last).any():
                course = _solved(chain, Timetable(chain, successors), event, deadline)
                if (gap := course.gap(math.exp(start.log_neglected))) <= _NEGLIGIBLE:
                    return _plan_of(course, gap)
                if chain.complete or chain.size > _LIMITS[-2]:
                    if gap <= LOOSE and event.value is None:
                        return _plan_of(course, gap)
                    break
    except Unsolvable as limit:
        raise NotApplicable(f"the chain depends on `t`, and {limit}") from None
    except ModelFault as fault:
        if fault.site in {change.site for rule in process.stages[0] for change in rule.states} and successors.timed:
            raise NotApplicable(
                f"the update on line {fault.site[0]} is invalid in a state that may be reached"
            ) from None
        raise
    raise NotApplicable("the chain depends on `t`, and too many of its paths leave the states that can be listed")


def _solved(chain: Chain, timetable: Timetable, event: Event, deadline: float) -> "_Course":
    floor = _FIRST_FLOOR
    while True:
        course = _Course(chain, timetable, event, floor, deadline, np.append(chain.start, np.zeros(4)))
        course.run()
        least = min((size for size in (course.law[_HIT], course.law[_GAIN:].sum()) if size > 0), default=0.0)
        if not course.integrated or floor <= _CLEAR * least or floor < _CLEAR * _LEAST:
            return course
        floor = max(_CLEAR**1.2 * least if least > floor else _DEEPER * floor, _CLEAR * _LEAST / 2)


def _plan_of(course: "_Course", gap: float) -> Plan:
    hit, gain, loss = (float(course.law[total]) for total in (_HIT, _GAIN, _LOSS))
    error = gap + course.error + _INTEGRATION_ERROR * course.integrated
    error *= error > TIGHT
    if hit == 0 and not course.possible and course.event.value is None and not course.chain.lossy:
        summary = "exactly 0: no path of the chain is in the target at a time when that counts"
        return Plan("exact", summary, Computation(Known(Estimate(-math.inf))))
    if hit < _LEAST:
        raise NotApplicable(f"the chain depends on `t`, and the event's probability is below {_LEAST:g}")
    estimate = Estimate(min(math.log(hit), 0.0), error)
    if course.event.value is not None:
        if abs(gain - loss) * LOOSE < error * (gain + loss):
            raise NotApplicable("the chain depends on `t`, and the gains and losses in the mean nearly cancel")
        error *= (gain + loss) / abs(gain - loss) if gain != loss else 0.0
        estimate = Estimate(float(log(np.array(abs(gain - loss) / hit))), error, -1 if loss > gain else 1)
    how = "the forward equation" if course.integrated else "the transient law"
    cut = "" if course.chain.complete else ", truncated"
    summary = f"{how} on a chain of {course.chain.size:,} states{cut}, over {count(course.spans, 'span')} of time"
    decided = Finding("states decide", "holds", "the query and the rules use only states and `t`")
    return Plan("exact", summary, Computation(Known(estimate)), findings=(decided,))


@dataclass
class _Course:
    """Follows the mass that is still undecided."""

    chain: Chain
    timetable: Timetable
    event: Event
    floor: float
    deadline: float
    law: Floats
    spans: int = 0
    work: float = 0.0
    error: float = 0.0
    integrated: bool = False
    possible: bool = False  # mass may have been in the target, if only below the floor

    def run(self) -> None:
        event, reached = self.event, 0.0
        self._settle(0.0)
        while reached < event.last:
            end = event.last if event.last < math.inf else max(_GROWTH * reached, event.first, 1.0)
            for start, stop in pairwise(self._times(reached, end).tolist()):
                self._cross(start, stop)
                self._settle(stop)
            reached = end
            if event.last == math.inf and self._finished(reached):
                return

    def gap(self, neglected: float) -> float:
        """The share of the answer that paths beyond the list could add, if their values are like the others'."""
        unknown = float(self.law[_CUT]) + neglected
        return unknown / float(self.law[_HIT]) if self.law[_HIT] else math.inf if unknown else 0.0

    def _times(self, start: float, end: float) -> Floats:
        found = [*self.timetable.cuts(start, end), *switches(event_formulas(self.event), self.chain.values, start, end)]
        times = distinct(np.concatenate([*found, [self.event.first]]), start, end)
        times[np.isclose(times, self.event.first, rtol=_TIED, atol=0)] = self.event.first
        if self.spans + len(times) > _MOST_SPANS:
            raise Unsolvable(f"its formulas switch or peak more than {_MOST_SPANS:,} times")
        return times

    def _where(self, condition: Expr, time: float) -> Bools:
        return np.broadcast_to(holds(condition, Frame(self.chain.values, time=time)), self.chain.size)

    def _values(self, time: float, states: Bools) -> Floats:
        frame = Frame(self.chain.values[:, states], time=time)
        values = np.broadcast_to(evaluate(self.event.value or ZERO, frame), frame.states.shape[1])
        if not np.isfinite(values).all():
            raise Unsolvable(f"the formula of the mean is undefined in some state of the target when t = {time:.6g}")
        return values

    def _settle(self, time: float, inside: float | None = None) -> tuple[Bools, Bools]:
        """Ends the paths that are decided at this time, or just after it. Gives the target and the live states."""
        judged, mass = time if inside is None else inside, self.law[:_HIT]
        target = self._where(self.event.goals[0], judged) & (judged >= self.event.first)
        stopped = self._where(self.event.stop or FALSE, judged) & ~target
        live = ~(target | stopped | self.chain.cut)
        self.possible |= bool(target.any())
        self._count(time, target & (mass > 0))
        self.law[_CUT] += mass[self.chain.cut & ~target & ~stopped].sum()
        mass[~live] = 0.0
        return target, live

    def _count(self, time: float, states: Bools) -> None:
        mass, values = self.law[:_HIT][states], self._values(time, states)
        self.law[[_HIT, _GAIN, _LOSS]] += mass.sum(), mass @ np.maximum(values, 0), mass @ np.maximum(-values, 0)

    def _cross(self, start: float, end: float) -> None:
        check_deadline(self.deadline)
        self.spans += 1
        middle, margin = (start + end) / 2, min(_TIED * end, (end - start) / 2)
        target, live = self._settle(start, middle)
        if not self.law[:_HIT].any():
            return
        moving = live[self.timetable.source] & (self.timetable.source != self.timetable.destination)
        valued = uses(self.event.value or ZERO, Time) and bool(target.any())
        if self.timetable.is_steady(start + margin, end - margin) and not valued:
            evolution = Evolution(self._network(middle, moving), True, deadline=self.deadline)
            law, error = evolution.run(log(self.law[:_HIT]), end - start, np.ones(len(live), dtype=bool))
            self.law[:_HIT], self.error = np.exp(law), self.error + error
        else:
            self._integrate(start, end, moving, target)
        self._settle(end, middle)

    def _rates(self, time: float, guards_at: float, moving: Bools) -> Floats:
        rates = self.timetable.rates(time, guards_at)
        if np.any(wrong := moving & ~((rates >= 0) & (rates < math.inf))):
            raise self.timetable.fault(rates, wrong, time)
        return rates[moving]

    def _network(self, time: float, moving: Bools) -> Network:
        table, rates = self.timetable, self._rates(time, time, moving)
        return Network(self.chain.size, table.source[moving], table.destination[moving], log(rates)).only(rates > 0)

    def _integrate(self, start: float, end: float, moving: Bools, target: Bools) -> None:
        """Mass that enters the target goes straight to the totals, with its value at that time."""
        source, destination = self.timetable.source[moving], self.timetable.destination[moving]
        entering, size = target[destination], len(self.law)
        hits = np.flatnonzero(entering) if self.event.value is not None else np.empty(0, dtype=np.intp)
        entered = np.bincount(destination[hits], minlength=len(target)) > 0
        places = np.cumsum(entered)[destination[hits]] - 1

        def entries(time: float) -> Floats:
            rates = self._rates(time, (start + end) / 2, moving)
            worth = rates[hits] * self._values(time, entered)[places] if len(hits) else rates[:0]
            return np.concatenate([-rates, rates, np.maximum(worth, 0), np.maximum(-worth, 0)])

        totals = (np.full(len(hits), size + total) for total in (_GAIN, _LOSS))
        sources = np.concatenate([source, source, source[hits], source[hits]])
        destinations = np.concatenate([source, np.where(entering, size + _HIT, destination), *totals])
        forward = Forward(sources, destinations, entries, self.deadline)
        self.law, self.work = forward.run(self.law, start, end, self.floor, self.work)
        self.integrated = True

    def _finished(self, time: float) -> bool:
        """With no horizon: drops the mass that can never hit, and ends the rest at once if nothing will change."""
        event, table, values, later = self.event, self.timetable, self.chain.values, time * (1 + _TIED)
        moves = Network(self.chain.size, table.source, table.destination, table.weight)
        may_hit = may_hold(event.goals[0], values, later, math.inf)
        hopeful = moves.reversed().reachable(may_hit | self.chain.cut)
        self.law[:_HIT][~hopeful] = 0.0
        if table.is_steady(later, math.inf) and all(
            is_fixed(f, values, later, math.inf) for f in event_formulas(event)
        ):
            target, live = self._settle(time, 2 * time)
            network = self._network(2 * time, live[table.source])
            live &= network.reversed().reachable(target | self.chain.cut)
            self.law[:_HIT] = np.exp(absorb(network, live, log(self.law[:_HIT]), 0, True, self.deadline)[0])
            self._settle(time, 2 * time)
            return True
        if time > _END_OF_TIME:
            raise Unsolvable(f"some paths are still undecided when t = {time:.0e}")
        leaving = 1.0 if event.value is not None else np.maximum(table.hazards_after(time, len(may_hit)), may_hit)
        left, worth = float((self.law[:_HIT] * leaving).sum()), 0.0
        if event.value is not None:
            sizes = np.abs(evaluate(event.value, Frame(values, time=_GROWTH * time)))
            worth = left * float(np.max(sizes, initial=0.0, where=np.isfinite(sizes)))
        enough = _NEGLIGIBLE * (self.law[_HIT] + self.law[_CUT])
        return bool(left <= max(enough, self.floor) and worth <= _NEGLIGIBLE * self.law[_GAIN:].sum() + self.floor)
