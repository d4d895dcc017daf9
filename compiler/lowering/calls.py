"""Calls of functions, of laws and of `csv`."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from lundberg.compiler.algebra import number
from lundberg.compiler.laws.catalogue import FAMILIES, BadArguments, bind, draw_shape
from lundberg.compiler.lowering import cautions, drawings, loops, of_laws
from lundberg.compiler.lowering.context import Caller
from lundberg.compiler.lowering.functions import FUNCTIONS
from lundberg.compiler.lowering.scope import Undeclared, kind_of
from lundberg.compiler.lowering.values import Array, Value, describe, doubles, shape_of, show
from lundberg.dsl import limits, other_names, tree
from lundberg.dsl.diagnostics import Unplaced, listing, nearest, quote, suggest
from lundberg.dsl.source import Mistake
from lundberg.dsl.tables.read import read_table
from lundberg.dsl.tables.rows import Reading
from lundberg.runtime.formulas.expr import FALSE, TRUE, ZERO, Const, Expr
from lundberg.runtime.laws.families.family import SLACK
from lundberg.runtime.process import Argument, Compound, in_turn

BUILT_LAWS = {"Mixture": ("weights", "laws"), "Compound": ("count", "size"), "Truncated": ("law", "low", "high")}
_DEFAULTS = {"low": "-inf", "high": "inf"}
_LONGEST_TUPLE = 100  # a constant argument with more entries is passed as a table
_OF_NOTHING = {"sum": ZERO, "any": FALSE, "all": TRUE}


def call(evaluator: Caller, node: tree.Call) -> Value:
    name = node.function.text
    if name in FUNCTIONS:
        return _function(evaluator, node)
    if name in of_laws.OF_LAWS:
        return of_laws.cdf_or_quantile(evaluator, node)
    if name in FAMILIES:
        return _named_law(evaluator, node)
    if name in BUILT_LAWS:
        arguments = _by_name(node, BUILT_LAWS[name])
        if missing := [argument for argument in BUILT_LAWS[name] if argument not in arguments | _DEFAULTS]:
            raise Unplaced(f"{name} needs {listing(missing)}", _forms(name))
        if name == "Truncated":
            return of_laws.truncated(evaluator, node, arguments)
        build = _mixture if name == "Mixture" else _compound
        return build(evaluator, node, *(arguments[argument] for argument in BUILT_LAWS[name]))
    if name == "csv":
        return _csv(evaluator, node)
    raise _unknown(evaluator, node.function)


def refuse_bare(name: tree.Name) -> None:
    """Explains the name of a law or a function that stands without its arguments."""
    if name.text in FAMILIES or name.text in BUILT_LAWS:
        raise Undeclared(name.span, f"the law `{name.text}` needs its arguments", _forms(name.text))
    if name.text == "e":
        raise Undeclared(name.span, "`e` is not declared", "declare it first, or write `exp(x)` for a power of e")


def _unknown(evaluator: Caller, name: tree.Name) -> Mistake:
    if symbol := evaluator.scope.symbols.get(name.text):
        hint = f"write `{name.text}` alone, `{name.text}[i]` for an entry, or `{name.text} * (...)` for a product"
        return Undeclared(name.span, f"`{name.text}` is {kind_of(symbol)}, and takes no arguments", hint)
    laws, functions = [*FAMILIES, *BUILT_LAWS], [*FUNCTIONS, *of_laws.OF_LAWS, "csv"]
    kind, known = ("law", laws) if name.text[0].isupper() else ("function", functions)
    own = "; any other is written by its density, as in `law X = density 2 * x for x in 0..1`"
    hint = other_names.our_spelling(name.text) or suggest(
        other_names.SAME.get(name.text, name.text),
        [*functions, *laws],
        f"the {kind}s are {listing(known, most=len(known))}" + own * (kind == "law"),
    )
    return Undeclared(name.span, f"there is no {kind} {quote(name.text)}", hint)


def _function(evaluator: Caller, node: tree.Call) -> Value:
    name, function = node.function.text, FUNCTIONS[node.function.text]
    if any(argument.name for argument in node.arguments):
        raise Unplaced(f"the arguments of `{name}` have no names", f"write `{function.form}`")
    if not node.arguments or function.arguments not in (None, len(node.arguments)):
        wanted = {None: "at least one argument", 1: "one argument", 2: "two arguments"}[function.arguments]
        raise Unplaced(f"`{name}` takes {wanted}, not {len(node.arguments)}", f"write `{function.form}`")
    if name in _OF_NOTHING and loops.is_empty_list(evaluator, node.arguments[0].value):
        return _OF_NOTHING[name]
    values = [evaluator.value(argument.value) for argument in node.arguments]
    evaluator.scope.cautions |= cautions.about_call(node, values, evaluator.arithmetic, evaluator.scope)
    return function.compute(evaluator.arithmetic, *values)


def _forms(law: str) -> str:
    own = ", ".join(f"{name}={_DEFAULTS.get(name, '...')}" for name in BUILT_LAWS.get(law, ()))
    forms = FAMILIES[law].forms if law in FAMILIES else [f"{law}({own})"]
    return "write " + " or ".join(f"`{form}`" for form in forms)


def _is_rest_of_number(node: tree.Expression, before: tree.Expression) -> bool:
    last = before.operand if isinstance(before, tree.Unary) else before
    return isinstance(node, tree.Number) and isinstance(last, tree.Number) and node.span.start == last.span.end + 1


def _by_name(node: tree.Call, known: Collection[str]) -> dict[str, tree.Expression]:
    law = node.function.text
    arguments: dict[str, tree.Expression] = {}
    for place, argument in enumerate(node.arguments):
        if argument.name is None and place and _is_rest_of_number(argument.value, node.arguments[place - 1].value):
            message = "a comma separates arguments, so it cannot stand inside a number"
            raise Mistake(argument.value.span, message, "write numbers as `1.5`, `1500` or `1_500`")
        if argument.name is None:
            message = f"the arguments of {law} need names, because fields disagree on their order and meaning"
            raise Mistake(argument.value.span, message, _forms(law))
        name = argument.name.text
        if name not in known:
            guess = nearest(name, known)
            hint = f"did you mean `{guess}`?" if guess else _forms(law)
            raise Undeclared(argument.name.span, f"{law} has no argument {quote(name)}", hint)
        if name in arguments:
            raise Mistake(argument.name.span, f"`{name}` is given twice", "remove one of them")
        arguments[name] = argument.value
    return arguments


def _named_law(evaluator: Caller, node: tree.Call) -> Value:
    family = FAMILIES[node.function.text]
    nodes = _by_name(node, [name for p in family.parameters for name in (p.name, p.reciprocal) if name])
    values = {name: evaluator.value(value) for name, value in nodes.items()}
    try:
        if any(isinstance(value, Array) for value in values.values()) and not any(p.axes for p in family.parameters):
            return _draw_each(evaluator, node, family.name, values)
        return _draw(evaluator, node, family.name, values)
    except BadArguments as problem:
        span = nodes[problem.argument].span if problem.argument in nodes else node.span
        raise Mistake(span, problem.message, problem.hint) from None


def _draw_each(evaluator: Caller, node: tree.Call, family: str, values: dict[str, Value]) -> Array:
    """A law of numbers with arrays for arguments draws each entry on its own."""
    shapes = {name: value.shape for name, value in values.items() if isinstance(value, Array)}
    shape, *others = set(shapes.values())
    if others:
        sizes = ", and ".join(f"`{name}` is {describe(own)}" for name, own in shapes.items())
        raise Unplaced(f"the sizes of {family}'s arguments do not fit: {sizes}", "give them one size, or use a number")
    drawings.check_count(len(evaluator.drawings) + math.prod(shape))
    evaluator.arithmetic.widen(max(shape))
    draws: list[Expr] = []
    for place in np.ndindex(shape):
        entries: dict[str, Value] = {
            name: v.formulas.item(place) if isinstance(v, Array) else v for name, v in values.items()
        }
        try:
            draws += evaluator.arithmetic.entries(_draw(evaluator, node, family, entries))
        except BadArguments as problem:
            message = in_turn(problem.message, f"entry {', '.join(map(str, place))}")
            raise BadArguments(message, problem.hint, problem.argument) from None
    return Array.of(draws, shape)


def _draw(evaluator: Caller, node: tree.Call, family: str, values: dict[str, Value]) -> Value:
    for shape in map(shape_of, values.values()):
        if len(shape) == 2 and shape[1] > limits.LAW_COLUMNS:
            message = f"an argument has {shape[1]:,} columns, past the limit of {limits.LAW_COLUMNS:,} dimensions"
            raise Unplaced(message, "use fewer dimensions; in a table of data, each row is one observation")
        evaluator.arithmetic.reserve(shape)
        evaluator.arithmetic.spend(shape[1] ** 2 / 200 if len(shape) == 2 else 0)  # for its eigenvalues
    evaluator.arithmetic.spend(6)
    law = bind(FAMILIES[family], {name: _argument(evaluator, value) for name, value in values.items()})
    draws = evaluator.draw(law, node.span)
    return Array.of(draws) if draw_shape(law) else draws[0]


def _argument(evaluator: Caller, value: Value) -> Argument:
    if not isinstance(value, Array):
        return value
    if value.constant and value.entries.size > _LONGEST_TUPLE:
        return value.table
    evaluator.arithmetic.spend(value.entries.size)
    return tuple(value.formulas) if len(value.shape) == 1 else tuple(map(tuple, value.formulas))


def _mixture(evaluator: Caller, node: tree.Call, weights_node: tree.Expression, laws_node: tree.Expression) -> Value:
    weights, laws = evaluator.value(weights_node), evaluator.value(laws_node)
    if not isinstance(weights, Array) or not isinstance(laws, Array) or weights.shape != laws.shape[:1]:
        hint = "write `Mixture(weights=[0.9, 0.1], laws=[Small, Large])`"
        raise Unplaced("Mixture needs a list of laws, and a list with one weight for each", hint)
    if weights.constant:
        numbers = doubles(weights)
        if numbers.min() < 0:
            raise Mistake(weights_node.span, f"the weight {show(numbers.min())} is negative", "use weights from 0 to 1")
        if not abs(numbers.sum() - 1) <= SLACK:
            message = f"the weights sum to {show(numbers.sum())}, not 1"
            raise Mistake(weights_node.span, message, "make them sum to 1; a third is `1/3`")
    arithmetic = evaluator.arithmetic
    # A law with no weight must leave no trace: its tail could otherwise decide the method.
    live = [(i, weight) for i, weight in enumerate(arithmetic.entries(weights)) if weight != ZERO]
    options = [arithmetic.index(laws, [number(i)]) for i, _ in live]
    if len(live) == 1 and weights.constant:
        return options[0]
    choice = {"values": Array.of(map(number, range(len(live)))), "probs": Array.of(weight for _, weight in live)}
    return arithmetic.elementwise("select", _draw(evaluator, node, "Discrete", dict(choice)), *options)


def _compound(evaluator: Caller, node: tree.Call, count_node: tree.Expression, size_node: tree.Expression) -> Value:
    count = evaluator.scalar(count_node)
    if isinstance(count, Const) and (not 0 <= count.value <= limits.WHOLE or count.value % 1):
        message = f"`count` of Compound must be a whole number from 0, but it is {show(count.value)}"
        raise Mistake(count_node.span, message, "give a whole number, or a law of counts such as `Poisson(mean=2)`")
    made = len(evaluator.drawings)
    size = evaluator.value(size_node)
    if len(shape_of(size)) > 1:
        raise Mistake(size_node.span, f"`size` of Compound is {describe(shape_of(size))}", "give a number or a vector")
    terms = evaluator.arithmetic.entries(size)
    inner = drawings.needed(evaluator.drawings[made:], terms)
    del evaluator.drawings[made:]
    if drawings.depth(inner) >= limits.COMPOUNDS:
        raise Unplaced(f"Compound laws are nested deeper than the limit of {limits.COMPOUNDS}", "use fewer levels")
    draws = evaluator.draw(Compound(count, inner, tuple(terms)), node.span)
    return Array.of(draws) if shape_of(size) else draws[0]


def _csv(evaluator: Caller, node: tree.Call) -> Value:
    form = 'write `csv("claims.csv", column="Loss")`'
    if not node.arguments or node.arguments[0].name or not isinstance(node.arguments[0].value, tree.Text):
        raise Unplaced("`csv` needs a file's path in quotes first", form)
    options: dict[str, tree.Expression] = {}
    known = ("column", "columns", "decimal", "delimiter", "sheet")
    for argument in node.arguments[1:]:
        if argument.name is None:
            raise Mistake(argument.value.span, "after the path, the arguments of `csv` need names", form)
        name = argument.name.text
        if name not in known:
            hint = suggest(name, known, f"its arguments are {listing(known)}")
            raise Mistake(argument.name.span, f"`csv` has no argument {quote(name)}", hint)
        if name in options or (name.startswith("column") and options.keys() & {"column", "columns"}):
            raise Mistake(argument.name.span, f"`{name}` repeats an earlier argument", "remove one of them")
        options[name] = argument.value
    columns = None
    if chosen := options.get("column") or options.get("columns"):
        items = chosen.items if "columns" in options and isinstance(chosen, tree.Vector) else (chosen,)
        columns = tuple(_column(evaluator, item) for item in items)
    if not isinstance(sheet := options.get("sheet"), tree.Text | None):
        raise Mistake(sheet.span, "a sheet is named in quotes", 'write `sheet="2023"`')
    marks = _mark(options.get("delimiter"), ",;\t|"), _mark(options.get("decimal"), ".,")
    given = Reading(columns, *marks, sheet.value if sheet else None)
    table = read_table(evaluator.source.folder / node.arguments[0].value.value, given)
    evaluator.arithmetic.spend(100 + len(table) / 500)
    evaluator.arithmetic.reserve(table.shape)
    return Array(table[:, 0].copy() if "column" in options else table)


def _column(evaluator: Caller, node: tree.Expression) -> str | int:
    if isinstance(node, tree.Text):
        return node.value
    hint = 'write `column="Loss"`, `columns=["Fire", "Flood"]`, or a column\'s number from 0'
    unquoted = isinstance(node, tree.Name) and node.text not in evaluator.scope.everywhere
    place = None if unquoted or isinstance(node, tree.Vector) else evaluator.value(node)
    if not isinstance(place, Const) or not 0 <= place.value < limits.WHOLE or place.value % 1:
        raise Mistake(node.span, f"{evaluator.text(node)} does not name a column", hint)
    return int(place.value)


def _mark(node: tree.Expression | None, allowed: str) -> str | None:
    if node is None:
        return None
    mark = node.value.replace("\\t", "\t") if isinstance(node, tree.Text) else ""
    if len(mark) != 1 or mark not in allowed:
        choices = listing(('"\\t"' if option == "\t" else f'"{option}"' for option in allowed), "or")
        raise Mistake(node.span, "this is not a mark that `csv` knows here", f"write {choices}")
    return mark
