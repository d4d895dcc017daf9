"""`decay(q, u)` where no tilt gives the exponent: a·u + b·log u + c is fitted to −log q at growing values of u.

The values start where the points that move with u are clear of those that do not, such as a threshold. They grow until
successive fits agree. A change in the model further out is not seen, and the summary gives the values that were used.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lundberg.compiler.methods.decay_fits import SAFETY
from lundberg.compiler.methods.grid.settling import require_target
from lundberg.compiler.methods.grid.steered import plan as steered
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import Computation, Estimate, Known, OutOfTime

_MOST_VALUES, _MOST_DOUBLINGS = 14, 60
_DEEP, _DEEPEST = 40.0, 550.0  # exponents from which the values grow more slowly, and at which the grid's range ends
_FAR = 15.0  # an exponent from which fits that agree are believed
_BEND = 1.25  # slopes that change by this factor, twice running, belong to another power of the param
_ROUGH = 2.0  # times the error asked of a probability: further values would only be rougher
_LOOSEST = 0.1  # of the rate's error


def plan_decay(problem: Problem, at: Callable[[float], Problem], base: float, name: str) -> Plan:
    """`at` gives the problem with the param at another value."""
    budget, value = problem.budget, _clear_of_marks(at, base)
    rows, rate, error, cause = np.empty((0, 3)), 0.0, math.inf, "no more values were tried"
    used = ""
    for _ in range(_MOST_VALUES):
        depth = float(rows[-1, 1]) if len(rows) else 0.0
        wanted = min(
            budget.rel_error * max(depth, 1.0) / 25, 0.05
        )  # of each probability, so of the exponent absolutely
        try:
            found = steered.plan(replace(at(value), budget=replace(budget, rel_error=wanted, alone=True)))
        except (NotApplicable, OutOfTime) as obstacle:
            if isinstance(obstacle, OutOfTime) and error > _LOOSEST:
                raise
            cause = f"at {name} = {value:.4g}, {obstacle}"
            break
        assert isinstance(found.spec, Computation)
        estimate = found.spec.solver.solve(budget.deadline)
        if estimate.log_value == -math.inf:
            raise NotApplicable(f"the probability is 0 for large {name}, so it has no finite decay rate")
        rows = np.vstack([rows, [value, -estimate.log_value, estimate.rel_error]])
        if len(rows) > 3:
            slopes, span = np.diff(rows[-4:, 1]) / np.diff(rows[-4:, 0]), f"{name} = {rows[-4, 0]:.4g} to {value:.4g}"
            if rows[-1, 1] > _DEEP and (slopes[1:] > _BEND * slopes[:-1]).all():
                raise NotApplicable(f"the probability falls faster than any exponential in {name}")
            if len(rows) > 4 and _is_a_power(rows):
                return _plan(Estimate(-math.inf), f"0: from {span}, the probability falls no faster than a power")
            if rows[-1, 1] > _FAR:
                error, rate, used = min((error, rate, used), (*_fit(rows), span))
            if error <= budget.rel_error or (error < _LOOSEST and estimate.rel_error > _ROUGH * wanted):
                break
        value *= 2 if rows[-1, 1] < _DEEP else 1.5
        if rows[-1, 1] * value / rows[-1, 0] > _DEEPEST:
            cause = "the probability is then too small for the grid"
            break
    if not error < _LOOSEST:
        raise NotApplicable(f"the probabilities on the grid do not settle on an exponential rate, and {cause}")
    estimate = Estimate(math.log(rate), error, warnings=require_target(error, replace(budget, alone=True)))
    return _plan(estimate, f"extrapolated from the probabilities on the grid at {used}")


def _plan(estimate: Estimate, summary: str) -> Plan:
    return Plan("grid", summary, Computation(Known(estimate)))


def _clear_of_marks(at: Callable[[float], Problem], value: float) -> float:
    for _ in range(_MOST_DOUBLINGS):
        here, there = (
            np.append(line.given_marks, line.start) for line in (LineModel(at(value)), LineModel(at(2 * value)))
        )
        fixed, moving = here[np.isin(here, there)], here[~np.isin(here, there)]
        further = there[~np.isin(there, here)]
        if not len(fixed) or not len(moving) or not len(further):
            break
        gaps = [np.maximum(fixed.min() - own, own - fixed.max()).min() for own in (moving, further)]
        if (gaps[0] >= np.ptp(fixed) / 2 and gaps[1] > gaps[0]) or -1e-3 * np.ptp(fixed) < gaps[1] - gaps[0] <= 0:
            break
        value *= 2
    return value


def _fit(rows: Floats) -> tuple[float, float]:
    """The relative error and the rate, with or without a term in 1 / u."""
    best, u = (math.inf, 0.0), rows[:, 0] / rows[-1, 0]
    terms = np.column_stack([u, np.log(u), np.ones(len(u)), 1 / u])
    for size in range(3, min(len(rows), 5)):
        spans = slice(-size - 1, -1), slice(-size, None)
        weights = [np.linalg.inv(terms[span, :size])[0] for span in spans]
        early, late = (float(own @ rows[span, 1]) for own, span in zip(weights, spans, strict=True))
        error = SAFETY * abs(late - early) + float(np.abs(weights[1]) @ rows[spans[1], 2])
        if late > 0 and error / late < best[0]:
            best = error / late, late / rows[-1, 0]
    return best


def _is_a_power(rows: Floats) -> bool:
    """Whether the slopes against log u have come to rest. With any term in u they would double."""
    powers = np.diff(rows[-5:, 1]) / np.diff(np.log(rows[-5:, 0]))
    changes, noise = np.abs(np.diff(powers)), 6 * rows[-5:, 2].max()
    return bool((changes[1:] <= 0.8 * changes[:-1] + noise).all() and changes[-1] <= 0.02 * powers[-1] + noise)
