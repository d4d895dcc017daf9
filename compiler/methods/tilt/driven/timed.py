"""Members that aim at one piece at one time, in an affine model.

From the exponent λ · A (S, X) at that time, the transfer carries the coefficients back to time 0: step by step, or
along the Riccati equation in continuous time. That gives Chernoff's bound itself, and λ is the one that makes it least.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.driven.analysis import DrivenModel
from lundberg.compiler.driven.twist import Columns
from lundberg.compiler.methods.tilt.driven.least import least_bounds
from lundberg.compiler.methods.tilt.driven.members import Members, functions_of
from lundberg.compiler.methods.tilt.driven.outset import Starts
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.targets.regions import Polyhedron, targets_of
from lundberg.compiler.words import count
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import TRUE, Expr, Leaf, State, Time, Walk
from lundberg.runtime.methods.tilt.twisted import Potentials
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.spec import check_deadline

_MOST_STEPS = 1400  # each search carries its coefficients back over all of them some twenty times
_MOST_PIECES = 16  # each has a search of its own
_MOST_ENTRIES = 8_000_000  # members × steps × coefficients, which bounds the memory
_CELLS, _CELLS_A_MEMORY = 128, 4  # of a continuous horizon: at least so many, and so many in the fastest relaxation
_MOST_TIMES = 128  # that are aimed at in continuous time
_SEARCHED = 24  # times whose multipliers are searched for; those between are interpolated
_REFRESHES = 16  # in a horizon, of the column that a path holds
_DEAR = 12.0  # a time whose exponent is this far above the least gets no member
_COVERING = math.log(0.03)  # the least share, beside the likeliest member, of one that covers the times left out
_LATEST, _SPARE_MEMORIES = 3, 30  # times the likeliest time, and memories; later hits are left to the steady members
_MOST_OF_THE_CHAIN = 2.0  # of an exponent; a steady member's weights vary by as many e-folds
_LATE_HITS = "the chain itself may reach the target long after the times that a tilt can aim at"
_PAST_END = 1 + 1e-9  # a hit at a member's own time must count, whatever its rounding


@dataclass(frozen=True)
class _Countdown:
    """The times 0, `step`, ..., `steps` × `step`."""

    model: DrivenModel
    steps: int
    step: float

    def back(self, finals: Any, ends: Ints, history: list[Floats] | None = None) -> Any:
        """The coefficients at time 0 of those `finals` (basis, ..., members), each of which begins at its own end."""
        point, affine = np.zeros_like(finals), self.model.affine
        for now in range(self.steps if history is not None else int(ends.max()), -1, -1):
            check_deadline(self.model.problem.budget.deadline)
            point[..., ends == now] = finals[..., ends == now]
            if history is not None:
                history.insert(0, point)
            if now:
                point = affine.earlier(point, now * self.step, self.step)
        return point


def timed_members(model: DrivenModel, steady: Members | None) -> Members:
    """Where the horizon is far, the `steady` members cover the late hits."""
    affine, pieces = model.affine, _pieces(model)
    last = max(piece.last for piece in pieces)
    continuous, memory = model.process.continuous, _memory(model)
    longest = _MOST_STEPS * (memory / _CELLS_A_MEMORY if continuous else 1.0)
    far = last >= longest
    if far and (steady is None or max(piece.first for piece in pieces) > longest):
        raise NotApplicable("a tilt that changes with the time needs a horizon that is near beside the chain's memory")
    if far and steady:
        spare = _SPARE_MEMORIES * (memory if memory < math.inf else 1 / model.habits.pace)
        last = min(_LATEST * steady.time + spare, longest)
    clock = _clock(model, last)
    starts = Starts(model, affine)
    found = [_aimed(clock, starts, piece) for piece in pieces]
    finals, ends, logs, planes = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    if not np.isfinite(logs).any() or len(ends) * clock.steps * len(finals) > _MOST_ENTRIES:
        raise NotApplicable("no tilt that changes with the time was found, or its tables would be too large")

    best, latest = int(np.argmax(np.where(np.isfinite(logs), logs, -np.inf))), int(np.argmax(ends))
    if far:
        for piece, aimed in zip(pieces, found, strict=True):
            if not _log_late_hits(clock, starts, *aimed[:3], piece.last) < logs[best] - _DEAR:
                raise NotApplicable(_LATE_HITS)
    kept = np.isfinite(logs) & (logs > logs[best] - _DEAR)
    if not far:  # one member must last as long as hits count
        if not np.isfinite(logs[latest]):
            finals[:, latest], logs[latest] = 0.0, 0.0
            finals[0, latest] = logs[best] + _COVERING
        else:
            finals[0, latest] += max(logs[best] + _COVERING - logs[latest], 0.0)
        kept[latest] = True
    history: list[Floats] = []
    clock.back(finals[:, kept], ends[kept], history)
    whole, size = np.nan_to_num(np.stack(history, axis=-1)), len(affine.one)
    tables = np.zeros((*whole.shape[1:], len(functions_of(affine))))
    tables[:, :, :size] = whole[:size].transpose(1, 2, 0)
    tables[:, :, size + np.array(affine.free, dtype=np.intp)] = whole[size:].transpose(1, 2, 0)
    lasts = ends[kept] * clock.step * _PAST_END
    if far and steady:
        own = np.repeat(steady.potentials.coefficients[:, :1], clock.steps + 1, axis=1)
        own[:, :, 0] += _COVERING
        tables, lasts = np.concatenate([tables, own]), np.append(lasts, steady.potentials.ends)
    return _members(clock, tables, lasts, int(planes[best]), float(ends[best]), steady if far else None)


def _log_late_hits(clock: _Countdown, starts: Starts, finals: Floats, ends: Ints, logs: Floats, last: float) -> float:
    """About the bound on a piece's hits after the countdown, unless the steady members cover them.

    They know only the free walks, so those must bear the piece's exponent, and the chain's own part must vary little.
    """
    size, left = len(clock.model.affine.one), last / clock.step - ends[-1]
    if left <= 0 or not finals[1:size].any():
        return -math.inf
    of_chain = np.zeros((len(finals), 2))
    of_chain[1:size] = np.outer(finals[1:size, -1], [1, -1])
    spread = starts.log_terms(clock.model.affine, clock.back(of_chain, ends[[-1, -1]])).mean()
    if finals[size:].any() and spread < _MOST_OF_THE_CHAIN:
        return -math.inf
    middle = len(ends) // 2
    slope = (float(logs[-1]) - float(logs[middle])) / max(ends[-1] - ends[middle], 1)
    return float(logs[-1]) + math.log(left) + (slope * left if slope > 0 else 0.0)


def _members(
    clock: _Countdown, tables: Floats, ends: Floats, planes: int, steps: float, steady: Members | None
) -> Members:
    model, affine = clock.model, clock.model.affine
    size, continuous = len(affine.one), model.process.continuous
    whole = tables[:, :, [*range(size), *(size + walk for walk in affine.free)]].transpose(2, 0, 1)
    after = np.concatenate([whole[:, :, 1:], whole[:, :, -1:]], axis=2)
    place, times = apply("div", Time(), number(clock.step)), np.arange(clock.steps + 1.0)

    def column(offset: float) -> Expr:
        return apply(
            "min", apply("floor", apply("add", place, number(offset))) if continuous else Time(), number(clock.steps)
        )

    columns = Columns(model.process, column(0), _REFRESHES / (clock.steps * clock.step) * continuous)
    aimed = count(len(ends) - (len(steady.potentials.ends) if steady else 0), "time")
    return Members(
        affine,
        Potentials(functions_of(affine), column(0.5), tables, ends),
        affine.leanings(after, (times + continuous / 2) * clock.step, columns),
        columns,
        "exponential tilting that changes with the time left until the hit" + f", aimed at {aimed}" * (len(ends) > 1),
        steps * clock.step,
        steps,
        planes,
        max(steady.patience, clock.steps * clock.step) if steady else math.inf,
    )


def _pieces(model: DrivenModel) -> list[Polyhedron]:
    """The target in the walks and then the states."""
    process, event = model.process, model.problem.event
    walks = len(process.walks)
    as_walks: dict[Leaf, Expr] = {State(i, not s.real): Walk(walks + i) for i, s in enumerate(process.states)}
    widened = replace(process, walks=process.walks + process.states)  # type: ignore[operator]
    (pieces,) = targets_of(widened, replace(event, goals=(substitute(event.goals[0], as_walks),), stop=None)).goals
    if not 0 < len(pieces) <= _MOST_PIECES or any(piece.curve != TRUE for piece in pieces):
        raise NotApplicable(f"a tilt that changes with the time needs a linear target of at most {_MOST_PIECES} pieces")
    return list(pieces)


def _memory(model: DrivenModel) -> float:
    """The time of the fastest relaxation, or of a step."""
    if not model.process.continuous:
        return 1.0
    rate = model.affine.fastest(np.zeros((len(model.affine.basis), 1)))
    return 1 / rate if rate else math.inf


def _clock(model: DrivenModel, last: float) -> _Countdown:
    if not 0 < last < math.inf:
        raise NotApplicable("a tilt that changes with the time needs a horizon above 0")
    if not model.process.continuous:
        return _Countdown(model, int(last), 1.0)
    steps = max(math.ceil(_CELLS_A_MEMORY * last / _memory(model)), _CELLS)
    return _Countdown(model, steps, last / steps)


def _aimed(clock: _Countdown, starts: Starts, piece: Polyhedron) -> tuple[Floats, Ints, Floats, Ints]:
    """For each time: the final coefficients, which make the exponent 0 on the plane, the log bound and its planes."""
    model, affine = clock.model, clock.model.affine
    first, last = (
        min(math.ceil(min(time / clock.step, clock.steps) / _PAST_END), clock.steps)
        for time in (piece.first, piece.last)
    )
    spacing = max(clock.steps // _MOST_TIMES, 1) if model.process.continuous else 1
    ends = np.arange(last, min(max(first, 1), last) - 1, -spacing)[::-1]
    variables: list[State | Walk] = [
        *map(Walk, range(len(model.origin))),
        *(State(i, not s.real) for i, s in enumerate(model.process.states)),
    ]
    rows = np.zeros((len(affine.basis), len(piece.levels)))
    for variable, weights in zip(variables, piece.normals.T, strict=True):
        if (variable,) in affine.basis:
            rows[affine.basis.index((variable,))] = weights
    levels = np.array([float(evaluate(level, Frame())) for level in piece.levels])

    def finals(multipliers: Any, ends: Ints) -> Any:
        """For multipliers (rows, ..., times)."""
        found = np.tensordot(rows, multipliers, 1)
        found[0] = np.einsum("r...t,rt->...t", multipliers, np.outer(piece.slopes, ends * clock.step) - levels[:, None])
        return found

    def log_bounds(multipliers: Any, ends: Ints) -> Any:
        return starts.log_terms(affine, clock.back(finals(multipliers, ends), ends))

    searched = ends[np.unique(np.geomspace(1, len(ends), _SEARCHED).round().astype(np.intp) - 1)]
    found = least_bounds(lambda multipliers: log_bounds(multipliers, searched), len(levels), len(searched))
    multipliers = np.array([np.interp(ends, searched, row) for row in found]).reshape(len(levels), len(ends))
    return finals(multipliers, ends), ends, log_bounds(multipliers, ends), np.count_nonzero(multipliers, axis=0)
