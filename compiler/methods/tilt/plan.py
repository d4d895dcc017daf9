"""Exponential tilting, for light tails: the likeliest way into the target becomes the usual one."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.driven.applies import is_driven, refuse_as_finite
from lundberg.compiler.methods.evident import recurrent_states
from lundberg.compiler.methods.tilt.corners import is_corner
from lundberg.compiler.methods.tilt.cover import cover_of
from lundberg.compiler.methods.tilt.deadlines import deadlines_for
from lundberg.compiler.methods.tilt.finishing import finished
from lundberg.compiler.methods.tilt.memory import remembers_long, require_light_start
from lundberg.compiler.methods.tilt.proposals import covering_mixture, patience_for, steered, tilt_table
from lundberg.compiler.methods.tilt.routes import orders_of, route_to, routes_of_orders
from lundberg.compiler.methods.tilt.steadiness import (
    has_one_route,
    is_near_bound,
    is_steady,
    is_steady_aim,
    rests_on_a_rare_move,
)
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan, first_plan
from lundberg.compiler.problem import Problem, SourcesProblem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count, vector
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.methods.tilt.deadlines import Deadlines
from lundberg.runtime.methods.tilt.mixture import Mixing
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import Simulation

_COLLAMORE = "Collamore (2002), Importance sampling techniques for the multidimensional ruin problem"
_CHAN_LAI = "Chan and Lai (2007), Efficient importance sampling for Monte Carlo evaluation of exceedance probabilities"
_CAHEN = "Cahen, Mandjes and Zwart, Rare event analysis and efficient simulation for a multi-dimensional ruin problem"
_UNSETTLED = "the states remember too long for the steady tilt's exponent and efficiency to describe this query"
_UNSTEADY = "a few rare moves carry the tilt's variance, as when it sits between several routes"
_HEAVY_MEAN = "the drift toward the target rests on the rare jumps of a heavy tail"
_MOST_TESTED = 16  # pieces, from the likeliest, as each test costs a call of the cumulant
_NO_ROULETTE = 1e-300  # as a window's lower end
_MOST_STEERING_TILTS = 400  # every path is held against all of them at each stride
_NEGLIGIBLE = 15.0  # a piece whose exponent is this much above the least gets a tilt, but no steering
_ROUND, _LOOSE = 3.0, 8.0  # from this slack of a cover, spheres of tilts do better; and a table is not to be trusted
_WINDOW = Window(low=0.4, high=1.6)  # narrow, as the bounds are a good importance
_COASTING_WINDOW = Window(low=0.3, high=2.5)
_LANES = 32_768  # paths are grouped by stride, and each group should still fill a block
_MANY_ROUTES, _FEWER_LANES = 8, 4  # each route adds rows to every path, so from this many the lanes are divided
_MOST_ENTRIES = 4_000_000  # tilts × moves, which bounds the memory
_NEARBY = 1.02  # the eigenvector must exist a little beyond the tilt too, or it is nearly singular there
_OVERDUE = 4  # times an order's likeliest duration, which few tilted paths exceed
_ORDERS_SHOWN = 6  # all those of three goals


def plan(problem: Problem) -> Plan:
    if problem.has_walks_to_tilt and (summed := problem.of_sources):
        return first_plan(lambda: _for_sources(summed), lambda: _for_one_chain(problem))
    return _for_one_chain(problem)


def _for_one_chain(problem: Problem) -> Plan:
    if is_driven(problem):
        from lundberg.compiler.methods.tilt.driven.plan import plan_driven

        return first_plan(lambda: refuse_as_finite(problem), lambda: plan_driven(problem))
    if not problem.has_walks_to_tilt:
        raise NotApplicable("the target involves no walk, so there is nothing to tilt")
    if len(problem.event.goals) > 1 or problem.targets.curved:
        require_eigenvector(problem)
        return _for_several_goals(problem) if len(problem.event.goals) > 1 else _for_curves(problem)
    try:
        require_eigenvector(problem)
        aims = sorted(problem.aims.each, key=lambda aim: aim.exponent)
    except NoValidMethod:
        raise
    except NotApplicable as refusal:  # a table needs no eigenvector
        with suppress(NotApplicable):
            if not any(problem.aims.heavy_rows(problem.aims.rows(p)).any() for p in problem.aims.reachable[0]):
                return _by_table(problem, [], str(refusal))
        raise
    return _for_corner(problem, aims) if is_corner(problem, aims) else _for_polyhedra(problem, aims)


def require_eigenvector(problem: Problem) -> None:
    """The eigenvector is positive only at tilts where the closed class outgrows the states that lead into it."""
    if recurrent_states(problem.kernel).all():
        return
    aims = problem.aims
    thetas = [aims.at(piece).tilt.theta[0] for goal in aims.reachable for piece in goal]
    if (
        problem.targets.curved
        or not all(theta.any() for theta in thetas)
        or np.isinf(aims.cumulant.at(_NEARBY * np.array(thetas)).value).any()
    ):
        raise NotApplicable("the states are not irreducible, and the hit may come before the chain has settled")


def _for_corner(problem: Problem, aims: list[Aim]) -> Plan:
    from lundberg.compiler.methods.tilt.corners.plan import plan_corner

    return plan_corner(problem, aims[0], lambda: _for_polyhedra(problem, aims))


def _for_sources(problem: SourcesProblem) -> Plan:
    from lundberg.compiler.methods.tilt.coasting import coasting_for

    if len(problem.event.goals) > 1 or problem.targets.curved:
        raise NotApplicable("many independent sources are tilted only toward one target, and a linear one")
    aims, sources = sorted(problem.aims.each, key=lambda aim: aim.exponent), problem.sources
    if not aims:
        raise NotApplicable("no mix of the model's moves reaches the target")
    relevant, many = _relevant(problem, aims), f"{len(sources.parts)} independent sources"
    plan = _steady_tilt(problem, aims, relevant)
    note = f"Λ is the sum of the cumulants of {many}, and r is the product of their eigenvectors."
    plan = replace(plan, summary=f"{plan.summary}, of {many}", notes=(note,))
    trusted = problem.event.last == math.inf and all(is_steady_aim(problem.aims.cumulant, aim) for aim in relevant)
    starts = sources.log_totals(sources.log_start + aims[0].tilt.log_right[0])[sources.firsts]
    log_bound = float(starts.sum()) - aims[0].exponent
    if len(aims) == 1 and (coasting := coasting_for(problem, aims[0])):
        sampler, first = PathSampler(coasting, _COASTING_WINDOW), coasting.start(pilot_generator(problem.budget), 100)
        log_bound = float(log_sum(first.log_weight + coasting.log_importance(first))) - math.log(len(first))
        plan = replace(plan, spec=Simulation(sampler), summary=f"{plan.summary}, which coast as they near the target")
    plan = replace(plan, log_asymptote=log_bound)
    return plan if trusted else _doubted(problem, plan, "many sources have no table of chances")


def _relevant(problem: Problem, aims: list[Aim]) -> list[Aim]:
    """Those that are not negligible. Raises `NotApplicable` if any needs a big jump."""
    for aim in aims:
        if aim.needs_jump:
            tails = map(problem.kernel.table.tail, problem.aims.rows(aim.piece).normals)
            law = next(tail.law for tail in tails if tail.heavy)
            raise NotApplicable(f"the tail of {law} toward the target is heavy, so no tilt exists")
    return [aim for aim in aims if aim.exponent <= aims[0].exponent + _NEGLIGIBLE]


def _for_polyhedra(problem: Problem, aims: list[Aim]) -> Plan:
    cumulant, relevant = problem.aims.cumulant, _relevant(problem, aims)
    tested, obstacle = relevant[:_MOST_TESTED], ""
    heavy = any(map(_leans_on_a_heavy_mean, tested))
    steady = not heavy and all(is_steady_aim(cumulant, aim) for aim in tested)
    changing = _changing_with_time(problem, aims) if steady else None
    if changing or not steady or any(rests_on_a_rare_move(cumulant, aim) for aim in tested):
        try:
            return _by_table(problem, aims, _UNSETTLED if steady else _HEAVY_MEAN if heavy else _UNSTEADY)
        except NotApplicable as refusal:
            obstacle = str(refusal)
    if steady:
        return changing or _steady_tilt(problem, aims, relevant)
    return _doubted(problem, _changing_with_time(problem, aims) or _steady_tilt(problem, aims, relevant), obstacle)


def _leans_on_a_heavy_mean(aim: Aim) -> bool:
    """The tilt leaves a heavy row to its mean drift, which the jumps within a horizon may never come near."""
    return aim.rows.last < math.inf and len(aim.rows) < len(aim.piece.levels)


def _by_table(problem: Problem, aims: list[Aim], cause: str) -> Plan:
    from lundberg.compiler.methods.tilt.guided import MOST_MOVES, plan_guided

    guided = plan_guided(problem, "tilt", MOST_MOVES, aims)
    return replace(
        guided,
        findings=(Finding("every route", "holds", f"{cause}, so paths follow a table of the event's chance"),),
        notes=(f"The steady tilt below is not the one that runs: {cause}.", *guided.notes),
        log_asymptote=float(np.logaddexp.reduce([-aim.exponent for aim in aims])) if aims else None,
    )


def _doubted(problem: Problem, plan: Plan, obstacle: str) -> Plan:
    """Weights are at most the bound, so a tilt can miss little if a pilot finds the probability near that bound."""
    assert isinstance(plan.spec, Simulation) and isinstance(plan.spec.sampler, PathSampler)
    if has_one_route(problem.kernel):
        return plan
    sampler, log_bound = plan.spec.sampler, plan.log_asymptote
    if isinstance(sampler.proposal, Deadlines):
        log_bound = float(log_sum((sampler.proposal.log_bounds[:, 0] + problem.kernel.log_start).ravel()))
    if log_bound is not None and is_near_bound(sampler, log_bound, problem.budget):
        return plan
    if problem.kernel.recursion:  # splitting forces the rare draws of a real state's noise
        raise NotApplicable(_UNSTEADY)
    if problem.kernel_watch.last < math.inf:
        sampler = replace(sampler, window=replace(sampler.window, low=_NO_ROULETTE))
    cause = f"{_UNSTEADY}, and {obstacle}"
    return replace(
        plan,
        spec=Simulation(sampler),
        findings=(*plan.findings, Finding("every route", "unknown", cause)),
        warnings=(*plan.warnings, f"the value cannot be trusted, and may be too low: {cause}"),
    )


def _steady_tilt(problem: Problem, aims: list[Aim], relevant: list[Aim]) -> Plan:
    best = aims[0]
    for aim in relevant:
        require_light_start(problem, aim.tilt)
    room = min(_MOST_STEERING_TILTS, _MOST_ENTRIES // len(problem.kernel.weight)) // len(aims)
    routes = [route_to(problem.aims.cumulant, aim, room if i < len(relevant) else 0) for i, aim in enumerate(aims)]
    steering = any(len(route.tilts) > 1 for route in routes)

    summary = f"exponential tilting by θ = {vector(_walk_part(problem, best.tilt.theta[0]))}"
    if len(aims) > 1:
        summary = f"exponential tilting, with a mixture over {count(len(aims), 'piece')} of the target"
    elif not best.multipliers.any():
        summary = "untilted paths, as the event is not exponentially rare"
    proposal = finished(steered(problem, routes, patience_for(problem, relevant)), problem, best)
    return Plan(
        "tilt",
        summary + (", steered as the path goes" if steering else ""),
        Simulation(PathSampler(proposal, _WINDOW, _LANES if len(routes) < _MANY_ROUTES else _LANES // _FEWER_LANES)),
        source=_COLLAMORE,
        warnings=tuple(_warnings(problem, best)),
        log_asymptote=float(np.logaddexp.reduce([-aim.exponent for aim in aims])),
        state_values=problem.kernel.values,
        likeliest=_straight_path(problem, best.displacement, best.time),
    )


def _changing_with_time(problem: Problem, aims: list[Aim]) -> Plan | None:
    """For the cases in which the eigenfunction at the hit would make the steady tilt's weights vary wildly."""
    if problem.kernel.recursion and problem.kernel.graph.states == 1 and remembers_long(problem, aims[0]):
        from lundberg.compiler.methods.tilt.driven.plan import plan_driven

        with suppress(NotApplicable):
            return plan_driven(problem)
    if not (proposal := deadlines_for(problem, aims)):
        return None
    return Plan(
        "tilt",
        "exponential tilting that changes with the time left until the hit",
        Simulation(PathSampler(proposal)),
        source=_COLLAMORE,
        findings=(Finding("time to settle", "holds", f"{_UNSETTLED}, so the tilt changes with the time left"),),
        notes=(f"The steady tilt below is not the one that runs: {_UNSETTLED}.",),
        log_asymptote=-aims[0].exponent,
        state_values=problem.kernel.values,
    )


