"""The sympy side of a transfer: formulas as sums of terms in the variables, and their means over a rule's draws.

Each coefficient gets a name as soon as it is formed. So the formulas stay as small as their terms are few, and the
names in their order are a program that computes the coefficients. `explain` reads the same program.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.driven.rules import STANDARD, NormalForm, closed_family
from lundberg.compiler.laws.atom import times
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.symbolic import sympy_maths
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Op, State, Walk, leaves, uses
from lundberg.runtime.laws.leaning import normal_cumulant
from lundberg.runtime.process import Compound, Drawing, Rule

Formula = Any  # sympy's
Compiled = Callable[[Sequence[Any]], list[Any]]

NUDGE = 1e-100  # f(x + iε) = f(x) + iε f'(x) to rounding, which gives derivatives without differences
_MOST_POWER = 4  # a higher one is not multiplied out
_MOST_TERMS = 3000  # in one product; sympy takes about a second for as many


class NoClosedForm(NotApplicable):
    pass


@dataclass(frozen=True)
class Integral:
    """log E exp(exponent) over the draws that are not listed, and how the exponent tilts each of them.

    A normal z has the coefficients of z and of z², and any other draw one for each component.
    """

    value: Formula
    slopes: Mapping[int, tuple[Formula, ...]]


class Workings:
    """No symbol is named by the model's text. `meanings` has the params, variables and opaque parts behind them."""

    def __init__(self, form: NormalForm, unknowns: int) -> None:
        self.form = form
        self.unknowns = [sympy.Symbol(f"c{place}") for place in range(unknowns)]
        self.meanings: dict[Formula, Expr] = {}
        self.steps: dict[Formula, Formula] = {}
        self.varying: set[Formula] = set()
        self._symbols: dict[object, Formula] = {}

    def of(self, expr: Expr) -> Formula:
        match expr:
            case Const(value, str(name)) if value:
                return self._symbol(expr, (name, value), positive=bool(value > 0))
            case Const(_, Op("add" | "sub" | "mul" | "div" | "neg") as origin) if expr.value:
                return self.of(origin)
            case Const(value):
                return sympy.Rational(value) if isinstance(value, Fraction) else sympy.Float(value, 17)
            case Op("add", operands):
                return sympy.Add(*map(self.of, operands))
            case Op("mul", operands):
                return sympy.Mul(*map(self.of, operands))
            case Op("sub", (left, right)):
                return self.of(left) - self.of(right)
            case Op("div", (top, bottom)):
                return self.of(top) / self.of(bottom)
            case Op("neg", (operand,)):
                return -self.of(operand)
            case Op("sqrt", (operand,)):
                return sympy.sqrt(self.of(operand))
            case Op("pow", (base, Const(power))) if abs(float(power)) <= _MOST_POWER and 2 * power % 1 == 0:
                return self.of(base) ** sympy.Rational(power)
        return self._symbol(expr, expr)

    def _symbol(self, expr: Expr, key: object, positive: bool = False) -> Formula:
        if key not in self._symbols:
            symbol = self._symbols[key] = sympy.Symbol(f"x{len(self.meanings)}", positive=positive or None)
            self.meanings[symbol] = expr
            if uses(expr, State, Walk, Draw):
                self.varying.add(symbol)
        return self._symbols[key]

    def named(self, coefficient: Formula) -> Formula:
        if coefficient.is_Atom:
            return coefficient
        if coefficient not in self._symbols:
            self._symbols[coefficient] = sympy.Symbol(f"v{len(self.steps)}")
            self.steps[self._symbols[coefficient]] = coefficient
        return self._symbols[coefficient]

    def terms(self, formula: Formula) -> dict[Formula, Formula]:
        """Each product of varying symbols, with its named coefficient."""
        if _length(formula) > _MOST_TERMS:
            raise NoClosedForm("its formulas are too long to multiply out")
        sums = defaultdict(list)
        for term in sympy.Add.make_args(sympy.expand(formula, log=False, power_exp=False)):
            coefficient, part = term.as_independent(*(term.free_symbols & self.varying), as_Add=False)
            sums[part].append(coefficient)
        return {part: self.named(total) for part, each in sums.items() if (total := sympy.Add(*each)) != 0}

    def integral(self, rule: Rule, exponent: Formula) -> Integral:
        """The draws go last to first, as a law may read those before it."""
        slopes = {}
        for drawing in reversed(rule.drawings):
            if drawing.key not in self.form.listed:
                rest, own = self._apart(exponent, drawing)
                if any(own):
                    slopes[drawing.key] = own
                    exponent = rest + self._cumulant(drawing, own)
        return Integral(exponent, slopes)

    def _apart(self, exponent: Formula, drawing: Drawing) -> tuple[Formula, tuple[Formula, ...]]:
        noise = self.form.noises.get(drawing.key)
        draws = [self.of(Draw(drawing.key, i)) for i in range(len(noise.increments[0].offset) if noise else 1)]
        powers = [*draws, draws[0] ** 2] if drawing.law == STANDARD else draws
        reading = [s for s in self.varying if any(_is_of(leaf, drawing) for leaf in leaves(self.meanings[s]))]
        sums: dict[Formula, list[Formula]] = {power: [] for power in (sympy.S.One, *powers)}
        for part, coefficient in self.terms(exponent).items():
            factor, power = part.as_independent(*reading, as_Add=False)
            if power not in sums or (power != 1 and factor != 1 and not closed_family(drawing)):
                raise NoClosedForm(f"the draw on line {drawing.site[0]} enters in a way that has no closed mean")
            sums[power].append(coefficient * factor)
        rest, *own = (sympy.Add(*each) for each in sums.values())
        return rest, tuple(own)

    def _cumulant(self, drawing: Drawing, slopes: tuple[Formula, ...]) -> Formula:
        if drawing.key in self.form.noises and isinstance(drawing.law, Compound):
            return self.of(drawing.law.count) * self.named(sympy.Function(f"K{drawing.key}")(*slopes))
        if drawing.law == STANDARD:
            variance = 1 / (1 - 2 * slopes[1])
            variance = variance if variance.free_symbols & self.varying else self.named(variance)
            return normal_cumulant(sympy, slopes[0], variance)
        if family := closed_family(drawing):
            return family.cumulant(sympy_maths(), slopes[0], [self.of(f) for f in law_formulas(drawing.law)])
        raise NoClosedForm(f"the cumulant of {law_name(drawing)} has no closed form in what its arguments read")

    def compiled(self, outputs: Sequence[Formula]) -> Callable[[Frame], Compiled]:
        """For a frame, a function of the unknowns. They may be complex; real ones give NaN outside a domain."""
        wanted, steps = _symbols_in(outputs), []
        for symbol, formula in reversed(self.steps.items()):
            if symbol in wanted:
                steps.append((symbol, formula))
                wanted |= formula.free_symbols
        read = {symbol: expr for symbol, expr in self.meanings.items() if symbol in wanted}
        noises = {f"K{key}": partial(_noise_cumulant, table) for key, table in self.form.noises.items()}
        function = sympy.lambdify(
            [*self.unknowns, *read],
            list(outputs),
            [{"numpy": np, **noises}],  # naming the module would import all its submodules
            printer=NumPyPrinter({"allow_unknown_functions": True}),
            cse=lambda formulas: (steps[::-1], formulas),
            docstring_limit=0,
        )
        known = [np.float64(expr.value) if isinstance(expr, Const) else expr for expr in read.values()]

        def call(values: list[Any], unknowns: Sequence[Any]) -> list[Any]:
            with np.errstate(all="ignore"):
                return list(function(*unknowns, *values))

        return lambda frame: partial(call, [x if isinstance(x, float) else evaluate(x, frame) for x in known])

    def constants_in(self, formulas: Iterable[Formula]) -> list[Formula]:
        return sorted(_symbols_in(formulas) - self.varying, key=str)

    def expr(self, formula: Formula, constants: Mapping[Formula, Expr]) -> Expr:
        """Back in the runtime's terms."""
        if formula.is_Symbol:
            return constants[formula] if formula in constants else self.meanings[formula]
        if formula.is_number:
            return number(float(formula))
        parts = [self.expr(part, constants) for part in formula.args]
        names: dict[Any, Any] = {
            sympy.Add: "add",
            sympy.Mul: "mul",
            sympy.Pow: "pow",
            sympy.exp: "exp",
            sympy.log: "log",
        }
        return apply(names[formula.func], *parts)


