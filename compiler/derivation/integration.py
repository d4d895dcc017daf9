"""log E exp(g) for a formula g in a rule's draws, and the laws of those draws under the weight exp(g).

The draws are integrated out one at a time, each before those that its law uses. Where g is linear in a draw, its
family's cumulant takes its place and the law stays in the family. So does a normal law where g is quadratic. A draw
with few outcomes becomes a sum. Any other is left to the caller, who knows whether an integral or a number is wanted.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.phases import Phases
from lundberg.compiler.laws.quadratic.forms import is_normal
from lundberg.compiler.laws.quadratic.integral import tilted_normals
from lundberg.compiler.laws.rewriting import needs
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.symbolic import sympy_maths
from lundberg.compiler.lowering.values import decimal
from lundberg.compiler.writing import Unwritable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Draw, Expr, Op, Operator, State, Table, leaves, uses
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, argument_values, law_leaves
from lundberg.runtime.laws.families.family import ScalarFamily, TiltableFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.families.light import Exponential
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.process import Argument, Compound, Drawing, Law, Named

_MOST_DRAWS = 40  # in one rule; more would be slow to integrate and too long to read
_FEW_OUTCOMES = 12  # of a draw that are written out by choice, as more would clutter the model
_MOST_OUTCOMES = 400  # more are accepted where the draw is shared or meets a state, as little else serves then
_MOST_NORMALS = 12  # in one quadratic form, whose terms grow with the square
_MOST_LINKED = 3  # normals that its products link; a larger symbolic inverse cannot be read
_ARITHMETIC: Mapping[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "sub": operator.sub,
    "div": operator.truediv,
    "neg": operator.neg,
}
_FUNCTIONS: Mapping[Any, Operator] = {sympy.exp: "exp", sympy.log: "log", sympy.Abs: "abs"}

_ROUNDING = 1e-13  # a smaller logarithm is that of a 1 with rounding


class Integrator:
    """`leftover(drawing, h)` gives log E exp(h), where neither uses another draw.

    A tilted law outside its family keeps its old form, and `reweighted` has the logarithm of its density's factor.
    """

    def __init__(self, leftover: Callable[[Drawing, Expr], Expr]) -> None:
        self._leftover = leftover
        self.reweighted: dict[int, Expr] = {}

    def over(self, drawings: Sequence[Drawing], exponent: Expr) -> tuple[Expr, tuple[Drawing, ...]]:
        if len(drawings) > _MOST_DRAWS:
            raise Unwritable(f"a rule makes more than {_MOST_DRAWS} draws")
        waiting, tilted = list(drawings), []
        while waiting:
            needed = set[int]().union(*map(needs, waiting))
            # A finite draw may choose among the others, which are simpler to integrate while it is held fixed.
            drawing = min((d for d in waiting if d.key not in needed), key=_is_finite)
            waiting.remove(drawing)
            exponent, law = self._out(drawing, exponent)
            tilted.append(replace(drawing, law=law))
        return exponent, tuple(reversed(tilted))

    def _out(self, drawing: Drawing, exponent: Expr) -> tuple[Expr, Law]:
        def involved(expr: Expr) -> bool:
            return drawing.key in _keys(expr)

        rest, terms = linear_form(exponent, involved)
        if not terms:
            return rest, drawing.law
        choice = _common_choice(terms)
        if choice and not involved(choice.operands[0]) and sum(map(involved, choice.operands)) == 1:
            arms = [self._out(drawing, arm) for arm in choice.operands[1:]]
            law = next(law for (_, law), arm in zip(arms, choice.operands[1:], strict=True) if involved(arm))
            return add(rest, apply(choice.name, choice.operands[0], *(value for value, _ in arms))), law
        own = add(*(mul(factor, term) for term, factor in terms.items()))
        slopes = {term.component: factor for term, factor in terms.items() if isinstance(term, Draw)}
        found = self._linear(drawing, slopes, own) if len(slopes) == len(terms) else _squared_normals(drawing, own)
        value, law = found or self._general(drawing, own)
        return add(rest, value), law

    def _linear(self, drawing: Drawing, slopes: Mapping[int, Expr], own: Expr) -> tuple[Expr, Law] | None:
        match law := drawing.law:
            case Compound(count, inner, size):
                each, tilted = self.over(inner, add(*(mul(slope, size[i]) for i, slope in slopes.items())))
                return mul(count, each), Compound(count, tilted, size)
            case Named("MvNormal", (mean, covariance)):
                return _gaussian(entries(mean), covariance, slopes)
            case Named("PhaseType", arguments) if isinstance(slopes[0], Const) and not law_leaves(law):
                return _phase_type(arguments, float(slopes[0].value))
            case Named("Laplace", arguments):
                s, loc, scale = symbols = sympy.symbols("s loc scale")
                bound = dict(zip(symbols, (slopes[0], *entries(arguments)), strict=True))
                halves = (Exponential().cumulant(sympy_maths(), sign * s, (1 / scale,)) for sign in (1, -1))
                return self._reweigh(drawing, own, from_sympy(loc * s + sum(halves), bound))
            case Named(name, arguments) if isinstance(family := FAMILIES[name], TiltableFamily):
                s, *names = symbols = sympy.symbols(f"a:{1 + len(arguments)}")
                bound = dict(zip(symbols, (slopes[0], *entries(arguments)), strict=True))
                value = from_sympy(family.cumulant(sympy_maths(), s, names), bound)
                moved = tuple(from_sympy(formula, bound) for formula in family.tilted(sympy_maths(), s, names))
                return (value, Named(name, moved)) if len(moved) == len(names) else self._reweigh(drawing, own, value)
        return None

    def _general(self, drawing: Drawing, own: Expr) -> tuple[Expr, Law]:
        shared = bool(_keys(own) - {drawing.key} or needs(drawing))
        most = _MOST_OUTCOMES if shared or uses(own, State) else _FEW_OUTCOMES
        if listed := _listed(drawing, most):
            terms = [
                mul(chance, apply("exp", substitute(own, {Draw(drawing.key, i): x for i, x in enumerate(entries(v))})))
                for v, chance in listed
            ]
            total = add(*terms)
            chances = tuple(apply("div", term, total) for term in terms)
            return apply("log", total), Named("Discrete", (tuple(value for value, _ in listed), chances))
        if shared or isinstance(drawing.law, Compound):
            raise Unwritable(f"the draw of {law_name(drawing)} on line {drawing.site[0]} has no tilted law of its own")
        return self._reweigh(drawing, own, self._leftover(drawing, own))

    def _reweigh(self, drawing: Drawing, own: Expr, value: Expr) -> tuple[Expr, Law]:
        self.reweighted[drawing.key] = own if _is_rounding(value) else apply("sub", own, value)
        return value, drawing.law


def add(*terms: Expr) -> Expr:
    kept = [term for term in terms if not (isinstance(term, Const) and term.value == 0 and term.origin is None)]
    return apply("add", *kept) if kept else ZERO


def mul(*factors: Expr) -> Expr:
    return apply("mul", *factors)


def entries(argument: Argument) -> tuple[Expr, ...]:
    if isinstance(argument, Table):
        return tuple(map(decimal, argument.values.flat))
    return tuple(entry for part in argument for entry in entries(part)) if isinstance(argument, tuple) else (argument,)


def from_sympy(formula: Any, bound: Mapping[Any, Expr]) -> Expr:
    """One of a family's own formulas, with its symbols bound to the model's."""
    if formula in bound:
        return bound[formula]
    if formula.is_number:
        return number(float(formula))
    if formula.is_Add:
        first, *others = sorted(formula.args, key=lambda term: term.could_extract_minus_sign())
        total = from_sympy(first, bound)
        for term in others:
            minus = term.could_extract_minus_sign()
            total = apply("sub" if minus else "add", total, from_sympy(-term if minus else term, bound))
        return total
    if formula.func in _FUNCTIONS:
        return apply(_FUNCTIONS[formula.func], from_sympy(formula.args[0], bound))
    if formula.is_Mul and formula.args[0] == -1:
        return apply("neg", from_sympy(-formula, bound))
    top, bottom = sympy.fraction(formula, exact=True)
    if bottom != 1:
        return apply("div", from_sympy(top, bound), from_sympy(bottom, bound))
    return apply("mul" if formula.is_Mul else "pow", *(from_sympy(part, bound) for part in formula.args))


def _is_rounding(logarithm: Expr) -> bool:
    return isinstance(logarithm, Const) and abs(float(logarithm.value)) < _ROUNDING


def _keys(expr: Expr) -> set[int]:
    return {leaf.key for leaf in leaves(expr) if isinstance(leaf, Draw)}


def _is_finite(drawing: Drawing) -> bool:
    return isinstance(drawing.law, Named) and drawing.law.family in ("Discrete", "Empirical", "Bernoulli", "Binomial")


def _common_choice(terms: Mapping[Expr, Expr]) -> Op | None:
    """The weighted sum of the terms as one choice, if each is a choice by the same condition or index."""
    choices = [term for term in terms if isinstance(term, Op) and term.name in ("where", "select")]
    if len(choices) < len(terms) or len({(c.name, c.operands[0], len(c.operands)) for c in choices}) > 1:
        return None
    first = choices[0]
    arms = (add(*(mul(terms[c], c.operands[i]) for c in choices)) for i in range(1, len(first.operands)))
    return Op(first.name, (first.operands[0], *arms))


def _listed(drawing: Drawing, most: int) -> list[tuple[Argument, Expr]] | None:
    """Each value with its probability, as formulas where the model has them so."""
    law = drawing.law
    if not isinstance(law, Named):
        return None
    family = FAMILIES[law.family]
    if law.family == "Bernoulli":
        (p,) = entries(law.arguments)
        return [(ZERO, apply("sub", ONE, p)), (ONE, p)]
    if isinstance(family, ListedFamily):
        size, *width = argument_shape(law.arguments[0])
        if size > most:
            return None
        flat = entries(law.arguments[0])
        values = [flat[i * width[0] : (i + 1) * width[0]] if width else flat[i] for i in range(size)]
        chances = entries(law.arguments[1]) if law.arguments[1:] else (apply("div", ONE, number(size)),) * size
        return list(zip(values, chances, strict=True))
    found = outcomes(drawing, Frame(), 1) if isinstance(family, ScalarFamily) and not law_leaves(law) else None
    if found is None or len(found[0]) > most:
        return None
    return [(number(float(x)), number(float(p))) for x, p in zip(found[1][0], found[2], strict=True)]


def _gaussian(mean: tuple[Expr, ...], covariance: Argument, slopes: Mapping[int, Expr]) -> tuple[Expr, Law]:
    flat, size = entries(covariance), len(mean)
    shifts = [add(*(mul(flat[i * size + j], s) for j, s in slopes.items())) for i in range(size)]
    square = add(*(mul(flat[i * size + j], s, other) for i, s in slopes.items() for j, other in slopes.items()))
    value = add(*(mul(mean[i], s) for i, s in slopes.items()), apply("div", square, number(2)))
    return value, Named("MvNormal", (tuple(map(add, mean, shifts)), covariance))


def _phase_type(arguments: tuple[Argument, ...], s: float) -> tuple[Expr, Law]:
    phases = Phases.build(*(argument_values(argument, Frame())[..., 0] for argument in arguments))
    value = phases.cumulants(np.full((1, 1, 1), s))[0].item()
    return number(value), Named("PhaseType", tuple(map(Table, phases.tilted(s))))


def _squared_normals(drawing: Drawing, own: Expr) -> tuple[Expr, Law] | None:
    """The params keep their names, unless the integral is short only in numbers."""
    law = drawing.law
    if not isinstance(law, Named) or not is_normal(drawing) or (size := len(entries(law.arguments[0]))) > _MOST_NORMALS:
        return None
    spread, draws = entries(law.arguments[1]), [sympy.Dummy() for _ in range(size)]
    independent = all(entry == ZERO for place, entry in enumerate(spread) if place % (size + 1))
    if not independent and argument_leaves(spread):
        return None
    for named in (True, False):
        parts = _Parts({Draw(drawing.key, i): draw for i, draw in enumerate(draws)}, named)
        if independent:
            root = sympy.diag(*map(parts.of, spread[:: size + 1]))
            root = root if law.family == "Normal" else root.applyfunc(sympy.sqrt)
        else:
            root = sympy.Matrix(covariance_root(argument_values(law.arguments[1], Frame())[..., 0]))
        mean = sympy.Matrix(list(map(parts.of, entries(law.arguments[0]))))
        if found := tilted_normals(parts.of(own), draws, mean, root, 1 if named else _MOST_LINKED):
            value, means, rows = parts.expr(found[0]), tuple(map(parts.expr, found[1])), found[2].tolist()
            if law.family == "Normal":
                return value, Named("Normal", (means[0], apply("sqrt", parts.expr(rows[0][0]))))
            return value, Named("MvNormal", (means, tuple(tuple(map(parts.expr, row)) for row in rows)))
    return None


class _Parts:
    """The arithmetic of some draws in sympy. Every other part of a formula becomes a symbol, and is put back later."""

    def __init__(self, draws: Mapping[Draw, Any], named: bool) -> None:
        self._draws, self._named = draws, named
        self._bound: dict[Any, Expr] = {}
        self._symbols: dict[tuple[Expr, object], Any] = {}

    def of(self, expr: Expr) -> Any:
        match expr:
            case Draw() if expr in self._draws:
                return self._draws[expr]
            case Const(value, origin) if origin is None or not self._named:
                return sympy.Integer(value) if value % 1 == 0 else sympy.Float(float(value))
            case Op("add" | "mul" | "sub" | "div" | "neg" as name, operands):
                return _ARITHMETIC[name](*map(self.of, operands))
            case Op("pow", (Op("abs", (base,)) | base, Const(2))):
                return self.of(base) ** 2
        symbol = self._symbols.setdefault((expr, getattr(expr, "origin", None)), sympy.Dummy())
        self._bound[symbol] = expr
        involved = [self._draws[leaf] for leaf in leaves(expr) if isinstance(leaf, Draw) and leaf in self._draws]
        return sympy.Function("curved")(*involved) if involved else symbol

    def expr(self, formula: Any) -> Expr:
        return from_sympy(formula, self._bound)
