"""A loaded model, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from html import escape
from itertools import islice
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from lundberg.api.boundary import public_errors
from lundberg.api.errors import UsageError
from lundberg.api.gallery import located
from lundberg.api.names import require_query, require_tilt
from lundberg.api.queries.elasticity.ranking import Sensitivity
from lundberg.api.queries.grounds import findings
from lundberg.api.queries.session import Progress, Session
from lundberg.api.result import Interrupted, Result
from lundberg.api.settings import MOST_POINTS, Settings, chosen_seed, path_count, require_method
from lundberg.api.tables import Check, Checks, Sweep
from lundberg.compiler.lowering.model import lower, with_params
from lundberg.compiler.pipeline import compile_query
from lundberg.compiler.program import Override, Program
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source
from lundberg.runtime.numerics.arrays import Floats

if TYPE_CHECKING:
    from lundberg.api.queries.conditional import PathSample
    from lundberg.api.queries.explain import Explanation
    from lundberg.api.verification.record import Verification


def load(path: str | os.PathLike[str], /, **params: Override) -> Model:
    """Reads a model file, or a shipped example by its name.

    Each keyword overrides a param with a number, an array or a formula in a string.
    """
    with public_errors():
        source = Source.read(located(path))
    return loaded(source, params)


def loads(text: str, /, **params: Override) -> Model:
    """Like `load`, from the model's text. `csv(...)` then looks in the working directory."""
    with public_errors():
        source = Source(text)
    return loaded(source, params)


def loaded(source: Source, params: Mapping[str, Override]) -> Model:
    with public_errors(source):
        return Model(lower(parse(source), deepcopy(params)))


class Model:
    """A model with values for its params. It never changes; `with_params` gives another."""

    def __init__(self, program: Program) -> None:
        self.program, self.source = program, program.syntax.source

    @property
    def queries(self) -> tuple[str, ...]:
        return tuple(self.program.queries)

    @property
    def params(self) -> Mapping[str, float | Floats]:
        return dict(self.program.params)

    def with_params(self, /, **params: Override) -> Model:
        with public_errors(self.source):
            return Model(with_params(self.program, deepcopy(params)))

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
        tilt: ArrayLike | None = None,
        jobs: int | None = None,
        client: object = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Result:
        """Answers a query, which needs no name if it is the only one.

        The run ends at `rel_error` (0.01 by default) or after `paths` paths. If `max_seconds` pass first, the result
        has the estimate so far and the status "out_of_time". `client` is a Dask client or a scheduler's address.
        A `tilt`, with a number for each walk, is simulated in place of the best one, and a poor one gives a warning.
        """
        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        settings = replace(settings, tilt=require_tilt(self.program, tilt))
        (result,) = self._results(query, {}, Session(settings, client, progress))
        if result.error:
            raise result.error
        return result

    def sweep(
        self,
        query: str | None = None,
        over: Mapping[str, Iterable[Override]] | None = None,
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
        **params: Iterable[Override],
    ) -> Sweep:
        """Runs a query at every combination of the params' values. A point that fails has its `error` set.

        A param that shares its name with a setting goes in the mapping `over`.
        """
        grid = {name: _listed(name, values) for name, values in {**(over or {}), **params}.items()}
        if not grid:
            raise UsageError("name a param and its values, as in sweep('ruin', u=[10, 100])")
        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        return self._results(query, grid, Session(settings, client, progress))

    def sensitivity(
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
    ) -> Sensitivity:
        """A query's elasticity in each scalar param, the largest first. `rel_error` is a share of the largest."""
        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        with Session(settings, client, progress) as session:
            (found,) = session.sensitivities(self.program, [require_query(self.program, query)])
        if any(result.status == "interrupted" for result in found.results):
            raise Interrupted(found.results)
        if found.result.error:
            raise found.result.error
        return found

    def verify(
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
    ) -> Verification:
        """Answers a query by every method that applies, with `method` first. They share `max_seconds`."""
        from lundberg.api.verification.poll import verify

        settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
        return verify(self.program, require_query(self.program, query), settings, client, progress)

    def check(self, *queries: str, method: str = "auto") -> Checks:
        """The assumptions behind these queries, or behind all."""
        require_method(method)
        with public_errors(self.source):
            return Checks(
                Check(query, finding.name, finding.status, finding.detail)
                for query in (require_query(self.program, name) for name in queries or self.queries)
                for finding in findings(self.program, query, method)
            )

    def explain(self, query: str | None = None, tilt: ArrayLike | None = None) -> Explanation:
        """The derivation of the query's estimator. A `tilt`, with a number for each walk, is rated as well."""
        from lundberg.api.queries.explain import explain

        with public_errors(self.source):
            return explain(self.program, require_query(self.program, query), tilt)

    def compile(self, query: str | None = None) -> str:
        """The query's plain estimator, as the source of a Python file that needs only NumPy and SciPy."""
        with public_errors(self.source):
            return compile_query(self.program, require_query(self.program, query))

    def paths(
        self, query: str | None = None, n: int = 20, *, seed: int | None = None, max_seconds: float = 60.0
    ) -> PathSample:
        """Paths drawn from the model's law given the query's event, each up to its hit."""
        from lundberg.api.queries.conditional import draw_paths

        with public_errors(self.source):
            return draw_paths(self.program, query, n, Settings(chosen_seed(seed), max_seconds=max_seconds))

    def __repr__(self) -> str:
        return f"<Model {self.source.path} with queries {', '.join(self.queries)}>"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.source.text)}</pre>"

    def _results(self, query: str | None, grid: Mapping[str, list[Override]], session: Session) -> Sweep:
        with session:
            results = Sweep(session.results(self.program, [require_query(self.program, query)], grid), list(grid))
        if results[-1].status == "interrupted":
            raise Interrupted(results)
        return results


def _listed(name: str, values: Iterable[Override]) -> list[Override]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise UsageError(f"the sweep of `{name}` needs a list of values; `with_params` sets a single one")
    return list(islice(values, MOST_POINTS + 1))  # one too many is refused later
