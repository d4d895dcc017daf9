"""The law of a formula in one draw, as atoms and cells, and its shares on a mesh.

The draw's range is cut at even normal scores, so that both tails are resolved down to 1e-300 and no unit enters. Within
a cell the law is taken to be even. These cells are refined along with the mesh, so their error is part of the mesh's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from lundberg.compiler.grid.roots import switches, values_at
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, Draw, Expr, leaves
from lundberg.runtime.formulas.margin import Margin, OfLaw, normal_cdf
from lundberg.runtime.laws.arguments import checked_arguments, law_leaves
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.margins.built import PhaseMargin
from lundberg.runtime.laws.margins.density import DensityMargin
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Compound, Density, Drawing, Named

_SCORES = np.arange(-37, 37.1, 0.25)
_FINER = 8  # parts of a cell for each of the mesh's, so that where the two sets of edges meet hardly matters
_LARGEST, _CLIPPED = 1e150, 1e-100  # a value, and the mass that may lie beyond it
_ROUNDING = 1e-12  # of a value's size. No mass is left this near an end, where rounding would carry it past a barrier
_BESIDE = 1e-9  # of a switch's size: the two sides of it
_WIDE = 1e-6  # of the law's spread: a formula that is level over such a cell has an atom
_LOPSIDED = 1e6  # spreads between the median and the mean, beyond which integrated tails keep too few digits
_MOST_ATOMS, _MOST_RUNS = 5000, 64


@dataclass(frozen=True)
class TailTable:
    """A law with no atoms, whose mass may be less than 1. Each tail is held on its own side of the mean."""

    edges: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def mirrored(self) -> TailTable:
        return TailTable(-self.edges[::-1], self.upper[::-1], self.lower[::-1])

    @property
    def mass(self) -> float:
        return float(self.upper[0])

    def quantile(self, share: float) -> float:
        return float(np.interp(share * self.mass, self.lower, self.edges))

    @cached_property
    def mean(self) -> float:
        middle = int(np.argmax(self.lower >= self.upper))
        excess = np.trapezoid(self.upper[middle:], self.edges[middle:])
        return float(
            self.edges[middle] + (excess - np.trapezoid(self.lower[: middle + 1], self.edges[: middle + 1])) / self.mass
        )

    def shares(self, nodes: Floats) -> Floats:
        """Of the law, for each row of nodes. They are second differences of the integrated tail, and keep the mean."""
        edges, outer, tails, slopes, integrals = self._cells
        cells = np.searchsorted(edges, nodes, side="right")
        inward = nodes - outer[cells]
        change, tails = slopes[cells] * inward, tails[cells]
        integrals, tails = integrals[cells] - inward * (tails + change / 2), tails + change
        widths = np.diff(nodes)
        between = np.divide(-np.diff(integrals), widths, out=tails[:, 1:].copy(), where=widths > 0)
        shares = -np.diff(between, prepend=0, append=0)
        # Below the mean the tails are short of the whole mass, which is as if that mass stood at the mean.
        rows, below = np.arange(len(nodes)), ((nodes < self.mean).sum(axis=1) - 1).clip(0, nodes.shape[1] - 2)
        share = ((self.mean - nodes[rows, below]) / widths[rows, below]).clip(0, 1)
        shares[rows, below] += self.mass * (1 - share)
        shares[rows, below + 1] += self.mass * share
        return np.asarray(np.maximum(shares, 0, out=shares))

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The edges. Then for each cell, and for both outsides, its outer edge and what holds there.

        That is the tail, negative below the mean, its slope, and its integral from the outside.
        """
        left, right = self.edges < self.mean, self.edges > self.mean
        sides = list[Floats]()
        for edges, tails in ((self.edges[left], -self.lower[left]), (self.edges[right][::-1], self.upper[right][::-1])):
            inner = np.interp(self.mean, self.edges, self.upper if sides else -self.lower)
            edges, tails = np.append(edges, self.mean), np.append(tails, inner)
            integrals = np.cumsum(-np.diff(edges) * (tails[1:] + tails[:-1]) / 2)
            columns = np.array([edges[:-1], tails[:-1], np.diff(tails) / np.diff(edges), np.append(0, integrals[:-1])])
            sides.append(np.column_stack([np.zeros(4), columns]))
        outer, tails, slopes, integrals = np.hstack([sides[0], sides[1][:, ::-1]])
        return np.concatenate([self.edges[left], [self.mean], self.edges[right]]), outer, tails, slopes, integrals


