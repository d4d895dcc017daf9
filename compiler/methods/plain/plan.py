"""Paths by the model's own rules, with a pilot for the age at which roulette begins."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.plan import Budget, Finding, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import approximations, interpreter_for
from lundberg.compiler.stepping.pilots import pilot_generator, weighted_quantile
from lundberg.compiler.stepping.warm_up import memory_of, warmed
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.loop import PathSampler, Turn, Window
from lundberg.runtime.methods.plain.by_rules import ByRules, Patience, age
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import Simulation

_WINDOW = Window(low=0.5)  # roulette begins once a path's importance has halved
_PILOT_ROOTS = 1000  # enough to place a late quantile, if the event is common enough for this method
_PILOT_LIMITS = (2048, 16_384)  # moves; the second is tried if hits still come late in the first
_PILOT_THINNING = 8  # the pilot's roulette starts at its limit over this
_LEAST_PATIENCE = 32  # moves; younger paths cost too little for roulette to repay its variance
_FEW_HITS = 20  # with no more than these, the pilot's latest hit says little about later ones
_MEMORIES = 20  # in a warm-up
_EARLY_SHARE = 0.99  # of the hits, that should come before roulette adds to their variance
_MARGIN, _WIDE_MARGIN = 1.5, 4  # roulette waits this many times their age; the second is for few hits
_HEADROOM = 4  # the pilot must run this many times that age, or its limit may have hidden later hits


def plan(problem: Problem) -> Plan:
    if memory := memory_of(problem):
        problem, warning = warmed(problem, memory, _MEMORIES)
        inner = plan(problem)
        return replace(inner, warnings=(*inner.warnings, warning))
    watch = watch_for(problem.process, problem.event)
    proposal = ByRules(interpreter_for(problem.process, watch), watch)
    summary, warnings = "plain Monte Carlo", approximations(proposal.interpreter)
    findings: tuple[Finding, ...] = ()
    if watch.last == math.inf:
        moves, finding = _find_patience(proposal, problem.budget)
        proposal, findings = replace(proposal, patience=Patience(moves)), (finding,)
        summary += f", with roulette for paths older than {moves:,.0f} moves"
        if finding.status != "holds":
            warnings += (f"{finding.detail}, so the value may be too low and its interval too short; add `within`",)
    spec = Simulation(PathSampler(proposal, _WINDOW))
    return Plan("plain", summary, spec, findings=findings, warnings=warnings)


def _find_patience(proposal: ByRules, budget: Budget) -> tuple[float, Finding]:
    name = "hits come early"
    for limit in _PILOT_LIMITS:
        ages, log_weights = _pilot_hits(proposal, limit, budget)
        if not len(ages):
            return limit / 2, Finding(name, "unknown", f"no pilot path hit within {limit:,} moves")
        late = float(weighted_quantile(ages, log_weights, _EARLY_SHARE))
        if late <= limit / _HEADROOM:
            moves = max(late * (_MARGIN if len(ages) > _FEW_HITS else _WIDE_MARGIN), _LEAST_PATIENCE)
            return moves, Finding(name, "holds", f"99 % of the pilot's hits took at most {late:,.0f} moves")
    return late, Finding(name, "fails", f"pilot paths were still hitting after {late:,.0f} moves")


def _pilot_hits(proposal: ByRules, limit: int, budget: Budget) -> tuple[Floats, Floats]:
    """The ages and log weights of the hits. Each doubling of age gets about the same work."""
    ages: list[Floats] = []
    log_weights: list[Floats] = []

    def observe(turn: Turn) -> None:
        ages.append(age(turn.paths)[turn.fates.hit])
        log_weights.append(turn.paths.log_weight[turn.fates.hit])

    patience = Patience(_PILOT_LIMITS[0] / _PILOT_THINNING, power=1.0, limit=limit)
    sampler = PathSampler(replace(proposal, patience=patience), _WINDOW)
    sampler.sample(pilot_generator(budget), _PILOT_ROOTS, budget.deadline, observe)
    return np.concatenate(ages), np.concatenate(log_weights)
