"""Follows a chain's mass through an event: up to the window of time, and then until each path hits or fails."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.exploration import STATE_LIMIT
from lundberg.runtime.formulas.expr import FALSE
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Event
from lundberg.runtime.solvers.absorption import absorb
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.solvers.transient import SHALLOW_FLOOR, Evolution

_MARGIN = 32.0  # how far the floor must lie below the answer, in logs
_LOG_MARK_CHANCE = -40.0  # marks are so rare that they change a path's chance by less than rounding
_DEEPENING = 3  # a deeper floor costs more terms, and too shallow a one another solve


@dataclass(frozen=True)
class Passage:
    """Rows are the logs of E[s^k; the path ends in this state], where s is the time since the window opened."""

    hit: Floats
    cut: Floats  # paths that reached a cut state undecided
    certain: bool  # no path can fail
    rel_error: float

    @property
    def log_probability(self) -> float:
        return min(float(log_sum(self.hit[0])), 0.0)


def follow(chain: Chain, event: Event, degree: int, deadline: float) -> Passage:
    """Lowers the floor of the solvers for a fixed time until it is far below each moment."""
    floor = SHALLOW_FLOOR
    while True:
        passage = _Flow(chain, event, degree, floor, deadline).passage()
        timed = event.first > 0 or event.last < math.inf
        clear = passage.log_probability + degree * 2 * _LOG_MARK_CHANCE > floor + _MARGIN
        if not timed or clear or floor == -math.inf or (chain.continuous and passage.log_probability == -math.inf):
            return passage
        floor = _DEEPENING * floor if chain.continuous else -math.inf


class _Flow:
    """Within the window a state is paired with the set of goals met so far, as `met * chain.size + state`."""

    def __init__(self, chain: Chain, event: Event, degree: int, log_floor: float, deadline: float) -> None:
        self.chain, self.event, self.degree, self.log_floor, self.deadline = chain, event, degree, log_floor, deadline
        self.stopped = chain.where(event.stop or FALSE)
        self.met: Ints = (1 << np.arange(len(event.goals))) @ np.array([chain.where(goal) for goal in event.goals])
        self.all_met = (1 << len(event.goals)) - 1
        if chain.size * self.all_met > 2 * STATE_LIMIT:
            raise Unsolvable(f"with the sets of targets met there are more than {2 * STATE_LIMIT:,} states, the limit")
        self.rel_error = 0.0

    def passage(self) -> Passage:
        size, sets = self.chain.size, self.all_met + 1
        opening, lost = self._until_window()
        start = np.full(sets * size, -np.inf)
        start[self.met * size + np.arange(size)] = opening
        hit = np.arange(sets * size) >= self.all_met * size
        cut = np.tile(self.chain.cut, sets) & ~hit
        network = self._paired()
        reached = network.reachable(start > -np.inf)
        live = reached & network.reversed().reachable(hit | cut) & ~hit & ~cut
        network = network.only(live[network.source]).within(reached)
        moments = np.full((self.degree + 1, sets * size), -np.inf)
        moments[:, reached] = self._through_window(network, start[reached], live[reached], (hit | cut)[reached])
        undecided = log_sum(np.where(cut, moments, -np.inf).reshape(-1, sets, size), 1)
        undecided[0] = np.logaddexp(undecided[0], lost)
        may_fail = reached & ~hit & ~live if self.event.last == math.inf else (start > -np.inf) & ~hit
        return Passage(moments[:, hit], undecided, self.event.first <= 0 and not may_fail.any(), self.rel_error)

    def _until_window(self) -> tuple[Floats, Floats]:
        """The mass in each state when the window opens, and that which met a cut state before."""
        chain, first = self.chain, self.event.first
        if first <= 0:
            return chain.log_start, np.full(chain.size, -np.inf)
        watched = (self.met == self.all_met) | chain.cut | (first < self.event.last)
        if chain.continuous or not self.stopped.any():
            law = np.where(self.stopped, -np.inf, self._evolve(chain.network(), chain.log_start, first, watched))
        else:  # a path that stops just as the window opens may still hit then
            law = self._evolve(chain.network(), chain.log_start, first - 1, np.ones(chain.size, dtype=bool))
            law = np.logaddexp(chain.network().after(law), np.where(chain.cut, law, -np.inf))
        return np.where(chain.cut, -np.inf, law), np.where(chain.cut, law, -np.inf)

    def _paired(self) -> Network:
        chain, met = self.chain, np.arange(self.all_met)[:, None]
        source = met * chain.size + chain.source
        destination = (met | self.met[chain.destination]) * chain.size + chain.destination
        weights = np.tile(np.log(chain.weight), self.all_met)
        return Network((self.all_met + 1) * chain.size, source.ravel(), destination.ravel(), weights)

    def _through_window(self, network: Network, start: Floats, live: Bools, watched: Bools) -> Floats:
        length, continuous = self.event.last - self.event.first, self.chain.continuous
        if length == math.inf or not live.any():
            return absorb(network, live, start, self.degree, continuous, self.deadline)
        # Marks fall on a live path at a tiny rate ε, and the chance of k marks is the mean of (εs)^k / k!.
        log_rate, layers = _LOG_MARK_CHANCE - math.log(length or 1), self.degree + 1
        marked = _with_marks(network, live, self.degree, log_rate, continuous)
        start = np.append(start, np.full(self.degree * network.size, -np.inf))
        moments = self._evolve(marked, start, length, np.tile(watched, layers)).reshape(layers, -1)
        moments = moments - log_rate * np.arange(layers)[:, None]
        if self.degree == 2:  # in discrete time two marks give s(s - 1) / 2
            moments[2] = np.logaddexp(moments[2] + math.log(2), -np.inf if continuous else moments[1])
        return moments

    def _evolve(self, network: Network, start: Floats, time: float, watched: Bools) -> Floats:
        law, error = Evolution(network, self.chain.continuous, self.log_floor, self.deadline).run(start, time, watched)
        self.rel_error += error
        return law


def _with_marks(network: Network, live: Bools, most: int, log_rate: float, continuous: bool) -> Network:
    """Copies of the chain for 0 to `most` marks, with the moves from each copy to the next."""
    size, states = network.size, np.flatnonzero(live)
    marks = Network(size, states, states, np.zeros(len(states))) if continuous else network
    parts = [(network, copy, copy, 0.0) for copy in range(most + 1)]
    parts += [(marks, copy, copy + 1, log_rate) for copy in range(most)]
    return Network(
        (most + 1) * size,
        np.concatenate([moves.source + here * size for moves, here, _, _ in parts]),
        np.concatenate([moves.destination + there * size for moves, _, there, _ in parts]),
        np.concatenate([moves.log_weight + factor for moves, _, _, factor in parts]),
    )
