"""Lists of results and of checks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from itertools import compress, groupby
from typing import TYPE_CHECKING

from lundberg.api.result import Result, param_text
from lundberg.api.writing.markup import csv_text, table
from lundberg.compiler.plan import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep(list[Result]):
    """Results in the order run. `over` names the params that vary, the last one fastest."""

    def __init__(self, results: Iterable[Result] = (), over: Sequence[str] = ()) -> None:
        super().__init__(results)
        self.over = tuple(over)

    def plot(self) -> Figure:
        """Each query against the swept param, with its interval and the asymptotic formula."""
        from lundberg.api.display.plots import sweep_figure

        return sweep_figure(self, self.over)

    def to_csv(self) -> str:
        columns = list(dict.fromkeys(column for result in self for column in result))
        return csv_text(columns, ([result.get(column) for column in columns] for result in self))

    def point(self, result: Result) -> str:
        return ", ".join(f"{name} = {param_text(result.params[name])}" for name in self.over)

    def label(self, result: Result) -> str:
        return f"{result.query} at {self.point(result)}" if self.over else result.query

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """A header and rows for people to read."""
        interval = f"{100 * self[0].confidence:.10g} % interval" if self else "interval"
        rows = [
            [
                result.query,
                *(param_text(result.params[name]) for name in self.over),
                result.text,
                result.interval_text,
                result.error_text,
                result.method or "",
                f"{result.paths:,}" if result.paths else "",
                "warning" * bool(result.warnings) if result.status == "done" else result.status.replace("_", " "),
            ]
            for result in self
        ]
        header = ["query", *self.over, "value", interval, "error", "method", "paths", "status"]
        filled = [any(row[place] for row in rows) for place in range(len(header))]
        return list(compress(header, filled)), [list(compress(row, filled)) for row in rows]

    def __repr__(self) -> str:
        header, rows = self.cells()
        return aligned([header, *rows])

    def _repr_html_(self) -> str:
        header, rows = self.cells()
        noted = ([*row, str(result["message"])] for row, result in zip(rows, self, strict=True))
        return table([*header, ""], noted)


@dataclass(frozen=True)
class Check:
    """One assumption behind one query, with the evidence for the verdict."""

    query: str
    name: str
    status: Status
    detail: str


class Checks(list[Check]):
    def __repr__(self) -> str:
        lines = []
        for query, checks in groupby(self, key=lambda check: check.query):
            lines += [query, *(f"  {check.status:<8} {check.name}: {check.detail}" for check in checks)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return table(("query", "assumption", "status", "detail"), map(astuple, self))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
