"""Far draws for laws with no formula for their quantiles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.arguments import checked_arguments, row_numbers
from lundberg.runtime.laws.curves.curve import DensityBase, NamedBase
from lundberg.runtime.laws.drawers import Drawer, NamedDrawer, RowDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily, pick
from lundberg.runtime.laws.far.forcing import Forcing
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_PROBES = 2000  # draws, so that twenty lie beyond the further quantile
_LEAST_LOG = -1e4  # stands for the log of 0, so that weights stay finite
_QUANTILES = [0.7, 0.99]  # a ray starts at the first, and takes its unit from the way to the second
_PLACES = np.arange(1, 1200) / 4  # in logs of that unit: where a ray's end is sought
_RESOLVED = 1e-13  # nearer to an end than this share of it, a point has too few digits left


@dataclass(frozen=True)
class RaisedChoice:
    """`Bernoulli` or `Discrete`, and so the choice of a `Mixture`. Each outcome is a slot."""

    plain: NamedDrawer
    forcing: Forcing

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        family = self.plain.family
        arguments = self.plain.constant or checked_arguments(family, self.plain.arguments, frame, self.plain.site)
        if isinstance(family, ListedFamily):
            chances = family.probabilities(arguments)
        else:
            chances = np.array([1 - arguments[0], arguments[0]])
        usual, slots = pick(rng, chances, count), self.forcing.pick(rng, frame, count)
        slots = np.where(slots < len(chances), slots, usual)
        picks, log_gains = _where_possible(slots, usual, chances[slots, np.arange(count) % chances.shape[1]])
        values = family.entries(arguments, picks) if isinstance(family, ListedFamily) else 1.0 * picks
        return np.vstack([values, self.forcing.log_ratios(frame, slots, log_gains)])


@dataclass(frozen=True)
class RaisedRow:
    """The next state by a `transitions` matrix. The slots are a row's possible entries, and then impossible ones."""

    plain: RowDrawer
    forcing: Forcing
    columns: Ints  # (rows, slots)
    slots: Ints  # (rows, columns)

    @staticmethod
    def of(plain: RowDrawer, forcing: Forcing) -> RaisedRow:
        columns = np.argsort(plain.law.matrix.values == 0, axis=1, kind="stable")
        return RaisedRow(plain, forcing, columns[:, : forcing.slots], np.argsort(columns, axis=1))

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        law = self.plain.law
        rows = row_numbers(law, frame, count, self.plain.site)
        usual, slots = self.plain.choice.draw(rng, rows, (count,)), self.forcing.pick(rng, frame, count)
        slots = np.where(slots < self.forcing.slots, slots, self.slots[rows, usual])
        picks, log_gains = _where_possible(
            self.columns[rows, slots], usual, law.matrix.values[rows, self.columns[rows, slots]]
        )
        return np.array([picks, self.forcing.log_ratios(frame, slots, log_gains)])


def _where_possible(picks: Ints, usual: Ints, chances: Floats) -> tuple[Ints, Floats]:
    """The outcomes and their log gains. An impossible one is not made: its path gets no weight instead."""
    possible = chances > 0
    return np.where(possible, picks, usual), np.where(possible, -np.log(chances + ~possible), -_LEAST_LOG)


