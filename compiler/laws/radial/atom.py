"""The atom R·A + B: a heavy-tailed number R, and vectors A and B that are formulas in other draws.

Its tail along a direction is a mean over the angle, and has no closed form. A sample of angles gives one that is good
enough to steer by. The weights never use it: `runtime/laws/radial.py` draws the radius given its angle.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Moments, Pack, times
from lundberg.compiler.laws.geometry import Hull, project
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.radial import AngleDrawer, RadialSampler, RoughProjection, ScaledRadius
from lundberg.runtime.numerics.arrays import Floats

_SAMPLE = 1 << 17  # angles; their mean is then right to about 0.3 % of their spread
_SURE = 6  # standard errors, within which that mean is taken to lie
_GROUPS = 48  # of angles from each end, by their reach along a direction; the outermost are single ones


@dataclass(frozen=True, eq=False)
class Radial(Atom):
    """`law` is that of A above B, where the compiler knows it. Otherwise their moments come from the sample."""

    radius: Atom
    drawer: AngleDrawer
    law: Atom | None

    @property
    def name(self) -> str:
        return f"{self.radius.name} times an angle"

    @property
    def angles(self) -> Floats:
        return self._sample[: self._components]

    @property
    def roughness(self) -> float:
        """How far the mean may be off, as a share of a usual draw."""
        return 0.0 if self.law else _SURE / math.sqrt(_SAMPLE)

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self._sample).all())

    @property
    def evenness(self) -> float:
        """The effective share of the sample in the angle's second moment. Near 0, the angle has a heavy tail itself."""
        squares = np.square(self._sample / np.abs(self._sample).max()).sum(axis=0)
        return float(squares.mean() ** 2 / np.square(squares).mean())

    def pack(self, atoms: Sequence[Radial]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        radius, own = self.radius.moments, slice(self._components)
        mean, covariance = self._sample.mean(axis=1), np.cov(self._sample)
        if self.law:
            mean, covariance = self.law.moments.mean, self.law.moments.covariance
        squares = covariance[own, own] + np.outer(mean[own], mean[own])
        usual = self._at_radius(np.nan_to_num(radius.mean[0], posinf=0.0, neginf=0.0))
        given = Moments(mean, covariance, np.sqrt(covariance.diagonal())).mapped(usual)
        if not np.isfinite(radius.mean[0]):  # each sign of the angle adds its own infinity
            signs = np.c_[(self.angles > 0).any(axis=1), -1.0 * (self.angles < 0).any(axis=1)]
            given = Moments(given.mean + times(signs, radius.mean.repeat(2)[:, None])[:, 0], squares, given.spread)
        varied = times(squares[..., None], radius.covariance)[..., 0] + given.covariance
        return Moments(given.mean, varied, np.hypot(radius.spread[0] * np.sqrt(squares.diagonal()), given.spread))

    @cached_property
    def support(self) -> Hull:
        high, low = self.radius.support.reach(np.array([[1.0, -1.0]])) * [1, -1]
        end = next((end for end in (low, high) if math.isfinite(end)), 0.0)
        base = self._hull.mapped(self._at_radius(end))
        return Hull(base.vertices, np.vstack([base.rays, *(sign * self._cone for sign in self._open_ends)]))

    def tail(self, direction: Floats) -> Tail:
        """Heavy unless the angle's support rules that out."""
        cone = Hull(np.zeros((1, self._components)), self._cone)
        signs = [sign for sign in (1.0, -1.0) if cone.reach(sign * direction[:, None])[0] > 0]
        tail = worst(self.radius.tail(np.array([sign])) for sign in signs)
        bounded = self.support.reach(direction[:, None])[0] < np.inf
        return tail if tail.heavy or (bounded and tail.kind == "bounded") else Tail("light", self.name)

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        signs = [sign for sign in (1.0, -1.0) if self.radius.tail(np.array([sign])).heavy]
        heavy = (project(s, np.hstack([sign * self._cone.T for sign in signs])) > 0).any(axis=2)
        if (s.any(axis=2) & ~heavy).any():
            raise NotApplicable(f"{self.name} has no tilted law that can be drawn from")
        return np.where(s.any(axis=2), np.inf, 0.0), np.zeros(s.shape) + self.moments.mean

    def sampler(self, s: Floats) -> RadialSampler:
        return RadialSampler(self.radius.pack([self.radius]).sampler(np.zeros((1, 1, 1))), self.drawer)

    def rough_projection(self, direction: Floats) -> RoughProjection:
        """No `projection`, as that one's masses must be those of its draws."""
        reach, offset = direction @ self.angles, direction @ self._sample[self._components :]
        order, ranks = np.argsort(reach), np.geomspace(1, _SAMPLE / 2, _GROUPS).astype(np.intp)
        even = np.linspace(0, _SAMPLE, _GROUPS, endpoint=False).astype(np.intp)
        firsts = np.unique(np.concatenate([even, ranks, _SAMPLE - ranks]))
        counts = np.diff(firsts, append=_SAMPLE)
        reach, offset = (np.add.reduceat(values[order], firsts) / counts for values in (reach, offset))
        unit = float(np.abs(direction) @ self.moments.spread)
        return RoughProjection(self._scaled, direction, reach, offset, np.log(counts / _SAMPLE), unit)

    @cached_property
    def _scaled(self) -> ScaledRadius:
        return ScaledRadius(*(self.radius.projection(np.array([sign])) for sign in (1.0, -1.0)))

    @cached_property
    def _sample(self) -> Floats:
        return self.drawer.draw(np.random.default_rng(0), _SAMPLE)

    @property
    def _components(self) -> int:
        return len(self.drawer.formulas) // 2

    @property
    def _open_ends(self) -> list[float]:
        return [sign for sign in (1.0, -1.0) if self.radius.support.reach(np.array([[sign]]))[0] == np.inf]

    @cached_property
    def _hull(self) -> Hull:
        axes = np.eye(2 * self._components)
        return self.law.support if self.law else Hull(0 * axes[:1], np.vstack([axes, -axes]))

    @cached_property
    def _cone(self) -> Floats:
        """Rays whose sums hold every angle."""
        return np.vstack(self._hull.mapped(np.eye(self._components, 2 * self._components)))

    def _at_radius(self, radius: float) -> Floats:
        return np.hstack([radius * np.eye(self._components), np.eye(self._components)])
