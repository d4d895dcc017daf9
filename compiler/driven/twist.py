"""Rewrites the rules so that paths follow a function r, and builds the interpreter that runs them.

The twisted process has two more states, which pick the entry of each table of tilts: the path's *member* of the
mixture, and a *column* that follows the time or the chain's cell. It has one more walk, which adds up the log
likelihood ratio of every choice, draw and wait as it is really made. The tables may therefore hold anything.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.driven.rules import STANDARD, NormalForm, closed_family, weight_of
from lundberg.compiler.laws.drawers import drawer
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Draw, Expr, Lookup, State, Table, leaves
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.laws.leaning import LeaningFamily, LeaningNormal, LeaningSum
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.interpreter import Interpreter
from lundberg.runtime.paths.region import Piece
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import Assignment, Compound, Drawing, Named, Process, Rule, StateVariable, WalkVariable

_MOST_LOG_FACTOR = 200.0  # of a rule's weight, so that no rule is switched off and no sum overflows
_LEVELS = 512  # to which the tilts of a noise are rounded where they are many, as each may need a table


@dataclass(frozen=True)
class Leaning:
    """How one rule is tilted. Tables are (members, columns); a noise's slopes are tables, and the others formulas."""

    log_factor: Floats
    slopes: Mapping[int, Sequence[Expr]]
    noise_slopes: Mapping[int, Sequence[Floats]]


@dataclass(frozen=True)
class Columns:
    """`formula` picks a table's column. If it reads a time that flows, a state holds its value from the last event.

    Events that do nothing then come at the rate `refresh`, so that it does not grow stale.
    """

    process: Process
    formula: Expr
    refresh: float = 0.0

    @property
    def member(self) -> State:
        return State(len(self.process.states), whole=False)

    @property
    def held(self) -> State:
        return State(len(self.process.states) + 1, whole=False)

    def entry(self, values: Floats) -> Expr:
        if (values == values[:, :1]).all():
            return number(float(values[0, 0])) if np.ptp(values) == 0 else Lookup(Table(values[:, 0]), (self.member,))
        column = self.held if self.refresh else self.formula
        return Lookup(Table(values[0]), (column,)) if len(values) == 1 else Lookup(Table(values), (self.member, column))


def widened(watch: Watch) -> Watch:
    """For paths with the walk of the likelihood ratio."""

    def wider(piece: Piece) -> Piece:
        normals = np.insert(piece.normals, -1, 0.0, axis=1)
        return replace(piece, normals=normals, untied=piece.untied and wider(piece.untied))

    return replace(watch, pieces=tuple(map(wider, watch.pieces)), walk_scales=np.append(watch.walk_scales, 1.0))


def twisted(
    form: NormalForm, leanings: Sequence[Sequence[Leaning]], thetas: Floats, columns: Columns, watch: Watch
) -> Interpreter:
    """`thetas` (members, walks) tilts the Brownian noise. The ratio's walk leaves out −θ · S of the noisy walks."""
    process, site = form.process, form.process.stages[0][0].site if form.process.stages[0] else (1, 1)
    drawers: dict[int, Drawer] = {}
    pulls = [columns.entry(theta[:, None]) for theta in (thetas * noisy_walks(process)).T]
    stages, growth = [], [_dot(pulls, process.drift)]
    for rules, own in zip(process.stages, leanings, strict=True):
        weights, ratios = (_rates if process.continuous else _chances)(rules, own, columns)
        growth += [
            apply("where", r.guard, apply("sub", w, r.weight or ZERO), ZERO)
            for r, w in zip(rules, weights, strict=True)
        ]
        stage = []
        for rule, leaning, weight, ratio in zip(rules, own, weights, ratios, strict=True):
            drawings, parts = _leaning_draws(form, rule, leaning, columns, drawers)
            parts += [apply("mul", pulls[change.index], change.value) for change in rule.increments]
            total = Assignment(len(process.walks), apply("add", ratio, *parts), rule.site)
            stage.append(replace(rule, weight=weight, drawings=drawings, increments=(*rule.increments, total)))
        if columns.refresh:
            stage.append(Rule(TRUE, number(columns.refresh), (), (), (), site))
            noted = Assignment(columns.held.index, columns.formula, site)
            stage = [replace(rule, states=(*rule.states, noted)) for rule in stage]
        stages.append(tuple(stage))

    drift, noise = process.drift, None
    if process.noise:
        shifts = [_dot(pulls, row) for row in process.noise]
        drift = tuple(apply("add", *pair) for pair in zip(drift, shifts, strict=True))
        growth.append(apply("mul", number(0.5), _dot(pulls, shifts)))
        noise = (*((*row, ZERO) for row in process.noise), (ZERO,) * (len(drift) + 1))
    extras = (StateVariable(name, -math.inf, math.inf, 0.0, site, real=True) for name in ("member", "column"))
    whole = Process(
        process.continuous,
        (*(replace(state, start=0.0) for state in process.states), *extras),
        (*process.walks, WalkVariable("the likelihood ratio", ZERO, site)),
        tuple(stages),
        (*drift, apply("add", *growth) if process.continuous else ZERO),
        noise,
    )
    found = interpreter_for(whole, widened(watch))
    return replace(found, jumps=replace(found.jumps, drawers=drawers), independent=False)


