"""Takes the importance from the chain's graph if it can be listed, and else from pilot runs."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.random import Generator

from lundberg.compiler.chains.stationary import origins_of
from lundberg.compiler.methods.splitting.blind_spots import blind_spots
from lundberg.compiler.methods.splitting.graph import steer
from lundberg.compiler.methods.splitting.leaning import leaning
from lundberg.compiler.methods.splitting.learning import Lesson, learn
from lundberg.compiler.methods.splitting.schedule import schedule
from lundberg.compiler.methods.splitting.starts import has_rare_starts, learnt_starts
from lundberg.compiler.methods.splitting.tails import FarDraws
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import approximations, interpreter_for
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.stepping.warm_up import Memory, memory_of, warmed
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.methods.plain.by_rules import ByRules, Patience
from lundberg.runtime.methods.splitting.landscape import Landscapes
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.watch import STOP, Watch
from lundberg.runtime.process import ModelFault, Process
from lundberg.runtime.spec import Simulation

_WINDOW = Window(low=0.2, high=1.6, most_copies=256)  # splits early, and far after a leap in importance
_LANES = 8192  # paths moved together: enough to hide Python's overhead
_LEAST_SHARE, _ALL_LEAST_SHARES = 0.04, 0.2  # a rare rule is tried about this often, and all of them together
_MOVES_TO_HORIZON = 4  # at least, so that a rare rule gets its chance in time
_NOISE_STEPS = 20  # Brownian noise covers about one such part of the way to the target in a move
_MEMORIES = (10, 20, 40, 80)  # in a warm-up
_WARM = 0.3  # doubling the warm-up may change the log of the pilots' estimate by this much
_MOST_ESCAPES = 0.75  # narrow ones on a path that hits; with more, single draws decide most hits
_LEAST_PATIENCE = 32  # moves; younger paths cost too little for roulette to repay its variance
_ROUNDS = 50_000, 50_000, 80_000, 150_000  # of trial moves, from which the run's far draws are learnt
_STARTS = 256  # from which the usual noise and the usual distance are judged
_FAINT = 10.0  # a start whose weight is this many e-folds below the event's probability adds nothing
_FAR_STARTS = "the starts that lead to the event are drawn more often than is their due, and weighed to make up for it"
_ON_LEVEL = 1e-9  # a start this near a level, in the walks' scale, is on it and sets no pace


def plan(problem: Problem) -> Plan:
    if memory := memory_of(problem):
        return _plan_with_warm_up(problem, memory)
    with suppress(NotApplicable):
        steering = steer(problem, _by_rules(problem))
        summary = (
            f"splitting on a chain of {steering.states:,} states, with moves steered by its likeliest paths "
            f"after {steering.sweeps:,} sweeps"
        )
        spec = Simulation(PathSampler(steering.proposal, lanes=_LANES))
        detail = f"paths end at the edge of the listed states, which loses a share of about {steering.neglected:.1g}"
        cut = Finding("truncation", "unknown" if steering.warnings else "holds", detail)
        return Plan(
            "splitting", summary, spec, findings=(cut,) if steering.neglected else (), warnings=steering.warnings
        )
    with suppress(NotApplicable):
        scheduled = schedule(problem)
        summary = f"a chain of {len(scheduled.destinations):,} states, with moves steered by the time that is left"
        return Plan("splitting", summary, Simulation(PathSampler(scheduled, lanes=_LANES)))
    return _plan_by_pilots(problem)[0]


def _plan_with_warm_up(problem: Problem, memory: Memory) -> Plan:
    """A rare start takes longer to build up than a usual one, so the warm-up doubles until the estimate stands."""
    earlier = -math.inf
    for memories in _MEMORIES:
        longer, warning = warmed(problem, memory, memories)
        found, log_probability = _plan_by_pilots(longer)
        if log_probability <= earlier + _WARM:
            return replace(found, warnings=(*found.warnings, warning))
        earlier = log_probability
    raise NoValidMethod(
        f"the probability was still rising with a warm-up of {_MEMORIES[-1] * memory.steps:,.0f} steps, so the "
        "stationary start of the real states is out of reach; give them start values"
    )


def _by_rules(problem: Problem) -> ByRules:
    process, watch = problem.process, watch_for(problem.process, problem.event)
    least_share = min(_LEAST_SHARE, _ALL_LEAST_SHARES / max([1, *map(len, process.stages)]))
    crux = math.inf if process.continuous else problem.event.first or watch.last
    return ByRules(interpreter_for(process, watch, least_share, _least_rate(process, watch)), watch, crux=crux)


def _plan_by_pilots(problem: Problem) -> tuple[Plan, float]:
    """The plan, and the log of the pilots' estimate."""
    try:
        return _plan_from_lessons(problem, None)
    except ModelFault as fault:  # perhaps only at a draw that is far rarer than the event
        return _plan_from_lessons(problem, fault)


