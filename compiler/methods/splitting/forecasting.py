"""Where the real states and the walks follow z' = M z + noise near the target, the distance is taken ahead.

The value at a later time is then Mᵏ z plus a weighted sum of innovations to come, so the chance of a hit depends on z
through that forecast. A shock that will have faded by the time asked about is no nearer, and one that is still on its
way through a lag is. M comes from moves with common random numbers, so it is found however the rules are spelt, and
also where they are linear only near the target, as in a queue. A wrong forecast costs variance and no bias.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import State, Walk
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Features, Forecast
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.doubts import Doubt
from lundberg.runtime.process import Event

_MOST_VARIABLES = 8  # a forecast costs their square at every look
_POINTS = 2000  # the pilot's nearest to the border, from which the trial moves start
_NUDGE, _SAME = 1e-4, 1e-4  # as shares of a variable's size and of a slope, both far above rounding
_LINEAR = 0.75  # the share of the points that must have one slope
_OUTLIERS = 0.005  # the noise's mean leaves out this share at each end, as large shocks are not to be expected
_MOST_STEPS, _HUGE = 4096, 1e50  # a forecast goes no further than this, or than its growth allows
_AHEAD = (0, 1, 2, 4, 8, 32)  # steps, of which the nearest counts where a hit may come at any time


def forecast_for(proposal: ByRules, event: Event, features: Features, seen: Paths, rng: Generator) -> Forecast | None:
    """None where the rules are not linear, or where the present is the best guide."""
    real = [x.index for x in features.formulas[1:] if isinstance(x, State) and not x.whole]
    walks = [len(seen.states) + x.index for x in features.formulas[1:] if isinstance(x, Walk)]
    rows = sorted({*real, *walks})
    if proposal.interpreter.flow or features.goals > 1 or not 0 < len(rows) <= _MOST_VARIABLES:
        return None
    if event.first == 0 and (len(rows) == 1 or not real):
        return None
    points = seen.take(np.argsort(np.abs(features.of(seen)[0]))[:_POINTS])
    try:
        step = _linear_step(proposal, points, rows, int(rng.integers(2**63)))
    except Doubt:
        return None
    if step is None:
        return None
    powers = [np.eye(len(step))]
    while len(powers) <= min(max(event.first, _AHEAD[-1]), _MOST_STEPS) and np.abs(powers[-1]).max() < _HUGE:
        powers.append(step @ powers[-1])
    ahead = _AHEAD[:1] if event.first == event.last or len(rows) == 1 else _AHEAD
    return Forecast(tuple(rows), np.stack(powers, axis=-1)[:-1], ahead, math.ceil(event.first), event.last)


def _linear_step(proposal: ByRules, points: Paths, rows: list[int], seed: int) -> Floats | None:
    """The matrix that moves (z, 1)."""
    start, states = np.vstack([points.states, points.walks]), len(points.states)
    jumps = replace(proposal.interpreter.jumps, least_share=0.0)

    def moved(values: Floats) -> Floats:
        frame = Frame(values[:states], values[states:], points.time, walk_scales=proposal.interpreter.scales)
        after, _ = jumps.step(np.random.default_rng(seed), frame, np.arange(len(points)))
        return np.vstack([after.states, after.walks])[rows]

    usual, step = moved(start), np.eye(len(rows) + 1)
    sizes = np.median(np.abs(usual), axis=1) + np.median(np.abs(start[rows]), axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0
    for column, row in enumerate(rows):
        nudged = start.copy()
        nudged[row] += _NUDGE * sizes[column]
        slopes = (moved(nudged) - usual) / (_NUDGE * sizes[column])
        step[:-1, column] = middle = np.median(slopes, axis=1)
        same = np.abs(slopes.T - middle) <= _SAME * sizes / sizes[column]
        if same.all(axis=1).mean() < _LINEAR:
            return None
    noise = usual - step[:-1, :-1] @ start[rows]
    step[:-1, -1] = np.clip(noise.T, *np.quantile(noise, [_OUTLIERS, 1 - _OUTLIERS], axis=1)).mean(axis=0)
    return step