def noisy_walks(process: Process) -> Floats:
    return np.array([float(bool(process.noise and process.noise[i][i] != ZERO)) for i in range(len(process.walks))])


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    return apply("add", ZERO, ZERO, *(apply("mul", *pair) for pair in zip(left, right, strict=True)))


def _bounded(logs: Floats) -> Floats:
    return np.clip(logs, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)


def _rates(rules: Sequence[Rule], own: Sequence[Leaning], columns: Columns) -> tuple[list[Expr], list[Expr]]:
    """Each rule's tilted weight, and the log likelihood ratio of choosing it."""
    logs = [_bounded(leaning.log_factor) for leaning in own]
    weights = [
        apply("mul", rule.weight or ZERO, columns.entry(np.exp(log))) for rule, log in zip(rules, logs, strict=True)
    ]
    return weights, [columns.entry(-log) for log in logs]


def _chances(rules: Sequence[Rule], own: Sequence[Leaning], columns: Columns) -> tuple[list[Expr], list[Expr]]:
    """They keep their sum, so that one which is not 1 is still reported."""
    if len(rules) == 1:
        return [rules[0].weight or ZERO], [ZERO]
    logs = np.array(np.broadcast_arrays(*(leaning.log_factor for leaning in own)))
    logs, usual = _bounded(logs - logs.max(axis=0)), [weight_of(rule) for rule in rules]
    if all(isinstance(weight, Const) for weight in usual):
        shares = np.array([float(weight.value) for weight in usual if isinstance(weight, Const)])
        logs -= np.log(np.tensordot(shares / shares.sum(), np.exp(logs), 1))
        return _rates(
            rules, [replace(leaning, log_factor=log) for leaning, log in zip(own, logs, strict=True)], columns
        )
    factors = [columns.entry(np.exp(log)) for log in logs]
    mean = apply("div", _dot(usual, factors), apply("add", *usual))
    boosts = [apply("div", factor, mean) for factor in factors]
    weights = [apply("mul", rule.weight or ZERO, boost) for rule, boost in zip(rules, boosts, strict=True)]
    return weights, [apply("neg", apply("log", boost)) for boost in boosts]


def _leaning_draws(
    form: NormalForm, rule: Rule, leaning: Leaning, columns: Columns, drawers: dict[int, Drawer]
) -> tuple[tuple[Drawing, ...], list[Expr]]:
    """Fills in the drawers. Returns the log ratios, and drawings whose laws only name what each drawer reads."""
    drawings: list[Drawing] = []
    ratios: list[Expr] = []
    for drawing in rule.drawings:
        key, law, slopes = drawing.key, drawing.law, leaning.slopes.get(drawing.key, ())
        if key in form.noises and isinstance(law, Compound):
            drawers[key] = noise = _leaning_sum(form, drawing, law.count, leaning, columns)
            ratios.append(Draw(key, len(noise.thetas)))
        elif slopes and law == STANDARD:
            drawers[key] = LeaningNormal(*slopes)
        elif slopes and isinstance(law, Named) and (family := closed_family(drawing)):
            drawers[key] = LeaningFamily(family, law.arguments, slopes[0], drawing.site)
        else:
            drawers[key] = drawer(drawing)
        if slopes:
            ratios.append(Draw(key, 1))
            arguments = law.arguments if isinstance(law, Named) else ()
            read = leaves(*slopes, *(argument for argument in arguments if isinstance(argument, Expr)))
            drawing = replace(drawing, law=Compound(ONE, (), tuple(read)))
        drawings.append(drawing)
    return tuple(drawings), ratios


def _leaning_sum(form: NormalForm, drawing: Drawing, terms: Expr, leaning: Leaning, columns: Columns) -> LeaningSum:
    table = form.noises[drawing.key]
    slopes = leaning.noise_slopes.get(drawing.key) or [np.zeros((1, 1))] * len(table.increments[0].offset)
    stacked = np.stack(np.broadcast_arrays(*slopes), axis=-1)
    flat = stacked.reshape(-1, len(slopes))
    sizes = np.abs(flat).max(axis=0) + 1e-300
    _, firsts, rows = np.unique(np.round(flat / sizes * _LEVELS), axis=0, return_index=True, return_inverse=True)
    thetas, row = flat[firsts], columns.entry(rows.reshape(stacked.shape[:-1]).astype(np.float64))
    return LeaningSum(table.sampler(thetas), thetas.T, table.cumulants(thetas)[0][:, 0], row, terms, drawing.site)
