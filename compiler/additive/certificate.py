"""How far multipliers are from the best, judged without trust in the search that found them.

Any λ ≥ 0 gives a lower bound on a piece's exponent. Following the tilt's own drift v for the times τ is a path, whose
cost Σ τ (λ·v − G) is an upper bound if it ends in the piece. The two differ by λ·(Σ τ v − b) and by what the
times waste, and both terms vanish only at the best λ. A row whose multiplier stands at the edge of the cumulant's
domain may fall short: one long jump makes up the rest, at the price λ.
"""

import math
from collections.abc import Sequence

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.dual import Leg, growth
from lundberg.runtime.numerics.arrays import Bools, Floats

SHORTFALL = 1e-3  # of a gap, and of a spread: the solver's tilt may miss a row by this and still meet it
PAST_EDGE = 1e-6  # a relative step well above the root's error, so that it leaves the domain from its edge


def duality_gap(cumulant: Cumulant, legs: Sequence[Leg], gaps: Floats, units: Floats, multipliers: Floats) -> float:
    """In the exponent's own terms; infinite if the tilted drift does not end in the piece."""
    if not len(gaps) or not legs:
        return 0.0
    found = [growth(cumulant, leg, multipliers[None]) for leg in legs]
    values, speeds = np.array([value[0] for value, _ in found]), np.array([speed[0] for _, speed in found])
    if not multipliers.any() and _free_in_the_end(cumulant, legs, values, speeds):
        return 0.0
    jumps = on_edge(cumulant, legs, multipliers)
    if jumps.all():
        return 0.0
    speeds, gaps, units, prices = speeds[:, ~jumps], gaps[~jumps], units[~jumps], multipliers[~jumps]
    if not np.isfinite(values).all() or np.isnan(speeds).any():
        return math.inf
    speeds = speeds.clip(-1e100, 1e100)
    # A row that the tilt brings to a halt is judged by the speed that it had, if its multiplier prices the rest.
    untilted = np.array([growth(cumulant, leg, 0 * multipliers[None])[1][0, ~jumps] for leg in legs])
    turns = np.where(prices > 0, np.abs(np.nan_to_num(untilted)).clip(max=1e100), 0.0)
    best_times = np.array(
        [leg.last if g > 0 and leg.last < math.inf else leg.first for leg, g in zip(legs, values, strict=True)]
    )

    def gap_at(times: Floats) -> float:
        lead = times @ speeds - gaps
        if (-lead > SHORTFALL * (np.abs(gaps) + times @ (np.abs(speeds) + turns) + 1 / units)).any():
            return math.inf
        return float(prices @ np.abs(lead) + np.abs(values) @ np.abs(times - best_times))

    if len(legs) > 1:
        return gap_at(_times_of_legs(values, speeds, gaps, np.maximum(prices, units), prices))
    moving = speeds[0] != 0
    times = np.clip([legs[0].first, legs[0].last, *(gaps[moving] / speeds[0, moving])], legs[0].first, legs[0].last)
    return min(map(gap_at, times[np.isfinite(times), None]))


def on_edge(cumulant: Cumulant, legs: Sequence[Leg], multipliers: Floats) -> Bools:
    """The rows whose multiplier cannot grow inside the cumulant's domain."""
    farther = multipliers + PAST_EDGE * np.diag(multipliers)
    return np.asarray(np.any([np.isinf(growth(cumulant, leg, farther)[0]) for leg in legs], axis=0))


def _free_in_the_end(cumulant: Cumulant, legs: Sequence[Leg], values: Floats, speeds: Floats) -> bool:
    """With time to spare, a row without drift is passed at no exponential cost."""
    kernel = cumulant.kernel
    return all(
        leg.last == math.inf
        and value >= -kernel.rounding(np.zeros((1, kernel.dimension)), np.array([10 * kernel.pace]))[0]
        and (speed >= -kernel.rounding(leg.normals, leg.slopes)).all()
        for leg, value, speed in zip(legs, values, speeds, strict=True)
    )


def _times_of_legs(values: Floats, speeds: Floats, gaps: Floats, weights: Floats, prices: Floats) -> Floats:
    """The times, and a lead on each row, that leave the least squares of the gap's terms. Any guess is safe."""
    from scipy.optimize import nnls

    system = np.vstack(
        [weights[:, None] * np.c_[speeds.T, -np.eye(len(gaps))], np.diag(np.concatenate([values, prices]))]
    )
    sizes = np.abs(system).max(axis=0).clip(1e-300)
    try:
        solution = nnls(system / sizes, np.pad(weights * gaps, (0, len(sizes))))[0]
    except RuntimeError:  # it did not converge
        return np.zeros(len(values))
    return np.asarray((solution / sizes)[: len(values)])
