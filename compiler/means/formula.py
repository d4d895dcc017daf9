"""What the formula of a mean tells by itself: where it is 0, where it branches, and which sums it reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, look_up, number
from lundberg.runtime.formulas.expr import (
    COMPARISONS,
    CONDITIONS,
    FALSE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Lookup,
    Op,
    State,
    Time,
    Walk,
    children,
    nodes,
    uses,
)
from lundberg.runtime.numerics.arrays import Floats

Coordinate = State | Walk | Time

_LONGEST_TABLE = 64  # entries; a longer table is taken for a smooth function of its index


@dataclass(frozen=True)
class FormulaBranch:
    """Where `condition` holds, `node` equals `outcome`."""

    condition: Expr
    node: Expr
    outcome: Expr


@dataclass(frozen=True)
class SumRay:
    """The direction in which a sum of coordinates grows. Its largest coefficient is ±1."""

    terms: tuple[tuple[Coordinate, float], ...]

    @property
    def formula(self) -> Expr:
        return apply("add", *(apply("mul", number(factor), leaf) for leaf, factor in self.terms))

    def normal(self, walks: int) -> Floats:
        """Its coefficients of the walks."""
        return np.array([dict(self.terms).get(Walk(index), 0.0) for index in range(walks)])


def negation(condition: Expr) -> Expr:
    return condition.operands[0] if isinstance(condition, Op) and condition.name == "not" else apply("not", condition)


def support(value: Expr) -> Expr:
    """A condition outside which the formula is 0."""
    match value:
        case Const(constant):
            return TRUE if constant else FALSE
        case Op(name, _) if name in CONDITIONS:
            return value
        case Op("exp", _):
            return TRUE
        case Op("mul", factors):
            return apply("and", *map(support, factors))
        case Op("neg" | "abs" | "sqrt" | "div", (first, *_)):
            return support(first)
        case Op("pow", (base, power)):
            return support(base) if isinstance(power, Const) and power.value > 0 else TRUE
        case Op("where", (test, then, otherwise)):
            arms = apply("and", test, support(then)), apply("and", apply("not", test), support(otherwise))
            return apply("or", *arms)
        case Op("max" | "min" as name, (Const(bound), other) | (other, Const(bound))):
            if not bound:
                return apply("lt", ZERO, other) if name == "max" else apply("lt", other, ZERO)
            return TRUE if (bound > 0) == (name == "max") else support(other)
        case Op("add" | "sub", terms) if all(map(_is_piecewise, terms)):
            return apply("or", *map(support, terms))
    return apply("ne", value, ZERO)


def _is_piecewise(term: Expr) -> bool:
    return any(isinstance(node, Op) and node.name in (*CONDITIONS, "where", "max", "min") for node in nodes(term))


def branches(value: Expr) -> Iterator[FormulaBranch]:
    """A cap or a floor is left out: the formula reaches it by growing, which the rays judge."""
    for node in nodes(value):
        match node:
            case Op(name, _) if name in COMPARISONS:
                yield from (FormulaBranch(node, node, TRUE), FormulaBranch(apply("not", node), node, FALSE))
            case Op("max" | "min" as name, options):
                for best in (option for option in options if not isinstance(option, Const)):
                    pairs = [(other, best) if name == "max" else (best, other) for other in options if other != best]
                    yield FormulaBranch(apply("and", TRUE, *(apply("lt", *pair) for pair in pairs)), node, best)
            case Op("select", (index, *arms)):
                yield from (
                    FormulaBranch(apply("eq", index, number(place)), node, arm) for place, arm in enumerate(arms)
                )
            case Lookup(table, (index,)) if len(table.values) <= _LONGEST_TABLE:
                for place, entry in enumerate(table.values.tolist()):
                    yield FormulaBranch(apply("eq", index, number(place)), node, number(entry))


def forced(value: Expr, taken: list[FormulaBranch]) -> Expr:
    """The formula as if these branches were taken everywhere."""
    return _replaced(value, {id(branch.node): branch.outcome for branch in taken}, {})


def _replaced(node: Expr, outcomes: Mapping[int, Expr], done: dict[int, Expr]) -> Expr:
    if id(node) not in done:
        if id(node) in outcomes:
            done[id(node)] = _replaced(outcomes[id(node)], outcomes, done)
        elif isinstance(node, Op | Lookup):
            parts = [_replaced(child, outcomes, done) for child in children(node)]
            done[id(node)] = apply(node.name, *parts) if isinstance(node, Op) else look_up(node.table, *parts)
        else:
            return node
    return done[id(node)]


def rays(value: Expr) -> list[SumRay]:
    """Both directions of each linear part of the formula."""
    found: dict[SumRay, None] = {}
    pending, seen = [value], {id(value): value}
    while pending:
        _, terms = linear_form(pending.pop(), _moves)
        linear = [(t, float(c.value)) for t, c in terms.items() if isinstance(t, Coordinate) and isinstance(c, Const)]
        if largest := max((abs(factor) for _, factor in linear), default=0.0):
            linear.sort(key=repr)
            found |= {SumRay(tuple((leaf, sign * c / largest) for leaf, c in linear)): None for sign in (1, -1)}
        for term in terms:
            parts = children(term)
            if isinstance(term, Op) and term.name in COMPARISONS:
                parts = (apply("sub", *parts),)
            pending += (part for part in parts if id(part) not in seen)
            seen |= {id(part): part for part in parts}
    return list(found)


def _moves(expr: Expr) -> bool:
    return uses(expr, State, Walk, Time)
