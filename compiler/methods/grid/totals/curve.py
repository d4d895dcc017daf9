"""The upper tail of a total at any level, and integrals of it. A window is kept for all the levels that it serves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.grid.line_law import LOG_FLOOR, TIED
from lundberg.compiler.laws.geometry import common_span
from lundberg.compiler.methods.grid.settling import Rung, settle
from lundberg.compiler.methods.grid.totals.design import design, least_size, log_tail_bounds
from lundberg.compiler.methods.grid.totals.parts import TotalPart
from lundberg.compiler.methods.grid.totals.window import LevelWindow, TiltedLattice
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log

# Work is in points of a lattice with one law, of which some five million take a second.
_CHEAP, _MOST_WORK, _MOST_ALONE = 2**14, 2**21, 2**23.5
_FINE = 1e-3  # a rougher target leaves time to spare, so more lattices count as cheap and the value keeps its digits
_LEAST_POINTS = 4096  # that four successive lattices come to
_SLACK = 30  # times finer than the target are the errors that refinement leaves as they are
_FINEST_SLACK = 3e-5  # costs little more than a rough one, and lets the value keep its digits
_KEPT = 3  # windows
_MOST_WINDOWS = 80  # in one integral
_FAR = 1.04 ** np.arange(1300) - 1  # where the rest of an integral is bounded, in units of its first stretch
_NEAR = 0.5 ** np.arange(1, 50)  # and toward its end, as windows only close in on an atom at the top of the range

Function = Callable[[Floats], Floats]
Reading = Callable[
    [TiltedLattice, float], tuple[float, float]
]  # given the log of a unit: a value and its doubt, in that unit


@dataclass(frozen=True)
class Amount:
    """`value` ± `error`, in units of exp(`log_unit`)."""

    value: float = 0.0
    error: float = 0.0
    log_unit: float = -math.inf

    def __add__(self, other: Amount) -> Amount:
        if not (self.value or self.error) or not (other.value or other.error):
            return self if self.value or self.error else other
        unit = max(self.log_unit, other.log_unit)
        own, theirs = math.exp(self.log_unit - unit), math.exp(other.log_unit - unit)
        return Amount(self.value * own + other.value * theirs, self.error * own + other.error * theirs, unit)

    def __mul__(self, factor: float) -> Amount:
        if not factor or not (self.value or self.error):
            return Amount()
        if not math.isfinite(factor):
            raise NotApplicable("the formula has no finite value somewhere in the total's range")
        return Amount(self.value * math.copysign(1, factor), self.error, self.log_unit + math.log(abs(factor)))

    @property
    def log_size(self) -> float:
        return math.log(abs(self.value)) + self.log_unit if self.value else -math.inf

    @property
    def rel_error(self) -> float:
        return self.error / abs(self.value) if self.value else math.inf


class TailCurve:
    def __init__(self, total: TotalPart) -> None:
        self.total, self._windows = total, list[LevelWindow]()
        discrete = all(leaf.discrete for leaf in total.leaves) and not total.smoothed
        self.span = common_span(np.concatenate([[0.0], *(leaf.atoms for leaf in total.leaves)])) if discrete else None
        self.finest: TiltedLattice | None = None  # behind the latest value

    def chance(self, level: float, strict: bool, budget: Budget, log_negligible: float = -math.inf) -> Amount:
        """P(S > level), or P(S ≥ level)."""
        if self._beyond(level, strict):
            return Amount()

        def reading(lattice: TiltedLattice, log_unit: float) -> tuple[float, float]:
            value, doubt = lattice.tail(level, strict, log_unit, _slack(budget) * 1e-3)
            return value, doubt + _error(lattice, self._aim(level, strict, lattice.window), log_unit)

        return self._limit(level, strict, reading, budget, log_negligible)[0]

    def excess(self, level: float, budget: Budget) -> Amount:
        """E max(S − level, 0)."""
        if self._beyond(level, True):
            return Amount()

        def reading(lattice: TiltedLattice, log_unit: float) -> tuple[float, float]:
            if (clipped := lattice.log_clipped_excess()) == math.inf:
                raise NotApplicable("the mean is infinite")
            value = lattice.integral(lambda y: y, level, level + lattice.period, log_unit)
            value += math.exp(min(clipped - log_unit, 700))
            return value, _error(lattice, self._aim(level, True, lattice.window), log_unit) * lattice.period / 4

        found, _ = self._limit(level, True, reading, budget)
        return found if found.value else replace(found, error=math.inf)

    def integral(self, f: Function, low: float, high: float, budget: Budget, log_negligible: float) -> Amount:
        """Of the tail against df, window by window until the rest is bounded by next to nothing."""
        high, found = min(high, self.total.top), Amount()
        rests: tuple[Floats, Floats] | None = None
        for _ in range(_MOST_WINDOWS):
            if low >= high:
                return found
            stretch, end = self._stretch(f, low, high, budget)
            found += stretch
            if end < high:
                rests = rests or self._rests(f, end, high, end - low, budget)
                rest = float(rests[1][np.searchsorted(rests[0], end, "right") - 1])
                if rest <= max(log_negligible, found.log_size + math.log(budget.rel_error / _SLACK)):
                    return found + Amount(0.0, float(rest > -math.inf), rest)
            low = end
        raise NotApplicable("the formula's mean is spread over too wide a range for a lattice")

    def _stretch(self, f: Function, low: float, high: float, budget: Budget) -> tuple[Amount, float]:
        """The integral as far as one window serves, and that end."""

        def edges(window: LevelWindow) -> Floats:
            return np.linspace(low, min(window.design.reach, high), 17)

        def reading(lattice: TiltedLattice, log_unit: float) -> tuple[float, float]:
            own = edges(lattice.window)
            errors = [_error(lattice, self._aim(y, True, lattice.window), log_unit) for y in own.tolist()]
            doubt = np.abs(np.diff(f(own))) @ np.maximum(errors[1:], errors[:-1])
            return lattice.integral(f, low, float(own[-1]), log_unit), float(doubt)

        with np.errstate(all="ignore"):
            found, window = self._limit(low, True, reading, budget, fresh=True)
            if not found.value:
                found *= float(np.abs(np.diff(f(np.linspace(low, edges(window)[-1], 1000)))).sum())
        return found, float(edges(window)[-1])

    def _rests(self, f: Function, low: float, high: float, unit: float, budget: Budget) -> tuple[Floats, Floats]:
        """Levels, and the log of a bound on the integral from each. Past an overflow of f, it must have died out."""
        closing = high - (high - low) * _NEAR if high < math.inf else np.empty(0)
        levels = np.unique(np.append(low + unit * _FAR, closing).clip(low, high))
        with np.errstate(all="ignore"):
            bounds = log_tail_bounds(self.total, levels, budget.deadline)[:-1]
            terms = log(np.abs(np.diff(f(levels)))) + bounds
        end = int(np.argmax(np.append(~(terms < np.inf) | (bounds < LOG_FLOOR), True)))
        if not end and bounds[0] >= LOG_FLOOR:
            raise NotApplicable("the formula has no finite value somewhere in the total's range")
        beyond = (
            -np.inf
            if levels[end] == high or not end or bounds[min(end, len(bounds) - 1)] < LOG_FLOOR
            else terms[end - 1] + 3
        )
        return levels[: end + 1], np.logaddexp.accumulate(np.append(terms[:end], beyond)[::-1])[::-1]

    def _limit(
        self,
        level: float,
        strict: bool,
        reading: Reading,
        budget: Budget,
        log_negligible: float = -math.inf,
        fresh: bool = False,
    ) -> tuple[Amount, LevelWindow]:
        """From a kept window that reaches the target here, or else from a new one."""
        most = _MOST_ALONE if budget.alone else _MOST_WORK
        if self.total.work * _LEAST_POINTS > most * (1 + 7 * all(leaf.discrete for leaf in self.total.leaves)):
            raise NotApplicable("the total has too many laws or states for a lattice")
        for window in reversed(self._windows):
            ahead = not fresh or window.design.reach - level > (window.design.reach - window.design.level) / 2
            if ahead and window.most_work == most and self._serves(window, level, strict, budget.rel_error / 10):
                found = self._settled(window, level, strict, reading, budget, log_negligible)
                if found.rel_error <= budget.rel_error / 2 or found.log_unit <= log_negligible:
                    return found, window
        window = self._new_window(level, strict, budget, log_negligible, most)
        found = self._settled(window, level, strict, reading, budget, log_negligible)
        window.close()
        self._windows = [*self._windows[1 - _KEPT :], window]
        return found, window

    def _settled(
        self, window: LevelWindow, level: float, strict: bool, reading: Reading, budget: Budget, log_negligible: float
    ) -> Amount:
        """Where nothing settles, the amount is 0 within the bound on the tail at the level."""
        log_unit, seen = window.design.log_bound(self._aim(level, strict, window)), list[float]()
        unknown = Amount(0.0, 1.0, log_unit)
        if log_unit <= max(log_negligible, window.design.log_unlisted + 1):
            return unknown

        cheap = _CHEAP * np.clip(budget.rel_error / _FINE, 1, 8)

        def rungs() -> Iterator[Rung]:
            for lattice in window.lattices():
                self.finest = lattice
                value, doubt = reading(lattice, log_unit) if lattice.usable else (0.0, 0.0)
                seen.append(value)
                noise = doubt / abs(value) + window.design.inaccuracy if abs(value) > 2 * doubt else math.inf
                yield Rung(lattice.points, math.log(abs(value) or 1), noise, lattice.work <= cheap)

        if window.exact:
            rung = next(rungs())
            value, error = rung.value, rung.noise
        else:
            limit = settle(rungs(), budget)
            value, error = limit.value, limit.error
        if not error < 0.5:
            return unknown
        return Amount(math.copysign(1, seen[-1]), math.expm1(error), log_unit + value)

    def _new_window(
        self, level: float, strict: bool, budget: Budget, log_negligible: float, most: float
    ) -> LevelWindow:
        """Designed again if the tail turns out far below its bound."""
        aim, slack = self._aim(level, strict, None), _slack(budget)
        window = LevelWindow(self.total, design(self.total, aim, slack, budget.deadline), most)
        if window.design.log_bound(aim) > max(log_negligible, window.design.log_unlisted + 1):
            first = self._rough(window, level, strict)
            if first > -math.inf and not self._serves(window, level, strict, 3 * slack):
                window = LevelWindow(self.total, design(self.total, aim, slack, budget.deadline, first), most)
        return window

    def _serves(self, window: LevelWindow, level: float, strict: bool, share: float) -> bool:
        if abs(level - window.design.level) > window.design.period + (self.span or 0):
            return False
        error = window.design.log_error(self._aim(level, strict, window), window.design.period)
        return error <= window.design.log_bound(level) and error <= self._rough(window, level, strict) + math.log(share)

    def _rough(self, window: LevelWindow, level: float, strict: bool) -> float:
        """The log of the tail on the first lattice that roughly agrees with the one before."""
        log_unit, before = window.design.log_bound(level), math.inf
        for lattice in window.lattices():
            value = (
                lattice.tail(level, strict, log_unit, math.inf if not window.span else 0.0)[0]
                if lattice.usable
                else math.inf
            )
            if window.exact or abs(value - before) < abs(value) / 2 or 0 <= abs(value) < window.design.rounding:
                return math.log(max(value, window.design.rounding)) + log_unit
            before = value
        return -math.inf

    def _aim(self, level: float, strict: bool, window: LevelWindow | None) -> float:
        """On a lattice, the middle of the gap below the first value that counts, which is inside the total's range."""
        span = self.span
        if not span or (window and not window.exact):
            return level
        place = level / span
        place += (1 if strict else -1) * TIED * max(abs(place), 1)
        return (math.floor(place) + 0.5) * span

    def _beyond(self, level: float, strict: bool) -> bool:
        tie = TIED * (abs(level) + least_size(self.total) * (self.total.top != 0))
        return level >= self.total.top - tie if strict else level > self.total.top + tie


def _slack(budget: Budget) -> float:
    return min(budget.rel_error / _SLACK, _FINEST_SLACK)


def _error(lattice: TiltedLattice, level: float, log_unit: float) -> float:
    return math.exp(min(lattice.window.design.log_error(level, lattice.period) - log_unit, 700))
