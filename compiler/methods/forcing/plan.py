"""The plan: forced paths from the start, or for a mean time to failure a ratio over cycles."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.methods.exact.question import polynomial_in_time
from lundberg.compiler.methods.forcing.clocks import home_of, unguided, with_far_draws
from lundberg.compiler.methods.forcing.pilot import OPEN, ForcingLesson, learn
from lundberg.compiler.plan import Budget, Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count
from lundberg.runtime.formulas.expr import Const
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.methods.forcing.lifetime import Lifetime
from lundberg.runtime.methods.forcing.proposal import ForcedJumps
from lundberg.runtime.methods.plain.by_rules import Patience
from lundberg.runtime.numerics.logs import effective_size
from lundberg.runtime.spec import Simulation

_WINDOW = Window(low=0.5, high=math.inf)  # roulette for the very old, and no splitting
_LANES = 2048
_EVEN_SHARE = 0.1  # the most; long paths get less, so that about one of their moves is picked evenly
_FAR_FACTOR = 2  # times that share of the jumps have a draw forced, as about every other move is a jump
_MOST_MOVES = 5000  # of a usual path
_PATIENCE, _LEAST_PATIENCE = 20, 200  # times the usual moves, and moves, after which a path may be endless
_TRIAL_ROOTS, _TRIAL_MOVES, _FEWEST_HITS = 1500, 100, 5  # paths this short are tried, and must be worth so many hits
_TRIAL_CYCLES, _CYCLE_MOVES, _TRIAL_SHARE = 300, 200, 0.2  # all must end in so many moves, with this even share


def plan(problem: Problem) -> Plan:
    proposal = unguided(problem)
    if found := _by_cycles(problem, proposal):
        return found
    lesson = learn(proposal, problem.budget)
    sampler = _sampler(proposal, lesson)
    if not problem.budget.alone and lesson.moves < _TRIAL_MOVES:
        _require_even_weights(sampler, problem.budget)
    return _plan_of(Simulation(sampler), lesson, "")


def _require_even_weights(sampler: PathSampler, budget: Budget) -> None:
    logs = sampler.sample(pilot_generator(budget).spawn(1)[0], _TRIAL_ROOTS, budget.deadline).log_weights
    if effective_size(logs) < _FEWEST_HITS:
        raise NotApplicable("a trial's weights are very uneven, so the modes miss what makes the event rare")


def _sampler(proposal: ForcedJumps, lesson: ForcingLesson) -> PathSampler:
    if lesson.moves > _MOST_MOVES:
        raise NotApplicable(f"a path makes more than {_MOST_MOVES:,} moves before the event is decided")
    endless = proposal.clocks.last == math.inf
    patience = Patience(_PATIENCE * lesson.moves + _LEAST_PATIENCE if endless else math.inf)
    share = min(_EVEN_SHARE, 1 / (lesson.moves + 2 * lesson.depth))
    guided = replace(
        with_far_draws(proposal, _FAR_FACTOR * share), guide=lesson.guide, even_share=share, patience=patience
    )
    return PathSampler(guided, _WINDOW, _LANES)


def _plan_of(spec: Simulation, lesson: ForcingLesson, ending: str, *findings: Finding) -> Plan:
    modes = count(len(lesson.guide.modes) - 1, "mode")
    clocks = Finding("clocks", "holds", "between jumps the walks move in straight lines, so each window is known")
    notes = (
        "In a window, rule j fires first with the chance p_j = ∫ r_j(s) exp(−H(s)) ds, where H integrates all rates",
        f"It is picked in proportion to p_j × the chance of the event afterwards, which a pilot found for {modes}",
    )
    summary = f"rare jumps are forced inside their windows{ending}"
    return Plan("forcing", summary, spec, findings=(clocks, *findings), notes=notes)


def _by_cycles(problem: Problem, proposal: ForcedJumps) -> Plan | None:
    """None unless the mean time to a sure hit is asked, and paths keep coming back to the start."""
    event = problem.event
    if event.value is None or event.stop or event.first > 0 or event.last < math.inf or len(event.goals) > 1:
        return None
    terms = [float(term.value) if isinstance(term, Const) else None for term in polynomial_in_time(event.value) or ()]
    if len(terms) != 2 or terms[0] is None or terms[1] is None or not (home := home_of(problem, proposal)):
        return None
    cycling = replace(proposal, home=home)
    timing = replace(cycling, times_cycles=True, even_share=_TRIAL_SHARE, patience=Patience(limit=_CYCLE_MOVES))
    trial = PathSampler(timing, OPEN).sample(pilot_generator(problem.budget), _TRIAL_CYCLES, problem.budget.deadline)
    if np.isinf(trial.log_weights).any():
        return None
    lesson = learn(cycling, problem.budget)
    hits = _sampler(replace(cycling, watch=replace(cycling.watch, formula=None)), lesson)
    share = min(_EVEN_SHARE, 1 / lesson.moves) / 2
    timing = replace(with_far_draws(timing, share), even_share=share, patience=Patience(_CYCLE_MOVES))
    lifetime = Lifetime(hits, PathSampler(timing, _WINDOW, _LANES), lesson.log_chance, terms[0], terms[1])
    detail = f"each of {_TRIAL_CYCLES} pilot paths, with rare jumps forced, hit or came back to the start"
    ending = ", in cycles from the start, whose mean length is divided by their chance of a hit"
    return _plan_of(Simulation(lifetime), lesson, ending, Finding("cycles", "holds", detail))
