"""The features on which the chance of reaching a target may depend. A margin's unit is its usual change in a move."""

import math

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.compiler.targets.distance import gaps_of, margin_of
from lundberg.runtime.formulas.expr import ZERO, Time, uses
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Features, goal_met
from lundberg.runtime.process import Event

_PROBE_PATHS, _PROBE_MOVES = 256, 8  # only a unit is wanted, so a small sample does
_MOST_FEATURES = 32  # each adds a sheet to fit, and to read at every look


def features_for(proposal: ByRules, event: Event, rng: Generator) -> Features:
    """The distance first, then the time if it matters, then the rest."""
    goals = event.goals
    gaps = list(dict.fromkeys(gap for goal in goals for gap in gaps_of(goal)))
    units = dict(zip(gaps, _usual_changes(proposal, Features(tuple(gaps)), rng), strict=True))
    margins = [margin_of(goal, units) for goal in goals]
    distance, progress = margins[0], []
    if len(goals) > 1:
        left = [apply("where", goal_met(g), ZERO, apply("min", margin, ZERO)) for g, margin in enumerate(margins)]
        distance, progress = apply("add", *left), [*map(goal_met, range(len(goals))), *left]
    variables = relevant_variables(proposal.interpreter.jumps.process, *event.goals, event.stop or ZERO)
    timed = event.first > 0 or event.last < math.inf or Time() in variables
    others = [*progress, *(gaps if len(gaps) > 1 else []), *(leaf for leaf in variables if not uses(leaf, Time))]
    return Features((distance, Time() if timed else ZERO, *others)[:_MOST_FEATURES], len(goals))


def _usual_changes(proposal: ByRules, gaps: Features, rng: Generator) -> list[float]:
    """The median size of each gap's changes in the first few moves; 1 for a gap that stood still."""
    paths, changes = proposal.start(rng, _PROBE_PATHS), []
    for _ in range(_PROBE_MOVES):
        before = gaps.of(paths)
        progress = proposal.interpreter.advance(rng, paths, proposal.watch, 1)
        changes.append(np.abs(gaps.of(paths) - before))
        paths = paths.take(np.flatnonzero(~(progress.hit | progress.lost)))
        if not len(paths):
            break
    return [float(np.median(row[row > 0])) if row.any() else 1.0 for row in np.hstack(changes)]
