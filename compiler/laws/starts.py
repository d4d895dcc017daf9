"""Starts that are laws. Each is drawn once for each path, and so no analysis may read it as one number."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lundberg.compiler.laws.drawers import drawer
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, TRUE, Const, Draw, leaves
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.origins import Opening, Origins, checked_starts
from lundberg.runtime.process import Assignment, Drawing, Drawn, ModelFault, Process, Rule, StateVariable, WalkVariable

_MOST_NUMBERS = 2_000_000  # outcomes × draws in a listing, which every analysis of the chain makes anew
_NEAR_CUT_OFF = 1e-140  # of a count's outcomes; if one was left out as below 1e-300, its neighbour is below this


def drawn_variables(process: Process) -> list[StateVariable | WalkVariable]:
    every: list[StateVariable | WalkVariable] = [*process.states, *process.walks]
    return [variable for variable in every if isinstance(variable.start, Drawn)]


def fixed_starts(process: Process) -> list[Const]:
    """Those of the walks. Raises `NotApplicable` if one is random."""
    for walk in process.walks:
        if isinstance(walk.start, Drawn):
            raise NotApplicable(f"the walk `{walk.name}` has a random start")
    return [walk.start for walk in process.walks if isinstance(walk.start, Const)]


def walk_origin(process: Process) -> Floats:
    """Raises `NotApplicable` unless the walks start at one point."""
    return np.array([float(start.value) for start in fixed_starts(process)])


def opening_rule(process: Process) -> Rule | None:
    """The draws of time 0, as a rule that sets the drawn states, and adds to the drawn walks from 0."""
    starts = [variable.start for variable in drawn_variables(process) if isinstance(variable.start, Drawn)]
    if not starts:
        return None
    made = {drawing.key: drawing for own in {id(s.drawings): s.drawings for s in starts}.values() for drawing in own}
    wanted = {leaf.key for leaf in leaves(*(start.value for start in starts)) if isinstance(leaf, Draw)}
    for key in sorted(made, reverse=True):
        if key in wanted:
            wanted |= {leaf.key for leaf in law_leaves(made[key].law) if isinstance(leaf, Draw)}
    drawings = tuple(made[key] for key in sorted(made) if key in wanted)
    return Rule(TRUE, ONE, drawings, _assignments(process.states), _assignments(process.walks), drawings[0].site)


def origins_at(process: Process, states: Floats, probabilities: Floats) -> Origins:
    """`states` (variables, choices) gives those that are not drawn."""
    rule = opening_rule(process)
    opening = Opening(process, rule, {drawing.key: drawer(drawing) for drawing in rule.drawings}) if rule else None
    return Origins(states, probabilities, _fixed_walks(process), opening)


def sample_of_starts(process: Process, count: int) -> Frame:
    """Always the same one, for scales and spot checks. A state with a stationary start stands nearest to 0."""
    states = [s.start if isinstance(s.start, float | int) else min(max(0, s.low), s.high) for s in process.states]
    origins = origins_at(process, np.array(states, dtype=np.float64)[:, None], np.ones(1))
    paths = origins.draw(np.random.default_rng(0), count)
    return Frame(paths.states, paths.walks, paths.time)


def listed_starts(process: Process, rule: Rule) -> tuple[Floats, Floats, bool]:
    """The outcomes of an opening, with repeats: the drawn states and walks (variables, n), and their log chances.

    The last part tells whether outcomes below 1e-300 are left out. Raises `NotApplicable` if they cannot be listed.
    """
    draws: dict[int, Floats] = {}
    logs, lossy = np.zeros(1), False
    most = _MOST_NUMBERS // max(len(rule.drawings), len(rule.states) + len(rule.increments))
    for drawing in rule.drawings:
        subject = f"the start drawn on line {drawing.site[0]}"
        if _fewest_outcomes(drawing) * len(logs) > most:
            raise NotApplicable(f"{subject} has too many outcomes to list")
        if (listing := outcomes(drawing, Frame(draws=draws), len(logs))) is None:
            raise NotApplicable(f"{subject} has values that cannot be listed")
        lanes, values, chances = listing
        if len(lanes) > most:
            raise NotApplicable(f"{subject} has too many outcomes to list")
        draws = {key: drawn[:, lanes] for key, drawn in draws.items()} | {drawing.key: values}
        logs, lossy = logs[lanes] + np.log(chances), lossy or bool(chances.min() < _NEAR_CUT_OFF)
    return checked_starts(process, rule, Frame(draws=draws), len(logs)), logs, lossy


def _fewest_outcomes(drawing: Drawing) -> int:
    """In each lane, if that is known before the lanes are multiplied out."""
    with suppress(ModelFault):
        if not law_leaves(drawing.law) and (listing := outcomes(drawing, Frame(), 1)):
            return len(listing[0])
    return 1


def _fixed_walks(process: Process) -> Floats:
    return np.array([math.nan if isinstance(w.start, Drawn) else float(w.start.value) for w in process.walks])


def _assignments(variables: Sequence[StateVariable | WalkVariable]) -> tuple[Assignment, ...]:
    return tuple(Assignment(i, v.start.value, v.site) for i, v in enumerate(variables) if isinstance(v.start, Drawn))
