"""Mergeable sums over independent roots, in memory that does not grow with their number.

With weights w, the estimate is mean(w), or R = Σwv / Σw if the roots carry values v. A root's *influence* is
w − mean(w), or w(v − R) by the delta method, and the relative error is √Σ influence² over |Σw| or |Σwv|.
Sums are kept in units of exp(log_scale) and about their own centre, so neither 1e-400 nor nearly equal weights lose
digits. The error is only as good as the sample: `weights.diagnose` judges that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import Batch, Estimate

KEPT = 1000  # the largest weights that a tally remembers: enough to fit their tail, and cheap to send
_ROUNDING = 1e-9  # relative; equal weights differ by up to this after the rounding of many moves


@dataclass(frozen=True)
class Ratio:
    """The weighted mean of the values, with the sums that let its centre move."""

    mean: float = 0.0
    cross: float = 0.0  # Σ w²(v − mean)
    scatter: float = 0.0  # Σ w²(v − mean)²
    log_largest: Floats = field(default_factory=lambda: np.empty(0))  # of w|v − mean|, ascending
    log_unit: float = 0.0  # of the values

    def centred(self, mean: float, squares: float) -> Ratio:
        shift = self.mean - mean
        scatter = self.scatter + shift * (2 * self.cross + shift * squares)
        return replace(self, mean=mean, cross=self.cross + shift * squares, scatter=max(scatter, 0.0))


@dataclass(frozen=True)
class Tally:
    roots: int = 0
    hits: int = 0
    steps: int = 0
    log_scale: float = -math.inf  # the largest log weight
    total: float = 0.0  # Σ w
    scatter: float = 0.0  # Σ (w − mean)²
    fourth: float = 0.0  # Σ influence⁴, each about its own chunk's centre
    log_largest: Floats = field(default_factory=lambda: np.empty(0))  # ascending
    ratio: Ratio | None = None
    scores: tuple[Tally, ...] = ()  # a ratio for each row of the batches' scores

    @staticmethod
    def of(batch: Batch) -> Tally:
        if batch.scores is not None:
            plain = replace(batch, scores=None)
            return replace(Tally.of(plain), scores=tuple(Tally.of(replace(plain, values=row)) for row in batch.scores))
        log_weights, roots = batch.log_weights, len(batch.log_weights)
        log_scale = float(log_weights.max(initial=-math.inf))
        if math.isnan(log_scale) or log_scale == math.inf:
            raise FloatingPointError("a path's weight is not a finite number")
        if log_scale == -math.inf:
            return Tally(roots, 0, batch.steps, ratio=None if batch.values is None else Ratio())
        hit = log_weights > -math.inf
        weights = np.exp(log_weights - log_scale)
        total = float(weights.sum())
        squared = np.square(weights - total / roots)
        scatter, ratio = float(squared.sum()), None
        if batch.values is not None:
            ratio, squared = _ratio(weights[hit], batch.values[hit], log_scale)
            ratio = replace(ratio, log_unit=batch.log_unit)
        with np.errstate(over="ignore"):
            fourth = float(np.square(squared).sum())
        largest = _largest(log_weights[hit])
        return Tally(roots, int(hit.sum()), batch.steps, log_scale, total, scatter, fourth, largest, ratio)

    def merge(self, other: Tally) -> Tally:
        if not (self.roots and other.roots):
            return other if other.roots else self
        log_scale = max(self.log_scale, other.log_scale)
        a, b = self._rescaled(log_scale), other._rescaled(log_scale)
        roots = a.roots + b.roots
        between = (a.total / a.roots - b.total / b.roots) ** 2 * a.roots * b.roots / roots
        return Tally(
            roots=roots,
            hits=a.hits + b.hits,
            steps=a.steps + b.steps,
            log_scale=log_scale,
            total=a.total + b.total,
            scatter=a.scatter + b.scatter + between,
            fourth=a.fourth + b.fourth,
            log_largest=_largest(np.concatenate([a.log_largest, b.log_largest])),
            ratio=_merge_ratios(a, b),
            scores=tuple(map(Tally.merge, self.scores, other.scores)),
        )

    @property
    def squares(self) -> float:
        """Σ w²."""
        return self.scatter + self.total**2 / self.roots

    @property
    def effective_hits(self) -> float:
        """Kish's effective sample size: the number of equal weights that would be as informative."""
        return self.total**2 / self.squares if self.hits else 0.0

    @property
    def influence(self) -> float:
        """Σ influence²."""
        return self.ratio.scatter if self.ratio else self.scatter

    @property
    def is_constant(self) -> bool:
        """Whether all roots gave the same answer, up to rounding."""
        if self.ratio:
            return self.ratio.scatter <= (_ROUNDING * self.ratio.mean) ** 2 * self.squares
        return self.scatter <= (_ROUNDING * max(1.0, abs(self.log_scale))) ** 2 * self.squares

    @property
    def standard_error(self) -> float:
        """Of a ratio; of a mean weight, as a share of it."""
        if not self.hits or self.roots < 2 or (self.ratio and self.hits < 2):
            return math.inf
        if self.is_constant:
            # n equal outcomes leave room for a different one with probability up to 3/n, which is two of these errors.
            return 1.5 / self.effective_hits * (abs(self.ratio.mean) if self.ratio else 1.0)
        return math.sqrt(self.influence * self.roots / (self.roots - 1)) / self.total

    def estimate(self) -> Estimate | None:
        """With no hits a probability is 0 with an infinite error, and a conditional mean has no value."""
        if not self.hits:
            return None if self.ratio or not self.roots else Estimate(-math.inf, math.inf)
        if not self.ratio:
            return Estimate(self.log_scale + math.log(self.total / self.roots), self.standard_error)
        size = abs(self.ratio.mean)
        if not size:  # no sample shows that a value is always 0
            return Estimate(-math.inf, math.inf)
        return Estimate(
            math.log(size) + self.ratio.log_unit, self.standard_error / size, 1 if self.ratio.mean > 0 else -1
        )

    def _rescaled(self, log_scale: float) -> Tally:
        if not self.hits:
            return self
        unit = math.exp(self.log_scale - log_scale)
        ratio = self.ratio
        return replace(
            self,
            total=self.total * unit,
            scatter=self.scatter * unit**2,
            fourth=self.fourth * unit**4,
            ratio=ratio and replace(ratio, cross=ratio.cross * unit**2, scatter=ratio.scatter * unit**2),
        )


