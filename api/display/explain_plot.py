"""The picture behind a tilt: the cumulant's curve for one walk; for two, its level sets beside the target."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lundberg.api.display.plots import Picture, finished
from lundberg.api.errors import TimeLimit, UsageError
from lundberg.compiler.assumptions.bearings import holds_in_a_state, long_run_change, usual_change
from lundberg.compiler.assumptions.ways import Way
from lundberg.compiler.derivation.record import Derivation
from lundberg.compiler.driven.applies import in_the_long_run
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import OutOfTime

_MOST_MARKED = 60


def derivation_figure(derivation: Derivation, problem: Problem) -> Figure:
    walks, pieces = derivation.walks, derivation.pieces[:_MOST_MARKED]
    if len(walks) not in (1, 2):
        raise UsageError(f"the cumulant is plotted for one or two walks, and the model has {len(walks) or 'none'}")
    if len(walks) == 2 and not pieces:
        raise UsageError(f"there is nothing to plot for {derivation.query}, as no tilt leads to its target")
    figure = Picture(figsize=(7.0, 4.4) if len(walks) == 1 else (11.0, 5.4), layout="constrained")
    figure.suptitle(f"{derivation.query} = {derivation.question}"[:120], x=0.02, ha="left")
    try:
        problem = in_the_long_run(problem)
        if len(walks) == 1:
            _curve(figure.add_subplot(), problem, pieces)
        else:
            _level_sets(figure.add_subplot(1, 2, 1), problem, pieces)
            _target(figure.add_subplot(1, 2, 2), problem, pieces)
    except NotApplicable as obstacle:
        raise UsageError(f"there is no cumulant to plot, because {obstacle}") from None
    except OutOfTime:
        raise TimeLimit("there is no cumulant to plot, because finding it takes too long") from None
    for axes in figure.axes:
        axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(0, -0.14), ncols=3)
    return finished(figure)


def _cumulant(problem: Problem, thetas: Floats) -> Floats:
    """NaN outside the domain."""
    with np.errstate(all="ignore"):
        values = problem.aims.cumulant.at(problem.kernel.lifted(thetas)).value
    return np.where(np.isfinite(values), values, np.nan)


def _reach(problem: Problem, tilts: Floats) -> Floats:
    """A natural size for each walk's tilt."""
    spreads = usual_change(problem.kernel, tilts.shape[1]) / problem.kernel.pace
    spreads = np.where(spreads > 0, spreads, 1.0)
    return np.asarray((np.abs(tilts * spreads).max() or 0.5) / spreads)


def _curve(axes: Axes, problem: Problem, pieces: Sequence[Way]) -> None:
    tilts = np.array([piece.tilt for piece in pieces] or [(0.0,)])
    margin = (0.35 if tilts.any() else 1.0) * _reach(problem, tilts)[0]
    xs = np.linspace(min(tilts.min(), 0) - margin, max(tilts.max(), 0) + margin, 41 if _is_large(problem) else 201)
    xs = np.union1d(xs, [0.0, *tilts[:, 0]])  # either may be the last point of the domain
    values, heights = _cumulant(problem, xs[:, None]), np.array([piece.cumulant for piece in pieces])
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.plot(xs, values, label="cumulant Λ(θ)")
    if pieces:
        best, near = pieces[0], np.array([-0.6, 0.6]) * margin
        label = f"tilt θ = {best.tilt[0]:.4g}" + ", and others" * (len(pieces) > 1)
        axes.plot(tilts[:, 0], heights, "o", color="C3", label=label)
        if not best.on_edge:
            tangent = best.cumulant + near * best.drift[0]
            axes.plot(best.tilt[0] + near, tangent, "--", color="C3", label="slope: tilted drift")
    if np.isnan(values).any():
        outside, strip = np.isnan(values).tolist(), axes.get_xaxis_transform()
        axes.fill_between(xs, 0, 1, where=outside, color="0.88", transform=strip, label="Λ is infinite")
    # Near the edge of its domain the curve would dwarf the part that matters.
    low = float(np.nanmin(values, initial=0.0))
    high = min(float(np.nanmax(values, initial=0.0)), low + 5 * (heights.max(initial=0) - low) or np.inf)
    axes.set(xlabel=f"θ, the tilt of {problem.process.walks[0].name}", ylabel="Λ(θ)")
    if high > low:
        axes.set_ylim(low - 0.1 * (high - low), high)


