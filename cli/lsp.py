"""`lundberg lsp`."""

from typing import Annotated

import typer


def lsp(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Serve an editor on standard input and output."""
    from lundberg.api.editor.server import server

    server.start_io()  # some editors pass `--stdio` unasked
