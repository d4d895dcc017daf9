"""Fits a `NormalMixture` to weighted points: the bells by cross-entropy, and their shares by the weights' variance.

In d dimensions each number that is fitted to n points multiplies the second moment by about exp(1 / n), so a bell
differs from φ only where the points prove it: in the means and scales that stand out or follow a trend, and along the
axes whose variances lie outside the range that chance gives (Marchenko and Pastur). A cloud is cut in two, again and
again, while that gains more likelihood than its further numbers cost (Akaike).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.normal_mixture import Bell, NormalMixture

_MOST_BELLS = 48
_LEAST_POINTS = 12  # effective ones, in a cloud
_LEAST_GAIN = 0.05  # in log likelihood, for a cut; less would not repay the cost of another density
_LEAST_AXIS_GAIN = 0.01  # the same for an axis
_PROVED = 3.5  # standard errors, from which an entry of the mean is kept whole
_MOST_SHAPED = 64  # dimensions in which axes are sought, as that costs their cube
_LEAST_SCALED = 8  # dimensions; in fewer, axes do all that scales could
_LEAST_VARIANCE = 1e-12  # an eigenvalue below this is rounding
_SHARE_ROUNDS = 15  # the variance is flat near its least value
_LEAST_SHARE = 1e-4  # a bell with less would hardly be drawn


def fit_mixture(
    points: Floats, weights: Floats, worth: float = 1.0, trends: Floats | None = None, most: int = _MOST_BELLS
) -> NormalMixture:
    """Each point counts as `worth` independent ones, which is less than 1 for those of a Markov chain.

    `trends` are orthonormal rows along which means and log scales are likely to lie, as alike draws have alike laws.
    """
    trends = np.empty((0, len(points))) if trends is None else trends
    pending, clouds = [_Cloud.of(points, weights / weights.sum(), worth, trends)], list[_Cloud]()
    while pending:
        cloud = pending.pop(0)
        halves = cloud.halves(worth, trends) if len(pending) + len(clouds) + 2 <= most else ()
        if halves and sum(half.merit for half in halves) > cloud.merit + _LEAST_GAIN * cloud.mass:
            pending += halves
        else:
            clouds.append(cloud)
    return NormalMixture.of([cloud.bell for cloud in clouds], np.array([cloud.mass for cloud in clouds]))


def least_variance_shares(mixture: NormalMixture, floors: Floats, points: Floats, weights: Floats) -> NormalMixture:
    """The same bells, with the shares above these floors that minimise the mean of φ / q over the weighted points.

    If those follow φ given an event, that mean is the estimator's second moment over the probability. It is convex.
    """
    lifts = mixture.log_lifts(points)
    tops = lifts.max(axis=0)
    lifts, costs = np.exp(lifts - tops), weights * np.exp(tops.min() - tops)
    room = 1 - floors.sum()
    free = np.full(len(floors), room / len(floors))
    for _ in range(_SHARE_ROUNDS):
        free *= np.sqrt(lifts @ (costs / ((floors + free) @ lifts).clip(1e-100) ** 2))
        free *= room / free.sum()
    return NormalMixture.of(mixture.bells, floors + np.where(free > _LEAST_SHARE, free, 0.0))


def effective_count(weights: Floats) -> float:
    return float(1 / np.square(weights / weights.sum()).sum()) if weights.any() else 0.0


@dataclass(frozen=True)
class _Cloud:
    points: Floats
    weights: Floats
    mass: float
    bell: Bell
    merit: float  # its part of the mixture's log likelihood against φ, less the cost of its numbers
    longest: Floats  # the direction in which it varies most

    @staticmethod
    def of(points: Floats, weights: Floats, worth: float, trends: Floats) -> _Cloud:
        mass, count = float(weights.sum()), max(worth * effective_count(weights), 1.0)
        centre = points @ weights / mass
        offsets = (points - centre[:, None]) * np.sqrt(weights / mass)
        variances = np.einsum("ij,ij->i", offsets, offsets).clip(_LEAST_VARIANCE)
        mean, numbers = _shrunk(centre, np.maximum(variances, 1.0) / count, trends)
        merit = mean @ (centre - mean / 2) + np.log(mass) - numbers / count
        basis = _subspace(mean, variances)
        bell, gain, longest = _with_axes(mean, offsets, basis, count)
        if len(points) >= _LEAST_SCALED and count >= _LEAST_POINTS:
            logs, numbers = _shrunk(np.log(variances) + 1 / count, np.full(len(points), 2 / count), trends)
            if (own := (variances * -np.expm1(-logs) - logs).sum() / 2 - numbers / count) > _LEAST_GAIN:
                scales = np.exp(logs / 2)
                scaled, further, _ = _with_axes(mean, offsets / scales[:, None], basis, count)
                if own + further > gain:
                    bell, gain = replace(scaled, scales=scales), own + further
        return _Cloud(points, weights, mass, bell, mass * (merit + gain), longest)

    def halves(self, worth: float, trends: Floats) -> tuple[_Cloud, ...]:
        upper = _best_cut(self.longest @ self.points, self.weights)
        sides = [(self.points[:, side], self.weights[side]) for side in (upper, ~upper)]
        if any(worth * effective_count(weights) < _LEAST_POINTS for _, weights in sides):
            return ()
        return tuple(_Cloud.of(*side, worth, trends) for side in sides)


def _with_axes(mean: Floats, offsets: Floats, basis: Floats | None, count: float) -> tuple[Bell, float, Floats]:
    """The bell, the likelihood that its axes gain beyond their cost, and the direction of the greatest variance."""
    inside = offsets if basis is None else basis @ offsets
    values, vectors = np.linalg.eigh(inside @ inside.T)
    axes, ratio = vectors.T if basis is None else vectors.T @ basis, len(inside) / count
    # Chance spreads the eigenvalues, so a small one is raised, but never past 1.
    values = np.maximum(values, (values / max(1 - ratio, 0.1)).clip(_LEAST_VARIANCE, 1))
    gains = (values - 1 - np.log(values)) / 2
    proved = (values > (1 + np.sqrt(ratio)) ** 2) | (values < max(1 - np.sqrt(ratio), 0.0) ** 2)
    kept = proved & (gains > max(ratio / 2, _LEAST_AXIS_GAIN)) & (count >= _LEAST_POINTS)
    numbers = kept.sum() * (len(inside) - (kept.sum() - 1) / 2)
    return Bell(mean, axes[kept], np.sqrt(values[kept])), float(gains[kept].sum() - numbers / count), axes[-1]


def _shrunk(estimates: Floats, noise: Floats, trends: Floats) -> tuple[Floats, float]:
    """The estimates drawn toward 0 or toward their trend, whichever leaves fewer numbers, and how many that is.

    Those that stand out are kept whole, and the others get James and Stein's factor.
    """
    options = []
    for rows in (trends[:0], trends):
        rest = estimates - (trend := rows @ estimates @ rows)
        faint = rest**2 < _PROVED**2 * noise
        factor = max(1 - noise[faint].sum() / max(rest[faint] @ rest[faint], 1e-300), 0.0)
        numbers = float(len(rows) + (~faint).sum() + factor * faint.sum())
        options.append((trend + np.where(faint, factor * rest, rest), numbers))
    return min(options, key=lambda option: option[1])


def _subspace(mean: Floats, variances: Floats) -> Floats | None:
    """Orthonormal rows that span the mean and the coordinates of unusual variance. None stands for all."""
    if len(mean) <= _MOST_SHAPED:
        return None
    unusual = np.argsort(np.log(variances) - variances)[: _MOST_SHAPED // 2]
    basis = np.zeros((len(unusual), len(mean)))
    basis[np.arange(len(unusual)), unusual] = 1.0
    rest = np.where(basis.any(axis=0), 0.0, mean)
    return np.vstack([basis, rest / np.linalg.norm(rest)]) if rest.any() else basis


def _best_cut(places: Floats, weights: Floats) -> Bools:
    """The upper side of the cut that leaves the least variance within the two (Otsu)."""
    order = np.argsort(places)
    shares = weights[order] / weights.sum()
    below, moments = shares.cumsum(), (shares * (places[order] - shares @ places[order])).cumsum()
    between = moments**2 / (below * (1 - below)).clip(1e-12)
    return np.asarray(places > places[order[between.argmax()]])