def _is_of(leaf: Expr, drawing: Drawing) -> bool:
    return isinstance(leaf, Draw) and leaf.key == drawing.key


def _symbols_in(formulas: Iterable[Formula]) -> set[Formula]:
    return set().union(*(formula.free_symbols for formula in formulas))


def _length(formula: Formula) -> float:
    """A bound on the number of terms once it is multiplied out."""
    parts = [_length(part) for part in formula.args]
    if formula.is_Pow and formula.exp.is_number:
        return float(parts[0] ** max(abs(int(formula.exp)), 1))
    return float(np.prod(parts) if formula.is_Mul else sum(parts) or 1)


def _noise_cumulant(table: IncrementTable, *slopes: Any) -> Any:
    stacked = np.stack(np.broadcast_arrays(*slopes), axis=-1)
    rows = stacked.reshape(-1, len(slopes))
    usable = np.isfinite(rows.real).all(axis=1)
    values, gradients = table.cumulants(np.where(usable[:, None], rows.real, 0.0))
    found = np.where(usable & np.isfinite(values[:, 0]), values[:, 0], np.nan)
    if np.iscomplexobj(rows):
        found = found + 1j * times(gradients, rows.imag[:, :, None])[:, 0, 0]
    return found.reshape(stacked.shape[:-1])
