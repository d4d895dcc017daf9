"""Conditional paths as a picture, with the target shaded by evaluating its condition on a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lundberg.api.display.plots import Picture, finished
from lundberg.api.path import Path
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr, State, Time, Walk, leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event, Process

Variable = State | Walk | Time
_GRID = 400
_MOST_PANELS = 4
_PATH, _TARGET, _STOP = "C0", "C3", "0.45"


@dataclass(frozen=True)
class Scene:
    query: str
    paths: Sequence[Path]
    process: Process
    event: Event
    likeliest: tuple[Floats, Floats] | None  # its times, and its walks at those times


def paths_figure(scene: Scene) -> Figure:
    """What the target depends on, against time; two such variables also against each other."""
    shown = _variables(scene)
    legend: dict[str, Artist] = {}
    if len(shown) == 2:
        figure = Picture(figsize=(10, 5), layout="constrained")
        panels = figure.subplot_mosaic("AB;AC")
        legend |= _panel(panels["A"], scene, shown[0], shown[1], shaded=True)
        for axes, variable in zip((panels["B"], panels["C"]), shown, strict=True):
            _panel(axes, scene, Time(), variable, shaded=False)
    else:
        figure = Picture(figsize=(8, 2.6 + 2 * len(shown)), layout="constrained")
        for place, variable in enumerate(shown, 1):
            legend |= _panel(figure.add_subplot(len(shown), 1, place), scene, Time(), variable, len(shown) == 1)
    figure.suptitle(f"{scene.query}: {len(scene.paths)} paths given the event", x=0.01, ha="left")
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=len(legend), frameon=False)
    return finished(figure)


def _variables(scene: Scene) -> list[Variable]:
    """The walks in the target; without any its states, and without those whatever the model has."""
    process, used = scene.process, leaves(*scene.event.goals)
    walks: list[Variable] = [Walk(index) for index in range(len(process.walks))]
    states: list[Variable] = [State(index, not state.real) for index, state in enumerate(process.states)]
    chosen = [v for v in walks if v in used] or [v for v in states if v in used] or walks + states or [Time()]
    return chosen[:_MOST_PANELS]


def _panel(axes: Axes, scene: Scene, x: Variable, y: Variable, shaded: bool) -> dict[str, Artist]:
    """Draws y against x, and returns what belongs in the legend."""
    for path in scene.paths:
        axes.plot(
            _values(path, x), _values(path, y), color=_PATH, linewidth=0.8, alpha=min(0.9, 2 / len(scene.paths) ** 0.5)
        )
    ends = [[_values(path, variable)[-1] for path in scene.paths] for variable in (x, y)]
    legend: dict[str, Artist] = {"path": Line2D([], [], color=_PATH, linewidth=0.8)}
    (legend["hit"],) = axes.plot(*ends, "o", color=_TARGET, markersize=3.5)
    if scene.likeliest and not isinstance(x, State) and not isinstance(y, State):
        times, walks = scene.likeliest
        line = [walks[variable.index] if isinstance(variable, Walk) else times for variable in (x, y)]
        (legend["likeliest path"],) = axes.plot(*line, "--", color="black", linewidth=1.6)
    axes.set(xlabel=_name(scene, x), ylabel=_name(scene, y))
    axes.margins(x=0.02 if isinstance(x, Time) else 0.12, y=0.12)
    for axis, variable in ((axes.xaxis, x), (axes.yaxis, y)):
        if isinstance(variable, State) and (labels := scene.process.states[variable.index].labels):
            axis.set_ticks(range(len(labels)), labels)
        elif isinstance(variable, State) and variable.whole:
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return legend | (_shade(axes, scene, x, y) if shaded else {})


def _shade(axes: Axes, scene: Scene, x: Variable, y: Variable) -> dict[str, Artist]:
    """Variables that are not on an axis are held at their values at a typical hit."""
    event, limits = scene.event, (axes.get_xlim(), axes.get_ylim())
    xs, ys = np.meshgrid(*(np.linspace(*ends, _GRID) for ends in limits))
    typical = sorted(scene.paths, key=lambda path: path.time[-1])[len(scene.paths) // 2]
    frame = _frame(scene, typical, {x: xs, y: ys})
    regions: list[tuple[str, str, Expr]] = [("target", _TARGET, goal) for goal in event.goals]
    regions += [("stop", _STOP, event.stop)] if event.stop else []
    legend: dict[str, Artist] = {}
    for label, colour, condition in regions:
        inside = np.broadcast_to(holds(condition, frame), xs.shape)
        if isinstance(x, Time) and label == "target":
            slack = np.ptp(xs) / _GRID * (2 if event.first == event.last else 0)
            inside = inside & (xs >= event.first - slack) & (xs <= event.last + slack)
        if inside.any():
            axes.contourf(xs, ys, inside.astype(float), levels=[0.5, 1.5], colors=[colour], alpha=0.15, zorder=0)
            held = leaves(condition) - {x, y}
            legend[f"{label}, as at a typical hit" if held else label] = Patch(color=colour, alpha=0.15, linewidth=0)
    axes.set(xlim=limits[0], ylim=limits[1])
    return legend


def _frame(scene: Scene, typical: Path, grids: Mapping[Variable, Floats]) -> Frame:
    def field(variable: Variable) -> Floats:
        values = grids.get(variable, _values(typical, variable)[-1])
        whole = isinstance(variable, State) and variable.whole
        return np.broadcast_to(np.round(values) if whole else values, (_GRID, _GRID))

    process = scene.process
    states = [field(State(index, not state.real)) for index, state in enumerate(process.states)]
    return Frame(np.array(states), np.array([field(Walk(index)) for index in range(len(process.walks))]), field(Time()))


def _values(path: Path, variable: Variable) -> Floats:
    if isinstance(variable, Time):
        return path.time
    values: Floats = (path.walks if isinstance(variable, Walk) else path.states)[variable.index]
    return values


def _name(scene: Scene, variable: Variable) -> str:
    if isinstance(variable, Time):
        return "t"
    return (scene.process.walks if isinstance(variable, Walk) else scene.process.states)[variable.index].name
