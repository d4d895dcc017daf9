"""Draws g(X) under the tilted density exp(s·g(x)) f(x), for a table of tilts s.

On each cell an exponential in v lies above the tilted density. A cell is picked by the alias method in proportion to
that envelope's mass, and a point under it is accepted or drawn again, so the quadrature's error never enters. The
envelope is found on nine points a cell, plus twice what their curvature allows between them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.laws.curves.cells import INSET, Cells
from lundberg.runtime.laws.curves.curve import Curve
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_POINTS = np.linspace(INSET, 1 - INSET, 9)
_LOG_NEGLIGIBLE = -50.0  # a share of the mass far below what a uniform double can pick
_WASTE = 2e-4  # the share of all draws that one cell may reject
_ROWS_AT_ONCE = 64  # tilts, which bounds the memory; as many stand for all when cells are halved
_HALVINGS = 12  # a cap only: a loose envelope costs draws, and no accuracy
_DEEPEST = 100  # in logs below a cell's top; a floor keeps slopes finite where the density is 0
_FLAT, _STEEPEST = 1e-9, 30  # an envelope's slope: its mass is 0 / 0 at none, and a cliff would lift it too far
_MOST_BEND, _HEADROOM = 8, 1e-4  # a larger bend is taken for a cliff; the headroom is for the cell's very ends


@dataclass(frozen=True)
class CellSampler:
    curve: Curve
    cells: Cells
    tilts: Floats  # (components, rows)
    choice: AliasTable
    levels: Floats  # by (row, cell), flat; the envelope's log is level + slope * fraction
    slopes: Floats

    @staticmethod
    def build(curve: Curve, cells: Cells, tilts: Floats) -> CellSampler:
        """`tilts` has the shape (rows, components), and `cells` must integrate each of them."""
        distinct = np.unique(tilts, axis=0)
        cells = _tighten(
            curve, cells, distinct[np.unique(np.linspace(0, len(distinct) - 1, _ROWS_AT_ONCE).astype(int))]
        )
        scan = cells.at(curve, _POINTS)
        parts = [_envelope(cells, *scan, tilts[i : i + _ROWS_AT_ONCE]) for i in range(0, len(tilts), _ROWS_AT_ONCE)]
        levels, slopes, shares, _ = (np.concatenate(part) for part in zip(*parts, strict=True))
        used = np.flatnonzero(shares.any(axis=0))
        choice = AliasTable.from_weights(shares[:, used])
        return CellSampler(curve, cells[used], tilts.T.copy(), choice, levels[:, used].ravel(), slopes[:, used].ravel())

    def draw(self, rng: np.random.Generator, rows: Ints | None, count: int) -> Floats:
        values, again = self._attempt(rng, rows, count)
        while len(again):
            values[:, again], rejected = self._attempt(rng, None if rows is None else rows[again], len(again))
            again = again[rejected]
        return values

    def _attempt(self, rng: np.random.Generator, rows: Ints | None, count: int) -> tuple[Floats, Ints]:
        cell = self.choice.draw(rng, rows, (count,))
        entry = cell if rows is None else rows * len(self.cells) + cell
        slope = self.slopes.take(entry)
        rise = np.log1p(rng.random(count) * np.expm1(slope))
        ray = self.cells.ray.take(cell) if len(self.curve.rays.anchors) > 1 else 0
        logs, values = self.curve.at(ray, self.cells.low.take(cell) + self.cells.width.take(cell) * rise / slope)
        for tilt, component in zip(self.tilts, values, strict=True):
            logs += (tilt[0] if rows is None else tilt.take(rows)) * component
        return values, np.flatnonzero(logs + rng.standard_exponential(count) < self.levels.take(entry) + rise)


def _tighten(curve: Curve, cells: Cells, tilts: Floats) -> Cells:
    for _ in range(_HALVINGS):
        _, _, shares, losses = _envelope(cells, *cells.at(curve, _POINTS), tilts)
        wasteful = np.asarray((shares * losses > _WASTE).any(axis=0))
        if not wasteful.any():
            break
        cells = Cells.join([cells[~wasteful], cells[wasteful].halved()])
    return cells


def _envelope(cells: Cells, density: Floats, values: Floats, tilts: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """By (row, cell): the level, the slope, the share of the envelope's mass, and a bound on the rate of rejection."""
    with np.errstate(all="ignore"):
        logs = np.where(density > -np.inf, density + np.tensordot(tilts, values, 1), -np.inf)
        top = logs.max(axis=-1)
        logs = np.maximum(logs, top[..., None] - _DEEPEST)
        slopes = logs[..., -1] - logs[..., 0]
        slopes = np.where(np.abs(slopes) > _FLAT, slopes.clip(-_STEEPEST, _STEEPEST), _FLAT)
        gaps = logs - slopes[..., None] * _POINTS
        levels = gaps.max(axis=-1) + np.abs(np.diff(logs, 2)).max(axis=-1).clip(max=_MOST_BEND) / 4 + _HEADROOM
        masses = levels + np.log(np.expm1(slopes) / slopes * cells.width)
        masses[~(top > -1e300)] = -np.inf
        shares = masses - log_sum(masses)[:, None]
        losses = -np.expm1(gaps.min(axis=-1) - levels)
    return levels, slopes, np.where(shares > _LOG_NEGLIGIBLE, np.exp(shares), 0.0), np.nan_to_num(losses)
