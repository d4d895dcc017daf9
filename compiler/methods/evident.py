"""Probabilities that are exactly 0 or 1, with the reason. Whatever method is asked for, these come first."""

import math

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.chains.classes import closed_classes
from lundberg.compiler.chains.stationary import start_law
from lundberg.compiler.plan import NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import TRUE, Expr
from lundberg.runtime.numerics.arrays import Bools
from lundberg.runtime.spec import Computation, Estimate, Known

_DEGENERATE = 1e-10  # in squared spreads a move; a smaller eigenvalue may be a 0 with rounding


def plan(problem: Problem) -> Plan | None:
    if reason := why_impossible(problem):
        if problem.event.value is not None:
            raise NoValidMethod(f"the mean is undefined, because {reason}")
        return Plan("exact", f"exactly 0: {reason}", Computation(Known(Estimate(-math.inf))))
    if problem.event.value is None and (reason := why_certain(problem)):
        return Plan("exact", f"exactly 1: {reason}", Computation(Known(Estimate(0.0))))
    return None


def holds_at_start(problem: Problem, condition: Expr) -> Bools:
    """For each state in which a path can start; both false and true if those cannot be listed."""
    try:
        states, _ = start_law(problem.process)
    except NotApplicable:
        return np.array([False, True])
    walks = np.array([float(walk.start.value) for walk in problem.process.walks])
    return np.atleast_1d(holds(condition, Frame(states, walks[:, None], 0.0)))


def starts_inside(problem: Problem) -> bool:
    return problem.event.first <= 0 and all(holds_at_start(problem, goal).all() for goal in problem.event.goals)


def why_impossible(problem: Problem) -> str | None:
    event = problem.event
    if not all(problem.targets.goals):
        return "the target's condition never holds at the times asked about"
    if not all(holds_at_start(problem, goal).any() for goal in event.goals):
        if event.last == 0:
            return "the start is outside the target, and no time passes"
        if event.stop is not None and holds_at_start(problem, event.stop).all():
            return "the condition after `before` holds at the start"
    try:
        if problem.about_walks and not all(problem.aims.reachable):
            return "no mix of the model's moves reaches the target" + (" in time" if event.last < math.inf else "")
    except NotApplicable:
        pass
    return None


def why_certain(problem: Problem) -> str | None:
    if starts_inside(problem):
        return "the start is inside the target"
    return why_drift_hits(problem)


def why_drift_hits(problem: Problem) -> str | None:
    if problem.event.stop is not None or not problem.about_walks:
        return None
    try:
        recurrent = recurrent_states(problem.kernel)
        reasons = [
            next(filter(None, (_enters(problem, piece, recurrent) for piece in goal)), None)
            for goal in problem.targets.goals
        ]
    except NotApplicable:
        return None
    return reasons[0] if all(reasons) else None


def recurrent_states(kernel: Kernel) -> Bools:
    """Raises `NotApplicable` unless there is just one closed class."""
    closed = closed_classes(kernel.network)
    if len(closed) > 1:
        raise NotApplicable(f"the states are not irreducible: they form {len(closed)} closed classes")
    return np.isin(np.arange(kernel.graph.states), closed[0])


def _enters(problem: Problem, piece: Polyhedron, recurrent: Bools) -> str | None:
    kernel, rows = problem.kernel, problem.aims.rows(piece)
    if piece.curve != TRUE or piece.last < math.inf or not (rows.allowed & recurrent).any():
        return None
    speeds, still = rows.speeds(kernel.mean), kernel.without_drift(rows.normals, rows.slopes)
    if len(rows) == 1 and not speeds[0] < math.inf:
        wins = speeds[0] > 0 or _heavier_toward(kernel, rows)
        return "jumps toward the target have an infinite mean" if wins else None
    if not (still | (speeds > 0)).all():
        return None
    if not still.any():
        return "the drift leads into the target"
    return "a walk without drift reaches every level" if _fluctuates(kernel, rows.only(still)) else None


def _heavier_toward(kernel: Kernel, rows: Rows) -> bool:
    """With no mean in either direction, a walk still passes every level unless its other tail is heavier."""
    toward, away = (kernel.table.tail(sign * rows.normals[0]).index for sign in (1, -1))
    return toward <= min(away, 1.0)


def _fluctuates(kernel: Kernel, rows: Rows) -> bool:
    """Whether the rows have a central limit of full rank, which puts the walk past all of them infinitely often."""
    normals = rows.normals * rows.units[:, None]
    used = normals.any(axis=0)
    covariance = kernel.covariance[np.ix_(used, used)]
    if not np.isfinite(covariance).all():
        return len(rows) == 1 and kernel.table.tail(normals[0]).heavy | kernel.table.tail(-normals[0]).heavy
    return bool(np.linalg.eigvalsh(normals[:, used] @ covariance @ normals[:, used].T)[0] > _DEGENERATE * kernel.pace)
