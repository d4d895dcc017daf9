"""Solves linear systems of Markov chains by eliminating states, with no subtraction and no underflow.

The matrix is M = diag(W 1 + leak) - W, where W holds the rates or probabilities of moves between different states,
and `leak` those of leaving altogether. Eliminating a state reroutes the moves through it. Each pivot is taken as the
sum of what leaves its state (Grassmann, Taksar and Heyman, 1985), so every number is a sum of products of positive
ones, and each entry of a solution is accurate relative to itself, however ill-conditioned M is.

States that have few moves, and none between them, go in rounds; that finishes a thin chain in log n rounds. The rest
go in dense fronts, in the order of a nested dissection. Every state must be able to reach a leak.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Floats, Ints, keep_freed_memory
from lundberg.runtime.numerics.logs import group_sum, log_sum
from lundberg.runtime.solvers.dense import DOUBLES, LOGS, NumberSystem, censor
from lundberg.runtime.solvers.dissection import Front, dissect
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

ENTRY_LIMIT = 75_000_000  # numbers stored for the dense fronts: about 600 MB
FRONT_LIMIT = 4_200  # states in one front, whose work is cubic in them
_FEW = 32  # no more rounds once so few states are left
_ROUND_PARTS = 16  # a round passes over every move, so it must remove one such part of the states
_MOST_ADDED = 150  # moves that a state's elimination may add in a round; denser states do better in fronts
_PICKS = 3  # passes that choose a round's states; each finds fewer than the last


@dataclass(frozen=True)
class _Round:
    """The elimination of states with no moves between them. Moves number the states by their place in `states`."""

    states: Ints  # all that were left
    chosen: Bools
    log_stay: Floats  # the inverse of each chosen state's total outflow
    outward: Network
    inward: Network

    def transposed(self) -> "_Round":
        return replace(self, outward=self.inward.reversed(), inward=self.outward.reversed())

    def forward(self, x: Floats) -> None:
        pivots, others = self.states[self.chosen], self.states[~self.chosen]
        x[pivots] += self.log_stay
        x[others] = np.logaddexp(x[others], self.inward.times(x[self.states])[~self.chosen])

    def backward(self, x: Floats) -> None:
        pivots = self.states[self.chosen]
        x[pivots] = np.logaddexp(x[pivots], self.log_stay + self.outward.times(x[self.states])[self.chosen])


@dataclass(frozen=True)
class _Block:
    """The elimination of the pivots of a front."""

    pivots: Ints
    border: Ints
    inverse: Floats
    outward: Floats
    inward: Floats

    def transposed(self) -> "_Block":
        return _Block(self.pivots, self.border, self.inverse.T, self.inward.T, self.outward.T)

    def forward(self, x: Floats) -> None:
        x[self.pivots] = log_sum(self.inverse + x[self.pivots], 1)
        x[self.border] = np.logaddexp(x[self.border], log_sum(self.inward + x[self.pivots], 1))

    def backward(self, x: Floats) -> None:
        through = log_sum(self.inverse + log_sum(self.outward + x[self.border], 1), 1)
        x[self.pivots] = np.logaddexp(x[self.pivots], through)


class Elimination:
    """The factors of M. Right-hand sides are non-negative, and they and the solutions are in logs."""

    def __init__(self, network: Network, log_leak: Floats, deadline: float = math.inf) -> None:
        keep_freed_memory()
        self.steps: list[_Round | _Block] = []
        network, leak = network.without_loops().merged(), log_leak.copy()
        left = np.arange(network.size)
        while len(left) > _FEW and (chosen := _cheap_states(network)).sum() > len(left) / _ROUND_PARTS:
            check_deadline(deadline)
            network = self._eliminate_round(network, leak, left, chosen).within(~chosen).merged()
            left, leak = left[~chosen], leak[~chosen]
        self._eliminate_fronts(network, leak, left, deadline)

    def solve(self, column: Floats) -> Floats:
        """x with M x = column: the total reward from each state until the leak, at these rewards a unit of time."""
        return _substitute(self.steps, column)

    def occupation(self, row: Floats) -> Floats:
        """x with x M = row: the time spent in each state until the leak, from this start."""
        return _substitute([step.transposed() for step in self.steps], row)

    def _eliminate_round(self, network: Network, leak: Floats, names: Ints, chosen: Bools) -> Network:
        leaving, entering = chosen[network.source], chosen[network.destination]
        outward, inward, rest = network.only(leaving), network.only(entering), network.only(~leaving & ~entering)
        stay = -np.logaddexp(outward.row_sums(), leak)
        self.steps.append(_Round(names, chosen, stay[chosen], outward, inward))
        into = inward.log_weight + stay[inward.destination]
        np.logaddexp(leak, group_sum(into + leak[inward.destination], inward.source, network.size), out=leak)
        first, second = _joined(inward, outward)
        return Network(
            network.size,
            np.concatenate([rest.source, inward.source[first]]),
            np.concatenate([rest.destination, outward.destination[second]]),
            np.concatenate([rest.log_weight, into[first] + outward.log_weight[second]]),
        ).without_loops()

    def _eliminate_fronts(self, network: Network, leak: Floats, names: Ints, deadline: float) -> None:
        fronts = dissect(network, deadline)
        _require_room(fronts)
        assembly = _Assembly(network, leak, deadline)
        for front, moves in zip(fronts, _moves_by_front(network, fronts), strict=True):
            check_deadline(deadline)
            self.steps.append(_Block(names[front.pivots], names[front.border], *assembly.eliminate(front, moves)))


class _Assembly:
    """Builds and eliminates one front after another, and keeps the moves that they reroute for later fronts."""

    def __init__(self, network: Network, leak: Floats, deadline: float) -> None:
        self.network, self.leak, self.deadline = network, leak, deadline
        self.places = np.empty(network.size, dtype=np.intp)
        self.left_over: list[tuple[Ints, Floats, NumberSystem]] = []

    def eliminate(self, front: Front, moves: Ints) -> tuple[Floats, Floats, Floats]:
        """The pivots' inverse, and their moves to and from the border, in logs."""
        try:
            with np.errstate(under="raise", over="raise"):
                return self._eliminate_in(DOUBLES, front, moves)
        except FloatingPointError:
            return self._eliminate_in(LOGS, front, moves)

    def _eliminate_in(self, numbers: NumberSystem, front: Front, moves: Ints) -> tuple[Floats, Floats, Floats]:
        states, count = np.concatenate([front.pivots, front.border]), len(front.pivots)
        network, places, kept = self.network, self.places, len(self.left_over) - front.children
        places[states] = np.arange(len(states))
        matrix = np.full((len(states), len(states)), numbers.zero)
        own = places[network.source[moves]], places[network.destination[moves]]
        matrix[own] = numbers.from_logs(network.log_weight[moves])
        for border, rerouted, theirs in self.left_over[kept:]:
            cells = (places[border, None] * len(states) + places[border]).ravel()
            added = rerouted if theirs is numbers else numbers.from_logs(theirs.to_logs(rerouted))
            numbers.add.at(matrix.ravel(), cells, added.ravel())
        inverse, _, rerouted, leak = censor(matrix, numbers.from_logs(self.leak[states]), count, numbers, self.deadline)
        self.leak[front.border] = numbers.to_logs(leak)
        self.left_over[kept:] = [(front.border, rerouted, numbers)]
        outward, inward = matrix[:count, count:].copy(), matrix[count:, :count].copy()
        return numbers.to_logs(inverse), numbers.to_logs(outward), numbers.to_logs(inward)


