"""Fits the coarse cells to a query, from solutions on coarse grids.

Cells go where the paths that count go, in proportion to how fast the chance of getting there and the value from there
change. An open side is cut where what lies beyond is negligible. A poor fit costs accuracy, which the error shows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.grid.jumps import Landings
from lundberg.compiler.grid.mesh import CLEARANCE, Partition, hairs
from lundberg.compiler.methods.grid.steered.chain import GridChain
from lundberg.compiler.methods.grid.steered.line import Line
from lundberg.compiler.methods.grid.steered.solutions import View
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats

PARTS = 4  # of each coarse cell, in a pilot's grid
_CELLS, _FEWEST_CELLS, _CELLS_OF_ALL_MODES = 48, 12, 150
_CLOSER, _MOST_STATES = 3, 1000  # a pilot looks this much closer before it moves a cut, if its grid stays so small
_ROUNDS = 10
_BEYOND = 1e-7  # the share of the value that may lie past a cut
_FARTHEST = 1e14  # times the first reach: no tail that the grid can follow is as slow
_FITTING = 3.0  # the fit is done when no cell asks to be cut into more parts
_EVEN = 0.2  # of the cells are spread evenly, in case the pilot has missed something
_HEED = 0.15  # the power of a cell's share of the paths to which its claim is in proportion
_GROWTH = 0.6  # of the cells' widths with the distance, at most
_STEEPEST = 5.0  # change of a log between two nodes that counts in full


@dataclass(frozen=True)
class Fit:
    landings: Landings
    chain: GridChain  # the last pilot's, on the same cells
    views: list[View]
    traced: int | None  # moves back for which the value's steps lie on marks; None for all

    @property
    def attention(self) -> Floats:
        """Each state's share of the visits of the paths that count."""
        visits = np.sum([(view.visits * view.values).sum(axis=0) for view in self.views], axis=0)
        return np.asarray(visits / (visits.sum() or 1.0))

    @property
    def beyond(self) -> float:
        return float(_beyond(self.chain, self.views).sum())


def fitted(line: Line, look: Callable[[GridChain], list[View]], deadline: float) -> Fit:
    cells = int(np.clip(_CELLS_OF_ALL_MODES // len(line.modes), _FEWEST_CELLS, _CELLS))
    known = np.concatenate([line.given_marks, line.turning_points, [line.start]])
    core, ways = np.array([known.min(), known.max()]), np.array([-1, 1])
    first = 2 * max(float(np.ptp(core)), float(np.median(line.lengths)))
    reach, growth = np.full(2, first), np.full(2, 3.0)
    centres = np.append(line.given_marks, line.start)
    spans, widths = np.array([centres, centres]), np.full(len(centres), max(line.unit, first / 1e4) / 2)
    for turn in range(_ROUNDS + 1):
        low, high = core + ways * reach
        marks, traced = line.marks(low, high)
        landings = Landings(_partition(line, low, high, marks, spans, widths, cells))
        chain = GridChain(line, landings, PARTS, deadline)
        views = look(chain)
        if turn and _beyond(chain, views).max() > _BEYOND and _CLOSER * chain.size < _MOST_STATES:
            chain = GridChain(line, landings, _CLOSER * PARTS, deadline)  # wide cells spread paths too far
            views = look(chain)
        short = _beyond(chain, views) > _BEYOND
        edges, wanted = landings.partition.edges, cells * _demands(chain, views)
        if not short.any() and turn and (wanted.max() < _FITTING or turn >= _ROUNDS - 3):
            return Fit(landings, chain, views, traced)
        spans, widths = np.array([edges[:-1], edges[1:]]), np.diff(edges) / np.maximum(wanted, 1e-3)
        reach, growth = np.where(short, reach * growth, reach), np.where(short, growth * 2, growth)
        if reach.max() > _FARTHEST * first:
            break
    raise NotApplicable(f"paths that count go on to ever larger values of `{line.name}`, so the grid cannot be cut off")


def _beyond(chain: GridChain, views: list[View]) -> Floats:
    return np.asarray(np.sum([view.beyond(chain) for view in views], axis=0))


def _demands(chain: GridChain, views: list[View]) -> Floats:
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
        demands += (1 - _EVEN) * steep / max(steep.sum(), 1.0) + _EVEN * even / (even.sum() or 1.0)
    return np.asarray(demands / (demands.sum() or 1.0))


def _partition(
    line: Line, low: float, high: float, marks: Floats, spans: Floats, widths: Floats, cells: int
) -> Partition:
    """Cells in proportion to these widths within the spans, and widening away from them."""
    widths = np.maximum(widths, 3 * CLEARANCE * hairs(np.abs(spans).max(axis=0), line.unit))
    offsets = np.outer(widths, 1.5 ** np.arange(100) - 1)
    scan = np.concatenate([(spans[0, :, None] - offsets).ravel(), (spans[1, :, None] + offsets).ravel(), marks])
    scan = np.unique(scan.clip(low, high))
    middles = (scan[1:, None] + scan[:-1, None]) / 2
    local = (widths + _GROWTH * np.maximum(spans[0] - middles, middles - spans[1]).clip(0)).min(axis=1)
    idle = line.ends_at(middles[:, 0]) & (not line.mean_varies)  # one cell holds all that is known there
    counts = np.append(0, np.cumsum(np.diff(scan) / local * np.where(idle, 1e-9, 1)))
    bounds = np.interp(np.union1d(marks, [low, high]), scan, counts)
    numbers = np.ceil(np.diff(bounds) * cells / counts[-1] - 0.3).clip(1).astype(int)
    inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(bounds[:-1], bounds[1:], numbers, strict=True)]
    return Partition.of(np.append(np.interp(np.concatenate(inner), counts, scan), [low, high]), marks, line.unit)
