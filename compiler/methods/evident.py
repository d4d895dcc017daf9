"""Probabilities that are 0 or 1, with the reason. Whatever method is asked for, these come first.

"Exactly" follows from supports, fractions or the graph of states. A hit that is only nearly certain comes with a bound
on the chance of a miss.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.drift import drift_signs
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.chains.stationary import log_start_law
from lundberg.compiler.laws.starts import walk_origin
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import TRUE, Expr, State, uses
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.spec import Computation, Estimate, Known

_DEGENERATE = 1e-10  # in squared spreads a move; a smaller eigenvalue may be a 0 with rounding
_MOST_MISS = 1e-6  # the largest chance of a miss that a drift within rounding of 0 may leave
_NO_DIGIT = 1e-17  # 1 less this is 1 in doubles
_CHERNOFF_TILTS = np.geomspace(1e-6, 1e2, 17)  # in units of one over a spread; any one gives a true bound
_CUMULANT_ERROR = 1e-9  # a bound on that of Λ, relative to its size plus the rate of moves


class Certainty(NamedTuple):
    reason: str
    miss: float = 0.0  # a bound on the chance of no hit


def plan(problem: Problem) -> Plan | None:
    if reason := why_impossible(problem):
        if problem.event.value is not None:
            raise NoValidMethod(f"the mean is undefined, because {reason}")
        return Plan("exact", f"exactly 0: {reason}", Computation(Known(Estimate(-math.inf))))
    if problem.event.value is None and (certain := certainty(problem) or _far_inside(problem)):
        value = f"1 to within {certain.miss:.0e}" if certain.miss else "exactly 1"
        error = certain.miss if certain.miss > 1e-9 else 0.0
        return Plan("exact", f"{value}: {certain.reason}", Computation(Known(Estimate(0.0, error))))
    return None


def holds_at_start(problem: Problem, condition: Expr) -> Bools:
    """For each state in which a path can start; both false and true if those cannot be listed."""
    try:
        start, walks = log_start_law(problem.process), walk_origin(problem.process)
    except NotApplicable:
        return np.array([False, True])
    found = np.atleast_1d(holds(condition, Frame(start.values, walks[:, None], 0.0)))
    return np.array([False, True]) if not start.complete and uses(condition, State) else found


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
        if problem.about_walks and not all((problem.of_sources or problem).aims.reachable):
            return "no mix of the model's moves reaches the target" + (" in time" if event.last < math.inf else "")
    except NotApplicable:
        pass
    return None


def why_certain(problem: Problem) -> str | None:
    return certain.reason if (certain := certainty(problem)) else None


def certainty(problem: Problem) -> Certainty | None:
    return Certainty("the start is inside the target") if starts_inside(problem) else _by_drift(problem)


def why_drift_hits(problem: Problem) -> str | None:
    return certain.reason if (certain := _by_drift(problem)) else None


def recurrent_states(kernel: Kernel) -> Bools:
    """Raises `NotApplicable` unless there is just one closed class."""
    if len(kernel.closed) > 1:
        raise NotApplicable(f"the states are not irreducible: they form {len(kernel.closed)} closed classes")
    return kernel.recurrent


def _by_drift(problem: Problem) -> Certainty | None:
    return _for_each_goal(problem, _enters)


def _far_inside(problem: Problem) -> Certainty | None:
    return _for_each_goal(problem, _inside_at_the_end)


def _for_each_goal(problem: Problem, judge: Callable[[Kernel, Rows], Certainty | None]) -> Certainty | None:
    if problem.event.stop is not None or not problem.about_walks:
        return None
    found = []
    try:
        recurrent_states(problem.kernel)
        for goal in problem.targets.goals:
            verdicts = (judge(problem.kernel, problem.aims.rows(piece)) for piece in goal if piece.curve == TRUE)
            if not (certain := next(filter(None, verdicts), None)):
                return None
            found.append(certain)
    except NotApplicable:
        return None
    return Certainty(found[0].reason, sum(certain.miss for certain in found))


def _enters(kernel: Kernel, rows: Rows) -> Certainty | None:
    """Only the states that paths keep coming back to count, and only the moves that are made from them."""
    ends = rows.allowed & kernel.recurrent & (rows.gaps_by_state < math.inf).all(axis=0)
    if rows.last < math.inf or not ends.any():
        return None
    rows, signs = replace(rows, allowed=ends), drift_signs(kernel, rows)
    if len(rows) == 1 and not np.isfinite(rows.speeds(kernel.mean)[0]):
        # With no mean in either direction, a walk still passes every level unless its other tail is heavier.
        toward, away = (_lasting_laws(kernel).tail(sign * rows.normals[0]).index for sign in (1, -1))
        if toward <= min(away, 1.0):
            return Certainty("jumps toward the target have an infinite mean")
    still = kernel.without_drift(rows.normals, rows.slopes) & ~(signs > 0)
    if not (still | (signs > 0)).all():
        return None
    if not still.any():
        return Certainty("the drift leads into the target")
    variances = _fluctuations(kernel, rows.only(still))
    if variances is None:
        return None
    # A drift −δ would leave a miss of about 2 δ · distance / variance, as for a Brownian motion.
    distances = np.maximum(rows.gaps, 0.0) + 1 / rows.units + np.sqrt(rows.first * kernel.pace) / rows.units
    doubts = np.where(signs == 0, 0.0, kernel.rounding(rows.normals, rows.slopes)) * distances
    miss = float((2 * doubts[still] / variances).sum())
    return Certainty("a walk without drift reaches every level", miss) if miss <= _MOST_MISS else None


def _lasting_laws(kernel: Kernel) -> IncrementTable:
    laws = np.unique(kernel.law[kernel.recurrent[kernel.graph.source]])
    return IncrementTable([kernel.increments[law] for law in laws])


def _fluctuations(kernel: Kernel, rows: Rows) -> Floats | None:
    """Each row's variance, if they have a central limit of full rank: it puts the walk past them infinitely often."""
    normals = rows.normals * rows.units[:, None]
    used = normals.any(axis=0)
    covariance = kernel.covariance[np.ix_(used, used)]
    if not np.isfinite(covariance).all():
        wild = len(rows) == 1 and any(_lasting_laws(kernel).tail(sign * normals[0]).heavy for sign in (1, -1))
        return kernel.pace / rows.units**2 if wild else None
    covariance = normals[:, used] @ covariance @ normals[:, used].T
    full_rank = np.linalg.eigvalsh(covariance)[0] > _DEGENERATE * kernel.pace
    return covariance.diagonal() / rows.units**2 if full_rank else None


