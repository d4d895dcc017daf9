"""A mixture q of normal laws, as a proposal for the standard normal law φ. Points lie along the last axis.

Each component differs from φ by its mean, and by its spread along a few axes. So q / φ takes one product of matrices,
and in any dimension nothing is computed for the directions in which the two agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.numerics.variates import normals


@dataclass(frozen=True, eq=False)
class Bell:
    """The normal law with these standard deviations along orthonormal axes, and with 1 across them."""

    mean: Floats  # (dimensions,)
    axes: Floats  # (axes, dimensions)
    spreads: Floats  # (axes,)

    @staticmethod
    def at(mean: Floats) -> Bell:
        return Bell(mean, np.empty((0, len(mean))), np.empty(0))

    def widened(self) -> Bell:
        """Nowhere narrower than φ, which keeps the weights' variance finite on a half-space."""
        wide = self.spreads > 1
        return replace(self, axes=self.axes[wide], spreads=self.spreads[wide])


@dataclass(frozen=True, eq=False)
class NormalMixture:
    bells: tuple[Bell, ...]
    shares: Floats  # they sum to 1

    @staticmethod
    def of(bells: Sequence[Bell], weights: Floats) -> NormalMixture:
        """With shares in proportion to the weights. A bell without weight is left out."""
        kept = np.flatnonzero(weights > 0)
        return NormalMixture(tuple(bells[place] for place in kept.tolist()), weights[kept] / weights[kept].sum())

    @staticmethod
    def joined(*parts: tuple[float, NormalMixture]) -> NormalMixture:
        bells = [bell for _, part in parts for bell in part.bells]
        return NormalMixture.of(bells, np.concatenate([weight * part.shares for weight, part in parts]))

    def draw(self, rng: Generator, count: int) -> Floats:
        """Independent points, but in the order of their bells: shuffle whatever is made of them."""
        points, ends = normals(rng, len(self.bells[0].mean), count), rng.multinomial(count, self.shares).cumsum()
        for bell, first, end in zip(self.bells, (0, *ends), ends, strict=False):
            if end > first:
                own = points[:, first:end]
                if len(bell.spreads):
                    own += (bell.axes.T * (bell.spreads - 1)) @ (bell.axes @ own)
                own += bell.mean[:, None]
        return points

    def log_ratio(self, points: Floats) -> Floats:
        """log φ / q, the log of each point's weight."""
        return -log_sum(self.log_lifts(points) + log(self.shares)[:, None], axis=0)

    def log_lifts(self, points: Floats) -> Floats:
        """The log of each bell's density over φ: (bells, points)."""
        rows, offsets, stiffness, shaped = self._table
        lifts = rows @ points
        lifts -= offsets[:, None]
        along, lifts = lifts[len(self.bells) :], lifts[: len(self.bells)]
        if len(along):
            lifts[shaped] += stiffness @ np.square(along, out=along)
        return lifts

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats, Ints]:
        """The means and then all axes, what is taken off the product with each, and the factors of the squares."""
        bells = self.bells
        rows = np.vstack([*(bell.mean for bell in bells), *(bell.axes for bell in bells)])
        constants = [bell.mean @ bell.mean / 2 + np.log(bell.spreads).sum() for bell in bells]
        offsets = np.concatenate([constants, *(bell.axes @ bell.mean for bell in bells)])
        owners = np.repeat(np.arange(len(bells)), [len(bell.spreads) for bell in bells])
        shaped, spreads = np.unique(owners), np.concatenate([bell.spreads for bell in bells])
        return rows, offsets, (owners == shaped[:, None]) * (1 - spreads**-2) / 2, shaped
