"""The chain on one mesh. Its states are the nodes of the first mode, then those of the second, and so on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.grid.flow import Passages, passages
from lundberg.compiler.grid.jumps import JumpLandings, JumpsOnGrid
from lundberg.compiler.grid.moves import INVALID
from lundberg.compiler.grid.roots import values_at
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.runtime.formulas.expr import FALSE, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.solvers.dense import UNCHECKED, inverse

_TRICKLE = 1e-280  # of the fastest rate: a leak from every state, so that a closed class needs no search
_AFAR = np.array([1e3, 1e4])  # widths of the grid, past a cut
_GUARD = 0.6  # of the way from the outermost mark to the cut


class GridChain:
    def __init__(self, line: LineModel, landings: JumpLandings, parts: int, deadline: float) -> None:
        self.line, self.landings, self.deadline = line, landings, deadline
        self.mesh = mesh = landings.partition.cut(parts)
        self.continuous, self.size = line.process.continuous, len(line.modes) * len(mesh)
        self.goal, self.stop = (self.read(f) != 0 for f in (line.event.goals[0], line.event.stop or FALSE))
        jumps = JumpsOnGrid(landings, mesh, deadline)
        (self.jumps, self.faulty), self._returns = self.jump_weights(jumps), self._leaps_back(jumps)
        self.faulty |= np.tile((mesh.readings < line.low) | (mesh.readings > line.high), len(line.modes))
        self.flows: list[Passages] = []
        if line.flows:
            rates = self.jumps.sum(axis=1).reshape(len(line.modes), -1)
            for mode, jumping in zip(line.modes, rates, strict=True):
                self.flows.append(
                    passages(mesh, mode.drift, mode.variance, jumping, (line.low, line.high), line.recurrent)
                )
            self.faulty |= np.concatenate([flow.faulty for flow in self.flows])

    def read(self, formula: Expr, points: Floats | None = None) -> Floats:
        points = self.mesh.readings if points is None else points
        return np.concatenate([values_at(substitute(formula, mode.known), points) for mode in self.line.modes])

    def jump_weights(self, jumps: JumpsOnGrid) -> tuple[Floats, Bools]:
        """With the states at which the model is at fault, or from which it may leave a state's range."""
        nodes, weights, faulty = len(self.mesh), np.zeros((self.size, self.size)), np.zeros(self.size, bool)
        marks = np.flatnonzero(self.mesh.sides > 0) - 1
        rows = np.union1d(np.flatnonzero(~self.line.ends_at(self.mesh.readings)), marks)
        for place, mode in enumerate(self.line.modes):
            for after, block in jumps.of(mode.move, self.mesh.readings[rows], self.continuous).items():
                if after == INVALID:
                    faulty[place * nodes + rows] = block[:, 0] > 0
                else:
                    weights[place * nodes + rows, after * nodes : (after + 1) * nodes] = block
        if not self.line.recurrent:
            _close_traps(weights.reshape(len(self.line.modes), nodes, -1, nodes), self.mesh.points, marks)
        return weights, faulty

    def _leaps_back(self, jumps: JumpsOnGrid) -> Floats:
        """(2, states): where paths that are lost past each cut may come back in one jump, however rare it is.

        They stay out there for a time that goes as the distance at most. So a jump whose rate falls more slowly than
        that is bound to come, unless a horizon does first.
        """
        points, found = self.mesh.points, np.zeros((2, len(self.line.modes), len(self.mesh)))
        far = (points[[0, -1], None] + np.outer([-1, 1], _AFAR) * np.ptp(points)).ravel()
        inside = (np.arange(len(points)) > 0) & (np.arange(len(points)) < len(points) - 1) | self.line.ends_at(points)
        weights = np.zeros((len(far), *found.shape[1:]))
        for mode in self.line.modes:
            for after, block in jumps.of(mode.move, far, self.continuous).items():
                if after != INVALID:
                    weights[:, after] += block * inside
        for side, (nearer, further) in enumerate(weights.reshape(2, len(_AFAR), -1, len(points))):
            if (rate := further.sum()) > 0 and 2 * rate * _AFAR[1] > nearer.sum() * _AFAR[0]:
                found[side] = further / rate * min(1.0, rate * self.line.event.last)
        return found.reshape(2, -1) * ~self.line.ends_at(far[1::2])[:, None]

    def past_cuts(self, values: Floats, open_ends: bool = False) -> Floats:
        """(stages, 2, modes): what paths may yet collect from there. With `open_ends`, even where they have ended."""
        matters = open_ends | ~self.line.ends_at(self.mesh.points[[0, -1]])
        worth = np.maximum(values[:, self.guards], (values @ self._returns.T)[..., None])
        if self.line.recurrent:  # the cuts then have values of their own, and an eigenfunction's grow exponentially
            worth = np.maximum(worth, values[:, self.edges])
        worth[:, self.line.homing] = values.max(axis=1)[:, None, None]
        return np.asarray(worth * matters[:, None])

    @cached_property
    def start(self) -> Floats:
        return self.start_of(self.line)

    def start_of(self, line: LineModel) -> Floats:
        masses = 1.0 * (np.arange(len(self.mesh)) == np.argmin(np.abs(self.mesh.readings - line.start)))
        if line.opening and (table := line.opening.law(self.mesh.parts).table):
            masses = table.shares(self.mesh.points[None])[0]
        return np.outer([mode.start for mode in line.modes], masses).ravel()

    @cached_property
    def edges(self) -> Ints:
        """(2, modes): the states at the two cuts."""
        return np.add.outer([0, len(self.mesh) - 1], np.arange(0, self.size, len(self.mesh)))

    @cached_property
    def guards(self) -> Ints:
        """States well inside the cuts, whose values stand in for those beyond."""
        points = self.mesh.points
        outermost = np.append(self.line.given_marks, self.line.start)
        places = (1 - _GUARD) * np.array([outermost.min(), outermost.max()]) + _GUARD * points[[0, -1]]
        return np.asarray(self.edges[0] + np.searchsorted(points, places).clip(1, len(points) - 2)[:, None])

    @cached_property
    def cut(self) -> Bools:
        return np.isin(np.arange(self.size), self.edges)

    def flowing(self, field: str) -> Floats:
        """(2, states): a field of the passages, over all modes."""
        return np.hstack([getattr(flow, field) for flow in self.flows])

    def numbered(self, field: str) -> Ints:
        return np.hstack([getattr(flow, field) + place * len(self.mesh) for place, flow in enumerate(self.flows)])

    def spread(self, values: Floats, rows: Ints) -> Floats:
        """The mean of the values over the time that paths spend in these states."""
        found = values[rows]
        if self.flows:
            shares = self.flowing("shares")[:, rows] * (self.numbered("places")[:, rows] != rows)
            shares = shares.reshape(len(shares), -1, *[1] * (values.ndim - 1))
            found *= (1 - shares.sum(axis=0)).clip(0)
            for share, places in zip(shares, self.numbered("places")[:, rows], strict=True):
                own = np.flatnonzero(share.ravel())
                found[own] += share[own] * values[places[own]]
        return found

    def ending_in(self, ends: Bools, jumps: Floats | None = None) -> System:
        ends, onward = ends | self.faulty, np.arange(self.size)
        if self.flows:
            beside = (onward + np.array([[-1], [1]])).clip(0, self.size - 1)
            for way, instant, touching in zip(beside, self.flowing("instant"), self.flowing("touching"), strict=True):
                onward = np.where(~ends & ((instant > 0) | ((touching > 0) & (ends & ~self.faulty)[way])), way, onward)
            onward = onward[onward[onward]]
        live = np.flatnonzero(~ends & (onward == np.arange(self.size)))
        weights = self.spread(self.jumps if jumps is None else jumps, live)
        for neighbours, rates in (
            zip(self.numbered("neighbours"), self.flowing("rates"), strict=True) if self.flows else ()
        ):
            weights[np.arange(len(live)), neighbours[live]] += rates[live]
        for passed in np.flatnonzero(onward != np.arange(self.size)):
            weights[:, onward[passed]] += weights[:, passed]
        ended = np.flatnonzero(ends)
        return System(self, live, ended, onward, weights[:, live], weights[:, ended])