@dataclass(frozen=True)
class CellLaw:
    atoms: Floats
    chances: Floats
    table: TailTable | None

    @property
    def mean(self) -> float:
        return float(self.atoms @ self.chances) + (self.table.mean * self.table.mass if self.table else 0.0)


@dataclass(frozen=True)
class DrawLaw:
    """The law of a draw: atoms, and a continuous part that is given by its scores."""

    atoms: Floats
    chances: Floats
    edges: Floats = field(default_factory=lambda: np.empty(0))
    scores: Callable[[Floats, int], Floats] | None = None  # at these points, for a mesh of so many parts
    mass: float = 0.0


def with_counts_inside(formulas: Sequence[Expr], drawings: Sequence[Drawing]) -> tuple[Drawing, ...]:
    """The drawings behind the formulas. A compound takes in those that only it reads, and is then one law."""
    found = drawings_behind(formulas, drawings)
    for drawing in found:
        if isinstance(drawing.law, Compound) and len(drawing.law.size) == 1:
            own = drawings_behind([Draw(drawing.key)], found)
            whole = Drawing(drawing.key, Compound(ONE, own, (Draw(drawing.key),)), drawing.site)
            rest = tuple(whole if other is drawing else other for other in found if other not in own[:-1])
            read = leaves(*formulas).union(*(law_leaves(other.law) for other in rest))
            found = found if any(Draw(inner.key) in read for inner in own[:-1]) else rest
    return found


def source_of(drawing: Drawing) -> DrawLaw:
    """For a law that reads no variable."""
    law, arguments = drawing.law, list[Floats]()
    if (listed := outcomes(drawing, Frame(), 1)) is not None and len(listed[1]) == 1:
        if len(listed[0]) > _MOST_ATOMS:
            raise NotApplicable(f"{law_name(drawing)} has more than {_MOST_ATOMS:,} values")
        return DrawLaw(listed[1][0], listed[2])
    margin: Margin
    if isinstance(law, Density):
        margin = DensityMargin.of(law, drawing.site, "")
    elif isinstance(law, Named) and isinstance(family := FAMILIES[law.family], ScalarFamily):
        margin, arguments = NamedMargin(family), list(checked_arguments(family, law.arguments, Frame(), drawing.site))
    elif isinstance(law, Named) and law.family == "PhaseType":
        start, rates = checked_arguments(FAMILIES[law.family], law.arguments, Frame(), drawing.site)
        margin = PhaseMargin(start[..., 0], rates[..., 0], "")
    else:
        raise NotApplicable(f"{law_name(drawing)} has no distribution function to put on a grid")
    edges = OfLaw("value", margin)(_SCORES, *arguments)
    edges = np.unique(edges[np.abs(edges) < _LARGEST])
    return DrawLaw(np.empty(0), np.empty(0), edges, lambda x, _: OfLaw("score", margin)(x, *arguments), 1.0)


