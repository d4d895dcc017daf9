"""Steers whole paths where they end soon, and one excursion where they keep coming home."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply, linear_form
from lundberg.compiler.chains.dependence import event_formulas, part_moving, require_chain, state_indices
from lundberg.compiler.chains.traffic import is_recurrent
from lundberg.compiler.methods.steering.gauging import Gauged, gauged
from lundberg.compiler.methods.steering.homes import find_home, judge_returns, require_ends
from lundberg.compiler.methods.steering.pilot import Round
from lundberg.compiler.methods.steering.routes import dooms, is_at
from lundberg.compiler.plan import Budget, Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import FALSE, ZERO, Const, Expr, Time, Walk, leaves, uses
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.methods.steering.cycles import Excursions, HomeState, MeanTime, OverManyCycles, WithinHorizon
from lundberg.runtime.methods.steering.proposal import SteeredMoves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Event, Process
from lundberg.runtime.spec import Sampler, Simulation

_SOURCE = "L'Ecuyer and Tuffin (2011); Dupuis, Sezer and Wang (2007)"
_WINDOW = Window(low=1e-300)  # no roulette: it would end the very paths on a route that v underrates
_CELLS, _FEWEST_LANES, _MOST_LANES = 150_000, 256, 4096  # readings of routes that stay in the cache, and their paths
_FEW_STATES = 40_000  # splitting lists so many in a moment, and its v is then exact
_POOR = 0.45  # an evenness below which the weights are not to be trusted
_POOR_IF_LOOSE, _HOPELESS = 0.7, 0.05  # the same for the best of many loose fits, and one that is not worth a run
_LOG_NEGLIGIBLE = -7.0  # of the answer: a path of less weight would add little even if it were sure to hit
_LONGEST_PLIANT = 1000  # moves of the straightest way, past which a second training is dear and settles too low
_PATIENCE = 4  # times the moves of the longest pilot path, after which roulette begins
_SHORT_STROLL, _LONGEST_STROLL = 500, 30_000  # moves of an ordinary path up to the horizon
_MEMORIES, _CYCLES = 3, 50  # of the longest return, and of a cycle as time sees it, that make a horizon long
_RARE_IN_A_CYCLE = 1e-4  # with a greater chance, the hits are no Poisson stream to that precision
_MOST_CYCLES, _TRIAL_ROOTS = 16, 128


@dataclass(frozen=True)
class _Subject:
    """The part of the model that bears on the event."""

    process: Process
    event: Event  # its stop includes the dooms
    budget: Budget

    @property
    def start(self) -> Floats:
        return np.array([state.start for state in self.process.states], dtype=np.float64)

    def gauged(self, home: Floats | None = None) -> Gauged:
        back = FALSE if home is None else is_at(self.process, dict(enumerate(home.tolist())))
        return gauged(self.process, self.event.goals[0], apply("or", self.event.stop or FALSE, back))


def plan(problem: Problem) -> Plan:
    subject, rng = _subject(problem), pilot_generator(problem.budget)
    event, whole = subject.event, subject.gauged()
    start = whole.at(subject.start[:, None])
    _require_many_states(subject, whole)
    ends = event.stop is not None and event.last == math.inf
    if not ends and (home := find_home(whole.chain, start[:, 0], rng, problem.budget.deadline)) is not None:
        return _by_cycles(subject, home, rng)
    if event.value is not None and (problem.process.walks or len(subject.start) < len(problem.process.states)):
        raise NotApplicable("a mean is steered only in a model all of whose states bear on it, and that has no walk")
    found, best = _trained(whole, start, subject, False, rng)
    timed = event.last < math.inf or uses(event.value or ZERO, Time)
    return replace(found, spec=Simulation(_sampler(replace(best.proposal, timed=timed, formula=event.value))))


def plan_entries(problem: Problem) -> Plan:
    """For the paths that leave the model's start, and meet the goal before they are back. They hold the gauges."""
    subject, rng = _subject(problem, whole=True), pilot_generator(problem.budget)
    own = subject.gauged(subject.start)
    _require_many_states(subject, own)
    start = own.at(subject.start[:, None])
    found, best = _trained(own, start, subject, True, rng)
    judge_returns(_home(own, start[:, 0]), start[:, 0], best.visits, best.life, rng, problem.budget.deadline)
    return found


