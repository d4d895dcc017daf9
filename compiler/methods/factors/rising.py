"""Proves that a total never falls, so that it passes a level by some time exactly if it is past it then."""

import math
from collections.abc import Sequence

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ZERO, Draw, Expr, Leaf, State, Walk, leaves
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.laws.arguments import argument_leaves, argument_values
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.process import Compound, Density, Drawing, Drawn, Named, Process

_ANY = (-math.inf, math.inf)
_POSITIVE = ("Exponential", "Gamma", "Beta", "InverseGaussian", "Pareto", "Lomax", "LogNormal", "Weibull")


def never_falls(process: Process, output: Expr) -> bool:
    rules = process.rules
    moving = {change.index for rule in rules for change in rule.states}
    states = [State(index, not state.real) for index, state in enumerate(process.states)]
    still = {leaf for leaf in states if leaf.index not in moving}
    slopes = linear_form(output, lambda part: not leaves(part) <= still)[1]
    if process.noise or not all(isinstance(leaf, State | Walk) and leaves(c) <= still for leaf, c in slopes.items()):
        return False

    def span(formula: Expr, drawings: Sequence[Drawing]) -> tuple[float, float]:
        read, laws = list(leaves(formula)), {drawing.key: drawing for drawing in drawings}
        ends = np.reshape([of_leaf(leaf, laws) for leaf in read], (-1, 2)).T
        places: dict[Leaf, Expr] = {leaf: Walk(place) for place, leaf in enumerate(read)}
        low, high = bounds(substitute(formula, places), Frame(walks=ends[0]), Frame(walks=ends[1]))
        return float(low), float(high)

    def of_leaf(leaf: Leaf, laws: dict[int, Drawing]) -> tuple[float, float]:
        if isinstance(leaf, State):
            state = process.states[leaf.index]
            drawn = state.start if leaf in still and state.real else None
            return span(drawn.value, drawn.drawings) if isinstance(drawn, Drawn) else (state.low, state.high)
        if not isinstance(leaf, Draw):
            return _ANY
        if isinstance(law := laws[leaf.key].law, Compound):
            low, high = span(law.size[leaf.component], [*laws.values(), *law.drawings])
            return 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf
        if isinstance(law, Density):
            return span(law.low, list(laws.values()))[0], span(law.high, list(laws.values()))[1]
        return _support(law) if isinstance(law, Named) else _ANY

    def rises(changes: Sequence[tuple[Expr, Expr]], drawings: Sequence[Drawing]) -> bool:
        terms = (apply("mul", slopes[leaf], change) for leaf, change in changes if leaf in slopes)
        return span(apply("add", ZERO, *terms), drawings)[0] >= 0

    return rises([(Walk(index), drift) for index, drift in enumerate(process.drift)], ()) and all(
        rises(
            [(Walk(change.index), change.value) for change in rule.increments]
            + [(states[change.index], apply("sub", change.value, states[change.index])) for change in rule.states],
            rule.drawings,
        )
        for rule in rules
    )


def _support(law: Named) -> tuple[float, float]:
    family = FAMILIES[law.family]
    if isinstance(family, ListedFamily) and not argument_leaves(law.arguments[0]):
        values = argument_values(law.arguments[0], Frame())
        return float(values.min()), float(values.max())
    if not isinstance(family, ScalarFamily):
        return _ANY
    if argument_leaves(law.arguments):
        return 0.0 if family.whole or law.family in _POSITIVE else -math.inf, math.inf
    low, high = family.bounds([argument_values(argument, Frame()) for argument in law.arguments])
    return float(np.min(low)), float(np.max(high))
