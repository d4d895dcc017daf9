"""A total whose claims, drift and noise are steered by a finite chain.

Its transform is start · A(s)^T · ends in discrete time, and start · exp(T A(s)) · ends in continuous time, where A(s)
holds each move's weight times the transform of what it adds. A small chain squares A. A large one moves a vector.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.methods.grid.totals.parts import Complexes, TotalPart, Transforms, safe_log
from lundberg.runtime.numerics.arrays import Bools, Floats

_TERMS = 18  # of the exponential's series, which leave less than a double's rounding at a norm of 1
_ENTRIES = 1 << 17  # in one block of frequencies, for the cache
_LARGEST_NORM = 1e12  # beyond this, rounding leaves the exponential no digit
_LONGEST_WALK = 30  # times the rate of moves; a tilt that speeds the chain up by more is not followed by a vector
_PRODUCT_WORK, _MOVE_WORK = 0.004, 0.04  # one complex product within a matrix's and a vector's step, in leaves' work


class Modulated(TotalPart):
    """`parts` is by the kernel's increments, and `drifts` and `variances` are by state."""

    def __init__(
        self, kernel: Kernel, parts: Sequence[TotalPart], drifts: Floats, variances: Floats, horizon: float, ends: Bools
    ) -> None:
        self._kernel, self.parts, self._horizon, self._ends = kernel, tuple(parts), horizon, ends
        self._drifts, self._variances = drifts, variances
        self.smoothed = bool(drifts.any() or variances.any())
        states, moves = kernel.graph.states, len(kernel.law)
        self._arrivals = csr_array((np.ones(moves), (kernel.graph.destination, np.arange(moves))), (states, moves))
        self.rounding = max(horizon * float(kernel.leaving.max()), states)
        series = _TERMS if kernel.continuous else 1
        dense = (
            (math.log2(self.rounding) * (1 if kernel.continuous else 2) + series) * (states + 2) ** 3 * _PRODUCT_WORK
        )
        sparse = (2 * self.rounding if kernel.continuous else horizon) * series * (moves + 2 * states) * _MOVE_WORK
        self._dense = dense < sparse or self.smoothed
        self.work = sum(part.work for part in set(parts)) + (dense if self._dense else sparse)

    @property
    def top(self) -> float:
        most = max(part.top for part in self.parts)
        if not self._kernel.continuous:
            return most * self._horizon
        return math.inf if most > 0 or self._variances.any() else float(self._drifts.max()) * self._horizon

    def log_transform(self, leaves: Transforms, s: Complexes) -> Complexes:
        known = {part: part.log_transform(leaves, s) for part in set(self.parts)}
        size = self._kernel.graph.states**2 if self._dense else 0
        block = max(_ENTRIES // max(size, len(self._kernel.law)), 1)
        spans = [slice(first, first + block) for first in range(0, len(s), block)]
        return np.concatenate([self._block(np.array([known[p][span] for p in self.parts]), s[span]) for span in spans])

    def _block(self, logs: Complexes, s: Complexes) -> Complexes:
        kernel, horizon = self._kernel, self._horizon
        moves = logs[kernel.law] + np.log(kernel.weight)[:, None]
        if kernel.continuous:
            stays: Complexes = s * (self._drifts[:, None] + self._variances[:, None] * s / 2) - kernel.leaving[:, None]
            # Without negative entries on the real axis, the series keeps the digits of every entry.
            scale = np.where(s.imag == 0, stays.real.min(axis=0), stays.real.max(axis=0))
            moves, stays = np.exp(moves), stays - scale
            norms = horizon * (np.abs(stays).max(axis=0) + np.abs(self._arrivals @ np.abs(moves)).max(axis=0))
            usable = norms < (_LARGEST_NORM if self._dense else _LONGEST_WALK * self.rounding)
            norms = np.maximum(np.where(usable, norms, 0.0), kernel.graph.states / 4)
            moves, stays = np.where(usable, moves, 0), np.where(usable, stays, 0)
            found = (self._exponential if self._dense else self._flow)(moves * horizon, stays * horizon, norms)
        else:
            scale = moves.real.max(axis=0)
            usable = np.isfinite(scale)
            found = (self._power if self._dense else self._steps)(np.where(usable, np.exp(moves - scale), 0))
        vectors, scales = found
        totals = vectors[self._ends].sum(axis=0)
        # On the real axis a total that has underflowed is unknown, and must not pass for a bound.
        usable &= (s.imag != 0) | (totals.real > 1e-280)
        return np.where(usable, safe_log(totals) + scales + scale * horizon, np.inf)

    def _power(self, moves: Complexes) -> tuple[Complexes, Floats]:
        matrices, logs = self._matrices(moves), np.zeros(moves.shape[1])
        vectors, scales = np.tile(self._kernel.start + 0j, (len(logs), 1, 1)), np.zeros(len(logs))
        for digit in reversed(f"{int(self._horizon):b}"):
            if digit == "1":
                vectors, gained = _scaled(vectors @ matrices, (1, 2))
                scales += gained + logs
            matrices, gained = _scaled(matrices @ matrices, (1, 2))
            logs = 2 * logs + gained
        return vectors[:, 0].T, scales

    def _exponential(self, moves: Complexes, stays: Complexes, norms: Floats) -> tuple[Complexes, Floats]:
        halvings, identity = np.ceil(np.log2(norms)).clip(0), np.eye(len(stays))
        small = (self._matrices(moves) + stays.T[:, None] * identity) / 2 ** halvings[:, None, None]
        matrices, logs = identity + small / _TERMS, np.zeros(len(norms))
        for term in range(_TERMS - 1, 0, -1):
            matrices = identity + small @ matrices / term
        for done in range(int(halvings.max())):
            rows = halvings > done
            matrices[rows], gained = _scaled(matrices[rows] @ matrices[rows], (1, 2))
            logs[rows] = 2 * logs[rows] + gained
        return (self._kernel.start @ matrices).T, logs

    def _steps(self, moves: Complexes) -> tuple[Complexes, Floats]:
        vectors, scales = np.outer(self._kernel.start + 0j, np.ones(moves.shape[1])), np.zeros(moves.shape[1])
        for _ in range(int(self._horizon)):
            vectors, gained = _scaled(self._moved(vectors, moves), (0,))
            scales += gained
        return vectors, scales

    def _flow(self, moves: Complexes, stays: Complexes, norms: Floats) -> tuple[Complexes, Floats]:
        vectors, scales = np.outer(self._kernel.start + 0j, np.ones(len(norms))), np.zeros(len(norms))
        spells = np.ceil(norms)
        for done in range(int(spells.max())):
            rows = spells > done
            own_moves, own_stays, term = moves[:, rows] / spells[rows], stays[:, rows] / spells[rows], vectors[:, rows]
            total = term
            for order in range(1, _TERMS + 1):
                term = (self._moved(term, own_moves) + term * own_stays) / order
                total = total + term
            vectors[:, rows], gained = _scaled(total, (0,))
            scales[rows] += gained
        return vectors, scales

    def _moved(self, vectors: Complexes, moves: Complexes) -> Complexes:
        return np.asarray(self._arrivals @ (vectors[self._kernel.graph.source] * moves))

    def _matrices(self, moves: Complexes) -> Complexes:
        graph = self._kernel.graph
        matrices = np.zeros((graph.states, graph.states, moves.shape[1]), complex)
        np.add.at(matrices, (graph.source, graph.destination), moves)
        return np.ascontiguousarray(np.moveaxis(matrices, 2, 0))


def _scaled(values: Complexes, axes: tuple[int, ...]) -> tuple[Complexes, Floats]:
    """With the largest entry along the axes made 1, and the log of what it was."""
    sizes = np.abs(values).max(axis=axes, keepdims=True).clip(1e-300)
    return values / sizes, np.log(sizes).ravel()
