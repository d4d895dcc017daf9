"""Exact draws from a table of increments under a table of tilts. This is the inner loop of exponential tilting."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.variates import normals


class AtomSampler(Protocol):
    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        """A fresh array (components, count), each lane from its own row of tilts. None means the first row."""


@dataclass(frozen=True)
class Layer:
    """At most one term of each increment, all drawn by one sampler, whose row is `tilt * terms + term`."""

    sampler: AtomSampler
    term_of: Ints  # by increment; -1 where it has none
    loadings: Floats  # (walks, components, terms)
    entries: tuple[tuple[int, int], ...]  # the (walk, component) pairs with a loading in some term
    everywhere: bool  # whether every increment has a term

    def add_to(self, out: Floats, rng: Generator, tilt: Ints | None, which: Ints | None) -> None:
        terms = self.loadings.shape[2]
        lanes: Ints | slice = slice(None)
        term, count = None, out.shape[1]
        if which is not None and (terms > 1 or not self.everywhere):
            term = self.term_of.take(which)
            if not self.everywhere:
                lanes = np.flatnonzero(term >= 0)
                term, tilt, count = term[lanes], None if tilt is None else tilt[lanes], len(lanes)
        if terms == 1:
            term = None
        rows = term if tilt is None else tilt if term is None else tilt * terms + term
        values = self.sampler.draw(rng, rows, count)
        spent = values[0] if len(self.entries) == len(values) == 1 else None  # used once, so scaled in place
        for walk, component in self.entries:
            loading = self.loadings[walk, component]
            amounts = np.multiply(values[component], loading[0] if term is None else loading.take(term), out=spent)
            out[walk][lanes] += amounts


@dataclass(frozen=True)
class Noise:
    """The centred Gaussian parts, as roots (walks, rank, increments). The last axis has length 1 if all share one."""

    roots: Floats
    deviations: Floats | None  # (walks, increments), in place of the roots where the walks are independent

    def draw(self, rng: Generator, which: Ints | None, count: int) -> Floats:
        if self.deviations is not None:
            return normals(rng, len(self.deviations), count) * _columns(self.deviations, which)
        noise = normals(rng, self.roots.shape[1], count)
        if which is None or self.roots.shape[2] == 1:
            return self.roots[:, :, 0] @ noise
        out = np.zeros((len(self.roots), count))
        for column, values in enumerate(noise):
            out += self.roots[:, column].take(which, axis=1) * values
        return out


@dataclass(frozen=True)
class TiltedIncrements:
    shifts: Floats  # (walks, tilts, increments): the offset plus the Gaussian part's tilted mean; axes may be 1 long
    noise: Noise | None
    layers: tuple[Layer, ...]

    def sample(self, rng: Generator, tilt: Ints | None, which: Ints | None, shape: tuple[int, ...]) -> Floats:
        """A fresh array (walks, *shape) of draws from the increments `which`, tilted by the rows `tilt`.

        Both broadcast to `shape`, and None stands for the first.
        """
        walks, count = len(self.shifts), math.prod(shape)
        which = _flat(which, shape)
        out = np.empty((walks, count)) if self.noise is None else self.noise.draw(rng, which, count)
        shaped = out.reshape(walks, *shape)
        shift = self._shift(tilt, which, shape)
        if self.noise is None:
            shaped[...] = shift
        else:
            shaped += shift
        if self.layers:
            tilt = _flat(tilt, shape)
            for layer in self.layers:
                layer.add_to(out, rng, tilt, which)
        return shaped

    def _shift(self, tilt: Ints | None, which: Ints | None, shape: tuple[int, ...]) -> Floats:
        walks, tilts, increments = self.shifts.shape
        index = np.zeros((1,) * len(shape), np.intp)
        if tilt is not None and tilts > 1:
            index = index + tilt * increments
        if which is not None and increments > 1:
            index = which.reshape(shape) if index.size == 1 and tilts == 1 else index + which.reshape(shape)
        return self.shifts.reshape(walks, -1).take(index, axis=1)


def _flat(index: Ints | None, shape: tuple[int, ...]) -> Ints | None:
    if index is None:
        return None
    return (index if index.shape == shape else np.broadcast_to(index, shape)).ravel()


def _columns(table: Floats, index: Ints | None) -> Floats:
    return table[:, :1] if index is None or table.shape[1] == 1 else table.take(index, axis=1)
