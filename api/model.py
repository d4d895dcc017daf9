"""A loaded model, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from html import escape
from itertools import islice
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from lundberg.api.boundary import public_errors
from lundberg.api.errors import Interrupted, UsageError
from lundberg.api.gallery import located
from lundberg.api.queries.session import Progress, Session
from lundberg.api.result import Result
from lundberg.api.settings import MOST_POINTS, Settings, chosen_seed, path_count, require_method
from lundberg.api.tables import Check, Checks, Sweep
from lundberg.compiler import pipeline
from lundberg.compiler.lowering import lower
from lundberg.compiler.plan import Budget, Plan
from lundberg.compiler.program import Program
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import listing, nearest, quote
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event

if TYPE_CHECKING:
    from lundberg.api.queries.conditional import PathSample
    from lundberg.api.queries.explain import Explanation

Value = str | float | ArrayLike  # a str is a formula, as in `--set`


def load(path: str | os.PathLike[str], /, **params: Value) -> Model:
    """Reads a model file, or a shipped example by its name.

    Each keyword overrides a param with a number, an array or a formula in a string.
    """
    with public_errors():
        source = Source.read(located(path))
        return Model(source, parse(source), params)


def loads(text: str, /, **params: Value) -> Model:
    """Like `load`, from the model's text. `csv(...)` then looks in the working directory."""
    with public_errors():
        source = Source(text)
        return Model(source, parse(source), params)


class Model:
    """A model with values for its params. It never changes; `with_params` gives another."""

    def __init__(self, source: Source, syntax: tree.Model, overrides: Mapping[str, Value]) -> None:
        self.source = source
        self._syntax, self._overrides = syntax, deepcopy(dict(overrides))
        with public_errors(source):
            self.program = lower(syntax, self._overrides)

    @property
    def queries(self) -> tuple[str, ...]:
        return tuple(self.program.queries)

    @property
    def params(self) -> Mapping[str, float | Floats]:
        return dict(self.program.params)

    def with_params(self, /, **params: Value) -> Model:
        return Model(self.source, self._syntax, self._overrides | params)

    def run(
        self,
        query: str | None = None,
        *,
        rel_error: float | None = None,
        paths: float | None = None,
        max_seconds: float = 60.0,
        confidence: float = 0.95,
        seed: int | None = None,
        method: str = "auto",
        jobs: int | None = None,
        client: object = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Result:
        """Answers a query, which needs no name if it is the only one.

        The run ends at `rel_error` (0.01 by default) or after `paths` paths. If `max_seconds` pass first, the result
        has the estimate so far and the status "out_of_time". `client` is a Dask client or a scheduler's address.
        """
        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        (result,) = self._results(query, {}, Session(settings, client, progress))
        if result.error:
            raise result.error
        return result

    def sweep(
        self,
        query: str | None = None,
        over: Mapping[str, Iterable[Value]] | None = None,
        /,
        *,
        rel_error: float | None = None,
        paths: float | None = None,
        max_seconds: float = 60.0,
        confidence: float = 0.95,
        seed: int | None = None,
        method: str = "auto",
        jobs: int | None = None,
        client: object = None,
        progress: Callable[[Progress], None] | None = None,
        **params: Iterable[Value],
    ) -> Sweep:
        """Runs a query at every combination of the params' values. A point that fails has its `error` set.

        A param that shares its name with a setting goes in the mapping `over`.
        """
        grid = {name: _listed(name, values) for name, values in {**(over or {}), **params}.items()}
        if not grid:
            raise UsageError("name a param and its values, as in sweep('ruin', u=[10, 100])")
        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        return self._results(query, grid, Session(settings, client, progress))

    def check(self, *queries: str, method: str = "auto") -> Checks:
        """The assumptions behind these queries, or behind all."""
        require_method(method)
        with public_errors(self.source):
            return Checks(
                Check(query, finding.name, finding.status, finding.detail)
                for query in map(self.require_query, queries or self.queries)
                for finding in pipeline.check_query(self.program, query, self.rebuild, method)
            )

    def explain(self, query: str | None = None, tilt: ArrayLike | None = None) -> Explanation:
        """The derivation of the query's estimator. A `tilt`, with a number for each walk, is rated as well."""
        from lundberg.api.queries.explain import explain, quick_estimate
        from lundberg.compiler.derivation.subject import Subject

        subject = Subject(self._syntax, self._overrides, self.program, quick_estimate)
        with public_errors(self.source):
            return explain(subject, self.require_query(query), tilt)

    def paths(
        self, query: str | None = None, n: int = 20, *, seed: int | None = None, max_seconds: float = 60.0
    ) -> PathSample:
        """Paths drawn from the model's law given the query's event, each up to its hit."""
        from lundberg.api.queries.conditional import draw_paths

        with public_errors(self.source):
            return draw_paths(self, query, n, Settings(chosen_seed(seed), max_seconds=max_seconds))

    def plan(self, query: str, method: str, budget: Budget) -> Plan:
        """The compiler's plan for any query but a `solve`."""
        with public_errors(self.source):
            return pipeline.plan_query(self.program, query, self.rebuild, method, budget)

    def rebuild(self, params: Mapping[str, float]) -> Program:
        return lower(self._syntax, {**self._overrides, **params})

    def is_probability(self, query: str) -> bool:
        asked = self.program.queries[query]
        return isinstance(asked, Event) and asked.value is None

    def require_query(self, name: str | None) -> str:
        """The name if the model has it; for None, that of the only query."""
        if name is None and len(self.queries) == 1:
            return self.queries[0]
        if name is None and self.queries:
            raise UsageError(f"name one of the queries {listing(self.queries, 'or')}")
        return _known("query", name or "", self.queries)

    def require_param(self, name: str) -> str:
        return _known("param", name, tuple(self.params))

    def __repr__(self) -> str:
        return f"<Model {self.source.path} with queries {', '.join(self.queries)}>"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.source.text)}</pre>"

    def _results(self, query: str | None, grid: Mapping[str, list[Value]], session: Session) -> Sweep:
        with session:
            results = Sweep(session.results(self, [self.require_query(query)], grid), list(grid))
        if results[-1].status == "interrupted":
            raise Interrupted(results)
        return results


def _known(kind: str, name: str, names: tuple[str, ...]) -> str:
    if name in names:
        return name
    if not names:
        raise UsageError(f"the model has no {kind}")
    close = nearest(str(name), names)
    hint = f"did you mean `{close}`?" if close else f"it has {listing(names)}"
    raise UsageError(f"the model has no {kind} {quote(str(name))}; {hint}")


def _listed(name: str, values: Iterable[Value]) -> list[Value]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise UsageError(f"the sweep of `{name}` needs a list of values; `with_params` sets a single one")
    return list(islice(values, MOST_POINTS + 1))  # one too many is refused later
