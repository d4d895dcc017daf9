"""Checks that a formula is a density, and covers it with cells."""

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Variable
from lundberg.runtime.laws.curves.cells import Cells, cover, scan_grid
from lundberg.runtime.laws.curves.curve import LOG_HUGE, Curve, DensityBase
from lundberg.runtime.laws.curves.log_formulas import signed_log
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Density, ModelFault, Site

# A constant typed to six digits passes. The law drawn from is always the formula divided by its integral.
MASS_TOLERANCE = 1e-5
_CLEAR, _SOUND = 10, 30  # in v: a formula must be defined this far from its anchor's floor, and within ± this of 0
_NEGATIVE_MASS = 1e-12  # less is put down to rounding
_ARRIVING = 9  # in logs: mass per e-fold at a ray's end that is this near the total has not died out


def checked_density(law: Density, site: Site) -> tuple[Curve, Cells]:
    """The curve of the variable itself, with its cells. The law uses nothing but its own variable."""
    base = DensityBase(law)
    low, high = base.bounds
    if not low < high:
        raise ModelFault(site, f"the density's range {low:g}..{high:g} is empty", "write the lower end first")
    curve = Curve(base, (Variable(),))
    for ray in range(len(curve.rays.anchors)):
        _check_values(law, curve, ray, site)
    cells, _ = cover(curve)
    total = float(np.exp(log_sum(cells.nodes(curve)[0]).clip(max=LOG_HUGE)))
    if abs(total - 1) <= MASS_TOLERANCE:
        return curve, cells
    if total == 0:
        raise ModelFault(site, "the density integrates to 0, not 1", "check the formula and its range")
    if _diverges(curve, total):
        raise ModelFault(site, "the density's integral is infinite, not 1", "check the formula near its range's ends")
    raise ModelFault(site, f"the density integrates to {total:.6g}, not 1", f"divide the formula by {total:.10g}")


def _check_values(law: Density, curve: Curve, ray: int, site: Site) -> None:
    v = scan_grid(curve, ray)
    x = curve.place(ray, v)
    with np.errstate(all="ignore"):
        sign, size, _ = np.broadcast_arrays(*signed_log(law.formula, Frame(variable=x)), x)
    # Next to an anchor and very far out, rounding and overflow can spoil a sound formula.
    undefined = np.flatnonzero(np.isnan(size) & (v > max(v[0] + _CLEAR, -_SOUND)) & (v < _SOUND) & (v < v[-1]))
    if len(undefined):
        where = x[undefined[np.argmin(np.abs(v[undefined]))]]
        raise ModelFault(site, f"the density is undefined at {where:.6g}", "check the formula and its range")
    negative = np.where((sign < 0) & (size < np.inf), size + v, -np.inf)
    if negative.max() > np.log(_NEGATIVE_MASS):
        message = f"the density is negative at {x[np.argmax(negative)]:.6g}"
        raise ModelFault(site, message, "narrow the range, or write max(..., 0)")


def _diverges(curve: Curve, total: float) -> bool:
    """Whether mass is still arriving at an anchor or at infinity."""
    rays = curve.rays
    every = np.arange(len(rays.anchors))
    inner = curve.at(every, rays.floors)[0][rays.powers == 0]
    outer = curve.at(every, rays.ends)[0][rays.ends == LOG_HUGE]
    return bool(np.concatenate([inner, outer]).max(initial=-np.inf) > np.log(total) - _ARRIVING)
