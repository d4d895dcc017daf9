"""The process under a tilt: each move's weight times E exp(θ · increment) r(y) / r(x), and each law tilted.

A discrete step has stages. Going back from h = r after the last, each stage is weighed by the h that follows it and
divided by its own total, which is the h before it. So every stage's probabilities sum to 1 by themselves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import apply, linear_form, look_up, number, substitute
from lundberg.compiler.chains.successors import Successors
from lundberg.compiler.derivation.integration import Integrator, add, entries, mul
from lundberg.compiler.laws.increments import decompose
from lundberg.compiler.laws.single import law_name
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.writing import Unwritable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Const, Draw, Expr, Leaf, Op, State, Table, leaves, uses
from lundberg.runtime.laws.arguments import argument_leaves, argument_values, law_leaves
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.rules import stage_weights
from lundberg.runtime.process import Argument, Compound, Drawing, Named, Process, Row, Rule, from_one_rule

_MOST_STATES = 2_000  # entries of a printed table; more would bury the model
NEGLIGIBLE = 1e-30  # an outcome's probability, below which it is not listed
_MOST_ROWS = 60  # of a printed matrix, whose entries grow with the square
_ROUNDING = 1e-9  # rows that agree this closely do not depend on the states left out


@dataclass(frozen=True)
class TiltedMatrix:
    state: int
    matrix: tuple[tuple[Expr, ...], ...]


@dataclass(frozen=True)
class TiltedProcess:
    stages: tuple[tuple[Rule | TiltedMatrix, ...], ...]
    drift: tuple[Expr, ...]
    reweighted: dict[int, Expr]  # see `Integrator`


def tilted_process(process: Process, kernel: Kernel, tilt: Tilts) -> TiltedProcess:
    """For a tilt of the kernel's walks, of which the last are the real states."""
    walks = len(process.walks)
    theta, real = [number(float(x)) for x in tilt.theta[0]], [i for i, s in enumerate(process.states) if s.real]
    values = np.zeros((len(process.states), kernel.graph.states))
    values[[not state.real for state in process.states]] = kernel.values
    before = [values]
    for stage in process.stages[:-1]:
        before.append(np.unique(_moves(process, stage, before[-1])[1], axis=1))

    tilter = _Tilter(process, theta[:walks])
    log_h = _log_h(values, tilt.log_right[0])
    log_h = add(log_h, *(mul(c, State(i, whole=False)) for c, i in zip(theta[walks:], real, strict=True)))
    stages = []
    for stage, states in reversed(list(zip(process.stages, before, strict=False))):
        rules, log_h = tilter.stage(stage, states, log_h)
        stages.append(rules)
    pulls = [_plain(add(*map(mul, row, theta))) for row in process.noise or [()] * walks]
    reweighted = {key: _plain(factor, keep_params=True) for key, factor in tilter.integrator.reweighted.items()}
    return TiltedProcess(tuple(reversed(stages)), tuple(map(add, process.drift, pulls)), reweighted)


def is_matrix(rules: Sequence[Rule]) -> bool:
    """Whether the rules are those of one `transitions` line."""
    if len(rules) == 1:
        return any(isinstance(drawing.law, Row) for drawing in rules[0].drawings)
    return from_one_rule(rules) and all(rule.weight is not None for rule in rules)


class _Tilter:
    def __init__(self, process: Process, theta: Sequence[Expr]) -> None:
        self.process, self.theta = process, theta
        self.integrator = Integrator(_log_mean_exp)

    def stage(self, rules: Sequence[Rule], states: Floats, log_h: Expr) -> tuple[tuple[Rule | TiltedMatrix, ...], Expr]:
        """The tilted rules, and log h before them."""
        process = self.process
        if not process.continuous and is_matrix(rules):
            matrix, log_totals = self._matrix(rules, states, log_h)
            return (matrix,), add(_log_h(states, log_totals), _real_part(log_h))
        weights = stage_weights(process, rules, Frame(states), states.shape[1])
        parts = [None if is_matrix([rule]) else self._integrated(rule, log_h) for rule in rules]
        logs = np.array([_over(part[0] if part else ZERO, states) for part in parts]).reshape(weights.shape)
        logs = np.where(weights > 0, logs, -np.inf)
        if process.continuous:
            log_totals = _over(log_h, states)
        else:
            log_totals = np.logaddexp.reduce(logs + np.log(np.where(weights > 0, weights, 1.0)), axis=0)
        tilted: list[Rule | TiltedMatrix] = []
        for rule, part, row, log_factors in zip(rules, parts, weights, logs - log_totals, strict=True):
            if part is None:
                tilted.append(self._matrix([rule], states, log_h)[0])
            elif (enabled := row > 0).any():
                (factor,) = _tabulated(states[:, enabled], np.exp(log_factors[None, enabled]), np.ones(1))
                drawings = tuple(d if d in rule.drawings else _in_numbers(d, states[:, enabled]) for d in part[1])
                guard = rule.guard
                if rule.weight and not isinstance(factor, Const) and (_over(guard, states) != enabled).any():
                    guard = apply("and", guard, apply("lt", ZERO, rule.weight))  # the table has no entry elsewhere
                weight = rule.weight and mul(rule.weight, factor)
                tilted.append(replace(rule, guard=guard, weight=weight, drawings=drawings))
        carried = next((_real_part(part[0]) for part in parts if part), ZERO)
        return tuple(tilted), add(_log_h(states, log_totals), carried)

    def _integrated(self, rule: Rule, log_h: Expr) -> tuple[Expr, tuple[Drawing, ...]]:
        after: dict[Leaf, Expr] = {State(c.index, whole): c.value for c in rule.states for whole in (True, False)}
        gains = (mul(self.theta[change.index], change.value) for change in rule.increments)
        return self.integrator.over(rule.drawings, add(*gains, substitute(log_h, after)))

    def _matrix(self, rules: Sequence[Rule], states: Floats, log_h: Expr) -> tuple[TiltedMatrix, Floats]:
        index, continuous = rules[0].states[0].index, self.process.continuous
        variable = self.process.states[index]
        size = int(variable.high - variable.low) + 1
        if size > _MOST_ROWS:
            raise Unwritable(f"the matrix of {variable.name} has {size:,} rows")
        origin, reached, weight = _moves(self.process, rules, states)
        rows, here = np.zeros((states.shape[1], size)), _over(log_h, states)
        gains = np.exp(_over(log_h, reached) - here[origin])
        np.add.at(rows, (origin, (reached[index] - variable.low).astype(np.intp)), weight * gains)
        totals, own = rows.sum(axis=1), (states[index] - variable.low).astype(np.intp)
        if continuous:
            rows[np.arange(len(own)), own] -= totals
        else:
            rows /= totals[:, None]
        idle = np.eye(size) * (not continuous)
        matrix = tuple(_tabulated(states[:, own == i], rows[own == i].T, idle[i]) for i in range(size))
        return TiltedMatrix(index, matrix), here if continuous else here + np.log(totals)


