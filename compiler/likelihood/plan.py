"""Plans one run whose paths carry a score for each param that can have one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.likelihood.directions import STEP, directions
from lundberg.compiler.likelihood.figures import Figures, HiddenDraws, figures_of
from lundberg.compiler.likelihood.tables import likelihood_for
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.methods.table import METHODS
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import alike
from lundberg.runtime.formulas.expr import ZERO, Draw, leaves
from lundberg.runtime.likelihood.scores import ScoredPaths
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.process import Assignment, Drawn, ModelFault, Rule, WalkVariable
from lundberg.runtime.spec import Simulation, check_deadline

_MOST_WALKS, _MOST_CELLS = 24, 20_000  # the work grows with the fourth power of the first, and with states × walks²
_SMOOTH, _BENT = 1e-3, 1e-9  # how far a figure's changes on the two sides may differ: of them, and of the figure


@dataclass(frozen=True)
class ScorePlan:
    """A param's elasticity is the mean of its score, plus the multiples that `others` gives of other params' ones."""

    sampler: ScoredPaths
    others: Mapping[str, Mapping[str, float]]  # in the order of the scores
    idle: frozenset[str]  # the params that only change the units


def plan_scores(problem: Problem, neighbours: Mapping[str, tuple[Problem, Problem]], method: str) -> ScorePlan:
    """`neighbours` has the problem at each param times exp(∓STEP). Raises `NotApplicable` if none has a score."""
    if not any(each.name == method and "paths" in each.serves for each in METHODS):
        raise NotApplicable(f"{method} shows no whole paths")
    _require_additive(problem)
    try:
        layout, figures = figures_of(problem)
    except HiddenDraws:
        _require_additive(problem := _showing_draws(problem))
        neighbours = {name: (_showing_draws(a), _showing_draws(b)) for name, (a, b) in neighbours.items()}
        layout, figures = figures_of(problem)

    kernel = problem.kernel
    units, clock = np.where(kernel.spreads > 0, kernel.spreads, 1.0), 1 / kernel.pace if kernel.continuous else 1.0

    def in_moves(raw: Figures) -> Figures:
        return raw.in_units(units, 0 * units, clock, kernel.continuous)

    figures, changes = in_moves(figures), {}
    for name, sides in neighbours.items():
        check_deadline(problem.budget.deadline)
        with suppress(NotApplicable, ModelFault):
            (one, below), (other, above) = map(figures_of, sides)
            if alike(layout, one) and alike(layout, other):
                changes[name] = _derivative(in_moves(below), figures, in_moves(above))
    if not (changes and (found := directions(layout, figures, changes, units=not problem.targets.curved))):
        raise NotApplicable("the params move a level or a drift in a way that no change of units undoes")
    likelihood = likelihood_for(layout, figures, [each.change for each in found.values()], units, clock, kernel.origin)

    plan = choose(problem, method)
    whole = isinstance(plan.spec, Simulation) and plan.spec.sampler
    if not isinstance(whole, PathSampler) or any(finding.name == "coarse model" for finding in plan.findings):
        raise NotApplicable("the sampler does not follow the model's own paths")
    if plan.state_values is not None:
        if not np.array_equal(plan.state_values, kernel.values):
            raise NotApplicable("the sampler numbers the states in its own way")
        likelihood = replace(likelihood, state_values=None)
    sampler = ScoredPaths(replace(whole, proposal=whole.proposal.for_an_observer()), likelihood)
    idle = frozenset(name for name, each in found.items() if not (each.others or any(map(np.any, each.change))))
    return ScorePlan(sampler, {name: each.others for name, each in found.items()}, idle)


def _require_additive(problem: Problem) -> None:
    process, event = problem.process, problem.event
    if event.value is not None or event.long_run:
        raise NotApplicable("only the probability of an event has a score")
    if any(state.real or isinstance(state.start, Drawn) for state in process.states):
        raise NotApplicable("a state is real, or has a random start")
    walks = len(process.walks)
    if walks > _MOST_WALKS or problem.kernel.graph.states * walks**2 > _MOST_CELLS:
        raise NotApplicable("the model has too many walks or states")
    if np.log2(np.ptp(problem.kernel.values, axis=1) + 1).sum() > np.finfo(float).nmant:
        raise NotApplicable("the states span too large a box to be numbered")


def _showing_draws(problem: Problem) -> Problem:
    """With further walks that add up the draws in a move, but for the first, which the others then give away."""
    process = problem.process
    walks, spare = list(process.walks), True

    def showing(rule: Rule) -> Rule:
        read = (leaf for leaf in leaves(*(change.value for change in rule.increments)) if isinstance(leaf, Draw))
        draws = sorted(read, key=lambda draw: (draw.key, draw.component))[spare:]
        shown = (Assignment(place, draw, rule.site) for place, draw in enumerate(draws, len(walks)))
        rule = replace(rule, increments=(*rule.increments, *shown))
        walks.extend(WalkVariable("(a draw)", ZERO, rule.site) for _ in draws)
        return rule

    stages = []
    for stage in process.stages:
        stages.append(tuple(map(showing, stage)))
        spare &= not any(rule.drawings and rule.increments for rule in stage)
    zeros = (ZERO,) * (len(walks) - len(process.walks))
    noise = process.noise and (*(row + zeros for row in process.noise), *[(ZERO,) * len(walks)] * len(zeros))
    wider = replace(process, walks=tuple(walks), stages=tuple(stages), drift=process.drift + zeros, noise=noise)
    return replace(problem, process=wider)


def _derivative(below: Figures, figures: Figures, above: Figures) -> Figures:
    for low, middle, high in zip(below, figures, above, strict=True):
        if np.any(np.abs(low + high - 2 * middle) > _SMOOTH * np.abs(high - low) + _BENT * (1 + np.abs(middle))):
            raise NotApplicable("the problem has a kink in the param")
    return above.plus(-1, below).times_factor(1 / (2 * STEP))
