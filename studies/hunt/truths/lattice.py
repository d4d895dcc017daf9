"""Walks on the integers, and chains, by recursions in which every term is positive."""

import math

import numpy as np
from scipy import signal, stats

from studies.hunt.truths.grid import Floats


def passes_within(moves: Floats, steps: Floats, fall: int, level: int, count: int, depth: int | None = None) -> float:
    """The chance that a walk exceeds `level` in `count` steps, and before it is below `-depth`.

    In each step a regime, which starts at 0, moves by the matrix `moves`. Then the walk gains k - fall with the
    probability steps[regime, k].
    """
    depth = fall * count if depth is None else depth
    alive = np.zeros((len(moves), depth + level + 1))
    alive[0, depth], passed, size = 1, 0.0, alive.shape[1]
    for _ in range(count):
        spread = np.array([np.convolve(row, step)[fall:] for row, step in zip(moves.T @ alive, steps, strict=True)])
        alive, passed = spread[:, :size], passed + spread[:, size:].sum()
    return float(passed)


def passes_ever(step: Floats, level: int) -> float:
    """The same without end, for one regime and a fall of 1. A ladder height is k with the probability P(X > k)."""
    heights = _beyond(step, level + len(step))
    feedback = -heights[: level + 1]
    feedback[0] += 1
    return float(signal.lfilter([1], feedback, _beyond(heights, level + 1))[level])


def _beyond(masses: Floats, count: int) -> Floats:
    """The mass above each of 0 .. count - 1."""
    return np.append(np.cumsum(masses[:0:-1])[::-1], np.zeros(count))[:count]


def corner_within(ups: tuple[float, float], levels: tuple[int, int], count: int) -> float:
    """The chance that two independent walks, in steps of ±1, are at or above their levels at one time."""
    alive, passed = np.zeros((2 * count + 1, 2 * count + 1)), 0.0
    alive[count, count] = 1
    for _ in range(count):
        for axis, up in enumerate(ups):
            alive = up * np.roll(alive, 1, axis) + (1 - up) * np.roll(alive, -1, axis)
        corner = alive[count + levels[0] :, count + levels[1] :]
        passed += corner.sum()
        corner[:] = 0
    return passed


def log_visits(enter: float, leave: float, count: int) -> Floats:
    """The law of how many of `count` steps end in the second of two regimes, from the first."""
    calm, wild = np.full((2, count + 1), -math.inf)
    calm[0] = 0
    for _ in range(count):
        entered = np.logaddexp(calm + math.log(enter), wild + math.log1p(-leave))
        calm = np.logaddexp(calm + math.log1p(-enter), wild + math.log(leave))
        wild = np.roll(entered, 1)
    return np.asarray(np.logaddexp(calm, wild))


def absorbed_within(rates: Floats, time: float) -> float:
    """The chance that a chain with these rates goes from its first state to its last in time, by uniformisation."""
    pace = rates[:-1].sum(axis=1).max()
    moves = rates / pace
    moves[-1] = 0
    moves += np.diag(np.maximum(1 - moves.sum(axis=1), 0))
    law, absorbed = np.eye(len(rates))[0], 0.0
    for weight in stats.poisson.pmf(np.arange(int(2 * pace * time) + 2 * len(rates) + 50), pace * time):
        absorbed, law = absorbed + weight * law[-1], law @ moves
    return float(absorbed)


def log_stationary(births: Floats, deaths: Floats) -> Floats:
    """Of a birth-death chain, where births[k] leads from k to k + 1 and deaths[k] leads back."""
    weights = np.append(0, np.cumsum(np.log(births / deaths)))
    return np.asarray(weights - np.logaddexp.reduce(weights))


def log_climb(births: Floats, deaths: Floats) -> float:
    """Of going from 1 to the top of that chain before 0."""
    return -float(np.logaddexp.reduce(np.append(0, np.cumsum(np.log(deaths[:-1] / births[1:])))))


def log_climbing_time(births: Floats, deaths: Floats) -> float:
    """Of the mean time from 0 to the top."""
    law = log_stationary(births, deaths)[:-1]
    return float(np.logaddexp.reduce(np.logaddexp.accumulate(law) - law - np.log(births)))
