"""The transfer of an affine model whose rules repeat in time.

If `t` enters only the constant term κ(t) of log K r, then Λ is the mean of κ over a period, and the eigenfunction gains
the factor exp(−∫ (κ − Λ)) (Asmussen and Rolski's periodic risk model). In continuous time that mean is a midpoint sum,
whose cells also end wherever a formula switches, so that no short season is missed.
A period is guessed from the formulas, and counts once their values repeat.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number
from lundberg.compiler.driven.affine import Affine
from lundberg.compiler.driven.twist import Columns, Leaning
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Const, Draw, Expr, Op, State, Time, Walk, nodes, uses
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Floats

_MOST_MULTIPLE = 400  # of the longest candidate, which a week and a year need
_TIMES = np.sqrt(np.arange(2, 200)) % 1 * np.geomspace(1, 1e4, 198)  # in periods; they fall in step with nothing
_LATER = np.arange(2 * _MOST_MULTIPLE) + math.sqrt(0.5)  # in the longest candidate
_SAME, _MOSTLY = 1e-7, 0.95  # of a formula's size; and of the times, since rounding may move one across a switch
_PHASES, _MOST_STEPS = 256, 5000  # of a period in continuous time, at the fineness 1; and in discrete time
_HALVINGS, _MOST_SWITCHES = 36, 20_000  # of a cell, to find a switch within rounding; and cells that may hold one
_SLIGHT = 1e-9  # coefficients at which every light tail has a cumulant
_REFRESHES = 8  # in a period, of the phase that a path holds


class Seasons(Affine):
    def __init__(self, affine: Affine, pace: float, fineness: int) -> None:
        super().__init__(affine.form, affine.drivers, affine.deadline)
        continuous = affine.form.process.continuous
        timed = [formula for formula in self.workings.meanings.values() if uses(formula, Time)]
        period = None if any(uses(f, State, Walk, Draw) for f in timed) else _period_of(timed, continuous)
        if period is None or not (continuous or period <= _MOST_STEPS):
            raise NotApplicable("rules that read `t` have a steady tilt only if they repeat")
        cells = _PHASES * fineness + 1 if continuous else int(period)
        self.period, self._times = period, (np.arange(cells) + continuous / 2) * period / cells
        self._nodes, self._shares = self._times, np.full(cells, 1 / cells)
        if continuous:
            self._nodes, self._shares = _midpoints(timed, period, cells)
        self.entries, self.refresh = (
            len(self._nodes) * len(self.basis) ** 2,
            min(_REFRESHES / period, pace) * continuous,
        )
        turns = apply("div", Time() if continuous else apply("add", Time(), number(0.5)), number(period))
        phase = apply("mul", apply("sub", turns, apply("floor", turns)), number(cells))
        self.cell = apply("min", apply("floor", phase), number(cells - 1))
        if np.ptp(self._by_phase(_SLIGHT * np.sqrt(np.arange(len(self.basis)) + 2.0), self._nodes)[1:], axis=-1).any():
            raise NotApplicable("a season that changes how the chain moves or acts has no steady tilt in closed form")

    def mapped(self, coefficients: Any, time: Floats | float = 0.0) -> Any:
        return self._by_phase(coefficients, self._nodes) @ self._shares

    def by_cell(self, coefficients: Floats, thetas: Floats) -> Floats:
        """The factor is 1 in the phase where hits are likeliest, so that the start's own value is a bound."""
        growth = self._by_phase(self.whole(coefficients, thetas), self._times)[0]
        growth = (growth - growth.mean(axis=1, keepdims=True)) * self.period / len(self._times)
        logs = growth - growth.cumsum(axis=1)
        return np.asarray(coefficients[:, None] + (logs - logs.min(axis=1, keepdims=True))[:, :, None] * self.one)

    def steady_leanings(self, coefficients: Floats, thetas: Floats, columns: Columns) -> list[list[Leaning]]:
        return self.leanings(self.whole(coefficients, thetas)[:, :, None] + 0 * self._times, self._times, columns)

    def _by_phase(self, coefficients: Any, times: Floats) -> Any:
        return super().mapped(coefficients[..., None] + 0 * times, times)


def _midpoints(formulas: Sequence[Expr], length: float, cells: int) -> tuple[Floats, Floats]:
    """Of equal cells that are cut at each switch, with their shares of the length."""
    edges, width = np.linspace(0.0, length, cells + 1), length / cells
    starts, switches = edges[:-1], list(_switches(formulas))
    for _ in range(_HALVINGS):
        width /= 2
        starts = np.concatenate([starts, starts + width])
        spans = (bounds(switch, Frame(time=starts), Frame(time=starts + width)) for switch in switches)
        starts = starts[np.any([0 * starts, *(most - least + 0 * starts for least, most in spans)], axis=0)]
        if len(starts) > _MOST_SWITCHES:
            raise NotApplicable("the rules switch too often in a season")
    edges = np.union1d(edges, starts)
    wide = np.diff(edges) > 4 * width  # the others lie within a switch
    return (edges[1:] + edges[:-1])[wide] / 2, np.diff(edges)[wide] / np.diff(edges)[wide].sum()


def _switches(formulas: Sequence[Expr]) -> Iterator[Expr]:
    """Formulas that are constant between the jumps and kinks of these."""
    for node in nodes(*formulas):
        if isinstance(node, Op) and node.name in ("lt", "le", "floor"):
            yield node
        elif isinstance(node, Op) and node.name in ("min", "max", "abs"):
            yield from (
                apply("lt", *pair) for pair in combinations((*node.operands, ZERO)[: max(len(node.operands), 2)], 2)
            )


def _period_of(formulas: Sequence[Expr], continuous: bool) -> float | None:
    """In discrete time it is whole."""
    longest = max((length for formula in formulas for length in _candidates(formula)), default=0.0)
    if not longest:
        return None
    brief = _LATER * longest  # times in seasons that are too short or too rare for the others to meet
    if continuous:
        brief = np.append(_midpoints(formulas, longest, _PHASES + 1)[0], brief)
    for period in longest * np.arange(1, _MOST_MULTIPLE + 1):
        times = (_TIMES + 1e-3) * period
        if not continuous:
            if not math.isclose(period, round(period)):
                continue
            period, times = round(period), np.append(np.floor(times), np.arange(period))
        if all(
            _repeats(f, times, period) > _MOSTLY and (not continuous or _repeats(f, brief, period) == 1)
            for f in formulas
        ):
            return float(period)
    return None


def _candidates(formula: Expr) -> Iterator[float]:
    for node in nodes(formula):
        if isinstance(node, Op) and node.operands:
            speed = linear_form(node.operands[0], lambda part: uses(part, Time))[1].get(Time())
            turn = {"sin": 2 * math.pi, "cos": 2 * math.pi, "floor": 1.0}.get(node.name)
            if turn and isinstance(speed, Const) and speed.value:
                yield turn / abs(float(speed.value))


def _repeats(formula: Expr, times: Floats, period: float) -> float:
    """The share of the times at which it does. Also far later, so that a slow trend or a late change shows."""
    with np.errstate(all="ignore"):
        now, *later = (evaluate(formula, Frame(time=times + turns * period)) + 0 * times for turns in (0, 1, 10**5))
        return min(float(np.mean(np.abs(each - now) <= _SAME * np.abs(now).max())) for each in later)
