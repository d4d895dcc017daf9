"""Plans paths that follow a table of the chance, for a half-space or a union of a few.

This serves where one tilt would sit between several routes: a rare shock or regime, a wide component, a high cap, or a
heavy tail beside a light part. The estimate is unbiased whatever the table holds; a poor table costs variance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.grid.importance.axis import Axis
from lundberg.compiler.grid.importance.chances import Tabulation, tabulated
from lundberg.compiler.grid.importance.strata import Strata
from lundberg.compiler.methods.tilt.steadiness import is_near_bound
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.compiler.words import count
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.methods.tilt.guided import Course, Guided
from lundberg.runtime.methods.tilt.policy import Options, Policy, StateFlows
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.watch import STOP
from lundberg.runtime.spec import Simulation

MOST_MOVES = 2e5  # in a path; a run of longer ones would take many minutes
_MOST_STATES = 8  # a table costs the cube of the states: some ten seconds here
_MOST_PLANES = 8  # each gets a table
_MOST_OPTIONS = 5000  # in one state; each takes eight bytes in every cell that paths visit
_WINDOW = Window(low=0.3, high=3.0)  # wider than the table's own roughness, so that it acts only on real errors
_LANES = 8192  # paths moved together: enough to hide Python's overhead
_HOLDS = 4096  # a flow is interrupted to look at the table at most this often in a path's life


def plan_guided(problem: Problem, method: str, most_moves: float, aims: Sequence[Aim] = ()) -> Plan:
    """`aims` are the tilts toward the pieces, if known. Raises `NotApplicable` if a path makes over `most_moves`."""
    _require_small(problem)
    kernel, pieces, by_piece = problem.kernel, problem.aims.reachable[0], {id(aim.piece): aim for aim in aims}
    too_long = NotApplicable(f"paths that follow a table of chances make at most {most_moves:,.0f} moves")
    if max(piece.first for piece in pieces) * _pace(kernel) > most_moves:
        raise too_long
    found = [_least_table(problem, piece, by_piece.get(id(piece))) for piece in pieces]
    if max(found, key=lambda each: each.log_chance).life * _pace(kernel) > most_moves:
        raise too_long

    courses = tuple(_course(problem, *each) for each in zip(pieces, found, strict=True))
    log_chance = float(log_sum(np.array([each.log_chance for each in found])))
    sampler = PathSampler(Guided(courses, kernel.origin, _first_states(found), kernel.log_start), _WINDOW, _LANES)
    only_a_bound = problem.targets.stop or any(len(piece.levels) > 1 for piece in pieces)
    if only_a_bound and not is_near_bound(sampler, log_chance, problem.budget):
        raise NotApplicable("most paths that pass a plane of the target do not count, so its table of chances misleads")
    return Plan(
        method,
        "paths that follow a table of the event's chance, by every route"
        + f", toward {count(len(courses), 'half-space')}" * (len(courses) > 1),
        Simulation(sampler),
        notes=(
            "Each move, and each stratum of its size, is drawn in proportion to its probability times the chance of "
            f"the event after it. The table puts that chance at about {math.exp(log_chance):.2g} at the start.",
        ),
        state_values=kernel.values,
    )


def _require_small(problem: Problem) -> None:
    kernel, pieces = problem.kernel, problem.aims.reachable[0]
    if len(problem.event.goals) > 1 or problem.targets.curved or not all(piece.levels for piece in pieces):
        raise NotApplicable("a table of chances serves only one target, with a plane in each of its pieces")
    if kernel.recursion or kernel.graph.states > _MOST_STATES or sum(len(p.levels) for p in pieces) > _MOST_PLANES:
        limits = f"{_MOST_STATES} states, no real one, and {_MOST_PLANES} planes"
        raise NotApplicable(f"a table of chances takes at most {limits}")


def _least_table(problem: Problem, piece: Polyhedron, aim: Aim | None) -> Tabulation:
    """The least likely of some half-spaces that hold the piece: its rows, and their sums by gap and by tilt."""
    aims, rows = problem.aims, problem.aims.timely_rows(piece)
    planes = list(np.eye(len(rows)))
    if len(rows) > 1 and (rows.gaps > 0).all():
        planes.append(1 / rows.gaps)
    if aim and len(aim.rows) == len(rows) and np.count_nonzero(aim.multipliers) > 1:
        planes.append(aim.multipliers)
    lasting = [stop for stop in problem.targets.stop if stop.curve == TRUE and (stop.first, stop.last) == (0, math.inf)]
    dead = np.zeros(problem.kernel.graph.states, dtype=np.bool_)
    for stop in lasting:
        dead |= aims.rows(stop).allowed & (not stop.levels)

    found = []
    for shares in planes:
        if not (plane := _combined(rows, shares)).normals.any():
            continue
        axis = Axis(problem.kernel, plane, bool(piece.strict[shares > 0].any()), dead, _room(problem, plane, lasting))
        found.append(tabulated(axis, aim.exponent if aim else 0.0, problem.budget.deadline))
    if not found:
        raise NotApplicable("a piece of the target involves no walk, so it has no table of chances")
    return min(found, key=lambda each: each.log_chance)


def _combined(rows: Rows, shares: Floats) -> Rows:
    used = shares > 0
    weights = shares[None, used]
    return replace(
        rows,
        normals=weights @ rows.normals[used],
        slopes=weights @ rows.slopes[used],
        gaps_by_state=weights @ rows.gaps_by_state[used],
        units=1 / (weights @ (1 / rows.units[used])),
    )


def _room(problem: Problem, plane: Rows, stops: list[Polyhedron]) -> float:
    """How far a path may fall back before a parallel plane surely stops it."""
    toward, room = np.append(plane.normals[0], plane.slopes), math.inf
    for wall in (problem.aims.rows(stop) for stop in stops if len(stop.levels) == 1):
        away = np.append(wall.normals[0], wall.slopes)
        factor = -float(away @ toward / (toward @ toward))
        if factor > 0 and wall.allowed.all() and np.allclose(away, -factor * toward, atol=0):
            room = min(room, float(wall.gaps_by_state.max()) / factor)
    return room


def _pace(kernel: Kernel) -> float:
    """Of the busiest state, as the route that matters may spend its time there."""
    return float(kernel.leaving.max())


def _course(problem: Problem, piece: Polyhedron, found: Tabulation) -> Course:
    axis = found.axis
    kernel, watch, slope = problem.kernel, problem.kernel_watch, float(axis.rows.slopes[0])
    options = _options(kernel, found.laws, 0.0 if kernel.continuous else slope)
    if options.weights.shape[1] > _MOST_OPTIONS:
        raise NotApplicable("the model has too many kinds of move for a table of chances")
    flows = None
    if kernel.continuous:
        noise = None if kernel.noise is None else np.moveaxis(kernel.noise, 0, -1)
        flows = StateFlows(
            axis.drifts, axis.variances, kernel.drift.T, noise, min(found.life / _HOLDS, 1 / _pace(kernel))
        )
    roles = tuple(0 if other is piece else STOP for other in (*problem.targets.goals[0], *problem.targets.stop))
    return Course(
        normal=axis.normal,
        slope=slope,
        level=axis.gap + float(axis.normal @ kernel.origin),
        table=found.table,
        options=options,
        policy=Policy(found.table, options, flows),
        laws=tuple(strata.sampler for strata in found.laws.values()),
        flows=flows,
        watch=replace(watch, roles=roles, last=axis.rows.last),
        patience=found.latest if axis.rows.last == math.inf else math.inf,
    )


def _options(kernel: Kernel, laws: dict[int, Strata], shift: float) -> Options:
    graph, numbers = kernel.graph, {law: number for number, law in enumerate(laws)}
    each = [laws[law] for law in kernel.law.tolist()]
    sizes = [len(strata.masses) for strata in each]
    move = np.repeat(np.arange(len(each)), sizes)
    state = graph.source[move]
    column = np.arange(len(move)) - np.searchsorted(state, state)

    def by_state(values: NDArray[Any]) -> NDArray[Any]:
        table = np.zeros((graph.states, column.max() + 1), values.dtype)
        table[state, column] = values
        return table

    return Options(
        weights=by_state(kernel.weight[move] * np.concatenate([strata.masses for strata in each])),
        destinations=by_state(graph.destination[move]),
        laws=by_state(np.array([numbers[law] for law in kernel.law.tolist()])[move]),
        strata=by_state(np.concatenate([np.arange(size) for size in sizes])),
        middles=by_state(np.concatenate([strata.middles for strata in each]) + shift),
        rises=by_state(np.concatenate([strata.rises for strata in each])),
        peaks=by_state(np.concatenate([strata.peaks for strata in each])),
    )


def _first_states(found: list[Tabulation]) -> Floats:
    """The probabilities (courses, states) with which paths begin."""
    logs = np.array([[profile.at(np.array(each.axis.gap)) for profile in each.table.profiles[0]] for each in found])
    logs += found[0].axis.kernel.log_start
    return np.asarray(np.exp(logs - log_sum(logs.ravel())))