def log_stationary(network: Network, deadline: float = math.inf) -> Floats:
    """The stationary law of an irreducible chain: the time in each state between two visits to the first."""
    others = np.arange(network.size) > 0
    first = np.where(others, -np.inf, 0.0)
    factors = Elimination(network.within(others), network.times(first)[others], deadline)
    times = np.concatenate([[0.0], factors.occupation(network.after(first)[others])])
    return np.asarray(times - log_sum(times))


def _substitute(steps: list[_Round | _Block], right_side: Floats) -> Floats:
    x = right_side.copy()
    for step in steps:
        step.forward(x)
    for step in reversed(steps):
        step.backward(x)
    return x


def _cheap_states(network: Network) -> Bools:
    """States with no moves between them whose elimination adds few moves."""
    size = network.size
    added = np.bincount(network.source, minlength=size) * np.bincount(network.destination, minlength=size)
    free, chosen = added <= _MOST_ADDED, np.zeros(size, dtype=bool)
    rank = added + (np.arange(size) * 0.6180339887498949) % 1  # ties are broken evenly, without chance
    for _ in range(_PICKS):
        network = network.only(free[network.source] & free[network.destination])
        source, destination, winners = network.source, network.destination, free.copy()
        winners[np.where(rank[source] > rank[destination], source, destination)] = False
        chosen |= winners
        free &= ~winners
        free[source[winners[destination]]] = free[destination[winners[source]]] = False
    return chosen


def _joined(inward: Network, outward: Network) -> tuple[Ints, Ints]:
    """All pairs of a move into a state and a move out of it. `outward` is sorted by source."""
    counts = np.bincount(outward.source, minlength=outward.size)
    repeats = counts[inward.destination]
    offsets = np.cumsum(counts)[inward.destination] - np.cumsum(repeats)
    return np.repeat(np.arange(len(repeats)), repeats), np.repeat(offsets, repeats) + np.arange(repeats.sum())


def _moves_by_front(network: Network, fronts: list[Front]) -> list[Ints]:
    """A move belongs to the front that first eliminates one of its ends."""
    turn = np.empty(network.size, dtype=np.intp)
    for place, front in enumerate(fronts):
        turn[front.pivots] = place
    owner = np.minimum(turn[network.source], turn[network.destination])
    return np.split(np.argsort(owner), np.cumsum(np.bincount(owner, minlength=len(fronts)))[:-1])


def _require_room(fronts: list[Front]) -> None:
    widest = max(len(front.pivots) + len(front.border) for front in fronts)
    entries = sum(len(front.pivots) * (len(front.pivots) + 2 * len(front.border)) for front in fronts)
    if widest > FRONT_LIMIT:
        raise Unsolvable(f"its elimination ties {widest:,} states together, and the limit is {FRONT_LIMIT:,}")
    if entries > ENTRY_LIMIT:
        raise Unsolvable(f"its elimination stores {entries:,} numbers, and the limit is {ENTRY_LIMIT:,}")
