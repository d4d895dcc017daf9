"""Chooses among ladder heights, a table of chances, and the mixture that forces jumps.

Ladder heights are fastest, but serve only plain ruin. The table holds every route into a half-space, but its paths
make every move. The mixture serves intersections and far levels, but sees the light part only through one tilt.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.methods.big_jump import ladder, mixture
from lundberg.compiler.methods.big_jump.coarse import life_of
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.tilt.guided import MOST_MOVES, plan_guided
from lundberg.compiler.methods.tilt.steadiness import is_steady, is_steady_along
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan, first_plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.process import Compound

_SHORT = 1e4  # moves in a path, up to which the table is preferred wherever there is a horizon
_BEYOND = 5.0  # a light route matters unless its exponent is this much above that of the jumps
_FEWEST_VISITS, _MIXING = 0.1, 100.0  # in a path's life, or in this many moves: a rarer state is a regime
_FREQUENT = 0.1  # light jumps are frequent if their variance alone accounts for this share of the exponent
_OTHER_ROUTES = "a rare regime or a large light jump gives routes that the forced jumps may miss"
_EVERY_ROUTE = Finding("every route", "holds", "paths follow a table of the event's chance, whatever the mix of tails")


def plan(problem: Problem) -> Plan:
    if problem.request == "paths":
        return _on_paths(problem)
    return first_plan(lambda: ladder.plan(problem), lambda: _on_paths(problem))


def _on_paths(problem: Problem) -> Plan:
    if not problem.about_walks:
        raise NotApplicable("the target involves no walk, so no jump reaches it")
    if problem.kernel.recursion is not None:
        raise NotApplicable("jumps are not forced through a recursion of real states")
    if not problem.targets.curved:
        return _toward_planes(problem)
    from lundberg.compiler.methods.big_jump.curved.enlargement import enlarged
    from lundberg.compiler.methods.big_jump.curved.plan import for_true_hits

    larger = enlarged(problem)
    return for_true_hits(_toward_planes(larger), larger)


def _toward_planes(problem: Problem) -> Plan:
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
    if not problem.budget.alone and problem.event.first == problem.event.last and _scales_a_sum(problem, design):
        raise NotApplicable("a draw scales a random sum, whose own terms no jump would force")  # `factors` tilts them
    if all(len(rows) == 1 and rows.last * problem.kernel.pace <= _SHORT for rows in pieces):
        with suppress(NotApplicable):
            return _by_table(problem, design, MOST_MOVES)
    if not any(side.sources for side in design.sides):
        return mixture.plan(design)
    doubts = [True] if _has_regime(design) else list(_light_leaps(design))
    if not doubts:
        return mixture.plan(design)
    try:
        return _by_table(problem, design, MOST_MOVES)
    except NotApplicable as obstacle:
        forced, cause = mixture.plan(design), f"{_OTHER_ROUTES}, and {obstacle}"
    if not any(doubts):
        return forced
    if not problem.budget.alone and (problem.targets.curved or any(s.radial for s in design.skeleton.shocks)):
        raise NotApplicable(cause)  # splitting forces rare moves too
    return replace(
        forced,
        findings=(*forced.findings, Finding("every route", "unknown", cause)),
        warnings=(*forced.warnings, f"the value cannot be trusted, and may be too low: {cause}"),
    )


def _pieces(problem: Problem) -> list[Rows]:
    pieces = [problem.aims.rows(piece) for goal in problem.aims.reachable for piece in goal]
    if not any(problem.aims.heavy_rows(rows).any() for rows in pieces):
        raise NotApplicable("no jump toward the target has a heavy tail")
    return pieces


def _by_table(problem: Problem, design: Design | None, most_moves: float) -> Plan:
    if problem.targets.curved:
        raise NotApplicable("a curved target has no table of chances")
    guided = replace(plan_guided(problem, "big-jump", most_moves), findings=(_EVERY_ROUTE,))
    with suppress(NotApplicable):
        return mixture.described(guided, design) if design else guided
    return guided


def _scales_a_sum(problem: Problem, design: Design) -> bool:
    laws = (drawing.law for rule in problem.process.rules for drawing in rule.drawings)
    return any(shock.radial for shock in design.skeleton.shocks) and any(isinstance(law, Compound) for law in laws)


def _has_regime(design: Design) -> bool:
    kernel, graph = design.kernel, design.kernel.graph
    if graph.states == 1:
        return False
    changes = graph.by_state((kernel.flux * (graph.source != graph.destination))[None])[0]
    return bool(changes.min() * max(life_of(design), _MIXING / kernel.pace) < _FEWEST_VISITS)


def _light_leaps(design: Design) -> Iterator[bool]:
    """For each plane toward which the light part is not steady, at the tilt by which it would vie with the jumps.

    The value is whether those leaps are rare too. Frequent ones are within the reach of the mixture's own tilt.
    """
    cumulant, exponent, life = Cumulant(design.light), _BEYOND - design.log_likeliest, life_of(design)
    for side in design.sides:
        speed, normal = design.speed(side), side.normal
        distance = side.gap - speed * (side.last if speed > 0 else side.first)
        if distance > 0 and not is_steady(cumulant, normal * exponent / distance, life):
            tilt = min(exponent / distance, design.light.table.tail(normal).edge)
            usual = design.approaches[side].guide.line.bulk.variance * life * tilt**2 / 2
            yield usual < _FREQUENT * exponent or not is_steady_along(cumulant, 0 * normal, normal, 0.0, life)
