"""Copies, prunes and disarms the drawings that a formula's laws make."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from lundberg.compiler.algebra import number
from lundberg.compiler.laws.catalogue import FAMILIES, draw_shape
from lundberg.compiler.laws.rewriting import drawings_behind, law_formulas, map_arguments
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.expr import FALSE, ZERO, Draw, Expr, Leaf, Table, leaves
from lundberg.runtime.laws.arguments import argument_leaves
from lundberg.runtime.process import Argument, Compound, Density, Drawing, Law, Named


def width(law: Law) -> int:
    if isinstance(law, Named):
        return (*draw_shape(law), 1)[0]
    return len(law.size) if isinstance(law, Compound) else 1


def count(drawings: Iterable[Drawing]) -> int:
    return sum(1 + (count(d.law.drawings) if isinstance(d.law, Compound) else 0) for d in drawings)


def check_count(draws: int) -> None:
    if draws > limits.DRAWS:
        message = f"this makes more than the limit of {limits.DRAWS:,} draws at once"
        raise Unplaced(message, "use `Compound(count=..., size=...)` for a sum of many copies")


def depth(drawings: Iterable[Drawing]) -> int:
    """How many `Compound` laws lie inside one another."""
    return max((1 + depth(d.law.drawings) for d in drawings if isinstance(d.law, Compound)), default=0)


def copy(
    drawings: Sequence[Drawing], values: dict[Leaf, Expr], keys: Iterator[int], arithmetic: Arithmetic
) -> tuple[Drawing, ...]:
    """Independent copies with `values` filled in. The new draws are added to `values`, in place of the old."""

    def fill(formula: Expr) -> Expr:
        arithmetic.spend(0.1)
        return arithmetic.substitute(formula, values)

    copies = []
    for drawing in drawings:
        arithmetic.spend(2)
        law = drawing.law
        match law:
            case Named(family, arguments):
                law = Named(family, map_arguments(fill, arguments))
            case Density(formula, low, high):
                law = Density(fill(formula), fill(low), fill(high))
            case Compound(number_of_terms, inner, size):
                law = Compound(fill(number_of_terms), copy(inner, values, keys, arithmetic), tuple(map(fill, size)))
        key = next(keys)
        values.update({Draw(drawing.key, i): Draw(key, i) for i in range(width(law))})
        copies.append(Drawing(key, law, drawing.site))
    return tuple(copies)


def needed(drawings: Sequence[Drawing], formulas: Iterable[Expr]) -> tuple[Drawing, ...]:
    return drawings_behind(formulas, drawings) if drawings else ()


def law_leaves(law: Law) -> set[Leaf]:
    """With those that it binds itself."""
    return leaves(*law_formulas(law))


def only_where_each(
    conditions: Sequence[Expr], entries: Sequence[Expr], made: Sequence[Drawing], arithmetic: Arithmetic
) -> list[Drawing]:
    """`only_where` for an `if` that chooses entry by entry: a drawing counts where any entry that reads it is taken."""
    readers: dict[int, list[Expr]] = {}
    for condition, entry in zip(conditions, entries, strict=True):
        for key in _keys(leaves(entry)):
            readers.setdefault(key, []).append(condition)
    for drawing in reversed(made):
        for key in _keys(law_leaves(drawing.law)):
            readers.setdefault(key, []).extend(readers.get(drawing.key, ()))
    return [only_where(arithmetic.apply("or", FALSE, *readers.get(d.key, ())), d, arithmetic) for d in made]


def only_where(condition: Expr, drawing: Drawing, arithmetic: Arithmetic) -> Drawing:
    """A drawing in one arm of an `if`, with harmless arguments wherever that arm is not taken.

    Every drawing of a rule is made, so `Exponential(rate=q) if q > 0 else 0` would otherwise fail at q = 0.
    """
    law, own, deciding = drawing.law, law_leaves(drawing.law), leaves(condition)
    if not own or (_keys(deciding) and not own & deciding):
        return drawing  # a coin that the law does not depend on cannot be what keeps its arguments valid
    if isinstance(law, Compound):
        inner = tuple(only_where(condition, part, arithmetic) for part in law.drawings)
        return replace(drawing, law=Compound(arithmetic.apply("where", condition, law.count, ZERO), inner, law.size))
    if not isinstance(law, Named):
        return drawing

    def disarm(argument: Argument, name: str, place: tuple[int, ...] = ()) -> Argument:
        if isinstance(argument, tuple):
            return tuple(disarm(part, name, (*place, i)) for i, part in enumerate(argument))
        assert not isinstance(argument, Table)
        return arithmetic.apply("where", condition, argument, _harmless(name, place))

    ranged = FAMILIES[law.family].parameters[-1].name == "high"  # then one argument is valid only with the others
    arguments = tuple(
        disarm(argument, parameter.name) if argument_leaves(argument) or ranged else argument
        for parameter, argument in zip(FAMILIES[law.family].parameters, law.arguments, strict=True)
    )
    return replace(drawing, law=Named(law.family, arguments))


def _harmless(name: str, place: tuple[int, ...]) -> Expr:
    """An entry of a valid argument: 1, the first unit vector or the identity, but for an interval and a generator."""
    if name == "low" or (place and place[0] != (place[1] if len(place) == 2 else 0)):
        return ZERO
    return number({"rates": -1, "high": 2}.get(name, 1))


def _keys(found: set[Leaf]) -> set[int]:
    return {leaf.key for leaf in found if isinstance(leaf, Draw)}