def _close_traps(weights: Floats, points: Floats, marks: Ints) -> None:
    """Formulas are read a hair from a mark. Where the moves die out at it, as at 0 in a product, none may creep out."""
    for own, mark, way in product(weights, marks, (-1, 1)):
        rows = mark + way * np.arange(3)
        at_mark, at_limit, beside = (own[rows].sum(axis=1) * np.abs(points - points[rows, None])).sum(axis=1)
        if at_mark == 0 < at_limit < beside / 2:
            own[mark + way] = np.roll(own[mark], way, axis=1)


@dataclass(frozen=True)
class System:
    """The chain until it reaches an end. A state that is neither live nor an end is passed at once."""

    chain: GridChain
    live: Ints
    ends: Ints
    onward: Ints  # where a path at each state really is
    inner: Floats
    exits: Floats

    @cached_property
    def leak(self) -> Floats:
        return np.asarray(self.exits.sum(axis=1))

    @cached_property
    def leaving(self) -> Floats:
        return np.asarray(self.leak + self.inner.sum(axis=1))

    @cached_property
    def trickle(self) -> float:
        return _TRICKLE * (float(self.leaving.max(initial=0.0)) or 1.0)

    def stays(self, rate: float = 0.0) -> Floats:
        """The time in each live state from each. It is also ended at this rate, or with this chance in each step."""
        inner, leak = self.inner, self.leak + self.trickle + rate
        if not self.chain.continuous and rate:
            inner, leak = inner * (1 - rate), self.leak * (1 - rate) + rate
        with np.errstate(all="ignore"):
            unit = self.trickle / _TRICKLE
            return inverse(inner / unit, leak / unit, UNCHECKED, self.chain.deadline) / unit

    def linked(self, states: Bools, backward: bool = False) -> Bools:
        """The live states that can be reached from these, or that can reach them, however long it takes."""
        ways, found, fresh = self.inner.T if backward else self.inner, states.copy(), states
        while fresh.any():
            fresh = ways[fresh].any(axis=0) & ~found
            found |= fresh
        return found

    def arrived(self, masses: Floats) -> Floats:
        return np.asarray(np.bincount(self.onward, masses, len(masses)), float)

    def whole(self, on_live: Floats, on_all: Floats) -> Floats:
        """Values for all states, of which the ends keep theirs."""
        values = on_all.copy()
        values[self.live] = on_live
        return values[self.onward]

    def visits(self, times: Floats) -> Floats:
        """To every state, from the times spent in the live ones."""
        found = np.zeros((*times.shape[:-1], self.chain.size))
        found[..., self.live], found[..., self.ends] = times * self.leaving, times @ self.exits
        return found
