"""A model's text, and places in it."""

from __future__ import annotations

import bisect
import os
import re
from dataclasses import dataclass
from pathlib import Path

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Diagnostic, InvalidModel, Unplaced
from lundberg.dsl.files import read_text, unify_lines


@dataclass(frozen=True, slots=True)
class Span:
    """Offsets into the text, from the first character to just past the last."""

    start: int
    end: int


class Source:
    """`path` names the text in messages, and `csv(...)` looks for its files beside it."""

    def __init__(self, text: str, path: str | os.PathLike[str] | None = None) -> None:
        self.text = unify_lines(text)
        self.path = "<model>" if path is None else os.fspath(path)
        self.folder = Path(self.path).absolute().parent
        self._line_starts = [0, *(match.end() for match in re.finditer("\n", self.text))]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Source:
        """Raises `InvalidModel` for a file that is missing, too large or not text."""
        try:
            return cls(read_text(Path(path), limits.MODEL_BYTES, pipes=True), path)
        except Unplaced as problem:
            raise InvalidModel([Diagnostic(os.fspath(path), 1, 1, problem.message, problem.hint)]) from None

    def line(self, number: int) -> str:
        if not 1 <= number <= len(self._line_starts):
            return ""
        start = self._line_starts[number - 1]
        end = self.text.find("\n", start)
        return self.text[start : end if end >= 0 else None]

    def site(self, span: Span) -> tuple[int, int]:
        """The line and column, from 1, at which the span starts."""
        line = bisect.bisect_right(self._line_starts, span.start)
        return line, span.start - self._line_starts[line - 1] + 1

    def offset(self, site: tuple[int, int]) -> int:
        """Of a line and a column, from 1."""
        line, column = site
        return self._line_starts[line - 1] + column - 1 if line <= len(self._line_starts) else len(self.text)

    def excerpt(self, span: Span) -> str:
        return self.text[span.start : span.end]

    def diagnostic(self, span: Span, message: str, hint: str) -> Diagnostic:
        return self.diagnostic_at(self.site(span), message, hint, max(1, span.end - span.start))

    def diagnostic_at(self, site: tuple[int, int], message: str, hint: str, width: int = 1) -> Diagnostic:
        line, column = site
        return Diagnostic(self.path, line, column, message, hint, self.line(line), width)


class Mistake(Exception):
    """A mistake at a place in the text being read. It becomes a `Diagnostic` where the source is at hand."""

    def __init__(self, span: Span, message: str, hint: str) -> None:
        super().__init__(span, message, hint)
        self.span, self.message, self.hint = span, message, hint
