"""A draw as a function of independent standard normals, its *scores*.

A law of numbers is its quantile at Φ(z), so it rises with its score and keeps its digits in both tails. A normal vector
is mean + R z, where R is the root that keeps each entry nearest to its own score.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.margin import normal_cdf
from lundberg.runtime.laws.arguments import argument_shape, checked_arguments, row_numbers
from lundberg.runtime.laws.drawers import DensityDrawer, Drawer, NamedDrawer, RowDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.families.light import Gamma
from lundberg.runtime.laws.families.multivariate import MvNormal, MvStudentT
from lundberg.runtime.laws.margins.chances import Place, place_of
from lundberg.runtime.laws.margins.density import DensityMargin
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats, Ints

_THIN = 0.02  # an outcome with this share of the mass on either side of it is a slab that a search would step over


def quantile_at(family: ScalarFamily, z: Floats, arguments: Sequence[Floats]) -> Floats:
    """The values at these scores. The arguments are valid, and have the length of z or 1."""
    with np.errstate(all="ignore"):
        if family.name in ("Normal", "LogNormal"):
            normal = arguments[1] * z + arguments[0]
            return normal if family.name == "Normal" else np.exp(normal)
        return NamedMargin(family).at(*_place(z), [np.broadcast_to(values, z.shape) for values in arguments])


def outcome_at(z: Floats, weights: Floats) -> Ints:
    """For each lane an index, in proportion to its column of `weights`. One column serves all lanes.

    The index rises with z, unless a rare outcome would lie between common ones: then the rarer outcomes lie higher.
    """
    weights = weights / weights.sum(axis=0)
    below, above = weights.cumsum(axis=0), weights[::-1].cumsum(axis=0)
    order = None
    if (thin := ((weights > 0) & (weights < _THIN * weights.max(axis=0))).any(axis=0)).any():
        thin &= ((weights > 0) & (weights < _THIN * np.minimum(below, above[::-1]))).any(axis=0)
        order = np.argsort(-weights * thin, axis=0, kind="stable")
        weights = np.take_along_axis(weights, order, axis=0)
        below, above = weights.cumsum(axis=0), weights[::-1].cumsum(axis=0)
    tail = normal_cdf(-np.abs(z))
    low, high = (
        np.searchsorted(sums[:-1, 0], tail, side="right") if sums.shape[1] == 1 else (sums[:-1] <= tail).sum(axis=0)
        for sums in (below, above)
    )
    place = np.where(z < 0, low, len(weights) - 1 - high)
    return np.asarray(place if order is None else order[place, np.arange(order.shape[1])])


class ScoreMap(ABC):
    """One drawing, whose arguments may differ from lane to lane."""

    @property
    def width(self) -> int:
        """The number of its scores."""
        return 1

    @abstractmethod
    def values(self, z: Floats, frame: Frame) -> Floats:
        """From (width, lanes) to (components, lanes). Raises `ModelFault` if an argument is invalid in some lane."""


def score_map(drawer: Drawer) -> ScoreMap | None:
    """None for a compound sum and a phase-type law, which take any number of draws, and for a density that varies."""
    if isinstance(drawer, RowDrawer):
        return _RowMap(drawer)
    if isinstance(drawer, DensityDrawer) and not drawer.inputs:
        return _DensityMap(DensityMargin.of(drawer.law, drawer.site, ""))
    if not isinstance(drawer, NamedDrawer):
        return None
    if isinstance(drawer.family, MvNormal | MvStudentT):
        return EllipticalMap(drawer)
    if isinstance(drawer.family, ListedFamily):
        return _ListedMap(drawer, drawer.family)
    return _QuantileMap(drawer, drawer.family) if isinstance(drawer.family, ScalarFamily) else None


@dataclass(frozen=True)
class _QuantileMap(ScoreMap):
    drawer: NamedDrawer
    family: ScalarFamily

    def values(self, z: Floats, frame: Frame) -> Floats:
        return quantile_at(self.family, z[0], _arguments(self.drawer, frame))[None]


@dataclass(frozen=True)
class EllipticalMap(ScoreMap):
    """A Student vector has one more score, the last, with which its scale rises."""

    drawer: NamedDrawer

    @property
    def width(self) -> int:
        return argument_shape(self.drawer.arguments[-1])[0] + isinstance(self.drawer.family, MvStudentT)

    @cached_property
    def root(self) -> Floats | None:
        """R, if no lane can change it. Its rows are the directions in which the entries rise fastest."""
        return _symmetric_roots(self.drawer.constant[-1])[0] if self.drawer.constant else None

    def values(self, z: Floats, frame: Frame) -> Floats:
        *freedom, centre, matrix = _arguments(self.drawer, frame)
        roots, own = _symmetric_roots(matrix) if self.root is None else self.root[None], z[: len(matrix)]
        centred = roots[0] @ own if len(roots) == 1 else np.einsum("nij,jn->in", roots, own)
        for df in freedom:
            with np.errstate(divide="ignore"):
                centred /= np.sqrt(quantile_at(Gamma(), -z[-1], [df / 2, df / 2]))
        return np.asarray(centre + centred)


@dataclass(frozen=True)
class _ListedMap(ScoreMap):
    drawer: NamedDrawer
    family: ListedFamily

    @cached_property
    def _order(self) -> Ints:
        """By value where that is constant, and for vectors by the sum of their entries."""
        count = argument_shape(self.drawer.arguments[0])[0]
        if not self.drawer.constant:
            return np.arange(count)
        return np.argsort(self.drawer.constant[0].reshape(count, -1).sum(axis=1), kind="stable")

    def values(self, z: Floats, frame: Frame) -> Floats:
        arguments = _arguments(self.drawer, frame)
        picks = self._order[outcome_at(z[0], self.family.probabilities(arguments)[self._order])]
        return np.atleast_2d(self.family.entries(arguments, picks))


@dataclass(frozen=True)
class _RowMap(ScoreMap):
    drawer: RowDrawer

    def values(self, z: Floats, frame: Frame) -> Floats:
        law = self.drawer.law
        rows = row_numbers(law, frame, z.shape[1], self.drawer.site)
        return outcome_at(z[0], law.matrix.values[rows].T)[None].astype(np.float64)


@dataclass(frozen=True)
class _DensityMap(ScoreMap):
    margin: DensityMargin

    def values(self, z: Floats, frame: Frame) -> Floats:
        with np.errstate(all="ignore"):
            return self.margin.value(z[0], [])[None]


def _place(z: Floats) -> Place:
    """As `place_of`, at a quarter of its cost wherever the tail is a double."""
    tail = normal_cdf(-np.abs(z))
    if tail.min(initial=1.0) < 1e-300:
        return place_of(z)
    near, far = np.log1p(-tail), np.log(tail)
    return np.where(z < 0, far, near), np.where(z < 0, near, far)


def _arguments(drawer: NamedDrawer, frame: Frame) -> tuple[Floats, ...]:
    return drawer.constant or checked_arguments(drawer.family, drawer.arguments, frame, drawer.site)


def _symmetric_roots(covariance: Floats) -> Floats:
    """From (k, k, lanes) to (lanes, k, k)."""
    return covariance_root(np.moveaxis(covariance, -1, 0), symmetric=True)
