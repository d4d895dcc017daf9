"""`lundberg compile`."""

from pathlib import Path
from typing import Annotated

import typer

from lundberg.api.writing.files import require_writable, write_whole
from lundberg.cli.options import ModelPath, Query, Sets, open_model
from lundberg.cli.output import print_file

Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write this .py file instead of printing it.")
]


def compile(model: ModelPath, query: Query = None, sets: Sets = None, output: Output = None) -> None:
    """Write a query's estimator as a Python file."""
    if output:
        require_writable(output, (".py",))
    source = open_model(model, sets).compile(query)
    if output:
        write_whole(output, source.encode())
    else:
        print_file(source)
