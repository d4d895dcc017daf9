"""Errors as data, and the one place that renders them."""

from __future__ import annotations

import difflib
import itertools
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_EXCERPT_WIDTH = 100
_MOST_CANDIDATES = 1_000


@dataclass(frozen=True)
class Diagnostic:
    """One mistake. Lines and columns count from 1, and `width` characters of `source_line` are at fault."""

    file: str
    line: int
    column: int
    message: str
    hint: str
    source_line: str = ""
    width: int = 1


class InvalidModel(Exception):
    """A model that cannot be used, with every mistake that was found in it."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return render(self.diagnostics)


class Unplaced(Exception):
    """A mistake found by code that does not know where in the model it stands. A caller adds the place."""

    def __init__(self, message: str, hint: str) -> None:
        super().__init__(message, hint)
        self.message, self.hint = message, hint


def render(diagnostics: Diagnostic | Iterable[Diagnostic]) -> str:
    """Plain text: for each mistake its place, the line with a caret under it, and the hint."""
    return "\n\n".join(map(_render, [diagnostics] if isinstance(diagnostics, Diagnostic) else diagnostics))


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for."""
    by_folded = {candidate.casefold(): candidate for candidate in itertools.islice(known, _MOST_CANDIDATES)}
    matches = difflib.get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.66)
    return by_folded[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str], otherwise: str) -> str:
    """A hint with the nearest known name, if one is near."""
    match = nearest(name, known)
    return f"did you mean {quote(match)}?" if match else otherwise


def listing(items: Iterable[str], conjunction: str = "and", most: int = 12) -> str:
    """Words for a message: `a`, `b` and `c`."""
    quoted = [quote(item) for item in items]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f"{', '.join(quoted[:-1])} {conjunction} {quoted[-1]}" if len(quoted) > 1 else "".join(quoted)


def quote(text: str) -> str:
    """The user's text for a message: short, on one line, and without control characters."""
    text = _printable(" ".join(text.split()))
    return f"`{text}`" if len(text) <= 60 else f"`{text[:57]}...`"


def _render(diagnostic: Diagnostic) -> str:
    lines = [f"{diagnostic.file}:{diagnostic.line}:{diagnostic.column}: error: {diagnostic.message}"]
    if diagnostic.source_line.strip():
        before, marked, after = _excerpt(diagnostic)
        number = f"{diagnostic.line:>4}"
        lines.append(f"{number} | {before}{marked}{after}".rstrip())
        lines.append(f"{' ' * len(number)} | {' ' * _cells(before)}{'^' * max(1, _cells(marked))}")
    if diagnostic.hint:
        lines.append(f"  hint: {diagnostic.hint}")
    return "\n".join(lines)


def _excerpt(diagnostic: Diagnostic) -> tuple[str, str, str]:
    """The text before, at and after the mistake, with a long line cut down to the part around it."""
    text, start = diagnostic.source_line, diagnostic.column - 1
    first = 0 if len(text) <= _EXCERPT_WIDTH else max(0, start - _EXCERPT_WIDTH // 2)
    last = first + _EXCERPT_WIDTH
    end = min(start + diagnostic.width, last)
    before = ("..." if first else "") + text[first:start]
    after = text[end:last] + ("..." if last < len(text) else "")
    return _printable(before), _printable(text[start:end]), _printable(after)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _cells(text: str) -> int:
    """The width on a terminal."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
