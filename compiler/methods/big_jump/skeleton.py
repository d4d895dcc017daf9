"""Takes a kernel apart into its shocks, the draws with a heavy tail toward the target, and a light skeleton.

In the skeleton each shock is a constant, its centre, so the skeleton has a cumulant and can be tilted. Further walks
may count the shocks of chosen sources; a tilt on such a count makes that source more frequent.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.laws.atom import Atom, Increment, Term
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.geometry import project
from lundberg.compiler.laws.radial.atom import Radial
from lundberg.compiler.laws.spherical import SphericalT
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.compiler.methods.big_jump.grades import Grades
from lundberg.compiler.methods.big_jump.largest import Largest
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.radial import RadialSampler
from lundberg.runtime.methods.big_jump.shocks import Layout, Nest, ShockSource
from lundberg.runtime.numerics.arrays import Bools, Floats

_OUTSIZED = 20.0  # a shock whose mean is this many usual moves has the centre 0, or tilts would act on it too strongly


@dataclass(eq=False)
class Shock:
    term: Term
    centre: Floats
    rate: float = 0.0  # in the long run

    @property
    def spherical(self) -> bool:
        atom = self.term.atom
        return isinstance(atom.atom if isinstance(atom, Largest) else atom, SphericalT)

    @property
    def radial(self) -> bool:
        return isinstance(self.term.atom, Radial)

    def size(self, normal: Floats) -> Projection:
        """Its law along the normal."""
        atom, direction = self.term.atom, self.direction(normal)
        return atom.rough_projection(direction) if isinstance(atom, Radial) else atom.projection(direction)

    def widened(self, values: Floats) -> Floats:
        """A last axis over its components, with zeros for the rows in which the runtime keeps a draw's angle."""
        return np.concatenate([values, *[0 * values] * (2 * self.radial)], axis=-1)

    def direction(self, normal: Floats) -> Floats:
        return np.asarray(project(normal[None], self.term.loading)[0])

    def tail(self, normal: Floats) -> Tail:
        return _tail(self.term, normal)

    def source(self, thetas: Floats, grades: Grades | None) -> ShockSource:
        atom, loading, untilted = self.term.atom, self.term.loading, np.zeros((1, 1, len(self.centre)))
        sampler = grades.sampler(thetas, loading) if grades else atom.pack([atom]).sampler(untilted)
        sampler = replace(sampler, with_angle=True) if isinstance(sampler, RadialSampler) else sampler
        return ShockSource(sampler, self.widened(loading), self.widened(self.centre))


@dataclass(frozen=True)
class Handles:
    """What tilts see of the shocks besides their centres: the number of draws of some sources, the grades of some."""

    counted: tuple[int, ...]
    graded: Mapping[int, Grades]


@dataclass(frozen=True)
class _Split:
    """An increment as its light terms with the shocks' centres, its shocks' numbers, and its sums that hold shocks."""

    light: Increment
    shocks: tuple[int, ...]
    nests: tuple[_Nest, ...]


@dataclass(frozen=True)
class _Nest:
    atom: RandomSum | Blend
    weights: Floats
    parts: tuple[_Split, ...]


