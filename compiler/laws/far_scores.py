"""Scores and values of a law far beyond the range of doubles, as the probes of a tail's class need them.

With v the log of the distance and g(v) its log density, the tail is exp(g) / |g'| in the limit, and exactly so for a
power. A value is the root of that. Nearer in, the law's own doubles serve. Only the order of growth is to be trusted.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.laws.precise import Precise, capped_exp, context, maths
from lundberg.runtime.formulas.expr import Const, Expr, Leaf, State
from lundberg.runtime.formulas.margin import Margin, OfLaw
from lundberg.runtime.laws.margins.built import MixedMargin, PhaseMargin
from lundberg.runtime.laws.margins.chances import place_of, score_of
from lundberg.runtime.laws.margins.density import DensityMargin
from lundberg.runtime.laws.margins.named import NamedMargin

Reader = Callable[[Expr, Precise], Precise]  # a formula's value, given its variable's

_NEAR_SCORE, _TABLE_SCORE = 1e6, 50.0  # up to which doubles serve, and the table of a density
_NEAR_DEPTH = 1e12  # beyond it, one term of the normal tail's series is all that counts
_TINY, _HUGE = 1e-290, 1e290
_LOG_RANGE, _HALVINGS, _ROUGH_DIGITS = (-10, 1500), 50, 40  # the search in log v, before the secant method takes over
_SECANT_STEPS, _SLOPE_STEP = 16, 1e-12
_PHASE_SCORE = 1e7  # from here on the log of a phase-type tail is linear


def normal_cdf(z: Precise) -> Precise:
    tail = capped_exp(-_depth(z))
    return tail if z < 0 else 1 - tail


def normal_quantile(p: Precise) -> Precise:
    size = _size_of_score(-context().log(min(p, 1 - p)))
    return size if 2 * p > 1 else -size


def of_law(function: OfLaw, first: Precise, arguments: Sequence[Precise], read: Reader) -> Precise:
    """Raises `ValueError` where it is undefined."""
    margin, numbers = function.margin, [float(argument) for argument in arguments]
    near = float(function(float(first), *numbers))
    if math.isnan(near):
        raise ValueError("the arguments of the law are invalid")
    z, x = (near, first) if function.kind == "score" else (first, near)
    reach = _NEAR_SCORE if isinstance(margin, NamedMargin | PhaseMargin) else _TABLE_SCORE
    if abs(z) < reach and (_TINY < abs(x) < _HUGE or abs(z) < 1 or margin.stepped):
        return near
    side = 1 if z > 0 else -1
    if isinstance(margin, MixedMargin):  # the part that reaches farthest decides
        known: dict[Leaf, Expr] = {State(i, whole=False): Const(number) for i, number in enumerate(numbers)}
        parts = [part for part in margin.parts if read(substitute(part.weight, known), first)]
        found = [read(substitute(getattr(part, function.kind), known), first) for part in parts]
        return max(found) if (side > 0) == (function.kind == "value") else min(found)
    end = float(OfLaw("value", margin)(side * math.inf, *numbers))
    if isinstance(margin, PhaseMargin) and side > 0 and abs(z) > _PHASE_SCORE:
        mean = float(OfLaw("value", margin)(_PHASE_SCORE)) / _depth(_PHASE_SCORE)
        return mean * _depth(first) if function.kind == "value" else _size_of_score(first / mean)
    log_density = _log_density(margin, numbers, read)
    if log_density is None or (math.isfinite(end) and (margin.stepped or (end and function.kind == "value"))):
        return near
    centre, start = (float(OfLaw("value", margin)(side * score, *numbers)) for score in (0, 2))
    ray = _Approach(log_density, *((centre, start - centre, 1) if math.isinf(end) else (end, centre - end, -1)))
    if function.kind == "value":
        return ray.point(ray.reaching(_depth(first)))
    ratio = (first - ray.anchor) / ray.unit
    return side * _size_of_score(ray.depth(ray.outward * context().log(ratio))) if ratio > 0 else near


class _Approach:
    """The points anchor + unit · exp(outward · v), which near an end of the law as v grows."""

    def __init__(self, log_density: Callable[[Precise], Precise], anchor: float, unit: float, outward: int) -> None:
        self.log_density, self.anchor, self.outward = log_density, anchor, outward
        self.unit = unit or 1.0

    def point(self, v: Precise) -> Precise:
        return self.anchor + self.unit * context().exp(self.outward * v)

    def depth(self, v: Precise) -> Precise:
        """Minus the log of the tail."""
        log, step = context().log, _SLOPE_STEP * max(1, v)
        here, on = (self.log_density(self.point(u)) + self.outward * u for u in (v, v + step))
        if not context().isfinite(here + on):
            return context().inf
        return log(abs(on - here) / step or 1) - here - log(abs(self.unit))

    def reaching(self, depth: Precise) -> Precise:
        numbers = context()
        low, high = map(numbers.mpf, _LOG_RANGE)
        with numbers.workdps(_ROUGH_DIGITS):
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if self.depth(numbers.exp(middle)) < depth else (low, middle)
        before, v = numbers.exp(low), numbers.exp(high)
        missed = numbers.log(self.depth(before) / depth)
        for _ in range(_SECANT_STEPS):
            miss = numbers.log(self.depth(v) / depth)
            if miss == missed or not numbers.isfinite(miss) or abs(miss) * depth < _SLOPE_STEP:
                break
            before, missed, v = v, miss, v - miss / (miss - missed) * (v - before)
        return v


def _log_density(margin: Margin, arguments: list[float], read: Reader) -> Callable[[Precise], Precise] | None:
    if isinstance(margin, NamedMargin):
        return lambda x: margin.family.log_density(maths(), x, arguments)
    if isinstance(margin, DensityMargin):
        return lambda x: context().log(max(read(margin.law.formula, x), 0))
    return None


def _depth(z: Precise) -> Precise:
    """Minus the log of the normal tail beyond z, on its side."""
    if z * z < _NEAR_DEPTH:
        return context().mpf(-float(place_of(np.array(abs(float(z))))[1]))
    return z * z / 2 + context().log(abs(z) * math.sqrt(math.tau))


def _size_of_score(depth: Precise) -> Precise:
    if 2 * depth < _NEAR_DEPTH:
        return float(score_of(np.zeros(1), np.array([-float(depth)]))[0])
    if not context().isfinite(depth):
        return depth
    return context().sqrt(2 * depth - context().log(2 * math.tau * depth))
