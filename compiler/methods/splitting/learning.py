"""Learns an importance by turns: a pilot runs on the last fit, and its family tree gives the next."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.methods.splitting.fitting import disagreement, fit, judge
from lundberg.compiler.methods.splitting.forecasting import forecast_for
from lundberg.compiler.methods.splitting.leaning import leaning
from lundberg.compiler.methods.splitting.margins import features_for
from lundberg.compiler.methods.splitting.scouting import Tree, Unreached, scout
from lundberg.compiler.methods.splitting.starts import for_a_pilot
from lundberg.compiler.methods.splitting.tails import FarDraws
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.targets.conditions import Clause, clauses_of
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.expr import FALSE, TRUE, Expr, Time, operands_of
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Landscape, Landscapes
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.process import Event

_FIRST_SIZE = 1500  # paths; the first pilot has no guide, and need only find the way
_MOST_PILOTS = 7  # fits that still disagree by then are used as they are, at a cost in variance
_AGREED = 0.7  # the change in log v at which another pilot is not worth its time
_PILOT_STEPS, _LEAST_SIZE, _MOST_SIZE = 1.5e6, 500, 8000  # of a guided pilot
_ROUNDS = 30_000, 30_000, 30_000  # of trial moves, from which the next pilot's far draws are learnt
_MOST_ROUTES = 4  # each part of a target takes pilots of its own, so more are learnt as one
_FIRST_GUESS, _FIRST_STRIDE = -60.0, 4  # the log probability for which the first pilot's far draws are made
_BOLD_GUESS, _BOLD_SIZE = -500.0, 30_000  # for a second try, where the first found no way
_FIRST_LIFE = 500.0  # moves, unless the horizon comes sooner
_MOST_STRIDE = 16  # moves between two looks by the window; a look costs time
_STRIDE_VARIANCE = 0.6  # of log v in a stride, so that weights stray about as far as the window allows


@dataclass(frozen=True)
class Lesson:
    """What the pilots found about one way into the target."""

    landscape: Landscape | None  # None if every hit came in the first move
    log_probability: float
    life: float  # the mean number of moves to a hit
    late_age: float  # nearly all hits came within this many moves
    stride: int  # the moves in which the importance changes enough to be worth a look
    escapes: float  # see `judge`
    seen: Paths


def learn(problem: Problem, proposal: ByRules, far: bool) -> list[Lesson | Unreached]:
    """Each part of a small union is learnt by itself, or the pilot could follow the nearest and miss the likeliest."""
    rng, lessons = pilot_generator(problem.budget), list[Lesson | Unreached]()
    for event in _routes(problem.event):
        route = replace(proposal, watch=watch_for(problem.process, event))
        try:
            lessons.append(_learn_route(route, event, far, rng, problem.budget.deadline))
        except Unreached as failure:
            lessons.append(failure)
    return lessons


def _routes(event: Event) -> list[Event]:
    clauses = (clause for part in operands_of("or", event.goals[0]) for clause in clauses_of(part))
    parts = [_condition(clause, waits=event.first > 0) for clause in clauses]
    if len(event.goals) > 1 or not 0 < len(parts) <= _MOST_ROUTES:
        return [event]
    if event.first > 0:
        return [replace(event, goals=(part,)) for part in parts]
    return [
        replace(event, goals=(part,), stop=apply("or", event.stop or FALSE, *parts[:place], *parts[place + 1 :]))
        for place, part in enumerate(parts)
    ]


def _condition(clause: Clause, waits: bool) -> Expr:
    """A ratio such as `S / t` brings the row `t > 0`, which in a later window only blurs the distance."""
    rows = [
        apply("lt" if row.strict else "le", row.level, apply("add", *(apply("mul", c, x) for x, c in row.coefficients)))
        for row in clause.rows
        if not (waits and row.coefficients == ((Time(), number(1)),) and row.level == number(0))
    ]
    return apply("and", TRUE, *clause.guards, *rows, *clause.curves)


def _learn_route(proposal: ByRules, event: Event, far: bool, rng: Generator, deadline: float) -> Lesson:
    features = features_for(proposal, event, rng)
    landscape: Landscape | None = None
    earlier: Tree | None = None
    size, stride, escapes, life = _FIRST_SIZE, 1, 0.0, min(_FIRST_LIFE, max(proposal.crux, 1.0))

    def pilot(draws: FarDraws, stride: int, log_probability: float, size: int) -> Tree:
        moving = replace(draws.on(proposal) if far else proposal, stride=stride)
        if far:
            moving = for_a_pilot(moving, Landscapes((landscape,) if landscape else ()), log_probability, rng)
        return scout(moving, features, landscape, size, event.first, log_probability, rng, deadline)

    try:
        tree = pilot(FarDraws.searching(_FIRST_GUESS, life), _FIRST_STRIDE, _FIRST_GUESS, size)
    except Unreached:
        size = int(np.clip(_PILOT_STEPS / life, size, _BOLD_SIZE))
        tree = pilot(FarDraws.searching(_BOLD_GUESS, life), 1, _BOLD_GUESS, size)
    if tree.thinning == 1 and (forecast := forecast_for(proposal, event, features, tree.seen, rng)):
        features = replace(features, forecast=forecast)
        tree = replace(tree, values=features.of(tree.seen)[:, len(tree.seen) - len(tree.hits) :])
    for pilots_left in reversed(range(_MOST_PILOTS)):
        guess = tree.log_probability, tree.life
        if not tree.hits.any():
            break
        guide, landscape = landscape, fit(tree.pooled(earlier) if earlier else tree, features, rng)
        variance, escapes = judge(tree, landscape)
        stride = int(np.clip(_STRIDE_VARIANCE / max(variance, 1e-9), 1, _MOST_STRIDE))
        size = int(np.clip(_PILOT_STEPS / tree.moves, _LEAST_SIZE, min(2 * size, _MOST_SIZE)))
        if not pilots_left or (guide and disagreement(tree, guide, landscape) < _AGREED):
            break
        earlier, draws = tree if guide else None, FarDraws.searching(*guess)
        if far:
            learnt = leaning(proposal, Landscapes((landscape,)), tree.seen, guess, _ROUNDS, rng)
            draws = replace(draws, situations=learnt.situations, leanings=learnt.leanings)
        tree = pilot(draws, stride, tree.log_probability, size)
    return Lesson(landscape, *guess, tree.late_age if event.last == math.inf else math.inf, stride, escapes, tree.seen)
