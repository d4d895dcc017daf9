"""A slope from the logs y at a few multiples of a step h.

The central difference D(h) = (y(h) − y(−h)) / 2h is off by c = (D(2h) − D(h)) / 3, which Richardson's rule takes out.
Half of c is still counted as error, since the rule assumes more smoothness than is known. A kink at 0 leaves c at 0,
so it is sought in the bends, whose ratio at 2h and h is 4 only if y is smooth. At the end of a param's range the
places lie on one side, and all of the last correction is counted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lundberg.api.queries.elasticity.gauges import Gauge

_SURE = 2.5  # standard errors from which a correction is more than noise
_SURE_KINK = 3.5  # higher, as most of the noise that passed it would be taken for bias


@dataclass(frozen=True)
class Stencil:
    """Weights on the logs at these multiples of the step."""

    multiples: tuple[int, ...]
    slope: tuple[float, ...]
    bias: tuple[float, ...] = ()
    kink: tuple[float, ...] = ()  # half of the slope's jump at 0

    def mirrored(self) -> Stencil:
        return Stencil(tuple(-k for k in self.multiples), tuple(-w for w in self.slope), self.bias)


CENTRAL = Stencil(
    (-1, 1, -2, 2, 0),
    (-2 / 3, 2 / 3, 1 / 12, -1 / 12, 0),
    (1 / 12, -1 / 12, -1 / 24, 1 / 24, 0),
    (1, 1, -1 / 4, -1 / 4, -3 / 2),
)
ONE_SIDED = Stencil((1, 2, 3, 0), (3, -3 / 2, 1 / 3, -11 / 6), (1, -1, 1 / 3, -1 / 3))
# Between a whole value and its neighbours the difference is itself the answer.
NEIGHBOURS = Stencil((-1, 1), (-1 / 2, 1 / 2))
NEIGHBOUR = Stencil((1, 0), (1, -1))


@dataclass(frozen=True)
class Slope:
    value: float
    noise: float
    bias: float
    bent: bool  # whether the bias stands clear of its own noise
    step: float
    offsets: tuple[float, ...]
    moves: tuple[bool, ...]  # whether the log at each offset differs from that at the last

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.bias)


def measured(gauge: Gauge, stencil: Stencil, step: float) -> Slope | None:
    """None if the query has no value at one of the places."""
    offsets, heaviest = tuple(k * step for k in stencil.multiples), max(map(abs, stencil.slope))
    for offset, weight in zip(offsets, stencil.slope, strict=True):
        # For a given noise of the sum, paths are fewest if each variance goes like 1 / weight.
        if not gauge.has_value(offset, math.sqrt(heaviest / abs(weight)) if weight else math.inf):
            return None
    logs, covariance = gauge.read(offsets)
    logs = logs - logs[-1]

    def combined(weights: tuple[float, ...]) -> tuple[float, float]:
        w = np.array(weights or np.zeros(len(logs))) / step
        return float(w @ logs), math.sqrt(max(w @ covariance @ w, 0.0))

    (bias, bias_noise), (kink, kink_noise) = combined(stencil.bias), combined(stencil.kink)
    sure_kink = max(abs(kink) - _SURE_KINK * kink_noise, 0.0)
    bent = abs(bias) > _SURE * bias_noise or sure_kink > abs(bias)
    moves = np.abs(logs) > _SURE * np.sqrt(covariance.diagonal() + covariance[-1, -1])
    return Slope(*combined(stencil.slope), max(abs(bias), sure_kink), bent, step, offsets, tuple(moves.tolist()))
