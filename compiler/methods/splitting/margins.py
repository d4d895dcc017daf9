"""The signed distance to a target, and the other features on which the chance of reaching it may depend.

Each comparison gives a margin, positive where it holds, in units of its own usual change in a move. An `or` takes the
best of its parts and an `and` the length of their shortfalls.
"""

import math

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.runtime.formulas.expr import ONE, ZERO, Expr, Op, Time, uses
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Features, goal_met
from lundberg.runtime.process import Event

_PROBE_PATHS, _PROBE_MOVES = 256, 8  # only a unit is wanted, so a small sample does
_MOST_FEATURES = 32  # each adds a sheet to fit, and to read at every look


def features_for(proposal: ByRules, event: Event, rng: Generator) -> Features:
    """The distance first, then the time if it matters, then the rest."""
    goals = event.goals
    gaps = list(dict.fromkeys(gap for goal in goals for gap in _gaps(goal)))
    units = dict(zip(gaps, _usual_changes(proposal, Features(tuple(gaps)), rng), strict=True))
    margins = [_margin(goal, units) for goal in goals]
    distance, progress = margins[0], []
    if len(goals) > 1:
        left = [apply("where", goal_met(g), ZERO, apply("min", margin, ZERO)) for g, margin in enumerate(margins)]
        distance, progress = apply("add", *left), [*map(goal_met, range(len(goals))), *left]
    variables = relevant_variables(proposal.interpreter.jumps.process, *event.goals, event.stop or ZERO)
    timed = event.first > 0 or event.last < math.inf or Time() in variables
    others = [*progress, *(gaps if len(gaps) > 1 else []), *(leaf for leaf in variables if not uses(leaf, Time))]
    return Features((distance, Time() if timed else ZERO, *others)[:_MOST_FEATURES], len(goals))


def _gaps(condition: Expr) -> list[Expr]:
    if isinstance(condition, Op) and condition.name in ("and", "or", "not"):
        return [gap for operand in condition.operands for gap in _gaps(operand)]
    if isinstance(condition, Op) and condition.name in ("lt", "le", "eq", "ne"):
        return [apply("sub", *reversed(condition.operands))]
    return [apply("sub", apply("ne", condition, ZERO), ONE)]


def _margin(condition: Expr, units: dict[Expr, float], negated: bool = False) -> Expr:
    name = condition.name if isinstance(condition, Op) else ""
    if isinstance(condition, Op) and name == "not":
        return _margin(condition.operands[0], units, not negated)
    if isinstance(condition, Op) and name in ("and", "or"):
        parts = [_margin(operand, units, negated) for operand in condition.operands]
        if (name == "or") != negated:
            return apply("max", *parts)
        shortfalls = [apply("min", part, ZERO) for part in parts]
        length = apply("sqrt", apply("add", *(apply("mul", part, part) for part in shortfalls)))
        return apply("sub", apply("max", apply("min", *parts), ZERO), length)
    (gap,) = _gaps(condition)
    scaled = apply("mul", gap, number(1 / units[gap]))
    if name in ("eq", "ne"):
        scaled, negated = apply("abs", scaled), negated != (name == "eq")
    return apply("neg", scaled) if negated else scaled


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
