"""Makes a factor of a count or a choice that decides the event alone, such as a catastrophe or one very large loan.

Its cumulant rises so steeply that θ stays too small for all else, and Chernoff's bound is then far above the chance.
Such a term shows by holding much of the tilted variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.methods.factors.routes import TermTable, alike, cohort_of
from lundberg.runtime.formulas.expr import FALSE, ONE, TRUE, Expr, State, Variable
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.families.counts import Binomial
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.methods.factors.route import FactorRoute, Given
from lundberg.runtime.methods.factors.terms import Summand
from lundberg.runtime.numerics.arrays import Floats

_LUMPY = 0.15  # of the tilted variance


def with_lumps_as_factors(layout: TermTable, route: FactorRoute, peak: Floats) -> TermTable | None:
    """None if no term is a lump at this peak of the route."""
    terms, factors = list(layout.terms), list(layout.factors)
    for place in _lumps(layout, route, peak):
        if found := _conditioned(terms[place], State(len(factors), whole=False)):
            factors.append(found[0])
            terms[place] = found[1]
    return TermTable(tuple(factors), tuple(terms)) if len(factors) > len(layout.factors) else None


def _lumps(layout: TermTable, route: FactorRoute, peak: Floats) -> list[int]:
    groups = [g for g in alike(layout.terms) if not any(node.kind == "cells" for node in layout.terms[g[0]].nodes())]
    cohorts = tuple(cohort_of([layout.terms[place] for place in group]) for group in groups)
    lumps = set[int]()
    with np.errstate(all="ignore"):
        values = route.values(peak[:, None])
        tilt = (whole := Given(route, values)).saddle()
        nodes = Given(FactorRoute(layout.factors, cohorts, route.levels), values).nodes if cohorts else []
        for row in tilt:
            least = _LUMPY * whole.tilted(tilt, row).variance
            for group, node in zip(groups, nodes, strict=True):
                variances = np.broadcast_to(node.tilted(tilt, row).variance, (len(group), 1, 1)).ravel()
                lumps.update(np.array(group)[variances > least].tolist())
    return sorted(lumps)


def _conditioned(term: Summand, factor: Expr) -> tuple[Expr, Summand] | None:
    """The factor's value at its score, and the term given that."""
    if term.kind == "choice":
        return Variable(), replace(term, formulas=_bands(term.formulas, factor))
    copies, inner = (term.formulas[0], term.parts[0]) if term.kind == "copies" else (ONE, term)
    if isinstance(family := inner.kind, str) or not family.whole:
        return None
    arguments = {"Bernoulli": (ONE, *inner.formulas)}.get(family.name, inner.formulas)
    if family.name == "Geometric":
        return None
    margin = NamedMargin(Binomial() if family.name == "Bernoulli" else family)
    count = apply(OfLaw("value", margin), Variable(), apply("mul", copies, arguments[0]), *arguments[1:])
    return count, replace(inner, kind="copies", formulas=(factor,))


def _bands(chances: Sequence[Expr], score: Expr) -> tuple[Expr, ...]:
    """For each case, 1 if the score lies in its band."""
    tails = [apply("min", apply("add", *chances[first:]), ONE) for first in range(1, len(chances))]
    past = [apply("lt", apply("neg", apply("normal_quantile", tail)), score) for tail in tails]
    return tuple(apply("sub", this, following) for this, following in pairwise([TRUE, *past, FALSE]))
