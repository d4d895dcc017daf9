"""Elasticities as bars."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lundberg.api.display.plots import Picture, finished
from lundberg.api.result import Result, param_text

_MOST_BARS = 25
_RAISES, _LOWERS = "C3", "C0"


def sensitivity_figure(panels: Sequence[tuple[Result, Mapping[str, Result]]]) -> Figure:
    """A panel for each query's result, with its elasticities by param from the top down."""
    heights = [1.1 + 0.32 * min(max(len(each), 1), _MOST_BARS) for _, each in panels]
    figure = Picture(figsize=(7.5, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=[height - 0.9 for height in heights])
    for place, panel in enumerate(panels):
        _panel(figure.add_subplot(grid[place]), *panel)
    finished(figure)
    for axes in figure.axes:
        axes.grid(False, axis="y")
    return figure


def _panel(axes: Axes, own: Result, elasticities: Mapping[str, Result]) -> None:
    query, shown = own.query, list(elasticities.items())[:_MOST_BARS]
    axes.set_title(f"{query} = {own.text}", loc="left")
    if len(shown) < len(elasticities):
        axes.set_title(f"{len(elasticities) - len(shown)} smaller ones not drawn", loc="right", size="small")
    ends = [0.0]
    for row, (_, result) in enumerate(shown):
        value = 0.0 if math.isnan(result.value) else result.value
        low, high = result.interval or (value, value)
        axes.barh(row, value, 0.62, color=_RAISES if value > 0 else _LOWERS, alpha=0.8, zorder=2)
        axes.hlines(row, low, high, color="0.15", linewidth=1.2, zorder=3)
        text = result.text if result.paths or result.decimal is None else f"{value:.4g}"
        text += "" if result.status in ("done", "failed") else f" ({result.status.replace('_', ' ')})"
        tip, gap, side = (low, -4, "right") if value < 0 else (high, 4, "left")
        axes.annotate(text, (tip, row), (gap, 0), textcoords="offset points", ha=side, va="center", size="small")
        ends += [low, high]
    room = 0.14 * (max(ends) - min(ends)) or 1.0  # for the labels
    axes.set_xlim(min(ends) - room * (min(ends) < 0 or not any(ends)), max(ends) + room)
    axes.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    axes.set_yticks(range(len(shown)), [f"{name} = {param_text(result.params[name])}" for name, result in shown])
    axes.axvline(0, color="0.25", linewidth=0.8, zorder=4)
    axes.set_xlabel(f"per cent by which {query} changes when the param grows by one per cent")
