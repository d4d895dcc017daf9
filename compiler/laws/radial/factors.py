"""Finds a heavy-tailed radius in a group of draws, however the product is written."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler import algebra
from lundberg.compiler.laws.atom import Atom, Mixture, Term
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.compound import Blend
from lundberg.compiler.laws.drawers import drawer
from lundberg.compiler.laws.radial.atom import Radial
from lundberg.compiler.laws.rewriting import needs, standardise
from lundberg.compiler.laws.single import single
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, Op, leaves
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.laws.radial import AngleDrawer
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Density, Drawing, Named

_LEAST_EVENNESS = 1e-3  # below this, a few angles of the sample carry its moments
_SCORES, _PROBES = (
    np.arange(-12, 12.1, 0.25),
    64,
)  # normal scores of one draw of the angle, and the others' draws at each
_RARE_SCORE, _MOST_ON_RARE = 5.0, 0.01  # a run draws few angles beyond it, at 3e-7; and the share that they may carry
_USUAL_INDEX = 4.0  # stands in for a radius that has every moment
_MOST_DRAWS = 32  # in a group; each is tried as the radius, and each has a large sample drawn

Decompose = Callable[[Sequence[Drawing], tuple[Expr, ...]], Mixture]


def radial_atom(drawings: Mapping[int, Drawing], formulas: Sequence[Expr], decompose: Decompose) -> Radial | None:
    """Of the draws in which the formulas are linear, the one with the heaviest tail is the radius."""
    if len(drawings) > _MOST_DRAWS:
        return None
    free = [d for d in drawings.values() if not any(d.key in needs(other) for other in drawings.values())]
    found = [(drawing.key, *split) for drawing in free if (split := _around(drawing, formulas))]
    heaviest = worst(_tail(radius) for _, radius, _ in found)
    if not heaviest.heavy:
        return None
    key, radius, parts = next(entry for entry in found if _tail(entry[1]) == heaviest)
    others, law = [drawing for drawing in drawings.values() if drawing.key != key], None
    with suppress(NotApplicable):
        law = Blend.of(decompose(others, parts))
    if law and any(increment.roughness or increment.partial for increment in law.increments):
        law = None
    atom = Radial(radius, AngleDrawer(tuple((d.key, drawer(d)) for d in others), parts), law)
    finite = not law or np.isfinite(law.moments.covariance).all()
    if not (finite and atom.is_defined and atom.evenness > _LEAST_EVENNESS):
        return None
    power = heaviest.index if np.isfinite(heaviest.index) else _USUAL_INDEX
    shares = (_rare_share(others, drawing, parts[: len(formulas)], power) for drawing in others)
    return None if any(share > _MOST_ON_RARE for share in shares) else atom


def _rare_share(drawings: Sequence[Drawing], probed: Drawing, angles: Sequence[Expr], power: float) -> float:
    """A far jump meets an angle in proportion to |A|^index. This share of that comes from values too rare to draw."""
    if not (isinstance(law := probed.law, Named) and isinstance(family := FAMILIES[law.family], ScalarFamily)):
        return 0.0  # no quantiles are at hand
    arguments = (argument for argument in law.arguments if isinstance(argument, Expr))
    value = algebra.apply(OfLaw("value", NamedMargin(family)), Draw(probed.key), *arguments)
    rng, scores, draws = np.random.default_rng(0), np.repeat(_SCORES, _PROBES), dict[int, Floats]()
    with np.errstate(all="ignore"):
        for drawing in drawings:
            if drawing is probed:
                draws[drawing.key] = evaluate(value, Frame(draws=draws | {drawing.key: scores[None]}))[None]
            else:
                draws[drawing.key] = drawer(drawing).draw(rng, Frame(draws=draws), len(scores))
        logs = np.array([power * np.log(np.abs(evaluate(a, Frame(draws=draws)))) - scores**2 / 2 for a in angles])
        logs[~np.isfinite(logs)] = -np.inf  # as where a quantile rounds to the end of its range
        shares = np.nan_to_num(np.exp(logs - log_sum(logs, 1)[:, None]))
        return float(shares[:, np.abs(scores) > _RARE_SCORE].sum(axis=1).max())


def _around(drawing: Drawing, formulas: Sequence[Expr]) -> tuple[Atom, tuple[Expr, ...]] | None:
    """The radius R, and the formulas of A and then of B, if each formula is R·A + B for one formula R of this draw."""
    law, draw = drawing.law, Draw(drawing.key)
    if isinstance(law, Named) and isinstance(FAMILIES[law.family], ScalarFamily):
        if needs(drawing):  # a random location or scale belongs to the angle
            standard, location, scale = standardise(law)
            value = algebra.apply("add", *location, algebra.apply("mul", scale, draw))
            drawing, formulas = replace(drawing, law=standard), [algebra.substitute(f, {draw: value}) for f in formulas]
    elif not isinstance(law, Density):
        return None
    radii, angles, offsets = set(), [], []
    for formula in formulas:
        offset, terms = algebra.linear_form(formula, lambda expr: draw in leaves(expr))
        factors = [(_factors(term, draw), coefficient) for term, coefficient in terms.items()]
        radii |= {radius for (radius, _), _ in factors}
        angles.append(algebra.apply("add", ZERO, *(algebra.apply("mul", c, angle) for (_, angle), c in factors)))
        offsets.append(offset)
    if needs(drawing) or len(radii) != 1 or leaves(*radii) != {draw}:
        return None
    try:
        step = single(drawing, list(radii))
    except NotApplicable:
        return None
    match step.terms:
        case (Term(atom, loading),) if loading.shape == (1, 1):
            factor, shift = (algebra.number(float(x)) for x in (loading[0, 0], step.offset[0]))
            shifted = (
                algebra.apply("add", b, algebra.apply("mul", shift, a)) for a, b in zip(angles, offsets, strict=True)
            )
            return atom, (*(algebra.apply("mul", factor, angle) for angle in angles), *shifted)
    return None


def _factors(term: Expr, draw: Draw) -> tuple[Expr, Expr]:
    """The factors of a product or a quotient that use the draw, and the others."""
    if draw not in leaves(term):
        return ONE, term
    if isinstance(term, Op) and term.name in ("mul", "div") and leaves(term) != {draw}:
        radii, angles = zip(*(_factors(operand, draw) for operand in term.operands), strict=True)
        return algebra.apply(term.name, *radii), algebra.apply(term.name, *angles)
    return term, ONE


def _tail(radius: Atom) -> Tail:
    return worst(radius.tail(np.array([sign])) for sign in (1.0, -1.0))
