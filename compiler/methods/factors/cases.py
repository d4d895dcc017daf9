"""A draw that only chooses among a few cases: by its few values, or by the thresholds that it falls between."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from lundberg.compiler.algebra import apply, linear_form, number, substitute, swapped
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.lowering.margins import LawReader, Maps, chances, entries
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Draw, Expr, Leaf, Op, leaves, nodes
from lundberg.runtime.laws.arguments import argument_shape
from lundberg.runtime.process import Drawing, Named

_MOST_VALUES = 12  # a draw with more is cut into cells


@dataclass(frozen=True)
class DrawCase:
    chance: Expr
    outputs: list[Expr]
    known: Mapping[Leaf, Expr] = field(default_factory=dict)  # the draw's value, if it has just one here


def maps_of(drawing: Drawing) -> Maps | None:
    """Between its values and their normal scores."""
    try:
        return LawReader({drawing.key: drawing}, law_name(drawing)).maps(Draw(drawing.key))
    except Unplaced:
        return None


def by_values(drawing: Drawing, outputs: Sequence[Expr]) -> list[DrawCase]:
    """Empty unless the law lists a few numbers."""
    values: Sequence[Expr]
    match law := drawing.law:
        case Named("Bernoulli", arguments):
            values, odds = (ZERO, ONE), [apply("sub", ONE, *entries(arguments)), *entries(arguments)]
        case Named("Discrete", (listed, _)) if len(shape := argument_shape(listed)) == 1 and shape[0] <= _MOST_VALUES:
            values, odds = entries(listed), chances(law)
        case _:
            return []
    knowns: list[dict[Leaf, Expr]] = [{Draw(drawing.key): value} for value in values]
    return [DrawCase(p, [substitute(o, known) for o in outputs], known) for p, known in zip(odds, knowns, strict=True)]


def by_thresholds(drawing: Drawing, outputs: Sequence[Expr], varies: Callable[[Expr], bool]) -> list[DrawCase]:
    """Empty unless the draw is only compared: one formula, linear in it, with one threshold or several fixed ones."""
    draw = Draw(drawing.key)
    tests = {n for n in nodes(*outputs) if isinstance(n, Op) and n.name in ("lt", "le") and draw in leaves(n)}
    sides = {test: _sides(test) for test in tests}
    compared = {formula for formula, _, _ in sides.values()}
    if len(compared) != 1 or draw in leaves(*(swapped(f, dict.fromkeys(tests, ZERO)) for f in outputs)):
        return []
    rest, linear = linear_form(compared.pop(), varies)
    if list(linear) != [draw] or (maps := maps_of(drawing)) is None or maps.atoms:
        return []
    slope, levels = linear[draw], sorted({level for _, level, _ in sides.values()}, key=lambda level: level.value)
    sign = (
        number(1 if slope.value > 0 else -1) if isinstance(slope, Const) else apply("div", slope, apply("abs", slope))
    )
    # The formula's normal score at each level, so that both of its tails keep their digits.
    scores = [apply("mul", sign, maps.score(apply("div", apply("sub", x, rest), slope))) for x in levels]
    odds = [apply("normal_cdf", scores[0]), *map(_between, pairwise(scores)), _above(scores[-1])]
    branches = []
    for band, chance in enumerate(odds):
        truths: dict[Expr, Expr] = {
            test: number(int((band <= levels.index(x)) == below)) for test, (_, x, below) in sides.items()
        }
        branches.append(DrawCase(chance, [swapped(output, truths) for output in outputs]))
    return branches


def _sides(test: Op) -> tuple[Expr, Const, bool]:
    """A formula, a level, and whether the comparison holds below that."""
    left, right = test.operands
    if isinstance(left, Const):
        return right, left, False
    return (left, right, True) if isinstance(right, Const) else (apply("sub", left, right), ZERO, True)


def _above(score: Expr) -> Expr:
    return apply("normal_cdf", apply("neg", score))


def _between(scores: tuple[Expr, Expr]) -> Expr:
    low, high = scores
    from_below = apply("sub", apply("normal_cdf", high), apply("normal_cdf", low))
    return apply(
        "max", apply("where", apply("lt", low, ZERO), from_below, apply("sub", _above(low), _above(high))), ZERO
    )
