"""A model as a Markov additive kernel: finitely many states, and moves between them that add to the walks."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.perron import Graph, solve_poisson, stationary_law
from lundberg.compiler.additive.recursion import Recursion, recursion_of
from lundberg.compiler.algebra import look_up, substitute
from lundberg.compiler.chains.classes import closed_classes
from lundberg.compiler.chains.effects import tabulate
from lundberg.compiler.laws.increments import Increment, decompose
from lundberg.compiler.laws.reflection import require_free_noise
from lundberg.compiler.laws.starts import walk_origin
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Expr, Leaf, State, Table, Time, Walk, uses
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Process
from lundberg.runtime.solvers.elimination import log_stationary
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network

_MOST_DIMENSIONS = 300  # each draw has a covariance matrix of this size
_MOST_DRAWS = 3_000  # in a move; each is an atom of its own in every cumulant
_RARE_SHARE = 1e-4  # rare states count this much in a spread, as a walk may move nowhere else
# Between rare events a walk flows far past any level. So that this is not taken for its usual move, a flow counts for
# at most this many times the distance, or the flow in the briefest state.
_LONGEST_FLOW = 100
_LEAST_SHARE = 1e-200  # of the time in a recurrent state, so that its moves' rates do not underflow to 0
_ROUNDING = 1e-13  # of a sum of gains and losses, relative to their sizes, with room for many terms


@dataclass(frozen=True)
class Kernel:
    """`weight` is a move's probability or rate, and `law` the place of what it adds in `increments`."""

    process: Process
    values: Floats  # (state variables, states)
    log_start: Floats  # each state's probability at time 0
    graph: Graph
    weight: Floats
    law: Ints
    increments: tuple[Increment, ...]
    table: IncrementTable
    drift: Floats  # (states, walks)
    noise: Floats | None  # (states, walks, walks)
    leaving: Floats  # each state's total rate; more than its moves' where paths are killed
    recursion: Recursion | None = None
    distance: float = np.inf  # to the farthest level

    @property
    def continuous(self) -> bool:
        return self.process.continuous

    @property
    def start(self) -> Floats:
        return np.exp(self.log_start)

    @property
    def dimension(self) -> int:
        return len(self.process.walks)

    @property
    def gaussian(self) -> bool:
        """Whether the walks are one Gaussian random walk, or one Brownian motion."""
        if self.graph.states > 1 or self.recursion:
            return False
        if self.continuous:
            return not (self.table.spreads[self.law].any() or self.table.means[self.law].any())
        return len(self.law) == 1 and not self.increments[self.law[0]].terms

    @cached_property
    def origin(self) -> Floats:
        return walk_origin(self.process)

    @cached_property
    def stationary(self) -> Floats:
        """With one closed class it is 0 outside of it, and right to its own digits in however rare a state."""
        if self.graph.states > 1 and len(self.closed) == 1:
            law, recurrent = np.zeros(self.graph.states), self.recurrent
            with suppress(Unsolvable):
                law[recurrent] = np.maximum(np.exp(log_stationary(self.network.within(recurrent))), _LEAST_SHARE)
                return law
        return np.asarray(stationary_law(self.graph, self.weight[None])[0])

    @cached_property
    def closed(self) -> list[Ints]:
        return closed_classes(self.network)

    @property
    def recurrent(self) -> Bools:
        return np.isin(np.arange(self.graph.states), np.concatenate(self.closed))

    @cached_property
    def flux(self) -> Floats:
        """How often each move is made in the long run, in a unit of time."""
        return np.asarray(self.stationary[self.graph.source] * self.weight)

    @cached_property
    def pace(self) -> float:
        return float(self.flux.sum())

    @cached_property
    def mean(self) -> Floats:
        """The walks' long-run change in a unit of time; infinite or NaN where a law has no mean."""
        made = self.flux > 0
        with np.errstate(invalid="ignore"):
            jumps = (self.flux[made, None] * self.table.means[self.law[made]]).sum(axis=0)
        return np.asarray(jumps + self.stationary @ self.drift)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the walks' central limit in a unit of time, the chain's own part included."""
        finite = np.isfinite(self.mean)
        means = np.where(finite & (self.flux > 0)[:, None], self.table.means[self.law], 0.0)
        local = self.graph.by_state((self.weight[:, None] * means).T) + self.drift.T
        potential = solve_poisson(self.graph, np.tile(self.weight, (self.dimension, 1)), local).T
        surprise = means + potential[self.graph.destination] - potential[self.graph.source]
        if not self.continuous:
            surprise -= np.where(finite, self.mean, 0.0)
        uses_of_law = np.bincount(self.law, self.flux, len(self.increments))
        with np.errstate(invalid="ignore"):
            within = (uses_of_law[:, None, None] * self.table.covariances)[uses_of_law > 0].sum(axis=0)
        noise = 0.0 if self.noise is None else np.tensordot(self.stationary, self.noise, 1)
        return np.asarray((surprise.T * self.flux) @ surprise + within + noise)

    @cached_property
    def spreads(self) -> Floats:
        """Each walk's usual change in one move. Searches work in these units, so that the model's own cannot matter."""
        means = np.where(np.isfinite(self.table.means), self.table.means, 0.0)
        flux, share = self.flux + _RARE_SHARE * self.flux.mean(), self.stationary + _RARE_SHARE / self.graph.states
        squares = flux @ (np.square(self.table.spreads) + np.square(means))[self.law] / self.pace
        drift = share @ np.square(self.drift)
        noise = 0.0 if self.noise is None else share @ np.einsum("xww->xw", self.noise)

        def flow(rate: float) -> Floats:
            return np.asarray(drift / rate**2 + noise / rate)

        longest = _LONGEST_FLOW**2 * np.maximum(self.distance**2, flow(self.leaving.max()))
        return np.asarray(np.sqrt(squares + np.minimum(flow(self.pace), longest)))

    @cached_property
    def network(self) -> Network:
        return Network(self.graph.states, self.graph.source, self.graph.destination, np.log(self.weight))

    def rounding(self, normals: Floats, slopes: Floats) -> Floats:
        """How far the drift along each row may be off, as a sum of gains and losses in doubles, or from a sample."""
        means = np.where(np.isfinite(self.table.means), self.table.means, 0.0)[self.law]
        turnover = self.flux @ (np.abs(means) + self.table.spreads[self.law]) + self.stationary @ np.abs(self.drift)
        share = max([_ROUNDING, *(increment.roughness for increment in self.increments)])
        return np.asarray(share * (np.abs(normals) @ turnover + np.abs(slopes)))

    def without_drift(self, normals: Floats, slopes: Floats) -> Bools:
        """The rows along which doubles cannot tell the drift from 0. That is no proof; `drift_signs` gives those."""
        speeds = along(normals, self.mean) + slopes
        return np.asarray(np.isfinite(speeds) & (np.abs(speeds) <= self.rounding(normals, slopes)))

    def lifted(self, normals: Floats) -> Floats:
        """Directions in the model's walks, as directions in the kernel's, which include any real states."""
        return normals if self.recursion is None else normals @ self.recursion.lift.T

    def in_walks(self, change: Floats) -> Floats:
        """A steady change of the kernel's walks, as one of the model's, once any recursion has passed it on."""
        return change if self.recursion is None else change @ self.recursion.lift

    @cached_property
    def leaves(self) -> dict[Leaf, Expr]:
        """The model's states, for paths that hold only the state's number."""
        numbered = [look_up(Table(column), State(0)) for column in self.values]
        if self.recursion is None:
            return {State(index): value for index, value in enumerate(numbered)}
        return {
            old: numbered[new.index] if isinstance(new, State) else new for old, new in self.recursion.renamed.items()
        }

    def over_states(self, expr: Expr) -> Floats:
        """A formula in the model's states, in each state of the kernel."""
        numbered = substitute(expr, self.leaves)
        if uses(numbered, Walk):
            raise NotApplicable("the target depends on a real state, and tilts steer only walks")
        frame = Frame(states=np.arange(self.graph.states, dtype=np.float64)[None])
        return np.broadcast_to(evaluate(numbered, frame), self.graph.states)

    def killed_in(self, dead: Bools, survival: float) -> Kernel:
        """The kernel in which paths that reach a dead state count only by the share `survival`.

        Paths end there, so those states' own moves are never made, and scaling them changes no likelihood ratio.
        It does make the eigenvector small there, so that tilted paths keep away.
        """
        ending = dead[self.graph.source]
        fastest = self.leaving.max()
        revived = int(np.argmax(np.where(dead, -np.inf, self.log_start)))
        return replace(
            self,
            graph=replace(self.graph, destination=np.where(ending, revived, self.graph.destination)),
            weight=np.where(ending, self.weight / self.leaving[self.graph.source] * fastest * survival, self.weight),
            law=np.where(ending, 0, self.law),
            drift=np.where(dead[:, None], 0.0, self.drift),
            noise=None if self.noise is None else np.where(dead[:, None, None], 0.0, self.noise),
            leaving=np.where(dead, fastest, self.leaving),
        )


