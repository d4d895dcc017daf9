"""Turns a level with drifts, Brownian noise and phase-type jumps into a fluid that reaches the same heights.

A jump becomes a stretch of rising or falling through its phases. Until the next event, a Brownian motion rises to its
maximum by an exponential amount, and falls from there by an independent one (the Wiener-Hopf factors): two more
phases. That keeps the highest point but not the lowest, so noise allows one barrier only. Time is lost altogether.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rationals import fraction, fractions
from lundberg.compiler.laws.phases import phase_type
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.families.phase_type import exit_rates
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.solvers.dense import LOGS, censor
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.solvers.slabs import Fluid

PHASE_LIMIT = 400  # the solver's matrices are dense, so its work is cubic in the phases
_CANCELLED = 1e-14  # a sum that is this small a share of its terms is 0 but for rounding

Entry = list[tuple[int, float]]  # phases, each with the chance of starting in it


def level_drift(kernel: Kernel, normal: Floats, slope: float) -> Floats:
    """In fractions, so that drifts which cancel give 0 and those which nearly do keep their sign."""
    return np.asarray(fractions(kernel.drift) @ fractions(normal) + fraction(slope), dtype=np.float64)


def level_variance(kernel: Kernel, normal: Floats) -> Floats:
    if kernel.noise is None:
        return np.zeros(kernel.graph.states)
    variance = kernel.noise @ normal @ normal
    return np.where(variance > _CANCELLED * (np.abs(kernel.noise) @ np.abs(normal) @ np.abs(normal)), variance, 0.0)


def fluid_of(kernel: Kernel, normal: Floats, slope: float, stopped: Bools, deadline: float) -> Fluid:
    """The fluid of the level `normal @ walks + slope * t`. A path that reaches a stopped state falls for ever."""
    drift, variance = level_drift(kernel, normal, slope), level_variance(kernel, normal)
    phases = _Phases()
    for state in range(kernel.graph.states):  # the phase in which a state begins has the state's number
        phases.new(-1 if stopped[state] else 1 if variance[state] else int(np.sign(drift[state])))
    jumps = _Jumps(kernel, normal, phases)
    for state in np.flatnonzero(~stopped).tolist():
        last, speed = state, abs(drift[state]) or 1.0
        if variance[state]:
            rise, fall = _wiener_hopf(drift[state], variance[state], kernel.leaving[state])
            last, speed = phases.new(-1), kernel.leaving[state] / fall
            phases.link(state, [(last, 1.0)], rise)
        for move in np.flatnonzero(kernel.graph.source == state):
            entry = jumps.entry(int(kernel.law[move]), int(kernel.graph.destination[move]))
            phases.link(last, entry, kernel.weight[move] / speed)
    return phases.fluid(kernel.log_start, deadline)


def _wiener_hopf(drift: float, variance: float, rate: float) -> tuple[float, float]:
    """The rates of the rise and the fall: the sizes of the two roots of variance x² / 2 + drift x = rate."""
    larger = (abs(drift) + float(np.hypot(drift, np.sqrt(2 * rate * variance)))) / variance
    smaller = 2 * rate / variance / larger
    return (smaller, larger) if drift > 0 else (larger, smaller)


@dataclass
class _Phases:
    """Each phase's direction, 0 where the level stands still, and the rates between phases."""

    directions: list[int] = field(default_factory=list)
    links: list[tuple[int, int, float]] = field(default_factory=list)

    def new(self, direction: int) -> int:
        if len(self.directions) > PHASE_LIMIT:
            raise NotApplicable(f"the states and the jumps have more than {PHASE_LIMIT} phases, which is the limit")
        self.directions.append(direction)
        return len(self.directions) - 1

    def link(self, phase: int, entry: Entry, rate: float) -> None:
        self.links += [(phase, other, rate * chance) for other, chance in entry if rate * chance > 0 and other != phase]

    def fluid(self, log_start: Floats, deadline: float) -> Fluid:
        """Eliminates the phases that stand still. The start rides along as one more phase, which nothing enters."""
        self.directions.append(0)
        starts = np.flatnonzero(log_start > -np.inf).tolist()
        links = [(phase, other, math.log(rate)) for phase, other, rate in self.links]
        links += [(len(self.directions) - 1, state, float(log_start[state])) for state in starts]
        source, destination, log_rate = np.array(links).T
        directions = np.array(self.directions)
        network = Network(len(directions), source.astype(np.intp), destination.astype(np.intp), log_rate)
        directions[~network.reversed().reachable(directions != 0)] = -1  # standing still for ever never hits either
        still, rising, falling = (np.flatnonzero(directions[:-1] == way) for way in (0, 1, -1))
        order = np.concatenate([still, rising, falling, [network.size - 1]])
        matrix = network.dense()[np.ix_(order, order)]
        rates = censor(matrix, np.full(len(order), -np.inf), len(still), LOGS, deadline)[2]
        np.fill_diagonal(rates, -np.inf)
        return Fluid(len(rising), rates[:-1, :-1], rates[-1, :-1])


@dataclass
class _Jumps:
    """The phases of each law of jumps, once for each state that follows it."""

    kernel: Kernel
    normal: Floats
    phases: _Phases
    entries: dict[tuple[int, int], Entry] = field(default_factory=dict)

    def entry(self, law: int, destination: int) -> Entry:
        if (law, destination) not in self.entries:
            self.entries[law, destination] = self._build(law, [(destination, 1.0)])
        return self.entries[law, destination]

    def _build(self, law: int, after: Entry) -> Entry:
        jump = self.kernel.increments[law].mapped(self.normal[None])
        if not (jump.terms or jump.offset.any() or jump.covariance.any()):
            return after
        if (form := phase_type(jump)) is None:
            raise NotApplicable("a jump is not of phase type (exponential, Erlang, or their sums and mixtures)")
        start, rates = form
        own = [self.phases.new(int(np.sign(jump.terms[0].loading.flat[0]))) for _ in start]
        for phase, row, ending in zip(own, rates.tolist(), exit_rates(rates), strict=True):
            self.phases.link(phase, list(zip(own, row, strict=True)), 1.0)
            self.phases.link(phase, after, ending)
        return list(zip(own, start.tolist(), strict=True))