def _warnings(problem: Problem, best: Aim) -> list[str]:
    warnings = []
    if best.on_edge:
        warnings.append("the tilt lies on the edge of the cumulant's domain, so the weights vary more than usual")
    wandering = problem.kernel.without_drift(best.rows.normals, best.rows.slopes).any() and not best.multipliers.any()
    if wandering and problem.event.stop is None and problem.event.last == math.inf:
        warnings.append("without drift some hits come too late to simulate, so the interval may be too short")
    return warnings


def _for_curves(problem: Problem) -> Plan:
    _ = problem.kernel_watch  # refuses noise at a curved boundary before any search
    cover = cover_of(problem.aims)
    require_light_start(problem, cover.tilts)
    mixing: Mixing = tilt_table(problem, cover.tilts, cover.log_weights)
    tilts, loose = count(len(cover.tilts) - 1, "tilt"), cover.slack > _LOOSE
    if cover.slack > _ROUND and problem.kernel.gaussian:
        from lundberg.compiler.methods.tilt.shells import shells_for

        mixing = shells = shells_for(problem.aims, cover)
        tilts, loose = f"{count(len(shells.radii) - 1, 'sphere')} of tilts", False
    searched = (
        f"searched, not proved: rays and climbs from many starts found {len(cover.points):,} points of the target, "
        f"covered by {tilts}; an untilted share of paths keeps the estimate unbiased if a region was missed"
    )
    warning = "the target has more dominating points than the mixture can cover, so the value may be too low"
    covering = Plan(
        "tilt",
        f"exponential tilting, with a mixture of {tilts} to cover the curved target",
        Simulation(PathSampler(covering_mixture(problem, cover, mixing))),
        warnings=(warning,) if loose else (),
        source=_CHAN_LAI,
        findings=(Finding("the mixture covers the target", "unknown", searched),),
        notes=(
            f"The cheapest point found has the tilt θ = {vector(_walk_part(problem, cover.tilts.theta[0]))}, "
            f"the time {cover.times[0]:.4g} and the exponent {cover.exponent:.4g}.",
        ),
        log_asymptote=-cover.exponent,
        state_values=problem.kernel.values,
        likeliest=_straight_path(problem, cover.tilts.drift[0] * cover.times[0], float(cover.times[0])),
    )
    steady = is_steady(problem.aims.cumulant, cover.tilts.theta[0], float(cover.times[0]))
    return covering if steady else _doubted(problem, covering, "a curved target has no table of chances")


