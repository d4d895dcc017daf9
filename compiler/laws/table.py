"""Many increments at once: their cumulants, moments, supports, tails and tilted samplers."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Increment, Moments, Pack, Term, times
from lundberg.compiler.laws.geometry import Hull, common_span, project
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.laws.tilted import Layer, Noise, TiltedIncrements
from lundberg.runtime.numerics.arrays import Floats, Ints

_CANCELLED = 1e-13  # a variance that is this small a share of its terms is 0 but for rounding


@dataclass(frozen=True)
class _Group:
    """Distinct terms of one kind, of which no increment has two."""

    terms: tuple[Term, ...]
    pack: Pack
    loadings: Floats  # (terms, walks, components)
    term_of: Ints  # by increment; -1 where it has none
    owners: Ints | slice  # the increments that have one

    def tilts(self, thetas: Floats) -> Floats:
        """What each atom feels of each θ, as (tilts, terms, components)."""
        return project(thetas, self.loadings).swapaxes(0, 1)


class IncrementTable:
    """L increments of d walks. Terms are packed by kind, so no Python runs per increment in a cumulant or a draw."""

    def __init__(self, increments: Sequence[Increment]) -> None:
        self.increments = tuple(increments)
        self._offsets = np.array([increment.offset for increment in increments])
        gaussians = np.array([increment.covariance for increment in increments])
        self._gaussians = gaussians[:1] if (gaussians == gaussians[0]).all() else gaussians
        self._noisy = bool(gaussians.any())
        self._groups = _group_terms(self.increments)

    def cumulants(self, thetas: Floats) -> tuple[Floats, Floats]:
        """log E exp(θ·X) as (J, L) and its gradient as (J, L, d). Outside the domain they are inf and 0."""
        with np.errstate(all="ignore"):
            values = thetas @ self._offsets.T
            gradients = np.repeat(self._offsets[None], len(thetas), axis=0)
            if self._noisy:
                pulls = self._pulls(thetas)
                values += (pulls @ thetas[:, :, None])[..., 0] / 2
                gradients += pulls
            for group in self._groups:
                parts, slopes = group.pack.cumulants(group.tilts(thetas))
                slopes[parts == np.inf] = 0
                chosen = group.term_of[group.owners]
                values[:, group.owners] += parts[:, chosen]
                gradients[:, group.owners] += times(slopes.swapaxes(0, 1), group.loadings.mT).swapaxes(0, 1)[:, chosen]
        outside = ~(values < np.inf)
        if outside.any():
            values[outside], gradients[outside] = np.inf, 0
        return values, gradients

    def sampler(self, thetas: Floats) -> TiltedIncrements:
        """Each θ must be in the domain of every increment's cumulant."""
        shifts = self._offsets[None, :1] if (self._offsets == self._offsets[0]).all() else self._offsets[None]
        if self._noisy:
            shifts = shifts + self._pulls(thetas)
        layers = tuple(_layer(group, thetas) for group in self._groups)
        return TiltedIncrements(shifts.transpose(2, 0, 1).copy(), self._noise(), layers)

    @property
    def means(self) -> Floats:
        """(L, d): infinite where the mean is, and NaN where it is undefined."""
        return self._moments.mean

    @property
    def covariances(self) -> Floats:
        """(L, d, d), possibly infinite."""
        return self._moments.covariance

    @property
    def spreads(self) -> Floats:
        """(L, d): the standard deviation, or a typical deviation where that is infinite. It is 0 for a constant."""
        return self._moments.spread

    @cached_property
    def supports(self) -> list[list[Hull]]:
        """For each increment, polyhedra whose Minkowski sum contains its support."""
        # A covariance's own rows span its range, and unlike a root's they keep an exact dependence.
        covariances = np.broadcast_to(self._gaussians, (len(self._offsets), *self._gaussians.shape[1:]))
        lines = (covariance[covariance.any(axis=1)] for covariance in covariances)
        supports = [[Hull(x[None], np.vstack([r, -r]))] for x, r in zip(self._offsets, lines, strict=True)]
        for group in self._groups:
            parts = [term.atom.support.mapped(term.loading) for term in group.terms]
            for owner in np.flatnonzero(group.term_of >= 0):
                supports[owner].append(parts[group.term_of[owner]])
        return supports

    def tail(self, direction: Floats) -> Tail:
        """The worst upper tail of direction·X over the table."""
        gaussian = [Tail("light", "Normal")] if self._has_noise(direction) else []
        return worst(gaussian + [term.atom.tail(felt) for _, _, term, felt in self._felt(direction)])

    def lattice(self, direction: Floats) -> float | None:
        """The largest h of which every value of direction·X is a whole multiple. None if none is, or all are 0."""
        found = self.lattice_points(direction)
        return None if found is None else common_span(np.concatenate(found))

    def lattice_points(self, direction: Floats) -> tuple[Floats, Floats] | None:
        """One value of direction·X for each increment, and steps whose whole multiples lead from them to all others."""
        if self._has_noise(direction):
            return None
        firsts, steps = project(self._offsets, direction), [np.empty(0)]
        for group, number, term, felt in self._felt(direction):
            if (found := term.atom.lattice(felt)) is None:
                return None
            firsts = firsts + found[0] * (group.term_of == number)
            steps.append(found[1:])
        return firsts, np.concatenate(steps)

    def _felt(self, direction: Floats) -> Iterator[tuple[_Group, int, Term, Floats]]:
        """The terms that move direction·X, each with the direction in its atom's own components."""
        for group in self._groups:
            directions = group.tilts(direction[None])[0]
            for number in np.flatnonzero(directions.any(axis=1)):
                yield group, int(number), group.terms[number], directions[number]

    def _has_noise(self, direction: Floats) -> bool:
        sizes = np.abs(direction) @ np.abs(self._gaussians) @ np.abs(direction)
        return bool((direction @ self._gaussians @ direction > _CANCELLED * sizes).any())

    def _pulls(self, thetas: Floats) -> Floats:
        """The Gaussian parts' tilted means, as (J, L or 1, d)."""
        walks = thetas.shape[1]
        return (thetas @ self._gaussians.reshape(-1, walks).T).reshape(len(thetas), len(self._gaussians), walks)

    @cached_property
    def _roots(self) -> Floats:
        roots = covariance_root(self._gaussians)
        return roots[:, :, roots.any(axis=(0, 1))]

    def _noise(self) -> Noise | None:
        if not self._noisy:
            return None
        variances = np.einsum("lii->il", self._gaussians)
        independent = np.count_nonzero(variances) == np.count_nonzero(self._gaussians) and variances.any(axis=1).all()
        return Noise(self._roots.transpose(1, 2, 0).copy(), np.sqrt(variances).copy() if independent else None)

    @cached_property
    def _moments(self) -> Moments:
        """Each field has a first axis over the increments."""
        means = self._offsets.copy()
        covariances = np.broadcast_to(self._gaussians, (len(means), *self._gaussians.shape[1:])).copy()
        squares = np.einsum("lii->li", covariances).copy()
        for group in self._groups:
            parts, chosen = (
                [term.atom.moments.mapped(term.loading) for term in group.terms],
                group.term_of[group.owners],
            )
            with np.errstate(invalid="ignore"):
                means[group.owners] += np.array([part.mean for part in parts])[chosen]
                covariances[group.owners] += np.array([part.covariance for part in parts])[chosen]
            squares[group.owners] += np.square([part.spread for part in parts])[chosen]
        return Moments(means, np.where(np.isnan(covariances), np.inf, covariances), np.sqrt(squares))