def _moves(process: Process, rules: Sequence[Rule], states: Floats) -> tuple[Ints, Floats, Floats]:
    """Origins, destinations and weights, with the real states held at 0."""
    whole = [replace(rule, states=tuple(c for c in rule.states if not process.states[c.index].real)) for rule in rules]
    moves = Successors(replace(process, stages=(tuple(whole),))).of(states)
    return moves.origin, moves.values, moves.weight


def _over(expr: Expr, states: Floats) -> Floats:
    return np.broadcast_to(evaluate(expr, Frame(states)), states.shape[1])


def _real_part(log_h: Expr) -> Expr:
    _, terms = linear_form(log_h, lambda part: any(isinstance(x, State) and not x.whole for x in leaves(part)))
    return add(*(mul(factor, term) for term, factor in terms.items()))


def _log_h(states: Floats, logs: Floats) -> Expr:
    """Defined for all states, since a move of probability 0 may lead anywhere."""
    inside: dict[Leaf, Expr] = {
        State(i): apply("min", apply("max", State(i), number(row.min())), number(row.max()))
        for i, row in enumerate(states)
    }
    return substitute(_tabulated(states, logs[None], np.zeros(1))[0], inside)


def _tabulated(states: Floats, rows: Floats, elsewhere: Floats) -> tuple[Expr, ...]:
    """A formula for each row of values by state: a number, or else a table over as few variables as will do."""
    if not states.shape[1]:
        return tuple(number(float(x)) for x in elsewhere)
    varying = [i for i, row in enumerate(states) if np.ptp(row)]
    for chosen in ([], *([i] for i in varying), varying):
        low, sizes = states[chosen].min(axis=1), np.ptp(states[chosen], axis=1) + 1
        if sizes.prod() > _MOST_STATES:
            continue
        strides = sizes.cumprod() / sizes
        places = (strides @ (states[chosen] - low[:, None])).astype(np.intp)
        tables = np.repeat(elsewhere[:, None], int(sizes.prod()), axis=1)
        tables[:, places] = rows
        if np.allclose(tables[:, places], rows, rtol=_ROUNDING, atol=0):
            steps = zip(chosen, low.tolist(), strides.tolist(), strict=True)
            index = add(*(mul(number(stride), apply("sub", State(i), number(least))) for i, least, stride in steps))
            return tuple(look_up(Table(table), index) for table in tables)
    raise Unwritable(f"its rules would need tables of more than {_MOST_STATES:,} states")


def _in_numbers(drawing: Drawing, states: Floats) -> Drawing:
    """A tilted argument holds only at these params, so it loses their names."""

    def plain(argument: Argument) -> Argument:
        if isinstance(argument, tuple):
            return tuple(map(plain, argument))
        return argument if isinstance(argument, Table) else _plain(argument)

    match drawing.law:
        case Named("Discrete", (tuple(values), chances)) if not any(
            isinstance(x, Draw) for x in argument_leaves(chances)
        ):
            rows = np.broadcast_to(argument_values(chances, Frame(states)), (len(entries(chances)), states.shape[1]))
            kept = rows.max(axis=1) > NEGLIGIBLE
            listed = tuple(compress(values, kept))
            return replace(drawing, law=Named("Discrete", (listed, _tabulated(states, rows[kept], rows[kept, 0]))))
        case Named(family, arguments):
            return replace(drawing, law=Named(family, tuple(map(plain, arguments))))
        case Compound(count, inner, size):
            return replace(drawing, law=Compound(count, tuple(_in_numbers(part, states) for part in inner), size))
    return drawing


def _plain(expr: Expr, keep_params: bool = False) -> Expr:
    """With its constant parts as numbers."""
    if isinstance(expr, Op):
        return apply(expr.name, *(_plain(operand, keep_params) for operand in expr.operands))
    if isinstance(expr, Const) and not (keep_params and isinstance(expr.origin, str)):
        return Const(expr.value)
    return expr


def _log_mean_exp(drawing: Drawing, exponent: Expr) -> Expr:
    if law_leaves(drawing.law) or uses(exponent, State):
        where = f"{law_name(drawing)} on line {drawing.site[0]}"
        raise Unwritable(f"the tilted law of {where} leaves its family, and differs from state to state")
    shares, parts = zip(*decompose((drawing,), (exponent,)), strict=True)
    return number(float(np.logaddexp.reduce(np.log(shares) + IncrementTable(parts).cumulants(np.ones((1, 1)))[0][0])))
