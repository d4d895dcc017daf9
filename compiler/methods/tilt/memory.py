"""Whether a time series' last innovations bear on the hit very differently from the earlier ones.

The steady tilt weighs a hit by exp(−c · y), which varies wildly under a long memory or an oscillation. The tilt that
leaves no such factor is (Mᵀ)ᵏ θ for the innovation k steps before the hit, and `driven` has members that follow it.
"""

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.problem import Problem

_HARMLESS = 1.0  # the variance of c · y up to which the steady tilt does as well
_FEWEST_MEMORIES = 1.0  # before a hit; in less time the steady drift has not built up
_LAGS = 200  # innovations that count toward the variance at the hit; older ones have mostly faded


def remembers_long(problem: Problem, aim: Aim) -> bool:
    assert problem.kernel.recursion
    early = aim.time * (1 - problem.kernel.recursion.radius) < _FEWEST_MEMORIES
    return bool(aim.multipliers.any()) and (early or end_variance(problem, aim.tilt) > _HARMLESS)


def end_variance(problem: Problem, tilt: Tilts) -> float:
    """About that of c · y under a steady tilt. It is infinite if the last innovations cannot be tilted to match."""
    kernel, walks = problem.kernel, len(problem.process.walks)
    assert kernel.recursion
    lags = np.zeros((_LAGS, kernel.dimension))
    lags[0, :walks] = tilt.theta[0, :walks]
    for lag in range(1, _LAGS):
        lags[lag] = lags[lag - 1] @ kernel.recursion.carry
    excess = problem.aims.cumulant.at(lags).value - tilt.value - (lags - tilt.theta) @ np.nan_to_num(tilt.drift[0])
    return 2 * float(excess.sum())
