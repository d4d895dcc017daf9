"""The event as pieces in which some outputs reach their levels. An output is any formula of the states and walks."""

from dataclasses import dataclass

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.conditions import Clause, Inequality, clauses_of
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Expr, Op, State, Time, Walk, leaves

_MOST_PIECES, _MOST_OUTPUTS = 12, 24  # each piece has a search of its own, and each term holds every output


@dataclass(frozen=True)
class Goals:
    outputs: tuple[Expr, ...]
    levels: tuple[dict[int, float], ...]  # for each piece, by output
    pieces: tuple[Expr, ...]  # their conditions, in which output i stands as `Walk(i)`
    variables: tuple[int | None, ...]  # the output that is each state, and then each walk, if a mean reads it


def goals_of(problem: Problem) -> Goals:
    event, process = problem.event, problem.process
    clauses = clauses_of(substitute(event.goals[0], {Time(): number(event.last)}))
    pieces = [rows for clause in clauses for rows in _alternatives(clause)]
    if not pieces or not all(pieces):
        raise NotApplicable("the event has no level to aim at")
    every = [*(State(i, not s.real) for i, s in enumerate(process.states)), *map(Walk, range(len(process.walks)))]
    read = leaves(event.value or ZERO)
    outputs = list(dict.fromkeys([*(row[0] for rows in pieces for row in rows), *(v for v in every if v in read)]))
    if len(pieces) > _MOST_PIECES or len(outputs) > _MOST_OUTPUTS:
        raise NotApplicable(f"the query has more than {_MOST_PIECES} pieces, or reads more than {_MOST_OUTPUTS} totals")
    by_level = (sorted(rows, key=lambda row: row[1].value) for rows in pieces)
    return Goals(
        tuple(outputs),
        tuple({outputs.index(output): float(level.value) for output, level, _ in rows} for rows in by_level),
        tuple(
            apply(
                "and", *(apply("lt" if strict else "le", x, Walk(outputs.index(output))) for output, x, strict in rows)
            )
            for rows in pieces
        ),
        tuple(outputs.index(variable) if variable in read else None for variable in every),
    )


_Row = tuple[Expr, Const, bool]  # an output, its level, and whether it must exceed that


def _alternatives(clause: Clause) -> list[list[_Row]]:
    pieces = [list(map(_of_inequality, clause.rows))]
    for condition in (*clause.guards, *clause.curves):
        pieces = [rows + more for rows in pieces for more in _of_condition(condition)]
        if len(pieces) > _MOST_PIECES:
            break
    return pieces


def _of_inequality(row: Inequality) -> _Row:
    total = apply("add", *(apply("mul", number(c.value), leaf) for leaf, c in row.coefficients))
    return _row(row.level, total, row.strict)


def _of_condition(condition: Expr) -> list[list[_Row]]:
    match condition:
        case Op("lt" | "le" as name, (left, right)):
            return [[_row(left, right, name == "lt")]]
        case Op("not", (Op("lt" | "le" as name, (left, right)),)):
            return [[_row(right, left, name == "le")]]
        case Op("eq", (left, right)):
            return [[_row(left, right, False), _row(right, left, False)]]
        case Op("or", operands):
            return [rows for operand in operands for rows in _of_condition(operand)]
        case Op("and", operands):
            return _alternatives(Clause(guards=operands))
    return [[(apply("ne", condition, ZERO), ONE, False)]]


def _row(low: Expr, high: Expr, strict: bool) -> _Row:
    if isinstance(low, Const):
        return high, low, strict
    if isinstance(high, Const):
        return apply("neg", low), Const(-high.value), strict
    return apply("sub", high, low), ZERO, strict
