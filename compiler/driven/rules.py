"""The rules in the form in which their draws are integrated and tilted, one at a time. The model's law is unchanged.

Every weight is explicit, a draw with few outcomes is a rule for each, and every normal draw is a standard one. Draws
that have no cumulant in closed form, and read nothing of the chain, are joined in one vector with a numerical cumulant.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, look_up, number, substitute, swapped
from lundberg.compiler.chains.dependence import leaves_behind, rule_with
from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.compound import Blend
from lundberg.compiler.laws.increments import decompose
from lundberg.compiler.laws.rewriting import drawings_behind, law_formulas, needs, standardise
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.lowering.margins import LawReader, chances, entries
from lundberg.compiler.plan import NotApplicable
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Const,
    Draw,
    Expr,
    Leaf,
    Op,
    State,
    children,
    leaves,
    nodes,
    uses,
)
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, argument_values, law_leaves
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.process import Compound, Drawing, Named, Process, Row, Rule

STANDARD = Named("Normal", (ZERO, ONE))
_MOST_RULES = 24  # in a stage once draws are listed; each rule's tilted probability reads all the others
_FAR = 2.0**53  # stands for the missing end of a range
_POLYNOMIAL = ("add", "sub", "neg", "mul", "pow", "div")


@dataclass(frozen=True)
class NormalForm:
    """A drawing with a key in `noises` is the sum of `law.count` draws from that table's one increment."""

    process: Process
    noises: Mapping[int, IncrementTable]
    listed: frozenset[int]  # the keys of the draws that are left to quadrature, which come first in their rules


def normal_form(process: Process, to_list: Callable[[Rule], list[Expr]] = lambda rule: []) -> NormalForm:
    """`to_list` gives the formulas of a rule whose draws are left to quadrature."""
    rewriter = _Standardiser(process, to_list)
    stages = tuple(
        tuple(map(rewriter.rewritten, _by_outcome(_explicit([_unguarded(process, rule) for rule in stage]))))
        for stage in process.stages
    )
    return NormalForm(replace(process, stages=stages), rewriter.noises, frozenset(rewriter.listed))


def without_constants(process: Process) -> Process:
    """The rules with the value of each state that none of them sets."""
    moved = {change.index for rule in process.rules for change in rule.states}
    values: dict[Leaf, Expr] = {
        State(index, not state.real): number(state.start)
        for index, state in enumerate(process.states)
        if index not in moved and isinstance(state.start, float | int)
    }
    if not values:
        return process
    stages = ([rule_with(rule, values) for rule in stage] for stage in process.stages)
    return replace(
        process,
        stages=tuple(tuple(rule for rule in stage if rule.guard != FALSE) for stage in stages),
        drift=tuple(substitute(drift, values) for drift in process.drift),
    )


def weight_of(rule: Rule) -> Expr:
    """The rate or probability, and 0 where the guard fails."""
    assert rule.weight is not None
    return apply("where", rule.guard, rule.weight, ZERO)


def closed_family(drawing: Drawing) -> TiltableFamily | None:
    """The uniform law is left out, as its formula is 0 / 0 without a tilt."""
    family = FAMILIES[drawing.law.family] if isinstance(drawing.law, Named) else None
    return family if isinstance(family, TiltableFamily) and family.name != "Uniform" else None


def _unguarded(process: Process, rule: Rule) -> Rule:
    """Drops a guard that fails only at an end of a state's range where the weight is 0, as in `when n > 0 rate n`."""
    match rule.guard:
        case Op("lt" | "le" | "ne", (Const(), State(index, True)) | (State(index, True), Const())) if rule.weight:
            state = process.states[index]
            for end, inward, other in ((state.low, 1, state.high), (state.high, -1, state.low)):
                at_end, beside, far = (_at(index, x) for x in (end, end + inward, np.clip(other, -_FAR, _FAR)))
                cut = np.isfinite(end) and [substitute(rule.guard, x) for x in (at_end, beside, far)] == [
                    FALSE,
                    TRUE,
                    TRUE,
                ]
                if cut and substitute(rule.weight, at_end) == ZERO:
                    return replace(rule, guard=TRUE)
    return rule


def _at(index: int, value: float) -> dict[Leaf, Expr]:
    return {State(index): number(value)}


def _explicit(stage: list[Rule]) -> list[Rule]:
    taken = apply("add", ZERO, ZERO, *(weight_of(rule) for rule in stage if rule.weight is not None))
    rest = apply("sub", ONE, taken)
    rest = rest if isinstance(rest, Const) and rest.value >= 0 else apply("max", rest, ZERO)
    return [replace(rule, weight=rest) if rule.weight is None else rule for rule in stage]


