"""A total as a tree of sums, mixtures and counts, whose leaves are laws on the line.

A part's `log_transform` is log E exp(sX) at an array of complex s, given that of each leaf. It is analytic in those, so
the same formulas give cumulants on the real axis and, by a complex step, expected numbers of claims.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lundberg.compiler.grid.line_law import LineLaw
from lundberg.compiler.laws.atom import Atom, Increment
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.points import Finite
from lundberg.compiler.laws.tabulated import OfCount
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.families.counts import Poisson
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Floats

Complexes = NDArray[np.complex128]
Transforms = Mapping[LineLaw, Complexes]

LOG_NOTHING = -1e100  # stands for log 0, whose infinity would spoil complex arithmetic
_STEP = 1e-25  # imaginary, and so small that its square is lost
_UNDERFLOW = 1e-300  # what is lost below this is rounded up, so that a bound stays one
_LOG_PARTIAL = -700.0  # an increment that is `partial` lacks outcomes as unlikely as this
_TERM_WORK = 0.15  # one complex exponential, in units of the work on a leaf


class TotalPart:
    parts: tuple[TotalPart, ...] = ()
    rounding = 0.0  # how many times a double's rounding this part adds to the transform

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        raise NotImplementedError

    @property
    def top(self) -> float:
        """No value lies above it."""
        return math.inf

    @cached_property
    def smoothed(self) -> bool:
        """Drifts or noises enter by their own transforms, and the lattice must blur them."""
        return any(part.smoothed for part in self.parts)

    @cached_property
    def leaves(self) -> tuple[LineLaw, ...]:
        return tuple(dict.fromkeys(leaf for part in self.parts for leaf in part.leaves))

    @cached_property
    def work(self) -> float:
        """For each point of the lattice."""
        return sum(part.work + _TERM_WORK for part in self.parts)

    @cached_property
    def log_unlisted(self) -> float:
        """The mass that any one law may lack."""
        return max((part.log_unlisted for part in self.parts), default=-math.inf)

    def cumulant(self, leaves: Mapping[LineLaw, Floats], s: Floats) -> Floats:
        """Infinite where it has no value."""
        with np.errstate(all="ignore"):
            found = self.log_transform(
                {leaf: logs.astype(complex) for leaf, logs in leaves.items()}, s.astype(complex)
            ).real
        return np.where(np.isnan(found), np.inf, found)

    def log_expected(self, leaves: Mapping[LineLaw, Floats], s: Floats, logs: Mapping[LineLaw, Floats]) -> Floats:
        """Under the tilt s, the mean of a sum over the claims, to which one of each leaf adds exp(logs) on average."""
        top = np.max([np.broadcast_to(each, s.shape) for each in logs.values()], axis=0, initial=LOG_NOTHING)
        with np.errstate(all="ignore"):
            stepped = {leaf: own + 1j * _STEP * np.exp(logs.get(leaf, -np.inf) - top) for leaf, own in leaves.items()}
            found = self.log_transform(stepped, s.astype(complex))
            return np.where(np.isfinite(found), np.log(found.imag.clip(_UNDERFLOW) / _STEP) + top, np.inf)


class SingleClaim(TotalPart):
    def __init__(self, law: LineLaw, partial: bool = False) -> None:
        self.law, self.leaves, self.work = law, (law,), 1.0
        self.log_unlisted = max(law.log_unlisted, _LOG_PARTIAL if partial else -math.inf)

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        return leaves[self.law]

    @property
    def top(self) -> float:
        return self.law.top


class Added(TotalPart):
    """Independent parts, each as many times as it is counted."""

    def __init__(self, copies: Mapping[TotalPart, float]) -> None:
        self.copies, self.parts = copies, tuple(copies)

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        return sum((n * part.log_transform(leaves, s) for part, n in self.copies.items()), np.zeros_like(s))

    @property
    def top(self) -> float:
        return sum(n * part.top for part, n in self.copies.items())


class Mixed(TotalPart):
    def __init__(self, weights: Floats, parts: Sequence[TotalPart]) -> None:
        self.logs, self.parts = np.log(weights), tuple(parts)

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        return _log_total(w + part.log_transform(leaves, s) for w, part in zip(self.logs, self.parts, strict=True))

    @property
    def top(self) -> float:
        return max(part.top for part in self.parts)


class Counted(TotalPart):
    """A random number of copies of one part."""

    def __init__(self, count: Atom, size: TotalPart) -> None:
        self.count, self.size, self.parts = count, size, (size,)
        atoms = list(_atoms_of(count))
        self.work = size.work + _TERM_WORK * sum(1 if isinstance(a, Closed) else a.points.logs.size for a in atoms)
        self.log_unlisted = max([size.log_unlisted, *(a.log_unlisted for a in atoms if isinstance(a, OfCount))])

    @staticmethod
    def poisson(mean: float, size: TotalPart) -> Counted:
        return Counted(Closed(Poisson(), (mean,), (1, 1)), size)

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        return _log_generating(self.count, self.size.log_transform(leaves, s))

    @property
    def top(self) -> float:
        most = float(self.count.support.reach(np.ones((1, 1)))[0])
        return most * self.size.top if self.size.top > 0 else 0.0


class Renewed(TotalPart):
    """Copies of a part, after each of which, and before the first, another comes with this chance however small."""

    def __init__(self, chance: float, size: TotalPart) -> None:
        self.chance, self.parts = chance, (size,)

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        more = self.parts[0].log_transform(leaves, s) + math.log(self.chance)
        return np.where(more.real < 0, math.log1p(-self.chance) - safe_log(-np.expm1(more)), np.inf)


class Reader:
    """Turns increments of one walk into parts. Equal terms become one part, and so share one transform."""

    def __init__(self) -> None:
        self._terms: dict[tuple[Atom, bytes, float], TotalPart] = {}

    def mixture(self, weights: Floats, steps: Sequence[Increment]) -> TotalPart:
        fixed = np.array([not step.terms and not step.covariance.any() for step in steps])
        parts = [(w, self.step(step)) for w, step, own in zip(weights, steps, fixed, strict=True) if not own]
        if fixed.any():
            values, whole = np.array([step.offset.item() for step in steps])[fixed], weights[fixed].sum()
            law = LineLaw.on_points(values, np.log(weights[fixed] / whole))
            parts.append((whole, SingleClaim(law, any(step.partial for step in steps))))
        return parts[0][1] if len(parts) == 1 else Mixed(np.array([w for w, _ in parts]), [p for _, p in parts])

    def step(self, step: Increment) -> TotalPart:
        """The offset joins a law of its own kind where it can, since each leaf on the lattice adds to the blur."""
        copies, offset = Counter[TotalPart](), float(step.offset.item())
        if step.covariance.item() > 0:
            copies[SingleClaim(LineLaw.normal(math.sqrt(step.covariance.item())).moved(offset))], offset = 1, 0.0
        for term in step.terms:
            takes = offset if _is_leaf(term.atom) else 0.0
            copies[self._term(term.atom, term.loading, takes)] += 1
            offset -= takes
        if offset or step.partial:
            copies[SingleClaim(point(offset), step.partial)] = 1
        return next(iter(copies)) if copies.total() == 1 else Added(copies)

    def _term(self, atom: Atom, loading: Floats, offset: float) -> TotalPart:
        key = atom, loading.tobytes(), offset
        if key not in self._terms:
            self._terms[key] = self._new_term(atom, loading, offset)
        return self._terms[key]

    def _new_term(self, atom: Atom, loading: Floats, offset: float) -> TotalPart:
        if isinstance(atom, Blend):
            return self.mixture(atom.weights, [step.mapped(loading) for step in atom.increments])
        if isinstance(atom, RandomSum):
            return Counted(atom.count, self._term(atom.size, loading, 0.0))
        if not _is_leaf(atom):
            return Counted(atom, SingleClaim(point(float(loading.item()))))
        return SingleClaim(LineLaw.of(atom, loading[0]).moved(offset))


def point(value: float) -> LineLaw:
    return LineLaw.on_points(np.array([value]), np.zeros(1))


def _is_leaf(atom: Atom) -> bool:
    """A named count is that many equal claims, which needs no list of its outcomes."""
    return not (isinstance(atom, Blend | RandomSum) or (isinstance(atom, Closed) and atom.family.whole))


def _atoms_of(count: Atom) -> Iterable[Closed | Finite | OfCount]:
    if isinstance(count, Blend):
        return (a for step in count.increments for term in step.terms for a in _atoms_of(term.atom))
    if isinstance(count, RandomSum):
        return (*_atoms_of(count.count), *_atoms_of(count.size))
    if isinstance(count, Closed | Finite | OfCount) and len(count.moments.mean) == 1:
        return (count,)
    raise NotApplicable(f"a count from {count.name} has no generating function here")


def _log_generating(count: Atom, s: Complexes) -> Complexes:
    """log E exp(sN), for a whole number N."""
    if isinstance(count, Blend):
        return _log_total(
            math.log(weight) + sum((_log_generating(t.atom, t.loading.item() * s) for t in step.terms), step.offset * s)
            for weight, step in zip(count.weights, count.increments, strict=True)
        )
    if isinstance(count, RandomSum):
        return _log_generating(count.count, _log_generating(count.size, s))
    if isinstance(count, Closed):
        found = count.family.cumulant(NUMPY, s, count.arguments)
        return np.where(s.real < count.family.edge(count.arguments), found, np.inf)
    assert isinstance(count, Finite | OfCount)
    values, logs = count.points.values[0, 0], count.points.logs[0]
    blocks = np.array_split(np.arange(len(logs)), 1 + len(logs) * len(s) // 2**18)
    return _log_total(_log_rows(logs[b, None] + values[b, None] * s) for b in blocks if len(b))


def _log_total(terms: Iterable[Complexes]) -> Complexes:
    """One at a time, which keeps only two in memory."""
    total: Complexes | None = None
    for term in terms:
        total = term if total is None else _log_rows(np.array([total, term]))
    assert total is not None
    return total


def _log_rows(logs: Complexes) -> Complexes:
    top = logs.real.max(axis=0)
    return np.asarray(safe_log(np.exp(logs - top).sum(axis=0)) + top)


def safe_log(values: Complexes) -> Complexes:
    """In two real functions, which are several times as quick as NumPy's complex one."""
    logs = np.empty_like(values)
    with np.errstate(divide="ignore"):
        logs.real, logs.imag = np.maximum(np.log(np.abs(values)), LOG_NOTHING), np.angle(values)
    return logs
