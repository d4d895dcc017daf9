"""The section for a total that is tilted given its factors: those draws, and the cumulant that the sampler uses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import sympy

from lundberg.compiler.derivation.record import Block, Grid, Section, Sentence
from lundberg.compiler.derivation.symbols import Symbols, exponential, require_short, subscripted
from lundberg.compiler.derivation.typeset import equation
from lundberg.compiler.laws.rewriting import fill
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.symbolic import sympy_maths
from lundberg.compiler.methods.factors.plan import analysed
from lundberg.compiler.methods.factors.routes import TermTable, alike, cohort_of
from lundberg.compiler.methods.factors.structure import Structure
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Program
from lundberg.compiler.words import count
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Variable
from lundberg.runtime.formulas.folding import Column, Shared
from lundberg.runtime.methods.factors.terms import Summand
from lundberg.runtime.process import Named, StateVariable

_MOST_SHAPES = 6  # of terms; more would not be read
_WEIGHT = (
    "A path draws the factors' normal scores z from a mixture q round their likeliest values, takes the θ ≥ 0 that "
    "puts the tilted mean K′(θ | Z) on the level, and draws the terms under that tilt. A hit weighs "
    "φ(z) / q(z) · exp(K(θ | Z) − θ·total)."
)
_CELLS = (
    "U is a term's own standard normal score. That mean is a sum over cells of U. Where the term has a long tail, it "
    "runs only up to the largest such term, whose score is drawn with the factors."
)


def factor_section(program: Program, problem: Problem) -> Section:
    goals, structure = analysed(problem)
    layout, rows, model = TermTable.of(structure), list(goals.levels[0]), Writer(problem.process, program.params)
    names = [model.fresh(subscripted("Z", place + 1)) for place in range(len(layout.factors))]
    states = tuple(StateVariable(name, 0, 0, 0.0, (1, 1), real=True) for name in (*names, model.fresh("U")))
    writer = Writer(replace(problem.process, states=states), program.params)
    thetas = [sympy.Symbol(subscripted("θ", i + 1) if len(rows) > 1 else "θ") for i in range(len(rows))]
    blocks: list[Block] = [
        Sentence("Given these draws, the total is a sum of independent terms."),
        Grid(("factor", "law", "line"), tuple(zip(names, *_laws(structure, writer), strict=True))),
    ]
    try:
        tilted = ", ".join(
            f"{t} tilts {model.formula(goals.outputs[row])}" for t, row in zip(thetas, rows, strict=True)
        )
        cumulant = _Cumulant(Symbols(writer, []), dict(zip(rows, thetas, strict=True)), State(len(names), whole=False))
        first = f"For the first of {len(goals.levels)} pieces, " * (len(goals.levels) > 1)
        blocks += [Sentence(f"{first}{tilted}."), *cumulant.blocks(layout.terms)]
    except Unwritable as reason:
        blocks.append(Sentence(f"K(θ | Z) is computed in numbers only, because {reason}."))
    return Section("The cumulant given the factors", (*blocks, Sentence(_WEIGHT)))


def _laws(structure: Structure, writer: Writer) -> tuple[list[str], list[str]]:
    drawings = [drawing for drawing, _ in structure.factors]
    texts = []
    for drawing in drawings:
        known = fill(drawing, {Draw(other.key): State(place, whole=False) for place, other in enumerate(drawings)})
        try:
            texts.append(writer.named(known.law) if isinstance(known.law, Named) else law_name(drawing))
        except Unwritable:
            texts.append(law_name(drawing))
    return texts, [str(drawing.site[0]) for drawing in drawings]


class _Cumulant:
    def __init__(self, symbols: Symbols, thetas: dict[int, Any], score: State) -> None:
        self.symbols, self.thetas, self.score = symbols, thetas, score
        self.columns: dict[bytes, str] = {}  # the numbers that differ between the members of a sum, and their name
        self.unnamed: list[str] = []

    def blocks(self, terms: Sequence[Summand]) -> Iterator[Block]:
        groups = alike(terms)
        if len(groups) > _MOST_SHAPES:
            raise Unwritable(f"its terms have {len(groups)} shapes")
        parts = [(len(group), self.of(cohort_of([terms[place] for place in group]).shape)) for group in groups]
        require_short(part for _, part in parts)
        sums = [sympy.Function("Σ")(part) if size > 1 else part for size, part in parts]
        names = [subscripted("K", place + 1) for place in range(len(sums))]
        yield equation("K(θ | Z)", sympy.Add(*(sums if len(sums) == 1 else map(sympy.Symbol, names))))
        yield from map(equation, names, sums) if len(sums) > 1 else ()
        if sizes := [count(size, "term") for size, _ in parts if size > 1]:
            yield Sentence(f"Σ is over i, and has {' and '.join(sizes)}.")
        yield from (Sentence(f"Here {text}.") for text in self.unnamed)
        yield from (Sentence(f"Here {letter} {meaning}.") for meaning, letter in self.symbols.legend.items())
        if any(node.kind == "cells" for term in terms for node in term.nodes()):
            yield Sentence(_CELLS)

    def of(self, term: Summand) -> Any:
        parts = list(map(self.of, term.parts))
        if term.kind in ("fixed", "cells", "wide"):
            exponent = sympy.Add(*(theta * self._formula(term.formulas[row]) for row, theta in self.thetas.items()))
            return exponent if term.kind == "fixed" else sympy.log(sympy.Function("E")(exponential(exponent)))
        values = list(map(self._formula, term.formulas))
        if term.kind == "choice":
            return sympy.log(sympy.Add(*(p * exponential(part) for p, part in zip(values, parts, strict=True))))
        if isinstance(term.kind, str):
            return sympy.Mul(*values) * sympy.Add(*parts)
        return term.kind.cumulant(sympy_maths(), parts[0], values)

    def _formula(self, template: Expr) -> Any:
        return self.symbols.of(self._plain(template))

    def _plain(self, node: Expr) -> Expr:
        match node:
            case Shared(formula):
                return self._plain(formula)
            case Column():
                return self._column(node)
            case Variable():
                return self.score
            case Op(name, operands):
                return Op(name, tuple(map(self._plain, operands)))
            case Lookup(table, indices):
                return Lookup(table, tuple(map(self._plain, indices)))
        return node

    def _column(self, column: Column) -> Expr:
        """By the name of its param where it has one."""
        first, key = column.first, column.numbers.tobytes()
        if key not in self.columns:
            if isinstance(first, Const) and isinstance(first.origin, str) and first.origin.endswith("]"):
                self.columns[key] = first.origin.partition("[")[0] + "[i]"
            elif isinstance(first, State):
                self.columns[key] = "Z[i]"
                self.unnamed.append("Z[i] is the factor of term i")
            else:
                self.columns[key] = name = subscripted("a", len(self.unnamed) + 1) + "[i]"
                self.unnamed.append(f"{name} runs from {column.numbers.min():.4g} to {column.numbers.max():.4g}")
        return Const(0.0, self.columns[key])
