"""Brings a random step into normal form: a finite mixture of increments with independent atoms.

The step is split into linear terms, and the terms into groups that share no draw. A group with one draw is an atom.
So is a quadratic form in normal draws. Any other group is taken apart by listing the outcomes of a finite draw,
by moving a random location out of its law, or as a heavy-tailed radius times an angle.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler import algebra
from lundberg.compiler.laws.atom import Increment, Mixture
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.geometry import common_span
from lundberg.compiler.laws.quadratic.forms import is_normal, quadratic_increment
from lundberg.compiler.laws.radial.factors import radial_atom
from lundberg.compiler.laws.rewriting import fill, needs, standardise
from lundberg.compiler.laws.single import finite_outcomes, has_unlisted_outcomes, law_name, single
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Const, Draw, Expr, Leaf, leaves, uses
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Compound, Drawing, ModelFault, Named

__all__ = ["Increment", "decompose"]

MAX_CASES = 10_000  # each case is substituted into the formulas, one at a time
_DRAWS_A_CASE = 10  # a case with more draws counts as several, as all its terms are rewritten
_MAX_DEPTH = 50  # of draws taken apart inside one another; each takes a few frames of the stack
_MAX_PRODUCT = 256  # beyond this, independent mixtures stay apart as atoms
_DIGITS = 14  # rounding to these makes a share that should be 0 or 1 exactly so

Terms = dict[Expr, list[Expr]]  # each term's coefficient in each walk


def decompose(drawings: Sequence[Drawing], values: tuple[Expr, ...], apart: bool = False) -> Mixture:
    """The law of `values`, one formula a walk in nothing but the draws, as (probability, increment) pairs.

    If `apart`, independent mixtures are atoms and are not multiplied out, so there is one pair.
    Raises `NotApplicable` for a step that has no such form, and `ModelFault` for invalid arguments.
    """
    decomposer = _Decomposer(apart)
    mixture = decomposer.mixture({drawing.key: drawing for drawing in drawings}, values)
    return [(p, replace(part, partial=decomposer.partial, roughness=decomposer.roughness)) for p, part in mixture]


class _Decomposer:
    def __init__(self, apart: bool) -> None:
        self.apart = apart
        self.cases, self.depth, self.partial, self.roughness = 0, 0, False, 0.0

    def mixture(self, drawings: Mapping[int, Drawing], values: Sequence[Expr]) -> Mixture:
        offset, terms = _linear_terms(values)
        _require_finite([*offset, *(c for column in terms.values() for c in column)])
        mixture = [(1.0, Increment.constant(_numbers(offset)))]
        places = {key: place for place, key in enumerate(drawings)}
        for keys, members in _independent_groups(drawings, terms):
            summed = len(keys) == 1 or all(is_normal(drawings[key]) for key in keys)
            formulas, loading = _fewest_formulas(members, summed=summed)
            self.depth += 1
            if self.depth > _MAX_DEPTH:
                raise NotApplicable(f"more than {_MAX_DEPTH} draws of a step depend on each other or are not added up")
            parts = self._group({key: drawings[key] for key in sorted(keys, key=places.__getitem__)}, formulas)
            self.depth -= 1
            many = len(mixture) > 1 and len(mixture) * len(parts) > max(_MAX_PRODUCT, len(mixture))
            if many or (self.apart and not self.depth and len(parts) > 1):
                parts = [(1.0, Increment.of(Blend.of(parts), np.eye(len(formulas))))]
            parts = [(q, part.mapped(loading)) for q, part in parts]
            combined = [(p * q, before + part) for p, before in mixture for q, part in parts if p * q > 0]
            self.partial |= len(combined) < len(mixture) * len(parts)
            mixture = combined
        return mixture

    def _group(self, drawings: Mapping[int, Drawing], formulas: list[Expr]) -> Mixture:
        last = list(drawings.values())[-1]
        if isinstance(last.law, Compound) and (found := self._random_sum(drawings, last, last.law, formulas)):
            return found
        if (form := quadratic_increment(drawings, formulas)) is not None:
            return [(1.0, form)]
        if len(drawings) == 1 and not isinstance(last.law, Compound):
            self.partial |= not all(isinstance(formula, Draw) for formula in formulas) and has_unlisted_outcomes(last)
            return [(1.0, single(last, formulas))]
        listed = [(drawing, finite_outcomes(drawing)) for drawing in drawings.values() if not needs(drawing)]
        if finite := [(drawing, found) for drawing, found in listed if found is not None]:
            drawing, (values, logs) = min(finite, key=lambda pair: len(pair[1][1]))
            self.partial |= has_unlisted_outcomes(drawing) or not np.exp(logs).all()
            return self._by_cases(drawings, formulas, drawing.key, values, logs)
        for drawing in drawings.values():
            if isinstance(drawing.law, Named) and needs(drawing):
                standard, location, scale = standardise(drawing.law)
                if not uses(scale, Draw) and any(uses(entry, Draw) for entry in location):
                    return self._relocated(drawings, formulas, replace(drawing, law=standard), location, scale)
        if radial := radial_atom(drawings, formulas, decompose):
            self.roughness = max(self.roughness, radial.roughness)
            return [(1.0, Increment.of(radial, np.eye(len(formulas))))]
        names = " and ".join(dict.fromkeys(law_name(drawing) for drawing in drawings.values()))
        raise NotApplicable(f"a step joins draws of {names} in a way that is not linear, so it cannot be tilted")

    def _by_cases(
        self, drawings: Mapping[int, Drawing], formulas: list[Expr], key: int, values: Floats, logs: Floats
    ) -> Mixture:
        self.cases += len(logs) * max(1, len(drawings) // _DRAWS_A_CASE)
        if self.cases > MAX_CASES:
            raise NotApplicable(f"a step's finite draws combine in more than {MAX_CASES:,} ways")
        mixture: Mixture = []
        for outcome, chance in zip(values.T, np.exp(logs) / np.exp(logs).sum(), strict=True):
            if chance == 0:
                continue
            known: dict[Leaf, Expr] = {Draw(key, i): algebra.number(float(x)) for i, x in enumerate(outcome)}
            rest = {other: fill(drawing, known) for other, drawing in drawings.items() if other != key}
            parts = self.mixture(rest, [algebra.substitute(formula, known) for formula in formulas])
            mixture += [(float(chance) * q, part) for q, part in parts]
        return mixture

    def _relocated(
        self,
        drawings: Mapping[int, Drawing],
        formulas: list[Expr],
        standard: Drawing,
        location: tuple[Expr, ...],
        scale: Expr,
    ) -> Mixture:
        draws = [Draw(standard.key, component) for component in range(len(location))]
        moved: dict[Leaf, Expr] = {
            draw: algebra.apply("add", entry, algebra.apply("mul", scale, draw))
            for draw, entry in zip(draws, location, strict=True)
        }
        rest = {key: standard if key == standard.key else fill(drawing, moved) for key, drawing in drawings.items()}
        return self.mixture(rest, [algebra.substitute(formula, moved) for formula in formulas])

    def _random_sum(
        self, drawings: Mapping[int, Drawing], drawing: Drawing, law: Compound, formulas: list[Expr]
    ) -> Mixture | None:
        """One atom, if each formula is a part of the sum or the count itself, and the sizes use no other draw."""
        if needs(replace(drawing, law=replace(law, count=ZERO))):
            return None
        sizes: list[Expr] = []
        for formula in formulas:
            if isinstance(formula, Draw) and formula.key == drawing.key:
                sizes.append(law.size[formula.component])
            elif formula == law.count:
                sizes.append(algebra.number(1))
            else:
                return None
        count = Blend.of(self.mixture({k: d for k, d in drawings.items() if k != drawing.key}, [law.count]))
        most, least = count.support.reach(np.array([[1.0, -1.0]])) * [1, -1]
        steps = count.lattice(np.ones(1))
        if least < 0 or steps is None or not math.isclose(common_span(np.append(steps, 1)) or 0, 1):
            message = "the count of Compound must be a whole number from 0"
            raise ModelFault(drawing.site, message, "use a law of counts, such as Poisson or NegativeBinomial")
        if most == 0:
            return [(1.0, Increment.constant(np.zeros(len(sizes))))]
        size = Blend.of(self.mixture({inner.key: inner for inner in law.drawings}, sizes))
        return [(1.0, Increment.of(RandomSum(count, size, drawing.site), np.eye(len(sizes))))]


def _linear_terms(values: Sequence[Expr]) -> tuple[list[Expr], Terms]:
    offset: list[Expr] = []
    terms: Terms = {}
    for walk, value in enumerate(values):
        constant, coefficients = algebra.linear_form(value, lambda expr: uses(expr, Draw))
        offset.append(constant)
        for term, coefficient in coefficients.items():
            terms.setdefault(term, [ZERO] * len(values))[walk] = coefficient
    return offset, terms


def _independent_groups(drawings: Mapping[int, Drawing], terms: Terms) -> list[tuple[set[int], Terms]]:
    """The terms in groups that share no drawing, each with the keys of the drawings that it rests on."""
    sources: dict[int, set[int]] = {}
    for key, drawing in drawings.items():
        sources[key] = {key}.union(*(sources[other] for other in needs(drawing)))
    groups: list[tuple[set[int], Terms]] = []
    seen: set[int] = set()
    for term, column in terms.items():
        keys = set[int]().union(*(sources[leaf.key] for leaf in leaves(term) if isinstance(leaf, Draw)))
        linked = [] if seen.isdisjoint(keys) else [group for group in groups if group[0] & keys]
        groups = [group for group in groups if not group[0] & keys] if linked else groups
        own, members = linked[0] if linked else (set(), {})
        for other_keys, others in [*linked[1:], (keys, {term: column})]:
            own |= other_keys
            members |= others
        groups.append((own, members))
        seen |= keys
    return groups


def _fewest_formulas(terms: Terms, *, summed: bool) -> tuple[list[Expr], Floats]:
    """Formulas and their loading. If `summed`, non-linear terms are added up again where that leaves fewer."""
    loading = np.array([_numbers(column) for column in terms.values()]).T
    if not summed or len(terms) == 1 or all(isinstance(term, Draw) for term in terms):
        return list(terms), loading
    scaled = loading / np.abs(loading).max(axis=1, keepdims=True).clip(1e-300)
    walks: list[int] = []
    for walk in range(len(loading)):
        if np.linalg.matrix_rank(scaled[[*walks, walk]]) > len(walks):
            walks.append(walk)
    if len(walks) in (0, len(terms)):
        return list(terms), loading
    sums = [algebra.apply("add", *(algebra.apply("mul", c[walk], term) for term, c in terms.items())) for walk in walks]
    sizes = np.abs(loading).max(axis=1)
    shares = np.linalg.lstsq(scaled[walks].T, scaled.T)[0].T.round(_DIGITS)
    return sums, shares * sizes[:, None] / sizes[walks]


def _numbers(constants: Sequence[Expr]) -> Floats:
    return np.array([float(c.value) if isinstance(c, Const) else float(evaluate(c, Frame())) for c in constants])


def _require_finite(constants: Sequence[Expr]) -> None:
    if not np.isfinite(_numbers(constants)).all():
        raise NotApplicable("a step of a walk has no finite value; check its divisions, logarithms, roots and indices")
