"""Fits the coarse cells to a query, from solutions on coarse grids.

Cells go where the paths that count go, in proportion to how fast the chance of getting there and the value from there
change. An open side is cut where what lies beyond is negligible. A poor fit costs accuracy, which the error shows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.grid.jumps import JumpLandings
from lundberg.compiler.grid.mesh import CLEARANCE, Partition, hairs
from lundberg.compiler.grid.spikes import resolving
from lundberg.compiler.methods.grid.steered.chain import GridChain
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.compiler.methods.grid.steered.solutions import Traffic
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats

Look = Callable[[GridChain], list[Traffic]]

PARTS = 4  # of each coarse cell, in a pilot's grid
_CELLS, _FEWEST_CELLS, _CELLS_OF_ALL_MODES = 48, 12, 150
_CLOSER, _MOST_STATES = (PARTS, 6, 8, 12), 1000  # the parts of a closer look, as far as its grid stays so small
_ROUNDS = 10
_BEYOND = 1e-7  # the share of the value that may lie past a cut
_FARTHEST = 1e14  # times the first reach: no tail that the grid can follow is as slow
_FITTING = 3.0  # the fit is done when no cell asks to be cut into more parts
_RARE, _POLISHINGS, _POLISHED = 1e10, 3, 1.4  # a rarer value gets further rounds, with a closer look and a closer fit
_NEARER = (2, 4, 8)  # spans of the points that paths meet, to which the cuts may be brought back
_EVEN = 0.2  # of the cells are spread evenly, in case the pilot has missed something
_HEED = 0.15  # the power of a cell's share of the paths to which its claim is in proportion
_GROWTH = 0.6  # of the cells' widths with the distance, at most
_STEEPEST = 5.0  # change of a log between two nodes that counts in full


@dataclass(frozen=True)
class _Wish:
    """For cells in proportion to these widths within the spans, and widening away from them."""

    spans: Floats
    widths: Floats
    low: float = -np.inf  # paths were seen only between these
    high: float = np.inf


@dataclass(frozen=True)
class FittedGrid:
    chain: GridChain
    views: list[Traffic]
    traced: int | None  # moves back for which the value's steps lie on marks; None for all

    @property
    def attention(self) -> Floats:
        """Each state's share of the visits of the paths that count."""
        visits = np.sum([(view.visits * view.values).sum(axis=0) for view in self.views], axis=0)
        return np.asarray(visits / (visits.sum() or 1.0))

    @property
    def beyond(self) -> Floats:
        """The share of the value that may lie past each cut."""
        return np.asarray(np.sum([view.beyond(self.chain) for view in self.views], axis=0))

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the paths that count are mostly in cells that are wider than the jumps, at the pilot's first look."""
        chain, edges = self.chain, self.chain.landings.partition.edges
        widths = np.diff(edges)[np.searchsorted(edges, chain.mesh.points).clip(1, len(edges) - 1) - 1] / PARTS
        strides = chain.line.strides(chain.mesh.points).max(axis=0, initial=0.0)
        return bool(self.attention @ np.tile((strides > 0) & (strides < widths), len(chain.line.modes)) > 0.5)


