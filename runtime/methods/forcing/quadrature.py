"""The tanh-sinh rule on a window of length 1 (Takahasi and Mori, 1974), and a density through values at its nodes.

The nodes crowd toward 0, from 1e-45 on, so a hazard that is infinite at age 0 is integrated like any other. Between
two nodes the density is a power law, which is exact for a Weibull hazard from that age.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats

_FIRST, _LAST = -4.2, 2.4  # of the rule's own variable


@dataclass(frozen=True)
class TanhSinh:
    nodes: Floats  # a column
    weights: Floats
    errors: Floats  # weights that give the difference from the rule on every other node
    edges: Floats  # the logs of the nodes, with the last at the window's end

    @staticmethod
    def of(spacing: float) -> "TanhSinh":
        arguments = np.arange(_FIRST, _LAST + spacing / 2, spacing)
        nodes = 1 / (1 + np.exp(-np.pi * np.sinh(arguments)))
        weights = spacing * np.pi * np.cosh(arguments) * nodes * (1 - nodes)
        edges = np.log(np.append(nodes[:-1], 1.0))
        return TanhSinh(nodes[:, None], weights, weights * (-1) ** np.arange(len(nodes)), edges[:, None])

    def passed(self, density: Floats) -> Floats:
        """The mass before each node, for a positive density of shape (nodes, paths)."""
        logs = np.log(density) + self.edges
        rise = _off_zero(np.diff(logs, axis=0))
        masses = np.exp(logs[:-1]) * np.diff(self.edges, axis=0) * np.expm1(rise) / rise
        return np.vstack([np.zeros(masses.shape[1]), masses.cumsum(axis=0)])

    def quantiles(self, density: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The points before which these shares of the mass lie, and the normalised density there."""
        passed, every = self.passed(density), np.arange(len(shares))
        wanted = shares * passed[-1]
        cell = np.clip((passed < wanted).sum(axis=0) - 1, 0, len(passed) - 2)
        before, after = passed[cell, every], passed[cell + 1, every]
        part = np.clip((wanted - before) / np.maximum(after - before, 1e-300), 1e-15, 1 - 1e-15)
        first, last = (np.log(density[node, every]) + self.edges[node, 0] for node in (cell, cell + 1))
        rise = _off_zero(last - first)
        risen = np.log1p(part * np.expm1(rise))
        points = np.exp(self.edges[cell, 0] + np.diff(self.edges[:, 0])[cell] * risen / rise)
        return points, np.exp(first + risen) / (passed[-1] * points)


def _off_zero(rise: Floats) -> Floats:
    return np.where(rise == 0, 1e-100, rise)
