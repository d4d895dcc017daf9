"""Exact probabilities that a level in continuous time ever crosses a line, or does so before it crosses another.

The level may have drifts, Brownian noise and phase-type jumps either way, all steered by a finite chain. It is turned
into a fluid (Asmussen, 1995), whose first passage is a matter of matrices.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.laws.starts import walk_origin
from lundberg.compiler.methods.exact.fluid import fluid_of, level_drift, level_variance
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.expr import TRUE, Const
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.solvers.slabs import log_asymptote, log_passage
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Asmussen (1995)"
_ASYMPTOTE_PHASES = 12  # with more, its two solves would hold up the answer
_ONE_LINE = "a matrix-analytic value needs one linear condition on the walks, with no horizon"
_ROUNDING, _LOOSE = 1e-9, 1e-3  # the relative error that is reported as none, and the most that is accepted
_CERTAIN = 1e-9  # a value this near 1 is taken not to decay, and gets no asymptote
_PARALLEL = 1e-14  # scaled normals that differ by this share differ only by rounding


@dataclass(frozen=True)
class _Level:
    """The level `normal @ walks + slope * t` must rise by `distance`."""

    normal: Floats
    slope: float
    distance: float


def plan(problem: Problem) -> Plan:
    if not problem.process.continuous:
        raise NotApplicable("a matrix-analytic value needs continuous time")
    if problem.event.value is not None:
        raise NotApplicable("a matrix-analytic value is for probabilities, not for means")
    if [len(goal) for goal in problem.targets.goals] != [1]:
        raise NotApplicable(_ONE_LINE)
    goal, kernel = _barrier(problem, problem.targets.goals[0][0]), problem.kernel
    if kernel.recursion is not None:
        raise NotApplicable("a matrix-analytic value needs integer states")
    below, stopped = _stops(problem, goal)
    fluid = fluid_of(kernel, goal.normal, goal.slope, stopped, problem.budget.deadline)
    if not fluid.rising:
        return Plan("exact", "exactly 0: nothing moves the walk toward the target", _known(-math.inf, 0.0))
    log_value, rounding = log_passage(fluid, goal.distance, below, problem.budget.deadline)
    error = rounding * _sensitivity(kernel, goal, log_value) if log_value > -math.inf else 0.0
    if error > _LOOSE:
        raise NotApplicable("the drift is so near 0, and the target so far, that rounding would decide the value")
    phases = len(fluid.log_start)
    finding = Finding("phase type", "holds", f"every jump is of phase type; with the states that is {phases} phases")
    summary = f"matrix-analytic first passage of a fluid with {phases} phases"
    quick = below == math.inf and phases <= _ASYMPTOTE_PHASES and -math.inf < log_value < -_CERTAIN
    asymptote = log_asymptote(fluid, goal.distance, problem.budget.deadline) if quick else None
    return Plan("exact", summary, _known(log_value, error), SOURCE, (finding,), log_asymptote=asymptote)


def _known(log_value: float, error: float) -> Computation:
    return Computation(Known(Estimate(log_value, error if error > _ROUNDING else 0.0)))


def _barrier(problem: Problem, piece: Polyhedron) -> _Level:
    plain = piece.guard == TRUE and piece.curve == TRUE and piece.first <= 0 and piece.last == math.inf
    if not plain or len(piece.levels) != 1 or not isinstance(level := piece.levels[0], Const):
        raise NotApplicable(_ONE_LINE)
    normal, scale = piece.normals[0], float(np.abs(piece.normals[0]).max())
    distance = float(level.value) - float(normal @ walk_origin(problem.process))
    if distance < 0 or (distance == 0 and not piece.strict[0]):
        raise NotApplicable("the walk starts beyond a barrier")
    return _Level(normal / scale, float(piece.slopes[0]) / scale, distance / scale)


def _stops(problem: Problem, goal: _Level) -> tuple[float, Bools]:
    """How far the level may fall, and the states that end a path."""
    kernel, below = problem.kernel, math.inf
    stopped = np.zeros(kernel.graph.states, dtype=bool)
    for piece in problem.targets.stop:
        if not piece.levels and piece.curve == TRUE and piece.first <= 0 and piece.last == math.inf:
            stopped |= kernel.over_states(piece.guard) != 0
            continue
        floor = _barrier(problem, piece)
        if not np.allclose([*floor.normal, floor.slope], [*-goal.normal, -goal.slope], rtol=_PARALLEL, atol=0):
            raise NotApplicable("a matrix-analytic value needs the two barriers to be parallel")
        if level_variance(kernel, goal.normal).any():
            raise NotApplicable("a matrix-analytic value allows Brownian noise with one barrier only")
        below = min(below, floor.distance)
    return below, stopped


def _sensitivity(kernel: Kernel, goal: _Level, log_value: float) -> float:
    """How much the rounding of a rate is amplified: the distance, times the change that it makes in the decay rate.

    Near zero drift that rate is twice the net drift over the variance, and rounding acts on the gross drift.
    """
    jumps = np.abs(kernel.table.means[kernel.law] @ goal.normal)
    gross = kernel.flux @ jumps + kernel.stationary @ np.abs(level_drift(kernel, goal.normal, goal.slope))
    variance = float(goal.normal @ kernel.covariance @ goal.normal)
    return abs(log_value) + (goal.distance * float(gross) / variance if variance > 0 else 0.0)
