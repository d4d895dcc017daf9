"""Nodes for a chain with at most one real state, and each rule's moves from them as weighted points.

An integer state has a node at each value in a range, and the real one at equal distances. A function is read between
nodes from the cubic through the nearest four. Counts are listed, and any other draw is summed over its normal score by
the trapezoid rule, which converges faster than any power for a smooth function.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.driven.habits import Habits
from lundberg.compiler.driven.rules import STANDARD, NormalForm, weight_of
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.lowering.margins import LawReader
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ZERO, Draw, Expr, State
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.process import Drawing, Rule

_MOST_POINTS = 600_000  # of one rule; each is weighed in every step of Newton's method
_MOST_BOX = 4000  # nodes before those that cannot be reached are dropped
_CELLS, _SCORE_STEP = 64, 0.5  # at the fineness 1; they give a smooth model about six digits
_SCORE, _SCORE_REACH = 7, 2  # quadrature ends at the first score, plus the second times the reach
_FAR_COUNT = 0.8  # of the log chance at which counts are cut: those beyond it stand for the ones left out
_SPARE_COUNTS = 12  # beyond a pilot's extremes, which for a count are few and say little
_GROWTHS, _PROBES = 40, 8  # rounds in which the real range grows to hold its own moves, and the cells tried in each
_OUTSIDE = 1e-3  # of a cell; a move that ends further past the last node has left the grid


@dataclass(frozen=True)
class NodePoints:
    """One rule's moves from some nodes."""

    source: Ints
    log_weight: Floats  # of the rule
    log_mass: Floats  # of its listed draws
    frame: Frame
    after: Floats  # (states, points)
    far: Bools  # at the end of a quadrature


