"""The cdf of a density: sums over short cells on either side of x, and Gauss's rule on the two parts of its own cell.

It has about ten digits while the tail is above exp(-1500), and takes the density to be 0 where `cover` does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lundberg.runtime.laws.curves.cells import Cells, scan_grid
from lundberg.runtime.laws.curves.curve import Curve
from lundberg.runtime.laws.curves.density import checked_density
from lundberg.runtime.laws.margins.built import SearchedMargin
from lundberg.runtime.laws.margins.chances import Place, score_of
from lundberg.runtime.laws.projections import sums_from_top
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Density, Site

_LOG_DEEPEST = -1500.0
_LOG_CHANGE, _MOST_PARTS = 4.0, 64  # of the density across a cell, which Gauss's rule follows; the parts of one cut


@dataclass(frozen=True, eq=False)
class DensityMargin(SearchedMargin):
    law: Density
    curve: Curve
    rays: Ints  # by cell, in the order of x
    starts: Floats  # v at the cell's lower end in x
    stops: Floats
    text: str

    @staticmethod
    @lru_cache(maxsize=16)
    def of(law: Density, site: Site, text: str) -> DensityMargin:
        curve, cells = checked_density(law, site)
        edges = [_edges(curve, ray, cells)[:: int(sign)] for ray, sign in enumerate(curve.rays.signs)]
        rays = np.concatenate([np.full(len(v[1:]), ray) for ray, v in enumerate(edges)])
        starts, stops = np.concatenate([v[:-1] for v in edges]), np.concatenate([v[1:] for v in edges])
        return DensityMargin(law, curve, rays, starts, stops, text)

    def written(self, arguments: Sequence[str]) -> str:
        return self.text

    def place(self, x: Floats, arguments: Sequence[Floats]) -> Place:
        (levels, below, above), (low, high) = self._table, self.curve.base.bounds
        cell = np.searchsorted(levels[1:-1], x, side="right")
        ray, start, stop = self.rays[cell], self.starts[cell], self.stops[cell]
        v = np.log(np.abs(np.clip(x, levels[cell], levels[cell + 1]) - self.curve.rays.anchors[ray]))
        v = np.clip(v, np.minimum(start, stop), np.maximum(start, stop))
        lower = np.logaddexp(below[cell], self._log_mass(ray, start, v)) - above[0]
        upper = np.logaddexp(above[cell + 1], self._log_mass(ray, v, stop)) - above[0]
        return np.where(x <= low, -np.inf, lower), np.where(x >= high, -np.inf, upper)

    def bracket(self, z: Floats, arguments: Sequence[Floats]) -> tuple[Floats, Floats]:
        levels, below, above = self._table
        cell = np.searchsorted(score_of(below - above[0], above - above[0])[1:-1], z)
        ends = np.where(z < 0, *self.curve.base.bounds)
        return np.where(np.isinf(z), ends, levels[cell]), np.where(np.isinf(z), ends, levels[cell + 1])

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """At each edge: x, and the log masses below and above it."""
        logs = self._log_mass(self.rays, self.starts, self.stops)
        levels = self.curve.place(np.append(self.rays, self.rays[-1]), np.append(self.starts, self.stops[-1]))
        return np.maximum.accumulate(levels), sums_from_top(logs[::-1])[::-1], sums_from_top(logs)

    def _log_mass(self, rays: Ints, a: Floats, b: Floats) -> Floats:
        logs, _ = Cells(rays, np.minimum(a, b), np.abs(b - a)).nodes(self.curve)
        return log_sum(np.fmax(logs, -np.inf).reshape(len(rays), -1)) if len(rays) else logs


def _edges(curve: Curve, ray: int, cells: Cells) -> Floats:
    """Those of the cover, which has found the kinks and the peaks, and more wherever the density falls fast."""
    own, grid = cells[cells.ray == ray], scan_grid(curve, ray)
    if not len(own):
        return np.empty(0)
    edges = np.concatenate([own.low, own.low + own.width])
    edges = np.unique(np.concatenate([edges, grid.clip(edges.min(), edges.max())]))
    logs = curve.at(ray, edges)[0].clip(_LOG_DEEPEST)
    parts = np.ceil(np.abs(np.diff(logs)) / _LOG_CHANGE).clip(1, _MOST_PARTS).astype(np.intp)
    return np.asarray(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges))
