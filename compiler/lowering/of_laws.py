"""`cdf`, `quantile` and `Truncated`, which take a law and do not draw it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.rewriting import needs
from lundberg.compiler.lowering import drawings
from lundberg.compiler.lowering.context import Caller
from lundberg.compiler.lowering.margins import INFINITY, MINUS_INFINITY, LawReader, Maps, chances, entries
from lundberg.compiler.lowering.values import Array, Value, describe, doubles, shape_of, show
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import Unplaced
from lundberg.dsl.source import Mistake, Span
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Draw, Expr, Op, Table
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, argument_values
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.margins.chances import log_between, place_of
from lundberg.runtime.laws.margins.truncated import PREFIX
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Density, Named

OF_LAWS = {"cdf": "cdf(Normal(sd=1), x)", "quantile": "quantile(Normal(sd=1), 0.99)"}
_AS_COUNTS = {"Bernoulli": "Binomial", "Geometric": "NegativeBinomial"}  # with n = 1
_LOG_WIDEST = 690  # weights that differ by more cannot all be doubles
_COST = 4  # operations for one entry
_EMPTY = "the law is never from `low` to `high` of Truncated", "give a range that the law can reach"


def cdf_or_quantile(evaluator: Caller, node: tree.Call) -> Value:
    name = node.function.text
    if any(argument.name for argument in node.arguments):
        raise Unplaced(f"the arguments of `{name}` have no names", f"write `{OF_LAWS[name]}`")
    if len(node.arguments) != 2:
        raise Unplaced(f"`{name}` takes two arguments, not {len(node.arguments)}", f"write `{OF_LAWS[name]}`")
    law_node, place_node = (argument.value for argument in node.arguments)
    law, reader = _undrawn(evaluator, law_node, f"the first argument of `{name}`", f"write `{OF_LAWS[name]}`")
    maps = cache(lambda entry: _maps(reader, entry, law_node.span))

    def cdf(entry: Expr, x: Expr) -> Expr:
        return apply("normal_cdf", maps(entry).score(x))

    def quantile(entry: Expr, p: Expr) -> Expr:
        if isinstance(p, Const) and not 0 <= p.value <= 1:
            message = f"`quantile` needs a probability from 0 to 1, but this is {show(p.value)}"
            raise Mistake(place_node.span, message, "write 99.5% as `0.995`")
        value = maps(entry).value(apply("normal_quantile", p))
        if isinstance(value, Const) and isinstance(p, Const) and math.isinf(value.value):
            hint = "a probability near 1 keeps its digits as `1 - 1e-20`, or as a `cdf` inside the `quantile`"
            raise Unplaced(f"the quantile at {show(p.value)} is infinite", hint)
        return value

    return _entry_by_entry(evaluator, cdf if name == "cdf" else quantile, law, evaluator.value(place_node))


def truncated(evaluator: Caller, node: tree.Call, arguments: dict[str, tree.Expression]) -> Value:
    hint = "write `Truncated(law=Normal(sd=1), low=0)`"
    law, reader = _undrawn(evaluator, arguments["law"], "`law` of Truncated", hint)
    ends = (("low", MINUS_INFINITY), ("high", INFINITY))
    low, high = (evaluator.value(arguments[name]) if name in arguments else end for name, end in ends)
    if isinstance(law, Array):  # a law of vectors is refused, as its entries cannot be cut one by one
        for entry in evaluator.arithmetic.entries(law):
            _maps(reader, entry, arguments["law"].span)
    return _entry_by_entry(evaluator, _Cutter(evaluator, reader, node.span).cut, law, low, high)


class _Cutter:
    def __init__(self, evaluator: Caller, reader: LawReader, span: Span) -> None:
        self.evaluator, self.reader, self.span = evaluator, reader, span

    def cut(self, law: Expr, low: Expr, high: Expr) -> Expr:
        if isinstance(low, Const) and isinstance(high, Const) and low.value > high.value:
            raise Unplaced("`low` of Truncated is above `high`", "swap the two")
        offset, terms = linear_form(law, self.reader.varies)
        match list(terms.items()):
            case [(Draw(key), Const() as factor)] if not needs(self.reader.drawings[key]) & self.reader.drawings.keys():
                ends = [apply("div", apply("sub", end, offset), factor) for end in (low, high)]
                if isinstance(named := self.reader.drawings[key].law, Named) and (
                    cut := _cut_named(named, *ends[:: 1 if factor.value > 0 else -1])
                ):
                    return apply("add", offset, apply("mul", factor, self._draw(cut)))
        maps = self.reader.maps(law)
        if isinstance(low, Const) and isinstance(high, Const) and (drawn := self._by_masses(law, low, high)):
            return drawn
        # Any other law is its quantile at a normal score, which is cut instead.
        score = self._draw(Named(PREFIX + "Normal", (ZERO, ONE, maps.score_before(low), maps.score(high))))
        value = maps.value(score)
        value = value if low == MINUS_INFINITY else apply("max", value, low)
        return value if high == INFINITY else apply("min", value, high)

    def _by_masses(self, law: Expr, low: Const, high: Const) -> Expr | None:
        """A constant density or mixture stays one, with new weights."""
        match law:
            case Draw(key) if isinstance(density := self.reader.drawings[key].law, Density):
                if (log_mass := self._log_mass(law, low, high)) is None or log_mass == -math.inf:
                    return None
                formula = apply("mul", density.formula, Op("exp", (Const(-log_mass),)))
                ends = apply("max", density.low, low), apply("min", density.high, high)
                return self.evaluator.draw(Density(formula, *ends), self.span)[0]
            case Op("select", (Draw() as choice, *parts)) if weights := self.reader.weights(choice):
                logs = [self._log_mass(part, low, high, weight) for part, weight in zip(parts, weights, strict=True)]
                known = np.array(logs, dtype=float)
                live = np.flatnonzero(known > -np.inf)
                if np.isnan(known).any() or not len(live) or np.ptp(known[live]) > _LOG_WIDEST:
                    return None
                cut = [self.cut(parts[i], low, high) if self.reader.varies(parts[i]) else parts[i] for i in live]
                shares = tuple(map(Const, np.exp(known[live] - log_sum(known[live])).tolist()))
                pick = self._draw(Named("Discrete", (tuple(map(number, range(len(live)))), shares)))
                return apply("select", pick, *cut) if cut[1:] else cut[0]
        return None

    def _log_mass(self, law: Expr, low: Const, high: Const, weight: Expr = ONE) -> float | None:
        maps = self.reader.maps(law)
        below, above = maps.score_before(low), maps.score(high)
        if not (isinstance(below, Const) and isinstance(above, Const) and isinstance(weight, Const)):
            return None
        with np.errstate(all="ignore"):
            return float(log_between(*(place_of(doubles(end)) for end in (below, above))) + np.log(doubles(weight)))

    def _draw(self, law: Named) -> Expr:
        if not argument_leaves(law.arguments):
            values = [argument_values(argument, Frame()) for argument in law.arguments]
            if not all(value.size for value in values) or FAMILIES[law.family].violation(values):
                raise Unplaced(*_EMPTY)
        return self.evaluator.draw(law, self.span)[0]


def _cut_named(law: Named, low: Expr, high: Expr) -> Named | None:
    """None for a law that has no family for it."""
    if law.family in _AS_COUNTS:
        law = Named(_AS_COUNTS[law.family], (ONE, *law.arguments))
    if law.family == "Uniform" or law.family.startswith(PREFIX):
        least, most = entries(law.arguments[-2:])
        return replace(law, arguments=(*law.arguments[:-2], apply("max", least, low), apply("min", most, high)))
    if isinstance(FAMILIES[law.family], ScalarFamily):
        return Named(PREFIX + law.family, (*law.arguments, low, high))
    if law.family not in ("Discrete", "Empirical") or len(argument_shape(law.arguments[0])) > 1:
        return None
    if isinstance(data := law.arguments[0], Table):
        if law.family == "Discrete" or not isinstance(low, Const) or not isinstance(high, Const):
            return None
        return Named(
            "Empirical", (Table(data.values[(float(low.value) <= data.values) & (data.values <= float(high.value))]),)
        )
    inside = [apply("and", apply("le", low, value), apply("le", value, high)) for value in entries(data)]
    weights = [apply("mul", chance, kept) for chance, kept in zip(chances(law), inside, strict=True)]
    total = apply("add", number(0), *weights)
    return Named("Discrete", (data, tuple(apply("div", weight, total) for weight in weights)))


def _undrawn(evaluator: Caller, node: tree.Expression, role: str, hint: str) -> tuple[Value, LawReader]:
    made = len(evaluator.drawings)
    law = evaluator.value(node)
    own = drawings.needed(evaluator.drawings[made:], evaluator.arithmetic.entries(law))
    del evaluator.drawings[made:]
    if not own:
        drawn = "a value that has been drawn" if Draw in evaluator.arithmetic.kinds(law) else describe(shape_of(law))
        hint += "; for data, write `Empirical(data=...)`" * isinstance(law, Array)
        raise Mistake(node.span, f"{role} must be a law, but {evaluator.text(node)} is {drawn}", hint)
    return law, LawReader({drawing.key: drawing for drawing in own}, evaluator.source.excerpt(node.span))


def _maps(reader: LawReader, law: Expr, span: Span) -> Maps:
    try:
        return reader.maps(law)
    except Unplaced as problem:
        raise Mistake(span, problem.message, problem.hint) from None


def _entry_by_entry(evaluator: Caller, function: Callable[..., Expr], *values: Value) -> Value:
    arithmetic, shapes = evaluator.arithmetic, [value.shape for value in values if isinstance(value, Array)]
    if len(set(shapes)) > 1:
        raise Unplaced(" does not go with ".join(map(describe, dict.fromkeys(shapes))), "give them one size")
    shape = shapes[0] if shapes else ()
    arithmetic.widen(max(shape, default=1))
    arithmetic.spend(_COST * math.prod(shape))
    columns = [arithmetic.entries(v) if isinstance(v, Array) else [v] * math.prod(shape) for v in values]
    with np.errstate(all="ignore"):
        results = [arithmetic.apply("add", function(*row)) for row in zip(*columns, strict=True)]
    return Array.of(results, shape) if shape else results[0]
