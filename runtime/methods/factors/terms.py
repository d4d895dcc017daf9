"""A random vector of *outputs*, as a tree of independent terms whose laws are formulas in the factors.

The factors stand in those formulas as states. In a term of cells, `Variable` is the normal score of its own draw.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.formulas.folding import Fold
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Site

Kind = Literal[
    "fixed",  # the formulas are the outputs
    "cells",  # the same, in one draw of its own
    "wide",  # cells whose largest may alone decide the event
    "total",  # the sum of the parts
    "choice",  # one of the parts; the formulas are their chances
    "copies",  # the sum of so many copies of the part
]


@dataclass(frozen=True)
class Summand:
    """With a family for its kind, the formulas are the arguments of a draw that counts copies of the part.

    If that part is fixed the draw multiplies it, and need not be whole.
    """

    kind: Kind | TiltableFamily
    formulas: tuple[Expr, ...] = ()
    parts: tuple[Summand, ...] = ()
    site: Site = field(default=(1, 1), compare=False)

    def nodes(self) -> Iterator[Summand]:
        yield self
        for part in self.parts:
            yield from part.nodes()

    def with_formulas(self, formulas: Iterator[Expr]) -> Summand:
        """They come in the order of `nodes`."""
        own = tuple(next(formulas) for _ in self.formulas)
        return Summand(self.kind, own, tuple(part.with_formulas(formulas) for part in self.parts), self.site)


@dataclass(frozen=True)
class ScoreCells:
    """A partition of a standard normal score. 0 is among its finite `edges`, so each cell lies in one tail."""

    edges: Floats

    @cached_property
    def tails(self) -> tuple[Floats, Floats, Floats]:
        """For each cell: its side of 0, the chance beyond it, and its own chance."""
        from scipy.special import ndtr

        beyond = ndtr(-np.abs([-np.inf, *self.edges, np.inf]))
        return np.sign(np.append(self.edges, 1.0) - 1e-9), np.minimum(beyond[1:], beyond[:-1]), np.abs(np.diff(beyond))

    @cached_property
    def centres(self) -> Floats:
        """The mean score in each."""
        density = np.exp(-np.square([-np.inf, *self.edges, np.inf]) / 2) / np.sqrt(2 * np.pi)
        return np.asarray(-np.diff(density) / self.tails[2])

    def centre_at(self, scores: Floats) -> Floats:
        return np.asarray(self.centres[np.searchsorted(self.edges, scores)])

    def draw(self, rng: np.random.Generator, cells: Ints) -> Floats:
        from scipy.special import ndtri

        side, beyond, mass = self.tails
        return np.asarray(-side[cells] * ndtri(beyond[cells] + mass[cells] * (1 - rng.random(len(cells)))))


@dataclass(frozen=True)
class Cohort:
    """Summands of one shape, such as the loans of a book. The formulas of `shape` are the templates of `fold`."""

    shape: Summand
    fold: Fold
    cells: ScoreCells

    @cached_property
    def numbers(self) -> int:
        """How many it holds for each path."""
        nodes = self.shape.nodes()
        return len(self.fold.places) * sum(
            len(self.cells.centres) if node.kind in ("cells", "wide") else node.kind != "fixed" for node in nodes
        )
