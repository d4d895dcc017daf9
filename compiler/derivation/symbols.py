"""The model's formulas in sympy, in the user's own symbols. No text is parsed: each is built from its tree."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.symbolic import polynomial_integral
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Variable, Walk, leaves
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Density, Drawing, Named

_MOST_NODES = 4_000  # over all formulas of one derivation, which bounds sympy's time
_TOO_LONG = "its formulas are too long to be of use"
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_LARGEST_DENOMINATOR = 64  # beyond it a fraction is no easier to read than a decimal
_ROUNDING, _LARGEST_FRACTION = 1e-13, 1e12  # relative; a larger number would be that close to a fraction by chance
_MOST_POWER = 64  # an exact power may have any number of digits


def subscripted(letter: str, index: int) -> str:
    return letter + str(index).translate(_SUBSCRIPTS)


def rational(value: Fraction | float) -> Any:
    """A fraction such as 1/3 or 5/4 where the number is one. Any other, 0.55 included, stays a decimal."""
    if math.isinf(value):
        return sympy.oo if value > 0 else -sympy.oo
    short = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    close = math.isclose(short, value, rel_tol=_ROUNDING) and abs(float(value)) < _LARGEST_FRACTION
    decimal = short.denominator > 4 and 100 % short.denominator == 0
    return sympy.Rational(short.numerator, short.denominator) if close and not decimal else sympy.Float(float(value))


def require_short(formulas: Iterable[Any]) -> None:
    """Sympy shares equal parts, so a formula that is quick to build can take for ever to print."""
    waiting, nodes = list(formulas), 0
    while waiting:
        waiting += sympy.S(waiting.pop()).args
        if (nodes := nodes + 1) > _MOST_NODES:
            raise Unwritable(_TOO_LONG)


def exponential(exponent: Any) -> Any:
    """exp(a log b) comes out as b^a."""
    powers, rest = [], []
    for term in sympy.Add.make_args(exponent):
        logs = [part for part in sympy.Mul.make_args(term) if isinstance(part, sympy.log) and not part.is_number]
        if len(logs) == 1:
            powers.append(logs[0].args[0] ** (term / logs[0]))
        else:
            rest.append(term.evalf() if term.is_number and not term.is_Rational else term)
    total = sympy.Add(*rest)
    # Evaluated, exp(x − 2.5) would become 0.082085·exp(x).
    return sympy.Mul(*powers) * sympy.exp(total, evaluate=not (total.is_Add and total.as_coeff_Add()[0].is_Float))


class Symbols:
    """The rules of a kernel use no walk, so in their formulas `Walk(i)` stands for the tilt of walk i.

    Those after the last walk stand for means that have no closed form. `values` has each param's number.
    """

    def __init__(self, writer: Writer, theta: Sequence[Any]) -> None:
        self.writer, self.theta = writer, list(theta)
        self.values: dict[Any, float] = {}
        self.legend: dict[str, str] = {}  # what each letter in those means stands for
        self._means: list[tuple[Drawing, Expr]] = []
        self._nodes = 0

    def log_mean_exp(self, drawing: Drawing, exponent: Expr) -> Expr:
        self._means.append((drawing, exponent))
        return Walk(len(self.theta) + len(self._means) - 1)

    def of(self, expr: Expr, state: Floats | None = None, draws: Mapping[Draw, Any] | None = None) -> Any:
        """With a state, the formula there; without, one in the state variables."""
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise Unwritable(_TOO_LONG)
        match expr:
            case Const(value, str(name)):
                return self._param(name, float(value))
            case Const(value, origin):
                return self.of(origin) if isinstance(origin, Op) else rational(value)
            case State(index) if state is not None:
                return rational(float(state[index]))
            case Walk(index) if index < len(self.theta):
                return self.theta[index]
            case Walk(index):
                return sympy.log(self._mean(*self._means[index - len(self.theta)], state))
            case Draw() if draws:
                return draws[expr]
            case Lookup() if state is not None and _in_states(expr):
                return self._entry(expr, state)
            case Op("where" | "select", (choice, *arms)) if state is not None and _in_states(choice):
                picked = int(evaluate(choice, Frame(state)))
                return self.of(arms[picked if expr.name == "select" else not picked], state, draws)
            case Op():
                return self._operation(expr, state, draws)
        return sympy.Symbol(self.writer.formula(expr))

    def _param(self, name: str, value: float) -> Any:
        self.values[symbol := sympy.Symbol(name)] = value
        return symbol

    def _entry(self, lookup: Lookup, state: Floats) -> Any:
        value = float(evaluate(lookup, Frame(state)))
        if (name := self.writer.param_of(lookup.table)) is None:
            return rational(value)
        for index in lookup.indices:
            place = Const(Fraction(int(evaluate(index, Frame(state)))))
            name += f"[{self.writer.value_of(index.index, place) if isinstance(index, State) else place.value}]"
        return self._param(name, value)

    def _operation(self, op: Op, state: Floats | None, draws: Mapping[Draw, Any] | None) -> Any:
        if op.name in ("lt", "le", "eq", "ne", "and", "or", "not"):
            if state is not None and _in_states(op):
                return rational(float(evaluate(op, Frame(state))))
            return sympy.Symbol(f"1{{{self.writer.formula(op)}}}")
        first, *others = parts = [self.of(operand, state, draws) for operand in op.operands]
        match op.name:
            case "add":
                return sympy.Add(*parts)
            case "mul":
                return sympy.Mul(*parts)
            case "sub":
                return first - others[0]
            case "div":
                return first / others[0]
            case "neg":
                return -first
            case "pow":
                return first ** (
                    others[0].evalf() if others[0].is_number and abs(others[0]) > _MOST_POWER else others[0]
                )
            case "exp":
                return exponential(first)
            case "log" | "sqrt" | "floor" | "sin" | "cos" | "tan":
                return getattr(sympy, op.name)(first)
            case OfLaw() | "normal_cdf" | "normal_quantile":
                return self._of_law(op, first)
            case "abs":
                return sympy.Abs(first, evaluate=first.is_number)
            case "where":
                return first * others[0] + (1 - first) * others[1]
            case "select":
                index = self.writer.formula(op.operands[0])
                return sympy.Add(*(sympy.Symbol(f"1{{{index} == {i}}}") * arm for i, arm in enumerate(others)))
        if all(part.is_number for part in parts):
            return min(parts) if op.name == "min" else max(parts)
        return sympy.Function(op.name)(*parts)

    def _of_law(self, op: Op, first: Any) -> Any:
        """With F for a law's cdf and Q for its quantile, a score is Φ⁻¹(F(x)), and a value Q(Φ(z))."""

        def normal(name: str, inverse: str, x: Any) -> Any:
            return x.args[0] if x.func == sympy.Function(inverse) else sympy.Function(name)(x)

        if not isinstance(op.name, OfLaw):
            return normal("Φ", "Φ⁻¹", first) if op.name == "normal_cdf" else normal("Φ⁻¹", "Φ", first)
        law = self.writer.law_of(op)
        if op.name.kind == "score":
            return normal("Φ⁻¹", "Φ", sympy.Function(self._letter("F", f"is the cdf of {law}"))(first))
        return sympy.Function(self._letter("Q", f"is the quantile of {law}"))(normal("Φ", "Φ⁻¹", first))

    def _mean(self, drawing: Drawing, exponent: Expr, state: Floats | None) -> Any:
        law, x = drawing.law, self.of(Variable())
        if isinstance(law, Density):
            weighed = self.of(law.formula, state) * exponential(self.of(exponent, state, {Draw(drawing.key): x}))
            span = (x, self.of(law.low, state), self.of(law.high, state))
            return polynomial_integral(weighed, *span) or sympy.Integral(weighed, span)
        assert isinstance(law, Named)
        family, described = FAMILIES[law.family], self.writer.named(law)
        if isinstance(family, ScalarFamily) and not family.whole:
            density = self._letter("f", f"is the density of {described}")
            ends = self._ends(family, [part for part in law.arguments if isinstance(part, Expr)], state)
            weighed = sympy.Symbol(f"{density}({x})") * exponential(self.of(exponent, state, {Draw(drawing.key): x}))
            return sympy.Integral(weighed, (x, *(rational(e) if isinstance(e, float) else e for e in ends)))
        name = self._letter("X", f"is a draw of {described}")
        own = [leaf for leaf in leaves(exponent) if isinstance(leaf, Draw)]
        vector = any(draw.component for draw in own)
        names = {draw: sympy.Symbol(f"{name}[{draw.component}]" if vector else name) for draw in own}
        return sympy.Function("E")(exponential(self.of(exponent, state, names)))

    def _ends(self, family: ScalarFamily, arguments: Sequence[Expr], state: Floats | None) -> tuple[Any, Any]:
        try:
            return family.bounds([self.of(part, state) for part in arguments])
        except TypeError:  # they rest on a comparison of symbols; the density is 0 beyond them
            return -math.inf, math.inf

    def _letter(self, letter: str, meaning: str) -> str:
        return self.legend.setdefault(meaning, subscripted(letter, len(self.legend) + 1))


def _in_states(expr: Expr) -> bool:
    return all(isinstance(leaf, State) for leaf in leaves(expr))
