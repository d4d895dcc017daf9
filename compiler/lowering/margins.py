"""Reads a law as its two monotone maps, for `cdf` and `quantile`: from a value to its normal score, and back.

A law is a formula in drawings. It has such maps if it is one draw, a mixture, or a monotone formula of one of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.rewriting import needs
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import (
    ONE,
    ZERO,
    Const,
    Draw,
    Expr,
    Leaf,
    Op,
    Operator,
    State,
    Table,
    Variable,
    leaves,
)
from lundberg.runtime.formulas.margin import Margin, OfLaw
from lundberg.runtime.laws.arguments import argument_shape, argument_values, law_leaves
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.margins.built import Component, ListedMargin, MixedMargin, PhaseMargin
from lundberg.runtime.laws.margins.density import DensityMargin
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.process import Argument, Density, Drawing, Named

Map = Callable[[Expr], Expr]

INFINITY, MINUS_INFINITY = Const(math.inf), Const(-math.inf)
_JUST_BELOW = Const(1e-13)  # as a share, or near 0 as a step; it clears the allowance for rounding at an atom
_PAST_TIE, _HUGE = Const(3e-12), Const(1e300)  # the same for a score, and a cap that keeps it finite
_INVERSES: Mapping[str, Map] = {
    "exp": lambda x: apply("log", apply("max", x, ZERO)),
    "log": partial(apply, "exp"),
    "sqrt": lambda x: apply("mul", x, apply("abs", x)),
    "normal_cdf": lambda x: apply("normal_quantile", apply("min", apply("max", x, ZERO), ONE)),
    "normal_quantile": partial(apply, "normal_cdf"),
}
_ZERO_ONLY = OfLaw("score", ListedMargin(np.zeros(1), np.zeros(1), "Empirical(data=[0])"))
_WHAT_SERVES = "give a named law of numbers, a `Mixture`, a density, or a rising or falling formula of one of them"


@dataclass(frozen=True)
class Maps:
    score: Map
    value: Map
    atoms: bool = False  # whether a single value may have a chance
    stepped: bool = False  # whether there is nothing but atoms

    def score_before(self, x: Expr) -> Expr:
        """The score of P(X < x)."""
        if not self.atoms:
            return self.score(x)
        return self.score(apply("sub", x, _nudge(_JUST_BELOW, x)))

    def through(self, forward: Map, backward: Map, *, rising: bool = True) -> Maps:
        """The maps of `forward(X)`."""
        if rising:
            return Maps(lambda x: self.score(backward(x)), lambda z: forward(self.value(z)), self.atoms, self.stepped)

        def value(z: Expr) -> Expr:  # at a step, the least value of the image comes from the greatest of X
            return forward(self.value(apply("sub", _nudge(_PAST_TIE, z), z) if self.atoms else apply("neg", z)))

        return Maps(lambda x: apply("neg", self.score_before(backward(x))), value, self.atoms, self.stepped)


@dataclass(frozen=True)
class LawReader:
    """`drawings` are the law's own. Any other draw in it has been made already, and is a number."""

    drawings: Mapping[int, Drawing]
    text: str

    def varies(self, expr: Expr) -> bool:
        return any(isinstance(leaf, Draw) and leaf.key in self.drawings for leaf in leaves(expr))

    def maps(self, law: Expr) -> Maps:
        if isinstance(law, Draw) and law.key in self.drawings:
            return self._of_drawing(self.drawings[law.key])
        offset, terms = linear_form(law, self.varies)
        if not terms:
            return _point(offset)
        (term, factor), *others = terms.items()
        if others:
            raise self._refusal("is a sum of several random terms")
        if term != law:
            return _scaled(self.maps(term), offset, factor)
        if not isinstance(law, Op):
            raise self._refusal("looks up a table by a draw")
        return self._of_formula(law)

    def _of_formula(self, law: Op) -> Maps:
        name, (first, *others) = law.name, law.operands
        random = [operand for operand in law.operands if self.varies(operand)]
        if name == "select" and isinstance(first, Draw) and (weights := self.weights(first)) is not None:
            return self._mixture(weights, others)
        if name in ("where", "select") and not self.varies(first):
            return _chosen(lambda *arms: apply(name, first, *arms), [self.maps(arm) for arm in others])
        if len(random) > 1:
            raise self._refusal("joins several random terms")
        if name in ("min", "max"):
            return _capped(self.maps(random[0]), law, random[0])
        if isinstance(name, OfLaw) and name.kind == "value" and random == [first]:
            inner = self.maps(first).through(
                lambda z: apply(name, z, *others), lambda x: apply(name.inverse, x, *others)
            )
            return Maps(inner.score, inner.value, inner.atoms or not name.margin.smooth, name.margin.stepped)
        if isinstance(name, OfLaw) and name.margin.smooth and random == [first]:
            return self.maps(first).through(
                lambda x: apply(name, x, *others), lambda z: apply(name.inverse, z, *others)
            )
        if name in _INVERSES:
            inner = self.maps(first).through(partial(apply, name), _INVERSES[name])
            if name in ("exp", "normal_cdf") or _is_not_negative(self.maps(first)):
                return inner
        elif name == "div" and _is_not_negative(inner := self.maps(others[0])):
            return _scaled(_raised(inner, number(-1)), ZERO, first)
        elif name == "pow" and isinstance(power := others[0], Const) and _is_not_negative(inner := self.maps(first)):
            return _raised(inner, power) if power.value else _point(ONE)
        raise self._refusal("may both rise and fall with its draw")

    def _of_drawing(self, drawing: Drawing) -> Maps:
        law = drawing.law
        if needs(drawing) & self.drawings.keys():
            raise self._refusal("has a law in its arguments")
        if isinstance(law, Density):
            return self._of_density(law, drawing)
        if not isinstance(law, Named):
            raise self._refusal("is a random sum")
        family = FAMILIES[law.family]
        if isinstance(family, ScalarFamily):
            return _named(family, [argument for argument in law.arguments if isinstance(argument, Expr)])
        if family.shape([argument_shape(argument) for argument in law.arguments]):
            raise self._refusal("is drawn as a vector", "give the law of one entry, as in `Normal(sd=1)`")
        if isinstance(family, ListedFamily) and law_leaves(law):
            return self._mixture(chances(law), entries(law.arguments[0]))
        self._require_constant(drawing)
        values = [argument_values(argument, Frame()) for argument in law.arguments]
        if not isinstance(family, ListedFamily):
            return _of_margin(PhaseMargin(values[0][..., 0], values[1][..., 0], self.text))
        weights = family.probabilities(values)[:, 0]
        levels, places = np.unique(values[0][weights > 0, 0], return_inverse=True)
        return _of_margin(ListedMargin(levels, np.log(np.bincount(places, weights[weights > 0])), self.text))

    def _of_density(self, law: Density, drawing: Drawing) -> Maps:
        self._require_constant(drawing)
        maps = _of_margin(DensityMargin.of(law, drawing.site, self.text))
        return Maps(maps.score, maps.value)

    def weights(self, choice: Draw) -> list[Expr] | None:
        """The chances of 0, 1, ... if the draw is the choice of a `Mixture`."""
        drawing = self.drawings.get(choice.key)
        if drawing is None or not isinstance(law := drawing.law, Named) or law.family != "Discrete":
            return None
        if len(argument_shape(law.arguments[0])) > 1 or needs(drawing) & self.drawings.keys():
            return None
        values = entries(law.arguments[0])
        return chances(law) if values == [number(place) for place in range(len(values))] else None

    def _mixture(self, weights: Sequence[Expr], laws: Sequence[Expr]) -> Maps:
        every, x = [self.maps(law) for law in laws], Draw(-1)  # the laws may stand in a density, and use its variable
        rows = [(weight, maps.score(x), maps.value(x)) for weight, maps in zip(weights, every, strict=True)]
        inputs = sorted(leaves(*(formula for row in rows for formula in row)) - {x}, key=repr)
        slots: dict[Leaf, Expr] = {leaf: State(place, whole=False) for place, leaf in enumerate(inputs)}
        parts = tuple(Component(*(substitute(formula, slots | {x: Variable()}) for formula in row)) for row in rows)
        maps = _of_margin(MixedMargin(parts, all(maps.stepped for maps in every), self.text), *inputs)
        return Maps(maps.score, maps.value, any(maps.atoms for maps in every), maps.stepped)

    def _require_constant(self, drawing: Drawing) -> None:
        if law_leaves(drawing.law):
            raise self._refusal("changes with a state or a draw", "give it constant arguments, and shift or scale it")

    def _refusal(self, reason: str, hint: str = _WHAT_SERVES) -> Unplaced:
        return Unplaced(f"the cdf of this law is not known, as it {reason}", hint)


