"""One query's elasticity in each param."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from lundberg.api.result import Result, param_text
from lundberg.api.tables import Sweep, aligned
from lundberg.api.writing.markup import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(Mapping[str, Result]):
    """From each scalar param to its elasticity, the largest in size first. `result` is the query's own."""

    def __init__(self, result: Result, elasticities: Mapping[str, Result]) -> None:
        self.result = result
        order = sorted(elasticities, key=lambda name: 1 if math.isnan(x := elasticities[name].value) else -abs(x))
        self._elasticities = {name: elasticities[name] for name in order}

    def __getitem__(self, param: str) -> Result:
        return self._elasticities[param]

    def __iter__(self) -> Iterator[str]:
        return iter(self._elasticities)

    def __len__(self) -> int:
        return len(self._elasticities)

    @property
    def results(self) -> list[Result]:
        """The query's own, and then its elasticities."""
        return [self.result, *self.values()]

    def plot(self) -> Figure:
        """A bar for each param, with its interval."""
        from lundberg.api.display.sensitivity_plot import sensitivity_figure

        return sensitivity_figure([(self.result, self)])

    def to_csv(self) -> str:
        return Sweep(self.results).to_csv()

    def to_json(self) -> list[dict[str, object]]:
        """A result's keys and `param` for each, less the `params` that all share."""
        rows = ({"param": name, **result.to_json()} for name, result in self.items())
        return [{key: value for key, value in row.items() if key != "params"} for row in rows]

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """A header and rows for people to read."""
        header = ["param", "value", "elasticity", f"{100 * self.result.confidence:.10g} % interval", ""]
        rows = [
            [name, param_text(result.params[name]), result.text, result.interval_text, _remark(result)]
            for name, result in self.items()
        ]
        return header, rows

    def __repr__(self) -> str:
        header, rows = self.cells()
        return aligned([header, *rows]) if rows else "the model has no param with a single finite number"

    def _repr_html_(self) -> str:
        return table(*self.cells())


def _remark(result: Result) -> str:
    if result.status != "done":
        return result.status.replace("_", " ")
    if result.warnings:
        return "warning"
    if result.rel_error == 0:
        return result.summary
    return "by whole steps" * result.summary.endswith("whole steps")
