"""Results as pictures. Figures are made without pyplot, so no window opens and no global state changes.

A log axis is drawn as a linear axis of log10 values, since matplotlib's own ends at 1e-308.
"""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lundberg.api.result import Result, param_text
from lundberg.api.writing.digits import brief
from lundberg.runtime.numerics.arrays import Floats

_MOST_LEGEND_ENTRIES = 12
_DECADES = 3  # over which a linear axis would flatten all but the largest values


class Picture(Figure):
    """A figure that a notebook shows although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return picture(self, ".png")


def picture(figure: Figure, suffix: str) -> bytes:
    out = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "lundberg"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(out, format=suffix.lstrip(".").lower(), dpi=130)
    return out.getvalue()


def image_tag(figure: Figure, description: str) -> str:
    data = base64.b64encode(picture(figure, ".png")).decode()
    return f'<img alt="{escape(description)}" style="max-width:100%" src="data:image/png;base64,{data}">'


def finished(figure: Figure) -> Figure:
    """Gives the panels one look, and keeps dollar signs in a model's names from being read as formulas."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.6)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    return figure


def sweep_figure(results: Sequence[Result], over: Sequence[str]) -> Figure:
    """A panel for each query. The param with the most values runs along it, and the others pick the curve."""
    queries = list(dict.fromkeys(result.query for result in results))
    along = max(over, key=lambda name: len({param_text(result.params[name]) for result in results}), default=None)
    columns = min(len(queries), 2 if along else 3)
    rows = math.ceil(len(queries) / columns)
    size = (7.5, 4.6) if along and columns == 1 else ((5.2 if along else 3.0) * columns, 3.4 * rows)
    figure = Picture(figsize=size, layout="constrained")
    for place, query in enumerate(queries, 1):
        own = [result for result in results if result.query == query]
        _panel(figure.add_subplot(rows, columns, place), own, along, [name for name in over if name != along])
    return finished(figure)


def _panel(axes: Axes, results: list[Result], along: str | None, others: list[str]) -> None:
    first = results[0]
    axes.set_title(first.query, loc="left")
    logarithmic = _needs_logs(results)
    curves: dict[str, list[tuple[float, Result]]] = {}
    for x, result in zip(_positions(axes, results, along), results, strict=True):
        name = ", ".join(f"{other} = {param_text(result.params[other])}" for other in others)
        curves.setdefault(name, []).append((x, result))
    handles, missing = {}, 0
    for place, (name, points) in enumerate(curves.items()):
        points.sort(key=lambda point: point[0])
        xs, colour = [x for x, _ in points], f"C{place % 10}"
        value, low, high, asymptote = np.array([_heights(result, logarithmic) for _, result in points]).T
        missing += int(np.isnan(value).sum())
        if np.isnan(value).all():
            continue
        axes.fill_between(xs, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.vlines(xs, low, high, color=colour, linewidth=1)
        simulated = any(result.paths for _, result in points)
        label = name or (f"estimate, with its {100 * first.confidence:.10g} % interval" if simulated else "computed")
        (handles[label],) = axes.plot(xs, value, "o-", color=colour, markersize=4, linewidth=1.4)
        if np.isfinite(asymptote).any():
            style = "--" if along else "x"
            axes.plot(xs, asymptote, style, color=colour if others else "0.25", linewidth=1, zorder=3)
            handles["asymptotic formula"] = axes.plot([], [], style, color="0.25", linewidth=1)[0]
    _widen_if_constant(axes)
    if logarithmic:
        _label_as_logs(axes)
    if missing:
        axes.set_title(f"{missing} not drawn: no value{', or 0' * logarithmic}", loc="right", size="small", color="C3")
    if 0 < len(handles) <= _MOST_LEGEND_ENTRIES:
        labels = sorted(handles, key=lambda label: label == "asymptotic formula")
        axes.legend([handles[label] for label in labels], labels, frameon=False, fontsize="small")


def _needs_logs(results: list[Result]) -> bool:
    """Probabilities do, and positive values that span decades, such as mean times."""
    logs = [result.log10 for result in results if result.log10 is not None]
    if results[0].is_probability:
        return bool(logs)
    return len(logs) == sum(result.decimal is not None for result in results) > 0 and max(logs) - min(logs) > _DECADES


def _positions(axes: Axes, results: list[Result], along: str | None) -> list[float]:
    """Sets up the horizontal axis. Values that are not finite numbers stand side by side, under their text."""
    if along is None:
        axes.set_xticks([])
        return [0.0] * len(results)
    axes.set_xlabel(along)
    values = [result.params[along] for result in results]
    if any(isinstance(value, str) or np.ndim(value) or not np.isfinite(value) for value in values):
        texts = [param_text(value) for value in values]
        labels = list(dict.fromkeys(texts))
        axes.set_xticks(range(len(labels)), [label[:24] for label in labels])
        return [float(labels.index(text)) for text in texts]
    xs = [float(value) for value in values]
    if min(xs) > 0 and max(xs) >= 50 * min(xs) and np.median(xs) < max(xs) / 4:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    return xs


def _heights(result: Result, logarithmic: bool) -> Floats:
    """The value, its interval's ends and the asymptote, with NaN for what is missing."""
    if logarithmic:
        heights = [result.log10, *(result.log10_interval or (None, None)), result.log10_asymptote]
    else:
        heights = [result.value, *(result.interval or (None, None)), None]
    array = np.array(heights, dtype=np.float64)
    return np.where(np.isfinite(array), array, np.nan)


def _widen_if_constant(axes: Axes) -> None:
    """Rounding errors should not fill the panel."""
    low, high = axes.get_ylim()
    if high - low < 1e-8 * abs(high):
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def _label_as_logs(axes: Axes) -> None:
    low, high = axes.get_ylim()
    if high - low > 2:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"1e{y:.0f}" if y else "1"))
        return
    # Within two decades, round values serve better than round logarithms.
    decade = math.floor(low)
    ticks = np.outer([1, 10, 100], [1, 2, 5]).ravel()
    if high - low < 1:
        ticks = np.asarray(MaxNLocator(5).tick_values(10 ** (low - decade), 10 ** (high - decade)))
    logs = [y for y in np.log10(ticks[ticks > 0]) + decade if low <= y <= high]
    axes.set_yticks(logs, [brief(y * math.log(10), digits=8) for y in logs])
