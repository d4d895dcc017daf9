"""The standard multivariate t law, which is heavy in every direction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.geometry import Hull
from lundberg.compiler.laws.tails import Tail, heavy_tail
from lundberg.runtime.laws.projections import Projection, StudentProjection
from lundberg.runtime.laws.samplers import StudentSampler
from lundberg.runtime.numerics.arrays import Floats


@dataclass(frozen=True)
class SphericalT(Atom):
    df: float
    components: int

    @property
    def name(self) -> str:
        return "MvStudentT"

    def pack(self, atoms: Sequence[SphericalT]) -> Pack:
        return self

    @property
    def moments(self) -> Moments:
        variance = self.df / (self.df - 2) if self.df > 2 else math.inf
        ones = np.ones(self.components)
        spread = math.sqrt(variance) if self.df > 2 else 1.0
        return Moments(ones * (0.0 if self.df > 1 else math.nan), np.diag(ones * variance), ones * spread)

    @property
    def support(self) -> Hull:
        axes = np.eye(self.components)
        return Hull(np.zeros((1, self.components)), np.vstack([axes, -axes]))

    def tail(self, direction: Floats) -> Tail:
        return heavy_tail(self.name, self.df)

    def projection(self, direction: Floats) -> Projection:
        return StudentProjection(self.df, direction)

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        return np.where(s.any(axis=2), np.inf, 0.0), np.zeros(s.shape) + self.moments.mean

    def sampler(self, s: Floats) -> StudentSampler:
        return StudentSampler(self.df, self.components)
