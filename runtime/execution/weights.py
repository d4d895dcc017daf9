"""Whether a tally's interval can be trusted.

The interval rests on the central limit theorem and on an estimated variance. Two things are checked. One is the number
of roots that carry that variance, (Σ influence²)² / Σ influence⁴: the variance's own relative error is about one over
its square root. The other is the shape ξ of a generalised Pareto law fitted to the largest weights, by the posterior
mean of Zhang and Stephens (2009); from ξ = 1/2 the variance is infinite. Neither can see a weight that never came up.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.execution.tally import KEPT, Tally
from lundberg.runtime.numerics.arrays import Floats

_FEW_HITS = 30  # the usual least sample for a normal interval
_FEW_CARRIERS = 4  # with fewer, the variance is uncertain by more than half
_HEAVY_CARRIERS = 20  # an infinite variance rests on a few roots however long the run
_ENOUGH_CARRIERS = 150  # fewer, and a sample that lacks its large weights would pass for settled
_VAGUE = 0.1  # a mean that is this rough because of a few paths is carried by them
_LEAST_TAIL = 25  # distinct weights; a shape fitted to fewer is mostly noise
_TAIL_PART, _TAIL_ROOTS = 5, 3  # the tail is a fifth of n hits, or 3√n; a longer one is steadier but less of a tail
_TIED = 1e-9  # log weights this close differ by rounding
_LEAST_GRID = 30  # points of the posterior's quadrature, which gains more with the sample


@dataclass(frozen=True)
class Diagnostics:
    hits: int
    effective_hits: float
    largest_share: float  # of the sum of the weights
    variance_paths: float | None  # how many roots carry the variance; None if there is no variance
    tail_shape: float | None  # None if the largest weights are too few or tied
    heavy_tail: bool

    @property
    def settled(self) -> bool:
        """Whether more paths would leave the estimated variance about where it is."""
        return self.variance_paths is None or self.variance_paths >= _ENOUGH_CARRIERS


def diagnose(tally: Tally) -> Diagnostics:
    if not tally.hits:
        return Diagnostics(0, 0.0, 0.0, None, None, False)
    carriers = None
    if not tally.is_constant and 0 < tally.fourth < math.inf:
        carriers = tally.influence / tally.fourth * tally.influence
    size = min(tally.hits // _TAIL_PART, int(_TAIL_ROOTS * math.sqrt(tally.hits)), KEPT - 1)
    shape = _tail_shape((tally.ratio or tally).log_largest[-size - 1 :])
    # Bounded weights that span many orders can fit a large shape, but then many of them share the variance.
    heavy = (
        shape is not None
        and carriers is not None
        and shape - (1 + shape) / math.sqrt(size) > 0.5
        and carriers < _HEAVY_CARRIERS
    )
    return Diagnostics(tally.hits, tally.effective_hits, 1 / tally.total, carriers, shape, heavy)


def is_sparse(tally: Tally) -> bool:
    """Whether a conditional mean rests on a few hits, or on none because all gave 0."""
    if not (tally.ratio and tally.hits):
        return False
    if not tally.influence:
        return not tally.ratio.mean
    return tally.influence**2 < _FEW_HITS * tally.fourth and tally.standard_error > _VAGUE * abs(tally.ratio.mean)


def warnings(tally: Tally, found: Diagnostics) -> tuple[str, ...]:
    if not tally.roots:
        return ()
    if not found.hits:
        return (f"none of {tally.roots:,} paths hit, so there is no interval; that does not show the event impossible",)
    if found.effective_hits < _FEW_HITS:
        return (f"do not trust the interval: the paths are worth only {found.effective_hits:.0f} equal hits",)
    if found.heavy_tail and tally.ratio:
        return (
            f"do not trust the interval: the weighted values have a heavy tail (shape {found.tail_shape:.2f}); "
            "from 0.5 their variance is infinite, and from 1 so is the mean",
        )
    if found.heavy_tail:
        return (
            f"do not trust the interval: the weights have a heavy tail (shape {found.tail_shape:.2f}; "
            "from 0.5 their variance is infinite), so the value is likely too low",
        )
    if is_sparse(tally) and not tally.influence:
        return (f"do not trust the value: the formula was 0 at all {tally.hits:,} hits, but is not proved to be so",)
    if is_sparse(tally):
        return (f"do not trust the value: fewer than {_FEW_HITS} unusual paths carry the mean",)
    if found.variance_paths is not None and found.variance_paths < _FEW_CARRIERS:
        return (f"the interval may be too narrow: its width rests on fewer than {_FEW_CARRIERS} unusual paths",)
    return ()


def _tail_shape(log_largest: Floats) -> float | None:
    """Fits the excesses of ascending values over the first of them."""
    if np.count_nonzero(np.diff(log_largest) > _TIED) < max(_LEAST_TAIL, len(log_largest) // 4):
        return None
    excess = np.exp(log_largest - log_largest[-1]) - math.exp(log_largest[0] - log_largest[-1])
    excess = excess[(log_largest > log_largest[0] + _TIED) & (excess > 1e-100)]
    count = len(excess)
    if count < _LEAST_TAIL:
        return None
    points = _LEAST_GRID + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[count // 4])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    log_likelihood = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(log_likelihood - log_likelihood.max()))
    return float(np.log1p(-rate * excess).mean())
