"""Draws that come from far in a tail more often than they should, with the likelihood ratio that makes up for it.

Splitting copies paths that have come nearer, but it cannot bring about one large draw. A draw's *depth* is minus the
log of the tail beyond it, so it is exponential under any law. A forced draw takes its depth from a law that gives each
doubling the same chance. The weight window then drops the paths that gained too little by it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.arguments import checked_arguments
from lundberg.runtime.laws.drawers import NamedDrawer
from lundberg.runtime.laws.families.family import Family, TailedFamily
from lundberg.runtime.numerics.arrays import Bools, Floats

NEAREST = 2.0  # the depth at which the tail begins

_MIRRORS: dict[str, Callable[[Floats], Floats]] = {
    "Normal": np.negative,
    "Laplace": np.negative,
    "StudentT": np.negative,
    "LogNormal": np.reciprocal,
}


def has_far_draws(family: Family) -> bool:
    return isinstance(family, TailedFamily) or family.name in ("Normal", "Laplace", "Exponential", "Gamma")


def far_depths(rng: Generator, forced: Bools, share: Floats, deepest: float, tails: int = 1) -> tuple[Floats, Floats]:
    """For draws that were forced into a tail or fell there by themselves: each one's depth and log likelihood ratio."""
    span, uniform = math.log(deepest / NEAREST), rng.random(len(forced))
    depths = np.where(forced, NEAREST * np.exp(span * uniform), NEAREST - np.log1p(-uniform))
    gain = (depths <= deepest) * np.exp(depths) / (depths * span * tails)
    return depths, -np.log1p(share * (gain - 1))


@dataclass(frozen=True)
class FarDrawer:
    """Its last component is the log likelihood ratio. It draws the standard law, which it then moves and scales."""

    plain: NamedDrawer
    shape: float  # the one argument that does neither, if the law has it
    share: Expr  # of the draws that are forced
    deepest: float

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        family, mirror = self.plain.family, _MIRRORS.get(self.plain.family.name)
        arguments = self.plain.constant or checked_arguments(family, self.plain.arguments, frame, self.plain.site)
        share, drawn = evaluate(self.share, frame), np.empty((2, count))
        with np.errstate(over="ignore", divide="ignore"):
            values, forced = family.draw(rng, self._standard_arguments, count), rng.random(count) < share
            far = forced | (values > self.edge)
            lanes = np.flatnonzero(far | (values < mirror(self.edge)) if mirror else far)
            shares = np.broadcast_to(share, count)[lanes]
            depths, log_ratios = far_depths(rng, forced[lanes], shares, self.deepest, 2 if mirror else 1)
            tail = self._at_depth(depths)
            values[lanes] = np.where(rng.random(len(lanes)) < 0.5, mirror(tail), tail) if mirror else tail
            drawn[0], drawn[1] = _placed(family, values, arguments), -np.log1p(-share)
        drawn[1, lanes] = log_ratios
        return drawn

    @cached_property
    def edge(self) -> Floats:
        return self._at_depth(np.array([NEAREST]))

    @cached_property
    def _standard_arguments(self) -> list[Floats]:
        standard = {None: self.shape, "scale": 1.0, "rate": 1.0}
        return [np.array([standard.get(parameter.role, 0.0)]) for parameter in self.plain.family.parameters]

    def _at_depth(self, depths: Floats) -> Floats:
        family = self.plain.family
        if isinstance(family, TailedFamily):
            return family.tail_quantile(-depths, self.shape)
        if family.name in ("Exponential", "Laplace"):
            return depths if family.name == "Exponential" else depths - math.log(2)
        from scipy.special import gammainccinv, ndtri_exp

        values = -ndtri_exp(-depths) if family.name == "Normal" else gammainccinv(self.shape, np.exp(-depths))
        return np.asarray(values, dtype=np.float64)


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
