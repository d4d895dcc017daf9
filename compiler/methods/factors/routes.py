"""The routes into one piece: one for each kind of draw that may be the largest, and one with no such draw.

Some wide draw is the largest, so the event's chance is a sum over the draws. For the N copies of one, that sum is E[N]
times the chance with one copy set apart, and with the others counted by their Palm law: Poisson counts stay as they
are, binomial ones lose a trial, and negative binomial ones gain one (as in Asmussen and Kroese's estimator).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.methods.factors.structure import Structure
from lundberg.runtime.formulas.evaluate import AllMembers, Frame
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, Leaf, State, Variable
from lundberg.runtime.formulas.folding import Shapes, fold_alike, groups
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.methods.factors.route import FactorRoute, LargestTerm
from lundberg.runtime.methods.factors.terms import Cohort, ScoreCells, Summand
from lundberg.runtime.numerics.arrays import Floats


def _symmetric(*edges: Sequence[float] | Floats) -> ScoreCells:
    upper = np.concatenate(edges)
    return ScoreCells(np.unique([-upper, upper]))


# Cells of the width h leave h² / 12 of a term's variance untilted. Many terms have a small tilt each, and few cells.
_FINE = _symmetric(np.arange(0, 3, 0.2), np.arange(3, 8, 0.25), np.arange(8, 14, 0.5), np.arange(14, 37, 2.0))
_COARSE, _BOUNDED = _symmetric([0, 0.8, 1.7, 3, 5, 8, 12]), _symmetric([0, 1])
_CALM = 2.5  # on a side of its score where a draw leads away from the level, fine cells end here
_FEW_MEMBERS = 12  # of a cohort with fine cells; each wide one has a route
_FAR, _WIDE = 8.0, 15  # a draw is wide if, at this score, it lies so many of its usual deviations out
_TIGHT = 5  # and as good as bounded if it lies within so many


@dataclass(frozen=True)
class TermTable:
    """A structure in the runtime's terms: factors stand as states, and equal terms are copies of one."""

    factors: tuple[Expr, ...]
    terms: tuple[Summand, ...]

    @staticmethod
    def of(structure: Structure) -> "TermTable":
        places: dict[Leaf, Expr] = {Draw(d.key): State(i, whole=False) for i, (d, _) in enumerate(structure.factors)}
        factors = tuple(substitute(value, places) for _, value in structure.factors)
        return TermTable(factors, tuple(_filled(term, places) for term in merged(structure.terms)))


def routes_of(layout: TermTable, pieces: Sequence[Mapping[int, float]]) -> Iterator[tuple[int, FactorRoute]]:
    factors = layout.factors
    usual = FactorRoute(factors, (), {}).values(np.tile([-1.0, 0.0, 1.0], (len(factors), 1)))
    kinds = [[layout.terms[place] for place in group] for group in alike(layout.terms)]
    for piece, levels in enumerate(pieces):
        reach = [_reach(members, list(levels), usual) for members in kinds]
        many = tuple(
            cohort_of(members, _BOUNDED if np.max(far, initial=0) < _TIGHT else _COARSE)
            for members, far in zip(kinds, reach, strict=True)
            if len(members) > _FEW_MEMBERS
        )
        few = [
            _widened(term, iter(far))
            for members, far in zip(kinds, reach, strict=True)
            if len(members) <= _FEW_MEMBERS
            for term in members
        ]
        cells = _fine([far for members, own in zip(kinds, reach, strict=True) for far in own])
        yield piece, FactorRoute(factors, many + _cohorts(few, cells), levels)
        for multiplicity, leaf, rest in _set_apart(Summand("total", (), tuple(few))):
            largest = _filled(replace(leaf, kind="fixed"), {Variable(): State(len(factors), whole=False)})
            cohorts = many + _cohorts([*rest, largest], cells)
            yield (
                piece,
                FactorRoute((*factors, Variable()), cohorts, levels, LargestTerm(leaf.formulas, cells), multiplicity),
            )


def merged(terms: Sequence[Summand]) -> list[Summand]:
    """Equal terms become copies of one."""
    counts: dict[Summand, list[Expr]] = {}
    for term in terms:
        part, copies = (term.parts[0], term.formulas[0]) if term.kind == "copies" else (term, ONE)
        counts.setdefault(part, []).append(copies)
    totals = ((part, apply("add", *copies)) for part, copies in counts.items())
    return [part if total == ONE else Summand("copies", (total,), (part,), part.site) for part, total in totals]