@dataclass(frozen=True)
class StateGrid:
    form: NormalForm
    low: Floats
    high: Floats
    sizes: tuple[int, ...]
    score: float
    score_step: float

    @staticmethod
    def around(form: NormalForm, habits: Habits, reach: float, fineness: int) -> StateGrid:
        """It extends `reach` times the pilot's range to each side, or as far as the real state can go."""
        states = form.process.states
        real = np.array([state.real for state in states], dtype=np.bool_)
        if real.sum() > 1:
            raise NotApplicable("a grid takes only one real state")
        margin = reach * (habits.high - habits.low + _SPARE_COUNTS * ~real)
        least = np.maximum(np.where(real, habits.low - margin, np.floor(habits.low - margin)), [s.low for s in states])
        most = np.minimum(np.where(real, habits.high + margin, np.ceil(habits.high + margin)), [s.high for s in states])
        sizes = np.where(real, _CELLS * fineness, most - least) + 1
        if not (sizes.prod() <= _MOST_BOX and (most > least)[real].all()):
            raise NotApplicable("the states range too widely for a grid")
        low, high = np.where(real, habits.low, least), np.where(real, habits.high, most)
        probe = tuple(np.where(real, _PROBES + 1, sizes).astype(int).tolist())
        found = StateGrid(form, low, high, probe, _SCORE + _SCORE_REACH * reach, _SCORE_STEP)
        for _ in range(_GROWTHS * bool(real.any())):
            ends = np.hstack([found.moves(rule, found.nodes).after for rule in form.process.rules])
            low = np.fmin(found.low, np.maximum(np.fmin.reduce(ends, axis=1), least))
            high = np.fmax(found.high, np.minimum(np.fmax.reduce(ends, axis=1), most))
            if (low == found.low).all() and (high == found.high).all():
                break
            found = replace(found, low=low, high=high)
        return replace(found, sizes=tuple(sizes.astype(int).tolist()), score_step=_SCORE_STEP / fineness)

    @property
    def steps(self) -> Floats:
        return np.where(self.high > self.low, (self.high - self.low) / np.maximum(np.array(self.sizes) - 1, 1), 1.0)

    @property
    def nodes(self) -> Floats:
        places = np.indices(self.sizes).reshape(len(self.sizes), math.prod(self.sizes))
        return np.asarray(self.low[:, None] + self.steps[:, None] * places)

    @property
    def strides(self) -> Ints:
        return np.array([math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))], dtype=np.intp)

    @property
    def nearest(self) -> Expr:
        """The number of the node that is nearest to the states."""
        parts: list[Expr] = [ZERO]
        for index, state in enumerate(self.form.process.states):
            place = apply("sub", State(index, not state.real), number(float(self.low[index])))
            if state.real:
                place = apply("floor", apply("add", apply("div", place, number(float(self.steps[index]))), number(0.5)))
            place = apply("min", apply("max", place, ZERO), number(self.sizes[index] - 1))
            parts.append(apply("mul", number(int(self.strides[index])), place))
        return apply("add", *parts)

    def moves(self, rule: Rule, nodes: Floats) -> NodePoints:
        weights = np.broadcast_to(evaluate(weight_of(rule), Frame(nodes)), nodes.shape[1])
        source = np.flatnonzero(weights > 0)
        draws: dict[int, Floats] = {}
        logs, far = np.zeros(len(source)), np.zeros(len(source), dtype=np.bool_)
        for drawing in (drawing for drawing in rule.drawings if drawing.key in self.form.listed):
            lanes, values, masses, ends = self._points(drawing, Frame(nodes[:, source], draws=draws), len(source))
            draws = {key: drawn[:, lanes] for key, drawn in draws.items()} | {drawing.key: values}
            source, logs, far = source[lanes], logs[lanes] + masses, far[lanes] | ends
        frame = Frame(nodes[:, source], draws=draws)
        after = frame.states.copy()
        for change in rule.states:
            after[change.index] = evaluate(change.value, frame)
        return NodePoints(source, np.log(weights[source]), logs, frame, after, far)

    def reading(self, states: Floats) -> tuple[sparse.csr_array, Bools]:
        """The matrix that reads a function on the nodes at these states, and which of them lie outside."""
        places, last = (states - self.low[:, None]) / self.steps[:, None], np.array(self.sizes)[:, None] - 1
        outside = ~((places >= -_OUTSIDE) & (places <= last + _OUTSIDE)).all(axis=0)
        places, count = np.nan_to_num(places).clip(0, last), states.shape[1]
        firsts, weights, offsets = np.rint(places), np.ones((count, 1)), np.zeros(1, dtype=np.intp)
        for index, state in enumerate(self.form.process.states):
            if state.real:
                firsts[index] = (np.floor(places[index]) - 1).clip(0, last[index] - 3)
                a, b, c, d = places[index] - firsts[index] - np.arange(4)[:, None]
                weights = np.c_[-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]
                offsets = self.strides[index] * np.arange(4)
        columns = (self.strides @ firsts.astype(np.intp))[:, None] + offsets
        entries = (weights.ravel(), (np.repeat(np.arange(count), len(offsets)), columns.ravel()))
        return sparse.csr_array(entries, shape=(count, math.prod(self.sizes))), outside

    def _points(self, drawing: Drawing, frame: Frame, count: int) -> tuple[Ints, Floats, Floats, Bools]:
        """The lane, the value and the log mass of each, and whether it stands for all beyond it."""
        scores = np.arange(-self.score, self.score + self.score_step / 2, self.score_step)
        if count * len(scores) > _MOST_POINTS:
            raise NotApplicable("the rules make too many draws for quadrature")
        if count and (listed := outcomes(drawing, frame, count)):
            lanes, values, masses = listed[0], listed[1], np.log(listed[2])
            kept = masses > -(self.score**2)
            return lanes[kept], values[:, kept], masses[kept], masses[kept] < -_FAR_COUNT * self.score**2
        lanes, z = np.repeat(np.arange(count), len(scores)), np.tile(scores, count)
        masses, values = -z * z / 2 - math.log(np.exp(-scores * scores / 2).sum()), z[None]
        if drawing.law != STANDARD:
            value = LawReader({drawing.key: drawing}, "").maps(Draw(drawing.key)).value(Draw(drawing.key))
            draws = {key: drawn[:, lanes] for key, drawn in frame.draws.items()} | {drawing.key: values}
            values = evaluate(value, Frame(frame.states[:, lanes], draws=draws))[None]
        return lanes, values, masses, np.abs(z) > self.score - self.score_step / 2
