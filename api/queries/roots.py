"""Finds where a curve crosses 0, when its values may be noisy, infinite or missing, and cost a run each.

The search walks out from a start until the sign changes, and narrows that bracket by false position. A sign counts
only if it stands clear of the noise. Exact values are followed to the last digits. Once a noisy value cannot be told
from 0, the slope is measured across it and Newton steps follow, so the root's error is the value's error over the
slope. A bracket whose rise does not shrink with its width holds a jump, which is looked for at round numbers first.
Of several crossings the one nearest the start is usually found; a curve that only touches 0 is missed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

_CLEAR = 3.0  # standard errors, so that noise seldom fakes a sign
_EXACT = 1e-12  # relative; exact values differ by less through rounding alone
_MOST_TRIES = 60  # in one direction, as each costs a run
_MOST_GROWTH = 8.0  # of a step, since far values can be very costly
_PATIENCE = 12  # how long a direction is followed with no progress; a step that gives nothing costs 1
_BESIDE = 1e-9  # of x: just beyond the rounding that a model's comparisons allow for
_TINY = 1e-100  # of the first bracket: a root nearer to 0 is taken for 0
_WORSE, _LEVELLING, _LOST_IN_NOISE = 5, 4, 2  # patience spent; the clearer the bad news, the more
_OF_BEST_GAIN, _OF_REST = 4, 20  # a gain that is this many times below both shows the curve levelling off
_FIRST_STEP = 0.1  # of x, which is the only scale known
_MOST_CUT, _MOST_STRETCH = 100, 10  # of the first step by a guessed slope, which may be far off
_GROWTH, _WHOLE_GROWTH = 4.0, 2.0  # of a step with no slope to go by; a whole param often sizes the model
_OVERSHOOT = 1.1  # of the secant's step, so that it crosses the root
_LEAST_SHRINK = 1e-8  # of x in a step toward 0, so that squaring it does not leap to underflow
_COARSE = 15  # `reach` over a steering value's noise; more costs paths, and less blurs the slope
_RESOLVED, _LEAST_NOISE = 20, 0.003  # a step over the noise that shows it clearly; less noise costs too many paths
_APART = 1e-3  # of x: a nearer point may lie just across a jump
_LEAST_JUMP = 1e-6  # a smaller rise may be a solver's error
_JUMP_NARROWING = 8  # a bracket this much narrower would have lost most of a smooth rise
_JUMP_PRECISION = 1000  # times finer than asked for a noisy jump, as each halving costs only a coarse run
_NEAR_ZERO = 100  # the first bracket over the size given to a root at 0, which has none
_WIDE = 100  # ends in this ratio are split in logs, as the root may lie in any decade
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.9  # such a split keeps off the ends, or it would crawl
_NEWTON_STEPS, _SLOPE_TRIES = 5, 8  # each costs runs, and a smooth curve needs one or two
_NOISE_SHARE = 0.7  # of the error allowed; the rest is left for the slope's
_LEAST_SIZE = 20  # the slope's half-width over the least size of a root, which bounds the paths spent near 0
_NARROWER, _WIDER = 4, 3  # a difference with no valid side, or lost in noise, is tried again; unequal, not to cycle
_SLOPE_DOUBT = 0.1  # the slope may differ by this share over so short a step as Newton's last


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    noise: float = 0.0  # the standard error of a simulated y

    @property
    def is_root(self) -> bool:
        return abs(self.y) <= max(_CLEAR * self.noise, _EXACT / 10)


@dataclass(frozen=True)
class Root:
    x: float
    error: float
    slope: float
    jump: tuple[Point, Point] | None = None  # the two sides, if the curve steps across 0 here
    settled: bool = True  # false if Newton's steps never came close, as on a staircase


# The value at x with at most the given noise, or None if x is not valid. The flag marks a value that only steers.
Curve = Callable[[float, float, bool], Point | None]


class NoCrossing(Exception):
    def __init__(self, tried: list[Point]) -> None:
        super().__init__(tried)
        self.tried = tried


@dataclass
class _Front:
    """The search in one direction."""

    last: Point
    step: float
    wall: float | None = None  # the nearest invalid x
    shrink: float = 0.5  # of x, at the next step toward a wall at 0
    tries: int = 0
    patience: int = _PATIENCE  # spent by steps that come no nearer
    best_gain: float = 0.0


class RootSearch:
    """`reach` is a change in y over which the curve is nearly straight. With `whole`, x takes only whole values."""

    def __init__(self, curve: Curve, rel_error: float, reach: float, whole: bool) -> None:
        self._curve, self._rel_error, self._reach, self._whole = curve, rel_error, reach, whole
        self._coarse = reach / _COARSE
        self.tried: list[Point] = []
        self.bracket: tuple[Point, Point] | None = None
        self.so_far: Root | None = None  # for a search that is cut short in its Newton steps

    def root(self, start: float, slope: float | None = None) -> Root:
        """`slope` is a guess that sizes the first step. Raises `NoCrossing`."""
        point = self._at(start)
        if point is None:
            raise NoCrossing(self.tried)
        if not point.is_root:
            point = self._walk_out(point, slope)
        if not point.is_root and self.bracket:
            found = self._narrow(*self.bracket)
            if isinstance(found, Root):
                return found
            point = found
        slope = slope or self.slope_near(point)
        return self._polish(point, slope) if point.noise else Root(point.x, 0.0, slope)

    def slope_near(self, point: Point) -> float:
        """From the nearest point tried whose value clearly differs; failing that, a guess."""
        others = [p for p in self.tried if _CLEAR * (p.noise + point.noise) < abs(p.y - point.y) < math.inf]
        apart = [p for p in others if abs(p.x - point.x) > _APART * abs(point.x)]
        other = min(apart, key=lambda p: abs(p.x - point.x), default=None)
        return (other.y - point.y) / (other.x - point.x) if other else 10 * self._reach / (abs(point.x) or 1.0)

    def is_flat(self, low: float, high: float, slope: float) -> bool:
        """Whether the values at the two are the same, where that slope would tell them apart."""
        rise = abs(slope) * (high - low)
        a, b = (self._curve(x, min(max(rise / _RESOLVED, _LEAST_NOISE), self._coarse), True) for x in (low, high))
        if not (a and b):
            return False
        margin = max(_CLEAR * math.hypot(a.noise, b.noise), _EXACT)
        return (a.y == b.y or abs(a.y - b.y) <= margin) and 2 * margin < rise

    def _at(self, x: float, noise: float | None = None) -> Point | None:
        point = self._curve(float(round(x)) if self._whole else x, noise or self._coarse, noise is None)
        if point:
            self.tried.append(point)
        return point

    def _walk_out(self, start: Point, slope: float | None) -> Point:
        """Ends at a root, or at the far side of a new bracket."""
        step = _FIRST_STEP * abs(start.x) or 1.0
        if slope and math.isfinite(start.y):
            step = math.copysign(
                min(max(abs(start.y / slope), step / _MOST_CUT), _MOST_STRETCH * step), -start.y / slope
            )
        fronts = [_Front(start, step), _Front(start, -step)]
        while alive := [front for front in fronts if front.patience > 0 and front.tries < _MOST_TRIES]:
            front = min(alive, key=lambda f: (abs(f.last.y), f.tries))
            before, point = front.last, self._advance(front)
            if point and point.is_root:
                return point
            if point and (point.y > 0) != (start.y > 0):
                self.bracket = before, point
                return point
        raise NoCrossing(self.tried)

    def _advance(self, front: _Front) -> Point | None:
        last, step = front.last, front.step
        x = last.x + (math.copysign(max(1, round(abs(step))), step) if self._whole else step)
        if x * last.x < 0:
            x = 0.0  # where many params stop being valid
        if front.wall is not None and (x - front.wall) * step >= 0:
            x = (last.x + front.wall) / 2 if front.wall or self._whole else last.x * front.shrink
            front.shrink = max(front.shrink**2, _LEAST_SHRINK)
            x = float(round(x)) if self._whole else x
        front.tries += 1
        if x in (last.x, front.wall):
            front.patience = 0
            return None
        point = self._at(x)
        if point is None:
            front.wall = x
            return None
        gain = 0.0 if point.y == last.y else abs(last.y) - abs(point.y)
        margin = max(_CLEAR * math.hypot(last.noise, point.noise), _EXACT)
        growth = _WHOLE_GROWTH if self._whole else _GROWTH
        if margin < gain < math.inf:
            growth = min(_OVERSHOOT * abs(point.y) / gain, _MOST_GROWTH)
        if gain < -margin:
            front.patience -= _WORSE
        elif front.best_gain and gain < max(margin, min(front.best_gain / _OF_BEST_GAIN, abs(point.y) / _OF_REST)):
            front.patience -= _LEVELLING  # far values can be very costly
        elif gain <= margin:
            front.patience -= _LOST_IN_NOISE if point.noise else 1
        elif gain < math.inf:
            front.patience, front.best_gain = _PATIENCE, max(gain, front.best_gain)
        front.last, front.step = point, (point.x - last.x) * growth
        return point

    def _narrow(self, a: Point, b: Point) -> Point | Root:
        """The Illinois rule, with a bisection whenever three steps fail to halve the bracket."""
        widths, rises, ya = [abs(b.x - a.x)], [abs(b.y - a.y)], a.y
        while not self._is_narrow(a, b, widths[0], steps := _holds_jump(widths, rises)):
            stalled = len(widths) > 3 and widths[-1] > widths[-4] / 2
            share = 0.5 if stalled or steps or math.isinf(ya - b.y) else ya / (ya - b.y)
            point = self._at(self._inside(a, b, share, widths[0], steps))
            if point is None:
                raise NoCrossing(self.tried)
            if point.is_root:
                return point
            a, ya = (b, b.y) if (point.y > 0) != (b.y > 0) else (a, ya / 2)
            b = point
            self.bracket = a, b
            widths.append(abs(b.x - a.x))
            rises.append(abs(b.y - a.y))
        slope = (b.y - a.y) / (b.x - a.x)
        jumps = self._whole or rises[-1] > (_LEAST_JUMP if not (a.noise or b.noise) else 0.0)
        x = _simplest_between(a.x, b.x) if jumps else (a.x + b.x) / 2
        return Root(x, widths[-1] / 2, slope, (a, b) if jumps else None)

    def _is_narrow(self, a: Point, b: Point, first_width: float, steps: bool) -> bool:
        width, size = abs(b.x - a.x), max(abs(a.x), abs(b.x))
        if self._whole:
            return width <= 1
        if _vanishes_at_zero(a, b):
            return width <= _TINY * first_width
        size = size if a.x * b.x > 0 else max(size, first_width / _NEAR_ZERO)
        share = _EXACT if not steps else self._rel_error / _JUMP_PRECISION if a.noise or b.noise else 2 * _BESIDE
        return width <= share * size

    def _inside(self, a: Point, b: Point, share: float, first_width: float, steps: bool) -> float:
        """The next x to try, about this share of the way from a to b."""
        (near, far), width = sorted((a.x, b.x), key=abs), abs(b.x - a.x)
        if not self._whole:
            if _vanishes_at_zero(a, b):
                return far * min(width / first_width, 0.5)
            if near * far > 0 and far / near > _WIDE:
                return a.x * math.pow(b.x / a.x, min(max(share, _LEAST_SHARE), _MOST_SHARE))
            if steps and (x := _simplest_between(a.x, b.x)) == float(f"{x:.4g}" if x % 1 else x):
                beside = _BESIDE * (abs(x) or first_width / _NEAR_ZERO)
                return x + math.copysign(beside, a.x + b.x - 2 * x) if x in (a.x, b.x) else x
        least = (1 if self._whole else _EXACT / 2 * abs(far)) / width
        return a.x + (b.x - a.x) * min(max(share, least), 1 - least)

    def _polish(self, point: Point, guess: float) -> Root:
        slope, half_width = self._measure_slope(point, guess)
        root = self.so_far = _newton(point, slope, settled=True)
        for _ in range(_NEWTON_STEPS):
            # A root that cannot be told from 0 has no size to be precise about.
            size = abs(root.x) if abs(root.x) > _CLEAR * root.error else max(abs(root.x), half_width)
            wanted = _NOISE_SHARE * self._rel_error * max(size, half_width / _LEAST_SIZE) * abs(slope)
            # Whole values are told apart once the noise is well below the step between them.
            wanted = min(wanted, max(abs(slope) / _RESOLVED, _LEAST_NOISE)) if self._whole else wanted
            point = self._at(root.x, min(wanted, self._coarse)) or point
            # Wider than `is_root`: discarding the runs that noise has moved would make the error too large.
            close = abs(point.y) <= max(2 * _CLEAR * point.noise, abs(slope) * self._whole)
            root = self.so_far = _newton(point, slope, close)
            if close:
                break
        return root

    def _measure_slope(self, centre: Point, guess: float) -> tuple[float, float]:
        """A central difference over about `reach` to either side, and its half-width."""
        half_width, slope = self._reach / abs(guess), None
        for _ in range(_SLOPE_TRIES):
            half_width = max(1.0, round(half_width)) if self._whole else half_width
            sides = [self._at(centre.x + side * half_width) for side in (-1, 1)]
            left, right = (side if side and math.isfinite(side.y) else centre for side in sides)
            if left is right:
                half_width /= _NARROWER
                continue
            rise = right.y - left.y
            if abs(rise) <= 2 * _CLEAR * math.hypot(left.noise, right.noise):
                half_width *= _WIDER
                continue
            slope = rise / (right.x - left.x)
            if abs(slope) * half_width < 2 * self._reach or (self._whole and half_width == 1):
                break
            half_width = self._reach / abs(slope)
        if slope is None:
            raise NoCrossing(self.tried)
        return slope, half_width


def _newton(point: Point, slope: float, settled: bool) -> Root:
    shift = -point.y / slope
    doubt = _SLOPE_DOUBT if settled else 1.0
    return Root(point.x + shift, math.hypot(point.noise / slope, doubt * shift), slope, settled=settled)


def _simplest_between(a: float, b: float) -> float:
    """The number with the fewest digits, where a jump most likely is."""
    low, high = sorted((a, b))
    candidates = (0.0, *(float(f"{(low + high) / 2:.{places}e}") for places in range(17)))
    return next(x for x in candidates if low <= x <= high)


def _holds_jump(widths: list[float], rises: list[float]) -> bool:
    wider = [rise for width, rise in zip(widths, rises, strict=True) if width >= _JUMP_NARROWING * widths[-1]]
    return bool(wider) and rises[-1] >= max(wider[-1] / 2, _LEAST_JUMP)


def _vanishes_at_zero(a: Point, b: Point) -> bool:
    """As where a rate is 0. The root may then be any number of decades from 0."""
    return any(not point.x and math.isinf(point.y) for point in (a, b))
