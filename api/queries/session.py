"""Answers queries with one set of settings and one crew of workers."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from lundberg.api.answer import Answer, carry_out
from lundberg.api.boundary import public_errors
from lundberg.api.errors import InternalError, LundbergError, UsageError
from lundberg.api.names import require_param, require_query
from lundberg.api.queries.solve import Inversion
from lundberg.api.result import Params, Result
from lundberg.api.settings import DEFAULT_REL_ERROR, MOST_POINTS, Settings
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget, Plan
from lundberg.compiler.program import Override, Program, Solve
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
        self._settings, self._progress = settings, progress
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
        for query, point in itertools.product(queries, itertools.product(*over.values())):
            result = self._result(program, query, dict(zip(over, point, strict=True)))
            yield result
            if result.status == "interrupted":
                return

    def _result(self, program: Program, query: str, point: Mapping[str, Override]) -> Result:
        started = time.monotonic()
        params: Params = {**program.params, **{name: _as_given(value) for name, value in point.items()}}
        try:
            with public_errors(program.syntax.source):
                if point:
                    program = with_params(program, point)
                    params = program.params
                answer = self._answer(program, query, started + self._settings.max_seconds)
        except LundbergError as error:
            answer = Answer(error=error)
        except KeyboardInterrupt:
            answer = Answer(ending="interrupted")
        except Exception as error:
            answer = Answer(error=InternalError.of(error))
        if answer.ending == "out_of_time":
            answer = replace(answer, warnings=(*answer.warnings, self._late()))
        return Result(query, params, answer, self._settings, time.monotonic() - started, program.is_probability(query))

    def _answer(self, program: Program, query: str, deadline: float) -> Answer:
        settings = self._settings
        rule = StoppingRule(settings.rel_error or DEFAULT_REL_ERROR, settings.paths)
        budget = Budget(int(settings.seed), deadline)

        def observe(tally: Tally, expected: int) -> None:
            if self._progress:
                estimate = tally.estimate()
                known = estimate.rel_error if estimate and math.isfinite(estimate.rel_error) else None
                self._progress(Progress(query, tally.roots, expected, known))

        def run(plan: Plan, rule: StoppingRule, seed: int) -> Answer:
            return carry_out(plan, rule, seed, deadline, self._crew, observe)

        asked = program.queries[query]
        if isinstance(asked, Solve):
            return Inversion(program, asked, settings.method, rule, settings.confidence, budget, run).answer()
        return run(plan_query(program, query, settings.method, budget, settings.proofs), rule, budget.seed)

    def _late(self) -> str:
        aim = "precision" if self._settings.paths is None else "number of paths"
        return f"the limit of {self._settings.max_seconds:g} seconds came before the {aim} asked for"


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
