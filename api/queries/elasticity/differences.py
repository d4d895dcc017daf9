"""Chooses one param's step and number of paths.

A step is halved while its bias shows beside the noise, and doubled while the noise is too large; after that only more
paths help. A bias that halving does not shrink means steps or a kink, and the answer is then the trend across them.
"""

from __future__ import annotations

import math
from dataclasses import replace

from lundberg.api.answer import Answer
from lundberg.api.errors import Refused
from lundberg.api.queries.desk import Desk
from lundberg.api.queries.elasticity.gauges import gauge_for
from lundberg.api.queries.elasticity.line import ParamLine
from lundberg.api.queries.elasticity.stencils import CENTRAL, NEIGHBOUR, NEIGHBOURS, ONE_SIDED, Slope, measured
from lundberg.api.queries.logbook import kind_of_warning
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.spec import Estimate

_NARROW, WIDE, _WIDEST = 2**-10, 2**-4, 2**-2  # the first step for a computed query and a simulated one, and the last
_NARROWEST, _NARROWEST_NOISY = 2**-24, 2**-14
_DIGITS = 1e-6  # the relative error at which a computed elasticity is good enough
_SHRINKS, _MOST_STALLS = 0.7, 5  # a smooth bias falls to a quarter, once the step is inside the nearest feature
_ROUGH = 1e-4  # a bias above this that does not shrink is no solver's rounding
# Factors on the noise in one round. The margin exceeds the noise's own uncertainty, so a run seldom ends by luck.
_MARGIN, _LEAST_GAIN, _MOST_GAIN = 1.2, 1.2, 4.0
_MOST_ROUNDS = 60
_ZERO_ERRORS = 4


