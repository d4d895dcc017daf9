"""Chooses among ladder heights, a table of chances, and the mixture that forces jumps.

Ladder heights are fastest, but serve only plain ruin. The table holds every route into a half-space, but its paths
make every move. The mixture serves intersections and far levels, but sees the light part only through one tilt.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.methods.big_jump import ladder, mixture
from lundberg.compiler.methods.big_jump.coarse import life_of
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.tilt.guided import MOST_MOVES, plan_guided
from lundberg.compiler.methods.tilt.steadiness import is_steady, is_steady_along
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan, first_plan
from lundberg.compiler.problem import Problem

_SHORT = 1e4  # moves in a path, up to which the table is preferred wherever there is a horizon
_BEYOND = 5.0  # a light route matters unless its exponent is this much above that of the jumps
_VISITS = 10.0  # a state that is entered or left less often in a path's life is a regime, which no average describes
_OTHER_ROUTES = "a rare regime or a large light jump gives routes that the forced jumps may miss"
_EVERY_ROUTE = Finding("every route", "holds", "paths follow a table of the event's chance, whatever the mix of tails")


def plan(problem: Problem) -> Plan:
    if problem.request == "paths":
        return _on_paths(problem)
    return first_plan(lambda: ladder.plan(problem), lambda: _on_paths(problem))


def _on_paths(problem: Problem) -> Plan:
    pieces = _pieces(problem)
    try:
        design = mixture.design_of(problem, pieces)
        _ = design.ways
    except NoValidMethod:
        raise
    except NotApplicable:
        with suppress(NotApplicable):
            return _by_table(problem, None, _SHORT)
        raise
    if all(len(rows) == 1 and rows.last * problem.kernel.pace <= _SHORT for rows in pieces):
        with suppress(NotApplicable):
            return _by_table(problem, design, MOST_MOVES)
    if not any(side.sources for side in design.sides) or not _has_other_routes(design):
        return mixture.plan(design)
    try:
        return _by_table(problem, design, MOST_MOVES)
    except NotApplicable as obstacle:
        forced, cause = mixture.plan(design), f"{_OTHER_ROUTES}, and {obstacle}"
    return replace(
        forced,
        findings=(*forced.findings, Finding("every route", "unknown", cause)),
        warnings=(*forced.warnings, f"the value cannot be trusted, and may be too low: {cause}"),
    )


def _pieces(problem: Problem) -> list[Rows]:
    if not problem.about_walks:
        raise NotApplicable("the target involves no walk, so no jump reaches it")
    kernel = problem.kernel
    if problem.targets.curved:
        raise NotApplicable("jumps are forced only toward a target made of half-spaces")
    if kernel.recursion is not None:
        raise NotApplicable("jumps are not forced through a recursion of real states")
    pieces = [problem.aims.rows(piece) for goal in problem.aims.reachable for piece in goal]
    if not any(problem.aims.heavy_rows(rows).any() for rows in pieces):
        raise NotApplicable("no jump toward the target has a heavy tail")
    return pieces


def _by_table(problem: Problem, design: Design | None, most_moves: float) -> Plan:
    guided = replace(plan_guided(problem, "big-jump", most_moves), findings=(_EVERY_ROUTE,))
    with suppress(NotApplicable):
        return mixture.described(guided, design) if design else guided
    return guided


def _has_other_routes(design: Design) -> bool:
    """Whether the light part is lumpy, both as it is and under the tilt at which it would vie with the jumps."""
    kernel, life = design.kernel, life_of(design)
    if kernel.graph.states > 1 and life < math.inf:
        graph = kernel.graph
        entries = graph.by_state((kernel.flux * (graph.source != graph.destination))[None])[0]
        exits = graph.by_state((kernel.weight * (graph.source != graph.destination))[None])[0]
        if np.minimum(entries, exits).min() * max(life, _VISITS**2 / kernel.pace) < 1 / _VISITS:
            return True
    cumulant, exponent = Cumulant(design.light), _BEYOND - design.log_likeliest
    for side in design.sides:
        distance = side.gap - design.speed(side) * (side.last if design.speed(side) > 0 else side.first)
        rare = distance > 0 and not is_steady_along(cumulant, 0 * side.normal, side.normal, 0.0, life)
        if rare and not is_steady(cumulant, side.normal * exponent / distance, life):
            return True
    return False