def _by_outcome(rules: list[Rule]) -> list[Rule]:
    for place, rule in enumerate(rules):
        for drawing in drawings_behind(rule.updates, rule.drawings):
            if cases := _cases(drawing, _MOST_RULES + 1 - len(rules)):
                others = replace(rule, drawings=tuple(d for d in rule.drawings if d is not drawing))
                parts = [
                    replace(rule_with(others, {Draw(drawing.key): value}), weight=apply("mul", rule.weight or ONE, p))
                    for value, p in cases
                ]
                return _by_outcome([*rules[:place], *parts, *rules[place + 1 :]])
    return [rule for rule in rules if rule.weight != ZERO]


def _cases(drawing: Drawing, room: int) -> list[tuple[Expr, Expr]]:
    """Each value with its chance, if there are no more than `room` and they are known before the rule fires."""
    match drawing.law:
        case _ if needs(drawing):
            return []
        case Row(matrix, index) if matrix.values.shape[1] <= room:
            return [(number(i), look_up(matrix, index, number(i))) for i in range(matrix.values.shape[1])]
        case Named("Bernoulli", (p,)) if room > 1 and isinstance(p, Expr):
            return [(ONE, p), (ZERO, apply("sub", ONE, p))]
        case Named("Discrete", (values, _)) as law if len(shape := argument_shape(values)) == 1 and shape[0] <= room:
            return list(zip(entries(values), chances(law), strict=True))
    return []


class _Standardiser:
    """Gives every drawing a new key, since the rules that one rule became will tilt it differently."""

    def __init__(self, process: Process, to_list: Callable[[Rule], list[Expr]]) -> None:
        self.noises: dict[int, IncrementTable] = {}
        self.listed: set[int] = set()
        self._to_list = to_list
        self._keys = count(1 + max((d.key for rule in process.rules for d in rule.drawings), default=0))

    def rewritten(self, rule: Rule) -> Rule:
        rule = replace(rule, drawings=drawings_behind(rule.updates, rule.drawings))
        listed = {drawing.key for drawing in drawings_behind(self._to_list(rule), rule.drawings)}
        made: list[Drawing] = []
        while rule.drawings:
            drawing = rule.drawings[0]
            new, values = self._standard(drawing, drawing.key in listed)
            self.listed |= {each.key for each in new if drawing.key in listed}
            made += new
            if isinstance(law := drawing.law, Named) and new[0].law != law and _may_be_invalid(law):
                made.append(replace(drawing, key=next(self._keys)))  # nothing reads it, but it reports a bad argument
            moved: dict[Leaf, Expr] = {Draw(drawing.key, i): value for i, value in enumerate(values)}
            rule = rule_with(replace(rule, drawings=rule.drawings[1:]), moved)
        made.sort(key=lambda drawing: drawing.key not in self.listed)
        return self._with_noise(replace(rule, drawings=tuple(made)))

    def _standard(self, drawing: Drawing, listed: bool) -> tuple[list[Drawing], list[Expr]]:
        """New drawings, and the old one's components in terms of them."""
        law, new = drawing.law, replace(drawing, key=next(self._keys))
        if isinstance(law, Named) and law.family == "MvNormal" and not argument_leaves(law.arguments[1]):
            root = covariance_root(argument_values(law.arguments[1], Frame())[..., 0])
            normals = [replace(drawing, key=next(self._keys), law=STANDARD) for _ in root]
            shocks = [
                [apply("mul", number(x), Draw(z.key)) for x, z in zip(row, normals, strict=True)]
                for row in root.tolist()
            ]
            return normals, [
                apply("add", mean, *row) for mean, row in zip(entries(law.arguments[0]), shocks, strict=True)
            ]
        if listed and not closed_family(drawing):
            try:
                value = LawReader({drawing.key: drawing}, law_name(drawing)).maps(Draw(drawing.key)).value
            except Unplaced:
                raise NotApplicable(f"the draws of {law_name(drawing)} have no quadrature") from None
            return [replace(new, law=STANDARD)], [value(Draw(new.key))]
        if isinstance(law, Named) and (law.family == "Normal" or law_leaves(law)):
            standard, location, scale = standardise(law)
            if standard != law:
                scaled = (apply("mul", scale, Draw(new.key, i)) for i in count())
                return [replace(new, law=standard)], [
                    apply("add", *p) for p in zip(location or [ZERO], scaled, strict=False)
                ]
        if isinstance(law, Compound) and law_leaves(law) and not law_leaves(replace(law, count=ONE)):
            self.noises[new.key] = _table(law.drawings, law.size)
            return [replace(new, law=Compound(law.count, (), ()))], [Draw(new.key, i) for i in range(len(law.size))]
        return [new], [Draw(new.key, i) for i in range(_components(drawing))]

    def _with_noise(self, rule: Rule) -> Rule:
        """Joins the terms in fixed laws that have no closed cumulant; all such terms, if they share a draw."""
        fixed = {
            d.key: d
            for d in rule.drawings
            if d.key not in self.listed | self.noises.keys()
            and all(
                isinstance(leaf, Draw) and leaf.key not in self.listed | self.noises.keys()
                for leaf in leaves_behind([Draw(d.key)], rule.drawings)
            )
        }
        formulas = [*rule.updates, *(f for d in rule.drawings if d.key not in fixed for f in law_formulas(d.law))]
        terms = list(dict.fromkeys(term for formula in formulas for term in _fixed_terms(formula, fixed)))
        joined = [term for term in terms if not _is_closed(term, fixed)]
        if not joined:
            return rule
        behind = drawings_behind(joined, rule.drawings)
        if set(behind) & set(drawings_behind([term for term in terms if term not in joined], rule.drawings)):
            joined, behind = terms, drawings_behind(terms, rule.drawings)
        noise = Drawing(next(self._keys), Compound(ONE, (), ()), rule.site)
        self.noises[noise.key] = _table(behind, tuple(joined))
        places = {term: Draw(noise.key, place) for place, term in enumerate(joined)}
        first = [d for d in rule.drawings if d.key in self.listed]
        rest = [_drawing_with(d, places) for d in rule.drawings[len(first) :] if d not in behind]
        return replace(
            rule,
            drawings=(*first, noise, *rest),
            states=tuple(replace(change, value=swapped(change.value, places)) for change in rule.states),
            increments=tuple(replace(change, value=swapped(change.value, places)) for change in rule.increments),
        )


