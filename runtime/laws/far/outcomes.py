"""Far draws for laws with no formula for their quantiles. As in `draws.py`, the last component is the log ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.arguments import checked_arguments, row_numbers
from lundberg.runtime.laws.curves.curve import DensityBase, NamedBase
from lundberg.runtime.laws.drawers import Drawer, NamedDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily, pick
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Row, Site

_PROBES = 2000  # draws, so that twenty lie beyond the further quantile
_LEAST_LOG = -1e4  # stands for the log of 0, so that weights stay finite
_QUANTILES = [0.9, 0.99]  # a ray starts at the first, and takes its unit from the way to the second
_PLACES, _PLACE_STEP = np.arange(1, 1200) / 4, 0.25  # in logs of that unit: where a ray's end is sought, how finely


def raised(chances: Floats, share: Floats | float) -> tuple[Floats, Floats]:
    """Each column's law with its rare outcomes made likelier, by at most `share` in all, and the log ratios."""
    higher = np.where(chances > 0, np.maximum(chances, share / len(chances)), 0.0)
    higher /= np.maximum(higher.sum(axis=0), 1e-300)
    return higher, np.log(np.maximum(chances, 1e-300) / np.maximum(higher, 1e-300))


@dataclass(frozen=True)
class RaisedChoice:
    """`Bernoulli` or `Discrete`, and so the choice of a `Mixture`."""

    plain: NamedDrawer
    share: Expr

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        family = self.plain.family
        arguments = self.plain.constant or checked_arguments(family, self.plain.arguments, frame, self.plain.site)
        if isinstance(family, ListedFamily):
            chances = family.probabilities(arguments)
        else:
            chances = np.array([1 - arguments[0], arguments[0]])
        higher, log_ratios = raised(chances, evaluate(self.share, frame))
        picks = pick(rng, higher, count)
        values = family.entries(arguments, picks) if isinstance(family, ListedFamily) else 1.0 * picks
        return np.vstack([values, log_ratios[picks, np.arange(count) % log_ratios.shape[1]]])


@dataclass(frozen=True)
class RaisedRow:
    """The next state by a `transitions` matrix."""

    law: Row
    site: Site
    choice: AliasTable
    log_ratios: Floats

    @staticmethod
    def of(law: Row, site: Site, share: float) -> RaisedRow:
        higher, log_ratios = raised(law.matrix.values.T, share)
        higher[0, ~higher.any(axis=0)] = 1  # the row of an absorbing state, whose rule never fires
        return RaisedRow(law, site, AliasTable.from_weights(higher.T.copy()), log_ratios.T)

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        rows = row_numbers(self.law, frame, count, self.site)
        picks = self.choice.draw(rng, rows, (count,))
        return np.array([picks, self.log_ratios[rows, picks]], dtype=np.float64)


@dataclass(frozen=True)
class FarCount:
    """A forced count lies above the mean, with the same chance for each doubling of the excess.

    One that is impossible, or less likely than `exp(-deepest)`, is not made: its path gets no weight instead.
    """

    plain: NamedDrawer
    family: ScalarFamily
    share: Expr
    deepest: float

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        arguments = self.plain.constant or checked_arguments(self.family, self.plain.arguments, frame, self.plain.site)
        mean, variance = self.family.moments(arguments)
        start, unit, span = np.floor(mean) + 1, np.maximum(np.sqrt(variance), 1.0), math.log1p(2 * self.deepest)
        usual, share = self.family.draw(rng, arguments, count), evaluate(self.share, frame)
        forced = rng.random(count) < share
        values = np.where(forced, start + np.floor(unit * np.expm1(span * rng.random(count))), usual)
        below, above = (np.minimum(np.log1p(np.maximum(x - start, 0) / unit), span) for x in (values, values + 1))
        with np.errstate(all="ignore"):
            own = self.family.log_density(NUMPY, values, arguments)
            made = (values <= self.family.bounds(arguments)[1]) & (own > -self.deepest)
        gain = made * (above - below) / span * np.exp(-np.where(made, own, 0.0))
        dropped = forced & ~made
        return np.array(
            [np.where(dropped, usual, values), np.where(dropped, _LEAST_LOG, -np.log1p(share * (gain - 1)))]
        )


@dataclass(frozen=True)
class Ray:
    """The points `start + unit * (exp(u) - 1)`, with u uniform from 0 to `span`. The unit is negative going down."""

    start: float
    unit: float
    span: float

    def density(self, points: Floats) -> Floats:
        growth = np.maximum((points - self.start) / self.unit, 0.0) + 1
        return np.where((growth > 1) & (growth < math.exp(self.span)), 1 / (growth * abs(self.unit) * self.span), 0.0)


@dataclass(frozen=True)
class AlongRays:
    """A fixed law with a density. A forced draw gives each doubling of its size the same chance."""

    plain: Drawer
    base: NamedBase | DensityBase
    share: Expr
    rays: tuple[Ray, ...]

    @staticmethod
    def of(plain: Drawer, base: NamedBase | DensityBase, share: Expr, deepest: float) -> AlongRays:
        """A ray for each side on which the law is unbounded, out to about that depth."""
        probes, places, rays = plain.draw(np.random.default_rng(0), Frame(), _PROBES)[0], _PLACES, []
        for sign in np.sign(base.bounds)[np.isinf(base.bounds)]:
            start, further = sign * np.quantile(sign * probes, _QUANTILES)
            unit = further - start
            with np.errstate(all="ignore"):
                matter = base.log_density(start + unit * np.expm1(places)) + np.log(abs(unit)) + places > -deepest
            rays.append(Ray(float(start), float(unit), float(places[matter].max(initial=0.0)) + _PLACE_STEP))
        return AlongRays(plain, base, share, tuple(rays))

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        values, share = self.plain.draw(rng, frame, count)[0], np.broadcast_to(evaluate(self.share, frame), count)
        chosen = rng.random(count) / share * len(self.rays)
        for number, ray in enumerate(self.rays):
            lanes = np.flatnonzero((chosen >= number) & (chosen < number + 1))
            values[lanes] = ray.start + ray.unit * np.expm1(ray.span * rng.random(len(lanes)))
        log_ratios = -np.log1p(-share)
        forced = np.mean([ray.density(values) for ray in self.rays], axis=0)
        lanes = np.flatnonzero(forced)
        with np.errstate(all="ignore"):
            own = np.maximum(self.base.log_density(values[lanes]), _LEAST_LOG)
        log_ratios[lanes] = -np.logaddexp(-log_ratios[lanes], np.log(share[lanes] * forced[lanes]) - own)
        return np.array([values, log_ratios])
