"""Foster's criterion with V(x, phase) = x·Ax + b[phase]·x, where x holds the wide states.

If QV + λV ≤ -ε outside a core, the core is reached within a mean time of (V - min V) / ε, and with λ > 0 the time
has a tail below exp(-λt). The plain sum of squares serves one queue. A network needs cross terms, and a modulated
queue the linear ones; a linear program finds them, as QV is linear in A and b.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lundberg.compiler.algebra import apply, look_up, number
from lundberg.compiler.chains.drift.boxes import Bounds, Remainder, remainder, total, unless_stopped
from lundberg.compiler.chains.drift.steps import FAR, Branch, SampleMoves, Steps
from lundberg.compiler.chains.exploration import STATE_LIMIT
from lundberg.runtime.formulas.expr import ZERO, Expr, Table
from lundberg.runtime.numerics.arrays import Floats

DISTANCES = (0, 1, 4, 16, 64, 256, 4096, 1e6, 1e9, 1e12)  # of sample points: near walls, and at all scales
_RADII = (64, 4096, 1e12)  # V is fitted outside the least of these that allows it, to keep the core small
_SMALL_CORE = 2_000  # states; with no more than these, a better V is not worth the search
_FLATTEST, _STEEPEST = 1e-4, 1e7  # limits on A's diagonal and on b, where A's largest entry is 1


@dataclass(frozen=True)
class Pull:
    """A proof that the chain returns to the `core`, unless it stops first."""

    steps: Steps
    squares: Floats  # A
    slopes: Floats  # b, (wide, phases)
    margin: float
    core: Floats  # (variables, n)

    def log_return_time(self, values: Floats) -> float:
        """A bound on the mean time to the core, from any of these states."""
        x = values[self.steps.wide] - self.steps.origin[:, None]
        heights = (x * (self.squares @ x + self.slopes[:, self.steps.phase_of(values)])).sum(axis=0)
        depth = (np.abs(self.slopes).max(axis=1) ** 2 / (4 * self.squares.diagonal())).sum()
        return float(np.log(heights.max(initial=1.0) + depth) - np.log(min(self.margin, FAR)))

    @property
    def log_longest_return(self) -> float:
        """The same from any state at all."""
        corners = self.steps.grid([FAR])
        return max(self.log_return_time(self.steps.states_at(corners, p)) for p in range(len(self.steps.phases)))


def find_pull(steps: Steps, deadline: float, rate: float = 0.0) -> tuple[Pull | None, Floats]:
    """The proof with the smallest core, and points (wide, n) at which the functions that were tried did not fall."""
    best: Pull | None = None
    doubts = [np.empty((len(steps.wide), 0))]
    for squares, slopes in _candidates(steps, rate):
        parts: list[Remainder] = []
        room = (best.core.shape[1] if best else STATE_LIMIT) / len(steps.phases)
        for phase in range(len(steps.phases)):
            judge = unless_stopped(steps, phase, _Drift(steps, phase, squares, slopes, rate).enclose)
            parts.append(remainder(judge, steps.low, steps.high, room, steps.lanes, deadline))
            doubts += [parts[-1].low, parts[-1].high]
            if not parts[-1].ended:
                break
        else:
            if (core := _core(steps, parts)) is not None:
                best = Pull(steps, squares, slopes, min(part.margin for part in parts), core)
                if core.shape[1] <= _SMALL_CORE:
                    break
    return best, np.hstack(doubts)


def _core(steps: Steps, parts: list[Remainder]) -> Floats | None:
    """On a line the gaps are filled, so that a second mode is joined to the first. None if that is too long."""
    ends = np.hstack([steps.origin[:, None], *(corner for part in parts for corner in (part.low, part.high))])
    if np.ptp(ends, axis=1).max() * len(parts) > STATE_LIMIT:
        return None
    line = np.arange(ends.min(), ends.max() + 1)[None]
    return np.hstack([steps.states_at(line if len(ends) == 1 else part.points(), p) for p, part in enumerate(parts)])


class _Drift:
    """QV + λV in one phase, as x·G + H. The rules are summed within G before it is multiplied by a large x."""

    def __init__(self, steps: Steps, phase: int, squares: Floats, slopes: Floats, rate: float) -> None:
        self.origin, self.squares, self.slopes, self.rate = steps.origin[:, None], squares, slopes[:, [phase]], rate
        self.terms = [(branch, self._change(branch, slopes, phase)) for branch in steps.branches[phase]]

    def _change(self, branch: Branch, slopes: Floats, phase: int) -> list[Expr]:
        """The branch's part of each entry of G, and then of H."""
        ahead = [look_up(Table(row), branch.phase) for row in slopes]
        along = [_weighted(2 * row, branch.jumps) for row in self.squares]
        turned = [apply("sub", after, number(float(row[phase]))) for after, row in zip(ahead, slopes, strict=True)]
        rest = [self._square(branch.jumps), *map(partial(apply, "mul"), ahead, branch.jumps)]
        rest += [apply("mul", variance, self._square(factors)) for variance, factors in branch.noises]
        return [*map(partial(apply, "add"), along, turned), apply("add", *rest)]

    def _square(self, vector: tuple[Expr, ...]) -> Expr:
        entries = zip(*np.nonzero(self.squares), strict=True)
        return apply(
            "add", *(apply("mul", number(float(self.squares[i, j])), vector[i], vector[j]) for i, j in entries)
        )

    def enclose(self, low: Floats, high: Floats) -> Bounds:
        near, far = low - self.origin, high - self.origin
        own = [self.rate * (self.squares @ x + self.slopes) for x in (near, far)]
        sums = [total(branch.enclose(change[-1], low, high) for branch, change in self.terms)]
        for i in range(len(low)):
            parts = [(own[0][i], own[1][i]), *(branch.enclose(change[i], low, high) for branch, change in self.terms)]
            corners = [np.where(x == 0, 0.0, x * factor) for x in (near[i], far[i]) for factor in total(parts)]
            sums.append((np.min(corners, axis=0), np.max(corners, axis=0)))
        return total(sums)


