"""The commands, and the one place where an error becomes an exit status."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import lundberg
from lundberg.api.errors import InternalError, LundbergError, UsageError
from lundberg.cli.check import check
from lundberg.cli.compile import compile
from lundberg.cli.examples import examples
from lundberg.cli.explain import explain
from lundberg.cli.lsp import lsp
from lundberg.cli.output import error_records, print_json, tell_error
from lundberg.cli.paths import paths
from lundberg.cli.run import run
from lundberg.cli.verify import verify

# Plain help, since importing rich would double its time.
app = typer.Typer(rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})
for command in (run, verify, check, explain, compile, paths, examples, lsp):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(
    ctx: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Rare-event probabilities from a short model file. Try: lundberg run cramer_lundberg"""
    if version:
        print(f"lundberg {lundberg.__version__}")
        raise typer.Exit
    if ctx.invoked_subcommand is None:
        print(ctx.get_help(), file=sys.stderr)
        raise typer.Exit(UsageError.exit_status)


def execute(words: Sequence[str]) -> int:
    """Runs one command line and returns its exit status. A command returns its own, or None for 0."""
    try:
        status = typer.main.get_command(app).main(list(words), "lundberg", standalone_mode=False)
    except typer.Abort:
        return 130
    except typer.TyperException as mistake:
        return _fail(UsageError(f"{mistake.format_message().rstrip('.')} (see --help)"), words)
    except LundbergError as error:
        return _fail(error, words)
    except BrokenPipeError:
        raise
    except Exception as error:
        return _fail(InternalError.of(error), words)
    return int(status or 0)


def _fail(error: LundbergError, words: Sequence[str]) -> int:
    if "--json" in words:
        print_json({"errors": error_records(error)})
    if "--json" not in words or isinstance(error, InternalError):
        tell_error(error)
    return error.exit_status