def _may_be_invalid(law: Named) -> bool:
    pairs = zip(FAMILIES[law.family].parameters, law.arguments, strict=True)
    return any(parameter.role != "location" and argument_leaves(argument) for parameter, argument in pairs)


def _components(drawing: Drawing) -> int:
    if isinstance(law := drawing.law, Named):
        return int(np.prod(FAMILIES[law.family].shape([argument_shape(argument) for argument in law.arguments])))
    return len(law.size) if isinstance(law, Compound) else 1


def _table(drawings: tuple[Drawing, ...], values: tuple[Expr, ...]) -> IncrementTable:
    parts = decompose(drawings, values)
    return IncrementTable([parts[0][1] if len(parts) == 1 else Increment.of(Blend.of(parts), np.eye(len(values)))])


def _fixed_terms(formula: Expr, fixed: Mapping[int, Drawing]) -> Iterator[Expr]:
    """The linear terms of its largest parts that read only fixed draws."""
    own = [isinstance(leaf, Draw) and leaf.key in fixed for leaf in leaves(formula)]
    if own and all(own):
        yield from linear_form(formula, lambda part: uses(part, Draw))[1]
    elif any(own):
        for child in children(formula):
            yield from _fixed_terms(child, fixed)


def _is_closed(term: Expr, fixed: Mapping[int, Drawing]) -> bool:
    """A draw with a closed cumulant, or a polynomial in normals."""
    if isinstance(term, Draw):
        return closed_family(fixed[term.key]) is not None and not needs(fixed[term.key])
    return all(
        isinstance(node, Const)
        or (isinstance(node, Draw) and fixed[node.key].law == STANDARD)
        or (isinstance(node, Op) and node.name in _POLYNOMIAL)
        for node in nodes(term)
    )


def _drawing_with(drawing: Drawing, places: Mapping[Expr, Expr]) -> Drawing:
    match drawing.law:
        case Named(family, arguments) if all(isinstance(argument, Expr) for argument in arguments):
            return replace(drawing, law=Named(family, tuple(swapped(f, places) for f in law_formulas(drawing.law))))
        case Compound(times, (), ()):
            return replace(drawing, law=Compound(swapped(times, places), (), ()))
    if needs(drawing):
        raise NotApplicable(f"the arguments of {law_name(drawing)} on line {drawing.site[0]} are random")
    return drawing
