"""`lundberg run`."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING, Annotated

import typer

import lundberg
from lundberg.api.errors import InternalError, ModelError, Refused, UsageError
from lundberg.api.settings import Settings, chosen_seed, path_count
from lundberg.api.writing.files import require_writable, write_whole
from lundberg.cli import options
from lundberg.cli.output import error_records, gravest, print_file, print_json, tell, tell_error

if TYPE_CHECKING:
    from lundberg.api.model import Model
    from lundberg.api.queries.elasticity.ranking import Sensitivity
    from lundberg.api.result import Result
    from lundberg.api.tables import Sweep


def run(
    model: options.ModelPath,
    query: options.Queries = None,
    sets: options.Sets = None,
    sweep: options.Sweeps = None,
    sensitivity: options.WithSensitivity = False,
    rel_error: options.RelError = None,
    paths: options.PathCount = None,
    max_seconds: options.MaxSeconds = 60,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = None,
    method: options.Method = "auto",
    tilt: Annotated[
        str | None, typer.Option("--tilt", metavar="VECTOR", help="Simulate with your own tilt, such as 0.2 or [1, 0].")
    ] = None,
    jobs: options.Jobs = None,
    cluster: options.ClusterAddress = None,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")] = None,
) -> int:
    """Answer a model's queries."""
    from lundberg.api.names import require_tilt

    if as_json and as_csv:
        raise UsageError("ask for --json or --csv, not both")
    settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
    grid = options.grid_beside(sweep, sets, sensitivity)
    for path, suffixes in ((plot, options.PICTURES), (report, (".html", ".htm"))):
        if path:
            require_writable(path, suffixes)

    loaded = options.open_model(model, sets, max_seconds)
    settings = replace(settings, tilt=require_tilt(loaded.program, options.tilt_numbers(tilt)))
    queries = options.chosen_queries(loaded, query)
    as_text, found = not (as_json or as_csv), list["Sensitivity"]()
    if sensitivity:
        found = _gather_sensitivities(loaded, queries, settings, cluster, as_text)
        results = lundberg.Sweep(each.result for each in found)
    else:
        results = _gather(loaded, queries, grid, settings, cluster, as_text)
    rows = lundberg.Sweep(result for each in found for result in each.results) or results
    # A param without an elasticity says why, and does not fail the others.
    status = _exit_status([row for row in rows if row.query in queries or type(row.error) is not Refused], settings)
    command = _command(model, [("--query", query), ("--set", sets), ("--sweep", sweep)], settings)
    command += " --sensitivity" * sensitivity
    status = _write_files(loaded, results, found, settings, command, plot, report) or status
    if as_json:
        print_json(_document(model, settings, results, found))
    elif as_csv:
        print_file(rows.to_csv())
    return status


def _write_files(
    model: Model,
    results: Sweep,
    found: list[Sensitivity],
    settings: Settings,
    command: str,
    plot: Path | None,
    report: Path | None,
) -> int:
    """Returns an exit status and never raises, since the numbers are still worth printing."""
    try:
        if plot:
            from lundberg.api.display.plots import picture
            from lundberg.api.display.sensitivity_plot import sensitivity_figure

            figure = sensitivity_figure([(each.result, each) for each in found]) if found else results.plot()
            write_whole(plot, picture(figure, plot.suffix))
        if report:
            from lundberg.api.report import report_html

            stopped = any(result.status == "interrupted" for result in (found[-1].results if found else results))
            page = report_html(model, results, settings, command, derive=not stopped, sensitivities=found)
            write_whole(report, page.encode(errors="backslashreplace"))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        failure = error if isinstance(error, UsageError) else InternalError.of(error)
        tell_error(failure)
        return failure.exit_status
    return 0


def _gather(
    model: Model, queries: list[str], grid: dict[str, list[str]], settings: Settings, cluster: str | None, as_text: bool
) -> Sweep:
    from lundberg.api.queries.session import Session
    from lundberg.cli.progress import Bar

    results = lundberg.Sweep(over=list(grid))
    with Bar() as bar, Session(settings, cluster, bar.show) as session:
        for result in session.results(model.program, queries, grid):
            bar.clear()
            if as_text and not grid:
                _print_result(result)
            _tell_troubles(result, results)
            results.append(result)
    if as_text and grid:
        print(results)
        if any(result.paths for result in results):
            print(f"seed {settings.seed}")
    return results


def _gather_sensitivities(
    model: Model, queries: list[str], settings: Settings, cluster: str | None, as_text: bool
) -> list[Sensitivity]:
    from lundberg.api.queries.session import Session
    from lundberg.cli.progress import Bar

    found, told = [], lundberg.Sweep()
    with Bar() as bar, Session(settings, cluster, bar.show) as session:
        for each in session.sensitivities(model.program, queries):
            bar.clear()
            if as_text:
                _print_result(each.result)
                if each.result.decimal is not None:
                    print(indent(str(each), "    "), flush=True)
            for result in each.results:
                _tell_troubles(result, told)
                told.append(result)
            found.append(each)
    return found


def _print_result(result: Result) -> None:
    if result.error:
        return
    cost = f"{result.paths:,} paths, seed {result.seed}, " if result.paths else ""
    print(result)
    if result.method:
        print(f"  {result.summary}\n  {result.method}: {cost}{result.seconds:.2f} s", flush=True)


def _tell_troubles(result: Result, earlier: Sweep) -> None:
    subject = earlier.label(result)
    for warning in result.warnings:
        tell(f"warning: {subject}: {warning}")
    if result.status == "interrupted":
        tell(f"warning: {subject}: interrupted")
    if isinstance(result.error, ModelError):
        if all(str(result.error) != str(other.error) for other in earlier):
            tell_error(result.error, subject if earlier.over else "")
    elif result.error:
        tell_error(result.error, subject)


def _exit_status(results: list[Result], settings: Settings) -> int:
    # A doubtful value lacks the precision that was asked for, unless only a number of paths was.
    endings = {"interrupted": 130, "out_of_time": 3, "doubtful": 3 if settings.paths is None else 0}
    statuses = {result.error.exit_status if result.error else endings.get(result.status, 0) for result in results}
    return gravest(statuses)


def _document(model: str, settings: Settings, results: Sweep, found: list[Sensitivity]) -> dict[str, object]:
    distinct = {str(result.error): result.error for result in results if result.error}
    errors = [record for error in distinct.values() for record in error_records(error)]
    if all(isinstance(result.error, ModelError) for result in results) and not results.over:
        return {"errors": errors}
    records = [result.to_json() for result in results]
    for record, sensitivity in zip(records, found, strict=False):
        record["sensitivity"] = sensitivity.to_json()
    return {
        "version": lundberg.__version__,
        "model": model,
        "seed": settings.seed,
        "results": records,
        **({"errors": errors} if errors else {}),
    }


def _command(model: str, repeated: list[tuple[str, list[str] | None]], settings: Settings) -> str:
    """The call that gives these numbers again. Workers and outputs have no bearing on them."""
    words = ["lundberg", "run", model, *(word for flag, values in repeated for v in values or () for word in (flag, v))]
    defaults = Settings(settings.seed)
    for name in ("rel_error", "paths", "max_seconds", "confidence", "method"):
        if getattr(settings, name) != getattr(defaults, name):
            words += [f"--{name.replace('_', '-')}", str(getattr(settings, name))]
    if settings.tilt:
        words += ["--tilt", str(list(settings.tilt))]
    return shlex.join([*words, "--seed", str(settings.seed)])