@dataclass(frozen=True, eq=False)
class LineShock:
    """`formula` has `HERE` for the draw."""

    source: DrawLaw
    formula: Expr
    _found: dict[int, CellLaw] = field(default_factory=dict)

    def law(self, parts: int) -> CellLaw:
        if parts not in self._found:
            self._found[parts] = self._law(parts)
        return self._found[parts]

    @cached_property
    def ends(self) -> Floats:
        """Of the continuous part, where its density sets in abruptly."""
        if (table := self.law(1).table) is None:
            return np.empty(0)
        near = 1e-3 * (table.quantile(0.75) - table.quantile(0.25))
        sides = [
            (side.edges[0], np.interp(side.edges[0] + near, side.edges, side.lower)) for side in (table, table.mirrored)
        ]
        return np.array(
            [sign * end for sign, (end, mass) in zip((1, -1), sides, strict=True) if mass > 1e-8 * table.mass]
        )

    def quantile(self, share: float) -> float:
        """A rough one, for scales."""
        law = self.law(1)
        if law.table:
            return law.table.quantile(share)
        order = np.argsort(law.atoms)
        return float(law.atoms[order[np.searchsorted(law.chances[order].cumsum(), share * law.chances.sum())]])

    @cached_property
    def _edges(self) -> Floats:
        edges = self.source.edges
        found = switches([self.formula], edges)
        beside = _BESIDE * np.maximum(
            np.abs(found), np.diff(edges)[np.searchsorted(edges, found).clip(1, len(edges) - 1) - 1]
        )
        return np.unique(np.concatenate([edges, found - beside, found + beside]).clip(edges[0], edges[-1]))

    def _law(self, parts: int) -> CellLaw:
        source, function = self.source, partial(values_at, self.formula)
        atoms, chances, table = function(source.atoms), source.chances, None
        if source.scores:
            draws = _subdivided(self._edges, _FINER * parts)
            scores, values = np.maximum.accumulate(source.scores(draws, parts)), function(draws)
            lower, upper = normal_cdf(scores), normal_cdf(-scores)
            masses = source.mass * np.where(scores[1:] < 0, np.diff(lower), -np.diff(upper)).clip(0)
            masses[[0, -1]] += source.mass * np.array([lower[0], upper[-1]])
            if np.isnan(values[1:] + values[:-1])[masses > 0].any():
                raise NotApplicable("a step has no value for some draws")
            values = np.nan_to_num(values).clip(-_LARGEST, _LARGEST)
            if masses[np.maximum(np.abs(values[1:]), np.abs(values[:-1])) == _LARGEST].sum() > _CLIPPED:
                raise NotApplicable("a step is too often beyond the range of doubles")
            spread = np.ptp(np.interp([-0.7, 0.7], scores.clip(-40, 40), draws))
            level = np.abs(np.diff(values)) <= _ROUNDING * np.abs(values[1:])
            level &= (np.diff(draws) > _WIDE * spread) & (masses > 0)
            atoms, chances = np.append(atoms, values[1:][level]), np.append(chances, masses[level])
            table = _table(values, np.where(level, 0.0, masses))
        if not np.isfinite(atoms).all():
            raise NotApplicable("a step has no value for some draws")
        order = np.argsort(atoms)
        firsts = np.flatnonzero(np.diff(atoms[order], prepend=-np.inf) > _ROUNDING * np.abs(atoms[order]))
        return CellLaw(atoms[order][firsts], np.add.reduceat(chances[order], firsts) if len(atoms) else chances, table)


def _subdivided(edges: Floats, parts: int) -> Floats:
    """By equal ratios, which suits a power tail, unless the cell reaches 0."""
    low, high, shares = edges[:-1, None], edges[1:, None], np.arange(parts) / parts
    with np.errstate(all="ignore"):
        points = np.where(np.sign(low) == np.sign(high), low * (high / low) ** shares, low + (high - low) * shares)
    return np.unique(np.append(points[np.isfinite(points)], edges[-1]))


def _table(values: Floats, masses: Floats) -> TailTable | None:
    """The masses lie between successive values, which may rise and fall."""
    if masses.sum() < 1e-7 and (masses[np.diff(values) != 0] > 0).sum() <= 100 * _FINER:
        return None  # no more than the slivers round the switches of a formula that is level between them
    signs = np.sign(np.diff(values)) * (masses > 0)
    moving = np.flatnonzero(signs)
    turns = moving[1:][signs[moving[1:]] != signs[moving[:-1]]]
    if len(turns) > _MOST_RUNS:
        raise NotApplicable(f"a step rises and falls more than {_MOST_RUNS} times as its draw grows")
    edges = np.unique(np.append(values[moving], values[moving + 1]))
    lower, upper = np.zeros((2, len(edges)))
    for run in np.split(np.arange(len(masses)), turns):
        cells = run[masses[run] > 0][:: 1 if signs[run].sum() > 0 else -1]
        ends = np.sort([values[cells], values[cells + 1]], axis=0).T.ravel()
        ends, own = np.maximum.accumulate(ends), masses[cells]
        lower += np.interp(edges, ends, np.append(0, own.cumsum()).repeat(2)[1:-1])
        upper += np.interp(edges, ends, np.append(own[::-1].cumsum()[::-1], 0).repeat(2)[1:-1])
    whole = TailTable(edges, lower, upper)
    spread = whole.quantile(0.75) - whole.quantile(0.25)
    first, last = (end + way * _ROUNDING * (abs(end) + spread) for way, end in ((1, edges[0]), (-1, edges[-1])))
    inner, total = (first < edges) & (edges < last), masses.sum()
    table = TailTable(np.r_[first, edges[inner], last], np.r_[0, lower[inner], total], np.r_[total, upper[inner], 0])
    if not abs(table.mean - table.quantile(0.5)) < _LOPSIDED * spread:
        raise NotApplicable("a step has no mean for the grid to keep")
    return table