@dataclass(frozen=True)
class FarCount:
    """The slots cut each side of the mean evenly in the log of the distance. A count k is any point from k to k + 1.

    One that is impossible, or less likely than `exp(-deepest)`, is not made: its path gets no weight instead.
    """

    plain: NamedDrawer
    family: ScalarFamily
    forcing: Forcing
    deepest: float

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        arguments = self.plain.constant or checked_arguments(self.family, self.plain.arguments, frame, self.plain.site)
        (mean, variance), (least, most) = self.family.moments(arguments), self.family.bounds(arguments)
        middle, unit, side = np.floor(mean) + 1, np.maximum(np.sqrt(variance), 1.0), self.forcing.slots // 2
        usual, slots = self.family.draw(rng, arguments, count), self.forcing.pick(rng, frame, count)
        forced, within = slots < 2 * side, rng.random(count)

        def width(lower: Bools) -> Floats:
            room = np.where(lower, middle - least, np.maximum(most + 1 - middle, 1.0))
            return np.asarray(np.log1p(np.minimum(room / unit, 2 * self.deepest)) / side)

        offsets = slots - side + within
        away = np.sign(offsets) * unit * np.expm1(np.abs(offsets) * width(offsets < 0))
        away = np.where(forced, away, usual - middle + within)
        values, widths = middle + np.floor(away), width(away < 0)
        offsets = np.sign(away) * np.log1p(np.abs(away) / unit) / widths
        with np.errstate(all="ignore"):
            own = self.family.log_density(NUMPY, values, arguments)
        made = (values >= least) & (values <= most) & (own > -self.deepest)
        slots = np.where(forced, slots, np.where(made & (np.abs(offsets) < side), np.floor(offsets) + side, 2 * side))
        log_gains = -np.where(made, own, _LEAST_LOG * forced) - np.log((unit + np.abs(away)) * widths)
        return np.array(
            [np.where(made, values, usual), self.forcing.log_ratios(frame, slots.astype(np.intp), log_gains)]
        )


@dataclass(frozen=True)
class Ray:
    """The points `anchor + unit * exp(span * place)`, for places from 0 to 1. The span may be negative."""

    anchor: float
    unit: float
    span: float

    @staticmethod
    def toward(end: float, start: float, further: float, base: NamedBase | DensityBase, deepest: float) -> Ray:
        """Out to about that depth."""
        if math.isinf(end):
            anchor, unit, spans = 2 * start - further, further - start, _PLACES
        else:
            anchor, unit, spans = end, start - end, -_PLACES
        with np.errstate(all="ignore"):
            gaps = unit * np.exp(spans)
            matter = base.log_density(anchor + gaps) + np.log(np.abs(gaps)) > -deepest
        last = np.flatnonzero(matter & (np.abs(gaps) > _RESOLVED * abs(anchor))).max(initial=0)
        return Ray(anchor, unit, float(spans[last] + spans[0]))


@dataclass(frozen=True)
class AlongRays:
    """A fixed law with a density. The slots cut a ray toward each end evenly."""

    plain: Drawer
    base: NamedBase | DensityBase
    forcing: Forcing
    rays: tuple[Ray, ...]  # down and up

    @staticmethod
    def of(plain: Drawer, base: NamedBase | DensityBase, forcing: Forcing, deepest: float) -> AlongRays:
        probes = plain.draw(np.random.default_rng(0), Frame(), _PROBES)[0]
        starts = (sign * np.quantile(sign * probes, _QUANTILES) for sign in (-1, 1))
        rays = (
            Ray.toward(float(end), two[0], two[1], base, deepest) for end, two in zip(base.bounds, starts, strict=True)
        )
        return AlongRays(plain, base, forcing, tuple(rays))

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        values, picks = self.plain.draw(rng, frame, count)[0], self.forcing.pick(rng, frame, count)
        side, forced = self.forcing.slots // 2, picks < self.forcing.slots
        offsets, slots, log_gains = (picks - side + rng.random(count)) / side, picks.copy(), np.zeros(count)
        for sign, ray in zip((-1, 1), self.rays, strict=True):
            here = forced & (sign * offsets >= 0)
            values[here] = ray.anchor + ray.unit * np.exp(ray.span * sign * offsets[here])
            with np.errstate(all="ignore"):
                places = np.log((values - ray.anchor) / ray.unit) / ray.span
                fell = ~forced & (places > 0) & (places < 1)
                slots[fell] = np.floor(side + sign * side * places[fell])
                lanes = np.flatnonzero(here | fell)
                own = np.maximum(self.base.log_density(values[lanes]), _LEAST_LOG)
            log_gains[lanes] = math.log(side / abs(ray.span * ray.unit)) - ray.span * places[lanes] - own
        return np.array([values, self.forcing.log_ratios(frame, slots, log_gains)])
