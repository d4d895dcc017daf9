"""What `verify` found for one query, as text, HTML or JSON."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from lundberg.api.answer import in_words
from lundberg.api.tables import aligned
from lundberg.api.verification.verdict import Opinion, judge
from lundberg.api.writing.markup import table
from lundberg.compiler.plan import Bound


class Verification:
    """`opinions` has one entry for each method that serves this kind of query, whether it applies or not."""

    def __init__(self, query: str, opinions: Sequence[Opinion], bounds: Sequence[Bound]) -> None:
        self.query, self.opinions, self.bounds = query, tuple(opinions), tuple(bounds)
        self.verdict, self.reason = judge(opinions, bounds)

    def to_json(self) -> dict[str, object]:
        return {
            "query": self.query,
            "verdict": self.verdict,
            "reason": self.reason,
            "methods": [
                opinion.result.to_json() | {"method": opinion.method, "flaw": opinion.flaw or None}
                for opinion in self.opinions
            ],
            "bounds": [
                {"side": bound.side, "log10": bound.log_value / math.log(10), "source": bound.source}
                for bound in self.bounds
            ],
        }

    def __str__(self) -> str:
        header, *rows = self._cells()
        lines = [*(aligned([header, *rows]).splitlines() if rows else ()), *self._notes()]
        return "\n  ".join([self._headline, *lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._notes())
        body = f"<p><strong>{escape(self._headline)}</strong></p>{table(header, rows)}<ul>{notes}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    @property
    def _headline(self) -> str:
        return f"{self.query}: {self.verdict}: {self.reason}"

    def _cells(self) -> list[list[str]]:
        rows = [
            ["method", "value", f"{100 * self.opinions[0].result.confidence:.10g} % interval", "error", "paths", ""]
        ]
        for opinion in self.opinions:
            if (result := opinion.result).decimal is not None:
                paths, status = f"{result.paths:,}" * bool(result.paths), "not counted" * bool(opinion.flaw)
                rows.append([opinion.method, result.text, result.interval_text, result.error_text, paths, status])
        return rows

    def _notes(self) -> Iterator[str]:
        """Each warning stands once, with the methods that give it."""
        yield from (f"bound: {in_words(bound)}" for bound in self.bounds)
        said: dict[str, list[str]] = {}
        for opinion in self.opinions:
            for text in [opinion.flaw] if opinion.flaw else opinion.result.warnings:
                said.setdefault(text.removeprefix(f"{opinion.method} "), []).append(opinion.method)
        yield from (f"{', '.join(methods)}: {text}" for text, methods in said.items())
