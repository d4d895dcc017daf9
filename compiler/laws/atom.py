"""The normal form of a random step: an offset, a Gaussian part, and independent atoms with loadings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from lundberg.compiler.laws.geometry import Hull
from lundberg.compiler.laws.tails import Tail
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.tilted import AtomSampler
from lundberg.runtime.numerics.arrays import Floats


class Pack(Protocol):
    """Atoms of one kind, handled together. `s` has the shape (tilts, atoms, components)."""

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        """log E exp(s·X), which is inf outside its domain, and its gradient, which means nothing there."""

    def sampler(self, s: Floats) -> AtomSampler:
        """Its row for tilt j and atom t is `j * atoms + t`. Each s is in the domain."""


@dataclass(frozen=True)
class Moments:
    mean: Floats  # may be infinite, or NaN where it is undefined
    covariance: Floats  # may be infinite
    spread: Floats  # the standard deviation, or where that is infinite a typical deviation

    def mapped(self, matrix: Floats) -> Moments:
        covariance = times(matrix, times(matrix, self.covariance).T)
        variance = covariance.diagonal()
        typical = np.linalg.norm(matrix * self.spread, axis=1)
        return Moments(
            times(matrix, self.mean[:, None])[:, 0],
            np.where(np.isnan(covariance), np.inf, covariance),
            np.where(np.isfinite(variance), np.sqrt(np.abs(variance)), typical),
        )


class Atom(ABC):
    """A random vector X. Atoms are hashable, and equal ones share their tables."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def kind(self) -> Hashable:
        """Atoms of equal kind can be packed together."""
        return self

    @abstractmethod
    def pack(self, atoms: Sequence[Self]) -> Pack:
        """The pack of these atoms, which are of this one's kind."""

    @property
    @abstractmethod
    def moments(self) -> Moments: ...

    @property
    @abstractmethod
    def support(self) -> Hull: ...

    @abstractmethod
    def tail(self, direction: Floats) -> Tail:
        """Of direction·X. Here and below the direction is not 0."""

    def lattice(self, direction: Floats) -> Floats | None:
        """A value of direction·X, then numbers whose whole multiples lead to all others. None for a continuous law."""
        return None

    def projection(self, direction: Floats) -> Projection:
        """The tail of direction·X in numbers, with a sampler beyond a threshold."""
        raise NotApplicable(f"the tail of {self.name} has no table from which to draw beyond a threshold")


@dataclass(frozen=True, eq=False)
class Term:
    atom: Atom
    loading: Floats  # (walks, components)


@dataclass(frozen=True, eq=False)
class Increment:
    """offset + Normal(0, covariance) + the sum of loading @ atom over the terms, all independent."""

    offset: Floats
    covariance: Floats
    terms: tuple[Term, ...] = ()
    partial: bool = False  # the step has outcomes too unlikely for doubles, which were left out; set by `decompose`
    roughness: float = 0.0  # how far its mean may be off, as a share of its size, if that is a sample's; set likewise

    @staticmethod
    def constant(offset: Floats) -> Increment:
        return Increment(offset, np.zeros((len(offset), len(offset))))

    @staticmethod
    def of(atom: Atom, loading: Floats) -> Increment:
        walks = len(loading)
        return Increment(np.zeros(walks), np.zeros((walks, walks)), (Term(atom, loading),) if loading.any() else ())

    def __add__(self, other: Increment) -> Increment:
        return Increment(self.offset + other.offset, self.covariance + other.covariance, self.terms + other.terms)

    def mapped(self, matrix: Floats) -> Increment:
        """The increment matrix @ X."""
        terms = (Term(term.atom, matrix @ term.loading) for term in self.terms)
        covariance = matrix @ self.covariance @ matrix.T
        return Increment(matrix @ self.offset, covariance, tuple(term for term in terms if term.loading.any()))


Mixture = list[tuple[float, Increment]]


def times(left: Floats, right: Floats) -> Floats:
    """The matrix product in which 0 times infinity is 0."""
    if np.isfinite(left).all() and np.isfinite(right).all():
        with np.errstate(over="ignore"):
            return left @ right
    a, b = left[..., :, :, None], right[..., None, :, :]
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.where((a == 0) | (b == 0), 0.0, a * b).sum(axis=-2))
