"""Recognises a model with clocks, and builds its sampler with no guide yet."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.dependence import choice_formulas
from lundberg.compiler.chains.timetable import kinks
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.compiler.methods.splitting.starts import FarStarts
from lundberg.compiler.methods.splitting.tails import FarDraws, parts_of, reaches_far
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import interpreter_for, is_smooth_in, relevant_variables, surfaces_of
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.expr import (
    FALSE,
    ZERO,
    Const,
    Draw,
    Expr,
    Leaf,
    Op,
    State,
    Time,
    Walk,
    leaves,
    uses,
)
from lundberg.runtime.methods.forcing.proposal import ForcedJumps, ForcingGuide, Home, Modes
from lundberg.runtime.methods.forcing.windows import ENDINGS, Clocks
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.numerics.arrays import Ints
from lundberg.runtime.paths.drift import Drift, Surface
from lundberg.runtime.process import Process, Rule

_FEW_RULES = 6  # with more, the rules of one statement and the states of one array are only counted
_DEPTH = 50.0  # minus the log of the least tail into which a draw is forced
_FAR_STARTS, _FAR_DRAWS = 0.5, 0.2  # the shares that are forced, the second in a pilot
_CODES = 1 << 36  # sums of thousands of these are still exact in doubles


def unguided(problem: Problem) -> ForcedJumps:
    process, event = problem.process, problem.event
    if not process.continuous or process.noise:
        raise NotApplicable("it needs continuous time with no Brownian noise")
    rules, conditions = process.stages[0], [*event.goals, event.stop or FALSE]
    moving: set[Leaf] = {Time(), *(Walk(index) for index, drift in enumerate(process.drift) if drift != ZERO)}
    choices = [formula for rule in rules for formula in choice_formulas(rule)]
    if not leaves(*choices) & moving:
        raise NotApplicable("no rule reads a clock or `t`")
    for leaf in relevant_variables(process, *conditions):
        if isinstance(leaf, Walk) and not all(_only_winds(process, rule, leaf, leaves(*conditions)) for rule in rules):
            raise NotApplicable(f"`{process.walks[leaf.index].name}` is no clock, as it adds up jumps")
    watch = watch_for(process, event)
    interpreter = interpreter_for(process, watch)
    assert interpreter.flow is not None
    surfaces = surfaces_of([*process.drift, *choices, *conditions], moving, len(process.walks))
    if interpreter.flow.curved or not all(_is_flat(surface, moving) for surface in surfaces):
        raise NotApplicable("a drift or a condition is not linear in the clocks and `t`")
    bends = [kink for kink in surfaces_of(list(kinks(choices)), moving, len(process.walks)) if _is_flat(kink, moving)]
    drift = interpreter.flow.drift
    clocks = Clocks(drift, Drift(drift.formulas, (*surfaces, *bends), drift.scales), event.first, event.last)
    varying = tuple(place for place, rule in enumerate(rules) if is_smooth_in(rule.weight or ZERO, moving))
    modes = _modes(process, relevant_variables(process, *conditions))
    origins = FarStarts(-_DEPTH, _FAR_STARTS).on(ByRules(interpreter, watch)).interpreter.start
    guide = ForcingGuide.blank(modes.kind_count)
    proposal = ForcedJumps(origins, interpreter.jumps, varying, clocks, watch, modes, guide, 0.0)
    return with_far_draws(proposal, _FAR_DRAWS, of_modes=True)


def with_far_draws(proposal: ForcedJumps, share: float, of_modes: bool = False) -> ForcedJumps:
    """In that share of the jumps a draw is forced into a tail or onto a rare outcome, as one long repair may count.

    A pilot forces only the draws `of_modes`. It forgets the clocks, and would take a forced length for a usual one.
    """
    jumps, drawings = proposal.jumps, []
    for rule in jumps.process.stages[0]:
        whole = [change.value for change in rule.states if not jumps.process.states[change.index].real]
        drawings.append(list(filter(reaches_far, drawings_behind(whole, rule.drawings) if of_modes else rule.drawings)))
    each = share / max(1, *map(parts_of, drawings))
    far = FarDraws(each, each, _DEPTH).alike([drawing for own in drawings for drawing in own], each, None)
    return replace(proposal, jumps=replace(jumps, drawers={**jumps.drawers, **far}, weighed=frozenset(far)))


def home_of(problem: Problem, proposal: ForcedJumps) -> Home | None:
    """The start, if the process would begin afresh whenever it came back there."""
    process = problem.process
    variables = relevant_variables(process, *problem.event.goals)
    rows = [
        leaf.index + len(process.states) * isinstance(leaf, Walk)
        for leaf in variables
        if isinstance(leaf, State | Walk)
    ]
    starts = [*(state.start for state in process.states), *(walk.start for walk in process.walks)]
    values = [float(start.value) if isinstance(start, Const) else start for start in (starts[row] for row in rows)]
    if Time() in variables or not all(isinstance(value, int | float) for value in values):
        return None
    sizes = np.append(np.ones(len(process.states)), proposal.clocks.drift.scales)
    return Home(np.array(rows, dtype=np.intp), np.array(values, dtype=float), sizes[rows])


def _only_winds(process: Process, rule: Rule, clock: Walk, watched: set[Leaf]) -> bool:
    """A clock may be set, or wound once it has run out.

    If the event does not read it, it may also be wound by a known amount, or as a part changes its state.
    """
    added = [change.value for change in rule.increments if change.index == clock.index]
    if not added or any(_sets(amount, clock) for amount in added):
        return True
    if process.drift[clock.index] == ZERO:
        return False
    known = not any(uses(amount, Draw) for amount in added)
    switching = any(State(change.index) in leaves(rule.guard) for change in rule.states)
    return _has_run_out(rule.guard, clock) or (clock not in watched and (known or switching))


def _sets(amount: Expr, clock: Walk) -> bool:
    """Whether adding the amount takes the clock's own value away."""
    match amount:
        case Op("neg", (taken,)) | Op("sub", (_, taken)):
            return taken == clock
        case Op("mul", (Const(factor), taken)):
            return factor == -1 and taken == clock
        case Op("add", terms):
            return any(_sets(term, clock) for term in terms)
    return False


def _has_run_out(guard: Expr, clock: Walk) -> bool:
    match guard:
        case Op("and", parts):
            return any(_has_run_out(part, clock) for part in parts)
        case Op("not", (Op("lt" | "ne", (left, right)),)):
            return (left, right) in ((ZERO, clock), (clock, ZERO))
    return guard in (Op("le", (clock, ZERO)), Op("eq", (clock, ZERO)), Op("eq", (ZERO, clock)))


def _is_flat(surface: Surface, moving: set[Leaf]) -> bool:
    return not any(is_smooth_in(slope, moving) for slope in surface.gradient)


def _modes(process: Process, relevant: list[Leaf]) -> Modes:
    rules = process.stages[0]
    few = len(rules) <= _FEW_RULES
    kinds = _numbered([place if few else tuple(rule.site) for place, rule in enumerate(rules)])
    arrays = _numbered([state.name if few else state.name.partition("[")[0] for state in process.states])
    codes = np.random.default_rng(0).integers(_CODES, size=len(kinds) + len(arrays)).astype(float)
    counted = np.array([State(index) in relevant for index in range(len(arrays))], dtype=bool)
    outcomes = np.append(kinds, kinds.max() + 1 + np.arange(ENDINGS))
    return Modes(outcomes, codes[kinds], codes[len(kinds) + arrays] * counted)


def _numbered(labels: Sequence[Hashable]) -> Ints:
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([numbers[label] for label in labels], dtype=np.intp)
