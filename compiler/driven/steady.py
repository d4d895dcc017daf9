"""The cumulant Λ(θ) and the eigenfunction r, as the fixed point of a transfer up to a constant.

Newton's method starts from r = 1. The transfer is convex, so the steps rise toward the least root, which is the
eigenfunction. Where they find none, or one under which the chain is not stable, θ is outside the cumulant's domain.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.compiler.driven.transfer import Transfer
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import check_deadline

_ITERATIONS = 40  # at the domain's edge the root is double, and each step only halves the error
_TOLERANCE, _STALLED = 1e-12, 1e-6  # of the terms of an equation; the second counts once rounding stops all progress
_MOST_ENTRIES = 2_000_000  # in one batch of Jacobians


@dataclass(frozen=True)
class Eigenfunctions:
    """One row for each tilt. Outside the domain `value` is inf, and the rest means nothing."""

    value: Floats
    drift: Floats
    coefficients: Floats  # of log r, up to a constant
    means: Floats  # of the functions that the coefficients belong to, under the tilt


def eigenfunctions(transfer: Transfer, thetas: Floats, deadline: float) -> Eigenfunctions:
    size = len(transfer.one)
    if len(thetas) > 1 and len(thetas) * (size**2 + transfer.entries) > _MOST_ENTRIES:
        halves = [vars(eigenfunctions(transfer, half, deadline)) for half in np.array_split(thetas, 2)]
        return Eigenfunctions(*(np.concatenate([half[name] for half in halves]) for name in halves[0]))

    kept = 0.0 if transfer.form.process.continuous else 1.0
    found = Eigenfunctions(np.full(len(thetas), np.inf), 0 * thetas, *np.zeros((2, len(thetas), size)))
    going, point, before = np.arange(len(thetas)), np.zeros((len(thetas), size)), np.full(len(thetas), np.inf)
    for iteration in range(_ITERATIONS):
        check_deadline(deadline)
        with np.errstate(all="ignore"):
            image, jacobians, by_theta = transfer.linearised(point, thetas[going])
            system = jacobians - kept * np.eye(size)
            system[:, :, 0] = -transfer.one  # r is fixed only up to a factor, so Λ takes its first coefficient's place
            inverses = _inverses(system)
            means, excess = -inverses[:, 0], image - kept * point
            value = (means * excess).sum(axis=1)
            residuals = excess - value[:, None] * transfer.one
            terms = np.abs(image) + (np.abs(jacobians) @ np.abs(point[:, :, None]))[:, :, 0]
            terms += (np.abs(np.nan_to_num(by_theta[:, :, : thetas.shape[1]])) @ np.abs(thetas[going, :, None]))[
                :, :, 0
            ]
            error = (np.maximum(np.abs(residuals) - transfer.rounding, 0.0) / (terms + 1e-300)).max(axis=1)
            drift = np.einsum("jn,jnw->jw", means, by_theta)
        done = (error <= _TOLERANCE) | ((error <= _STALLED) & (error >= before))
        admitted = np.isfinite(error)
        judged = np.flatnonzero(admitted & (done | (iteration >= transfer.patience)))
        if len(judged):
            admitted[judged] = transfer.admits(jacobians[judged], drift[judged, thetas.shape[1] :])
        good, more = admitted & done, admitted & ~done
        found.value[going[good]], found.drift[going[good]] = value[good], drift[good, : thetas.shape[1]]
        found.coefficients[going[good]], found.means[going[good]] = point[good], means[good]
        if not more.any():
            break
        with np.errstate(all="ignore"):
            steps = -(inverses[more] @ residuals[more, :, None])[:, :, 0]
            steps[:, 0] = 0.0
            steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / transfer.longest_step, 1.0)
        going, point, before = going[more], point[more] + steps, error[more]
    return found


def _inverses(matrices: Floats) -> Floats:
    """NaN for one that is singular."""
    bad = np.asarray(~np.isfinite(matrices).all(axis=(1, 2)))
    matrices[bad] = np.eye(matrices.shape[1])
    try:
        return np.where(bad[:, None, None], np.nan, np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        matrices[bad | (np.linalg.slogdet(matrices)[0] == 0)] = np.nan
        return _inverses(matrices)
