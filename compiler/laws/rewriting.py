"""Reads and rewrites drawings: finds their formulas, fills in known values, and takes out location and scale."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from lundberg.compiler import algebra
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, Leaf, Table, leaves
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.process import Argument, Compound, Density, Drawing, Law, Named, Row


def fill(drawing: Drawing, values: Mapping[Leaf, Expr]) -> Drawing:
    def put(expr: Expr) -> Expr:
        return algebra.substitute(expr, values)

    match drawing.law:
        case Named(family, arguments):
            return replace(drawing, law=Named(family, map_arguments(put, arguments)))
        case Density(formula, low, high):
            return replace(drawing, law=Density(put(formula), put(low), put(high)))
        case Row(matrix, index):
            return replace(drawing, law=Row(matrix, put(index)))
        case Compound(count, inner, size):
            inner = tuple(fill(part, values) for part in inner)
            return replace(drawing, law=Compound(put(count), inner, tuple(map(put, size))))


def map_arguments(change: Callable[[Expr], Expr], arguments: tuple[Argument, ...]) -> tuple[Argument, ...]:
    return tuple(
        map_arguments(change, part) if isinstance(part, tuple) else part if isinstance(part, Table) else change(part)
        for part in arguments
    )


def law_formulas(law: Law) -> Iterator[Expr]:
    match law:
        case Named(_, arguments):
            yield from _flatten(arguments)
        case Density(formula, low, high):
            yield from (formula, low, high)
        case Row(_, index):
            yield index
        case Compound(count, drawings, size):
            yield from (count, *size)
            for drawing in drawings:
                yield from law_formulas(drawing.law)


def drawings_behind(formulas: Iterable[Expr], drawings: Sequence[Drawing]) -> tuple[Drawing, ...]:
    """The drawings that the formulas use, directly or through a law's arguments, in their order."""
    used = {leaf.key for leaf in leaves(*formulas) if isinstance(leaf, Draw)}
    needed: list[Drawing] = []
    for drawing in reversed(drawings):
        if drawing.key in used:
            needed.append(drawing)
            used.update(leaf.key for leaf in leaves(*law_formulas(drawing.law)) if isinstance(leaf, Draw))
    return tuple(reversed(needed))


def needs(drawing: Drawing) -> set[int]:
    """The keys of the drawings that its law uses."""
    return {leaf.key for leaf in law_leaves(drawing.law) if isinstance(leaf, Draw)}


def standardise(law: Named) -> tuple[Named, tuple[Expr, ...], Expr]:
    """The standard law, and the location and scale that give back this one. No location at all is ()."""
    location: tuple[Expr, ...] = ()
    scale: Expr = ONE
    standard: list[Argument] = []
    for parameter, argument in zip(FAMILIES[law.family].parameters, law.arguments, strict=True):
        if parameter.role is None:
            standard.append(argument)
            continue
        entries = _entries(argument)
        match parameter.role:
            case "location":
                location = entries
            case "scale":
                scale = entries[0]
            case "rate":
                scale = algebra.apply("div", ONE, entries[0])
            case "log scale":
                scale = algebra.apply("exp", entries[0])
            case "end":
                scale = algebra.apply("sub", entries[0], location[0])
        neutral = ZERO if parameter.role in ("location", "log scale") else ONE
        standard.append((neutral,) * len(entries) if parameter.axes else neutral)
    return Named(law.family, tuple(standard)), location, scale


def _entries(argument: Argument) -> tuple[Expr, ...]:
    if isinstance(argument, Table):
        return tuple(algebra.number(float(value)) for value in argument.values)
    return tuple(e for part in argument for e in _entries(part)) if isinstance(argument, tuple) else (argument,)


def _flatten(argument: Argument) -> Iterator[Expr]:
    if isinstance(argument, tuple):
        for part in argument:
            yield from _flatten(part)
    elif not isinstance(argument, Table):
        yield argument
