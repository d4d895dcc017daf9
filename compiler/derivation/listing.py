"""The tilted process as a model file, which is read back and checked before anyone sees it."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace

import numpy as np
import sympy

from lundberg.compiler.additive.kernel import kernel_of
from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.chains.dependence import leaves_behind
from lundberg.compiler.derivation.integration import entries, from_sympy, mul
from lundberg.compiler.derivation.tilted import NEGLIGIBLE, TiltedMatrix, TiltedProcess
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.starts import fixed_starts
from lundberg.compiler.laws.symbolic import sympy_maths
from lundberg.compiler.lowering.drawings import width
from lundberg.compiler.lowering.model import lower
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.program import Program
from lundberg.compiler.writing import Unwritable, Writer, array_text, walk_groups
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Draw, Expr, Lookup, Op, State, Table, Variable, uses
from lundberg.runtime.laws.arguments import argument_leaves, law_leaves
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import (
    Argument,
    Assignment,
    Compound,
    Density,
    Drawing,
    Drawn,
    Event,
    ModelFault,
    Named,
    Rule,
    from_one_rule,
)

_WIDTH = 100  # columns, to fit a terminal
_MOST_NUMBERS = 5_000  # of one array; a longer one would bury the model
_INLINE_NUMBERS = 4  # a longer array reads better under a name
_PARAMS_PER_LINE = 5  # about what fits the width


def model_text(program: Program, tilted: TiltedProcess, event: Event, files: Mapping[str, str]) -> str:
    """`files` has the `csv(...)` call behind each param that is read from a file."""
    return "\n".join(_ModelWriter(program, tilted, files).lines(event)) + "\n"


def read_back(text: str, path: str) -> Floats:
    """The drift of the model with this text."""
    try:
        kernel = kernel_of(lower(parse(Source(text, path)), {}).process)
    except InvalidModel as error:
        raise Unwritable(f"the language does not take it ({error.diagnostics[0].message})") from None
    except ModelFault as fault:
        raise Unwritable(f"the language does not take it ({fault.message})") from None
    except NotApplicable as refusal:
        raise Unwritable(f"its drift cannot be confirmed, as {refusal}") from None
    return kernel.in_walks(kernel.mean)


class _ModelWriter(Writer):
    """A draw is first written as a mark. One whose mark comes once is then spelt out in its place."""

    def __init__(self, program: Program, tilted: TiltedProcess, files: Mapping[str, str]) -> None:
        super().__init__(program.process, program.params)
        self.tilted, self.files = tilted, files
        self.groups = walk_groups([walk.name for walk in self.process.walks])
        self.preamble: dict[object, tuple[str, str]] = {}  # a name of our own, and the line that declares it
        self.drawings: dict[int, Drawing] = {}
        self.mixtures: set[int] = set()
        self.columns: Sequence[str] = ()  # what a draw's components stand for in a formula over data

    def lines(self, event: Event) -> Iterator[str]:
        states, walks = list(self._states()), f"walk {', '.join(map(self._walk, self.groups))}"
        moves = [*self._flows(), *(line for stage in self.tilted.stages for line in self._stage(stage))]
        query = f"query {self.fresh('hit')} = {self.event(event)}"
        params = list(self._params())
        declared = [line for _, line in self.preamble.values()]
        yield f"time {'continuous' if self.process.continuous else 'discrete'}"
        yield from map(_wrapped, [*params, *states, *declared])
        yield from (walks, *moves, query)

    def unnamed(self, table: Table) -> str:
        if table.values.size <= _INLINE_NUMBERS:
            return array_text(table.values)
        return self._declared(table, "table", f"param {{}} = {array_text(_printable(table.values))}")

    def draw(self, draw: Draw) -> str:
        if self.columns:
            return self.columns[draw.component]
        return _mark(draw.key) + (f"[{draw.component}]" if _is_vector(self.drawings[draw.key]) else "")

    def listed(self, parts: Sequence[Argument]) -> str:
        if isinstance(first := parts[0], Draw) and not self.columns and _is_vector(drawing := self.drawings[first.key]):
            whole = [Draw(first.key, component) for component in range(width(drawing.law))]
            return _mark(first.key) if list(parts) == whole else super().listed(parts)
        columns = [part for part in parts if isinstance(part, Lookup) and not self.param_of(part.table)]
        if (
            len(columns) == len(parts) > _INLINE_NUMBERS
            and len({(c.indices, c.table.values.shape) for c in columns}) == 1
        ):
            rows = Table(np.stack([column.table.values for column in columns], axis=-1))
            return self.formula(Lookup(rows, columns[0].indices)) if rows.values.ndim == 2 else super().listed(parts)
        return super().listed(parts)

    def choice(self, index: Expr, options: Sequence[Expr]) -> str:
        if isinstance(index, Draw) and index.key in self.mixtures:
            law = self.drawings[index.key].law
            if isinstance(law, Named) and entries(law.arguments[0]) == tuple(map(number, range(len(options)))):
                return f"Mixture(weights={self.argument(law.arguments[1])}, laws={self.listed(options)})"
        return super().choice(index, options)

    def _declared(self, key: object, wish: str, line: str) -> str:
        if key not in self.preamble:
            name = self.fresh(wish)
            self.preamble[key] = name, line.replace("{}", name, 1)
        return self.preamble[key][0]

    def _params(self) -> Iterator[str]:
        scalars = [name for name in self.params if name in self.used and not np.ndim(self.params[name])]
        for start in range(0, len(scalars), _PARAMS_PER_LINE):
            yield "param " + ", ".join(
                f"{name} = {self._param(name)}" for name in scalars[start : start + _PARAMS_PER_LINE]
            )
        yield from (f"param {name} = {self._param(name)}" for name in self.params if name in self.used - set(scalars))

    def _param(self, name: str) -> str:
        values = np.asarray(self.params[name])
        return self.files.get(name) or array_text(_printable(values), lambda x: repr(x).removesuffix(".0"))

    def _states(self) -> Iterator[str]:
        states = self.process.states
        for name, indices in walk_groups([state.name for state in states]).items():
            state = states[indices[0]]
            span = f"{state.low:.0f}..{state.high:.0f}"
            values = "real" if state.real else f"{{{', '.join(state.labels)}}}" if state.labels else span
            given = [states[i].start for i in indices]
            if any(isinstance(start, Drawn) for start in given):
                raise Unwritable(f"the tilt also changes the law of the start of `{name}`")
            starts = [self.value_of(i, number(start)) for i in indices if isinstance(start := states[i].start, float)]
            start_text = f" = [{', '.join(starts)}]" if len(set(starts)) > 1 else f" = {starts[0]}" if starts else ""
            yield f"state {name}{'' if state.name == name else f'[{len(indices)}]'} in {values}{start_text}"
        if self.process.stationary_site:
            yield "start stationary"

    def _walk(self, name: str) -> str:
        return f"{name} = {self._by_walk(name, fixed_starts(self.process))}"

    def _by_walk(self, name: str, formulas: Sequence[Expr]) -> str:
        own = [formulas[index] for index in self.groups[name]]
        return self.formula(own[0]) if self.process.walks[self.groups[name][0]].name == name else self.listed(own)

    def _flows(self) -> Iterator[str]:
        noise = self.process.noise
        for name, indices in self.groups.items():
            if any(self.tilted.drift[i] != ZERO for i in indices):
                yield f"drift {name} = {self._by_walk(name, self.tilted.drift)}"
            if noise is None or all(noise[i][i] == ZERO for i in indices):
                continue
            block = tuple(tuple(noise[i][j] for j in indices) for i in indices)
            if self.process.walks[indices[0]].name == name:
                yield f"noise {name} = Normal(sd={self.formula(_root(block[0][0]))})"
            else:
                yield f"noise {name} = MvNormal(cov={self.argument(block)})"

    def _stage(self, stage: Sequence[Rule | TiltedMatrix]) -> Iterator[str]:
        # A `step` is one rule, or with a condition two from the same line, of which the second does nothing.
        rules = [rule for rule in stage if isinstance(rule, Rule)]
        stepping = not self.process.continuous and from_one_rule(rules)
        for rule in stage:
            if isinstance(rule, TiltedMatrix):
                head = f"transitions {self.process.states[rule.state].name} = ["
                yield head + f",\n{' ' * len(head)}".join(map(self.argument, rule.matrix)) + "]"
                continue
            if stepping and not (rule.states or rule.increments):
                continue
            weight = "rest" if rule.weight is None else "" if stepping else self.formula(rule.weight)
            keyword = "step" if stepping else f"{'rate' if self.process.continuous else 'prob'} {weight}"
            guard = "" if rule.guard == TRUE else f"when {self.formula(rule.guard)} "
            updates = self._updates(rule)
            long = len(guard + keyword) + sum(map(len, updates)) > _WIDTH
            yield f"{guard}{keyword}: " + (";\n    " if long else "; ").join(updates)

    def _updates(self, rule: Rule) -> list[str]:
        self.drawings |= {drawing.key: drawing for drawing in rule.drawings}
        changes = list(self._increments(rule))
        moved = {State(change.index, whole) for change in rule.states for whole in (True, False)}
        later = [leaves_behind([c.value], rule.drawings) - {State(c.index), State(c.index, False)} for c in rule.states]
        # Formulas are in the values from before the rule, but written updates see the ones before them.
        held = [
            self.fresh("next_" + re.sub(r"\[(\d+)\]", r"_\1", self.process.states[c.index].name))
            for c in rule.states
            if moved & set().union(*later[1:])
        ]

        def text() -> str:
            lines = [f"{name} ~ {self.formula(c.value)}" for name, c in zip(held, rule.states, strict=False)]
            lines += [f"{name} {sign}= {self._by_walk(name, amounts)}" for name, sign, amounts in changes]
            lines += [self._assignment(c, held[i] if held else None) for i, c in enumerate(rule.states)]
            return "\n".join(lines) or "skip"

        self._find_mixtures(rule.drawings, text())
        return self._spelt_out(rule.drawings, text(), may_name=True).split("\n")

    def _increments(self, rule: Rule) -> Iterator[tuple[str, str, list[Expr]]]:
        by_walk: list[Expr] = [ZERO] * len(self.process.walks)
        for change in rule.increments:
            by_walk[change.index] = change.value
        for name, indices in self.groups.items():
            own = [by_walk[i] for i in indices]
            if all(map(_unsigned, own)):
                yield name, "-", [_unsigned(amount) or amount for amount in by_walk]
            elif any(amount != ZERO for amount in own):
                yield name, "+", by_walk

    def _assignment(self, change: Assignment, held: str | None) -> str:
        name = self.process.states[change.index].name
        match change.value:
            case Op("add" | "sub" as sign, (State(change.index), step)) if held is None:
                return f"{name} {'+' if sign == 'add' else '-'}= {self.formula(step)}"
        return f"{name} = {held or self.value_of(change.index, change.value)}"

    def _find_mixtures(self, drawings: Sequence[Drawing], text: str) -> None:
        """A `Mixture` draws its own index, so it serves only where nothing else uses that index."""
        needed = {leaf.key for d in drawings for leaf in law_leaves(d.law) if isinstance(leaf, Draw)}
        for drawing in drawings:
            listed = isinstance(drawing.law, Named) and drawing.law.family == "Discrete"
            alone = text.count(_mark(drawing.key)) == 1 and drawing.key not in needed
            if listed and alone and drawing.key not in self.tilted.reweighted:
                self.mixtures.add(drawing.key)

    def _spelt_out(self, drawings: Sequence[Drawing], text: str, may_name: bool) -> str:
        for drawing in reversed(drawings):
            mark = _mark(drawing.key)
            if text.count(mark) == 1 and not (may_name and _in_a_compound(drawing, drawings)):
                text = text.replace(mark, self._law(drawing))
            elif mark in text and may_name:
                name = self.fresh("z")
                text = f"{name} ~ {self._law(drawing)}\n{text.replace(mark, name)}"
            elif mark in text:
                raise Unwritable(f"a term of a Compound uses its draw of {law_name(drawing)} twice")
        return text

    def _law(self, drawing: Drawing) -> str:
        law, factor = drawing.law, self.tilted.reweighted.get(drawing.key)
        if isinstance(law, Compound):
            self.drawings |= {inner.key: inner for inner in law.drawings}
            size = law.size if len(law.size) > 1 else law.size[0]
            self._find_mixtures(law.drawings, self.argument(size))
            terms = self._spelt_out(law.drawings, self.argument(size), may_name=False)
            return f"Compound(count={self.formula(law.count)}, size={terms})"
        if factor is None and isinstance(law, Named):
            return self.named(law)
        family = FAMILIES[law.family] if isinstance(law, Named) else None
        if factor is not None and (law_leaves(law) or uses(factor, State)):
            raise Unwritable(f"the tilted law of {law_name(drawing)} on line {drawing.site[0]} leaves its family")
        if isinstance(law, Named) and isinstance(family, ScalarFamily) and not family.whole:
            law = density_of(family, law)
        if not isinstance(law, Density):
            return self._reweighted_list(drawing, factor or ZERO)
        formula = mul(law.formula, apply("exp", substitute(factor or ZERO, {Draw(drawing.key): Variable()})))
        span = f"{self.variable} in {self.formula(law.low)}..{self.formula(law.high)}"
        return self._declared(drawing.key, "Tilted", f"law {{}} = density {self.formula(formula)} for {span}")

    def _reweighted_list(self, drawing: Drawing, factor: Expr) -> str:
        law = drawing.law
        if isinstance(law, Named) and isinstance(data := law.arguments[0], Table) and self.param_of(data) in self.files:
            values = self.table(data)
            self.columns = (
                [values] if data.values.ndim == 1 else [f"transpose({values})[{i}]" for i in range(width(law))]
            )
            weights = " * ".join([*map(self.argument, law.arguments[1:]), f"exp({self.formula(factor)})"])
            self.columns = ()
            name = self._declared(drawing.key, "weights", f"param {{}} = {weights}")
            return f"Discrete(values={values}, probs={name} / sum({name}))"
        if (found := outcomes(drawing, Frame(), 1)) is None:
            raise Unwritable(f"the tilted law of {law_name(drawing)} on line {drawing.site[0]} has no name")
        _, points, chances = found
        chances = np.exp(np.log(chances) + evaluate(factor, Frame(draws={drawing.key: points})))
        kept = chances > NEGLIGIBLE
        listed = points.T[kept] if _is_vector(drawing) else points[0, kept]
        return self.named(Named("Discrete", (Table(listed), Table(chances[kept] / chances.sum()))))


def _mark(key: int) -> str:
    return f"\0{key}\1"


def _unsigned(amount: Expr) -> Expr | None:
    """What follows the minus sign, if the amount is written with one."""
    match amount:
        case Op("neg", (size,)) | Const(_, Op("neg", (size,))):
            return size
        case Const(value, None) if value < 0:
            return Const(-value)
    return None


def _is_vector(drawing: Drawing) -> bool:
    return width(drawing.law) > 1


def _in_a_compound(drawing: Drawing, drawings: Sequence[Drawing]) -> bool:
    """Spelt out in the `size` of a `Compound`, a draw would be made afresh for each term."""
    sizes = (Compound(ZERO, d.law.drawings, d.law.size) for d in drawings if isinstance(d.law, Compound))
    return any(isinstance(leaf, Draw) and leaf.key == drawing.key for size in sizes for leaf in law_leaves(size))


def _root(variance: Expr) -> Expr:
    match variance.origin if isinstance(variance, Const) else variance:
        case Op("pow", (deviation, Const(2))):
            return deviation
        case Op("mul", factors) if len(kept := [factor for factor in factors if factor != ONE]) == 1:
            return _root(kept[0])
    return apply("sqrt", variance)


def density_of(family: ScalarFamily, law: Named) -> Density:
    assert not argument_leaves(law.arguments)
    arguments, x = [float(evaluate(entry, Frame())) for entry in entries(law.arguments)], sympy.Symbol("x")
    maths = SimpleNamespace(**vars(sympy_maths()), log_hypot=lambda y: sympy.log(1 + y * y) / 2)
    logarithm = from_sympy(sympy.S(family.log_density(maths, x, arguments)), {x: Variable()})
    return Density(apply("exp", logarithm), *(Const(float(end)) for end in family.bounds(arguments)))


def _printable(values: Floats) -> Floats:
    if values.size > _MOST_NUMBERS:
        raise Unwritable(f"it would list {values.size:,} numbers")
    return values


def _wrapped(line: str) -> str:
    """Only a list is broken, as a statement goes on only inside brackets."""
    if not re.match(r"param \S+ = \[", line):
        return line
    return textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)
