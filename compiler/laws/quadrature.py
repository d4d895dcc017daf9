"""Fits a curve's cells to every tilt that a model can plausibly need, and finds the curve's extreme values."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.laws.points import Points
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Op, Variable, Walk, nodes, uses
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.laws.curves.cells import GAUSS, Cells, UndefinedValue, cover, refine
from lundberg.runtime.laws.curves.curve import Curve, DensityBase
from lundberg.runtime.laws.curves.density import MASS_TOLERANCE, checked_density
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import ModelFault, Site

# A tilt with a larger relative entropy makes a single step less likely than exp(-3000).
_MAX_ENTROPY = 3000.0
_STRONGEST = 1e6  # in units of one over a typical deviation
_MAX_PROBES = 120  # in one direction; each is another integrand for every cell
_POLE_GAPS, _POLE_CHANGE = (1e-12, 1e-10), 0.03  # between these distances from a kink, only a pole changes so much
_ROUNDS, _SETTLED = 6, 1.02  # new cells suggest new probes, until a round adds hardly any
_MIXED = 8  # directions that mix components; each costs as much as an axis
_LADDER = 3.0 ** np.arange(-18, 12)  # strengths from next to nothing to near the strongest
_MOST_CHORDS = 400  # a few for each probe that is kept, as each costs a cumulant
_GRID_POINTS = 9  # in each cell, on which an extreme is first sought
_STRAIGHT = ("add", "sub", "neg", "abs", "min", "max", "where", "select", "and", "or", "not", "lt", "le", "eq", "ne")
_ZOOMS, _ZOOM_POINTS = 10, 17  # each narrows eightfold; at a smooth extreme the error is the square of the width


def undefined(name: str, x: float, site: Site) -> ModelFault:
    message = f"{name} has no finite value where the standardised draw is {x:.6g}"
    return ModelFault(site, message, "keep the arguments of log, sqrt, ^ and / in range, with max(...) or abs(...)")


def checked_cover(curve: Curve, name: str, site: Site) -> tuple[Cells, list[Floats]]:
    try:
        cells, kinks = cover(curve)
    except UndefinedValue as error:
        if error.overflow:
            raise NotApplicable(f"{name} can exceed the largest double") from error
        raise undefined(name, error.x, site) from error
    if not abs(log_sum(cells.nodes(curve)[0])) <= 2 * MASS_TOLERANCE:
        if isinstance(curve.base, DensityBase):
            checked_density(curve.base.law, site)
        raise NotApplicable(f"{name} has mass beyond the range of doubles")
    sizes = points(curve, cells).typical_deviations()[:, None]
    for ray, places in enumerate(kinks):
        for side in (-1, 1):
            nearer, farther = (curve.at(ray, places + side * gap)[1] for gap in _POLE_GAPS)
            if not (np.abs(nearer - farther) <= _POLE_CHANGE * (sizes + np.abs(farther))).all():
                raise NotApplicable(f"{name} is unbounded near a point inside its range")
    return cells, kinks


def points(curve: Curve, cells: Cells) -> Points:
    logs, values = cells.nodes(curve)
    return Points.merged(values, logs)


def refine_for_tilts(curve: Curve, cells: Cells, admits: Callable[[Floats], Bools]) -> Cells:
    """Each round probes with a ladder of tilts, and with those that put the tilted law's peak in some cell."""
    with np.errstate(all="ignore"):
        sizes = points(curve, cells).typical_deviations()
        units = np.where(sizes > 0, sizes, 1.0)
        cells = refine(curve, cells, lambda values: np.log(np.hypot(1, values / units[:, None, None])))
        cells = refine(curve, cells, lambda values: 2 * np.log(np.hypot(1, values / units[:, None, None])))
        for _ in range(_ROUNDS):
            tilts, before = _probes(curve, cells, units, admits), len(cells)
            cells = refine(curve, cells, partial(_exponents, tilts))
            if len(cells) <= before * _SETTLED:
                break
    return cells


def _exponents(tilts: Floats, values: Floats) -> Floats:
    return np.tensordot(tilts, values, 1).clip(-1e300, 1e300)


