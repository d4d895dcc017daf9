"""A problem as seen along its one continuous coordinate: the formulas of each mode, and the points that matter."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.grid.balance import balances
from lundberg.compiler.grid.landmarks import branches, formulas_of, landing, traced_back, usual_landing
from lundberg.compiler.grid.mesh import apart, hairs
from lundberg.compiler.grid.moves import Move, Mover, modes_of
from lundberg.compiler.grid.roots import EVERYWHERE, HERE, around, preimages, switches, values_at, zeros
from lundberg.compiler.grid.shocks import DrawLaw, LineShock, source_of
from lundberg.compiler.grid.spikes import centres_of
from lundberg.compiler.laws.underflow import require_draws_in_range
from lundberg.compiler.methods.grid.steered.starts import drawn_start, mode_chances
from lundberg.compiler.methods.grid.steered.variables import variables_of
from lundberg.compiler.methods.grid.totals import table
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    ZERO,
    Const,
    Expr,
    Leaf,
    Op,
    Time,
    Walk,
    leaves,
    nodes,
    uses,
)
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Compound, Drawing, Drawn

_MOST_MODES, _MOST_MODES_ALONE = 12, 32  # the work grows as their cube
_MOST_TRAPS, _BESIDE = 4, 1e-4  # more roots of one formula come from rounding
_RESOLVED = 1e9  # steps from 0, beyond which rounding spoils a step
_START_TAILS, _FAR_START = 1e-4, 1e-12  # of a drawn start, outside its marks and outside the first grid
_MOST_MARKS = 32  # each takes a coarse cell


@dataclass(frozen=True)
class Mode:
    move: Move
    drift: Expr
    variance: Expr
    goal: Expr
    stop: Expr
    known: dict[Leaf, Expr]
    start: float  # its chance at time 0


class LineModel:
    """Raises `NotApplicable` unless the query rests on one continuous coordinate and a few integer states."""

    def __init__(self, problem: Problem) -> None:
        self.process, self.event = process, event = problem.process, problem.event
        self.coordinate, self.states = coordinate, states = variables_of(problem)
        self.recurrent = event.long_run or problem.request == "exponent"  # paths are held back at all edges
        require_draws_in_range(process)
        listed = modes_of(process, states, _MOST_MODES_ALONE if problem.budget.alone else _MOST_MODES)
        start: Const | Drawn | float | None
        if isinstance(coordinate, Walk):
            walk, place = process.walks[coordinate.index], coordinate.index
            self.name, self.low, self.high, start = walk.name, walk.low, walk.high, walk.start
            drift, variance = process.drift[place], process.noise[place][place] if process.noise else ZERO
        else:
            state = process.states[coordinate.index]
            self.name, self.low, self.high, start = state.name, state.low, state.high, state.start
            drift = variance = ZERO
        if start is None:
            raise NotApplicable(f"`{self.name}` has a stationary start")
        self.opening: LineShock | None = None  # the law of a start that is drawn, for which `start` is the median
        if isinstance(start, Drawn):
            self.opening = drawn_start(problem, start, self.name, source_of)
            start = self.opening.quantile(0.5)
        self.start = float(start.value if isinstance(start, Const) else start)
        self.reads_a_table = False  # of a compound draw's law
        mover = Mover(process, coordinate, states, listed, partial(self._source_of, budget=problem.budget))
        chances = mode_chances(problem, coordinate, states, listed)
        self.modes: list[Mode] = []
        for place, chance in enumerate(chances.tolist()):
            known = mover.known(place)
            own = partial(substitute, values=known)
            goal, stop = own(event.goals[0]), own(event.stop or FALSE)
            self.modes.append(Mode(mover.move(place), own(drift), own(variance), goal, stop, known, chance))

    def _source_of(self, drawing: Drawing, budget: Budget) -> DrawLaw:
        try:
            return source_of(drawing)
        except NotApplicable:
            if not isinstance(drawing.law, Compound):
                raise
        self.reads_a_table = True
        return budget.shelf.take(drawing, partial(table.compound_source, drawing, budget.deadline))

    @property
    def flows(self) -> bool:
        return any(mode.drift != ZERO or mode.variance != ZERO for mode in self.modes)

    @property
    def mean_varies(self) -> bool:
        return self.event.value is not None and self.coordinate in leaves(self.event.value)

    def by_mode(self, formula: Expr, points: Floats) -> Floats:
        return np.array([values_at(substitute(formula, mode.known), points) for mode in self.modes])

    def ends_at(self, points: Floats) -> Bools:
        """Whether paths end there in every mode, at any time."""
        ending = apply("or", self.event.stop or FALSE, self.event.goals[0] if self.event.first == 0 else FALSE)
        return np.asarray((self.by_mode(ending, points) != 0).all(axis=0) | (points < self.low) | (points > self.high))

    @cached_property
    def formulas(self) -> set[Expr]:
        """All that are read at the nodes for their values."""
        value = substitute(self.event.value or ONE, {Time(): ONE})
        return {f for m in self.modes for f in (m.drift, m.variance, substitute(value, m.known), *formulas_of(m.move))}

    @cached_property
    def _scan(self) -> Floats:
        """For changes of sign, which a spike may have within a short stretch."""
        return np.unique(np.concatenate([EVERYWHERE, *map(centres_of, self.formulas)]))

    @cached_property
    def given_marks(self) -> Floats:
        """Where the query's formulas or the flow's switch, and where a drift or a noise dies out."""
        value, found = substitute(self.event.value or ONE, {Time(): ONE}), [np.array([self.low, self.high])]
        for mode in self.modes:
            found.append(
                switches([mode.goal, mode.stop, substitute(value, mode.known), mode.drift, mode.variance], EVERYWHERE)
            )
            factors = [mode.drift] if mode.variance == ZERO else _factors(mode.variance)
            found += [zeros(factor, around(found[-1], self._scan)) for factor in factors if uses(factor, Walk)]
            found.append(traced_back(mode.move, np.empty(0), np.empty(0))[0])
        return self._inside(np.concatenate([*found, self._traps()]))

    def _traps(self) -> Floats:
        """Where a kind of jump dies out, as a product does at 0."""
        formulas = {f for m in self.modes for b in branches(m.move) for f in (b.scale, apply("sub", b.location, HERE))}
        roots = (zeros(f, EVERYWHERE) for f in formulas if uses(f, Walk))
        points = np.unique(np.concatenate([np.zeros(1), *(own for own in roots if len(own) <= _MOST_TRAPS)]))
        here, beside = self.strides(points), self.strides(points + _BESIDE * (np.abs(points) + abs(self.start) + 1))
        return points[(here < _BESIDE * beside).any(axis=0)]

    def strides(self, points: Floats) -> Floats:
        """(kinds, points): the usual size of each kind of jump."""
        forks = [(branch,) for mode in self.modes if isinstance(mode.move, tuple) for branch in mode.move]
        low, high = (
            np.array([usual_landing(fork, points, share) for fork in forks]).reshape(-1, len(points))
            for share in (0.25, 0.75)
        )
        return np.asarray(np.nan_to_num(np.abs(high - low) + np.abs(low / 2 + high / 2 - points), posinf=0.0))

    @cached_property
    def steps(self) -> Floats:
        return self.strides(np.array([self.start]))[:, 0]

    @cached_property
    def lengths(self) -> Floats:
        """Those that the model suggests near its start."""
        here, found = np.array([self.start]), [np.abs(self.given_marks - self.start), self.steps]
        found += [np.diff(self._start_range(0.25))]
        horizon = self.event.last if self.event.last < math.inf else 0.0
        for mode in self.modes:
            found.append(
                np.sqrt(values_at(mode.variance, here) * horizon) + np.abs(values_at(mode.drift, here)) * horizon
            )
        lengths = np.concatenate(found)
        lengths = lengths[np.isfinite(lengths) & (lengths > 100 * TIE * abs(self.start))]
        return lengths if len(lengths) else np.array([abs(self.start) or 1.0])

    @property
    def unit(self) -> float:
        return float(self.lengths.min())

    @cached_property
    def turning_points(self) -> Floats:
        """Where the usual move changes its direction. Paths may settle or run away there, so the grid covers all."""
        found = [zeros(mode.drift, self._scan) for mode in self.modes if uses(mode.drift, Walk)]
        for mode in self.modes if not self.process.continuous else ():

            def change(points: Floats, move: Move = mode.move) -> Floats:
                step = usual_landing(move, points) - points
                return np.where(np.abs(step) > TIE * np.abs(points), step, np.nan)

            found.append(preimages(change, np.zeros(1), EVERYWHERE))
        points = self._inside(np.concatenate([*self.balances, *found]))
        return points[~self.ends_at(points)]

    @cached_property
    def balances(self) -> tuple[Floats, Floats]:
        """Where the mean of drift and jumps together is 0: the points that attract paths, and those that repel them."""
        if not len(self.steps):
            return np.empty(0), np.empty(0)
        scan = self._inside(self._scan[np.abs(self._scan) < _RESOLVED * (self.steps.max() or math.inf)])
        return balances([(mode.move, mode.drift, mode.start) for mode in self.modes], scan)

    @cached_property
    def homing(self) -> Bools:
        """For each side: whether a well lies beyond all else there, to which paths past the cut come back for ever."""
        wells, others = self.balances[0], np.concatenate([self.balances[1], self.given_marks, [self.start]])
        endless = self.event.last == math.inf and not self.recurrent
        return np.array([endless and beyond.any() for beyond in (wells < others.min(), wells > others.max())])

    @cached_property
    def far_landings(self) -> Floats:
        """Where each kind of jump usually leads from the start. The grid covers them, however rare the jump is."""
        here, found = np.array([self.start]), [self._start_range(_FAR_START)]
        for branch in (branch for mode in self.modes for branch in branches(mode.move)):
            draws = [0.0]
            if shock := branch.shock:
                law = shock.law(1)
                draws = [shock.quantile(0.5), *(law.atoms[[0, -1]] if len(law.atoms) else ())]
            found += [landing(branch, draw, here) for draw in draws]
        points = self._inside(np.concatenate(found))
        return points if self.mean_varies else points[~self.ends_at(points)]

    def marks(self, low: float, high: float) -> tuple[Floats, int | None]:
        """Those between these points, and how many moves back all the value's steps are among them; None for any."""
        given = np.append(self.given_marks, self.start)
        marks = apart(self.given_marks, np.empty(0), self.unit)
        marks = np.append(marks, apart(np.array([self.start]), marks, self.unit))
        if (np.abs(given[:, None] - marks).min(axis=1) > hairs(given, self.unit) / 1000).any():
            raise NotApplicable("two points at which the model or the query switches lie too close together")
        if self.opening:  # so that cells resolve its law, however narrow it is
            bounds = np.append(self.opening.ends, self._start_range(_START_TAILS))
            marks = np.append(marks, apart(bounds[~self.ends_at(bounds)], marks, self.unit))
        steps, kinks = self.given_marks, np.empty(0)
        for moves in range(_MOST_MARKS):
            traced = [traced_back(mode.move, steps, kinks, own=False) for mode in self.modes]
            steps, kinks = (np.concatenate(points) for points in zip(*traced, strict=True))
            if self.flows:  # the time until a jump smooths a step into a kink
                steps, kinks = np.empty(0), steps if moves == 0 else np.empty(0)
            steps, kinks = (p[(low < p) & (p < high) & ~self.ends_at(p)] for p in (steps, kinks))
            fresh = apart(steps, marks, self.unit)
            if len(marks) + len(fresh) > _MOST_MARKS:
                return marks, moves
            steps = np.append(fresh, steps[(np.abs(steps - self.start) < hairs(steps, self.unit))][:1])
            marks = np.append(marks, fresh)
            kinks = apart(kinks, marks, self.unit)
            kinks = kinks if len(marks) + len(kinks) <= _MOST_MARKS / 2 else np.empty(0)
            marks = np.append(marks, kinks)
            if not len(steps) + len(kinks):
                return marks, None
        return marks, _MOST_MARKS

    @property
    def has_density(self) -> bool:
        return any(b.shock and b.shock.law(1).table for mode in self.modes for b in branches(mode.move))

    def _start_range(self, tail: float) -> Floats:
        """Empty unless the start is drawn."""
        return np.array([self.opening.quantile(share) for share in (tail, 1 - tail)] if self.opening else [])

    def _inside(self, points: Floats) -> Floats:
        return np.unique(points[np.isfinite(points) & (self.low <= points) & (points <= self.high)])


def _factors(formula: Expr) -> list[Expr]:
    """The formula, and all that it multiplies or raises to a power: a square is 0 without a change of sign."""
    return [
        formula,
        *(part for n in nodes(formula) if isinstance(n, Op) and n.name in ("mul", "pow") for part in n.operands),
    ]
