"""Phase-type atoms, and the phase-type form of an increment.

With start α, rates T and exit rates t, h(s) = (-T - sI)⁻¹ t holds each phase's moment generating function. The tilted
law is the chain with start α h and rates T[i, j] h[j] / h[i].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Increment, Moments, Pack
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.geometry import Hull
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.runtime.laws.families.phase_type import exit_rates, jump_rates, spread
from lundberg.runtime.laws.samplers import PhaseSampler
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats

MAX_PHASES = 200  # each tilt inverts a dense matrix of this size
_ENTRIES_AT_ONCE = 1 << 20  # of those inverses, to bound their memory
_ON_EDGE = 1e-13  # within this share of the edge, the matrix is singular but for rounding


@dataclass(frozen=True)
class Phases(Atom):
    start_entries: tuple[float, ...]
    rate_entries: tuple[float, ...]

    @staticmethod
    def build(start: Floats, rates: Floats) -> Phases:
        """Phases that cannot be reached are dropped, since they would put the edge too low."""
        reached = spread(rates.T > 0, start > 0)
        return Phases(tuple(start[reached] / start.sum()), tuple(rates[np.ix_(reached, reached)].ravel()))

    @property
    def name(self) -> str:
        return "PhaseType"

    @cached_property
    def start(self) -> Floats:
        return np.array(self.start_entries)

    @cached_property
    def rates(self) -> Floats:
        return np.reshape(self.rate_entries, (len(self.start), -1))

    @cached_property
    def edge(self) -> float:
        # Class by class the root is simple. On the whole matrix it can be repeated, and lose most of its digits.
        reach = np.linalg.matrix_power((self.rates > 0) | np.eye(len(self.start), dtype=bool), len(self.start))
        classes = np.unique(reach & reach.T, axis=0)
        return -max(float(np.linalg.eigvals(self.rates[np.ix_(c, c)]).real.max()) for c in classes)

    def pack(self, atoms: Sequence[Phases]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        times = np.linalg.solve(-self.rates.T, self.start)
        variance = 2 * np.linalg.solve(-self.rates.T, times).sum() - times.sum() ** 2
        return Moments(np.array([times.sum()]), np.array([[variance]]), np.sqrt([variance]))

    @property
    def support(self) -> Hull:
        return Hull(np.zeros((1, 1)), np.ones((1, 1)))

    def tail(self, direction: Floats) -> Tail:
        return Tail("light", self.name, float(self.edge / direction[0])) if direction[0] > 0 else BOUNDED

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        inside = s.ravel() < self.edge * (1 - _ON_EDGE)
        tilts = np.where(inside, s.ravel(), 0.0)
        times, transforms = self._solve(tilts)
        total, excess = transforms @ self.start, tilts * times.sum(axis=1)
        values = np.where(excess > -0.5, np.log1p(excess), np.log(total))
        slopes = (times * transforms).sum(axis=1) / total
        return np.where(inside, values, np.inf).reshape(s.shape[:2]), slopes.reshape(s.shape)

    def sampler(self, s: Floats) -> PhaseSampler:
        h = self._solve(s.ravel())[1].T
        jumps = jump_rates(self.rates[:, :, None] * h / h[:, None], exit_rates(self.rates)[:, None] / h)
        return PhaseSampler(AliasTable.from_weights(self.start * h.T), jumps)

    def tilted(self, s: float) -> tuple[Floats, Floats]:
        """The start and the rates under one tilt."""
        (h,) = self._solve(np.array([s]))[1]
        return self.start * h / (self.start @ h), (self.rates + s * np.eye(len(h))) * h / h[:, None]

    def _solve(self, tilts: Floats) -> tuple[Floats, Floats]:
        """α (-T - sI)⁻¹ and h(s), by tilt."""
        parts = np.array_split(tilts, 1 + len(tilts) * self.rates.size // _ENTRIES_AT_ONCE)
        inverses = (np.linalg.inv(-self.rates - part[:, None, None] * np.eye(len(self.start))) for part in parts)
        times, transforms = zip(*((self.start @ m, m @ exit_rates(self.rates)) for m in inverses), strict=True)
        return np.vstack(times), np.vstack(transforms)


def phase_type(increment: Increment) -> tuple[Floats, Floats] | None:
    """The start and the rates of |X|, if the increment X of one walk is a sum of phase-type terms of one sign."""
    loadings = [float(term.loading.flat[0]) for term in increment.terms]
    if increment.offset.any() or increment.covariance.any() or len({loading > 0 for loading in loadings}) != 1:
        return None
    start, rates = np.empty(0), np.empty((0, 0))
    for term, loading in zip(increment.terms, loadings, strict=True):
        form = _form(term.atom)
        if form is None or len(start) + len(form[0]) > MAX_PHASES:
            return None
        handover = np.outer(exit_rates(rates), form[0])
        rates = np.block([[rates, handover], [np.zeros_like(handover.T), form[1] / abs(loading)]])
        start = np.append(start, form[0] * (len(start) == 0))
    return start, rates


def _form(atom: Atom) -> tuple[Floats, Floats] | None:
    if isinstance(atom, Phases):
        return atom.start, atom.rates
    if not isinstance(atom, Closed) or atom.name not in ("Exponential", "Gamma"):
        return None
    stages, rate = (1.0, *atom.arguments)[-2:]
    if stages % 1 or stages > MAX_PHASES:
        return None
    return np.eye(int(stages))[0], rate * (np.eye(int(stages), k=1) - np.eye(int(stages)))
