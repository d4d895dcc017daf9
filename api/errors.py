"""The exceptions that callers see."""

from __future__ import annotations

from collections.abc import Iterable

from lundberg.dsl.diagnostics import Diagnostic, render


class LundbergError(Exception):
    """The base of the package's errors. `exit_status` is what the command ends with."""

    exit_status = 1


class ModelError(LundbergError):
    """The model is wrong. Each diagnostic has a file, line, column, message and hint."""

    exit_status = 2

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return render(self.diagnostics)


class UsageError(LundbergError, ValueError):
    """The call is wrong: an unknown query, a setting out of range, a file that cannot be written."""

    exit_status = 2


class WorkerError(LundbergError):
    """A cluster does not answer or has another version, or workers keep dying."""

    exit_status = 2


class Refused(LundbergError):
    """An assumption fails and no valid method is left."""


class NoSolution(Refused):
    """No value of a `solve` query's param gives its level."""


class TimeLimit(LundbergError):
    """Time ran out before there was any estimate."""

    exit_status = 3


class InternalError(LundbergError):
    """A fault in Lundberg itself. The exception behind it is the `__cause__`."""

    exit_status = 70

    @staticmethod
    def of(cause: Exception) -> InternalError:
        error = InternalError(f"internal error: {type(cause).__name__}: {' '.join(str(cause).split())[:300]}")
        error.__cause__ = cause
        return error
