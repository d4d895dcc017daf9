"""Runs one query by each method in turn, within one time limit."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from lundberg.api.boundary import public_errors
from lundberg.api.errors import ModelError, Refused, WorkerError
from lundberg.api.queries.session import Progress, Session
from lundberg.api.result import Interrupted, Result
from lundberg.api.settings import Settings
from lundberg.api.verification.record import Verification
from lundberg.api.verification.verdict import ROUGHEST, Opinion, estimate_of, flaw_of
from lundberg.compiler.bounds.search import bounds_of
from lundberg.compiler.methods.choice import OTHER_KIND
from lundberg.compiler.methods.table import METHODS
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Bound, Budget
from lundberg.compiler.program import Decay, Program
from lundberg.runtime.spec import OutOfTime

_SHARE = 0.5  # of the time that is left, for each method; most need less, and those that `auto` prefers come first
_LEAST_SECONDS = 1e-3  # a time limit is positive, also after a method has overrun its share
_TRIAL_SHARE, _TRIAL_SECONDS = 0.1, 1.5  # a run is judged hopeless no sooner than the shorter of these
_ENDLESS_SECONDS = 600  # stands for no time limit in that judgement
_BOUND_SECONDS = 1.0

_Watcher = Callable[[Progress], None]


def verify(program: Program, query: str, settings: Settings, client: object, progress: _Watcher | None) -> Verification:
    """Raises the query's error if no method has a value."""
    deadline, opinions = time.monotonic() + settings.max_seconds, list[Opinion]()
    methods = _methods(program, query, settings.method)
    for method in methods:
        seconds = max((_SHARE if len(methods) > 1 else 1) * (deadline - time.monotonic()), _LEAST_SECONDS)
        # Plain paths need no analysis of the model, so they can test a proof that the probability is 0 or 1.
        proofs = not (method == "plain" and program.is_probability(query))
        own = replace(settings, method=method, max_seconds=seconds, proofs=proofs)
        with Session(own, client, _Patience(seconds, progress)) as session:
            (result,) = session.results(program, [query], {})
        if result.status == "interrupted":
            raise Interrupted([*(opinion.result for opinion in opinions), result])
        if isinstance(result.error, ModelError | WorkerError):
            raise result.error
        if OTHER_KIND not in str(result.error) and not any(_is_same(result, o.result) for o in opinions):
            opinions.append(Opinion("exact" if result.method == "exact" else method, result, flaw_of(result)))
    errors = [opinion.result.error for opinion in opinions if opinion.result.error]
    if len(errors) == len(opinions):
        refusals = Refused("; ".join(dict.fromkeys(map(str, errors))))
        raise next((error for error in errors if type(error) is not Refused), refusals)
    return Verification(query, opinions, _bounds(program, query, opinions, settings.seed))


def _methods(program: Program, query: str, asked: str) -> list[str]:
    """The one that is asked for comes first. A decay rate is a limit, which no method simulates."""
    if isinstance(program.queries[query], Decay):
        return ["exact"]
    names = [method.name for method in METHODS if method.simulates or asked != "simulate"]
    return sorted(names, key=lambda name: name != asked)


def _is_same(result: Result, earlier: Result) -> bool:
    """As where a proof answers whichever method is asked for."""
    computed = result.decimal is not None and not result.paths
    return computed and (result.decimal, result.summary) == (earlier.decimal, earlier.summary)


def _bounds(program: Program, query: str, opinions: list[Opinion], seed: int) -> tuple[Bound, ...]:
    if not (program.is_probability(query) and program.is_direct(query)):
        return ()
    claims = [estimate_of(opinion.result).log_value for opinion in opinions if not opinion.flaw]
    deadline = time.monotonic() + _BOUND_SECONDS
    with public_errors(program.syntax.source):
        return bounds_of(
            problem_of(program, query, Budget(int(seed), deadline)), min(claims, default=-math.inf), deadline
        )


class _Patience:
    """Ends a run whose error, at its present pace, will be too large to count when its time is up."""

    def __init__(self, seconds: float, progress: _Watcher | None) -> None:
        self._deadline = time.monotonic() + min(seconds, _ENDLESS_SECONDS)
        self._trial, self._progress = min(_TRIAL_SHARE * seconds, _TRIAL_SECONDS), progress
        self._since, self._paths = 0.0, math.inf

    def __call__(self, progress: Progress) -> None:
        if self._progress:
            self._progress(progress)
        now = time.monotonic()
        if progress.paths <= self._paths:  # the first run, or the next of a search
            self._since = now
        self._paths, spent, whole = progress.paths, now - self._since, max(self._deadline, now) - self._since
        if spent > self._trial and (progress.rel_error or 1.0) * math.sqrt(spent / whole) > ROUGHEST:
            raise OutOfTime
