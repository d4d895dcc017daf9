"""Asks Lundberg one question, and judges its answer."""

import math
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NoReturn

import lundberg
from studies.hunt.question import Question, Truth

Verdict = Literal["right", "declined", "wrong", "crashed"]
VERDICTS: tuple[Verdict, ...] = ("right", "declined", "wrong", "crashed")
STANDARD_ERRORS = 4
_SLACK = 1.5  # by which an answer's error may exceed the one that was asked for
_CROWDING = 10  # Lundberg's own limit is on the clock, so it is set far enough out to let a busy machine finish


@dataclass(frozen=True)
class Terms:
    rel_error: float = 0.03
    cpu_seconds: float = 10
    method: str = "auto"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    detail: str
    simulated: bool = False
    cpu_seconds: float = 0.0
    grid_miss: float | None = None  # a grid's true error over its stated one, if the truth is fine enough to tell


class _Overrun(BaseException):
    """Not an `Exception`, which Lundberg would report as its own fault."""


def outcome_of(question: Question, seed: int, terms: Terms) -> Outcome:
    started, simulated, miss = time.process_time(), False, None
    verdict: Verdict
    try:
        with _cpu_limit(terms.cpu_seconds), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            model = lundberg.loads(question.text)
            result = model.run(
                model.queries[-1],
                rel_error=terms.rel_error,
                max_seconds=_CROWDING * terms.cpu_seconds,
                seed=seed,
                method=terms.method,
                jobs=1,
            )
        (verdict, detail), simulated = judged(result, question.truth, terms.rel_error), result.paths > 0
        miss = grid_miss(result, question.truth)
    except _Overrun:
        verdict, detail = "declined", "out of time"
    except lundberg.LundbergError as error:
        verdict = "crashed" if isinstance(error, lundberg.InternalError) else "declined"
        detail = f"{type(error).__name__}: {' '.join(str(error).split())}"
    noise = [warning for warning in caught if issubclass(warning.category, RuntimeWarning)]
    if noise and verdict != "wrong":
        verdict, detail = "crashed", f"RuntimeWarning: {noise[0].message} at {noise[0].filename}:{noise[0].lineno}"
    return Outcome(verdict, detail, simulated, time.process_time() - started, miss)


def judged(result: lundberg.Result, truth: Truth, asked: float) -> tuple[Verdict, str]:
    error = result.rel_error or 0.0
    off = _log_ratio(result.decimal, truth.log_value)
    detail = f"{result.text} ± {error:.2%} by {result.method}, truth {written(truth)}"
    if result.warnings or result.status != "done":
        return "declined", f"{detail}: {result.warnings[0] if result.warnings else result.status}"
    if not abs(off) <= STANDARD_ERRORS * math.hypot(error, truth.error):
        return "wrong", detail
    return ("right", detail) if error <= _SLACK * asked else ("declined", f"{detail}: too rough")


def grid_miss(result: lundberg.Result, truth: Truth) -> float | None:
    if result.method != "grid" or result.status != "done" or not result.rel_error or truth.error > result.rel_error:
        return None
    return abs(_log_ratio(result.decimal, truth.log_value)) / result.rel_error


def written(truth: Truth) -> str:
    return f"{Decimal(truth.log_value).exp():.5g}"


def _log_ratio(value: Decimal | None, log_truth: float) -> float:
    if value is None or value.is_nan() or value < 0:
        return math.inf
    log_value = float(value.ln())
    return 0.0 if log_value == log_truth else log_value - log_truth


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def overrun(*_: object) -> NoReturn:
        raise _Overrun

    before = signal.signal(signal.SIGPROF, overrun)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
