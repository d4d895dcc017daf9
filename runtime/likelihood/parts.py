"""The law of a jump, as an offset plus a matrix times independent parts in their standard forms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Floats

_STEP = 1e-5  # of a central difference, which then has about ten digits
_STEEP = 0.05  # a log density that changes more over such a step is not shown by the difference
_INSIDE = 1e-14, 1e-9  # how far from an edge at 0, and relatively from any other, doubles still show the density


@dataclass(frozen=True)
class SphericalPart:
    """Standard normal, or Student's with the degrees of freedom as its argument."""

    size: int
    whole = False

    def edges(self, arguments: Floats) -> list[float]:
        return []

    def log_density(self, z: Floats, arguments: Floats) -> Floats:
        squares = np.square(z).sum(axis=0)
        if not len(arguments):
            return np.asarray(-(squares + self.size * np.log(2 * np.pi)) / 2)
        df, power = arguments[0], (arguments[0] + self.size) / 2
        constant = math.lgamma(power) - math.lgamma(df / 2) - self.size / 2 * np.log(df * np.pi)
        return np.asarray(constant - power * np.log1p(squares / df))

    def gradient(self, z: Floats, arguments: Floats) -> Floats:
        return -z * ((arguments[0] + self.size) / (arguments[0] + np.square(z).sum(axis=0))) if len(arguments) else -z

    def nearest(self, z: Floats, arguments: Floats) -> Floats:
        return z


@dataclass(frozen=True)
class NamedPart:
    family: ScalarFamily
    size = 1

    @property
    def whole(self) -> bool:
        return self.family.whole

    def edges(self, arguments: Floats) -> list[float]:
        return [float(end) for end in self.family.bounds(arguments.tolist()) if np.isfinite(end)]

    def log_density(self, z: Floats, arguments: Floats) -> Floats:
        return np.asarray(self.family.log_density(NUMPY, z[0], arguments.tolist()))

    def gradient(self, z: Floats, arguments: Floats) -> Floats:
        step = 1 + np.abs(z)
        for edge in self.edges(arguments):
            step = np.minimum(step, np.abs(z - edge))
        above, below = z + _STEP * step, z - _STEP * step
        return np.asarray((self.log_density(above, arguments) - self.log_density(below, arguments)) / (above - below))

    def nearest(self, z: Floats, arguments: Floats) -> Floats:
        """In the support, which a draw that is read off a path may miss by rounding."""
        low, high = self.family.bounds(arguments.tolist())
        if self.whole:
            return np.asarray(np.rint(z).clip(low, high))
        margins = [max(_INSIDE[0], _INSIDE[1] * abs(end)) if np.isfinite(end) else 0.0 for end in (low, high)]
        return np.asarray(z.clip(low + margins[0], high - margins[1]))


Part = SphericalPart | NamedPart


@dataclass(frozen=True)
class PlacedPart:
    part: Part
    rows: slice  # of the draws z
    arguments: Floats
    changes: Floats  # (directions, arguments)


@dataclass(frozen=True)
class JumpLaw:
    """A jump is `offset + loadings @ z`. Along a direction, the z that gives one jump moves by `shift + strain @ z`."""

    offset: Floats
    loadings: Floats  # (walks, draws), with independent columns
    inverse: Floats
    parts: tuple[PlacedPart, ...]
    shift: Floats  # (directions, draws)
    strain: Floats  # (directions, draws, draws)
    dimension: int  # of the draws that have a density
    log_volume: float  # by which the loadings stretch those

    def draws(self, jumps: Floats) -> Floats:
        z = np.dot(self.inverse, jumps - self.offset[:, None])
        for each in self.parts:
            z[each.rows] = each.part.nearest(z[each.rows], each.arguments)
        return np.asarray(z)

    def misfit(self, jumps: Floats, z: Floats) -> Floats:
        return np.asarray(np.abs(jumps - self.offset[:, None] - np.dot(self.loadings, z)))

    def log_density(self, z: Floats) -> Floats:
        logs = (each.part.log_density(z[each.rows], each.arguments) for each in self.parts)
        return sum(logs, np.full(z.shape[1], -self.log_volume))

    def scores(self, z: Floats) -> Floats:
        """(directions, jumps)."""
        scores = np.repeat(np.trace(self.strain, axis1=1, axis2=2)[:, None], z.shape[1], axis=1)
        for each in self.parts:
            part, own, shift, strain = each.part, z[each.rows], self.shift[:, each.rows], self.strain[:, each.rows]
            if shift.any() or strain.any():
                for row, slope in enumerate(part.gradient(own, each.arguments)):
                    scores += np.dot(np.c_[shift[:, row], strain[:, row]], np.vstack([slope, slope * z]))
            for direction in np.flatnonzero(each.changes.any(axis=1)):
                change = each.changes[direction]
                step = _STEP / max(1.0, float(np.max(np.abs(change) / np.maximum(np.abs(each.arguments), 1.0))))
                above, below = (part.log_density(own, each.arguments + h * change) for h in (step, -step))
                scores[direction] += np.where(np.abs(above - below) < _STEEP, above - below, np.nan) / (2 * step)
        return np.asarray(scores)
