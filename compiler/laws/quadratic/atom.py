"""The atom of quadratic forms. Along the eigenvectors of a tilt's matrix, the integral is a product of scalar ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.geometry import Hull, box, project
from lundberg.compiler.laws.quadratic.integral import ROUNDING, compiled_square
from lundberg.compiler.laws.tabulated import tabulate
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.runtime.formulas.expr import Variable
from lundberg.runtime.laws.curves.curve import Curve, NamedBase
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.samplers import QuadraticSampler
from lundberg.runtime.laws.tilted import Noise
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Site


def cleaned(values: Floats, sizes: Floats | float) -> Floats:
    return np.where(np.abs(values) > ROUNDING * sizes, values, 0.0)


@dataclass(frozen=True, eq=False)
class Quadratic(Atom):
    """Component i is z · squares[i] z + slopes[i] · z, for standard normals z."""

    squares: Floats  # (components, normals, normals), symmetric
    slopes: Floats  # (components, normals)
    site: Site

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quadratic) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> tuple[bytes, bytes]:
        return self.squares.tobytes(), self.slopes.tobytes()

    @property
    def name(self) -> str:
        return "a quadratic form in normals"

    @cached_property
    def diagonals(self) -> Floats | None:
        """(components, normals), if no two normals are multiplied."""
        diagonals = np.einsum("cii->ci", self.squares)
        return diagonals if np.count_nonzero(diagonals) == np.count_nonzero(self.squares) else None

    def pack(self, atoms: Sequence[Quadratic]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        covariance = 2 * np.einsum("cij,dij->cd", self.squares, self.squares) + self.slopes @ self.slopes.T
        return Moments(np.einsum("cii->c", self.squares), covariance, np.sqrt(covariance.diagonal()))

    @cached_property
    def support(self) -> Hull:
        axes = np.eye(len(self.slopes))
        return box(-np.array([self._highest(-axis) for axis in axes]), np.array([self._highest(axis) for axis in axes]))

    def tail(self, direction: Floats) -> Tail:
        if self._highest(direction) < math.inf:
            return BOUNDED
        top = float(self._principal(direction[None])[0].max())
        return Tail("light", self.name, 1 / (2 * top) if top > 0 else math.inf)

    def projection(self, direction: Floats) -> Projection:
        if self.slopes.shape[1] > 1:
            return super().projection(direction)
        z, normal = Variable(), FAMILIES["Normal"]
        assert isinstance(normal, ScalarFamily)
        formulas = tuple(
            apply("add", apply("mul", number(a), apply("pow", z, number(2))), apply("mul", number(b), z))
            for a, b in zip(self.squares.ravel().tolist(), self.slopes.ravel().tolist(), strict=True)
        )
        return tabulate(Curve(NamedBase(normal, (0.0, 1.0)), formulas), self.site).projection(direction)

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        values, means, roots = self._tilted(s.reshape(-1, s.shape[2]))
        if self.diagonals is not None:
            gradients = (roots**2 + means**2) @ self.diagonals.T
        else:
            products = roots @ roots.mT + means[:, :, None] * means[:, None]
            gradients = np.tensordot(products, self.squares, ((1, 2), (1, 2)))
        return values.reshape(s.shape[:2]), (gradients + means @ self.slopes.T).reshape(s.shape)

    def sampler(self, s: Floats) -> QuadraticSampler:
        _, means, roots = self._tilted(s.reshape(-1, s.shape[2]))
        by_row = np.ascontiguousarray(np.moveaxis(roots, 0, -1))
        if self.diagonals is not None:
            return QuadraticSampler(means.T.copy(), Noise(by_row[:, None], by_row), self.diagonals, self.slopes)
        return QuadraticSampler(means.T.copy(), Noise(by_row, None), self.squares, self.slopes)

    def _tilted(self, s: Floats) -> tuple[Floats, Floats, Floats]:
        """By tilt: the cumulant, the normals' means, and their deviations or else a root of their covariance."""
        usable = np.asarray(np.isfinite(s).all(axis=1))
        a, b, axes = self._principal(np.where(usable[:, None], s, 0.0))
        inside = usable & (2 * a.max(axis=1) < 1)
        values, means, variances = compiled_square()(np.where(inside[:, None], a, 0.0), b)
        values, deviations = np.where(inside, values.sum(axis=1), np.inf), np.sqrt(variances)
        if axes is None:
            return values, means, deviations
        return values, np.einsum("jik,jk->ji", axes, means), axes * deviations[:, None]

    def _principal(self, s: Floats) -> tuple[Floats, Floats, Floats | None]:
        """s·X as the sum of a y² + b y over independent normals y: a, b, and their axes unless they are the z."""
        slopes = project(s, self.slopes)
        if self.diagonals is not None:
            return project(s, self.diagonals), slopes, None
        a, axes = np.linalg.eigh(np.tensordot(s, self.squares, 1))
        b = np.einsum("ji,jik->jk", slopes, axes)
        sizes = (np.abs(s) @ np.abs(part).reshape(len(part), -1).max(axis=1) for part in (self.squares, self.slopes))
        a, b = (cleaned(part, size[:, None]) for part, size in zip((a, b), sizes, strict=True))
        return a, b, axes

    def _highest(self, direction: Floats) -> float:
        (a,), (b,), _ = self._principal(direction[None])
        if (a > 0).any() or b[a == 0].any():
            return math.inf
        return float((b[a < 0] ** 2 / (-4 * a[a < 0])).sum())