class Differencing:
    """Steps are powers of two: as they stand, or as numbers of whole units."""

    def __init__(self, line: ParamLine, base: Answer, rule: StoppingRule) -> None:
        assert base.estimate
        self._line, self._base, self._rule = line, base, rule
        self._unit = 1 / abs(line.value) if line.whole else 1.0
        self._ceiling = self._step_near(_WIDEST if base.paths else WIDE)
        self._stalls, self._least_bias, self._trend = 0, math.inf, False
        # This step balances a solver's error, which it divides, against a bias that grows with its square.
        step = self._step_near(WIDE if base.paths else min(max(base.estimate.rel_error**0.25, _NARROW), WIDE))
        if line.whole and not base.paths:
            step = self._ceiling = self._unit
        if not line.whole and line.has_stairs(WIDE):
            step, self._trend = 2 * WIDE, True
        self._gauge = gauge_for(line, base, rule, step)
        self.slope = self._steadiest = self._at_most(step)
        if line.paths and not (base.paths or line.whole or self._trend):  # only the model's own value can be computed
            self._ceiling, self.slope = _WIDEST, self._at_most(WIDE)

    @property
    def is_trend(self) -> bool:
        return self._trend

    def settle(self, largest: float, desk: Desk, allowed: float = math.inf) -> None:
        """Until the error is small beside the slope or beside `largest`, and at most `allowed`.

        If it is cut short, `slope` stays valid.
        """
        self._line.desk = desk
        for _ in range(_MOST_ROUNDS):
            slope, simulated = self.slope, bool(self._line.paths)
            goal = (self._rule.rel_error if simulated else _DIGITS) * max(abs(slope.value), largest * simulated)
            goal = min(goal, allowed)
            tolerated = slope.noise / 2 if simulated else max(goal, slope.noise)
            if slope.bent and slope.bias > tolerated and not self._trend and slope.step > self._least:
                self._narrow()
            elif slope.error <= goal or self._is_zero() or (self._trend and slope.bias > slope.noise):
                break
            elif not self._trend and slope.noise > goal and slope.step < self._ceiling and not slope.bent:
                wider = self._measure(2 * slope.step, one_sided=True)
                self.slope = wider if wider and wider.noise < slope.noise else slope
                self._ceiling = self._ceiling if self.slope is wider else slope.step
            elif not (self._rule.paths is None and self._sharpen(goal) if simulated else self._refine(largest)):
                break
        flat = self._is_zero() if self._line.paths else not any(self.slope.moves)
        if flat and self.slope.step < WIDE and not (self._line.whole or self._trend):
            self._look_for_steps()

    @property
    def _least(self) -> float:
        return self._unit if self._line.whole else _NARROWEST_NOISY if self._line.paths else _NARROWEST

    def _step_near(self, step: float) -> float:
        power = math.floor(math.log2(step / self._unit))
        return math.ldexp(self._unit, max(power, 0) if self._line.whole else power)

    def _measure(self, step: float, one_sided: bool) -> Slope | None:
        both, one = (NEIGHBOURS, NEIGHBOUR) if self._line.whole and step == self._unit else (CENTRAL, ONE_SIDED)
        stencils = (both, one, one.mirrored()) if one_sided else (both,)
        return next(filter(None, (measured(self._gauge, stencil, step) for stencil in stencils)), None)

    def _at_most(self, step: float) -> Slope:
        """At the widest step where the query has values. Two sides at half a step beat one at a whole step."""
        while step >= self._least:
            half = step / 2 >= self._least
            slope = self._measure(step, False) or (half and self._measure(step / 2, False)) or self._measure(step, True)
            if slope:
                return slope
            step /= 4 if step / 4 >= self._least else 2
        line = self._line
        raise Refused(f"`{line.query}` has no values beside {line.label(0)} to compare: {line.obstacle}")

    def _narrow(self) -> None:
        slope = self.slope
        self._stalls = self._stalls + 1 if slope.bias > _SHRINKS * self._least_bias else 0
        self._least_bias = min(self._least_bias, slope.bias)
        self._steadiest = self._steadiest if self._stalls else slope
        if self._stalls < _MOST_STALLS or self._line.whole:
            self.slope = self._at_most(slope.step / 2)
            self._ceiling = self.slope.step
        elif self._steadiest.bias > _ROUGH * max(abs(self._steadiest.value), _ROUGH):
            self._take_trend(self._at_most(WIDE))
        else:  # the solver is rougher than it says
            self.slope = replace(self._steadiest, noise=self._steadiest.error + self._steadiest.bias, bent=False)

    def _look_for_steps(self) -> None:
        """A query that is flat here, but has moved on both sides further out, is a staircase."""
        ends = measured(self._gauge, NEIGHBOURS, 2 * WIDE)
        wide = self._measure(WIDE, one_sided=False) if ends and any(ends.moves) else None
        if wide and all(wide.moves[2:4]) and abs(wide.value) > _ROUGH:
            self._take_trend(wide)

    def _take_trend(self, wide: Slope) -> None:
        self._trend, self.slope = True, wide

    def _sharpen(self, goal: float) -> bool:
        """False if more paths would not help."""
        slope = self.slope
        gain = _MARGIN * slope.error / goal if goal else _MOST_GAIN
        self._gauge.sharpen(slope.offsets[:2], min(max(gain, _LEAST_GAIN), _MOST_GAIN))
        paths, self.slope = self._line.paths, self._at_most(slope.step)
        return self._line.paths > paths or self.slope.noise < slope.noise

    def _refine(self, largest: float) -> bool:
        """Asks once for finer values, where a solver stops at the error that the query itself needs."""
        line, slope = self._line, self.slope
        goal = self._rule.rel_error * (max(abs(slope.value), largest) or 1.0)
        if line.finer or not line.has_plans or slope.noise <= goal or self._is_zero():
            return False
        line.refine(goal * slope.step / _MARGIN)
        self._gauge = gauge_for(line, self._base, self._rule, slope.step)
        self.slope = self._at_most(slope.step)
        return True

    def _is_zero(self) -> bool:
        return is_zero(self.slope.value, self.slope.error, self._rule)

    @property
    def warnings(self) -> list[str]:
        """Of the values on which the slope rests, where the query's own has none of that kind."""
        found = {kind_of_warning(text): "" for text in self._base.warnings}
        for offset in self.slope.offsets:
            for text in self._gauge.warnings(offset):
                found.setdefault(kind_of_warning(text), f"at {self._line.label(offset)}: {text}")
        return [text for text in found.values() if text]

    def answer(self) -> Answer:
        line, slope = self._line, self.slope
        low, high = sorted(line.value_at(end(slope.offsets)) for end in (min, max))
        span = f"from {line.param} = {low:.6g} to {high:.6g}"
        warnings = self.warnings
        if self._trend:
            warnings.append(f"`{line.query}` has steps or a kink in `{line.param}`, so this is only its trend {span}")
        how = f"{self._gauge.manner} of {line.query}" if line.paths else f"computed values of {line.query}"
        summary = f"the slope in logs between {how}, {span}" + ", by whole steps" * line.whole
        answer = Answer(method=self._base.method, summary=summary, paths=line.paths, warnings=tuple(warnings))
        return with_slope(answer, slope.value, slope.error, line.desk.z, self._trend)


def is_zero(slope: float, error: float, rule: StoppingRule) -> bool:
    """Whether the slope cannot be told from 0, though its error would do for a slope of 1."""
    return abs(slope) < _ZERO_ERRORS * error and error <= rule.rel_error


def with_slope(answer: Answer, slope: float, error: float, z: float, trend: bool = False) -> Answer:
    if answer.paths and not trend and abs(slope) < _ZERO_ERRORS * error:
        vague = "the elasticity cannot be told from 0, so it has no small relative error"
        answer = replace(answer, warnings=(*answer.warnings, vague))
    if not slope or (not answer.paths and abs(slope) < error):  # what is left is rounding
        reach = abs(slope) + z * error
        return replace(answer, estimate=Estimate(-math.inf, math.inf), bounds=(-reach, reach))
    return replace(answer, estimate=Estimate(math.log(abs(slope)), error / abs(slope), 1 if slope > 0 else -1))