def _level_sets(axes: Axes, problem: Problem, pieces: Sequence[Way]) -> None:
    tilts, best = np.array([piece.tilt for piece in pieces]), pieces[0]
    margin, size = 0.6 * _reach(problem, tilts), 15 if _is_large(problem) else 51
    low, high = np.minimum(tilts.min(axis=0), 0) - margin, np.maximum(tilts.max(axis=0), 0) + margin
    xs, ys = np.meshgrid(*np.linspace(low, high, size).T)
    values = _cumulant(problem, np.c_[xs.ravel(), ys.ravel()]).reshape(xs.shape)
    level, least = best.cumulant, float(np.nanmin(values))
    depth = level - least if level > least else float(np.nanmax(values)) - least or 1.0
    axes.contour(
        xs, ys, values, level + depth * np.array([-0.75, -0.4, 1, 3]), colors="0.8", linewidths=0.7, linestyles="-"
    )
    axes.contourf(xs, ys, values, [level - 2 * depth, level], colors="C0", alpha=0.15)
    axes.contour(xs, ys, values, [level], colors="C0", linestyles="-")
    axes.plot([], [], color="C0", label=f"Λ(θ) = {level:.4g}")
    axes.plot(0, 0, "k+", label="no tilt")
    _mark(axes, tilts, "dominating tilt", "other tilts")
    first, second = (walk.name for walk in problem.process.walks)
    axes.set(xlabel=f"θ₁, the tilt of {first}", ylabel=f"θ₂, the tilt of {second}")
    axes.set_title("Level sets of the cumulant", loc="left", size="medium")


def _target(axes: Axes, problem: Problem, pieces: Sequence[Way]) -> None:
    origin, best = problem.aims.origin, pieces[0]
    places = np.array([piece.place for piece in pieces])
    places = np.where(np.isfinite(places), places, origin)
    extent = np.abs(places - origin).max(axis=0)
    units = 1 / _reach(problem, np.zeros((1, 2)))
    extent = np.maximum(extent, 0.8 * ((extent / units).max() or 1.0) * units)
    mean = np.nan_to_num(long_run_change(problem.kernel, problem.kernel.mean), posinf=0.0, neginf=0.0)
    usual = origin + 0.35 * mean / (np.abs(mean / extent).max() or 1.0)
    points = np.vstack([places, origin, usual])
    grid = np.array(
        np.meshgrid(*np.linspace(points.min(axis=0) - 0.5 * extent, points.max(axis=0) + 0.5 * extent, 240).T)
    )
    regions = [(goal, "C3") for goal in problem.event.goals] + [(problem.event.stop, "0.3")]
    for condition, colour in regions:
        if condition is None:
            continue
        if (inside := holds_in_a_state(problem, condition, grid.reshape(2, -1), best.time)).any():
            axes.contourf(*grid, inside.reshape(grid.shape[1:]), [0.5, 1.5], colors=colour, alpha=0.15)
    axes.fill([], [], color="C3", alpha=0.15, label=f"target at t = {best.time:.4g}")
    for place in places[: 8 * (len(problem.event.goals) == 1)]:
        axes.plot(*np.c_[origin, place], color="C3", linewidth=0.8)
    axes.plot(*np.c_[origin, usual], "--", color="0.3", label="usual drift")
    axes.plot(*origin, "ko", markersize=4, label="start")
    _mark(axes, places, "dominating point", "other points")
    axes.set(xlabel=problem.process.walks[0].name, ylabel=problem.process.walks[1].name)
    axes.set_title("The target, and the likeliest ways into it", loc="left", size="medium")


def _mark(axes: Axes, points: Floats, first: str, others: str) -> None:
    if len(points) > 1:
        axes.plot(*points[1:].T, "o", color="C3", markerfacecolor="white", markersize=5, label=others)
    axes.plot(*points[0], "o", color="C3", label=f"{first} ({points[0, 0]:.3g}, {points[0, 1]:.3g})")


def _is_large(problem: Problem) -> bool:
    """Each point then costs a large eigenvalue problem."""
    return problem.kernel.graph.states > 60