def along(normals: Floats, drifts: Floats) -> Floats:
    """`normals @ drifts.T`, where a walk that a row ignores may have an infinite drift."""
    if np.isfinite(drifts).all():
        return np.asarray(normals @ drifts.T)
    with np.errstate(invalid="ignore"):
        terms = normals.reshape(len(normals), *[1] * (drifts.ndim - 1), normals.shape[1])
        return np.asarray(np.where(terms != 0, terms * drifts, 0.0).sum(axis=-1))


def kernel_of(process: Process, distance: float = 1.0, horizon: float = np.inf) -> Kernel:
    """Raises `NotApplicable` unless the model is Markov additive on finitely many states.

    Increment 0 adds nothing. Where no event ever happens, idle moves divide the flow into a few parts of the way to
    a target at `distance` or to the `horizon`.
    """
    require_free_noise(process)
    _require_few_parts(process)
    recursion = recursion_of(process)
    process = recursion.noise if recursion else process
    chain, effect_of_move, effects = tabulate(process)
    states, walks = chain.values.shape[1], len(process.walks)
    drift = _per_state(process, process.drift, chain.values).T
    noise = None
    if process.noise:
        noise = np.moveaxis(np.array([_per_state(process, row, chain.values) for row in process.noise]), -1, 0)

    mixtures = [decompose((), (ZERO,) * walks), *(decompose(effect.drawings, effect.increments) for effect in effects)]
    idle = np.setdiff1d(np.arange(states), chain.source)
    speed = np.abs(drift).max(initial=0) / distance + (0 if noise is None else noise.max() / distance**2)
    idle_rate = float(np.median(chain.weight)) if len(chain.weight) else 2 * (speed + 1 / max(horizon, 1e-300)) or 1.0
    source, destination = np.append(chain.source, idle), np.append(chain.destination, idle)
    weight, mixture = np.append(chain.weight, np.full(len(idle), idle_rate)), np.append(effect_of_move + 1, 0 * idle)

    increments, move, law, share = _branch(mixtures, mixture)
    order = np.argsort(source[move], kind="stable")
    move, law, share = move[order], law[order], share[order]
    graph = Graph(states, source[move], destination[move])
    weight = weight[move] * share
    leaving = graph.by_state(weight[None])[0]
    table = IncrementTable(increments)
    moves = (graph, weight, law, increments, table)
    return Kernel(process, chain.values, chain.log_start, *moves, drift, noise, leaving, recursion, distance)


