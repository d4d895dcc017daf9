"""Reaches a large overshoot with light tails. No tilt of the whole path does: only its last jump is unusual."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.means.survey import sampler_of
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import targets_of
from lundberg.runtime.formulas.expr import TRUE, Expr, Walk
from lundberg.runtime.means.last_jump import JumpMenu, LastJump
from lundberg.runtime.methods.tilt.steered import Steered
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Simulation

_MOST_TILTS = 10  # for one overshoot; their mean jumps rise by equal factors
_STEEPEST = 200.0  # a tilt, over a usual jump; it puts a bounded law at its end
_HALVINGS = 40
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Excess:
    """The hit lies `size` beyond a plane of the target, in units in which a usual move along `normal` is 1."""

    normal: Floats
    size: float
    possible: bool  # false if no jump is that large


def overshoot_of(problem: Problem, condition: Expr) -> Excess | None:
    """If the condition asks that a first hit lie some way past a plane toward which the tails are light."""
    event = problem.event
    if event.first == event.last or len(event.goals) > 1:
        return None
    try:
        if problem.kernel.recursion:
            return None
        pieces = targets_of(problem.process, Event((condition,))).goals[0]
        for asked in map(problem.aims.rows, pieces if len(pieces) == 1 else ()):
            for plane in map(problem.aims.rows, problem.aims.reachable[0]):
                ours, theirs = (np.c_[rows.normals, rows.slopes] * rows.units[:, None] for rows in (asked, plane))
                for i, j in np.argwhere(np.isclose(ours[:, None], theirs, rtol=_ROUNDING, atol=0).all(axis=2)):
                    size = float(asked.gaps[i] * asked.units[i] - plane.gaps[j] * plane.units[j])
                    if 0 < size < math.inf and not problem.kernel.table.tail(asked.normals[i]).heavy:
                        return Excess(ours[i, :-1], size, size <= _largest(problem, ours[i]) * (1 + _ROUNDING))
    except NotApplicable:
        pass
    return None


def on_the_border(problem: Problem, value: Expr) -> Expr:
    """The formula with one walk put on the target's plane, if no jump can pass that: paths then flow onto it."""
    event = problem.event
    with suppress(NotApplicable):
        if len(event.goals) > 1 or not problem.about_walks or problem.kernel.recursion or not problem.aims.reachable[0]:
            return value
        piece = problem.aims.reachable[0][0]
        rows = problem.aims.rows(piece)
        if len(rows) == 1 and rows.normals.any() and _largest(problem, np.append(rows.normals, rows.slopes)) <= 0:
            (normal,), (level,) = piece.normals, piece.levels
            solved, *others = np.flatnonzero(normal).tolist()
            rest = apply("add", level, *(apply("mul", number(-float(normal[i])), Walk(i)) for i in others))
            return substitute(value, {Walk(solved): apply("div", rest, number(float(normal[solved])))})
    return value


def _largest(problem: Problem, row: Floats) -> float:
    """The largest overshoot of a target that is one fixed plane, which a path passes from outside by one jump."""
    kernel, (piece, *others) = problem.kernel, problem.aims.reachable[0]
    plane = problem.aims.rows(piece)
    fixed = len(plane) == 1 and not row[-1] and piece.guard == piece.curve == TRUE and np.ptp(plane.gaps_by_state) == 0
    if others or not fixed or piece.first > 0 or plane.gaps[0] < 0 or any(law.partial for law in kernel.increments):
        return math.inf
    return max(sum(float(hull.reach(row[:-1, None])[0]) for hull in hulls) for hulls in kernel.table.supports)


def with_last_jump(plan: Plan, problem: Problem, overshoots: Mapping[Expr, Excess]) -> Plan:
    """Turns a plan for the problem into one for its hits that meet these conditions."""
    sampler = sampler_of(plan)
    if not isinstance(sampler.proposal, Steered):
        raise NotApplicable("the last jump is drawn anew only under a steady tilt")
    kernel = problem.aims.cumulant.kernel
    used, law = np.unique(kernel.law, return_inverse=True)  # as the walker numbers them
    table = IncrementTable([kernel.increments[i] for i in used])
    thetas = np.vstack([np.zeros(kernel.dimension), *(_tilts(table, excess) for excess in overshoots.values())])
    shape = (kernel.graph.states, kernel.graph.states, len(used))
    keys, move = np.unique(
        np.ravel_multi_index((kernel.graph.source, kernel.graph.destination, law), shape), return_inverse=True
    )
    menu = JumpMenu(
        shape, keys, np.log(np.bincount(move, kernel.weight)), table.sampler(thetas), thetas, table.cumulants(thetas)[0]
    )
    goal, wanted = (substitute(c, kernel.leaves) for c in (problem.event.goals[0], apply("and", *overshoots)))
    proposal = LastJump(sampler.proposal.for_an_observer(), menu, goal, wanted, problem.kernel_watch.walk_scales)
    spec = Simulation(replace(sampler, proposal=proposal))
    return replace(plan, spec=spec, summary=f"{plan.summary}, with the last jump drawn anew")


def _tilts(table: IncrementTable, excess: Excess) -> Floats:
    """Those whose largest mean jump runs from a usual one to the overshoot, by bisection."""
    farthest = excess.size + 1
    means = np.geomspace(1.0, farthest, min(2 + int(math.log2(farthest)), _MOST_TILTS))
    low, high = np.zeros(len(means)), np.full(len(means), min(table.tail(excess.normal).edge, _STEEPEST))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        values, gradients = table.cumulants(np.outer(middle, excess.normal))
        with np.errstate(invalid="ignore"):
            short = np.isfinite(values).all(axis=1) & ((gradients @ excess.normal).max(axis=1) < means)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.outer(low, excess.normal)
