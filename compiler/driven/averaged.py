"""A walk without states that has a driven walk's cumulant, and so its large deviations.

The searches for tilts, `decay`, `check` and `explain` work on it as on any other. Its moves are the normal ones of the
central limit, and serve only as scales. Nothing is sampled from it, and it proves nothing about supports.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count

import numpy as np

from lundberg.compiler.additive.cumulant import AveragedKernel
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.perron import Graph
from lundberg.compiler.algebra import number, substitute
from lundberg.compiler.driven.habits import Habits
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.driven.steady import eigenfunctions
from lundberg.compiler.driven.transfer import Transfer
from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import ZERO, Expr, Leaf, State, uses
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process

SLIGHT = 1e-6  # a tilt, in units of one over a spread, that any light tail allows
STRAYS = "the chain, or its tilt toward the target, strays further than a grid can follow"
_MOST_MISSES = 80  # tilts that a grid cannot hold; a search with more is creeping along its edge, which takes minutes
_MOST_INTERPOLATED, _SIDE = 2, 14  # walks; and tilts to each side of 0, which reach 3 over a spread
_FINEST, _PITCH = 0.2, 0.25  # below the first, in one over a spread, they lie evenly; beyond it this share apart
_REMEMBERED = 256  # calls; `decay` repeats one search at many levels


class Strays(NotApplicable):
    """The chain, untilted or tilted, does not settle, or not within its grid."""


@dataclass(frozen=True)
class AveragedProblem(Problem):
    averaged: Kernel | None = None

    @property
    def kernel(self) -> Kernel:
        assert self.averaged
        return self.averaged


def averaged_problem(problem: Problem, kernel: Kernel, usual: Floats) -> AveragedProblem:
    """A goal reads the states at their usual values, and a `before` that reads them is left out."""
    event, states = problem.event, problem.process.states
    fixed: dict[Leaf, Expr] = {State(i, not s.real): number(float(usual[i])) for i, s in enumerate(states)}
    goals = tuple(substitute(goal, fixed) for goal in event.goals)
    event = replace(event, goals=goals, stop=None if event.stop and uses(event.stop, State) else event.stop, value=None)
    process = _without_rules(problem.process)
    return AveragedProblem(process, event, problem.budget, problem.request, replace(kernel, process=process))


def averaged_kernel(transfer: Transfer, habits: Habits, deadline: float) -> AveragedKernel:
    process = _without_rules(transfer.form.process)
    walks, pace = len(process.walks), habits.pace if process.continuous else 1.0

    misses = count(1)

    @lru_cache(_REMEMBERED)
    def remembered(thetas: bytes) -> tuple[Floats, Floats]:
        found = eigenfunctions(transfer, np.frombuffer(thetas).reshape(-1, walks), deadline)
        if isinstance(transfer, Nodes) and np.isinf(found.value).all() and next(misses) > _MOST_MISSES:
            raise Strays(STRAYS)
        return found.value, found.drift

    def cumulant(thetas: Floats) -> tuple[Floats, Floats]:
        return remembered(np.asarray(thetas, np.float64).tobytes())

    nudges = np.diag(SLIGHT / habits.spreads)
    values, drifts = cumulant(np.vstack([np.zeros(walks), nudges, -nudges]))
    if not np.isfinite(values[0]):
        raise Strays("the chain has no stationary law, or one whose tails no grid holds")
    mean, inside = drifts[0], np.isfinite(values[1:]).reshape(2, walks, 1)
    changes = (
        np.where(inside, drifts[1:].reshape(2, walks, walks) - mean, 0.0) * np.array([1, -1])[:, None, None]
    ).sum(0)
    covariance = changes / np.maximum(inside.sum(axis=0), 1) / nudges.diagonal()[:, None]
    heavy = ~inside[0, :, 0] & ~inside[1, :, 0]  # on both sides, so only a scale can be given
    covariance = np.where(heavy | heavy[:, None], np.diag(habits.spreads**2 * pace), (covariance + covariance.T) / 2)
    if not np.isfinite(covariance).all():
        raise NotApplicable("a walk has no mean")

    still, step = Increment.constant(np.zeros(walks)), Increment(mean, covariance)
    increments, flows = (still,) if process.continuous else (still, step), process.continuous
    graph, rate = Graph(1, np.zeros(1, np.intp), np.zeros(1, np.intp)), np.array([pace])
    moves = (graph, rate, np.array([len(increments) - 1]), increments, IncrementTable(increments))
    between = (mean[None] * flows, covariance[None] if flows else None)
    return AveragedKernel(process, np.empty((0, 1)), np.zeros(1), *moves, *between, rate, cumulant=cumulant)


def interpolated(kernel: AveragedKernel, spreads: Floats) -> AveragedKernel:
    """The search for a curve's cover tries some 50,000 tilts, and a grid can afford a thousand.

    Λ is found on a lattice in asinh θ, as its points are first needed, and read between them to about 1 %.
    """
    if len(spreads) > _MOST_INTERPOLATED:
        raise NotApplicable(f"a curved target on a grid may have at most {_MOST_INTERPOLATED} walks")
    shape, corners = (2 * _SIDE + 1,) * len(spreads), np.indices((2,) * len(spreads)).reshape(len(spreads), -1).T
    points = _FINEST / spreads * np.sinh(_PITCH * (np.indices(shape).reshape(len(shape), -1).T - _SIDE))
    values, drifts = np.full(len(points), np.nan), np.zeros_like(points)

    def cumulant(thetas: Floats) -> tuple[Floats, Floats]:
        places = np.arcsinh(np.nan_to_num(thetas * spreads / _FINEST, nan=np.inf)) / _PITCH + _SIDE
        inside = np.asarray(((places >= 0) & (places < 2 * _SIDE)).all(axis=1))
        thetas, lows = thetas[inside], places[inside].astype(np.intp)
        cells = np.ravel_multi_index(tuple((lows[:, None] + corners).transpose(2, 0, 1)), shape)
        if len(missing := np.unique(cells[np.isnan(values[cells])])):
            values[missing], drifts[missing] = kernel.cumulant(points[missing])
        shares = (thetas - points[cells[:, 0]]) / (points[cells[:, -1]] - points[cells[:, 0]])
        weights = np.where(corners, shares[:, None], 1 - shares[:, None]).prod(axis=2)
        own = values[cells] + ((thetas[:, None] - points[cells]) * drifts[cells]).sum(axis=2) / 2  # exact for a normal
        found, slopes = np.full(len(inside), np.inf), np.zeros((len(inside), len(spreads)))
        found[inside] = np.where(np.isinf(own).any(axis=1), np.inf, (weights * np.nan_to_num(own, posinf=0.0)).sum(1))
        slopes[inside] = np.einsum("jc,jcw->jw", weights, drifts[cells])
        return found, slopes

    return replace(kernel, cumulant=cumulant)


def _without_rules(process: Process) -> Process:
    return replace(process, states=(), stages=((),), drift=(ZERO,) * len(process.walks), noise=None)
