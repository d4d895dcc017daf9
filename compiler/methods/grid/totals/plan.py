"""Reads a query as a formula in one total, and computes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.methods.big_jump.ladder import without_wait
from lundberg.compiler.methods.grid.settling import require_target
from lundberg.compiler.methods.grid.totals.curve import Amount, TailCurve
from lundberg.compiler.methods.grid.totals.line import highest, never_falls, signature, total_at
from lundberg.compiler.methods.grid.totals.parts import TotalPart
from lundberg.compiler.methods.grid.totals.payoff import TotalPayoff, mean_of
from lundberg.compiler.plan import Budget, Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.expr import (
    ONE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Leaf,
    State,
    Time,
    Variable,
    Walk,
    children,
    uses,
)
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.spec import Computation, Estimate, Known

_FFT = "Embrechts and Frei (2009), Panjer recursion versus FFT for compound distributions"
_LADDER = "Pollaczek and Khinchine; Dufresne and Gerber (1991)"
_OTHER_KIND = "a transform answers `at` a time, or `ever` for one level"
_MOST_STATES = 2000
_MOST_ENDINGS = 12  # different formulas among the states at the end; each is a transform of its own
_PARALLEL = 1e-13
_ROUNDING = 1e-9  # an error below this is reported as this, which covers the doubles in the model's own numbers

Curves = dict[Hashable, tuple[float, TailCurve]]


def plan(problem: Problem) -> Plan:
    event = problem.event
    formulas = (*event.goals, event.value or ONE)
    if problem.request != "event" or event.stop or len(event.goals) > 1 or not any(uses(f, Walk) for f in formulas):
        raise NotApplicable(_OTHER_KIND)
    kernel = problem.kernel
    if kernel.recursion is not None or kernel.graph.states > _MOST_STATES:
        raise NotApplicable(f"a transform needs integer states, and at most {_MOST_STATES:,} of them")
    curves: Curves = problem.budget.shelf.take(signature(kernel), dict)
    if event.first == event.last:
        return _at_a_time(problem, curves)
    piece = _one_level(problem)
    if piece.last == math.inf:
        return _by_ladder_heights(problem, piece, curves)
    if piece.slopes[0] < 0 or not never_falls(kernel, piece.normals[0]):
        raise NotApplicable("a transform answers `within` only for a total that never falls")
    return _at_a_time(replace(problem, event=replace(event, first=piece.last, last=piece.last)), curves)


def _at_a_time(problem: Problem, curves: Curves) -> Plan:
    event, kernel = problem.event, problem.kernel
    goal, value = (substitute(f, {Time(): number(event.last)}) for f in (event.goals[0], event.value or ONE))
    normal = _direction(kernel.dimension, goal, value)
    horizon = event.last if kernel.continuous else math.floor(event.last)
    means = [apply("where", goal, formula, ZERO) for formula in ((ONE,) if event.value is None else (ONE, value))]

    def compute(budget: Budget) -> list[Amount]:
        return [_mean(kernel, normal, horizon, formula, curves, budget) for formula in means]

    return _plan(compute, curves, problem.budget, "the total's law by the tilted FFT", _FFT)


def _mean(kernel: Kernel, normal: Floats, horizon: float, formula: Expr, curves: Curves, budget: Budget) -> Amount:
    """A sum over the groups of states in which the formula is the same at the end."""
    by_state = [
        substitute(formula, {State(i): number(x) for i, x in enumerate(column.tolist())}) for column in kernel.values.T
    ]
    endings = [own for own in dict.fromkeys(by_state) if own != ZERO]
    if len(endings) > _MOST_ENDINGS:
        raise NotApplicable(f"the states at the end give the query more than {_MOST_ENDINGS} forms")
    found, main = Amount(), int(np.argmax(np.abs(normal)))
    for own in endings:
        ends = np.array([other == own for other in by_state])

        def side(sign: int, ends: Bools = ends) -> tuple[float, TailCurve]:
            key = (sign * normal + 0.0).tobytes(), horizon, ends.tobytes()
            return _kept(curves, key, partial(total_at, kernel, sign * normal, horizon, ends))

        shifts = [side(1)[0], *(normal * kernel.origin).tolist()]  # kept apart, so that a tie sees what cancels
        walks: dict[Leaf, Expr] = {Walk(i): ZERO for i in range(len(normal))}
        walks[Walk(main)] = apply("add", Variable(), *map(number, shifts))
        payoff = TotalPayoff.of(substitute(own, walks), sum(map(abs, shifts)), side(1)[1].total)
        found += mean_of(payoff, lambda s: side(s)[1], budget)
    return found


def _by_ladder_heights(problem: Problem, piece: Polyhedron, curves: Curves) -> Plan:
    kernel, normal, slope = problem.kernel, piece.normals[0], float(piece.slopes[0])
    assert isinstance(piece.levels[0], Const)
    level = float(piece.levels[0].value) - float(normal @ kernel.origin)
    if kernel.graph.states > 1 or level < 0:
        raise NotApplicable("ladder heights need claims that no state steers, and a start short of the level")

    def maximum() -> tuple[float, TotalPart]:
        rates = np.bincount(kernel.law, kernel.weight).astype(float)
        steps = [kernel.increments[law].mapped(normal[None]) for law in np.flatnonzero(rates)]
        premium = -float(kernel.drift[0] @ normal) - slope
        if not kernel.continuous:
            premium, steps = without_wait(steps, slope)
        variance = 0.0 if kernel.noise is None else max(float(normal @ kernel.noise[0] @ normal), 0.0)
        return 0.0, highest(rates[rates > 0], steps, premium, variance)

    _, curve = _kept(curves, (normal.tobytes(), slope), maximum)
    what = "a geometric sum of ladder heights (Pollaczek–Khinchine) by the tilted FFT"
    return _plan(lambda budget: [curve.chance(level, True, budget)], curves, problem.budget, what, _LADDER)


def _plan(compute: Callable[[Budget], list[Amount]], curves: Curves, budget: Budget, what: str, source: str) -> Plan:
    """`compute` gives a probability, and for a mean also the numerator. Terms that cancel are found again, finer."""
    for _, curve in curves.values():
        curve.finest = None
    amounts = compute(budget)
    if budget.rel_error < (error := sum(amount.rel_error for amount in amounts)) < math.inf:
        amounts = compute(replace(budget, rel_error=budget.rel_error * max(budget.rel_error / error / 100, 1e-4)))
    error = max(sum(amount.rel_error for amount in amounts), _ROUNDING)
    warnings = require_target(error, budget)
    chance, *mean = amounts
    log_value = mean[0].log_size - chance.log_size if mean else min(chance.log_size, 0.0)
    spec = Computation(Known(Estimate(log_value, error, -1 if amounts[-1].value < 0 else 1)))
    lattice = next((curve.finest for _, curve in reversed(curves.values()) if curve.finest), None)
    if lattice is None:
        return Plan("grid", "Chernoff's bounds on the total, which leave nothing for a lattice to add", spec, source)
    design, size = lattice.window.design, f"{lattice.points:,} points {lattice.step:.3g} apart"
    settled = "the total lies on the lattice" if lattice.window.exact else "successive lattices agree"
    notes = [f"The transform is tilted by {design.tilt:.4g}, and has the period {lattice.period:.6g}."]
    if any(high >= design.sketch.high for _, high in lattice.window.ranges.values()):
        notes.append(f"A claim above {design.sketch.high:.6g} passes the level by itself, and is clipped there.")
    finding = Finding("grids settle", "holds", f"{settled}, and the error is {error:.1e} of the value")
    return Plan("grid", f"{what}, on {size}", spec, source, (finding,), tuple(notes), warnings=warnings)


def _kept(curves: Curves, key: Hashable, make: Callable[[], tuple[float, TotalPart]]) -> tuple[float, TailCurve]:
    """The latest comes last, and only as many are kept as one query can need."""
    if key not in curves:
        shift, total = make()
        curves[key] = shift, TailCurve(total)
    curves[key] = curves.pop(key)
    if len(curves) > 2 * _MOST_ENDINGS:
        del curves[next(iter(curves))]
    return curves[key]


def _one_level(problem: Problem) -> Polyhedron:
    pieces = problem.targets.goals[0]
    if problem.event.value is None and len(pieces) == 1:
        piece = pieces[0]
        plain = piece.guard == piece.curve == TRUE and piece.first <= 0
        if plain and len(piece.levels) == 1 and isinstance(piece.levels[0], Const):
            return piece
    raise NotApplicable(_OTHER_KIND)


def _direction(walks: int, *formulas: Expr) -> Floats:
    """Of the one sum of walks that the formulas read, with 1 as its largest factor."""
    rows, pending, seen = [], list(formulas), dict[int, Expr]()
    while pending:
        node = pending.pop()
        if id(node) in seen or not uses(node, Walk):
            continue
        seen[id(node)] = node
        parts = children(node)
        compared = getattr(node, "name", None) in ("lt", "le", "eq", "ne")
        row = np.zeros(walks)
        for term, factor in linear_form(apply("sub", *parts) if compared else node, lambda e: uses(e, Walk))[1].items():
            if isinstance(term, Walk) and isinstance(factor, Const):
                row[term.index] = factor.value
            else:
                pending += [term] if term is not node else parts
        rows += [row / row[np.argmax(np.abs(row))]] if row.any() else []
    if not rows or not np.allclose(rows, rows[0], rtol=_PARALLEL, atol=0):
        raise NotApplicable("a transform serves one sum of the walks, and the query reads several")
    return np.asarray(rows[0])
