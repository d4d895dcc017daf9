"""Rewrites two idioms of a uniform draw that doubles serve badly. The law of the rule stays the same.

`U < p` is a coin. As a `Bernoulli` or a `Discrete` draw its outcomes can be listed, tilted and forced, and
`U > 1 - 1e-20` keeps its chance. And `(1 - U)^(-1 / a)` has the law of `U^(-1 / a)`, whose tail does not end at 1e-16.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from lundberg.compiler.algebra import apply, linear_form, number
from lundberg.compiler.laws.rewriting import map_arguments
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Draw, Expr, Lookup, Op, children, leaves, uses
from lundberg.runtime.process import Compound, Density, Drawing, Named, Rule


@dataclass(frozen=True)
class _Toss:
    """A comparison that holds for that share of a uniform law, at its upper end or its lower one."""

    node: Op
    share: Expr
    upper: bool


def with_coins(rule: Rule) -> Rule:
    ranges = _uniforms(rule.drawings)
    if not ranges:
        return rule
    formulas: list[Expr] = []

    def note(formula: Expr) -> Expr:
        formulas.append(formula)
        return formula

    _mapped(rule, note)
    tosses, mirrors = _idioms(formulas, ranges)
    laws: dict[int, Named] = {}
    swaps: dict[int, Expr] = {id(node): Draw(key) for key, nodes in mirrors.items() for node in nodes}
    for key, own in tosses.items():
        if coin := _coin(key, own):
            laws[key] = coin[0]
            swaps |= {id(toss.node): outcome for toss, outcome in zip(own, coin[1], strict=True)}
    return _mapped(rule, lambda formula: _swapped(formula, swaps), laws) if swaps else rule


def _uniforms(drawings: Sequence[Drawing]) -> dict[int, tuple[Const, Const]]:
    found = {}
    for drawing in drawings:
        match drawing.law:
            case Named("Uniform", (Const() as low, Const() as high)) if low.value < high.value:
                found[drawing.key] = low, high
            case Compound(_, inner, _):
                found |= _uniforms(inner)
    return found


def _idioms(
    formulas: Sequence[Expr], ranges: dict[int, tuple[Const, Const]]
) -> tuple[dict[int, list[_Toss]], dict[int, list[Op]]]:
    """By key: the draws that are only ever compared, and those that are only ever taken from their upper end."""
    tosses, mirrors, bare = defaultdict(list), defaultdict(list), set()
    seen, pending = set(), list(formulas)
    while pending:
        if id(node := pending.pop()) in seen:
            continue
        seen.add(id(node))
        match node:
            case Draw(key):
                bare.add(key)
            case Op("lt" | "le") if found := _toss(node, ranges):
                tosses[found[0]].append(found[1])
            case Op("sub", (end, Draw(key))) if ranges.get(key) == (ZERO, end):
                mirrors[key].append(node)
            case _:
                pending += children(node)
    return (
        {key: own for key, own in tosses.items() if key not in bare and key not in mirrors},
        {key: own for key, own in mirrors.items() if key not in bare and key not in tosses},
    )


def _toss(node: Op, ranges: dict[int, tuple[Const, Const]]) -> tuple[int, _Toss] | None:
    draws = [leaf for leaf in leaves(node) if isinstance(leaf, Draw)]
    if len(draws) != 1 or draws[0].key not in ranges:
        return None
    rest, terms = linear_form(apply("sub", node.operands[1], node.operands[0]), lambda part: uses(part, Draw))
    if list(terms) != draws or not isinstance(slope := terms[draws[0]], Const):
        return None
    (low, high), upper = ranges[draws[0].key], slope.value > 0
    at_end = apply("add", rest, apply("mul", slope, high if upper else low))
    constant, varying = linear_form(at_end, lambda part: not isinstance(part, Const))  # so that 1 - (1 - p) is p
    margin = apply("add", constant, *(apply("mul", factor, term) for term, factor in varying.items()))
    share = apply("div", margin, apply("mul", apply("abs", slope), apply("sub", high, low)))
    return draws[0].key, _Toss(node, apply("where", apply("lt", ZERO, share), apply("min", share, ONE), ZERO), upper)


def _coin(key: int, tosses: Sequence[_Toss]) -> tuple[Named, list[Expr]] | None:
    """The law, and each comparison in terms of its draw. Several thresholds must be fixed, to be put in order."""
    draw, shares = Draw(key), [toss.share for toss in tosses]
    if len({(toss.share, toss.upper) for toss in tosses}) == 1:
        if isinstance(shares[0], Const) and shares[0].value > 0.5:  # the rarer side keeps its digits
            return Named("Bernoulli", (apply("sub", ONE, shares[0]),)), [apply("eq", draw, ZERO)] * len(tosses)
        return Named("Bernoulli", (shares[0],)), [apply("eq", draw, ONE)] * len(tosses)
    formulas = [apply("sub", ONE, toss.share) if toss.upper else toss.share for toss in tosses]
    cuts = [cut for cut in formulas if isinstance(cut, Const)]
    if len(cuts) < len(tosses):
        return None
    edges = sorted({ZERO, ONE, *cuts}, key=lambda cut: cut.value)
    chances = tuple(apply("sub", right, left) for left, right in pairwise(edges))
    places = [number(edges.index(cut)) for cut in cuts]
    outcomes = [apply("le", x, draw) if t.upper else apply("lt", draw, x) for t, x in zip(tosses, places, strict=True)]
    return Named("Discrete", (tuple(map(number, range(len(chances)))), chances)), outcomes


def _swapped(node: Expr, swaps: dict[int, Expr]) -> Expr:
    """`swaps` goes by identity, and remembers each part that is done."""
    if id(node) not in swaps and isinstance(node, Op | Lookup):
        parts = tuple(_swapped(child, swaps) for child in children(node))
        swaps[id(node)] = Op(node.name, parts) if isinstance(node, Op) else Lookup(node.table, parts)
    return swaps.get(id(node), node)


def _mapped(rule: Rule, change: Callable[[Expr], Expr], laws: dict[int, Named] | None = None) -> Rule:
    """The rule with each formula that may hold a draw changed, and with these laws for some keys."""

    def drawing(old: Drawing) -> Drawing:
        match law := old.law:
            case Named(family, arguments):
                law = (laws or {}).get(old.key) or Named(family, map_arguments(change, arguments))
            case Density():
                law = replace(law, formula=change(law.formula), low=change(law.low), high=change(law.high))
            case Compound(count, inner, size):
                law = Compound(change(count), tuple(map(drawing, inner)), tuple(map(change, size)))
        return replace(old, law=law)

    return replace(
        rule,
        drawings=tuple(map(drawing, rule.drawings)),
        states=tuple(replace(update, value=change(update.value)) for update in rule.states),
        increments=tuple(replace(update, value=change(update.value)) for update in rule.increments),
    )
