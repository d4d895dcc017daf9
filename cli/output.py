"""What goes to the terminal: results on standard output, and all else on standard error."""

import io
import json
import os
import sys
import traceback
from collections.abc import Container, Mapping

from lundberg.api.errors import InternalError, LundbergError, ModelError

_BY_GRAVITY = (130, 70, 2, 1, 3)


def gravest(statuses: Container[int]) -> int:
    """Of the queries' exit statuses, the one that is the command's."""
    return next((status for status in _BY_GRAVITY if status in statuses), 0)


def print_json(document: Mapping[str, object]) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_file(text: str) -> None:
    """Text that other programs will read is UTF-8, whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)
    print(text, end="")


def tell(text: str) -> None:
    sys.stdout.flush()
    print(text, file=sys.stderr)


def tell_error(error: LundbergError, subject: str = "") -> None:
    if isinstance(error, ModelError):
        tell(f"{subject}:\n{error}" if subject else str(error))
        return
    message = f"error: {subject}: {error}" if subject else f"error: {error}"
    if not isinstance(error, InternalError):
        tell(message)
    elif os.environ.get("LUNDBERG_DEBUG"):
        tell("".join(traceback.format_exception(error.__cause__)))
    else:
        tell(f"{message} (LUNDBERG_DEBUG=1 shows where)")


def error_records(error: LundbergError) -> list[dict[str, object]]:
    if isinstance(error, ModelError):
        return [
            {"file": d.file, "line": d.line, "column": d.column, "message": d.message, "hint": d.hint}
            for d in error.diagnostics
        ]
    return [{"file": None, "line": None, "column": None, "message": str(error), "hint": None}]
