"""From the model's structure to a sampler, which a pilot holds against Chernoff's bound."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.methods.factors.goals import Goals, goals_of
from lundberg.compiler.methods.factors.lumps import with_lumps_as_factors
from lundberg.compiler.methods.factors.peaks import Peaks, RouteFit, fitted, peaks_of
from lundberg.compiler.methods.factors.rising import never_falls
from lundberg.compiler.methods.factors.routes import TermTable, routes_of
from lundberg.compiler.methods.factors.slits import require_no_slit
from lundberg.compiler.methods.factors.structure import MOST_FACTORS, Structure, structure_of
from lundberg.compiler.methods.factors.unrolling import unrolled
from lundberg.compiler.plan import Finding, NotApplicable, Pilot, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count, first_few, vector
from lundberg.runtime.formulas.expr import Time, uses
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.methods.factors.proposal import FactorApproach, GivenFactors
from lundberg.runtime.methods.factors.route import FactorRoute
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import Simulation

_MOST_ROUTES = 40  # each has a search of its own
_EVEN = 0.03  # of the paths, which go to all routes alike
_PILOT_ROOTS = 1000
_LOOSEST = 300  # times the pilot's value, that Chernoff's bound may be; a run's 10,000 paths then meet what carries it
_LOOSE, _MOST_RETRIES = (
    25,
    3,
)  # a plain tilt's bound is about this far above its value at 1e-20; beyond, lumps are sought
_CLEAR = 4  # standard errors
_MINOR = 5  # a peak this far below the main one, in logs, is not mentioned
_FEWEST_HITS = 10  # effective ones, of a pilot whose weights are even enough


@dataclass(frozen=True)
class _Attempt:
    layout: TermTable
    routes: list[FactorRoute]
    fits: list[RouteFit]
    sampler: PathSampler
    log_bound: float  # Chernoff's, averaged over the factors
    pilot: Pilot

    @property
    def log_looseness(self) -> float:
        return self.log_bound - self.pilot.log_value

    def refutes(self, other: "_Attempt") -> bool:
        """An attempt that misses a peak is too low."""
        error = math.sqrt(1 / self.pilot.hits + 1 / other.pilot.hits)
        return self.pilot.log_value - other.pilot.log_value > _CLEAR * error

    @property
    def main(self) -> tuple[FactorRoute, Peaks]:
        route, fit = max(zip(self.routes, self.fits, strict=True), key=lambda pair: pair[1].log_need)
        return route, fit.peaks


def plan(problem: Problem) -> Plan:
    goals, structure = analysed(problem)
    if not problem.budget.alone and not problem.process.continuous and _is_no_sum(structure):
        raise NotApplicable("most draws would be factors, which leaves no sum worth tilting")
    best = latest = _attempt(problem, goals, TermTable.of(structure))
    for _ in range(_MOST_RETRIES):
        route, peaks = latest.main
        if best.log_looseness < math.log(_LOOSE) or not (
            layout := with_lumps_as_factors(latest.layout, route, peaks.scores[:, 0])
        ):
            break
        with suppress(NotApplicable):
            latest = _attempt(problem, goals, layout)
        if latest.log_looseness < best.log_looseness and not best.refutes(latest):
            best = latest
    if best.log_looseness > math.log(_LOOSEST) or best.pilot.hits < _FEWEST_HITS:
        raise NotApplicable("given the factors, one tilt leaves the weights too uneven, as when a rare term decides")
    require_no_slit(structure, best.pilot.log_value)
    apart = ", sets the largest long-tailed term apart" * any(route.largest for route in best.routes)
    shifted = count(len(best.layout.factors), "common factor")
    return Plan(
        "factors",
        f"shifts {shifted} toward the event{apart}, and tilts the terms that are left",
        Simulation(best.sampler),
        source="Glasserman and Li (2005)",
        findings=tuple(_findings(structure, best)),
        pilot=best.pilot,
    )


def _is_no_sum(structure: Structure) -> bool:
    """A search among several factors is dear, and with fewer draws left it gains nothing over the method `draws`."""
    kinds = [node.kind for term in structure.terms for node in term.nodes() if node.kind not in ("fixed", "total")]
    repeats = (kind == "copies" if isinstance(kind, str) else kind.whole and kind.name != "Bernoulli" for kind in kinds)
    return len(kinds) < len(structure.factors) and not any(repeats)


def _attempt(problem: Problem, goals: Goals, layout: TermTable) -> _Attempt:
    event, deadline, rng = problem.event, problem.budget.deadline, pilot_generator(problem.budget)
    pieces, routes = map(list, zip(*routes_of(layout, goals.levels), strict=True))
    if len(routes) > _MOST_ROUTES:
        raise NotApplicable(f"the pieces of the target and the long-tailed terms make more than {_MOST_ROUTES} routes")
    peaks = [peaks_of(route, rng, deadline) for route in routes]
    highest = max(found.heights.max(initial=-math.inf) for found in peaks)
    fits = [fitted(route, found, highest, rng, deadline) for route, found in zip(routes, peaks, strict=True)]
    log_need, log_bound = log_sum(np.array([[fit.log_need, fit.log_bound] for fit in fits]), axis=0).tolist()
    if log_need == -math.inf:
        raise NotApplicable("no values of the factors were found from which the target can be reached")
    shares = (1 - _EVEN) * np.exp([fit.log_need - log_need for fit in fits]) + _EVEN / len(fits)
    proposal = GivenFactors(
        approaches=tuple(map(FactorApproach, routes, pieces, (fit.mixture for fit in fits))),
        shares=shares / shares.sum(),
        pieces=goals.pieces,
        width=len(goals.outputs),
        variables=goals.variables,
        states=len(problem.process.states),
        time=event.last,
        log_chance=log_need,
        formula=event.value,
        site=event.site,
    )
    sampler = PathSampler(proposal)
    try:
        batch = sampler.sample(rng, _PILOT_ROOTS, deadline)
    except ModelFault as fault:  # other methods say where and why
        raise NotApplicable(fault.message) from None
    if (logs := batch.log_weights).max() == -math.inf:
        logs[0] = log_bound - 1e3  # so that the attempt is as poor as can be, and may still show its lumps
    log_total, log_squares = (float(log_sum(power * logs)) for power in (1, 2))
    pilot = Pilot(log_total - math.log(_PILOT_ROOTS), math.exp(2 * log_total - log_squares), _PILOT_ROOTS, batch.steps)
    return _Attempt(layout, routes, fits, sampler, log_bound, pilot)


def analysed(problem: Problem) -> tuple[Goals, Structure]:
    """Steps that are alike are written out one by one only if they have factors of their own."""
    event, process = problem.event, problem.process
    if event.last == math.inf or event.stop is not None or len(event.goals) > 1:
        raise NotApplicable("the query is not about one fixed time")
    goals, opening = goals_of(problem), opening_rule(process)
    timeless = event.value is None and not uses(event.goals[0], Time)
    timeless &= process.continuous or math.floor(event.last) >= event.first
    if event.first < event.last and not (timeless and all(never_falls(process, output) for output in goals.outputs)):
        raise NotApplicable("the query is about a first hit, and not about a total at one time")
    starts = {drawing.key for drawing in opening.drawings} if opening else set()

    def written(step_by_step: bool) -> Structure:
        history = unrolled(process, event.last, step_by_step)
        outputs = [substitute(output, history.values) for output in goals.outputs]
        return structure_of(history.drawings, outputs, starts, problem.budget.deadline)

    try:
        return goals, written(step_by_step=False)
    except NotApplicable:
        if process.continuous or not 1 < event.last <= MOST_FACTORS:
            raise
    return goals, written(step_by_step=True)


def _findings(structure: Structure, attempt: _Attempt) -> Iterator[Finding]:
    laws = Counter(f"{law_name(drawing)} on line {drawing.site[0]}" for drawing, _ in structure.factors)
    draws = first_few([f"{count(times, 'draw')} of {law}" for law, times in laws.items()], " and ")
    if lumps := len(attempt.layout.factors) - len(structure.factors):
        draws += f", and {count(lumps, 'rare count')} that may decide the event alone"
    yield Finding("independent given the factors", "holds", f"the terms share nothing, given {draws}")
    route, peaks = attempt.main
    ways = sum(int((fit.peaks.heights > peaks.heights[0] - _MINOR).sum()) for fit in attempt.fits)
    place = vector(peaks.scores[:, 0].round(2).tolist()) + ", with the largest term's last" * bool(route.largest)
    detail = f"a search from many directions finds {count(ways, 'peak')}; the main one is at the normal scores {place}"
    yield Finding("ways of the factors", "holds", detail)
    detail = f"Chernoff's bound given the factors is {math.exp(attempt.log_looseness):.3g} times a pilot's value"
    yield Finding("one tilt given the factors", "holds", f"{detail}, and no weight exceeds it")
