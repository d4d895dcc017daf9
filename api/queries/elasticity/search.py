"""Chooses each param's step and number of paths.

A step is halved while its bias shows beside the noise, and doubled while the noise is too large; after that only more
paths help. A bias that halving does not shrink means steps or a kink, and the answer is then the trend across them.
Several params share one goal, which is set by the largest elasticity, so those that matter little cost little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import LundbergError, ModelError, Refused, TimeLimit
from lundberg.api.queries.desk import Ask, Desk, branch
from lundberg.api.queries.elasticity.gauges import gauge_for
from lundberg.api.queries.elasticity.line import ParamLine, differs
from lundberg.api.queries.elasticity.stencils import CENTRAL, NEIGHBOUR, NEIGHBOURS, ONE_SIDED, Slope, measured
from lundberg.api.queries.logbook import kind_of_warning
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.program import Program
from lundberg.runtime.execution.driver import Ending, StoppingRule
from lundberg.runtime.spec import Estimate

_PARAMS = 3  # the branch of a seed for the params' lines
_NARROW, _WIDE, _WIDEST = 2**-10, 2**-4, 2**-2  # the first step for a computed query and a simulated one, and the last
_NARROWEST, _NARROWEST_NOISY = 2**-24, 2**-14
_DIGITS = 1e-6  # the relative error at which a computed elasticity is good enough
_SHRINKS, _MOST_STALLS = 0.7, 5  # a smooth bias falls to a quarter, once the step is inside the nearest feature
_ROUGH = 1e-4  # a bias above this that does not shrink is no solver's rounding
# Factors on the noise in one round. The margin exceeds the noise's own uncertainty, so a run seldom ends by luck.
_MARGIN, _LEAST_GAIN, _MOST_GAIN = 1.2, 1.2, 4.0
_MOST_ROUNDS = 60
_ZERO_ERRORS = 4
_VAGUE = 0.25  # the relative error from which the query may be 0
_EXACTLY_0 = Estimate(-math.inf)


def elasticities(
    program: Program,
    query: str,
    params: Sequence[str],
    base: Answer,
    rule: StoppingRule,
    seed: int,
    desk: Desk,
    ask: Ask,
) -> dict[str, Answer]:
    """`base` is the query's own answer. A param that fails has an answer with its `error`."""
    answers, searches = dict[str, Answer](), dict[str, _Differencing]()
    for place, param in enumerate(params):
        try:
            with public_errors(program.syntax.source):
                _require_logarithms(program, query, param, base)
                own = desk.with_share(min(1.0, 2 / (len(params) - place)))
                line = ParamLine(
                    program, query, param, branch(seed, _PARAMS, list(program.params).index(param)), own, ask
                )
                if reason := _why_none(line):
                    answers[param] = Answer(_EXACTLY_0, method="exact", summary=reason)
                else:
                    searches[param] = _Differencing(line, base, rule)
        except (ModelError, Refused, TimeLimit) as error:
            answers[param] = Answer(error=error)
    largest = max((abs(search.slope.value) - 2 * search.slope.error for search in searches.values()), default=0.0)
    ending: Ending = "done"
    for place, (param, search) in enumerate(searches.items()):
        try:
            if ending != "interrupted":
                with public_errors(program.syntax.source):
                    search.settle(largest * (len(params) > 1), desk.with_share(min(1.0, 2 / (len(searches) - place))))
                ending = "done"
        except TimeLimit:
            ending = "out_of_time"
        except KeyboardInterrupt:
            ending = "interrupted"
        except LundbergError as error:
            answers[param] = Answer(error=error)
            continue
        answers[param] = replace(search.answer(), ending=ending)
    return {param: answers[param] for param in params}


def _require_logarithms(program: Program, query: str, param: str, base: Answer) -> None:
    if base.ending == "interrupted":
        raise KeyboardInterrupt
    estimate = base.estimate
    if not (estimate and math.isfinite(estimate.log_value) and estimate.rel_error < _VAGUE):
        kind = Refused if base.ending == "done" else TimeLimit
        raise kind(f"`{query}` is infinite or cannot be told from 0, so it has no change in per cent")
    value = float(program.params[param])
    if not math.isfinite(value):
        raise Refused(f"`{param}` is infinite, so it has no change in per cent; give it a finite value")
    if not value and differs(program, with_params(program, {param: 0}), query, param):
        raise Refused(f"`{param}` is too small for a double; write it as a power, and vary the exponent")


def _why_none(line: ParamLine) -> str:
    if not line.value:
        return f"{line.param} is 0, which no change in per cent moves"
    if line.is_idle(1 / abs(line.value) if line.whole else _WIDE):
        return f"{line.query} does not depend on {line.param} here"
    return ""


