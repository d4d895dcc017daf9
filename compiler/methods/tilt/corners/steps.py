"""A model's increments in the rows of a polyhedron, split into what rows share and what each has for its own."""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.chains.effects import tabulate
from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.compound import Blend
from lundberg.compiler.laws.increments import decompose
from lundberg.compiler.laws.table import IncrementTable
from lundberg.runtime.methods.tilt.corners.motion import Clock, JumpSizes
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.bridge import square_roots

_LEAST_OWN = 1e-6  # of a variance; a smaller part of it is not worth a draw of its own


@dataclass(frozen=True)
class RowJump:
    """An independent part of a tick's jump, in the rows that it moves."""

    rows: Ints
    table: IncrementTable

    @staticmethod
    def of(increment: Increment) -> "RowJump":
        rows = _moved(increment)
        return RowJump(rows, IncrementTable([increment.mapped(np.eye(len(increment.offset))[rows])]))

    def cumulant(self, tilt: Floats) -> tuple[float, Floats]:
        """Its value, and its gradient in all rows."""
        (value,), (slopes,) = (part[0] for part in self.table.cumulants(tilt[None, self.rows]))
        return float(value), np.bincount(self.rows, slopes, len(tilt)).astype(np.float64)

    def law(self, tilt: Floats) -> JumpSizes:
        return JumpSizes(self.rows, self.table.sampler(tilt[None, self.rows]))


@dataclass(frozen=True, eq=False)
class Ticking:
    rate: float | None  # None at every step
    jumps: tuple[RowJump, ...]

    @property
    def private(self) -> bool:
        """Whether its very ticks concern one row only."""
        return self.rate is not None and len(self.jumps) == len(self.jumps[0].rows) == 1

    @property
    def common(self) -> RowJump | None:
        """The part of the jump that moves several rows."""
        return next((jump for jump in self.jumps if len(jump.rows) > 1), None)

    @property
    def falls(self) -> bool:
        """Whether a tick can lower some row."""
        lowest = (sum(h.reach(-np.eye(len(jump.rows))) for h in jump.table.supports[0]) for jump in self.jumps)
        return any(np.max(depths) > 0 for depths in lowest)

    def pace(self, tilt: Floats) -> float:
        return 1.0 if self.rate is None else self.rate * float(np.exp(self._exponent(tilt)))

    def growth(self, tilt: Floats) -> float:
        return self._exponent(tilt) if self.rate is None else self.rate * float(np.expm1(self._exponent(tilt)))

    def drift(self, tilt: Floats) -> Floats:
        return np.asarray(self.pace(tilt) * sum(jump.cumulant(tilt)[1] for jump in self.jumps))

    def clock(self, tilt: Floats) -> Clock:
        return Clock(self.rate and self.pace(tilt), tuple(jump.law(tilt) for jump in self.jumps))

    def _exponent(self, tilt: Floats) -> float:
        return sum(jump.cumulant(tilt)[0] for jump in self.jumps)


@dataclass(frozen=True)
class RowSteps:
    drift: Floats
    covariance: Floats  # of the Gaussian part, in a unit of time
    tickings: tuple[Ticking, ...]


def steps_in_rows(kernel: Kernel, normals: Floats, slopes: Floats) -> RowSteps:
    """For a kernel with one state."""
    chain, effect_of_move, effects = tabulate(kernel.process)
    weights = np.bincount(effect_of_move, chain.weight, len(effects))
    moves = [
        (float(weight), decompose(effect.drawings, effect.increments, apart=True)[0][1].mapped(normals))
        for weight, effect in zip(weights, effects, strict=True)
        if weight > 0
    ]
    if kernel.continuous:
        noise = np.zeros((kernel.dimension,) * 2) if kernel.noise is None else kernel.noise[0]
        tickings = tuple(Ticking(rate, _parts(jump)) for rate, jump in moves if len(_moved(jump)))
        return RowSteps(normals @ kernel.drift[0] + slopes, normals @ noise @ normals.T, tickings)
    step = moves[0][1] if len(moves) == 1 else Increment.of(Blend.of(moves), np.eye(len(normals)))
    jumps = _parts(replace(Increment.constant(0 * slopes), terms=step.terms))
    return RowSteps(step.offset + slopes, step.covariance, (Ticking(None, jumps),) if jumps else ())


def own_and_shared(covariance: Floats) -> tuple[Floats, Floats]:
    """Variances for each row's own, and the covariance that is left. Correlated rows all keep one share of theirs."""
    variances = covariance.diagonal().copy()
    linked = np.flatnonzero(np.count_nonzero(covariance, axis=1) > 1)
    if len(linked):
        sizes = np.sqrt(np.maximum(variances[linked], 1e-300))
        share = np.linalg.eigvalsh(covariance[np.ix_(linked, linked)] / np.outer(sizes, sizes))[0]
        variances[linked] *= share * (1 - _LEAST_OWN) if share > _LEAST_OWN else 0.0
    return variances, covariance - np.diag(variances)


def narrow_root(covariance: Floats) -> Floats:
    """(rows, rank)."""
    root = square_roots(covariance)
    return root[:, root.any(axis=0)]


def _moved(increment: Increment) -> Ints:
    columns = [increment.offset[:, None], increment.covariance, *(term.loading for term in increment.terms)]
    return np.flatnonzero(np.hstack(columns).any(axis=1))


def _parts(jump: Increment) -> tuple[RowJump, ...]:
    """One for each row that has draws of its own, and one for all the rest."""
    variances, shared = own_and_shared(jump.covariance)
    owners = [rows[0] if len(rows := np.flatnonzero(term.loading.any(axis=1))) == 1 else -1 for term in jump.terms]

    def part(owner: int, offset: Floats, covariance: Floats) -> Increment:
        return Increment(offset, covariance, tuple(t for t, o in zip(jump.terms, owners, strict=True) if o == owner))

    axes = np.eye(len(variances))
    own = [part(row, jump.offset * axis, np.diag(variances * axis)) for row, axis in enumerate(axes)]
    return tuple(RowJump.of(each) for each in (*own, part(-1, 0 * variances, shared)) if len(_moved(each)))
