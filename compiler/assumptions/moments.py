"""Warnings for a conditional mean that is infinite, or whose variance is.

A power tail of index α toward the target gives the overshoot the index α − 1, and the time of the hit too; within
a horizon the overshoot keeps the index α. Without drift the time has the index 1/2. A formula that grows like the
p-th power of such a quantity has a mean only if p is below that index, and a variance only if 2p is. The same holds
for a formula that grows like exp(p · overshoot), with the edge of the cumulant's domain for the index.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lundberg.compiler.laws.starts import sample_of_starts
from lundberg.compiler.means.formula import rays
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import TRUE, Expr, Walk, uses
from lundberg.runtime.numerics.arrays import Floats

_BORDER = 1e-3  # orders are measured, so one this near to 1 or 2 is taken to be on it, where the moment is infinite
_FAR, _FARTHER, _APART = 1e9, 1e12, 1e3  # steps at which lower terms have faded, and their ratio
_BEYOND_POWERS = 1e9  # stands for the power of a formula that overflows
_STEPS = np.geomspace(1, 1e12, 200)  # close enough for two to lie just before an exponential overflows


def has_infinite_mean(problem: Problem) -> bool:
    return _least_order(problem)[0] <= 1 + _BORDER


def moment_warnings(problem: Problem, sampled: bool = True) -> list[str]:
    order, cause = _least_order(problem)
    if order <= 1 + _BORDER:
        return [f"this mean is infinite, because {cause}; the number shown is only what the sample happened to give"]
    if sampled and order <= 2 + _BORDER:
        return [f"this mean has an infinite variance, because {cause}; the interval cannot be trusted"]
    return []


def _least_order(problem: Problem) -> tuple[float, str]:
    found = [(math.inf, "")]
    value = problem.event.value
    if value is not None and (problem.about_walks or uses(value, Walk)):
        with suppress(NotApplicable):
            found += _orders(problem) if problem.about_walks else []
            found += _orders_across(problem, value)
    return min(found, key=lambda pair: pair[0])


def _orders_across(problem: Problem, value: Expr) -> Iterator[tuple[float, str]]:
    """The same along the formula's own sums of walks, where the target does not hold them back."""
    kernel, pieces = problem.kernel, [piece for goal in problem.aims.reachable for piece in goal]
    for ray in rays(value) if problem.event.stop is None else ():
        normal = ray.normal(len(problem.process.walks))
        if not normal.any() or not any(p.curve == TRUE and (p.normals @ normal >= 0).all() for p in pieces):
            continue
        lifted = kernel.lifted(normal)
        tail, step = kernel.table.tail(lifted), normal / (normal @ normal)
        unit = 1 / (float(np.abs(lifted) @ kernel.spreads) or 1.0)
        if tail.index < math.inf and (power := _power(problem, step / unit, 0.0)):
            yield tail.index / power, f"{tail.law} has a power tail of index {tail.index:.4g}"
        elif tail.edge < math.inf and (growth := _growth(problem, step, tail.edge or unit)):
            yield tail.edge / growth, f"the formula grows exponentially along the tail of {tail.law}"


def _orders(problem: Problem) -> list[tuple[float, str]]:
    """For each cause, the order from which the formula's moments are infinite."""
    kernel, found = problem.kernel, []
    for piece in (piece for goal in problem.aims.reachable for piece in goal):
        rows = problem.aims.rows(piece)
        endless = piece.last == math.inf and problem.event.stop is None
        speeds, still = rows.speeds(kernel.mean), kernel.without_drift(rows.normals, rows.slopes)
        in_time = _power(problem, 0 * problem.aims.origin, 1 / kernel.pace) if endless else 0.0
        if in_time and still.any() and (still | (speeds > 0)).all():
            found.append((0.5 / in_time, "without drift the time of the hit has a power tail of index 1/2"))
        for normal, lifted, speed, unit in zip(piece.normals, rows.normals, speeds, rows.units, strict=True):
            tail = kernel.table.tail(lifted)
            if tail.index == math.inf:
                if tail.edge < math.inf and (growth := _growth(problem, normal / (normal @ normal), tail.edge or unit)):
                    found.append((tail.edge / growth, f"the formula grows exponentially along the tail of {tail.law}"))
                continue
            rare = endless and not speed > 0
            power = max(_power(problem, normal / (normal @ normal) / unit, 0.0), in_time if rare else 0.0)
            if power:
                cause = f"{tail.law} has a power tail of index {tail.index:.4g} toward the target"
                found.append(((tail.index - rare) / power, cause))
    return found


def _power(problem: Problem, walks: Floats, time: float) -> float:
    """The power with which the formula grows along a ray from the start; 0 if it does not."""
    near, far = _sizes(problem, walks, time, np.array([_FAR, _FARTHER]))
    if far == math.inf:
        return _BEYOND_POWERS
    return math.log(far / near, _APART) if far > 2 * near > 0 else 0.0


def _growth(problem: Problem, walks: Floats, scale: float) -> float:
    """The exponential rate at which the formula grows along a ray; 0 if it is no faster than a power."""
    if _power(problem, walks / scale, 0.0) < _BEYOND_POWERS:
        return 0.0
    steps = _STEPS / scale
    sizes = np.array(_sizes(problem, walks, 0.0, steps))
    usable = np.flatnonzero((sizes > 0) & (sizes < math.inf))[-2:]
    if len(usable) < 2:
        return math.inf
    return float(np.diff(np.log(sizes[usable]))[0] / np.diff(steps[usable])[0])


def _sizes(problem: Problem, walks: Floats, time: float, steps: Floats) -> list[float]:
    assert problem.event.value is not None
    states = sample_of_starts(problem.process, 1).states
    frame = Frame(states, problem.aims.origin[:, None] + np.outer(walks, steps), 1 + time * steps)
    return list(map(float, np.abs(np.broadcast_to(evaluate(problem.event.value, frame), len(steps)))))
