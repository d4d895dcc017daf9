"""Draws that come from far in a tail more often than they should, for laws whose quantiles are known.

Splitting copies paths that have come nearer, but it cannot bring about one large draw. A draw's *depth* is minus the
log of the tail beyond it, so it is exponential under any law. Both tails count, the one at a finite end too: a small
draw is a large one to a formula that divides by it. The slots of a `Forcing` cut each tail evenly in the log of the
depth, and are numbered from the lowest values to the highest.

Every drawer in this folder gives the log likelihood ratio as its last component.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.arguments import checked_arguments
from lundberg.runtime.laws.drawers import NamedDrawer
from lundberg.runtime.laws.families.family import Family, ScalarFamily, TailedFamily
from lundberg.runtime.laws.far.forcing import Forcing
from lundberg.runtime.laws.margins.chances import log_rest
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.laws.margins.truncated import TruncatedFamily
from lundberg.runtime.numerics.arrays import Bools, Floats

_INVERTED = ("Normal", "Laplace", "Exponential", "Gamma", "Gumbel", "Uniform")  # besides those with a closed tail
_MEDIAN = math.log(2)  # the depth at which both tails begin
_LEAST = 1e-300  # a draw that underflows stays positive


def has_quantiles(family: Family) -> bool:
    return isinstance(family, TailedFamily) or family.name in _INVERTED or _has_no_standard_form(family)


def _has_no_standard_form(family: Family) -> bool:
    return family.name == "Beta" or (isinstance(family, TruncatedFamily) and not family.whole)


@dataclass(frozen=True)
class Depths:
    """Draws a place in any law."""

    forcing: Forcing
    deepest: float

    def draw(self, rng: Generator, frame: Frame, count: int) -> tuple[Bools, Floats, Floats]:
        """Whether it is in the lower tail, its depth there, and the log likelihood ratio."""
        side, slots = self.forcing.slots // 2, self.forcing.pick(rng, frame, count)
        width = math.log(self.deepest / _MEDIAN) / side
        depths, lower = _MEDIAN + rng.standard_exponential(count), rng.integers(2, size=count, dtype=np.bool_)
        forced = np.flatnonzero(slots < 2 * side)
        offsets = slots[forced] - side + rng.random(len(forced))
        depths[forced], lower[forced] = _MEDIAN * np.exp(np.abs(offsets) * width), offsets < 0
        logs = np.log(depths / _MEDIAN)
        outward = (logs / width).astype(np.intp)
        slots = np.where(lower, side - 1 - outward, side + outward)
        slots[outward >= side] = 2 * side
        return lower, depths, self.forcing.log_ratios(frame, slots, depths - logs - math.log(_MEDIAN * width))


@dataclass(frozen=True)
class FarDrawer:
    """Inverts the standard law, which it then moves and scales."""

    plain: NamedDrawer
    depths: Depths

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        family = self.plain.family
        arguments = self.plain.constant or checked_arguments(family, self.plain.arguments, frame, self.plain.site)
        lower, depths, log_ratios = self.depths.draw(rng, frame, count)
        with np.errstate(over="ignore", divide="ignore"):
            if isinstance(family, ScalarFamily) and _has_no_standard_form(family):
                return np.array([_by_margin(family, arguments, lower, depths), log_ratios])
            if family.name == "Uniform":
                return np.array([_between(arguments[0], arguments[1], lower, depths), log_ratios])
            shape = next((x for p, x in zip(family.parameters, arguments, strict=True) if p.role is None), np.ones(1))
            return np.array([_placed(family, _standard(family, shape, lower, depths), arguments), log_ratios])


@dataclass(frozen=True)
class FarDatum:
    """An `Empirical` law, whose data are in rising order."""

    data: Floats  # (components, data)
    depths: Depths

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        lower, depths, log_ratios = self.depths.draw(rng, frame, count)
        inward = (np.exp(-depths) * self.data.shape[1]).astype(np.intp)
        return np.vstack([self.data[:, np.where(lower, inward, -1 - inward)], log_ratios])


def standard_normal(lower: Bools, depths: Floats) -> Floats:
    from scipy.special import ndtri

    return _signed(-np.asarray(ndtri(np.maximum(np.exp(-depths), _LEAST))), lower)


def standard_gamma(shape: Floats, lower: Bools, depths: Floats) -> Floats:
    from scipy.special import gammainccinv, gammaincinv

    shapes, tails, values = np.broadcast_to(shape, len(depths)), np.exp(-depths), np.empty(len(depths))
    values[lower] = gammaincinv(shapes[lower], tails[lower])
    values[~lower] = gammainccinv(shapes[~lower], tails[~lower])
    return np.maximum(values, _LEAST)


def _signed(sizes: Floats, lower: Bools) -> Floats:
    return sizes * (1.0 - 2.0 * lower)


def _between(low: Floats, high: Floats, lower: Bools, depths: Floats) -> Floats:
    """Never an end itself, where the formula may have a pole."""
    inward = (high - low) * np.exp(-depths)
    return np.clip(np.where(lower, low + inward, high - inward), np.nextafter(low, high), np.nextafter(high, low))


def _by_margin(family: ScalarFamily, arguments: tuple[Floats, ...], lower: Bools, depths: Floats) -> Floats:
    """Never an end itself, as in `_between`."""
    lanes, rest = [np.broadcast_to(argument, len(depths)) for argument in arguments], log_rest(-depths)
    with np.errstate(all="ignore"):
        values = NamedMargin(family).at(np.where(lower, -depths, rest), np.where(lower, rest, -depths), lanes)
    low, high = family.bounds(arguments)
    return np.asarray(np.clip(values, np.nextafter(low, high), np.nextafter(high, low)))


def _standard(family: Family, shape: Floats, lower: Bools, depths: Floats) -> Floats:
    """The shape may differ from lane to lane, except in Student's law."""
    if family.name == "Normal":
        return standard_normal(lower, depths)
    if family.name == "Laplace":
        return _signed(depths - _MEDIAN, lower)
    if family.name == "Gamma":
        return standard_gamma(shape, lower, depths)
    if isinstance(family, TailedFamily) and family.symmetric:
        return _signed(family.tail_quantile(-depths, shape.item()), lower)
    if family.name == "Gumbel":
        return -np.log(np.where(lower, depths, -np.log1p(-np.exp(-depths))))
    log_tails = np.where(lower, np.log1p(-np.exp(-depths)), -depths)
    if isinstance(family, TailedFamily):
        return np.maximum(family.tail_quantile(log_tails, shape), _LEAST)  # type: ignore[arg-type]
    return -log_tails


def _placed(family: Family, values: Floats, arguments: tuple[Floats, ...]) -> Floats:
    location: Floats | float = 0.0
    for parameter, argument in zip(family.parameters, arguments, strict=True):
        match parameter.role:
            case "location":
                location = argument
            case "scale":
                values = values * argument
            case "rate":
                values = values / argument
            case "log scale":
                values = values * np.exp(argument)
    return values + location
