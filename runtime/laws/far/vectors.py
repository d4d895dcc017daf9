"""Far draws of the elliptical laws, from their independent parts."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.arguments import checked_arguments
from lundberg.runtime.laws.drawers import NamedDrawer
from lundberg.runtime.laws.far.draws import Depths, standard_gamma, standard_normal
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats


@dataclass(frozen=True)
class FarVector:
    """`MvNormal` is a matrix times standard normals. `MvStudentT` divides that by the root of a gamma draw."""

    plain: NamedDrawer
    normals: tuple[Depths, ...]
    divisor: Depths | None

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        plain = self.plain
        *df, centre, matrix = plain.constant or checked_arguments(plain.family, plain.arguments, frame, plain.site)
        lower, depths, ratios = map(np.array, zip(*(one.draw(rng, frame, count) for one in self.normals), strict=True))
        noise, log_ratios = standard_normal(lower, depths), ratios.sum(axis=0)
        if self.divisor:
            lower, depths, ratios = self.divisor.draw(rng, frame, count)
            noise, log_ratios = (
                noise * np.sqrt(df[0] / 2 / standard_gamma(df[0] / 2, lower, depths)),
                log_ratios + ratios,
            )
        roots = covariance_root(np.moveaxis(matrix, -1, 0))
        return np.vstack([centre + np.einsum("...ij,j...->i...", roots, noise), log_ratios])