def _subject(problem: Problem, whole: bool = False) -> _Subject:
    event, read = problem.event, leaves(*event_formulas(problem.event))
    if any(isinstance(leaf, Walk) for leaf in read) or any(uses(c, Time) for c in (*event.goals, event.stop or FALSE)):
        raise NotApplicable("the query needs more than the states")
    if len(event.goals) > 1 or event.first > 0 or event.last <= 0:
        raise NotApplicable("the query is not for the first hit of one target")
    part = part_moving(problem.process, range(len(problem.process.states)) if whole else state_indices(read))
    require_chain(part.process)
    process = replace(part.process, walks=(), drift=(), noise=None)
    if not all(isinstance(state.start, int | float) for state in process.states):
        raise NotApplicable("the start is random")
    if len(process.stages) != 1:
        raise NotApplicable("a step runs several rules in turn, so its moves cannot be weighed one by one")
    goal = part.translate(event.goals[0])
    stop = apply("or", part.translate(event.stop or FALSE), *dooms(process, goal))
    value = event.value and part.translate(event.value)
    subject = _Subject(
        process, replace(event, goals=(goal,), stop=None if stop == FALSE else stop, value=value), problem.budget
    )
    if holds(apply("or", goal, stop), Frame(subject.start)):
        raise NotApplicable("the start settles the event")
    return subject


def _require_many_states(subject: _Subject, own: Gauged) -> None:
    reach = own.reach(own.at(subject.start[:, None])[:, 0])
    size = sum(math.log(min(state.high - state.low, reach) + 1) for state in subject.process.states)
    if size <= math.log(_FEW_STATES) and not subject.budget.alone:
        raise NotApplicable("the states that matter are few enough to list")


