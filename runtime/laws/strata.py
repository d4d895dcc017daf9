"""Exact draws of a step, given the stratum that holds it.

A step's law is cut into strata along one direction. One who picks strata with the probabilities q, in place of their
masses p, and draws within them, has the likelihood ratio p / q, whatever the step is made of.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.curves.tail_table import Knots
from lundberg.runtime.laws.maths import log_uniform_between
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.numerics.arrays import Floats, Ints


class Stratified(Protocol):
    def draw(self, rng: Generator, strata: Ints) -> Floats:
        """A fresh array (walks, lanes)."""


@dataclass(frozen=True)
class SlicedAtom:
    """Stratum j holds the draws whose projection lies above `lows[j]`, up to `highs[j]`."""

    size: Projection
    lows: Floats
    highs: Floats
    loading: Floats

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        draws = self.size.draw_between(rng, self.lows.take(strata), self.highs.take(strata))
        return np.asarray(np.dot(self.loading, draws))


@dataclass(frozen=True)
class SlicedTable:
    """A number from a table of its tail, at twice the speed of `SlicedAtom`: the strata's log tails are at hand."""

    knots: Knots
    unit: float
    larger: Floats
    smaller: Floats
    loading: Floats  # (walks,): of the projection

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        with np.errstate(all="ignore"):
            tails = log_uniform_between(rng, self.larger.take(strata), self.smaller.take(strata))
            return np.outer(self.loading, self.knots.invert(tails, self.unit)[0])


@dataclass(frozen=True)
class SinglePoints:
    """Each stratum is one value."""

    values: Floats  # (walks, strata)

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        return self.values.take(strata, axis=1)


@dataclass(frozen=True)
class SlicedNormal:
    """`along` times a standard normal from each stratum, plus `across` times independent ones."""

    tails: Floats  # the mass beyond each stratum, on the side away from 0
    masses: Floats
    signs: Floats
    along: Floats  # (walks,)
    across: Floats  # (walks, rank)

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        from scipy.special import ndtri

        tails = self.tails.take(strata) + self.masses.take(strata) * (1 - rng.random(len(strata)))
        values = np.outer(self.along, -self.signs.take(strata) * ndtri(np.minimum(tails, math.nextafter(1, 0))))
        if self.across.size:
            values += self.across @ rng.standard_normal((self.across.shape[1], len(strata)))
        return values


@dataclass(frozen=True)
class WithRest:
    """Adds the constant, and the terms that do not move along the direction. Without a `part` there is one stratum."""

    part: Stratified | None
    rest: TiltedIncrements

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        values = self.rest.sample(rng, None, None, strata.shape)
        return values if self.part is None else values + self.part.draw(rng, strata)


@dataclass(frozen=True)
class SlicedSums:
    """A mixture of sums. A member is one sum with a stratum for each term, and a stratum is a set of members."""

    sums: tuple[tuple[Stratified, ...], ...]  # each has one term or two
    ends: Floats  # by member: its stratum's number, plus the share of that stratum up to and with it
    lasts: Ints  # by stratum: its last member
    members: Ints  # (3, members): the sum, and the strata of its terms
    walks: int

    def draw(self, rng: Generator, strata: Ints) -> Floats:
        found = np.searchsorted(self.ends, strata + rng.random(len(strata)), side="right")
        which, *inner = self.members.take(np.minimum(found, self.lasts.take(strata)), axis=1)
        values = np.zeros((self.walks, len(strata)))
        for number in np.flatnonzero(np.bincount(which)).tolist():
            terms, lanes = self.sums[number], np.flatnonzero(which == number)
            if len(terms) == 2 and terms[0] is terms[1]:  # one call, or a compound's calls would double at each level
                both = terms[0].draw(rng, np.concatenate([own[lanes] for own in inner]))
                values[:, lanes] = both[:, : len(lanes)] + both[:, len(lanes) :]
            else:
                values[:, lanes] = sum(term.draw(rng, own[lanes]) for term, own in zip(terms, inner, strict=False))
        return values