def entries(vector: Argument) -> list[Expr]:
    if isinstance(vector, Table):
        return [number(value) for value in vector.values.tolist()]
    assert isinstance(vector, tuple)
    return [entry for entry in vector if isinstance(entry, Expr)]


def chances(law: Named) -> list[Expr]:
    """Of the values of `Discrete` or `Empirical`."""
    size = argument_shape(law.arguments[0])[0]
    return entries(law.arguments[1]) if law.family == "Discrete" else [apply("div", ONE, number(size))] * size


def _named(family: ScalarFamily, arguments: Sequence[Expr]) -> Maps:
    """Normal and lognormal laws are plain formulas in their scores, which every analysis can see through."""
    if family.name in ("Normal", "LogNormal") and isinstance(spread := arguments[1], Const) and spread.value > 0:
        normal = _scaled(Maps(lambda x: x, lambda z: z), arguments[0], spread)
        return normal if family.name == "Normal" else normal.through(partial(apply, "exp"), _INVERSES["exp"])
    return _of_margin(NamedMargin(family), *arguments)


def _of_margin(margin: Margin, *arguments: Expr) -> Maps:
    score, value = OfLaw("score", margin), OfLaw("value", margin)
    return Maps(
        lambda x: apply(score, x, *arguments), lambda z: apply(value, z, *arguments), not margin.smooth, margin.stepped
    )


