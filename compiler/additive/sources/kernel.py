"""The kernels of independent sources side by side, with the cumulant and the aims of their sum."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.kernel import Kernel, kernel_of
from lundberg.compiler.additive.perron import Graph, Perron, perron
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.additive.sources.split import summands
from lundberg.compiler.chains.effects import MODULATING_LIMIT
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import ModelFault, Process

# Joint states of all but the largest source. The factors of a listed chain fill in as the square of that number.
_QUICK_LIST, _WIDEST_LIST = 100, 600
_ROUNDING = 1e-12  # of a sum of speeds, relative to their sizes


@dataclass(frozen=True)
class Sources(Kernel):
    """A state is one state of one source, and a path is in one of each. Its `values` are 0 in the others' variables."""

    parts: tuple[Kernel, ...] = ()

    @cached_property
    def sizes(self) -> Ints:
        return np.array([part.graph.states for part in self.parts])

    @cached_property
    def firsts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def stationary(self) -> Floats:
        return np.concatenate([part.stationary for part in self.parts])

    @cached_property
    def pace(self) -> float:
        return float(self.flux.sum()) if self.continuous else 1.0

    @cached_property
    def covariance(self) -> Floats:
        return np.asarray(sum(part.covariance for part in self.parts))

    @property
    def listable(self) -> bool:
        return _is_listable(self.sizes.tolist(), _WIDEST_LIST)

    def log_totals(self, logs: Floats) -> Floats:
        """For each state, the log of the sum over its source's states. They lie along the last axis."""
        return np.repeat(np.logaddexp.reduceat(logs, self.firsts, axis=-1), self.sizes, axis=-1)


def sources_of(process: Process, distance: float, horizon: float) -> Sources | None:
    """None unless the model is a sum of irreducible sources whose joint states are too many to list quickly."""
    box = sum(math.log(state.high - state.low + 1) for state in process.states)
    if not math.log(_QUICK_LIST) < box < math.inf or any(state.real for state in process.states):
        return None
    if len(processes := summands(process)) < 2:
        return None
    try:
        parts = [kernel_of(each, distance, horizon) for each in processes]
    except (NotApplicable, ModelFault):  # a term of a rate may be negative where the whole is not
        return None
    sizes = [part.graph.states for part in parts]
    if _is_listable(sizes, _QUICK_LIST) or not all(len(part.closed) == 1 and part.recurrent.all() for part in parts):
        return None

    states, firsts = sum(sizes), np.cumsum(sizes) - sizes
    source = np.concatenate([part.graph.source + first for part, first in zip(parts, firsts, strict=True)])
    destination = np.concatenate([part.graph.destination + first for part, first in zip(parts, firsts, strict=True)])
    increments, laws = [parts[0].increments[0]], []
    for part in parts:
        moving = np.flatnonzero(part.table.spreads.any(axis=1) | part.table.means.any(axis=1))
        numbers = np.zeros(len(part.increments), np.intp)
        numbers[moving] = len(increments) + np.arange(len(moving))
        increments += [part.increments[law] for law in moving]
        laws.append(numbers[part.law])
    values, places = np.zeros((len(process.states), states)), {state.name: i for i, state in enumerate(process.states)}
    for part, first in zip(parts, firsts, strict=True):
        values[[places[state.name] for state in part.process.states], first : first + part.graph.states] = part.values
    silence = [np.zeros((part.graph.states, part.dimension, part.dimension)) for part in parts]
    noises = [zeros if part.noise is None else part.noise for part, zeros in zip(parts, silence, strict=True)]
    return Sources(
        process=process,
        values=values,
        log_start=np.concatenate([part.log_start for part in parts]),
        graph=Graph(states, source, destination),
        weight=np.concatenate([part.weight for part in parts]),
        law=np.concatenate(laws),
        increments=tuple(increments),
        table=IncrementTable(increments),
        drift=np.concatenate([part.drift for part in parts]),
        noise=np.concatenate(noises) if process.noise else None,
        leaving=np.concatenate([part.leaving for part in parts]),
        distance=distance,
        parts=tuple(parts),
    )


def _is_listable(sizes: list[int], widest: int) -> bool:
    return math.prod(sizes) <= min(widest * max(sizes), MODULATING_LIMIT)


class SummedCumulant(Cumulant):
    """Sources whose moves form the same graph are solved in one batch."""

    def __init__(self, kernel: Sources) -> None:
        super().__init__(kernel)
        self._sources, alike = kernel, defaultdict(list)
        for part, first in zip(kernel.parts, kernel.firsts, strict=True):
            alike[part.graph.source.tobytes(), part.graph.destination.tobytes()].append((part.graph, first))
        self._batches: list[tuple[Graph, Ints, Ints]] = []
        for members in alike.values():
            graph, firsts = members[0][0], np.array([[first] for _, first in members])
            moves = np.searchsorted(kernel.graph.source, firsts) + np.arange(len(graph.source))
            self._batches.append((graph, firsts + np.arange(graph.states), moves))

    def _perron(self, logs: Floats, diagonal: Floats | None) -> Perron:
        count, shape = len(logs), (len(logs), self.kernel.graph.states)
        whole = Perron(np.zeros(count), np.empty(shape), np.empty_like(logs), np.empty(shape))
        for graph, states, moves in self._batches:
            rest = None if diagonal is None else diagonal[:, states].reshape(-1, graph.states)
            guess = np.tile(self._guess[states], (count, 1))
            found = perron(graph, logs[:, moves].reshape(-1, moves.shape[1]), rest, guess)
            whole.root[:] += found.root.reshape(count, -1).sum(axis=1)
            whole.weights[:, moves.ravel()] = found.weights.reshape(count, -1)
            whole.log_right[:, states.ravel()] = found.log_right.reshape(count, -1)
            whole.stationary[:, states.ravel()] = found.stationary.reshape(count, -1)
        return whole

    def _log_totals(self, logs: Floats) -> Floats:
        return self._sources.log_totals(logs)


class SummedAims(Aims):
    kernel: Sources

    @cached_property
    def cumulant(self) -> Cumulant:
        return SummedCumulant(self.kernel)

    @cached_property
    def reachable(self) -> tuple[tuple[Polyhedron, ...], ...]:
        """Less the pieces with a row that stays unmet even if every source does its most."""
        return tuple(tuple(piece for piece in goal if self._is_open(self.rows(piece))) for goal in self.targets.goals)

    def _is_open(self, rows: Rows) -> bool:
        kernel = self.kernel
        if kernel.noise is not None or any(increment.partial for part in kernel.parts for increment in part.increments):
            return True
        jumps = np.array([sum(hull.reach(rows.normals.T) for hull in hulls) for hulls in kernel.table.supports])
        gains = kernel.graph.by_state(jumps[kernel.law].T, np.maximum)
        if kernel.continuous:
            gains = np.where(gains > 0, np.inf, rows.normals @ kernel.drift.T)
        most = np.maximum.reduceat(gains, kernel.firsts, axis=1)
        speeds = most.sum(axis=1) + rows.slopes + _ROUNDING * (np.abs(most).sum(axis=1) + np.abs(rows.slopes))
        with np.errstate(invalid="ignore"):
            return not (
                np.where(speeds > 0, speeds * rows.last, speeds * rows.first) < rows.gaps * (1 - _ROUNDING)
            ).any()
