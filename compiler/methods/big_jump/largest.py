"""A shock as its largest draws, and the moments of the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.geometry import Hull
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.methods.big_jump.largest import LargestProjection, LargestSampler
from lundberg.runtime.numerics.arrays import Floats

_SIZES = 1e-6 * 1.05 ** np.arange(9000)  # in units of the law's spread
_SMALLEST = 1e-4  # as a share of the spread; smaller draws add next to nothing to a second or higher moment
_NODES = 4000  # of the trapezoid rule, which must cover many decades


@dataclass(frozen=True)
class Largest(Atom):
    """One draw of this stands for `factor` draws of `atom`, which is a number or spherical."""

    atom: Atom
    factor: float

    @property
    def name(self) -> str:
        return self.atom.name

    @cached_property
    def cut(self) -> float:
        """The least size above which the draws still fit into a probability of 1."""
        sizes = self.atom.moments.spread[0] * _SIZES
        return float(sizes[np.argmax(np.logaddexp.reduce(self._log_shares(sizes)) < 0)])

    def pack(self, atoms: Sequence[Largest]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        cut, ones = np.array([self.cut]), np.ones(self._axes.shape[1])
        excess = np.exp([size.log_integrated_tail(cut)[0] + math.log(self.factor) for size in self._sizes])
        # The variance is left infinite, as only the mean and the spread steer a proposal.
        return Moments((excess + cut * self._shares) @ self._axes, np.diag(ones * math.inf), ones * cut)

    @property
    def support(self) -> Hull:
        return Hull(np.zeros((1, self._axes.shape[1])), self._axes)

    def tail(self, direction: Floats) -> Tail:
        return self.atom.tail(direction) if self.atom.tail(direction).heavy else BOUNDED

    def projection(self, direction: Floats) -> LargestProjection:
        opposite = self.atom.projection(-direction) if self.tail(-direction).heavy else None
        cut, least = (self.cut * float(np.linalg.norm(direction, order)) for order in (2, 1))
        return LargestProjection(self.atom.projection(direction), opposite, math.log(self.factor), cut, least)

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        """Only for the tilt 0."""
        return np.where(s.any(axis=2), np.inf, 0.0), np.zeros(s.shape) + self.moments.mean

    def sampler(self, s: Floats) -> LargestSampler:
        return LargestSampler(self._axes, self._sizes, self._shares, self.cut)

    def others(self, power: int) -> float:
        """E (X / cut)^power along one axis, with the draws that are kept counted as 0."""
        sizes = np.geomspace(_SMALLEST * min(self.atom.moments.spread[0] / self.cut, 1.0), 1.0, _NODES)
        axis, total = np.eye(self._axes.shape[1])[0], 0.0
        for sign in (1, -1):
            tails = np.exp(self.atom.projection(sign * axis).log_tail(sizes * self.cut))
            total += sign**power * power * float(np.trapezoid(sizes**power * (tails - tails[-1]), np.log(sizes)))
        return total

    @cached_property
    def _axes(self) -> Floats:
        axes = np.eye(len(self.atom.moments.mean))
        return np.array([axis for axis in (*axes, *-axes) if self.atom.tail(axis).heavy])

    @cached_property
    def _sizes(self) -> tuple[Projection, ...]:
        return tuple(map(self.atom.projection, self._axes))

    @cached_property
    def _shares(self) -> Floats:
        return np.asarray(np.exp(self._log_shares(np.array([self.cut]))[:, 0]))

    def _log_shares(self, cuts: Floats) -> Floats:
        return np.array([size.log_tail(cuts) for size in self._sizes]) + math.log(self.factor)