def _require_few_parts(process: Process) -> None:
    if len(process.walks) + sum(state.real for state in process.states) > _MOST_DIMENSIONS:
        raise NotApplicable(f"the walks and real states have more than the limit of {_MOST_DIMENSIONS} dimensions")
    if sum(max((len(rule.drawings) for rule in stage), default=0) for stage in process.stages) > _MOST_DRAWS:
        raise NotApplicable(f"a move makes more than {_MOST_DRAWS:,} draws, the limit for taking them apart")


def _branch(
    mixtures: list[list[tuple[float, Increment]]], mixture: Ints
) -> tuple[tuple[Increment, ...], Ints, Ints, Floats]:
    """One move for each component of each move's mixture: the increments, the old move, its law and its share."""
    sizes = np.array([len(parts) for parts in mixtures])
    move = np.repeat(np.arange(len(mixture)), sizes[mixture])
    law = (np.cumsum(sizes) - sizes)[mixture][move] + np.arange(len(move)) - np.searchsorted(move, move)
    shares = np.array([share for parts in mixtures for share, _ in parts])
    possible = shares[law] > 0
    return tuple(part for parts in mixtures for _, part in parts), move[possible], law[possible], shares[law][possible]


def _per_state(process: Process, formulas: tuple[Expr, ...], values: Floats) -> Floats:
    if any(uses(formula, Walk, Time) for formula in formulas):
        raise NotApplicable("a drift or a noise depends on a walk or on t, so the model is not Markov additive")
    table = np.array([np.broadcast_to(evaluate(f, Frame(states=values)), values.shape[1]) for f in formulas])
    table = table.reshape(len(formulas), values.shape[1])
    for walk, state in np.argwhere(~np.isfinite(table))[:1]:
        where = f" when {process.describe(values[:, state].tolist())}" if process.states else ""
        message = f"the drift or noise of {process.walks[walk].name} is undefined{where}"
        raise ModelFault(process.walks[walk].site, message, "check its indices, divisions and logarithms")
    return table
