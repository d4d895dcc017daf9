"""Values that replace params: expressions from `--set`, and numbers or arrays from Python."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.values import Array, Value, decimal
from lundberg.compiler.program import Override
from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import Diagnostic, InvalidModel, Unplaced, listing, quote, suggest
from lundberg.dsl.parser import parse_expression
from lundberg.dsl.source import Mistake, Source
from lundberg.dsl.tokens import normal_name
from lundberg.runtime.formulas.expr import Const


def match_params(model: tree.Model, overrides: Mapping[str, Override]) -> dict[str, Override]:
    """The overrides under their params' own names. Raises `InvalidModel` for one that names no param."""
    params = [statement.name.text for statement in model.statements if isinstance(statement, tree.Param)]
    hint = f"its params are {listing(params)}" if params else "only a name declared with `param` can be set"
    errors = [
        Diagnostic(model.source.path, 1, 1, f"the model has no param {quote(name)}", suggest(name, params, hint))
        for name in overrides
        if normal_name(name) not in params
    ]
    if errors:
        raise InvalidModel(errors)
    return {normal_name(name): value for name, value in overrides.items()}


def evaluate_override(evaluator: Evaluator, name: tree.Name, given: Override) -> Value:
    """An expression sees the params declared before the one that it replaces."""
    if not isinstance(given, str):
        try:
            return _from_python(given)
        except Unplaced as problem:
            raise Mistake(name.span, f"the value given for `{name.text}` {problem.message}", problem.hint) from None
    source = Source(given, f"--set {name.text}")
    node = parse_expression(source)
    evaluator = replace(evaluator, source=source)
    try:
        value = evaluator.value(node)
        evaluator.require_constant(value, node, "a param")
    except Mistake as mistake:
        raise InvalidModel([source.diagnostic(mistake.span, mistake.message, mistake.hint)]) from None
    return value


def _from_python(given: object) -> Value:
    hint = "give a number, a vector or a matrix with rows of one length"
    if np.ma.is_masked(given):
        raise Unplaced("has masked entries", "fill them in, or leave them out")
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO" or given is None:
            raise TypeError
        if array.ndim > limits.AXES or not 0 < array.size <= limits.ENTRIES:
            raise Unplaced(f"is empty, or past the limits of {limits.AXES} axes and {limits.ENTRIES:,} entries", hint)
        if array.dtype == object and not all(isinstance(x, _NUMBERS) for x in array.flat):
            raise TypeError
        values = array.astype(np.float64)
    except (TypeError, ValueError):
        raise Unplaced("is not made of real numbers", hint) from None
    except OverflowError:
        raise Unplaced("is too large: the limit is about 1.8e308", "measure in larger units") from None
    if np.isnan(values).any():
        place = f" at {np.argwhere(np.isnan(values))[0].tolist()}" if array.ndim else ""
        raise Unplaced(f"is NaN{place}", "fill in or leave out missing values")
    if array.size > limits.EXACT_ENTRIES:
        return Array(values)
    entries = [_exact(entry) for entry in array.flat]
    return Array.of(entries, array.shape) if array.ndim else entries[0]


_NUMBERS = (int, float, Fraction, Decimal, np.integer, np.floating, np.bool_)


def _exact(entry: int | float | Fraction | Decimal | np.integer | np.floating | np.bool_) -> Const:
    if isinstance(entry, Fraction):
        return Const(entry)
    if isinstance(entry, int | np.integer | np.bool_):
        return Const(Fraction(int(entry)))
    # `str` gives the shortest decimal in the number's own precision: a single-precision 0.1 is 1/10 too.
    return decimal(float(str(entry)) if math.isfinite(entry) else float(entry))
