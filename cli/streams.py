"""Standard output and error that cannot fail, so that a full disk or a closed stream loses no result."""

import io
import os
import sys
from contextlib import suppress
from typing import IO, TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Guard(io.RawIOBase):
    """Writes to a stream until that fails, and from then on to the spare one, if there is one."""

    def __init__(self, stream: TextIO | None, spare: "Guard | None" = None) -> None:
        self._stream: IO[bytes] | None = getattr(stream.buffer, "raw", stream.buffer) if stream else None
        self._spare = spare
        self.failure: str | None = None

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno() if self._stream else super().fileno()

    def write(self, data: "ReadableBuffer") -> int:
        if self._stream is None:
            self.failure = "it is closed"
        elif self.failure is None:
            try:
                return self._stream.write(data)
            except BrokenPipeError:
                self._stream = self._spare = None  # the reader has left, as `head` does, and wants no more
                raise
            except OSError as error:
                self.failure = error.strerror or str(error)
        return self._spare.write(data) if self._spare else memoryview(data).nbytes


def guard_streams() -> Guard:
    """Replaces both streams, and returns the guard of standard output."""
    for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
        if stream is None:  # else the next file to be opened would take its number
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    errors = Guard(sys.stderr)
    output = Guard(sys.stdout, spare=errors)
    sys.stdout, sys.stderr = _as_text(output, sys.stdout, output.isatty()), _as_text(errors, sys.stderr, True)
    return output


def _as_text(guard: Guard, stream: TextIO | None, by_lines: bool) -> TextIO:
    # Names and formulas may not fit the terminal's encoding.
    encoding = stream.encoding if stream else "utf-8"
    return io.TextIOWrapper(io.BufferedWriter(guard), encoding, "backslashreplace", line_buffering=by_lines)
