"""`drift` and `noise`: what walks do between jumps."""

from __future__ import annotations

from collections import defaultdict

from lundberg.compiler.algebra import linear_form, number
from lundberg.compiler.lowering import drawings, held
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.rules import amounts, lower_guard
from lundberg.compiler.lowering.scope import WalkSymbol, kind_of, only_names
from lundberg.compiler.lowering.values import decimal
from lundberg.dsl import tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import FALSE, TRUE, ZERO, Draw, Expr, Table
from lundberg.runtime.process import Argument, Named, WalkVariable


class Flows:
    """Sums the drifts and the covariances. Each `noise` statement is independent of the others."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._drifts: dict[int, list[Expr]] = defaultdict(list)
        self._covariances: dict[tuple[int, int], list[Expr]] = defaultdict(list)

    def drift(self, walks: tuple[WalkVariable, ...]) -> tuple[Expr, ...]:
        return tuple(held.stopped(self._arithmetic, w, i, self._sum(self._drifts[i])) for i, w in enumerate(walks))

    def noise(self, walks: int) -> tuple[tuple[Expr, ...], ...] | None:
        if not self._covariances:
            return None
        rows: list[list[Expr]] = [[ZERO] * walks for _ in range(walks)]
        for (i, j), terms in self._covariances.items():
            rows[i][j] = self._sum(terms)
        return tuple(map(tuple, rows))

    def add(self, evaluator: Evaluator, node: tree.FlowRule) -> None:
        name, keyword = node.place.name, node.keyword.text
        walk = evaluator.scope.find(name)
        if not isinstance(walk, WalkSymbol):
            message = f"only a walk can have a {keyword}, and `{name.text}` is {kind_of(walk)}"
            raise Mistake(name.span, message, "declare it with `walk`; a state changes only by jumps")
        guard = lower_guard(evaluator, node.guard)
        if guard == FALSE:
            with only_names():
                amounts(evaluator, node.place, walk, node.value)
            return
        with evaluator.within(protected=guard != TRUE):
            changes = amounts(evaluator, node.place, walk, node.value)
        if keyword == "noise":
            self._add_noise(evaluator, node, guard, changes)
            return
        for index, change in changes.items():
            if Draw in self._arithmetic.kinds(change):
                hint = "write `noise` for a Brownian motion, or a `rate` rule for random jumps"
                raise Mistake(node.value.span, "a drift cannot hold a law", hint)
            self._drifts[index] += self._guarded(guard, change)

    def _add_noise(self, evaluator: Evaluator, node: tree.FlowRule, guard: Expr, changes: dict[int, Expr]) -> None:
        not_normal = Mistake(
            node.value.span,
            "a noise must be a `Normal` or `MvNormal` law, or a linear formula in such laws",
            "write `Normal(sd=s)`, with `when` or `s[state]` if it varies; other laws jump in `rate` rules",
        )
        laws: dict[int, Named] = {}
        for drawing in evaluator.drawings:
            law = drawing.law
            random = any(isinstance(leaf, Draw) for leaf in drawings.law_leaves(law))
            if not isinstance(law, Named) or law.family not in ("Normal", "MvNormal") or random:
                raise not_normal
            laws[drawing.key] = law
        if not laws:
            raise not_normal
        loadings: dict[int, dict[Draw, Expr]] = {}
        for index, change in changes.items():
            constant, terms = linear_form(change, lambda part: Draw in self._arithmetic.kinds(part))
            loadings[index] = {term: factor for term, factor in terms.items() if isinstance(term, Draw)}
            if len(loadings[index]) < len(terms):
                raise not_normal
            means = [self._times(factor, _mean(laws[draw.key], draw)) for draw, factor in loadings[index].items()]
            self._drifts[index] += self._guarded(guard, self._sum([constant, *means]))
        moved: dict[int, set[int]] = defaultdict(set)  # the walks that each drawing moves
        for index, loading in loadings.items():
            for draw in loading:
                moved[draw.key].add(index)
        for i, left in loadings.items():
            for j in set[int]().union(*(moved[draw.key] for draw in left)):
                if parts := self._guarded(guard, self._covariance(laws, left, loadings[j])):
                    self._covariances[i, j] += parts

    def _covariance(self, laws: dict[int, Named], left: dict[Draw, Expr], right: dict[Draw, Expr]) -> Expr:
        self._arithmetic.spend(len(left) * len(right) / 4)
        terms = []
        for a, b in ((a, b) for a in left for b in right if a.key == b.key):
            spread = _entry(laws[a.key].arguments[1], a.component, b.component)
            if spread == ZERO:
                continue
            if laws[a.key].family == "Normal":
                spread = self._arithmetic.apply("pow", spread, number(2))
            terms.append(self._times(left[a], right[b], spread))
        return self._sum(terms)

    def _guarded(self, guard: Expr, value: Expr) -> list[Expr]:
        return [] if value == ZERO else [self._arithmetic.apply("where", guard, value, ZERO)]

    def _times(self, *factors: Expr) -> Expr:
        return self._arithmetic.apply("mul", *factors)

    def _sum(self, terms: list[Expr]) -> Expr:
        return self._arithmetic.apply("add", *terms) if len(terms) > 1 else terms[0] if terms else ZERO


def _mean(law: Named, draw: Draw) -> Expr:
    return _entry(law.arguments[0], draw.component)


def _entry(argument: Argument, *place: int) -> Expr:
    if isinstance(argument, Table):
        return decimal(argument.values[place])
    return _entry(argument[place[0]], *place[1:]) if isinstance(argument, tuple) else argument
