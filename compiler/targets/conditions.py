"""Rewrites a condition as a union of clauses, linear wherever it really is.

`abs`, `min`, `max`, `if`, ratios, squares and monotone functions of linear parts are unions of polyhedra in
disguise. What resists is kept whole, as a curve.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from math import inf, isinf, prod

from lundberg.compiler.algebra import apply, linear_form, linear_sum, number
from lundberg.runtime.formulas.expr import FALSE, ZERO, Const, Expr, Op, Time, Walk, uses

MOST_PIECES = 1000  # each costs a search, and a test at every move
_MOST_REWRITES = 8 * MOST_PIECES  # ends an expansion that explodes before its pieces can be counted
_CHOICES = ("max", "min", "abs", "where", "select")


class TooManyPieces(Exception):
    pass


@dataclass(frozen=True)
class Inequality:
    """`sum(coefficient * leaf) >= level`, or `>` if strict. The level may use states."""

    coefficients: tuple[tuple[Walk | Time, Const], ...]
    level: Expr
    strict: bool


@dataclass(frozen=True)
class Clause:
    """All of these hold: conditions in states alone, linear conditions, and the others."""

    guards: tuple[Expr, ...] = ()
    rows: tuple[Inequality, ...] = ()
    curves: tuple[Expr, ...] = ()


def clauses_of(condition: Expr) -> list[Clause]:
    return _Rewriter().condition(condition, negated=False)


def _moves(expr: Expr) -> bool:
    return uses(expr, Walk, Time)


def _any_of(options: Iterable[list[Clause]]) -> list[Clause]:
    clauses = list(dict.fromkeys(clause for option in options for clause in option))
    if len(clauses) > MOST_PIECES:
        raise TooManyPieces
    return clauses


def _all_of(parts: Iterable[list[Clause]]) -> list[Clause]:
    choices = list(parts)
    if prod(map(len, choices)) > MOST_PIECES:
        raise TooManyPieces
    return [
        Clause(
            tuple(dict.fromkeys(guard for clause in chosen for guard in clause.guards)),
            tuple(dict.fromkeys(row for clause in chosen for row in clause.rows)),
            tuple(dict.fromkeys(curve for clause in chosen for curve in clause.curves)),
        )
        for chosen in product(*choices)
    ]


class _Rewriter:
    def __init__(self) -> None:
        self.rewrites = 0

    def condition(self, expr: Expr, negated: bool) -> list[Clause]:
        if not _moves(expr):
            guard = apply("not", expr) if negated else expr
            return [] if guard == FALSE else [Clause()] if isinstance(guard, Const) else [Clause(guards=(guard,))]
        match expr:
            case Op("not", (operand,)):
                return self.condition(operand, not negated)
            case Op("and" | "or" as name, operands):
                combine = _all_of if (name == "and") != negated else _any_of
                return combine(self.condition(operand, negated) for operand in operands)
            case Op("lt" | "le" as name, (left, right)):
                return self.below(right, left, name == "le") if negated else self.below(left, right, name == "lt")
            case Op("eq" | "ne" as name, (left, right)):
                differs = (name == "ne") != negated
                sides = [self.below(left, right, differs), self.below(right, left, differs)]
                return _any_of(sides) if differs else _all_of(sides)
            case Op("where", (test, then, otherwise)):
                arms = ((False, then), (True, otherwise))
                return _any_of(_all_of([self.condition(test, no), self.condition(arm, negated)]) for no, arm in arms)
        return self.condition(apply("ne", expr, ZERO), negated)

    def below(self, left: Expr, right: Expr, strict: bool) -> list[Clause]:
        """The clauses of `left < right`, or of `left <= right`."""
        self.rewrites += 1
        if self.rewrites > _MOST_REWRITES:
            raise TooManyPieces
        constant, terms = linear_form(apply("sub", right, left), _moves)
        if not terms or (isinstance(constant, Const) and isinf(constant.value)):
            return self.condition(apply("lt" if strict else "le", ZERO, constant), negated=False)
        linear = [(leaf, c) for leaf, c in terms.items() if isinstance(leaf, Walk | Time) and isinstance(c, Const)]
        if len(linear) == len(terms):
            return [Clause(rows=(Inequality(tuple(linear), apply("neg", constant), strict),))]
        for rewrite in (self._by_cases, self._without_ratios, self._by_logarithms, self._by_inverse):
            if (clauses := rewrite(constant, terms, strict)) is not None:
                return clauses
        return [Clause(curves=(apply("lt" if strict else "le", left, right),))]

    def _by_cases(self, constant: Expr, terms: dict[Expr, Expr], strict: bool) -> list[Clause] | None:
        choices = {term: c for term, c in terms.items() if isinstance(term, Op) and term.name in _CHOICES}
        if prod(map(_ways, choices)) > _MOST_REWRITES:
            raise TooManyPieces
        for term, coefficient in choices.items():
            rest = linear_sum(constant, {other: c for other, c in terms.items() if other != term})
            if term.name in ("where", "select"):
                return _any_of(
                    _all_of(
                        [self.condition(test, False), self.below(ZERO, linear_sum(rest, {arm: coefficient}), strict)]
                    )
                    for test, arm in _arms(term)
                )
            if isinstance(coefficient, Const):
                options = (term.operands[0], apply("neg", term.operands[0])) if term.name == "abs" else term.operands
                combine = _any_of if (term.name != "min") == (coefficient.value > 0) else _all_of
                return combine(self.below(ZERO, linear_sum(rest, {arm: coefficient}), strict) for arm in options)
        return None

    def _without_ratios(self, constant: Expr, terms: dict[Expr, Expr], strict: bool) -> list[Clause] | None:
        """Multiplies through by a common denominator, if that leaves the condition linear."""
        ratios = [(*term.operands, c) for term, c in terms.items() if isinstance(term, Op) and term.name == "div"]
        if len(ratios) < len(terms) or len({bottom for _, bottom, _ in ratios}) > 1:
            return None
        bottom = ratios[0][1]
        cleared = apply("add", apply("mul", constant, bottom), *(apply("mul", c, top) for top, _, c in ratios))
        cases = [_all_of([self.below(ZERO, bottom, True), self.below(ZERO, cleared, strict)])]
        if bottom != Time():
            cases.append(_all_of([self.below(bottom, ZERO, True), self.below(cleared, ZERO, strict)]))
        return _if_linear(_any_of(cases))

    def _by_logarithms(self, constant: Expr, terms: dict[Expr, Expr], strict: bool) -> list[Clause] | None:
        """`a * exp(x) <= b * exp(y)`, as when a price meets a growing debt."""
        logs = {
            c.value > 0: apply("add", term.operands[0], apply("log", apply("abs", c)))
            for term, c in terms.items()
            if isinstance(term, Op) and term.name == "exp" and isinstance(c, Const)
        }
        if constant != ZERO or not len(terms) == len(logs) == 2:
            return None
        return _if_linear(self.below(logs[False], logs[True], strict))

    def _by_inverse(self, constant: Expr, terms: dict[Expr, Expr], strict: bool) -> list[Clause] | None:
        """`f(x) >= bound` as a condition on x, for a square or an increasing function."""
        (term, coefficient), *others = terms.items()
        if others or not isinstance(term, Op) or not isinstance(coefficient, Const) or not isinstance(constant, Const):
            return None
        bound, above = apply("div", apply("neg", constant), coefficient), coefficient.value > 0
        assert isinstance(bound, Const)
        inner, name = term.operands[0], term.name
        if term.operands[1:] == ((number(2),) if name == "pow" else (inner,)) and name in ("pow", "mul"):
            inner, image = apply("abs", inner), apply("sqrt", bound) if bound.value >= 0 else None
        elif name == "sqrt":
            image = apply("mul", bound, bound) if bound.value >= 0 else None
        elif name == "exp":
            image = apply("log", bound) if bound.value > 0 else None
        elif name == "log":
            image = apply("exp", bound)
            if not (isinstance(image, Const) and 0 < image.value < inf):
                return None  # beyond the range of doubles, which must not make the condition false
        else:
            return None
        defined = self.below(ZERO, inner, name == "log") if name in ("sqrt", "log") else [Clause()]
        if image is None:
            return _if_linear(defined) if above else []
        if above:
            return _if_linear(self.below(image, inner, strict))
        return _if_linear(_all_of([defined, self.below(inner, image, strict)]))


def _ways(choice: Op) -> int:
    return 2 if choice.name == "abs" else len(choice.operands) - (choice.name in ("where", "select"))


def _arms(choice: Op) -> list[tuple[Expr, Expr]]:
    selector, *arms = choice.operands
    if choice.name == "where":
        return [(selector, arms[0]), (apply("not", selector), arms[1])]
    return [(apply("eq", selector, number(place)), arm) for place, arm in enumerate(arms)]


def _if_linear(clauses: list[Clause]) -> list[Clause] | None:
    return None if any(clause.curves for clause in clauses) else clauses