def _group_terms(increments: Sequence[Increment]) -> tuple[_Group, ...]:
    atoms: dict[Atom, Atom] = {}  # the first of equal atoms, whose tables all share
    members: dict[tuple[Hashable, int], list[tuple[int, Term]]] = {}
    for owner, increment in enumerate(increments):
        seen: dict[Hashable, int] = {}
        for term in increment.terms:
            atom = atoms.setdefault(term.atom, term.atom)
            seen[atom.kind] = seen.get(atom.kind, 0) + 1
            members.setdefault((atom.kind, seen[atom.kind]), []).append((owner, Term(atom, term.loading)))
    return tuple(_group(owned, len(increments)) for owned in members.values())


def _group(owned: list[tuple[int, Term]], increments: int) -> _Group:
    numbers: dict[tuple[int, bytes], int] = {}
    terms: list[Term] = []
    term_of = np.full(increments, -1, np.intp)
    for owner, term in owned:
        term_of[owner] = numbers.setdefault((id(term.atom), term.loading.tobytes()), len(terms))
        if term_of[owner] == len(terms):
            terms.append(term)
    pack = terms[0].atom.pack([term.atom for term in terms])
    owners = slice(None) if len(owned) == increments else np.flatnonzero(term_of >= 0)
    return _Group(tuple(terms), pack, np.array([term.loading for term in terms]), term_of, owners)


def _layer(group: _Group, thetas: Floats) -> Layer:
    with np.errstate(all="ignore"):
        tilts = group.tilts(thetas)
        if tilts.any() and not (group.pack.cumulants(tilts)[0] < np.inf).all():
            raise NotApplicable(f"{group.terms[0].atom.name} has no exponential moment at the tilt that is needed")
        sampler = group.pack.sampler(tilts)
    entries = tuple((int(walk), int(component)) for walk, component in np.argwhere(group.loadings.any(axis=0)))
    loadings = group.loadings.transpose(1, 2, 0).copy()
    return Layer(sampler, group.term_of, loadings, entries, isinstance(group.owners, slice))