def _weighted(factors: Floats, terms: tuple[Expr, ...]) -> Expr:
    return apply("add", ZERO, *map(partial(apply, "mul"), map(number, factors.tolist()), terms))


def _candidates(steps: Steps, rate: float) -> Iterator[tuple[Floats, Floats]]:
    wide, phases = len(steps.wide), len(steps.phases)
    if wide == 1:
        yield np.eye(1), np.zeros((1, phases))
    if wide * phases > 1:
        points = steps.grid(DISTANCES)
        distance = np.abs(points - steps.origin[:, None]).max(axis=0)
        for radius in _RADII:
            if found := _fitted(steps, steps.sample(points[:, distance >= min(radius, distance.max())]), rate):
                yield found


def _fitted(steps: Steps, moves: SampleMoves, rate: float) -> tuple[Floats, Floats] | None:
    """The A and b with the steepest fall at the sample points. A has no negative entry, so V is bounded below."""
    from scipy.optimize import linprog

    wide, phases, x = len(steps.wide), len(steps.phases), moves.points - steps.origin[:, None]
    at, by = x[:, moves.origin], moves.jumps
    pairs = [(i, j) for i in range(wide) for j in range(i + 1) if i == j or min(steps.low[[i, j]]) >= 0]
    columns = [moves.totals(at[i] * by[j] + at[j] * by[i] + by[i] * by[j]) + rate * x[i] * x[j] for i, j in pairs]
    scale = np.maximum(np.abs(columns).max(axis=0), np.abs(x).max(axis=0) * moves.totals(np.ones(1)) / _STEEPEST)
    for i, phase in np.ndindex(wide, phases):
        there, here = 1.0 * (moves.next_phase == phase), moves.phases == phase
        columns.append(moves.totals(there * by[i] + (there - here[moves.origin]) * at[i]) + rate * x[i] * here)
    if not (np.isfinite(columns).all() and scale.all()):
        return None
    rows = np.vstack([np.array(columns) / scale, np.ones(len(scale))]).T
    limits = [(_FLATTEST * (i == j), 1.0 + (i != j)) for i, j in pairs]
    limits += [(-_STEEPEST, _STEEPEST) if phase else (0.0, 0.0) for _, phase in np.ndindex(wide, phases)]
    found = linprog(np.append(np.zeros(len(limits)), -1.0), rows, np.zeros(len(rows)), bounds=[*limits, (0.0, 1.0)])
    if not found.success or found.x is None or found.x[-1] <= 0:
        return None
    squares = np.zeros((wide, wide))
    squares[tuple(np.transpose(pairs))] = np.maximum(found.x[: len(pairs)], 0.0)
    return (squares + squares.T) / 2, found.x[len(pairs) : -1].reshape(wide, phases)