def fitted(line: LineModel, look: Look, deadline: float) -> FittedGrid:
    cells = int(np.clip(_CELLS_OF_ALL_MODES // len(line.modes), _FEWEST_CELLS, _CELLS))
    known = np.concatenate([line.given_marks, line.turning_points, [line.start]])
    core, ways = np.array([known.min(), known.max()]), np.array([-1, 1])
    first = 2 * max(float(np.ptp(core)), float(np.median(line.lengths)))
    leaps = (ways[:, None] * (line.far_landings - core[:, None])).max(axis=1, initial=0.0)
    reach, growth = np.maximum(first, 2 * leaps), np.full(2, 3.0)
    met = ~(line.ends_at(known - hairs(known, line.unit)) & line.ends_at(known + hairs(known, line.unit)))
    span = float(np.ptp(np.append(known[met], line.start))) or first  # without points that lie deep in the target
    nearer = core + ways * np.maximum(np.outer(_NEARER, [span, span]), 2 * leaps)
    centres, farthest = np.append(line.given_marks, line.start), _FARTHEST * reach.max()
    wish = _Wish(np.array([centres, centres]), np.full(len(centres), max(line.unit, first / 1e4) / 2))
    for turn in range(_ROUNDS + 1):
        low, high = core + ways * reach
        marks, traced = line.marks(low, high)
        chain = GridChain(line, JumpLandings(_partition(line, low, high, marks, wish, cells)), PARTS, deadline)
        fit = FittedGrid(chain, look(chain), traced)
        if turn and fit.beyond.max() > _BEYOND:
            fit = _closer(fit, look)
        short, (wish, misfit) = fit.beyond > _BEYOND, _wish_of(fit, cells)
        if not short.any() and turn and (misfit < _FITTING or turn >= _ROUNDS - 3):
            if fit.is_coarse:
                return _trimmed(_polished(fit, look, cells), look, cells, nearer)
            return _polished(fit, look, cells) if _is_blurred(fit) else fit
        reach, growth = np.where(short, reach * growth, reach), np.where(short, growth * 2, growth)
        if reach.max() > farthest:
            break
    raise NotApplicable(f"paths that count go on to ever larger values of `{line.name}`, so the grid cannot be cut off")


def _closer(fit: FittedGrid, look: Look, landings: JumpLandings | None = None) -> FittedGrid:
    """Wide cells spread paths too far, so this looks again on as fine a grid as stays cheap."""
    chain = fit.chain
    parts = max(own for own in _CLOSER if own == PARTS or own * chain.size < _MOST_STATES * chain.mesh.parts)
    if landings is None and parts == chain.mesh.parts:
        return fit
    chain = GridChain(chain.line, landings or chain.landings, parts, chain.deadline)
    return FittedGrid(chain, look(chain), fit.traced)


def _is_blurred(fit: FittedGrid) -> bool:
    """Whether the value is so rare that the pilot's own error, which grows with its exponent, has shaped the cells."""
    return any(view.values.max() * view.visits.max() > _RARE for view in fit.views)


def _polished(fit: FittedGrid, look: Look, cells: int) -> FittedGrid:
    fit, partition = _closer(fit, look), fit.chain.landings.partition
    for _ in range(_POLISHINGS):
        wish, misfit = _wish_of(fit, cells)
        if misfit < _POLISHED:
            break
        low, high = partition.edges[[0, -1]]
        better = _closer(fit, look, JumpLandings(_partition(fit.chain.line, low, high, partition.marks, wish, cells)))
        if better.beyond.max() > _BEYOND:
            break
        fit = better
    return fit


def _trimmed(fit: FittedGrid, look: Look, cells: int, nearer: Floats) -> FittedGrid:
    """The first cells spread paths too far, and so pushed the cuts out. Takes the first of these pairs that will do."""
    partition, wish = fit.chain.landings.partition, _wish_of(fit, cells)[0]
    marks, (first, last) = partition.marks, partition.edges[[0, -1]]
    for low, high in nearer.clip(first, last):
        if (first < low or high < last) and ((low < marks) & (marks < high)).all():
            trimmed = _closer(fit, look, JumpLandings(_partition(fit.chain.line, low, high, marks, wish, cells)))
            if trimmed.beyond.max() <= _BEYOND:
                return trimmed
    return fit


def _wish_of(fit: FittedGrid, cells: int) -> tuple[_Wish, float]:
    """With the most parts into which any cell asks to be cut."""
    chain, wanted = fit.chain, cells * _demands(fit.chain, fit.views)
    edges = chain.landings.partition.edges
    visits = chain.start + sum(view.visits.sum(axis=0) for view in fit.views)
    seen = chain.mesh.points[np.flatnonzero(visits > 0) % len(chain.mesh)]
    widths = np.diff(edges) / np.maximum(wanted, 1e-3)
    return _Wish(np.array([edges[:-1], edges[1:]]), widths, seen.min(), seen.max()), float(wanted.max())


def _demands(chain: GridChain, views: list[Traffic]) -> Floats:
    """The share of the cells that each coarse cell should have."""
    members = chain.mesh.members + np.arange(0, chain.size, len(chain.mesh))[:, None, None]
    demands, widths = np.zeros(members.shape[1]), np.diff(chain.landings.partition.edges)
    middles = chain.landings.partition.edges[1:] - widths / 2
    strides = chain.line.strides(middles).max(axis=0, initial=0.0)
    # Cells that are wider than the jumps spread paths out, and so hide how steep the value is.
    blurring = np.sqrt(1 + np.divide(widths / chain.mesh.parts, strides, out=0 * widths, where=strides > 1e-6 * widths))
    for view in views:
        visits, values = view.visits[:, members], view.values[:, members]  # (stages, modes, cells, nodes)
        counting = (visits * values).sum(axis=3)
        weights = counting.sum(axis=(0, 1))
        with np.errstate(all="ignore"):
            rises, falls = np.diff(np.log(values)), np.diff(np.log(visits[..., 1:-1]))
            changes = np.concatenate([rises, 2 * falls, np.sqrt(np.abs(np.diff(rises)))], axis=3)
            steepness = np.minimum(np.abs(np.nan_to_num(changes)), _STEEPEST).sum(axis=3)
            steep = np.nan_to_num((counting * steepness).sum(axis=(0, 1)) / weights) * weights.clip(0, 1) ** _HEED
        steep *= blurring
        even = np.sqrt(weights.clip(0, 1)) * widths
        demands += (1 - _EVEN) * steep + _EVEN * max(steep.sum(), 1.0) * even / (even.sum() or 1.0)
    return np.asarray(demands / (demands.sum() or 1.0))


def _partition(line: LineModel, low: float, high: float, marks: Floats, wish: _Wish, cells: int) -> Partition:
    spans = wish.spans
    widths = np.maximum(wish.widths, 3 * CLEARANCE * hairs(np.abs(spans).max(axis=0), line.unit))
    offsets = np.outer(widths, 1.5 ** np.arange(100) - 1)
    scan = np.concatenate([(spans[0, :, None] - offsets).ravel(), (spans[1, :, None] + offsets).ravel(), marks])
    scan = np.unique(scan.clip(low, high))
    middles = (scan[1:, None] + scan[:-1, None]) / 2
    local = (widths + _GROWTH * np.maximum(spans[0] - middles, middles - spans[1]).clip(0)).min(axis=1)
    idle = line.ends_at(middles[:, 0]) & (not line.mean_varies)  # one cell holds all that is known there
    shut = [end if np.isin(end, marks) else way * np.inf for way, end in ((-1, wish.low), (1, wish.high))]
    idle |= (middles[:, 0] < shut[0]) | (middles[:, 0] > shut[1])  # behind a mark that no path passes
    counts = np.append(0, np.cumsum(np.diff(scan) / local * np.where(idle, 1e-9, 1)))
    bounds = np.interp(np.union1d(marks, [low, high]), scan, counts)
    numbers = np.ceil(np.diff(bounds) * cells / counts[-1] - 0.3).clip(1).astype(int)
    inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(bounds[:-1], bounds[1:], numbers, strict=True)]
    edges = np.append(np.interp(np.concatenate(inner), counts, scan), [low, high])
    return resolving(Partition.of(edges, marks, line.unit), line.formulas)
