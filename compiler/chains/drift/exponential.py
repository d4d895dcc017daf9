"""Drift arguments with W(x, phase) = exp(θ·x + h[phase]), for which QW / W depends on the jumps alone.

With θ pointing outward, QW ≤ -λW says that the time spent far out has a tail below exp(-λt). With θ pointing inward,
QW ≤ 0 makes W a supermartingale, so the chance of coming back a distance d is at most about exp(-|θ|d).
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import apply, look_up, number
from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.drift.boxes import Bounds, Remainder, remainder, total, unless_stopped
from lundberg.compiler.chains.drift.quadratic import DISTANCES
from lundberg.compiler.chains.drift.steps import FAR, Steps
from lundberg.compiler.chains.exploration import STATE_LIMIT
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import FALSE, ONE, Expr, Table
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process

_LARGEST_EXPONENT = 600.0  # of θ·jump, which must not overflow
_STEEPEST = 5.0  # a steeper θ or h gains nothing that a list of some hundred states lacks
_FIT_TOLERANCE = 1e-14  # an exponent may equal the best λ, so θ must be near its optimum


def log_return_chances(process: Process, chain: Chain, goal: Expr, stop: Expr | None, deadline: float) -> Floats:
    """For each listed state, a bound on its chance of ever meeting the goal. It is 1 where nothing is proved."""
    chances = np.zeros(chain.size)
    try:
        steps = Steps(process, stop or FALSE)
    except NotApplicable:
        return chances
    values = chain.values[steps.wide]
    for place, side in zip(*np.nonzero(np.array([steps.low, steps.high]).T == [-FAR, FAR]), strict=True):
        outward, start = 2 * side - 1, values[place, chain.log_start.argmax()]
        halfway = start + outward * math.ceil((outward * (values[place] - start)).max() / 2)
        box = np.array([steps.low, steps.high])
        box[1 - side, place] = halfway
        corners = Frame(walks=box[0]), Frame(walks=box[1])
        if any(bounds(steps.in_phase(goal, phase), *corners)[1] for phase in range(len(steps.phases))):
            continue
        points = np.unique(np.clip(steps.grid(DISTANCES), box[0, :, None], box[1, :, None]), axis=1)
        found = _fitted(steps, points, -outward * np.eye(len(values))[place], 0.0)
        if found and all(found.remainder(phase, box, 0, deadline).ended for phase in range(len(steps.phases))):
            chances = np.minimum(chances, found.tilt[place] * (values[place] - halfway) + np.ptp(found.heights))
    return chances


def outlasting_states(steps: Steps, rate: float, radius: float, deadline: float) -> Floats | None:
    """States outside which no path lingers with a tail above exp(-rate·t); None if none were found."""
    points, box = steps.grid((*DISTANCES, radius)), np.array([steps.low, steps.high])
    points = points[:, np.abs(points - steps.origin[:, None]).max(axis=0) >= radius]
    outward = 1.0 * (steps.high > steps.origin) - (steps.low < steps.origin)
    if (found := _fitted(steps, points, outward, rate)) is None:
        return None
    cores = []
    for phase in range(len(steps.phases)):
        if not (left := found.remainder(phase, box, STATE_LIMIT / len(steps.phases), deadline)).ended:
            return None
        cores.append(steps.states_at(left.points(), phase))
    return np.hstack(cores)


@dataclass(frozen=True)
class _Exponential:
    steps: Steps
    tilt: Floats  # θ
    heights: Floats  # h
    rate: float  # λ

    def remainder(self, phase: int, box: Floats, room: float, deadline: float) -> Remainder:
        """Where in the box QW / W + λ may not be negative."""
        gains = []
        for branch in self.steps.branches[phase]:
            terms = [apply("mul", number(t), jump) for t, jump in zip(self.tilt.tolist(), branch.jumps, strict=True)]
            exponent = apply("add", look_up(Table(self.heights - self.heights[phase]), branch.phase), *terms)
            gains.append((branch, apply("sub", apply("exp", exponent), ONE)))

        def enclose(low: Floats, high: Floats) -> Bounds:
            least, most = total(branch.enclose(gain, low, high) for branch, gain in gains)
            return least + self.rate, most + self.rate

        return remainder(unless_stopped(self.steps, phase, enclose), box[0], box[1], room, self.steps.lanes, deadline)


def _fitted(steps: Steps, points: Floats, signs: Floats, rate: float) -> _Exponential | None:
    """The θ, with these signs, and the h that make QW / W + λ most negative at the points. The problem is convex."""
    moves, wide = steps.sample(points), len(signs)
    if not len(moves.origin) or any(branch.noises for branches in steps.branches for branch in branches):
        return None
    from scipy.optimize import NonlinearConstraint, minimize

    pace, unit = moves.totals(np.ones(1)) + rate, signs / np.maximum(np.abs(moves.jumps).max(axis=1) ** 0.5, 1.0)

    def excess(guess: Floats) -> Floats:
        heights = guess[wide:-1]
        exponent = (unit * guess[:wide]) @ moves.jumps + heights[moves.next_phase] - heights[moves.phases[moves.origin]]
        growth = moves.totals(np.expm1(np.minimum(exponent, _LARGEST_EXPONENT))) + rate
        return np.arcsinh(np.divide(growth, pace, out=np.ones_like(pace), where=pace > 0))

    limits = [(0.0, _STEEPEST)] * wide + [(0.0, 0.0)] + [(-_STEEPEST, _STEEPEST)] * (len(steps.phases) - 1)
    first: Floats = np.append(np.zeros(len(limits)), 1.0)  # the last entry is the greatest excess
    above = NonlinearConstraint(lambda guess: guess[-1] - excess(guess), 0.0, np.inf)
    ranges = [*limits, (-1.0, 1.0)]
    # Whatever the solver's status, its result is only a candidate.
    best = minimize(_last, first, method="SLSQP", bounds=ranges, constraints=above, tol=_FIT_TOLERANCE).x
    return _Exponential(steps, unit * best[:wide], best[wide:-1], rate) if excess(best).max() < 0 else None


def _last(values: Floats) -> float:
    return float(values[-1])
