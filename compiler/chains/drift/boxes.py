"""Shows that a quantity is negative on a box of whole numbers, by splitting the box until intervals decide."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.chains.drift.steps import FAR, Steps
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ZERO, Expr, Leaf, Op, State, Walk
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Process
from lundberg.runtime.spec import check_deadline

Bounds = tuple[Floats, Floats]
Judge = Callable[[Floats, Floats], Bounds]  # from the corners (variables, boxes) to the quantity's bounds

_ROUNDING = 1e-9  # a drift must be negative by this share of its terms
_MOST_BOXES, _MOST_LANES = 200_000, 20_000_000  # judged in one proof, and times the outcomes of draws: about a second
_PIECES, _FEW_PIECES = 16, 4  # of a split in one variable, and in several, where the splits multiply


@dataclass(frozen=True)
class Remainder:
    """The boxes on which the quantity may not be negative. Elsewhere it is at most `-margin`, if the search `ended`."""

    low: Floats
    high: Floats
    margin: float
    ended: bool

    def points(self) -> Floats:
        sizes = (self.high - self.low + 1).astype(np.intp)
        volumes = sizes.prod(axis=0)
        box = np.repeat(np.arange(len(volumes)), volumes)
        place = np.arange(len(box)) - (volumes.cumsum() - volumes)[box]
        return np.asarray(self.low[:, box] + place // (sizes.cumprod(axis=0) // sizes)[:, box] % sizes[:, box])


def remainder(judge: Judge, low: Floats, high: Floats, room: float, lanes: int, deadline: float) -> Remainder:
    """Gives up once more than `room` points remain, or when the boxes become too many."""
    low, high = low[:, None], high[:, None]
    left, margin, budget = [(low[:, :0], high[:, :0])], math.inf, min(_MOST_BOXES, _MOST_LANES // max(lanes, 1))
    while low.size and room >= 0 and (budget := budget - low.size) >= 0:
        check_deadline(deadline)
        with np.errstate(all="ignore"):
            least, most = judge(low, high)
            good, volume = most < 0, (high - low + 1).prod(axis=0)
            bad = ~good & ((least >= 0) | (volume == 1))
            margin, room = min(margin, -most[good].max(initial=-np.inf)), room - volume[bad].sum()
            left.append((low[:, bad], high[:, bad]))
            low, high = _split(judge, low[:, ~good & ~bad], high[:, ~good & ~bad])
    lows, highs = map(np.hstack, zip(*left, strict=True))
    return Remainder(lows, highs, margin, room >= 0 and not low.size)


def total(terms: Iterable[Bounds]) -> Bounds:
    """Bounds on a sum, with room for its rounding."""
    least, most = np.zeros(1), np.zeros(1)
    for below, above in terms:
        least, most = least + below * (1 - _ROUNDING * np.sign(below)), most + above * (1 + _ROUNDING * np.sign(above))
    return least, most


def unless_stopped(steps: Steps, phase: int, judge: Judge) -> Judge:
    def judged(low: Floats, high: Floats) -> Bounds:
        surely, maybe = bounds(steps.stops[phase], Frame(walks=low), Frame(walks=high))
        least, most, _ = np.broadcast_arrays(*judge(low, high), low[0])
        return np.where(maybe > 0, -np.inf, least), np.where(surely > 0, -np.inf, most)

    return judged


def greatest_size(process: Process, formula: Expr, condition: Expr, guess: float, last: float = 0.0) -> float:
    """A bound on |formula| where the condition holds, up to the time `last`. `guess` is tried before the plain one."""
    ranges = np.array([[state.low, state.high] for state in process.states]).T.clip(-FAR, FAR)
    boxed: dict[Leaf, Expr] = {State(index): Walk(index) for index in range(len(process.states))}
    size = substitute(Op("where", (condition, Op("abs", (formula,)), ZERO)), boxed)

    def enclose(low: Floats, high: Floats) -> Bounds:
        least, most = bounds(size, Frame(walks=low, time=0.0), Frame(walks=high, time=last))
        return least + 0 * low[0], most + 0 * low[0]

    def excess(low: Floats, high: Floats) -> Bounds:
        least, most = enclose(low, high)
        return np.where(least > guess, 1.0, -np.inf), np.where(most <= guess, -1.0, most)

    if remainder(excess, ranges[0], ranges[1], 0, 1, math.inf).ended:
        return guess
    return float(enclose(ranges[0], ranges[1])[1])


def _split(judge: Judge, low: Floats, high: Floats) -> Bounds:
    """Cuts each box in geometric steps, across the variable that leaves its bounds most in doubt."""
    if not low.size:
        return low, high
    boxes, pieces = np.arange(low.shape[1]), _PIECES if len(low) == 1 else _FEW_PIECES
    axis = _most_doubtful(judge, low, high) if len(low) > 1 else np.zeros_like(boxes)
    first, last = low[axis, boxes], high[axis, boxes]
    edges = np.clip(np.floor(np.sinh(np.linspace(np.arcsinh(first), np.arcsinh(last), pieces + 1))), first, last - 1)
    edges[0], edges[-1] = first - 1, last
    piece, box = np.nonzero(edges[1:] > edges[:-1])
    low, high, new = low[:, box], high[:, box], np.arange(len(box))
    low[axis[box], new], high[axis[box], new] = edges[piece, box] + 1, edges[piece + 1, box]
    return low, high


def _most_doubtful(judge: Judge, low: Floats, high: Floats) -> Ints:
    """The variable without whose spread the bounds are closest. A tie goes to the one that spreads most."""
    alone = np.eye(len(low), dtype=bool)[:, :, None]
    middle = np.clip(np.rint(np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)), low, high)
    trials = (np.where(alone, middle[:, None], corner[:, None]).reshape(len(low), -1) for corner in (low, high))
    least, most = judge(*trials)
    width = np.nan_to_num(np.where(most == -np.inf, 0.0, most - least), nan=np.inf).reshape(low.shape)
    return np.asarray(np.lexsort((np.arcsinh(low) - np.arcsinh(high), width, low == high), axis=0)[0])
