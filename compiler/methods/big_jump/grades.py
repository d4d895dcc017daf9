"""Lets a tilt act on the moderate draws of a heavy-tailed law.

Under a tail that is nearly exponential, a hit takes many moderate draws, and forcing them one at a time is noisy. The
sizes near the shock's centre are cut into cells, and a draw's grade is the middle of its cell. Grades are finitely
many, so they can be tilted; the draw is then taken within its cell. Beyond the cells the grade is the centre.

A draw that is split, as between an insurer and a reinsurer, is graded in its light parts alone, over all its sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lundberg.compiler.laws.atom import Atom, Term
from lundberg.compiler.laws.geometry import project
from lundberg.compiler.laws.points import Finite, Points
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.methods.big_jump.shocks import Graded
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats

_WIDTH = 0.08  # of a cell, relative to its distance from the centre
_ALL_SIZES = 1e4  # in units of the law's spread


@dataclass(frozen=True)
class Grades:
    """The cells are those of `direction @ draw`, whose law is `size`."""

    size: Projection
    direction: Floats
    edges: Floats
    offsets: Floats  # (components, cells): each grade less the centre
    limit: float  # of the sizes that are left to the tilt, and so not forced

    @staticmethod
    def of_moderate_draws(atom: Atom, centre: Floats, sign: Floats, unit: float, reach: float) -> Grades:
        edges = _edges(float(sign @ centre), unit, reach)
        offsets = np.pad(sign * (edges[2:-1] + edges[1:-2]) / 2 - centre, 1)
        return Grades(atom.projection(sign), sign, edges, offsets[None], float(edges[-2]))

    @staticmethod
    def of_light_parts(atom: Atom, centre: Floats) -> Grades:
        """Any value serves as a cell's grade, so it is that of one draw from the cell."""
        ones, unit = np.ones(len(centre)), float(atom.moments.spread.min()) / 2
        size, edges = atom.projection(ones), _edges(float(centre.sum()), unit, _ALL_SIZES * unit)
        cells, offsets = np.flatnonzero(_log_masses(size, edges) > -np.inf), np.zeros((len(ones), len(edges) - 1))
        offsets[:, cells] = (
            size.draw_between(np.random.default_rng(0), edges[cells], edges[cells + 1]) - centre[:, None]
        )
        heavy = [atom.tail(axis).heavy or atom.tail(-axis).heavy for axis in np.diag(ones)]
        offsets[heavy] = 0.0
        return Grades(size, ones, edges, offsets, 0.0)

    def term(self, loading: Floats) -> Term:
        return Term(Finite("a grade", Points.merged(self.offsets, _log_masses(self.size, self.edges))), loading)

    def sampler(self, thetas: Floats, loading: Floats) -> Graded:
        logs = _log_masses(self.size, self.edges) + project(thetas, loading) @ self.offsets
        cells = AliasTable.from_weights(np.exp(logs - logs.max(axis=1, keepdims=True)))
        return Graded(self.size, self.direction, self.edges, self.offsets, cells)


def _edges(centre: float, unit: float, reach: float) -> Floats:
    """Cells are even within a `unit` of the centre, and widen from there. The outer two have no end."""
    end = float(np.arcsinh(reach / unit))
    inner = centre + unit * np.sinh(np.linspace(-end, end, 2 * int(end / _WIDTH) + 3))
    return np.concatenate([[-np.inf], inner, [np.inf]])


def _log_masses(size: Projection, edges: Floats) -> Floats:
    tails = size.log_tail(edges)
    return log_difference(tails[:-1], tails[1:])
