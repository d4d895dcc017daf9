"""Answers queries with one set of settings and one crew of workers."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from lundberg.api.answer import Answer, is_distrust
from lundberg.api.boundary import public_errors
from lundberg.api.errors import InternalError, LundbergError, UsageError
from lundberg.api.names import require_param, require_query
from lundberg.api.queries.desk import Desk
from lundberg.api.queries.elasticity.ranking import Sensitivity
from lundberg.api.queries.ledger import Ledger, ask
from lundberg.api.result import Params, Result
from lundberg.api.settings import DEFAULT_REL_ERROR, MOST_POINTS, Settings
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.plan import Shelf
from lundberg.compiler.program import Override, Program
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.execution.workers import Workers
from lundberg.runtime.numerics.arrays import Floats

if TYPE_CHECKING:
    from lundberg.runtime.execution.cluster import Cluster


@dataclass(frozen=True)
class Progress:
    """A run after one more chunk. `expected_paths` changes as the run learns its variance."""

    query: str
    paths: int
    expected_paths: int
    rel_error: float | None


class Session:
    """Use it in a `with`, which ends the workers. `client` is a Dask client or a scheduler's address."""

    def __init__(
        self, settings: Settings, client: object = None, progress: Callable[[Progress], None] | None = None
    ) -> None:
        if client is not None and settings.jobs is not None:
            raise UsageError("ask for local jobs or a cluster, not both")
        self._settings, self._progress, self._shelf = settings, progress, Shelf()
        self._crew: Workers | Cluster = Workers(settings.jobs) if client is None else _cluster(client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._crew.close()

    def results(
        self, program: Program, queries: Sequence[str], over: Mapping[str, Sequence[Override]]
    ) -> Iterator[Result]:
        """One for each query at each point of the grid. A failure is a result too, and an interrupt is the last."""
        for query in queries:
            require_query(program, query)
        for name, values in over.items():
            require_param(program, name)
            if not values:
                raise UsageError(f"the sweep of `{name}` has no values")
        if math.prod(map(len, over.values())) > MOST_POINTS:
            raise UsageError(f"a sweep has at most {MOST_POINTS:,} points")
        # Answers are kept only while a later query may rest on them, as a sweep can have thousands of large programs.
        ledgers: dict[int, Ledger] = {}
        points = list(enumerate(itertools.product(*over.values())))
        for (turn, query), (place, point) in itertools.product(enumerate(queries, 1), points):
            result, ledger = self._result(program, query, dict(zip(over, point, strict=True)), ledgers.pop(place, None))
            if ledger and not all(map(program.is_direct, queries[turn - 1 :])):
                ledgers[place] = ledger
            yield result
            if result.status == "interrupted":
                return

    def sensitivities(self, program: Program, queries: Sequence[str]) -> Iterator[Sensitivity]:
        """Each query's result, with its elasticities unless it has no value. An interrupt is the last."""
        ledger = None
        for query in queries:
            result, ledger = self._result(program, require_query(program, query), {}, ledger)
            usable = result.decimal is not None and result.status != "interrupted"
            found = Sensitivity(result, self._elasticities(ledger, result) if ledger and usable else {})
            yield found
            if any(each.status == "interrupted" for each in found.results):
                return

    def _elasticities(self, ledger: Ledger, result: Result) -> dict[str, Result]:
        """In each param that is one finite number. They share one more time limit."""
        from lundberg.api.queries.elasticity.search import elasticities

        started, query, program = time.monotonic(), result.query, ledger.program
        params = [name for name, value in program.params.items() if np.ndim(value) == 0 and np.isfinite(value)]
        desk, seed = self._desk(query, started), int(self._settings.seed)
        try:
            base = ledger.answer(query, self._rule, desk)
            answers = elasticities(program, query, params, base, self._rule, seed, desk, ask)
        except KeyboardInterrupt:
            answers = dict.fromkeys(params, Answer(ending="interrupted"))
        except Exception as error:
            failure = error if isinstance(error, LundbergError) else InternalError.of(error)
            answers = dict.fromkeys(params, Answer(error=failure))
        seconds = (time.monotonic() - started) / max(len(params), 1)
        doubts = tuple(f"`{query}`: {warning}" for warning in result.warnings if is_distrust(warning))
        found = {}
        for name, answer in answers.items():
            answer = self._noting_lateness(replace(answer, warnings=doubts * bool(answer.paths) + answer.warnings))
            found[name] = Result(f"elasticity({query}, {name})", program.params, answer, self._settings, seconds, False)
        return found

    def _result(
        self, program: Program, query: str, point: Mapping[str, Override], ledger: Ledger | None
    ) -> tuple[Result, Ledger | None]:
        started = time.monotonic()
        params: Params = {**program.params, **{name: _as_given(value) for name, value in point.items()}}
        try:
            with public_errors(program.syntax.source):
                ledger = ledger or Ledger(with_params(program, point) if point else program, int(self._settings.seed))
                params = ledger.program.params
                answer = ledger.answer(query, self._rule, self._desk(query, started))
        except LundbergError as error:
            answer = Answer(error=error)
        except KeyboardInterrupt:
            answer = Answer(ending="interrupted")
        except Exception as error:
            answer = Answer(error=InternalError.of(error))
        answer, seconds = self._noting_lateness(answer), time.monotonic() - started
        return Result(query, params, answer, self._settings, seconds, program.is_probability(query)), ledger

    @property
    def _rule(self) -> StoppingRule:
        return StoppingRule(self._settings.rel_error or DEFAULT_REL_ERROR, self._settings.paths)

    def _desk(self, query: str, started: float) -> Desk:
        def observe(tally: Tally, expected: int) -> None:
            if self._progress:
                estimate = tally.estimate()
                known = estimate.rel_error if estimate and math.isfinite(estimate.rel_error) else None
                self._progress(Progress(query, tally.roots, expected, known))

        return Desk(self._settings, started + self._settings.max_seconds, self._crew, observe, self._shelf)

    def _noting_lateness(self, answer: Answer) -> Answer:
        if answer.ending != "out_of_time":
            return answer
        aim = "precision" if self._settings.paths is None else "number of paths"
        late = f"the limit of {self._settings.max_seconds:g} seconds came before the {aim} asked for"
        return replace(answer, warnings=(*answer.warnings, late))


def _cluster(client: object) -> Cluster:
    from lundberg.runtime.execution.cluster import Cluster

    if not (isinstance(client, str) or hasattr(client, "wait_for_workers")):
        raise UsageError(f"`client` must be a distributed.Client or a scheduler's address, not {client!r}")
    with public_errors():
        return Cluster(client)


def _as_given(value: Override) -> float | Floats | str:
    """A swept value, to label a point whose model cannot be built."""
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return str(value)
