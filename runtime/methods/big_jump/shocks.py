"""Samples a process's jumps so that each draw of a heavy-tailed law, a shock, stays in view and can be replaced."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.tilted import AtomSampler, TiltedIncrements
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import ModelFault, Site

_MOST_TERMS = 20_000_000  # of compounds, in one block of moves


@dataclass(frozen=True)
class Graded:
    """Draws a cell of `edges` under each lane's tilt, and then the shock given that its `size` is in that cell."""

    size: Projection
    direction: Floats
    edges: Floats
    offsets: Floats  # (components, cells): what the tilt sees of the shock, less its centre
    cells: AliasTable

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        cell = self.cells.draw(rng, rows, count)
        return self.size.draw_between(rng, self.edges.take(cell), self.edges.take(cell + 1))

    def offset(self, values: Floats) -> Floats:
        cells: Ints = np.searchsorted(self.edges, np.asarray(np.dot(self.direction, values))) - 1
        return self.offsets.take(cells, axis=1)


@dataclass(frozen=True)
class ShockSource:
    """A shock X adds `loading @ X` to the walks. The increment that holds it includes `loading @ centre` already."""

    sampler: AtomSampler
    loading: Floats
    centre: Floats

    def draw(self, rng: Generator, tilt: Ints | None, lanes: Ints) -> tuple[Floats, Floats, Floats]:
        """The values, what they add to the walks beyond the centre, and the part of that which no tilt sees."""
        graded = self.sampler if isinstance(self.sampler, Graded) else None
        values = self.sampler.draw(rng, tilt[lanes] if graded and tilt is not None else None, len(lanes))
        centred = values - self.centre[:, None]
        added = self.loading * centred if len(centred) == 1 else self.loading @ centred
        return values, added, added - np.dot(self.loading, graded.offset(values)) if graded else added


@dataclass(frozen=True)
class Shocks:
    """Draws from one source, and where in a block of moves each belongs."""

    source: int
    move: Ints
    lane: Ints
    values: Floats  # (components, draws)
    surplus: Floats  # (walks, draws): what they add that no tilt sees


@dataclass(frozen=True)
class Nest:
    """A compound, or a mixture if there is no count, whose terms hold shocks. Its samplers have a row for each tilt."""

    owners: Bools  # by increment
    count: AtomSampler | None
    choice: AliasTable | None
    terms: Layout
    site: Site


@dataclass(frozen=True)
class Layout:
    """A table of increments: their light parts, and which of them hold each shock and each nest."""

    light: TiltedIncrements
    shocks: tuple[tuple[int, Bools], ...]
    nests: tuple[Nest, ...]


@dataclass(frozen=True)
class Recorder(TiltedIncrements):
    """Stands in for a walker's increments during one stretch, and keeps the shocks in `drawn`."""

    layout: Layout
    sources: tuple[ShockSource, ...]
    drawn: list[Shocks] = field(default_factory=list)

    @staticmethod
    def of(layout: Layout, sources: tuple[ShockSource, ...]) -> Recorder:
        return Recorder(layout.light.shifts, layout.light.noise, layout.light.layers, layout, sources)

    def sample(self, rng: Generator, tilt: Ints | None, which: Ints | None, shape: tuple[int, ...]) -> Floats:
        jumps = super().sample(rng, tilt, which, shape)
        move, lane = np.indices(shape).reshape(2, -1)
        self._add(
            rng, self.layout, jumps.reshape(len(jumps), -1), tilt, None if which is None else which.ravel(), move, lane
        )
        return jumps

    def _add(
        self, rng: Generator, layout: Layout, out: Floats, tilt: Ints | None, which: Ints | None, move: Ints, lane: Ints
    ) -> None:
        """Adds the heavy parts to `out`, which has a column for each draw from the layout's table."""
        for number, owners in layout.shocks:
            source, at = self.sources[number], _owned(owners, which)
            moves, lanes = move[at], lane[at]
            values, added, surplus = source.draw(rng, tilt, lanes)
            self.drawn.append(Shocks(number, moves, lanes, values, surplus))
            for total, part in zip(out, added, strict=True):
                total[at] += part
        for nest in layout.nests:
            columns = _repeated(rng, nest, np.arange(len(lane))[_owned(nest.owners, which)], tilt, lane)
            lanes = lane[columns]
            rows = None if tilt is None else tilt[lanes]
            kinds = None if nest.choice is None else nest.choice.draw(rng, rows, len(lanes))
            terms = nest.terms.light.sample(rng, rows, kinds, lanes.shape)
            self._add(rng, nest.terms, terms, tilt, kinds, move[columns], lanes)
            for total, part in zip(out, terms, strict=True):
                total += np.bincount(columns, part, len(total))


def _owned(owners: Bools, which: Ints | None) -> Ints | slice:
    return slice(None) if which is None or owners.all() else np.flatnonzero(owners.take(which))


def _repeated(rng: Generator, nest: Nest, columns: Ints, tilt: Ints | None, lane: Ints) -> Ints:
    """Each column once for each term of its sum."""
    if nest.count is None:
        return columns
    counts = np.rint(nest.count.draw(rng, None if tilt is None else tilt[lane[columns]], len(columns))[0])
    if not counts.sum() <= _MOST_TERMS:
        message = f"The counts of Compound in one block of moves add up to more than the limit of {_MOST_TERMS:,}"
        raise ModelFault(nest.site, message, "Use a smaller count, or a law for the whole sum.")
    return np.repeat(columns, counts.astype(np.intp))