class _Differencing:
    """Steps are powers of two: as they stand, or as numbers of whole units."""

    def __init__(self, line: ParamLine, base: Answer, rule: StoppingRule) -> None:
        assert base.estimate
        self._line, self._base, self._rule = line, base, rule
        self._unit = 1 / abs(line.value) if line.whole else 1.0
        self._ceiling = self._step_near(_WIDEST if base.paths else _WIDE)
        self._stalls, self._least_bias, self._trend = 0, math.inf, False
        # This step balances a solver's error, which it divides, against a bias that grows with its square.
        step = self._step_near(_WIDE if base.paths else min(max(base.estimate.rel_error**0.25, _NARROW), _WIDE))
        if line.whole and not base.paths:
            step = self._ceiling = self._unit
        if not line.whole and line.has_stairs(_WIDE):
            step, self._trend = 2 * _WIDE, True
        self._gauge = gauge_for(line, base, rule, step)
        self.slope = self._steadiest = self._at_most(step)
        if line.paths and not (base.paths or line.whole or self._trend):  # only the model's own value can be computed
            self._ceiling, self.slope = _WIDEST, self._at_most(_WIDE)

    def settle(self, largest: float, desk: Desk) -> None:
        """Until the error is small beside the slope, or beside `largest`. If it is cut short, `slope` stays valid."""
        self._line.desk = desk
        for _ in range(_MOST_ROUNDS):
            slope, simulated = self.slope, bool(self._line.paths)
            goal = (self._rule.rel_error if simulated else _DIGITS) * max(abs(slope.value), largest * simulated)
            tolerated = slope.noise / 2 if simulated else max(goal, slope.noise)
            if slope.bent and slope.bias > tolerated and not self._trend and slope.step > self._least:
                self._narrow()
            elif slope.error <= goal or self._is_zero() or (self._trend and slope.bias > slope.noise):
                break
            elif not self._trend and slope.noise > goal and slope.step < self._ceiling and not slope.bent:
                wider = self._measure(2 * slope.step, one_sided=True)
                self.slope = wider if wider and wider.noise < slope.noise else slope
                self._ceiling = self._ceiling if self.slope is wider else slope.step
            elif not (simulated and self._rule.paths is None and self._sharpen(goal)):
                break
        flat = self._is_zero() if self._line.paths else not any(self.slope.moves)
        if flat and self.slope.step < _WIDE and not (self._line.whole or self._trend):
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
            self._take_trend(self._at_most(_WIDE))
        else:  # the solver is rougher than it says
            self.slope = replace(self._steadiest, noise=self._steadiest.error + self._steadiest.bias, bent=False)

    def _look_for_steps(self) -> None:
        """A query that is flat here, but has moved on both sides further out, is a staircase."""
        ends = measured(self._gauge, NEIGHBOURS, 2 * _WIDE)
        wide = self._measure(_WIDE, one_sided=False) if ends and any(ends.moves) else None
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

    def _is_zero(self) -> bool:
        """Whether the slope cannot be told from 0, though its error would do for a slope of 1."""
        slope = self.slope
        return abs(slope.value) < _ZERO_ERRORS * slope.error and slope.error <= self._rule.rel_error

    def answer(self) -> Answer:
        line, slope = self._line, self.slope
        low, high = sorted(line.value_at(end(slope.offsets)) for end in (min, max))
        span = f"from {line.param} = {low:.6g} to {high:.6g}"
        found = {kind_of_warning(text): "" for text in self._base.warnings}
        for offset in slope.offsets:
            for text in self._gauge.warnings(offset):
                found.setdefault(kind_of_warning(text), f"at {line.label(offset)}: {text}")
        warnings = [text for text in found.values() if text]
        error = slope.error
        if self._trend:
            warnings.append(f"`{line.query}` has steps or a kink in `{line.param}`, so this is only its trend {span}")
        elif line.paths and abs(slope.value) < _ZERO_ERRORS * error:
            warnings.append("the elasticity cannot be told from 0, so it has no small relative error")
        how = f"{self._gauge.manner} of {line.query}" if line.paths else f"computed values of {line.query}"
        summary = f"the slope in logs between {how}, {span}" + ", by whole steps" * line.whole
        answer = Answer(method=self._base.method, summary=summary, paths=line.paths, warnings=tuple(warnings))
        if not slope.value or (not line.paths and abs(slope.value) < error):  # what is left is rounding
            reach = abs(slope.value) + line.desk.z * error
            return replace(answer, estimate=Estimate(-math.inf, math.inf), bounds=(-reach, reach))
        size = abs(slope.value)
        return replace(answer, estimate=Estimate(math.log(size), error / size, 1 if slope.value > 0 else -1))