def _probes(curve: Curve, cells: Cells, units: Floats, admits: Callable[[Floats], Bools]) -> Floats:
    law, probes = points(curve, cells), [np.zeros((1, len(units)))]
    logs, values = cells.at(curve, GAUSS[::3])
    axes = np.eye(len(units))
    # A fixed scatter of directions stands in for the tilts that mix components.
    mixed = np.random.default_rng(0).standard_normal((_MIXED if len(units) > 1 else 0, len(units)))
    ladder = _LADDER
    for direction in np.vstack([axes, mixed]) / units:
        chords = (-np.diff(logs) / np.diff(np.tensordot(direction, values, 1))).ravel()
        chords = np.unique(chords[np.abs(chords) < _STRONGEST])
        for strengths in (np.concatenate([-ladder, ladder]), chords[:: 1 + len(chords) // _MOST_CHORDS]):
            tilts = np.outer(strengths, direction)
            tilts = tilts[admits(tilts)]
            cumulants, means = (found[:, 0] for found in law.cumulants(tilts[:, None]))
            plausible = (tilts * means).sum(axis=1) - cumulants < _MAX_ENTROPY
            tilts, means = tilts[plausible], means[plausible]
            probes.append(tilts if len(strengths) == 2 * len(ladder) else _spaced(tilts, means))
    return np.vstack(probes)


def _spaced(tilts: Floats, means: Floats) -> Floats:
    """Ordered tilts, thinned until neighbours' laws lie about one standard deviation apart."""
    if len(tilts) < 3:
        return tilts
    gaps = np.sqrt(np.abs(np.diff(tilts, axis=0) * np.diff(means, axis=0)).sum(axis=1)).clip(max=2)
    distances = np.append(0, gaps.cumsum())
    firsts = np.unique(distances // max(1, distances[-1] / _MAX_PROBES), return_index=True)[1]
    return tilts.take(np.append(firsts, -1), axis=0)


def is_broken_line(curve: Curve) -> bool:
    """Whether the formulas are linear between their kinks."""
    return all(is_linear(node) for node in nodes(*curve.formulas) if isinstance(node, Op))


def is_linear(op: Op) -> bool:
    """Between its kinks, if its operands are."""
    varying = [uses(operand, Variable) for operand in op.operands]
    if op.name in ("mul", "div"):
        return sum(varying) <= 1 and not (op.name == "div" and varying[1])
    return op.name in _STRAIGHT or not any(varying)


def extreme_values(curve: Curve, cells: Cells, kinks: list[Floats]) -> Floats:
    """Values (components, n) that include those at the ends, on both sides of each kink, and at smooth extremes."""
    rays = curve.rays
    x = [rays.anchors] + [curve.place(ray, v + side) for ray, v in enumerate(kinks) for side in (-1e-14, 1e-14)]
    x = [places[np.isfinite(_log_density_near(curve, places))] for places in x]
    if not is_broken_line(curve) or not any(map(len, x)):
        v = cells.low[:, None] + cells.width[:, None] * np.linspace(1e-9, 1 - 1e-9, _GRID_POINTS)
        grid = np.unique(curve.place(cells.ray[:, None], v))
        x += [grid, *(_zoom(curve, grid, row, sign) for row in range(len(curve.formulas)) for sign in (1, -1))]
    else:  # a bend can lie where the density is too small to have been searched
        x.append(curve.place(cells.ray, cells.low + cells.width / 2))
    values = curve.values(np.concatenate(x))
    return values[:, (np.abs(values) < 1e300).all(axis=0)]


def bounds_beyond(curve: Curve, cells: Cells) -> tuple[Floats, Floats]:
    """The least and greatest values past the last cells, by interval arithmetic; NaN where it finds no finite bound."""
    x = np.concatenate([curve.place(cells.ray, v) for v in (cells.low, cells.low + cells.width)])
    ends = np.array(curve.base.bounds)
    stretches = np.array([[ends[0], x.min()], [x.max(), ends[1]]])[np.isinf(ends)]
    frames = [Frame(walks=side[None]) for side in stretches.T]
    spans = [bounds(substitute(formula, {Variable(): Walk(0)}), *frames) for formula in curve.formulas]
    low = np.array([np.where(np.isfinite(least), least, np.inf).min(initial=np.inf) for least, _ in spans])
    high = np.array([np.where(np.isfinite(most), most, -np.inf).max(initial=-np.inf) for _, most in spans])
    return np.where(np.isfinite(low), low, np.nan), np.where(np.isfinite(high), high, np.nan)


def _log_density_near(curve: Curve, x: Floats) -> Floats:
    """The larger of the log densities a little to either side, so that the ends of the support count."""
    gap = 1e-9 * np.abs(x) + 1e-9
    with np.errstate(all="ignore"):
        return np.fmax(curve.base.log_density(x - gap), curve.base.log_density(x + gap))


def _zoom(curve: Curve, grid: Floats, component: int, sign: int) -> Floats:
    for _ in range(_ZOOMS):
        best = int(np.argmax(np.nan_to_num(sign * curve.values(grid)[component], nan=-np.inf)))
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _ZOOM_POINTS)
    return grid
