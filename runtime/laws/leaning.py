"""Draws under a tilt that differs from lane to lane. The last component of each is its log likelihood ratio."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, Expr
from lundberg.runtime.laws.arguments import checked_arguments
from lundberg.runtime.laws.drawers import random_sums
from lundberg.runtime.laws.families.family import Formula, Maths, TiltableFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Argument, Site

# A tilt that was found at a node may pass the edge of its domain between two nodes. Any tilt is free of bias.
_SHORT_OF_EDGE = 1 - 1e-6


def normal_cumulant(m: Maths, slope: Formula, variance: Formula) -> Formula:
    """log E exp(slope · z + bend · z²) for a standard normal z, whose tilted variance is 1 / (1 − 2 bend)."""
    return (slope**2 * variance + m.log(variance)) / 2


@dataclass(frozen=True)
class LeaningNormal:
    """A standard normal z under the factor exp(slope · z + bend · z²)."""

    slope: Expr
    bend: Expr

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        variance = 1 / (1 - np.minimum(2 * evaluate(self.bend, frame), _SHORT_OF_EDGE))
        shock = rng.standard_normal(count)
        z = evaluate(self.slope, frame) * variance + np.sqrt(variance) * shock
        return np.array([z, (shock * shock - z * z + np.log(variance)) / 2])


@dataclass(frozen=True)
class LeaningFamily:
    family: TiltableFamily
    arguments: tuple[Argument, ...]
    slope: Expr
    site: Site

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        family, arguments = self.family, checked_arguments(self.family, self.arguments, frame, self.site)
        slope = np.minimum(evaluate(self.slope, frame), _SHORT_OF_EDGE * family.edge(arguments))
        with np.errstate(all="ignore"):
            tilted = [np.atleast_1d(argument) for argument in family.tilted(NUMPY, slope, arguments)]
            values = family.draw_tilted(rng, tilted, count)
            return np.array([values, family.cumulant(NUMPY, slope, arguments) - slope * values])


@dataclass(frozen=True)
class LeaningSum:
    """The sum of `terms` draws of a fixed vector, each under the tilt that `row` picks."""

    sampler: TiltedIncrements
    thetas: Floats  # (components, tilts)
    cumulants: Floats
    row: Expr
    terms: Expr
    site: Site

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        rows = np.broadcast_to(evaluate(self.row, frame), count).astype(np.intp)

        def each(lanes: Ints) -> Floats:
            values = self.sampler.sample(rng, rows[lanes], None, lanes.shape)
            return np.vstack([values, self.cumulants[rows[lanes]] - (self.thetas[:, rows[lanes]] * values).sum(axis=0)])

        if self.terms == ONE:
            return each(np.arange(count))
        return random_sums(np.broadcast_to(evaluate(self.terms, frame), count), len(self.thetas) + 1, each, self.site)