def _trained(own: Gauged, origins: Floats, subject: _Subject, departs: bool, rng: Generator) -> tuple[Plan, Round]:
    """The plan for paths from the first origin, and the pilot round whose proposal, made ready for a run, it has."""
    from lundberg.compiler.methods.steering.training import Training

    last = subject.event.last
    starts = np.repeat(origins, _TRIAL_ROOTS // origins.shape[1], axis=1)
    lingering = require_ends(own.chain, starts, last, own.reach(origins[:, 0]), rng, subject.budget.deadline)
    rounds, tried = list[Round](), list[tuple[Round, Training]]()
    for pliant in (False, True):
        training = Training(own, origins, last, departs, pliant, rng, subject.budget.deadline)
        tried.append((training.run(lingering), training))
        rounds += training.rounds
        if not training.queues or training.rounds[0].life > _LONGEST_PLIANT or tried[-1][0].evenness(rounds) >= _POOR:
            break
    best, training = max(tried, key=lambda pair: pair[0].evenness(rounds))
    if not best.hit.any():
        raise NotApplicable("no pilot path that it steered reached the target")
    require_ends(
        own.chain, best.visits.thinned(rng, _TRIAL_ROOTS).gauges, last, best.life, rng, subject.budget.deadline
    )
    evenness = best.evenness(rounds)
    detail = (
        f"a pilot's weights have a relative variance of {best.variance:.2g}, and {best.hit.mean():.0%} of its paths hit"
    )
    doubts: tuple[str, ...] = ()
    if evenness < (_POOR_IF_LOOSE if training.sliced or training.pliant else _POOR):
        detail = f"the fitted chance is poor, as ordinary weights carry only {evenness:.0%} of a pilot's mean"
        doubts = (f"do not trust the value: {detail}, so it may be too low",)
        if not subject.budget.alone or evenness < _HOPELESS:
            raise NotApplicable(detail)
    log_mean = best.log_mean(rounds)
    proposal = replace(
        best.proposal,
        last=last,
        patience=_PATIENCE * float(best.moves.max()),
        log_anchor=min(max(best.log_start, log_mean), 0.0),
        log_floor=log_mean + _LOG_NEGLIGIBLE,
    )
    routes = count(proposal.products.log_factors.shape[1], "product")
    found = Plan(
        method="steering",
        summary=f"moves steered by v(next) / v(here), where v is a sum of {routes} fitted to the rules",
        spec=Simulation(_sampler(proposal)),
        source=_SOURCE,
        findings=(Finding("even weights", "fails" if doubts else "holds", detail),),
        notes=(f"v was fitted to v = Pv in {len(rounds)} rounds of pilot paths, of about {best.life:,.0f} moves",),
        warnings=doubts,
    )
    return found, replace(best, proposal=proposal)


def _sampler(proposal: SteeredMoves) -> PathSampler:
    chain = proposal.chain
    width = len(chain.gauge_of) * proposal.products.log_factors.shape[1] + len(chain.moves) * len(chain.watched)
    return PathSampler(proposal, _WINDOW, min(max(_CELLS // width, _FEWEST_LANES), _MOST_LANES))


def _home(own: Gauged, gauges: Floats) -> HomeState:
    return HomeState(own.chain, gauges, math.log(own.chain.options(gauges[:, None]).rates.sum()))


def _by_cycles(subject: _Subject, states: Floats, rng: Generator) -> Plan:
    event, deadline, own = subject.event, subject.budget.deadline, subject.gauged(states)
    place = subject.process.describe(states.tolist())
    log_factor = _log_factor(event.value)
    if (event.value is None) == (event.last == math.inf) or log_factor is None:
        raise NotApplicable(f"paths keep returning to where {place}, and cycles give only `within` and the mean of `t`")
    elsewhere = not np.array_equal(states, subject.start)
    origins = own.at(np.column_stack([states, subject.start][: 1 + elsewhere]))
    found, best = _trained(own, origins, subject, True, rng)
    home, start = _home(own, origins[:, 0]), origins[:, -1]
    from_start = replace(best.proposal, origin=start, departs=False, log_anchor=0.0, log_floor=-math.inf)
    first = _sampler(from_start) if elsewhere else None
    excursions = Excursions(home, _sampler(best.proposal), start, first)
    pace = home.stroll(rng, np.repeat(origins[:, :1], _TRIAL_ROOTS, axis=1), deadline, most_moves=_LONGEST_STROLL // 10)
    moves = event.last * pace.moves.sum() / pace.times[pace.times < math.inf].sum()
    sampler: Sampler = WithinHorizon(excursions, event.last)
    findings, how = found.findings, "times an ordinary path's time there"
    if moves > _SHORT_STROLL:
        try:
            sampler = _over_cycles(subject, excursions, best, log_factor, rng)
        except NotApplicable:
            if moves > _LONGEST_STROLL:
                raise
        else:
            finding = _recurrence(subject, place)
            findings, how = (*findings, finding), "over the mean length of a cycle"
            found = replace(found, warnings=(*found.warnings, *[finding.detail] * (finding.status != "holds")))
    summary = f"an excursion from the commonest state, {how}, with {found.summary}"
    return replace(found, summary=summary, spec=Simulation(sampler), findings=findings)


def _recurrence(subject: _Subject, place: str) -> Finding:
    if is_recurrent(subject.process, subject.start, subject.budget.deadline):
        return Finding("returns", "holds", "the rules show that the chain is irreducible and stable")
    detail = f"only pilots show that paths keep returning to where {place}; a trap that none met would be missed"
    return Finding("returns", "unknown", detail)


def _over_cycles(subject: _Subject, excursions: Excursions, best: Round, log_factor: float, rng: Generator) -> Sampler:
    last, deadline = subject.event.last, subject.budget.deadline
    if subject.event.stop is not None:
        raise NotApplicable("the horizon is too long to follow, and paths may end before it without a hit")
    returns = judge_returns(excursions.home, excursions.start, best.visits, best.life, rng, deadline)
    cycles = min(max(round(best.life / returns.moves), 1), _MOST_CYCLES)
    if last == math.inf:
        return MeanTime(excursions, cycles, best.log_chance, log_factor)
    if last < max(_MEMORIES * (returns.memory + best.times.max()), _CYCLES * (returns.length + abs(returns.lag))):
        raise NotApplicable("the horizon is too long to follow, and too short for the start to be forgotten")
    if best.log_chance + math.log(1 + best.times.mean() / returns.length) > math.log(_RARE_IN_A_CYCLE):
        raise NotApplicable("the horizon is too long to follow, and a hit in one cycle is not rare")
    log_early = log_sum(excursions.before_home(rng, _TRIAL_ROOTS, deadline).log_weights) - math.log(_TRIAL_ROOTS)
    log_unit = min(max(best.log_chance + math.log(last / returns.length), float(log_early)), 0.0)
    return OverManyCycles(excursions, cycles, last + returns.lag, log_unit)


def _log_factor(value: Expr | None) -> float | None:
    """Of the time, if the formula is a positive multiple of it."""
    constant, terms = linear_form(value or Time(), lambda formula: bool(leaves(formula)))
    factor = terms.get(Time())
    if constant != ZERO or len(terms) > 1 or not isinstance(factor, Const) or factor.value <= 0:
        return None
    return math.log(factor.value)