def _ratio(weights: Floats, values: Floats, log_scale: float) -> tuple[Ratio, Floats]:
    """The ratio of one batch's hits, and their squared influences."""
    if not np.isfinite(values).all():
        raise FloatingPointError("the formula of the conditional mean is not a finite number at a hit")
    mean = float((weights * values).sum() / weights.sum())
    influence = weights * (values - mean)
    squared = np.square(influence)
    log_largest = np.log(_largest(np.abs(influence[influence != 0]))) + log_scale
    return Ratio(mean, float((weights * influence).sum()), float(squared.sum()), log_largest), squared


def _merge_ratios(a: Tally, b: Tally) -> Ratio | None:
    if not (a.ratio and b.ratio and a.hits and b.hits):
        return a.ratio if a.hits else b.ratio
    mean = a.ratio.mean + (b.ratio.mean - a.ratio.mean) * b.total / (a.total + b.total)
    left, right = a.ratio.centred(mean, a.squares), b.ratio.centred(mean, b.squares)
    log_largest = _largest(np.concatenate([left.log_largest, right.log_largest]))
    return Ratio(mean, left.cross + right.cross, left.scatter + right.scatter, log_largest, a.ratio.log_unit)


def _largest(values: Floats) -> Floats:
    return np.sort(np.partition(values, -KEPT)[-KEPT:] if len(values) > KEPT else values)
