"""Gives each param to the scores or to differences, and brings them all to one goal.

That goal is set by the largest elasticity, so params that matter little cost little.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import LundbergError, ModelError, Refused, TimeLimit
from lundberg.api.queries.desk import Ask, Desk, branch
from lundberg.api.queries.elasticity.differences import WIDE, Differencing, is_zero, with_slope
from lundberg.api.queries.elasticity.line import ParamLine, differs
from lundberg.api.queries.elasticity.scoring import Scoring
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.program import Program
from lundberg.runtime.execution.driver import Ending, StoppingRule
from lundberg.runtime.spec import Estimate

_PARAMS, _SCORES = 3, 4  # the branches of a seed for the params' lines, and for the run that they share
_VAGUE = 0.25  # the relative error from which the query may be 0
_BORROWED = 0.85  # the share of a scored param's error that the differences in it may take
_ROUNDING = 1e-6  # an elasticity that the scores' tables could not show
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
    answers, lines = dict[str, Answer](), dict[str, ParamLine]()
    for param in params:
        with _failing_into(answers, program, param):
            _require_logarithms(program, query, param, base)
            line = ParamLine(program, query, param, branch(seed, _PARAMS, list(program.params).index(param)), desk, ask)
            if reason := _why_none(line):
                answers[param] = Answer(_EXACTLY_0, method="exact", summary=reason)
            else:
                lines[param] = line
    if lines:
        own_seed = branch(seed, _SCORES, *map(list(program.params).index, lines))
        answers |= _Slopes(program, lines, base, rule, desk).answers(own_seed)
    return {param: answers[param] for param in params}


@contextmanager
def _failing_into(answers: dict[str, Answer], program: Program, param: str) -> Iterator[None]:
    try:
        with public_errors(program.syntax.source):
            yield
    except (ModelError, Refused, TimeLimit) as error:
        answers[param] = Answer(error=error)


class _Slopes:
    def __init__(
        self, program: Program, lines: Mapping[str, ParamLine], base: Answer, rule: StoppingRule, desk: Desk
    ) -> None:
        self._program, self._lines, self._base, self._rule, self._desk = program, lines, base, rule, desk
        self._scoring: Scoring | None = None
        self._searches: dict[str, Differencing] = {}
        self._answers: dict[str, Answer] = {}
        self._interrupted = False

    def answers(self, seed: int) -> dict[str, Answer]:
        with suppress(TimeLimit), public_errors(self._program.syntax.source):
            self._scoring = Scoring.of(self._lines, self._base, self._rule, seed, self._desk)
        self._begin_differences()
        if scoring := self._scoring:
            self._settle_differences(share=0.5)
            self._settle_scores(scoring)
            self._begin_differences()
        self._settle_differences(share=1.0)
        return self._answers | {param: self._scored_answer(param) for param in self._scored}

    @property
    def _scored(self) -> Mapping[str, Mapping[str, float]]:
        return self._scoring.others if self._scoring else {}

    def _begin_differences(self) -> None:
        """For each param without a score, and each whose score needs a slope that differences cannot give."""
        while True:
            for param, others in list(self._scored.items()):
                if self._scoring and any(map(self._has_no_slope, others)):
                    del self._scoring.others[param]
            if not (waiting := [p for p in self._lines if p not in {*self._scored, *self._searches, *self._answers}]):
                return
            for place, param in enumerate(waiting):
                line = self._lines[param]
                line.desk = self._desk.with_share(min(1.0, 2 / (len(waiting) - place)))
                if self._interrupted:
                    self._answers[param] = Answer(ending="interrupted")
                    continue
                with _failing_into(self._answers, self._program, param):
                    self._searches[param] = Differencing(line, self._base, self._rule)

    def _has_no_slope(self, param: str) -> bool:
        return self._searches[param].is_trend if param in self._searches else param in self._answers

    def _settle_differences(self, share: float) -> None:
        waiting, largest = [param for param in self._searches if param not in self._answers], self._largest()
        for place, param in enumerate(waiting):
            search, desk = self._searches[param], self._desk.with_share(share * min(1.0, 2 / (len(waiting) - place)))
            ending: Ending = "done"
            try:
                if not self._interrupted:
                    with public_errors(self._program.syntax.source):
                        search.settle(largest, desk, self._allowed(param))
            except TimeLimit:
                ending = "out_of_time"
            except KeyboardInterrupt:
                self._interrupted = True
            except LundbergError as error:
                self._answers[param] = Answer(error=error)
                del self._searches[param]
                continue
            self._answers[param] = replace(search.answer(), ending="interrupted" if self._interrupted else ending)
        self._begin_differences()

    def _settle_scores(self, scoring: Scoring) -> None:
        while scoring.ending == "done" and not self._interrupted:
            scoring.keep_affordable({param: self._goal(param) for param in scoring.others})
            with public_errors(self._program.syntax.source):
                if not (scoring.others and scoring.grow(self._shortfall(), self._desk)):
                    scoring.others = {
                        param: each for param, each in scoring.others.items() if not scoring.doubts(param)
                    }
                    return
        self._interrupted |= scoring.ending == "interrupted"

    def _slope(self, param: str) -> tuple[float, float, float]:
        """Of a scored param: its value, the score's error, and the error of the differences that it needs."""
        assert self._scoring
        value, error = self._scoring.reading(param)
        slopes = [(amount, self._searches[other].slope) for other, amount in self._scored[param].items()]
        value += sum(amount * slope.value for amount, slope in slopes)
        return value, error, math.hypot(*(amount * slope.error for amount, slope in slopes))

    def _largest(self) -> float:
        """A size that some elasticity surely has, where there are several."""
        sizes = [abs(search.slope.value) - 2 * search.slope.error for search in self._searches.values()]
        sizes += [abs(value) - 2 * math.hypot(*errors) for value, *errors in map(self._slope, self._scored)]
        return max(0.0, *sizes) if len(sizes) > 1 else 0.0

    def _goal(self, param: str) -> float:
        """The error that a scored param should have."""
        value, *errors = self._slope(param)
        error = math.hypot(*errors)
        may_be_zero = is_zero(value, error, replace(self._rule, rel_error=math.inf))
        return self._rule.rel_error * max(abs(value), self._largest(), may_be_zero)

    def _allowed(self, other: str) -> float:
        """The error that a param's differences may have, for the scored params that need them."""
        needs = ((param, len(each), abs(each[other])) for param, each in self._scored.items() if other in each)
        return min((_BORROWED * self._goal(p) / math.sqrt(n) / amount for p, n, amount in needs), default=math.inf)

    def _shortfall(self) -> float:
        def of(param: str) -> float:
            (_, own, borrowed), goal = self._slope(param), self._goal(param)
            return own**2 / (goal**2 - min(borrowed, _BORROWED * goal) ** 2)

        return max(map(of, self._scored))

    def _scored_answer(self, param: str) -> Answer:
        assert self._scoring
        if self._scoring.is_idle(param):
            summary = f"{param} changes only the units of time or of the walks"
            return with_slope(Answer(method="exact", summary=summary), 0.0, _ROUNDING, self._desk.z)
        (value, *errors), others = self._slope(param), self._scored[param]
        borrowed = [self._answers[other] for other in others]
        summary = f"the mean score of the likelihood ratio, on paths of {self._lines[param].query}"
        answer = Answer(
            ending=next((each.ending for each in borrowed if each.ending != "done"), self._scoring.ending),
            method=self._base.method,
            summary=summary + f", with the differences in {' and '.join(others)}" * bool(others),
            paths=self._scoring.tally.roots,
            warnings=(*self._scoring.doubts(param), *(w for other in others for w in self._searches[other].warnings)),
        )
        return with_slope(answer, value, math.hypot(*errors), self._desk.z)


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
    if line.is_idle(1 / abs(line.value) if line.whole else WIDE):
        return f"{line.query} does not depend on {line.param} here"
    return ""
