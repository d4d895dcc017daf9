"""The kernel's transform K(θ) and the cumulant Λ(θ), built with sympy from the rules."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import number, substitute
from lundberg.compiler.chains.successors import listed_drawings
from lundberg.compiler.derivation.integration import Integrator, add, entries, mul
from lundberg.compiler.derivation.record import Block, Sentence
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.derivation.symbols import Symbols, exponential, rational, require_short, subscripted
from lundberg.compiler.derivation.tilted import is_matrix
from lundberg.compiler.derivation.typeset import equation, matrix_equations
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import fill
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import TRUE, Draw, Expr, Leaf, Walk
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.rules import stage_weights
from lundberg.runtime.process import Drawing, Named, Process, Rule

_FEW_STATES = 5  # a larger matrix of formulas cannot be read
_MOST_RULES = 24  # more would be slow to combine and too long to read
_MOST_OUTCOMES = 40  # of a draw, as each is a term of the formula

Place = tuple[float, ...]
_NARROW_RANGE = 20  # of a state, up to which its matrix is worth naming entry by entry
_FEW_SERIES, _SHORT_RECURSION = 3, 20  # real states and operations; a symbolic inverse grows like a factorial


@dataclass(frozen=True)
class Transform:
    """`matrix` is there for a few states, and `cumulant` for one."""

    blocks: tuple[Block, ...]
    symbols: Symbols
    theta: tuple[Any, ...]  # of the model's walks
    matrix: Any = None
    cumulant: Any = None


def transform_of(subject: Subject, kernel: Kernel) -> Transform:
    program, few = subject.program, kernel.graph.states <= _FEW_STATES
    writer, walks = Writer(kernel.process, program.params), len(program.process.walks)
    letter = writer.fresh("θ")
    theta = [sympy.Symbol(subscripted(letter, i + 1) if walks > 1 else letter) for i in range(walks)]
    symbols = Symbols(writer, theta)
    names = [walk.name for walk in kernel.process.walks]
    tilts = ", ".join(f"{t} tilts {name}" for t, name in zip(theta, names, strict=False))
    clash = f" As the model has its own θ, the formulas write the tilt as {letter}." * (letter != "θ")
    blocks: list[Block] = [Sentence(f"{tilts}.{clash}")]
    matrix = cumulant = None
    try:
        lift = _lift(kernel, symbols)
        symbols.theta += lift
        blocks += _eigenfunction(lift, names[walks:])
        small = few and not kernel.recursion and all(s.high - s.low < _NARROW_RANGE for s in kernel.process.states)
        builder = _Builder(kernel, subject.with_matrix_entries() if small else kernel.process, symbols)
        with suppress(Unwritable):  # each rule's own entry may still be short
            matrix = builder.matrix() if few else None
        if matrix is None:
            blocks += builder.by_rule()
        elif matrix.rows == 1:
            cumulant = matrix[0, 0] if kernel.continuous else _logarithm(matrix[0, 0])
            blocks += _one_state(kernel, matrix[0, 0], cumulant)
        else:
            blocks += _few_states(kernel, matrix)
        matrix, cumulant = (None if part is None else part.xreplace(lift) for part in (matrix, cumulant))
        blocks += [Sentence(f"Here {letter} {meaning}.") for meaning, letter in symbols.legend.items()]
    except Unwritable as reason:
        blocks.append(Sentence(f"K(θ) is computed in numbers only, because {reason}."))
    return Transform(tuple(blocks), symbols, tuple(theta), matrix, cumulant)


def _lift(kernel: Kernel, symbols: Symbols) -> dict[Any, Any]:
    """The tilt c of each real state, which solves c = Aᵀc + Cᵀθ."""
    if kernel.recursion is None:
        return {}
    walks, carry = len(symbols.theta), kernel.recursion.exact_carry
    lift = sympy.Matrix(kernel.recursion.lift[walks:]).applyfunc(lambda entry: rational(float(entry)))
    if lift.rows <= _FEW_SERIES:
        matrix = sympy.Matrix([[symbols.of(entry) for entry in row[walks:]] for row in carry])
        inner = sympy.eye(matrix.cols) - matrix[walks:, :].T
        if sympy.count_ops(matrix) <= _SHORT_RECURSION:
            lift = (inner.adjugate() * matrix[:walks, :].T).expand() / inner.det(method="berkowitz").expand()
    return {sympy.Symbol(subscripted("c", i + 1)): c for i, c in enumerate(lift * sympy.Matrix(symbols.theta))}


def _eigenfunction(lift: dict[Any, Any], states: Sequence[str]) -> Iterator[Block]:
    if lift:
        yield Sentence("The real states follow a linear recursion, so the eigenfunction is exponential in them:")
        yield equation("r", sympy.exp(sum(c * sympy.Symbol(name) for c, name in zip(lift, states, strict=True))))
        yield from (equation(c.name, value) for c, value in lift.items())
        yield Sentence("With these c the real states cancel from the exponent, and only the noise is left to tilt.")


def _logarithm(formula: Any) -> Any:
    """Each factor of a moment generating function is positive."""
    pairs = (factor.as_base_exp() for factor in sympy.Mul.make_args(formula))
    return sympy.Add(*(power * sympy.log(base) for base, power in pairs))


def _one_state(kernel: Kernel, entry: Any, cumulant: Any) -> Iterator[Block]:
    if kernel.continuous:
        yield Sentence("With no states to move between, K(θ) is a number, and the cumulant itself:")
        yield equation("Λ(θ) = K(θ)", entry)
    else:
        yield Sentence("K(θ) is the mean of exp(θ·increment) over one step, and the cumulant is its logarithm:")
        yield from (equation("K(θ)", entry), equation("Λ(θ)", cumulant))


def _few_states(kernel: Kernel, matrix: Any) -> Iterator[Block]:
    states = [kernel.process.describe(column) for column in kernel.values.T.tolist()]
    yield Sentence(f"{_meaning(kernel)} Its rows and columns are the states {'; '.join(states)}.")
    short = [state.partition(" = ")[2] for state in states] if len(kernel.values) == 1 else states
    yield from matrix_equations("K", matrix, short)
    if matrix.rows > 2:
        yield Sentence(f"{_perron(kernel)}.")
        return
    a, b, c, d = (sympy.Symbol(subscripted("K", place)) for place in (11, 12, 21, 22))
    root = sympy.Mul(sympy.S.Half, a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c), evaluate=False)
    yield Sentence(f"{_perron(kernel)}:")
    yield equation("Λ(θ)", root if kernel.continuous else sympy.log(root))


def _meaning(kernel: Kernel) -> str:
    weight = "rate" if kernel.continuous else "probability"
    return f"K(θ) weighs each move's {weight} by the mean of exp(θ·increment)."


def _perron(kernel: Kernel) -> str:
    return f"The cumulant Λ(θ) is {'' if kernel.continuous else 'the logarithm of '}its largest eigenvalue"


class _Builder:
    def __init__(self, kernel: Kernel, process: Process, symbols: Symbols) -> None:
        self.kernel, self.process, self.symbols = kernel, process, symbols

    def matrix(self) -> Any:
        places = [tuple(column) for column in self.kernel.values.T.tolist()]
        matrix = sympy.zeros(len(places))
        for i, start in enumerate(places):
            reached = {start: sympy.S.One}
            for stage in self.process.stages or [()]:
                following: dict[Place, Any] = defaultdict(int)
                for place, so_far in reached.items():
                    for end, weight, factor in self._moves(stage, np.array(place)):
                        following[end] += so_far * weight * factor
                        if self.process.continuous:
                            following[start] -= weight
                require_short(following.values())
                reached = following
            for j, end in enumerate(places):
                matrix[i, j] = reached.get(end, 0)
            matrix[i, i] += self._flow(np.array(start))
        return matrix

    def by_rule(self) -> list[Block]:
        process, stages = self.process, self.process.stages
        if sum(map(len, stages)) > _MOST_RULES:
            raise Unwritable(f"the model has more than {_MOST_RULES} rules")
        size = f"{self.kernel.graph.states:,} rows"
        product = ", and is the product of one matrix for each stage of a step" * (len(stages) > 1)
        blocks: list[Block] = [
            Sentence(f"{_meaning(self.kernel)} It has {size}{product}. The rules add these entries:")
        ]
        for stage in stages:
            blocks += (block for rule in stage for block in self._entry(rule, stage))
        if process.continuous:
            leaving = sympy.Add(*(self._condition(rule) * self.symbols.of(rule.weight or TRUE) for rule in stages[0]))
            blocks.append(equation("on the diagonal:", self._flow(None) - leaving, sign=""))
        return [*blocks, Sentence(f"{_perron(self.kernel)}.")]

    def _entry(self, rule: Rule, stage: Sequence[Rule]) -> Iterator[Block]:
        writer, states = self.symbols.writer, self.process.states
        if is_matrix([rule]):
            yield Sentence(f"Line {rule.site[0]} moves {states[rule.states[0].index].name} by its matrix, unchanged.")
            return
        listed = listed_drawings(rule)
        moves = ", ".join(f"{states[c.index].name} → {writer.value_of(c.index, c.value)}" for c in rule.states)
        drawn = "".join(f", {writer.variable} ~ {writer.named(d.law)}" for d in listed if isinstance(d.law, Named))
        if len(listed) > 1:
            raise Unwritable(f"the states that follow line {rule.site[0]} depend on several draws")
        others = (self._condition(r) * self.symbols.of(r.weight) for r in stage if r.weight is not None)
        weight = 1 - sympy.Add(*others) if rule.weight is None else self.symbols.of(rule.weight)
        chance = sympy.Symbol(f"P({writer.variable})") if listed else 1
        factor = self._factor(rule, [d for d in rule.drawings if d not in listed], {}, None)
        guard = "" if rule.guard == TRUE else f" when {writer.formula(rule.guard)}"
        yield equation(
            f"line {rule.site[0]}, {moves or 'same state'}{drawn}{guard}:", weight * chance * factor, sign=""
        )

    def _condition(self, rule: Rule) -> Any:
        return self.symbols.of(rule.guard)

    def _flow(self, state: Floats | None) -> Any:
        theta, of = self.symbols.theta, self.symbols.of
        terms = [of(drift, state) * t for drift, t in zip(self.process.drift, theta, strict=True)]
        for row, t in zip(self.process.noise or (), theta, strict=False):
            terms += [of(entry, state) * t * other / 2 for entry, other in zip(row, theta, strict=True)]
        return sympy.Add(*terms)

    def _moves(self, stage: Sequence[Rule], state: Floats) -> Iterator[tuple[Place, Any, Any]]:
        """Each destination, with the move's weight and its mean of exp(θ · increment)."""
        weights = stage_weights(self.process, stage, Frame(state[:, None]), 1)
        enabled = [rule for rule, row in zip(stage, weights, strict=True) if row[0] > 0]
        rest = 1 - sympy.Add(*(self.symbols.of(rule.weight, state) for rule in enabled if rule.weight is not None))
        for rule in enabled:
            weight = rest if rule.weight is None else self.symbols.of(rule.weight, state)
            listed = listed_drawings(rule)
            for known, chance in self._cases(listed, state, {}):
                end = state.copy()
                for change in rule.states:
                    end[change.index] = np.rint(evaluate(substitute(change.value, known), Frame(state)))
                others = [fill(drawing, known) for drawing in rule.drawings if drawing not in listed]
                yield tuple(end.tolist()), _product(weight, chance), self._factor(rule, others, known, state)

    def _cases(
        self, listed: Sequence[Drawing], state: Floats, known: dict[Leaf, Expr]
    ) -> Iterator[tuple[dict[Leaf, Expr], Any]]:
        if not listed:
            yield known, sympy.S.One
            return
        drawing = fill(listed[0], known)
        found = outcomes(drawing, Frame(state[:, None]), 1)
        if found is None or len(found[0]) > _MOST_OUTCOMES:
            raise Unwritable(f"the draw on line {drawing.site[0]} moves the states in too many ways")
        for values, probability in zip(found[1].T.tolist(), found[2].tolist(), strict=True):
            chance = rational(probability)
            if isinstance(drawing.law, Named) and drawing.law.family == "Bernoulli":
                p = self.symbols.of(entries(drawing.law.arguments)[0], state)
                chance = p if values[0] else 1 - p
            drawn: dict[Leaf, Expr] = {Draw(drawing.key, i): number(value) for i, value in enumerate(values)}
            yield from ((case, chance * later) for case, later in self._cases(listed[1:], state, known | drawn))

    def _factor(self, rule: Rule, drawings: Sequence[Drawing], known: dict[Leaf, Expr], state: Floats | None) -> Any:
        exponent = add(*(mul(Walk(change.index), substitute(change.value, known)) for change in rule.increments))
        return exponential(self.symbols.of(Integrator(self.symbols.log_mean_exp).over(drawings, exponent)[0], state))


def _product(weight: Any, chance: Any) -> Any:
    """A generator's entry is stored as a total rate and a share of it."""
    product = weight * chance
    return rational(float(product)) if product.is_Float else product
