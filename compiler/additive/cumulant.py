"""The cumulant Λ(θ) of a Markov additive process, and the tilted kernels that go with it.

K(θ) weighs each move by E exp(θ · increment). Λ(θ) is its Perron root (the logarithm, in discrete time) and r the
eigenvector. Then exp(θ · S − t Λ(θ)) r(X) is a martingale, and it is the likelihood ratio of the tilted process.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.perron import Perron, perron
from lundberg.runtime.numerics.arrays import Floats, Ints

_MOST_ENTRIES = 2_000_000  # in one batch of matrices, which bounds the memory
_DENSE_ROW = 120  # entries counted for a state at most, as `perron` keeps larger sparse matrices sparse
_MOST_LOG_BOOST = 600.0  # exp overflows at 709, and the rates are still to be multiplied and summed
_LEAST_SEEN = 1e-9  # smaller entries of the stationary law may be noise, which a tiny r would magnify


@dataclass(frozen=True)
class Tilts:
    """One row for each tilt. Outside the cumulant's domain `value` is inf and the rest means nothing."""

    theta: Floats
    value: Floats
    drift: Floats  # the gradient of Λ, which is the walks' mean change in a unit of time under the tilt
    log_right: Floats  # scaled so that 1 / r has mean 1 under the tilt
    weights: Floats  # the moves' probabilities or rates
    pace: Floats  # moves in a unit of time

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Ints) -> Tilts:
        return Tilts(*(getattr(self, f.name)[rows] for f in fields(self)))

    @staticmethod
    def joined(parts: list[Tilts]) -> Tilts:
        return Tilts(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Tilts)))


@dataclass(frozen=True)
class AveragedKernel(Kernel):
    """One state that stands for a chain which is not finite. `cumulant` gives that chain's Λ and its gradient."""

    cumulant: Callable[[Floats], tuple[Floats, Floats]] = field(kw_only=True)

    @property
    def gaussian(self) -> bool:
        return False


class Cumulant:
    def __init__(self, kernel: Kernel, most_log_boost: float = _MOST_LOG_BOOST) -> None:
        """A tilt that multiplies some rate by more than exp(`most_log_boost`) counts as outside the domain."""
        self.kernel, self._largest = kernel, most_log_boost if kernel.continuous else np.inf
        self._guess = np.zeros(kernel.graph.states)  # searches ask for nearby tilts, so each starts from the last

    def at(self, thetas: Floats) -> Tilts:
        kernel, states = self.kernel, self.kernel.graph.states
        if isinstance(kernel, AveragedKernel):
            paces = np.full((len(thetas), 1), kernel.pace)
            return Tilts(thetas, *kernel.cumulant(thetas), 0 * paces, paces, paces[:, 0])
        size = max(len(kernel.weight), min(states, _DENSE_ROW) * states) * kernel.dimension
        if len(thetas) > 1 and len(thetas) * size > _MOST_ENTRIES:
            return Tilts.joined([self.at(half) for half in np.array_split(thetas, 2)])

        exponents, gradients = kernel.table.cumulants(thetas)
        finite = np.isfinite(exponents).all(axis=1) & (exponents.max(axis=1) < self._largest)
        exponents = np.where(finite[:, None], exponents, 0.0)[:, kernel.law]
        growth, velocity = self._between_jumps(thetas * finite[:, None])
        found = self._one_state(exponents, growth) if states == 1 else self._many_states(exponents, growth)

        flux = found.stationary[:, kernel.graph.source] * found.weights
        with np.errstate(invalid="ignore", over="ignore"):
            drift = np.einsum("jm,jmv->jv", flux, gradients[:, kernel.law])
        drift += np.einsum("jx,jxv->jv", found.stationary, velocity)
        visited = np.where(found.stationary > _LEAST_SEEN, np.log(found.stationary + 1e-300) - found.log_right, -np.inf)
        log_right = found.log_right + self._log_totals(visited)
        pace = flux.sum(axis=1) if kernel.continuous else np.ones(len(thetas))
        return Tilts(thetas, np.where(finite, found.root, np.inf), drift, log_right, found.weights, pace)

    def transform(self, theta: Floats) -> tuple[Floats, Floats]:
        """K(θ) itself: the log of each move's entry, and the rest of the diagonal in continuous time."""
        exponents = self.kernel.table.cumulants(theta[None])[0][0, self.kernel.law]
        return self._entries(exponents, self._between_jumps(theta[None])[0][0])

    def _entries(self, exponents: Floats, growth: Floats) -> tuple[Floats, Floats]:
        return np.log(self.kernel.weight) + exponents, growth - self.kernel.leaving

    def _between_jumps(self, thetas: Floats) -> tuple[Floats, Floats]:
        """For each tilt and state: the cumulant of the drift and the noise, and its gradient."""
        kernel = self.kernel
        pull = np.zeros((len(thetas), 1, 1)) if kernel.noise is None else np.einsum("xvw,jw->jxv", kernel.noise, thetas)
        return np.einsum("jxv,jv->jx", kernel.drift + pull / 2, thetas), kernel.drift + pull

    def _one_state(self, exponents: Floats, growth: Floats) -> Perron:
        kernel, ones = self.kernel, np.ones((len(exponents), 1))
        if kernel.continuous:
            root = np.expm1(exponents) @ kernel.weight + growth[:, 0]
            return Perron(root, 0 * ones, kernel.weight * np.exp(exponents), ones)
        top = exponents.max(axis=1, keepdims=True)
        weights = kernel.weight * np.exp(exponents - top)
        total = weights.sum(axis=1)
        near_one = np.log1p(np.maximum(np.expm1(exponents - top) @ kernel.weight, -0.5))
        root = top[:, 0] + np.where(total > 0.5, near_one, np.log(total))
        return Perron(root, 0 * ones, weights / total[:, None], ones)

    def _many_states(self, exponents: Floats, growth: Floats) -> Perron:
        kernel = self.kernel
        logs, diagonal = self._entries(exponents, growth)
        found = self._perron(logs, diagonal if kernel.continuous else None)
        if np.isfinite(found.root[0]):
            self._guess = found.log_right[0]
        elif self._guess.any():
            self._guess = np.zeros_like(self._guess)
            return self._many_states(exponents, growth)
        return found

    def _perron(self, logs: Floats, diagonal: Floats | None) -> Perron:
        return perron(self.kernel.graph, logs, diagonal, self._guess)

    def _log_totals(self, logs: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(logs, axis=1, keepdims=True))
