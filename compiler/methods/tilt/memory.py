"""Whether a time series' last innovations bear on the hit very differently from the earlier ones.

The steady tilt weighs a hit by exp(−c · y), which varies wildly under a long memory or an oscillation. The tilt that
leaves no such factor is (Mᵀ)ᵏ θ for the innovation k steps before the hit, and `driven` has members that follow it.
"""

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Floats

LARGE_INNOVATIONS = "a few large innovations reach the target more cheaply than any steady tilt"
RARE_START = "a rare start may reach the target more cheaply than any steady tilt"
_HARMLESS = 1.0  # the variance of c · y up to which the steady tilt does as well
_FEWEST_MEMORIES = 1.0  # before a hit; in less time the steady drift has not built up
_LAGS = 200  # innovations that count toward the variance at the hit; older ones have mostly faded


def remembers_long(problem: Problem, aim: Aim) -> bool:
    assert problem.kernel.recursion
    early = aim.time * (1 - problem.kernel.recursion.radius) < _FEWEST_MEMORIES
    return bool(aim.multipliers.any()) and (early or end_variance(problem, aim.tilt) > _HARMLESS)


def end_variance(problem: Problem, tilt: Tilts) -> float:
    """About that of c · y under a steady tilt. It is infinite if the last innovations cannot be tilted to match."""
    lags = _lagged(problem, tilt)
    excess = problem.aims.cumulant.at(lags).value - tilt.value - (lags - tilt.theta) @ np.nan_to_num(tilt.drift[0])
    return 2 * float(excess.sum())


def require_light_ends(problem: Problem, tilts: Tilts) -> None:
    """Only then do the steady tilts of a path's legs give its exponent."""
    for leg in range(len(tilts)) if problem.kernel.recursion else ():
        if end_variance(problem, tilts.take(np.array([leg]))) == np.inf:
            raise NotApplicable(LARGE_INNOVATIONS)
    require_light_start(problem, tilts)


def require_light_start(problem: Problem, tilt: Tilts) -> None:
    """exp(c · y) must have a mean at a stationary start. The innovations before it have what the last ones lack."""
    recursion = problem.kernel.recursion
    if not (recursion and recursion.stationary):
        return
    if np.isinf(problem.aims.cumulant.at(tilt.theta[0] - _lagged(problem, tilt)).value).any():
        raise NotApplicable(RARE_START)


def _lagged(problem: Problem, tilt: Tilts) -> Floats:
    kernel, walks = problem.kernel, len(problem.process.walks)
    assert kernel.recursion
    lags = np.zeros((_LAGS, kernel.dimension))
    lags[0, :walks] = tilt.theta[0, :walks]
    for lag in range(1, _LAGS):
        lags[lag] = lags[lag - 1] @ kernel.recursion.carry
    return lags
