"""Whether one tilt describes the event: whether its Chernoff bound can be trusted to lie near the probability.

The bound is short of the probability only by the local limit theorem's factor 1 / √(2π V), where V is the tilted
variance of θ·S, if that variance comes from many moves that each change θ·S by little. Then Λ'' is steady near θ. Where
a rare move carries the variance, and changes θ·S by L, a change of the tilt by the share ε changes Λ'' by exp(L ε). A
rare regime is a kink in Λ. So the test is how far Λ'' varies over five tilts, and it costs one call of the cumulant.
"""

import math

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.laws.quadratic.atom import Quadratic
from lundberg.compiler.plan import Budget
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import Sampler

_STEP = 0.05  # between the tilts: a share of θ, or of the tilt that moves the sum by one deviation, if that is more
_TILTS = 5
_MOST_LEAP = 5.0  # a move that changes θ·S by more leaves paths whose weights differ 150-fold
_LEAST_CLOSED = 0.5  # of a gap; a true dominating point closes all of it
_FLAT = 1e-9  # of the drift: a change below this is rounding, and the walks have no variance that way
_MOST_LOG_BOOST = 7.0  # a tilt that makes a move 1,000 times as likely has staked the answer on it
_FAVOURED = 0.1  # the log of the least factor by which the eigenvector prefers a state to the start
_FEWEST_ENTRIES = 0.02  # into such states in a tilted path: with fewer, a run may see too few of those that count
_PILOT, _LEAST_SHARE = 1000, 1 / 300  # of its bound: a well-behaved tail at 1e-300 still has 1 / 100


def is_steady_aim(cumulant: Cumulant, aim: Aim) -> bool:
    """Along the tilt, and along each row that the tilt leaves to the mean drift, which a rare move may carry."""
    theta, rows = aim.tilt.theta[0], aim.rows
    time = aim.time if aim.multipliers.any() or rows.last == math.inf else rows.last
    time = max(time, min(1 / cumulant.kernel.pace, rows.last))
    if _falls_short(cumulant, aim):
        return False
    idle = [normal for normal in rows.normals[aim.multipliers == 0] if normal.any()]
    return is_steady(cumulant, theta, time) and all(is_steady_along(cumulant, theta, n, 0.0, time) for n in idle)


def is_steady(cumulant: Cumulant, theta: Floats, time: float) -> bool:
    return not theta.any() or is_steady_along(cumulant, 0 * theta, theta, 1.0, time)


def rests_on_a_rare_move(cumulant: Cumulant, aim: Aim) -> bool:
    """The chain may then not mix within the time, so that Λ, which is of the long run, says little.

    Either the tilt makes some move far likelier, or it favours a state that even tilted paths seldom reach in time.
    """
    kernel, graph, log_right = cumulant.kernel, cumulant.kernel.graph, aim.tilt.log_right[0]
    favoured = log_right > log_sum(kernel.log_start + log_right) + _FAVOURED
    entering = favoured[graph.destination] & ~favoured[graph.source]
    time = max(aim.time, min(1 / kernel.pace, aim.rows.last))
    if entering.any() and aim.tilt.weights[0, entering].sum() * time < _FEWEST_ENTRIES:
        return True
    with np.errstate(divide="ignore"):
        boosts = np.log(aim.tilt.weights[0]) - np.log(kernel.weight)
    return bool(max(boosts.max(), np.ptp(log_right)) > _MOST_LOG_BOOST)


def has_one_route(kernel: Kernel) -> bool:
    """Every step is one quadratic form in normals. Λ'' soars near its edge, but tilted sums still fill their range."""
    if kernel.continuous or kernel.recursion or len(kernel.law) > 1:
        return False
    return {type(term.atom) for term in kernel.increments[kernel.law[0]].terms} == {Quadratic}


def is_near_bound(sampler: Sampler, log_bound: float, budget: Budget) -> bool:
    """By a pilot run. Where no weight passes the bound, routes that N paths miss hold about 1 / N of it at most."""
    logs = sampler.sample(pilot_generator(budget), _PILOT, budget.deadline).log_weights
    return bool(log_sum(logs) - math.log(_PILOT) > log_bound + math.log(_LEAST_SHARE))


def _falls_short(cumulant: Cumulant, aim: Aim) -> bool:
    """The tilted drift leaves much of a gap open, so a move that the tilt has not made usual must close it."""
    rows = aim.rows
    with np.errstate(invalid="ignore"):
        short = (rows.gaps > 0) & (rows.speeds(aim.tilt.drift[0]) * aim.time < _LEAST_CLOSED * rows.gaps)
    if rows.last == math.inf:  # a walk without drift gets there by wandering
        short &= ~cumulant.kernel.without_drift(rows.normals, rows.slopes)
    return bool(short.any())


def is_steady_along(cumulant: Cumulant, base: Floats, direction: Floats, size: float, time: float) -> bool:
    kernel = cumulant.kernel
    deviation = float(np.abs(direction) @ kernel.spreads) * math.sqrt(time * kernel.pace)
    if not deviation:
        return True
    step = _STEP * max(size, 1 / deviation)
    sizes = max(size - step * (_TILTS // 2), 0.0) + step * np.arange(_TILTS)
    tilts = cumulant.at(base + np.outer(sizes, direction))
    if not np.isfinite(tilts.value).all():
        return False
    speeds = tilts.drift[:, direction != 0] @ direction[direction != 0]
    if not np.isfinite(speeds[0]):  # a tail that is heavy away from the target has no mean at the tilt 0
        speeds = speeds[1:]
    rises = np.diff(speeds)
    flat = rises.max() <= _FLAT * np.abs(speeds).max()
    return bool(flat or rises.max() <= rises.min() * math.exp(_MOST_LEAP * _STEP * (_TILTS - 2)))
