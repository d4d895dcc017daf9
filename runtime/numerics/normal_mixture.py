"""A mixture q of normal laws, as a proposal for the standard normal law φ. Points lie along the last axis.

Each component differs from φ by its mean, by its spread along a few axes, and perhaps by a scale for each coordinate.
So q / φ takes a few products of matrices, and in no dimension is a whole covariance needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.numerics.variates import normals


@dataclass(frozen=True, eq=False)
class Bell:
    """The law of mean + scales × y, where y has these standard deviations along orthonormal axes, and 1 across them."""

    mean: Floats  # (dimensions,)
    axes: Floats  # (axes, dimensions)
    spreads: Floats  # (axes,)
    scales: Floats | None = None  # None for all 1

    @staticmethod
    def at(mean: Floats) -> Bell:
        return Bell(mean, np.empty((0, len(mean))), np.empty(0))

    def widened(self, factor: float = 1.0) -> Bell:
        """Nowhere narrower than φ, which keeps the weights' variance finite on a half-space."""
        wide = self.spreads > 1
        scales = factor * (np.ones(len(self.mean)) if self.scales is None else self.scales.clip(1))
        return Bell(self.mean, self.axes[wide], self.spreads[wide], scales if (scales != 1).any() else None)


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
                if bell.scales is not None:
                    own *= bell.scales[:, None]
                own += bell.mean[:, None]
        return points

    def log_ratio(self, points: Floats) -> Floats:
        """log φ / q, the log of each point's weight."""
        return -log_sum(self.log_lifts(points) + log(self.shares)[:, None], axis=0)

    def log_lifts(self, points: Floats) -> Floats:
        """The log of each bell's density over φ: (bells, points)."""
        terms = self._terms
        lifts = terms.rows @ points
        lifts -= terms.offsets[:, None]
        along, lifts = lifts[len(self.bells) :], lifts[: len(self.bells)]
        if len(terms.shaped):
            lifts[terms.shaped] += terms.of_axes @ np.square(along, out=along)
        if len(terms.scaled):
            lifts[terms.scaled] += terms.of_coordinates @ np.square(points)
        return lifts

    @cached_property
    def _terms(self) -> _Quadratics:
        bells = self.bells
        scales = np.array([np.ones(len(bell.mean)) if bell.scales is None else bell.scales for bell in bells])
        means = np.array([bell.mean for bell in bells]) / scales
        constants = (means**2 / 2 + np.log(scales)).sum(axis=1) + [np.log(bell.spreads).sum() for bell in bells]
        owners = np.repeat(np.arange(len(bells)), [len(bell.spreads) for bell in bells])
        axes, spreads = np.vstack([bell.axes for bell in bells]), np.concatenate([bell.spreads for bell in bells])
        shaped, scaled = np.unique(owners), np.flatnonzero((scales != 1).any(axis=1))
        return _Quadratics(
            rows=np.vstack([means / scales, axes / scales[owners]]),
            offsets=np.concatenate([constants, (axes * means[owners]).sum(axis=1)]),
            shaped=shaped,
            of_axes=(owners == shaped[:, None]) * (1 - spreads**-2) / 2,
            scaled=scaled,
            of_coordinates=(1 - scales[scaled] ** -2) / 2,
        )


@dataclass(frozen=True)
class _Quadratics:
    """The bells' log densities over φ. Each has a linear term, and some have squares along axes or of coordinates."""

    rows: Floats  # the linear terms, and then all axes
    offsets: Floats  # taken off the product with each row
    shaped: Ints
    of_axes: Floats
    scaled: Ints
    of_coordinates: Floats
