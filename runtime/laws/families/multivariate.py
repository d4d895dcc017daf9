"""Elliptical laws of vectors."""

from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.runtime.laws.families.family import POSITIVE, SLACK, Family, Parameter, Requirement, Shape, compact
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats


class MvNormal(Family):
    parameters = (Parameter("mean", axes="k", default=0, broadcasts=True, role="location"), Parameter("cov", axes="kk"))

    def shape(self, shapes: Sequence[Shape]) -> Shape:
        return shapes[0]

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        return _semidefinite(arguments[1], "the covariance `cov` of MvNormal")

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        mean, covariance = arguments
        return mean + _centred(rng, covariance, count)


class MvStudentT(Family):
    parameters = (
        Parameter("df", POSITIVE),
        Parameter("loc", axes="k", default=0, broadcasts=True, role="location"),
        Parameter("shape", axes="kk"),
    )

    def shape(self, shapes: Sequence[Shape]) -> Shape:
        return shapes[1]

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        return _semidefinite(arguments[2], "`shape` of MvStudentT")

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        df, loc, shape = arguments
        return np.asarray(loc + _centred(rng, shape, count) * np.sqrt(df / rng.chisquare(compact(df), count)))


def _semidefinite(matrix: Floats, subject: str) -> Iterator[Requirement]:
    stacked = np.moveaxis(matrix, -1, 0)
    sizes = np.sqrt(np.abs(np.einsum("nii->ni", stacked)))
    sizes[sizes == 0] = 1e-100  # a variable without variance can have no covariance
    scaled = (stacked / sizes[:, :, None] / sizes[:, None, :]).clip(-1e6, 1e6)
    yield Requirement(
        np.abs(scaled - scaled.mT).max(axis=(1, 2)) <= SLACK,
        f"{subject} must be symmetric and positive semidefinite",
        "make each entry [i][j] equal to the entry [j][i]",
    )
    yield Requirement(
        np.linalg.eigvalsh(scaled)[:, 0] >= -SLACK,
        f"{subject} must be positive semidefinite",
        "no variance can be negative, and the correlations must be possible together, each from -1 to 1",
    )


def _centred(rng: np.random.Generator, covariance: Floats, count: int) -> Floats:
    roots = covariance_root(np.moveaxis(covariance, -1, 0))
    noise = rng.standard_normal((len(covariance), count))
    return np.asarray(roots[0] @ noise if len(roots) == 1 else np.einsum("nij,jn->in", roots, noise))
