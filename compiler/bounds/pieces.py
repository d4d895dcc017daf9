"""Bounds from each piece of the target by itself, under the one tilt θ that reaches it.

M = exp(θ·(S − S₀) − t Λ(θ)) r(X) / r(X₀) is a martingale with mean 1. At a hit of the piece it is at least some number
c, so the piece has a probability of at most 1/c, which is Lundberg's inequality. Under the tilt, 1/M is the weight of a
hit, so paths that are followed for a while count the hits of this piece, at its likeliest time and at any other.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.walkers import walker_for
from lundberg.compiler.bounds.probe import MOST_MOVES, Probe, Troop
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import vector
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum

_MOST_PIECES = 20  # each costs a search, unless the method has made it already
_MOST_PROBES = 3
_LATENESS, _LEAST_MOVES = 2, 32  # paths are followed for this many times the likeliest time, and these moves more
_SHORT_OF_THE_ROOT = 1 - 1e-5  # there Λ is below 0 whatever the rounding, as no horizon demands


def log_upper_bound(problem: Problem) -> float:
    """0 where there is none. With `before`, an aim has rows that its piece has not."""
    if problem.event.stop is not None or not (aims := _aims(problem)):
        return 0.0
    return min(float(log_sum(np.array([_log_lundberg(problem, aim) for aim in aims]))), 0.0)


def tilted_probes(problem: Problem, log_claim: float) -> Iterator[Probe]:
    """For the likeliest pieces, if their exponents leave room for more than the claim."""
    for aim in sorted(_aims(problem), key=lambda aim: aim.exponent)[:_MOST_PROBES]:
        if aim.needs_jump or not aim.multipliers.any() or -aim.exponent <= log_claim:
            continue
        tilt = Cumulant(problem.kernel).at(aim.tilt.theta)
        moves = _LATENESS * aim.time * float(tilt.pace[0]) + _LEAST_MOVES
        moves = moves if problem.process.continuous else min(moves, max(aim.rows.last, 1))
        if np.isfinite(tilt.value[0]) and moves <= MOST_MOVES:
            length = math.ceil(moves)
            way = f"paths under the one tilt θ = {vector(tilt.theta[0])}"
            yield Probe(way, length, partial(_lead, problem, tilt, length))


def _aims(problem: Problem) -> tuple[Aim, ...]:
    return () if problem.targets.curved or len(problem.targets.goals[0]) > _MOST_PIECES else problem.aims.each


def _log_lundberg(problem: Problem, aim: Aim) -> float:
    rows, multipliers = aim.rows, aim.multipliers * _SHORT_OF_THE_ROOT
    if not multipliers.any():
        return 0.0
    tilt = Cumulant(problem.kernel).at(multipliers[None] @ rows.normals)
    growth, log_right = float(tilt.value[0] + multipliers @ rows.slopes), tilt.log_right[0]
    if not math.isfinite(growth):
        return 0.0
    least = (multipliers @ rows.gaps_by_state + log_right)[rows.allowed].min()
    return float(
        log_sum(problem.kernel.log_start + log_right) - least + growth * (rows.last if growth > 0 else rows.first)
    )


def _lead(problem: Problem, tilt: Tilts, moves: int, troop: Troop) -> Floats:
    log_right, first = tilt.log_right[0], troop.states
    troop.follow(walker_for(problem.kernel, tilt), moves)
    gain = tilt.theta[0] @ (troop.paths.walks - problem.kernel.origin[:, None]) - tilt.value[0] * troop.paths.time
    return np.asarray(log_right[first] - log_right[troop.states] - gain)
