"""`%%lundberg NAME`, a notebook cell that holds a model. Its line takes the flags of `lundberg run`."""

import keyword
import shlex
from collections.abc import Iterator
from typing import Annotated

import typer
from IPython.core.error import UsageError as CellError
from IPython.core.interactiveshell import InteractiveShell
from IPython.display import display

import lundberg
from lundberg.api.errors import LundbergError, UsageError
from lundberg.api.model import Model, loaded
from lundberg.api.queries.session import Session
from lundberg.api.settings import Settings, chosen_seed, path_count
from lundberg.cli import options
from lundberg.dsl.source import Source

_app = typer.Typer(rich_markup_mode=None, add_completion=False)


def register(shell: InteractiveShell) -> None:
    def cell(line: str, text: str) -> None:
        """Loads a model into the variable NAME, and answers its queries. `--help` lists the flags."""
        try:
            typer.main.get_command(_app).main(shlex.split(line), "%%lundberg", standalone_mode=False, obj=(shell, text))
        except typer.TyperException as mistake:
            raise CellError(f"{mistake.format_message().rstrip('.')} (see --help)") from None
        except (LundbergError, ValueError) as error:  # which a notebook shows without a traceback
            raise CellError(str(error)) from None

    shell.register_magic_function(cell, "cell", "lundberg")


@_app.command()
def _cell(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The variable that gets the model.")],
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
    jobs: options.Jobs = None,
    cluster: options.ClusterAddress = None,
    no_run: Annotated[bool, typer.Option("--no-run", help="Only load the model.")] = False,
) -> None:
    """Load the cell's model, and show its answers."""
    if not name.isidentifier() or keyword.iskeyword(name):
        raise UsageError(f"{name!r} cannot be a Python variable; write `%%lundberg model`")
    settings = Settings(chosen_seed(seed), rel_error, path_count(paths), max_seconds, confidence, method, jobs)
    grid = options.grid_beside(sweep, sets, sensitivity)
    shell, text = context.obj
    # The blank line stands for the cell's first, so that errors name the lines that the notebook shows.
    model = shell.user_ns[name] = loaded(Source(f"\n{text}", f"<{name}>"), options.assignments("--set", sets))
    if not no_run and (query or model.queries):
        with Session(settings, cluster) as session:
            for shown in _answers(session, model, options.chosen_queries(model, query), grid, sensitivity):
                display(shown)  # type: ignore[no-untyped-call]


def _answers(
    session: Session, model: Model, queries: list[str], grid: dict[str, list[str]], sensitivity: bool
) -> Iterator[object]:
    if sensitivity:
        for found in session.sensitivities(model.program, queries):
            yield lundberg.Sweep([found.result])
            if any(result.decimal is not None for result in found.values()):
                yield from (found, found.plot())
        return
    yield (results := lundberg.Sweep(session.results(model.program, queries, grid), list(grid)))
    if grid and any(result.decimal is not None for result in results):
        yield results.plot()
