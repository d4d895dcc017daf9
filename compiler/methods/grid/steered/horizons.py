"""Queries with a window of time. Values go back from its end to its opening, and from there to time 0."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.methods.grid.steered.chain import GridChain, System
from lundberg.compiler.methods.grid.steered.payoffs import TimedPayoff
from lundberg.compiler.methods.grid.steered.solutions import Solution, Traffic, mean_of, require_no_fault, require_range
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.solvers.propagation import propagated

_STAGES = 200  # of random length, which stand in for a span of time in a view; together they vary by 7 %


@dataclass(frozen=True)
class TimeWindow:
    opening: float
    length: float

    @staticmethod
    def of(chain: GridChain) -> "TimeWindow":
        first, last = chain.line.event.first, chain.line.event.last
        if not chain.continuous:
            first, last = math.ceil(first), last // 1 if last < math.inf else last
        return TimeWindow(first, last - first)


def with_horizon(chain: GridChain, payoff: TimedPayoff | None) -> Solution:
    window, rewards = TimeWindow.of(chain), payoff.at(chain) if payoff else np.zeros((1, chain.size))
    if payoff and payoff.timed and (payoff.discount or len(rewards) > 2 or window.opening):
        raise NotApplicable("with a horizon, the mean must be linear in `t`, and the window must open at 0")
    sides = np.zeros((2, chain.size))
    sides[[[0], [1]], chain.edges] = 1.0
    faults = chain.faulty & ~chain.stop & ~(chain.goal & (payoff is None and not window.opening))
    columns = np.column_stack([chain.goal, *sides, faults, *rewards, *np.abs(rewards)][: None if payoff else 4])
    values = carried_back(chain, window, columns, timed=len(rewards) > 1)
    chance, *lost, fault = (chain.start @ values[:, :4]).tolist()
    require_no_fault(chain, fault / require_range(chance))
    visits = np.zeros((1, chain.size))
    visits[0, chain.edges] = np.array(lost)[:, None] / len(chain.line.modes)
    views = [Traffic(visits, values[None, :, 0] / chance)]
    if payoff is None:
        hidden = values[:, 1:3] @ chain.past_cuts(values[None, :, 0])[0].max(axis=1) + values[:, 3]
        curves = None if window.opening else np.array([values[:, 0], hidden])
        return Solution(chance, views, is_chance=True, curves=curves, chance=chance)
    means, sizes = values[:, 4:].reshape(chain.size, 2, -1).sum(axis=2).T
    size = require_range(float(chain.start @ sizes))
    return mean_of(
        float(chain.start @ means), size, chance, [*views, Traffic(visits, sizes[None] / size, chain.line.mean_varies)]
    )


def carried_back(chain: GridChain, window: TimeWindow, columns: Floats, timed: bool = False) -> Floats:
    """The mean of each column at the end of a path. If `timed`, the last and the last but two are multiplied by t."""
    values = columns
    if window.length:
        system = chain.ending_in(chain.goal | chain.stop | chain.cut)
        if window.length == math.inf:
            values = system.whole(system.stays() @ (system.exits @ columns[system.ends]), columns)
        else:
            values = over_time(system, np.zeros_like(columns), columns, window.length, timed)
    if window.opening:
        system, ending = (
            chain.ending_in(chain.stop | chain.cut),
            columns * ([0, 1, 1, 1] + [0] * (columns.shape[1] - 4)),
        )
        if not chain.continuous:  # the target counts at the step at which the window opens, even if paths stop there
            return over_time(system, chain.jumps @ values, ending, window.opening - 1)
        values = over_time(system, values, ending, window.opening)
    return values


def over_time(system: System, at_last: Floats, at_ends: Floats, time: float, timed: bool = False) -> Floats:
    """After the live states come one for all ends, an account for each column, and perhaps clocks for two of those."""
    chain, live, width = system.chain, len(system.live), at_ends.shape[1]
    size, clocked = live + 1 + width + 2 * timed, np.array([width - 3, width - 1])[: 2 * timed]
    moves, values = np.zeros((size, size)), np.zeros((size, size - live - 1))
    moves[:live, :live], moves[:live, live] = system.inner, system.leak
    moves[:live, live + 1 : live + 1 + width] = system.exits @ at_ends[system.ends]
    moves[live:, live:] = np.eye(size - live)
    moves[live + 1 + clocked, live + 1 + width + np.arange(len(clocked))] = 1.0
    values[:live, :width], values[live + 1 :] = chain.spread(at_last, system.live), np.eye(size - live - 1)
    found = propagated(moves, live + 1, values, time, chain.continuous, chain.deadline)[:live]
    at_ends = at_ends[: chain.size].copy()
    found[:, clocked], at_ends[:, clocked] = (
        time * found[:, clocked] - found[:, width:],
        0.0,
    )  # clocks hold the time left
    return system.whole(found[:, :width], at_ends)


def staged_views(chain: GridChain, payoff: TimedPayoff | None) -> list[Traffic]:
    """Each span of time is taken as many stages of random length, which shows all that happens within them."""
    window, rewards = (
        TimeWindow.of(chain),
        [chain.goal * 1.0, *([np.abs(payoff.at(chain)).sum(axis=0)] if payoff else [])],
    )
    columns, spans = np.column_stack(rewards), []
    if window.opening:
        spans.append((chain.ending_in(chain.stop | chain.cut), window.opening, 0 * columns))
    if window.length:
        spans.append((chain.ending_in(chain.goal | chain.stop | chain.cut), window.length, columns))
    masses, visits, steps = chain.start, [], []
    for system, time, at_ends in spans:
        count = 1 if time == math.inf else _STAGES if chain.continuous else int(min(time, _STAGES))
        stays, entering, times = system.stays(count / time), system.arrived(masses)[system.live], []
        onward = count / time * (stays if chain.continuous else stays @ system.inner)
        for _ in range(count):
            times.append(entering)
            entering = entering @ onward
        masses = np.zeros(chain.size)
        masses[system.live] = entering
        visits.append(system.visits(np.array(times) @ stays))
        steps.append((system, count, onward, stays @ (system.exits @ at_ends[system.ends]), at_ends))
    after, values = columns * (not window.length), []
    for system, count, onward, gains, at_ends in reversed(steps):
        ahead = after[system.live]
        for _ in range(count):
            values.append(after := system.whole(ahead := gains + onward @ ahead, at_ends))
    visits.append(masses[None] * (not window.length))
    seen, worth = np.vstack(visits), np.array([*values[::-1], columns])
    totals = [require_range(total) for total in (chain.start @ worth[0]).tolist()]
    return [Traffic(seen, worth[..., k] / total, k > 0 and chain.line.mean_varies) for k, total in enumerate(totals)]