class Skeleton:
    def __init__(self, kernel: Kernel, normals: Floats, horizon: float) -> None:
        self.kernel, self._normals = kernel, normals
        self.shocks: list[Shock] = []
        self._numbers: dict[tuple[Atom, bytes], int] = {}
        means = np.nan_to_num(kernel.table.means, nan=0, posinf=0, neginf=0)[kernel.law]
        turnover = kernel.flux @ (np.abs(means) + kernel.table.spreads[kernel.law])
        self._usual_move = (turnover + kernel.stationary @ np.abs(kernel.drift)) / kernel.pace
        self._brief = kernel.continuous and kernel.pace * horizon < 1
        self._used, self._law = np.unique(kernel.law, return_inverse=True)
        rates = np.bincount(self._law, kernel.flux)
        self._parts = [self._part(kernel.increments[law], rate) for law, rate in zip(self._used, rates, strict=True)]

    def light_kernel(self, handles: Handles) -> Kernel:
        """With one more walk for each counted source."""
        kernel, extra = self.kernel, (0, len(handles.counted))
        increments = tuple(self._whole(part, handles) for part in self._parts)
        return replace(
            kernel,
            law=self._law,
            increments=increments,
            table=IncrementTable(increments),
            drift=np.pad(kernel.drift, ((0, 0), extra)),
            noise=None if kernel.noise is None else np.pad(kernel.noise, ((0, 0), extra, extra)),
        )

    def layout(self, thetas: Floats, handles: Handles) -> Layout:
        """Its increments are numbered as a walker for this kernel numbers them."""
        return self._layout(self._parts, thetas, handles)

    def _part(self, increment: Increment, rate: float) -> _Split:
        offset, light, shocks, nests = increment.offset, [], [], []
        for term in increment.terms:
            atom = term.atom
            inner = atom.size if isinstance(atom, RandomSum) else atom
            if not any(_tail(Term(inner, term.loading), normal).heavy for normal in self._normals):
                light.append(term)
            elif isinstance(atom, RandomSum | Blend) and isinstance(inner, Blend):
                each = rate * (float(atom.count.moments.mean[0]) if isinstance(atom, RandomSum) else 1.0)
                pairs = zip(inner.increments, inner.weights, strict=True)
                parts = tuple(self._part(size.mapped(term.loading), each * weight) for size, weight in pairs)
                nests.append(_Nest(atom, inner.weights, parts))
            else:
                shocks.append(self._number(term))
                self.shocks[shocks[-1]].rate += rate
                offset = offset + term.loading @ self.shocks[shocks[-1]].centre
        return _Split(Increment(offset, increment.covariance, tuple(light)), tuple(shocks), tuple(nests))

    def _number(self, term: Term) -> int:
        number = self._numbers.setdefault((term.atom, term.loading.tobytes()), len(self.shocks))
        if number == len(self.shocks):
            mean = term.atom.moments.mean
            usual = np.isfinite(mean).all() and (np.abs(term.loading @ mean) <= _OUTSIZED * self._usual_move).all()
            self.shocks.append(Shock(term, mean if usual and not self._brief else np.zeros(len(mean))))
        return number

    def _whole(self, part: _Split, handles: Handles) -> Increment:
        walks = self.kernel.dimension
        counts = np.append(np.zeros(walks), [part.shocks.count(source) for source in handles.counted])
        grades = (handles.graded[s].term(self.shocks[s].term.loading) for s in part.shocks if s in handles.graded)
        light = replace(part.light, terms=(*part.light.terms, *grades))
        whole = light.mapped(np.eye(len(counts), walks)) + Increment.constant(counts)
        for nest in part.nests:
            size = self._size(nest, handles)
            atom = replace(nest.atom, size=size) if isinstance(nest.atom, RandomSum) else size
            whole += Increment.of(atom, np.eye(len(counts)))
        return whole

    def _size(self, nest: _Nest, handles: Handles) -> Blend:
        return Blend(nest.weights, tuple(self._whole(part, handles) for part in nest.parts))

    def _layout(self, parts: Sequence[_Split], thetas: Floats, handles: Handles) -> Layout:
        def owners(law: int) -> Bools:
            return np.asarray(np.arange(len(parts)) == law)

        held = np.array([np.bincount(np.array(p.shocks, np.intp), minlength=len(self.shocks)) for p in parts]).T
        return Layout(
            IncrementTable([part.light for part in parts]).sampler(thetas[:, : self.kernel.dimension]),
            tuple((source, times > copy) for source, times in enumerate(held) for copy in range(times.max())),
            tuple(self._nest(n, owners(law), thetas, handles) for law, part in enumerate(parts) for n in part.nests),
        )

    def _nest(self, nest: _Nest, owners: Bools, thetas: Floats, handles: Handles) -> Nest:
        size, terms = self._size(nest, handles), self._layout(nest.parts, thetas, handles)
        choice = size.sampler(thetas[:, None]).choice
        if not isinstance(nest.atom, RandomSum):
            return Nest(owners, None, choice, terms, (1, 1))
        count = nest.atom.count.sampler(size.cumulants(thetas[:, None])[0][..., None])
        return Nest(owners, count, choice, terms, nest.atom.site)


def _tail(term: Term, normal: Floats) -> Tail:
    direction = project(normal[None], term.loading)[0]
    return term.atom.tail(direction) if direction.any() else BOUNDED
