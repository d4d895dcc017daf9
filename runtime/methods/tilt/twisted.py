"""A mixture of twisted processes, for walks that a countable or continuous chain drives.

Member j follows the function M_j(t, X, S) = exp(a sum of known functions), which is a martingale or near one. A path
follows one member, and adds up the likelihood ratio of what it draws. At a hit it counts by the share M_j / Σ M of its
own member. The shares sum to 1, so this is free of bias whatever the functions are. Where they are martingales the
weight is 1 / Σ M, that of Chan and Lai's mixture. Where they are not, the window keeps weight × M_j level.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.methods.tilt.martingales import BLOCK, impatience
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.interpreter import Interpreter
from lundberg.runtime.paths.watch import Watch

_OWN = 2  # states of the twisted process that are not the model's: the member and the column
_LEAST_BLOCK, _STRAGGLER_STRIDE = 2048, 32  # moves that repay a look at the target, and the most between two looks
_RATIOS_PER_MOVE = 16  # functions that count as one move of work, since they draw nothing


@dataclass(frozen=True)
class Potentials:
    """log M_j is `coefficients[j, column] · functions`, until the time `ends[j]`. Then the member has no more part."""

    functions: tuple[Expr, ...]
    column: Expr
    coefficients: Floats  # (members, columns, functions)
    ends: Floats

    def own(self, paths: Paths, members: Ints) -> Floats:
        values, columns = self._read(paths)
        logs = np.einsum("pf,fp->p", self.coefficients[members, columns], values)
        return np.where(paths.time <= self.ends[members], logs, -np.inf)

    def every(self, paths: Paths) -> Floats:
        """(members, paths)."""
        values, columns = self._read(paths)
        if self.coefficients.shape[1] == 1:
            logs = self.coefficients[:, 0] @ values
        else:
            logs = np.einsum("jpf,fp->jp", self.coefficients[:, columns], values)
        return np.where(paths.time <= self.ends[:, None], logs, -np.inf)

    def _read(self, paths: Paths) -> tuple[Floats, Ints]:
        frame = Frame(paths.states, paths.walks, paths.time)
        columns = np.broadcast_to(evaluate(self.column, frame), len(paths)).astype(np.intp)
        return stacked(self.functions, frame, len(paths)), columns


@dataclass(frozen=True)
class Outset:
    """Draws a start and a member together. A warm-up then brings real states to their stationary law."""

    states: Floats  # (variables, starts)
    walks: Floats
    log_chances: Floats  # of the starts, in the model
    log_chosen: Floats  # (starts, members)
    warm_up: tuple[Interpreter, int] | None = None

    def draw(self, rng: Generator, count: int) -> Paths:
        chosen = rng.choice(self.log_chosen.size, count, p=np.exp(self.log_chosen.ravel()))
        starts, members = np.divmod(chosen, self.log_chosen.shape[1])
        paths = Paths.at_start(self.states[:, starts], self.walks, _OWN)
        paths.memo[0], paths.log_weight = members, self.log_chances[starts] - self.log_chosen[starts, members]
        if self.warm_up and count:
            (interpreter, steps), whole = self.warm_up, _extended(paths)
            frame = Frame(whole.states, whole.walks, whole.time, walk_scales=interpreter.scales)
            for _ in range(steps):
                frame, _ = interpreter.jumps.step(rng, frame, np.arange(count))
            paths.states, paths.log_weight = frame.states[:-_OWN], paths.log_weight + frame.walks[-1]
        return paths


@dataclass(frozen=True)
class Twisted:
    interpreter: Interpreter  # of the twisted process
    watch: Watch  # for it too
    outset: Outset
    potentials: Potentials
    pulls: Floats  # (walks, members): the tilts of Brownian noise, whose part in the ratio is read from the walks
    patience: float
    stride: int
    observed: bool = False

    def start(self, rng: Generator, count: int) -> Paths:
        return self.outset.draw(rng, count)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        whole, members = _extended(paths), paths.memo[0].astype(np.intp)
        moves = max(self.stride, min(_LEAST_BLOCK // len(paths), _STRAGGLER_STRIDE))
        fates = self.interpreter.advance(rng, whole, self.watch, moves)
        paths.log_weight = whole.log_weight + whole.walks[-1]
        if self.pulls.any():
            paths.log_weight -= (self.pulls[:, members] * (whole.walks[:-1] - paths.walks)).sum(axis=0)
        paths.states, paths.memo = whole.states[:-_OWN], whole.states[-_OWN:]
        paths.walks, paths.time, paths.met = whole.walks[:-1], whole.time, whole.met

        late, size = paths.time > self.potentials.ends[members], len(self.potentials.ends)
        hits = np.flatnonzero(fates.hit & ~late)
        for lanes in np.array_split(hits, len(hits) * size // BLOCK + 1) if size > 1 else ():
            logs = self.potentials.every(paths.take(lanes))
            paths.log_weight[lanes] += logs[members[lanes], np.arange(len(lanes))] - log_sum(logs, 0)
        shown = [(lanes, _reduced(stretch)) for lanes, stretch in fates.stretches] if self.observed else ()
        steps = fates.steps + len(hits) * size // _RATIOS_PER_MOVE
        return Fates(fates.hit & ~late, fates.lost | late, steps, fates.place, shown)

    def log_importance(self, paths: Paths) -> Floats:
        return self.potentials.own(paths, paths.memo[0].astype(np.intp)) + impatience(paths.time, self.patience)

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "Twisted":
        return replace(self, observed=True)


def _extended(paths: Paths) -> Paths:
    states, walks = np.vstack([paths.states, paths.memo]), np.vstack([paths.walks, np.zeros(len(paths))])
    return replace(paths, states=states, walks=walks)


def _reduced(stretch: Stretch) -> Stretch:
    flowed = None if stretch.flowed is None else stretch.flowed[:-1]
    noise = None if stretch.noise is None else stretch.noise[:-1, :-1]
    return Stretch(stretch.time, stretch.states[:-_OWN], stretch.walks[:-1], flowed, noise)