def _point(place: Expr) -> Maps:
    return Maps(lambda x: apply(_ZERO_ONLY, apply("sub", x, place)), lambda _: place, atoms=True, stepped=True)


def _scaled(inner: Maps, offset: Expr, factor: Expr) -> Maps:
    def forward(y: Expr) -> Expr:
        return apply("add", offset, apply("mul", factor, y))

    def backward(x: Expr) -> Expr:
        return apply("div", apply("sub", x, offset), factor)

    def by_sign(rising: Expr, falling: Expr, flat: Expr) -> Expr:
        otherwise = apply("where", apply("lt", factor, ZERO), falling, flat)
        return apply("where", apply("lt", ZERO, factor), rising, otherwise)

    if isinstance(factor, Const):
        return inner.through(forward, backward, rising=factor.value > 0)
    both = [inner.through(forward, backward, rising=rising) for rising in (True, False)]
    return _chosen(by_sign, [*both, _point(offset)])


def _raised(inner: Maps, power: Const) -> Maps:
    def backward(x: Expr) -> Expr:
        root = apply("pow", apply("max", x, ZERO), apply("div", ONE, power))
        return apply("where", apply("lt", x, ZERO), MINUS_INFINITY, root) if power.value > 0 else root

    return inner.through(lambda y: apply("pow", y, power), backward, rising=power.value > 0)


def _capped(inner: Maps, law: Op, random: Expr) -> Maps:
    name = law.name
    cap = apply(name, *(operand for operand in law.operands if operand != random))
    other: Operator = "max" if name == "min" else "min"  # min(X, c) is at most x if either of them is
    return Maps(
        lambda x: apply(other, inner.score(x), _point(cap).score(x)),
        lambda z: apply(name, inner.value(z), cap),
        atoms=True,
        stepped=inner.stepped,
    )


def _chosen(choose: Callable[..., Expr], arms: Sequence[Maps]) -> Maps:
    return Maps(
        lambda x: choose(*(arm.score(x) for arm in arms)),
        lambda z: choose(*(arm.value(z) for arm in arms)),
        any(arm.atoms for arm in arms),
        all(arm.stepped for arm in arms),
    )


def _nudge(share: Const, x: Expr) -> Expr:
    return apply("mul", share, apply("max", apply("min", apply("abs", x), _HUGE), ONE))


def _is_not_negative(maps: Maps) -> bool:
    return isinstance(least := maps.value(MINUS_INFINITY), Const) and least.value >= 0
