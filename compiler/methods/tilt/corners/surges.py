"""The stronger tilts of a common jump: those under which one tick brings the whole exponent, or a half, and so on."""

from collections.abc import Sequence

import numpy as np

from lundberg.compiler.methods.tilt.corners.steps import RowJump, Ticking
from lundberg.runtime.methods.tilt.corners.motion import Clock, JumpSizes
from lundberg.runtime.methods.tilt.corners.shocks import SharedShocks
from lundberg.runtime.numerics.arrays import Floats

_SURGING = 0.3  # of the paths, over all clocks
_PARTS = 2.0 ** np.arange(-5, 1)  # of the exponent
_STRONGEST, _BISECTIONS = 5.0, 16  # times the tilt; the least chance that matters is above exp(−4 · exponent)
_DISTINCT = 1.4  # a surge brings this many times what the one before does


def shocks_of(tickings: Sequence[Ticking], tilt: Floats, exponent: float, with_own: bool) -> tuple[SharedShocks, ...]:
    """If `with_own`, they also draw the jumps of single rows."""
    share, shocks = _SURGING / max(sum(not ticking.private for ticking in tickings), 1), []
    for ticking in tickings:
        common, timed = ticking.common, ticking.rate is not None and not ticking.private
        factors = [1.0] * (1 + timed) + (_factors(common, tilt[common.rows], exponent) if common else [])
        shares = np.full(len(factors), share / max(len(factors) - 1, 1))
        shares[0] = 1 - shares[1:].sum()
        own = tuple(jump.law(tilt) for jump in ticking.jumps if with_own and jump is not common)
        clock = Clock(ticking.rate and ticking.pace(tilt), own)
        if common is None:
            shocks.append(SharedShocks(clock, None, shares, np.empty(0), np.empty(0)))
            continue
        tilts = np.outer(factors, tilt[common.rows])
        sizes, cumulants = JumpSizes(common.rows, common.table.sampler(tilts)), common.table.cumulants(tilts)[0][:, 0]
        shocks.append(SharedShocks(clock, sizes, shares, tilts - tilts[0], cumulants - cumulants[0]))
    return tuple(shocks)


def _factors(jump: RowJump, tilt: Floats, exponent: float) -> list[float]:
    def gains(factors: Floats) -> Floats:
        values, slopes = jump.table.cumulants(np.outer(factors, tilt))
        return np.where(values[:, 0] < np.inf, slopes[:, 0, tilt > 0] @ tilt[tilt > 0], np.inf)

    factors, step = np.ones(len(_PARTS)), _STRONGEST - 1
    for _ in range(_BISECTIONS):
        step /= 2
        factors += step * (gains(factors + step) < exponent * _PARTS)
    kept, last = list[float](), max(float(gains(np.ones(1))[0]), 0.0)
    for factor, gain in zip(factors.tolist(), gains(factors).tolist(), strict=True):
        if gain > _DISTINCT * last:
            kept, last = [*kept, factor], gain
    return kept