def _inside_at_the_end(kernel: Kernel, rows: Rows) -> Certainty | None:
    """Chernoff's bound on falling short of each row at the last time T: exp(λ (gap − slope T) + T Λ(−λ normal))."""
    if not 0 < rows.last < math.inf or not rows.allowed.all() or kernel.recursion:
        return None
    gaps, miss = rows.gaps_by_state.max(axis=1), 0.0
    with np.errstate(invalid="ignore"):
        if not (rows.speeds(kernel.mean) * rows.last > gaps).all():
            return None
    for normal, slope, gap, unit in zip(rows.normals, rows.slopes, gaps, rows.units, strict=True):
        sizes = _CHERNOFF_TILTS * unit
        tilts = Cumulant(kernel).at(np.outer(-sizes, normal))
        growth = tilts.value + _CUMULANT_ERROR * (np.abs(tilts.value) + kernel.pace) - sizes * slope
        logs = sizes * gap + rows.last * growth + np.ptp(tilts.log_right, axis=1)
        miss += math.exp(np.where(np.isfinite(tilts.value), logs, 0.0).min(initial=0.0))
    reason = "by the last time the drift has carried the walks far into the target (Chernoff's bound)"
    return Certainty(reason, _NO_DIGIT) if miss <= _NO_DIGIT else None