def _formulas(term: Summand) -> list[Expr]:
    return [formula for node in term.nodes() for formula in node.formulas]


def _filled(term: Summand, values: Mapping[Leaf, Expr]) -> Summand:
    return term.with_formulas(substitute(formula, values) for formula in _formulas(term))


def alike(terms: Sequence[Summand]) -> list[list[int]]:
    shapes = Shapes()
    return groups(
        tuple((node.kind, len(node.parts), *map(shapes.of, node.formulas)) for node in term.nodes()) for term in terms
    )


def cohort_of(members: Sequence[Summand], cells: ScoreCells = _FINE) -> Cohort:
    fold = fold_alike(list(map(_formulas, members)), range(len(members)))
    return Cohort(members[0].with_formulas(iter(fold.templates)), replace(fold, kinds=frozenset({State})), cells)


def _cohorts(terms: Sequence[Summand], cells: ScoreCells) -> tuple[Cohort, ...]:
    return tuple(cohort_of([terms[place] for place in group], cells) for group in alike(terms))


def _fine(reach: Sequence[Floats]) -> ScoreCells:
    low, high = np.where(np.max([np.zeros(2), *reach], axis=0) > 0, np.inf, _CALM)
    return ScoreCells(_FINE.edges[(_FINE.edges > -low) & (_FINE.edges < high)])


def _reach(members: Sequence[Summand], rows: list[int], usual: Floats) -> list[Floats]:
    """For each node of cells, how many of its usual deviations it can move a row toward its level, at each end."""
    if not any(node.kind == "cells" for node in members[0].nodes()):
        return []
    cohort = cohort_of(members)
    reader = AllMembers(Frame(usual[:, None], variable=np.array([-_FAR, -1, 0, 1, _FAR])[:, None]), cohort.fold)
    reach = []
    for node in (node for node in cohort.shape.nodes() if node.kind == "cells"):
        values = np.stack(np.broadcast_arrays(*(reader.read("value", node.formulas[row]) for row in rows)))
        with np.errstate(all="ignore"):
            moves = np.broadcast_to(values, (*values.shape[:2], 5, values.shape[3]))
            moves = moves - moves[:, :, 2:3]
            deviations = np.abs(moves[:, :, [1, 3]]).mean(axis=2, keepdims=True)
            reach.append(np.nan_to_num(moves[:, :, [0, 4]] / deviations).max(axis=(0, 1, 3)))
    return reach


def _widened(term: Summand, reach: Iterator[Floats]) -> Summand:
    if term.kind == "cells":
        return replace(term, kind="wide") if next(reach).max() > _WIDE else term
    return replace(term, parts=tuple(_widened(part, reach) for part in term.parts))


def _set_apart(term: Summand) -> Iterator[tuple[Expr, Summand, list[Summand]]]:
    """For each wide node: the mean number of its draws, the node, and the terms that are left beside one draw."""
    if term.kind == "wide":
        yield ONE, term, []
    for place, part in enumerate(term.parts):
        for times, leaf, rest in _set_apart(part):
            mean, others = _beside_one(term, place)
            yield apply("mul", mean, times), leaf, [*others, *rest]


def _beside_one(term: Summand, place: int) -> tuple[Expr, list[Summand]]:
    """The mean number of copies of one part, and what the term is beside one of them."""
    if term.kind == "total":
        return ONE, [*term.parts[:place], *term.parts[place + 1 :]]
    first, name = term.formulas[place], term.kind if isinstance(term.kind, str) else term.kind.name
    if name in ("choice", "Bernoulli", "Poisson"):
        return first, [term] * (name == "Poisson")
    if name in ("copies", "Binomial"):
        fewer = apply("max", apply("sub", first, ONE), ZERO)
        return apply("mul", *term.formulas), [replace(term, formulas=(fewer, *term.formulas[1:]))]
    size, chance = (ONE, *term.formulas)[-2:]
    family = FAMILIES["NegativeBinomial"]
    assert isinstance(family, TiltableFamily)
    mean = apply("div", apply("mul", size, apply("sub", ONE, chance)), chance)
    return mean, [replace(term, kind=family, formulas=(apply("add", size, ONE), chance))]