def _plan_from_lessons(problem: Problem, fault: ModelFault | None) -> tuple[Plan, float]:
    """With far draws, unless they have led to a fault."""
    proposal = _by_rules(problem)
    outcomes = learn(problem, proposal, far=fault is None)
    lessons = [outcome for outcome in outcomes if isinstance(outcome, Lesson)]
    failures = [outcome for outcome in outcomes if not isinstance(outcome, Lesson)]
    if not lessons:
        raise failures[0]
    log_probability = float(np.logaddexp.reduce([lesson.log_probability for lesson in lessons]))
    findings = blind_spots(problem.process, log_probability) or _leap_findings(lessons, log_probability)
    if fault:
        detail = f"no large draws are forced, as they lead to a fault on line {fault.site[0]} ({fault.message})"
        findings += (Finding("far draws", "unknown", detail),)
    if failures:
        detail = f"no pilot path reached {len(failures)} of the target's {len(outcomes)} parts"
        findings += (Finding("every part reached", "unknown", detail),)
    landscapes = tuple(lesson.landscape for lesson in lessons if lesson.landscape)
    patience = Patience(max(2 * max(lesson.late_age for lesson in lessons), _LEAST_PATIENCE))
    stride = min(lesson.stride for lesson in lessons)
    life = sum(lesson.life * math.exp(lesson.log_probability - log_probability) for lesson in lessons)
    importance = Landscapes(landscapes)
    proposal = replace(proposal, patience=patience, importance=importance, stride=stride)
    if not fault:
        seen, rng = reduce(Paths.join, [lesson.seen for lesson in lessons]), pilot_generator(problem.budget)
        proposal, doubts = _with_far_draws(proposal, importance, seen, (log_probability, life), rng)
        findings += doubts
    found = Plan(
        method="splitting",
        summary="splitting, on an importance fitted by pilot runs to the distance from the target",
        spec=Simulation(PathSampler(proposal, _WINDOW, _LANES)),
        findings=findings,
        notes=(
            f"the pilots put the probability near 10^{log_probability / math.log(10):.1f}",
            *[_FAR_STARTS] * (has_rare_starts(proposal) and not fault),
        ),
        warnings=(*approximations(proposal.interpreter), *(f"the value may be too low: {f.detail}" for f in findings)),
    )
    return found, log_probability


def _with_far_draws(
    proposal: ByRules, importance: Landscapes, seen: Paths, guess: tuple[float, float], rng: Generator
) -> tuple[ByRules, tuple[Finding, ...]]:
    if has_rare_starts(proposal) and not importance.landscapes:
        # One move decides, and no importance tells the starts apart, so it is tried from those that lead to hits.
        seen = (
            learnt_starts(FarDraws.searching(*guess).on(proposal), importance, guess[0], rng)
            .on(proposal)
            .start(rng, len(seen))
        )
        seen.log_weight = np.where(seen.log_weight > guess[0] - _FAINT, 0.0, -np.inf)
    proposal = leaning(proposal, importance, seen, guess, _ROUNDS, rng).on(proposal)
    starts = learnt_starts(proposal, importance, guess[0], rng)
    return starts.on(proposal), starts.findings(proposal)


def _least_rate(process: Process, watch: Watch) -> float:
    """Paths split only between moves, so in continuous time idle events keep the moves short."""
    rate = _MOVES_TO_HORIZON / (watch.last or math.inf)
    if process.noise is None:
        return rate
    starts = origins_of(process).draw(np.random.default_rng(0), _STARTS)
    frame = Frame(starts.states, starts.walks)
    covariance = np.array([stacked(row, frame, _STARTS).mean(axis=1) for row in process.noise])
    paces = [
        normal[:-1] @ covariance @ normal[:-1] / distance**2
        for piece, role in zip(watch.pieces, watch.roles, strict=True)
        for normal, level in zip(piece.normals, piece.levels, strict=True)
        if role != STOP and normal[:-1].any()
        if (distance := np.median(np.abs(evaluate(level, frame).max() - normal[:-1] @ starts.walks)))
        > _ON_LEVEL * watch.walk_scales.max()
    ]
    return max(rate, _NOISE_STEPS**2 * min((float(pace) for pace in paces if 0 < pace < math.inf), default=0.0))


def _leap_findings(lessons: list[Lesson], log_probability: float) -> tuple[Finding, ...]:
    escapes = sum(lesson.escapes * math.exp(lesson.log_probability - log_probability) for lesson in lessons)
    if escapes <= _MOST_ESCAPES:
        return ()
    cause = "the pilot's hits rest on a few large moves, so larger ones that count for more may not have come up"
    return (Finding("no single large draw", "unknown", cause),)
