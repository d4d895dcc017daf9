"""The sections on the tilt and on how the event happens."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.assumptions.rating import Verdict
from lundberg.compiler.assumptions.ways import Vector, Way, Ways, level_units
from lundberg.compiler.derivation.closed_form import closed_multiplier, time_binds
from lundberg.compiler.derivation.record import Block, Grid, Section, Sentence
from lundberg.compiler.derivation.symbols import rational
from lundberg.compiler.derivation.transform import Transform
from lundberg.compiler.derivation.typeset import equation
from lundberg.compiler.laws.starts import fixed_starts
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import count, power_of_e, vector, walk_names
from lundberg.compiler.writing import Unwritable
from lundberg.runtime.formulas.expr import Const
from lundberg.runtime.numerics.arrays import Floats

_SHOWN = 8  # rows of a table
_THEOREM = (
    "By Collamore's theorem, sampling with a tilt α gives a second moment that is itself a hitting probability, with "
    "the cumulant Λ(θ − α) + Λ(α). The tilt is efficient if its exponent is twice that of the probability."
)
_SEARCH_ERROR = 1e-6  # relative; exponents that differ by less are the same


def eigenvector(ways: Ways) -> Vector:
    """Scaled so that its largest entry is 1."""
    return tuple(np.exp(ways.tilt.log_right[0] - ways.tilt.log_right[0].max()).tolist())


def tilt_section(problem: Problem, transform: Transform | None, ways: Ways) -> Section:
    best, aim = ways.pieces[0], ways.aims[0] if ways.aims else None
    multiplier = closed_multiplier(transform, aim, problem.kernel.continuous) if aim and transform else None
    blocks: list[Block] = [Sentence(_principle(problem, ways))]
    if aim is None or transform is None or multiplier is None:
        blocks.append(equation("θ", sympy.Symbol(vector(best.tilt))))
    else:
        normal = aim.rows.normals[_binding_row(aim)]
        for symbol, entry, value in zip(transform.theta, normal, best.tilt, strict=False):
            blocks.append(_valued(symbol.name, rational(float(entry)) * multiplier, value))
    if best.cumulant:
        blocks.append(equation("Λ(θ)", sympy.Float(best.cumulant)))
    blocks += _eigenvector(problem, ways)
    blocks += _decay(problem, transform, best, aim, multiplier)
    return Section("The tilt", tuple(blocks))


def path_section(problem: Problem, ways: Ways, mean: Floats) -> Section:
    best, several, walks = ways.pieces[0], len(problem.event.goals) > 1, walk_names(problem.process)
    unit = "a unit of time" if problem.process.continuous else "a step"
    text = f"Left alone, {walks} changes by {vector(mean)} in {unit}. "
    if best.on_edge:
        text += f"No steady drift is likeliest: given the event, one large jump covers much of the way to {best.label}."
    else:
        text += (
            f"Under the tilt the drift is ∇Λ(θ) = {vector(best.drift)}, and given the event, paths follow it"
            f"{' to the first hit' * several}. The likeliest {'last ' * several}hit is at t = {best.time:.6g}, with "
            f"{walks} = {vector(best.place)}."
        )
    blocks: list[Block] = [Sentence(text)]
    if len(ways.pieces) > 1:
        kind = "order" if several else "point" if ways.searched else "piece"
        total = count(len(ways.pieces), kind)
        cut = f" The {_SHOWN} cheapest are:" if len(ways.pieces) > _SHOWN else ""
        rest = ", less where tilts crowd, and a small share of paths stays untilted" * (kind == "point")
        blocks.append(Sentence(f"The mixture has a tilt for each of {total}, weighed by exp(−I){rest}.{cut}"))
        rows = (
            (p.label, vector(p.tilt), f"{p.exponent:.6g}", f"{p.time:.6g}", vector(p.place), f"{p.weight:.3g}")
            for p in ways.pieces[:_SHOWN]
        )
        blocks.append(Grid((kind, "θ", "I", "time", "place", "weight"), tuple(rows)))
    return Section("How it happens", tuple(blocks))


def _principle(problem: Problem, ways: Ways) -> str:
    if len(problem.event.goals) > 1:
        return (
            "Each order of the hits has one tilt for each leg, with Λ(θ) = 0 unless a horizon binds. The tilt before a "
            f"hit serves all the targets still to come. The cheapest order is {ways.pieces[0].label}. It begins with"
        )
    if ways.searched:
        return (
            "The target is curved. A point s at the time t has the exponent I = θ·(s − start) − t·Λ(θ), for the θ "
            "whose drift ∇Λ(θ) arrives there. The cheapest point that a search finds has"
        )
    aim, label = ways.aims[0], ways.pieces[0].label
    subject = f"the cheapest piece, {label}," if len(ways.aims) > 1 else label
    if not aim.multipliers.any():
        return f"The drift alone leads to {subject.rstrip(',')}, so nothing needs tilting:"
    if aim.on_edge:
        return f"Toward {subject} the cumulant's domain ends short of the root that a tilt needs. The edge is best:"
    if time_binds(aim):
        return f"The query's time binds, so the tilt makes the drift ∇Λ(θ) reach {subject} just at t = {aim.time:.6g}:"
    moving = "Λ(θ) = θ·v, where v is a velocity that keeps pace with the target as it moves"
    root = moving if aim.rows.slopes.any() else "Λ(θ) = 0"
    if len(aim.rows) == 1:
        return f"The tilt for {subject} is normal to the boundary, points into it, and solves {root}:"
    return (
        f"The tilt for {subject} is a sum of the boundaries' inward normals, with weights λ ≥ 0. They maximise the "
        f"sum of each λ times its boundary's distance, subject to {root}:"
    )


def _eigenvector(problem: Problem, ways: Ways) -> Iterator[Block]:
    kernel, right = problem.kernel, eigenvector(ways)
    if problem.aims.cumulant.kernel is not kernel:
        yield Sentence("Paths end in the states of the `before`, so Λ and r are those of K(θ) without these states.")
    if kernel.recursion:
        yield equation("c", sympy.Symbol(vector(ways.tilt.theta[0, len(problem.process.walks) :])))
    if len(right) == 1:
        return
    order = np.lexsort(kernel.values[::-1])
    shown = order if len(order) <= _SHOWN else order[np.linspace(0, len(order) - 1, _SHOWN).astype(np.intp)]
    part = f", in {_SHOWN} of its {len(order):,} states," * (len(order) > _SHOWN)
    yield Sentence(f"The right eigenvector r of K(θ){part} shows from which states the target is likelier:")
    logs = ways.tilt.log_right[0] - ways.tilt.log_right[0].max()
    rows = ((kernel.process.describe(kernel.values[:, i].tolist()), power_of_e(float(logs[i]), 6)) for i in shown)
    yield Grid(("state", "r"), tuple(rows))


def _decay(
    problem: Problem, transform: Transform | None, best: Way, aim: Aim | None, multiplier: Any
) -> Iterator[Block]:
    if best.exponent <= 0:
        return
    size = power_of_e(-best.exponent)
    yield Sentence(f"Up to a factor that is not exponential, the probability is exp(−I) = {size}, with the exponent")
    closed = (
        _closed_exponent(problem, transform, aim, multiplier) if aim and transform and multiplier is not None else None
    )
    yield _valued("I", closed, best.exponent)
    if aim and time_binds(aim):
        yield Sentence(f"Over the time that it takes, that is a decay rate of I / t = {best.exponent / best.time:.6g}.")
    elif aim and len(aim.rows) == len(aim.piece.levels) and (aim.rows.gaps > 0).all():
        moving = "the level moves" if len(aim.rows) == 1 else "all the levels move"
        rate = aim.multipliers @ level_units(aim.piece)
        yield Sentence(f"The decay rate is {rate:.6g}: I grows by that as {moving} one unit away.")
    elif aim:
        yield Sentence("The decay rate is the tilt itself: I grows by θ·d as the whole target moves by a small d.")


def _closed_exponent(problem: Problem, transform: Transform, aim: Aim, multiplier: Any) -> Any:
    """λ times the distance to the plane, which is the whole exponent if the time is free."""
    symbols = transform.symbols
    if len(aim.piece.levels) != 1 or not isinstance(level := aim.piece.levels[0], Const):
        return None
    if not math.isclose(aim.multipliers[0] * aim.rows.gaps[0], aim.exponent, rel_tol=_SEARCH_ERROR):
        return None
    try:
        starts = zip(aim.piece.normals[0].tolist(), fixed_starts(problem.process), strict=True)
        return multiplier * (symbols.of(level) - sum(rational(a) * symbols.of(start) for a, start in starts))
    except Unwritable:
        return None


def _binding_row(aim: Aim) -> int:
    return int(np.argmax(aim.multipliers / aim.rows.units))


def _valued(left: str, formula: Any, value: float) -> Block:
    plain = formula is None or formula.is_Float or (formula.is_Rational and 1000 % formula.q == 0)
    return equation(left, *[formula] * (not plain), sympy.Float(value))


def rating_section(verdict: Verdict) -> Section:
    finding = Sentence(f"α = {vector(verdict.tilt)}: {verdict.verdict}, as {verdict.reason}.")
    return Section("Your tilt", (finding, Sentence(_THEOREM)))
