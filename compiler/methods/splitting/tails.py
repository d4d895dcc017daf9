"""Gives a proposal far draws wherever a law allows them, and finds the heavy tails that are left without."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.drawers import drawer
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, Const, Draw, Expr, Op, State, children, uses
from lundberg.runtime.laws.arguments import argument_leaves, argument_values, law_leaves
from lundberg.runtime.laws.curves.curve import DensityBase, NamedBase
from lundberg.runtime.laws.drawers import CompoundDrawer, Drawer, NamedDrawer
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.far.draws import FarDrawer, has_far_draws
from lundberg.runtime.laws.far.outcomes import AlongRays, FarCount, RaisedChoice, RaisedRow
from lundberg.runtime.laws.far.radius import FarRadius
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.watch import STOP
from lundberg.runtime.process import Compound, Density, Drawing, Named, Process, Row

_HEAVY = ("Pareto", "Lomax", "LogNormal", "StudentT", "MvStudentT")
_CHOICES = ("Bernoulli", "Discrete")
_COUNTS = ("Poisson", "Binomial", "Geometric", "NegativeBinomial")
_RARE_OUTCOME = 0.005  # a likelier outcome comes up often enough by itself
_WAIT = Drawing(0, Named("Exponential", (ONE,)), (1, 1))
_SHAPES = 0.05, 1e6  # outside these, a tail's quantiles lose their digits
_RARE = 4.0  # minus the log of a probability that needs no far draws
_DEEPER, _DEEPEST = 16.0, 600.0  # the margin past the depth at which one draw in a path's life would do
_PER_RARITY, _MOST_SHARE = 0.7, 0.3  # far draws in a path's life for each e-fold of rarity, and in one move


def with_far_draws(proposal: ByRules, log_probability: float, life: float) -> ByRules:
    """For an event of about that probability, whose paths take about `life` moves."""
    jumps, rarity = proposal.interpreter.jumps, -log_probability
    stages = [[[d for d in rule.drawings if _reaches_far(d)] for rule in stage] for stage in jumps.process.stages]
    waits = _drifts_toward_target(proposal)
    in_a_move = waits + sum(max(map(len, stage), default=0) for stage in stages)
    if not in_a_move or rarity < _RARE:
        return proposal
    share = min(_PER_RARITY * rarity / life, _MOST_SHARE) / in_a_move
    deepest = min(rarity + math.log(life) + _DEEPER, _DEEPEST)
    far = {d.key: _far_drawer(d, number(share), deepest) for stage in stages for rule in stage for d in rule}
    jumps = replace(jumps, drawers={**jumps.drawers, **far}, weighed=frozenset(far))
    far_waits = _far_drawer(_WAIT, number(share), deepest) if waits else None
    return replace(proposal, interpreter=replace(proposal.interpreter, jumps=jumps, far_waits=far_waits))


def _drifts_toward_target(proposal: ByRules) -> bool:
    """Whether a long wait for the next jump may be the large draw. A drift that states steer is taken to."""
    start, drifts = proposal.interpreter.start, proposal.interpreter.jumps.process.drift
    if any(uses(drift, State) for drift in drifts):
        return True
    velocity = stacked(drifts, Frame(start.states[:, :1], start.walks[:, None]), 1)
    pieces = zip(proposal.watch.pieces, proposal.watch.roles, strict=True)
    return any((piece.normals[:, :-1] @ velocity > 0).any() for piece, role in pieces if role != STOP)


def _reaches_far(drawing: Drawing) -> bool:
    match law := drawing.law:
        case Compound():
            return any(map(_reaches_far, law.drawings))
        case Row():
            return _has_rare_outcome(law.matrix.values)
        case Density():
            return not law_leaves(law) and not np.isfinite(DensityBase(law).bounds).all()
    if law.family in _CHOICES:
        chances = law.arguments[-1]
        return bool(argument_leaves(chances)) or _has_rare_outcome(argument_values(chances, Frame()))
    if law.family in _COUNTS:
        return True
    if law.family == "InverseGaussian":
        return not law_leaves(law)
    tailed = law.family == "MvStudentT" or has_far_draws(FAMILIES[law.family])
    return tailed and _SHAPES[0] <= _shape(law) <= _SHAPES[1]


def _has_rare_outcome(chances: Floats) -> bool:
    both = np.minimum(chances, 1 - chances)
    return bool(np.any((both > 0) & (both < _RARE_OUTCOME)))


def _shape(law: Named) -> float:
    """NaN if it changes along a path."""
    for parameter, argument in zip(FAMILIES[law.family].parameters, law.arguments, strict=True):
        if parameter.role is None:
            return float(argument.value) if isinstance(argument, Const) else math.nan
    return 1.0


def _far_drawer(drawing: Drawing, share: Expr, deepest: float) -> Drawer:
    match drawing.law, drawer(drawing):
        case Compound() as law, CompoundDrawer() as plain:
            # The terms of a sum divide the share among them, and their ratios add up as one more component.
            terms = list(filter(_reaches_far, law.drawings))
            share = apply("div", share, apply("mul", number(len(terms)), apply("max", law.count, ONE)))
            drawers = dict(plain.drawers) | {inner.key: _far_drawer(inner, share, deepest) for inner in terms}
            log_ratio = apply("add", *(Draw(inner.key, -1) for inner in terms))
            return replace(plain, drawers=tuple(drawers.items()), size=(*law.size, log_ratio))
        case Row() as row, _:
            return RaisedRow.of(row, drawing.site, evaluate(share, Frame()).item())
        case Density() as density, sampler:
            return AlongRays.of(sampler, DensityBase(density), share, deepest)
        case Named(name), NamedDrawer() as named if name in _CHOICES:
            return RaisedChoice(named, share)
        case Named(name), NamedDrawer(ScalarFamily() as family) as named if name in _COUNTS:
            return FarCount(named, family, share, deepest)
        case Named("InverseGaussian"), NamedDrawer(ScalarFamily() as family, constant=tuple(values)) as named:
            return AlongRays.of(named, NamedBase(family, tuple(value.item() for value in values)), share, deepest)
        case Named("MvStudentT") as spherical, NamedDrawer() as named:
            return FarRadius(named, _shape(spherical), share, deepest)
        case Named() as tailed, NamedDrawer() as named:
            return FarDrawer(named, _shape(tailed), share, deepest)
    raise AssertionError("each kind of law has its kind of drawer")


def heavy_drawings(process: Process) -> list[Drawing]:
    """Those that reach the variables uncapped, and have no far draws."""
    return [
        drawing
        for stage in process.stages
        for rule in stage
        for drawing in _heavy_behind([update.value for update in (*rule.states, *rule.increments)], rule.drawings)
    ]


def _heavy_behind(formulas: Sequence[Expr], drawings: Sequence[Drawing]) -> Iterator[Drawing]:
    exposed = _uncapped_keys(formulas)
    for drawing in drawings:
        if drawing.key not in exposed:
            continue
        if isinstance(drawing.law, Compound):
            yield from _heavy_behind(drawing.law.size, drawing.law.drawings)
        elif isinstance(drawing.law, Named) and _is_heavy(drawing.law) and not _reaches_far(drawing):
            yield drawing


def _is_heavy(law: Named) -> bool:
    shape = law.arguments[0]
    return law.family in _HEAVY or (law.family == "Weibull" and not (isinstance(shape, Const) and shape.value >= 1))


def _uncapped_keys(formulas: Sequence[Expr]) -> set[int]:
    keys, seen, pending = set(), set(), list(formulas)
    while pending:
        expr = pending.pop()
        if isinstance(expr, Draw):
            keys.add(expr.key)
        elif id(expr) not in seen and not _caps(expr):
            seen.add(id(expr))
            pending += children(expr)
    return keys


def _caps(expr: Expr) -> bool:
    if isinstance(expr, Op) and expr.name == "min":
        return any(not uses(operand, Draw) for operand in expr.operands)
    return isinstance(expr, Op) and expr.name in ("log", "lt", "le", "eq", "ne")