def _for_several_goals(problem: Problem) -> Plan:
    if problem.targets.curved:
        raise NotApplicable("tilting toward several targets needs each of them to be linear")
    orders = sorted(orders_of(problem.aims), key=lambda order: order.exponents[0])
    require_light_start(problem, orders[0].tilts)
    single = [problem.aims.at(piece) for goal in problem.aims.reachable for piece in goal]
    patience = patience_for(problem, single) * len(problem.event.goals) + _OVERDUE * max(order.time for order in orders)
    notes = tuple(
        f"Order {' then '.join(f'target {goal + 1}' for goal, _ in order.steps)}: exponent {order.exponents[0]:.6g}, "
        f"tilts {' then '.join(vector(_walk_part(problem, theta)) for theta in order.tilts.theta)}."
        for order in orders[:_ORDERS_SHOWN]
    )
    ordered = Plan(
        "tilt",
        f"exponential tilting that changes at each hit, with a mixture over {count(len(orders), 'order')} of the hits",
        Simulation(PathSampler(steered(problem, routes_of_orders(orders), patience), _WINDOW, _LANES)),
        source=_CAHEN,
        notes=notes,
        log_asymptote=-float(orders[0].exponents[0]),
        state_values=problem.kernel.values,
    )
    steady = all(is_steady_aim(problem.aims.cumulant, aim) for aim in single[:_MOST_TESTED])
    return ordered if steady else _doubted(problem, ordered, "several targets have no table of chances")


def _walk_part(problem: Problem, values: Floats) -> Floats:
    return values[: len(problem.process.walks)]


def _straight_path(problem: Problem, displacement: Floats, time: float) -> tuple[Floats, Floats] | None:
    origin, moved = problem.aims.origin, problem.kernel.in_walks(displacement)
    return (np.array([0.0, time]), np.c_[origin, origin + moved]) if np.isfinite(moved).all() else None
