"""How the walks stand to the target: the directions that lead to it, their tails, and where the drift goes."""

from typing import Literal

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import combination
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Bools, Floats

_MOST_STATES = 50  # in which a condition is tried, as each is held against every place
_MOVES = np.geomspace(1, 1e12, 1201)  # after which the line of the drift is looked at
_LATE = 200  # the last of these stand for the long run

Course = Literal["into", "through", "clear"]
_ROUNDING = 1e-11  # of a walk's usual change, with room for the error of the stationary law


def long_run_change(kernel: Kernel, drift: Floats) -> Floats:
    """Of the model's walks, with 0 where gains and losses cancel but for rounding."""
    change = kernel.in_walks(drift)
    return np.where(np.abs(change) < _ROUNDING * usual_change(kernel, len(change)), 0.0, change)


def usual_change(kernel: Kernel, walks: int) -> Floats:
    """How far each of the model's walks moves to and fro in a unit of time."""
    return np.asarray(np.abs(kernel.lifted(np.eye(walks))) @ kernel.spreads * kernel.pace)


def directions(problem: Problem) -> dict[str, Floats]:
    """The inward normals of the target's planes by name, such as `A - 2 B`. A curve may face any way."""
    axes = np.eye(len(problem.process.walks))
    normals = [normal for goal in problem.aims.reachable for piece in goal for normal in piece.normals if normal.any()]
    normals += [sign * axis for axis in axes for sign in (1, -1)] * problem.targets.curved
    names = [walk.name for walk in problem.process.walks]
    scaled = (normal / np.abs(normal[normal != 0]).min() for normal in normals)
    return {combination(normal, names): problem.kernel.lifted(normal) for normal in scaled}


def tails_toward(problem: Problem) -> dict[str, Tail]:
    """The upper tail in each of the `directions`, of the jumps and the noise together."""
    kernel = problem.kernel

    def tail(direction: Floats) -> Tail:
        noisy = kernel.noise is not None and (direction @ kernel.noise @ direction > 0).any()
        return worst([kernel.table.tail(direction), *[Tail("light", "Brownian noise")] * bool(noisy)])

    return {name: tail(direction) for name, direction in directions(problem).items()}


def course(problem: Problem, goal: int) -> Course:
    """Whether the line of a finite drift ends up in a goal, only passes through it, or keeps clear of it."""
    kernel = problem.kernel
    crossings = [0.0]
    for rows in map(problem.aims.rows, problem.aims.reachable[goal]):
        speeds = rows.speeds(kernel.mean)
        crossings += (rows.gaps[speeds != 0] / speeds[speeds != 0]).tolist()
    # A thin piece lies between two crossings, where a grid would miss it.
    edges = np.unique(np.maximum(crossings, 0.0))
    times = problem.event.first + _MOVES / kernel.pace
    times = np.concatenate([np.maximum((edges[1:] + edges[:-1]) / 2, problem.event.first), times])
    places = problem.aims.origin[:, None] + np.outer(long_run_change(kernel, kernel.mean), times)
    inside = holds_in_a_state(problem, problem.event.goals[goal], places, times)
    return "into" if inside[-_LATE:].all() else "through" if inside.any() else "clear"


def holds_in_a_state(problem: Problem, condition: Expr, places: Floats, times: Floats | float) -> Bools:
    """For each column of the walks' values."""
    states = np.zeros((len(problem.process.states), problem.kernel.graph.states))
    states[[not state.real for state in problem.process.states]] = problem.kernel.values
    tried = states[:, :: max(1, states.shape[1] // _MOST_STATES), None]
    found = holds(condition, Frame(tried, places[:, None], times))
    return np.asarray(np.broadcast_to(found, (tried.shape[1], places.shape[1])).any(axis=0))
