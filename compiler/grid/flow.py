"""Drift and Brownian noise as moves between neighbouring nodes, in one mode.

A node stands for the stay in the two cells beside it, until the path leaves them or jumps. With the coefficients held
constant in each cell, the rates give the true chances of those outcomes and the stay's true mean length, and a jump
starts from its true mean place (Il'in; Scharfetter and Gummel). No rate is negative, and the error is of second order
however faint the noise. But a stay's length is taken to be exponential, so where the drift outweighs the noise, what
depends on the time has an error of first order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.grid.mesh import Mesh
from lundberg.compiler.grid.roots import values_at
from lundberg.runtime.formulas.expr import ZERO, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_DEAD = 1e-16  # of the variance beside a mark: what rounding leaves of a 0 at it
_FAINT = 1e-30  # of a cell's drift times its width, which stands for no noise
_NEARLY = 0.999  # of a ratio on the border of Feller's test, which rounding must not decide
_SMOOTH = 3.5  # from this repulsion on, a singularity's error is of a higher order than the cells' own
_STEADY = 2.0  # a singularity's powers grow by less than this factor at ten times the distance
_STEEPEST = 690.0  # the exponent of the least rate: one that rounded to 0 would close a way that is open
_LEAST_POWER = 1e-3  # keeps a time finite where paths never get through a cell
_GAUSS, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(10)) / 2 + [[0.5], [0.0]]
_SMALL = 1e-3  # exponents below which a series replaces a difference that cancels


@dataclass(frozen=True)
class Passages:
    """The last axis is the node. The first is the way, down and then up, and twice so for `places` and `shares`."""

    neighbours: Ints
    rates: Floats
    places: Ints  # the time of a node's stay is spent partly at these
    shares: Floats
    instant: Bools  # whether a path at the node is at once at the next one that way
    touching: Bools  # whether noise makes it touch that one at once, which counts only where paths end there
    faulty: Bools
    peclet: Floats  # the drift against the noise, across a cell
    singular: bool  # the coefficients go as powers at some mark, which leaves errors of broken orders


def passages(
    mesh: Mesh, drift: Expr, variance: Expr, jumping: Floats, held: tuple[float, float], recurrent: bool
) -> Passages:
    """`jumping` is each node's rate of jumps, and `held` the coordinate's range.

    A mark that paths can neither reach nor leave is as far off as infinity. Those that get to its limit stay there,
    unless they are taken to be `recurrent`. Where that is wrong, finer grids do not settle.
    """
    low, high = held
    nodes, ways = np.arange(len(mesh)), np.array([[-1], [1]])
    limit, mark = mesh.sides != 0, np.append(mesh.sides[1:] > 0, False)
    near, far = nodes + ways * mark, (nodes + ways * (1 + mark)).clip(0, len(mesh) - 1)
    middles, widths = (mesh.points + mesh.points[far]) / 2, np.abs(mesh.points[far] - mesh.points)
    speeds, spreads = ways * values_at(drift, middles), values_at(variance, middles)
    leading = ways * values_at(drift, mesh.readings) > 0
    usable, outside = (widths > 0) & (low < middles) & (middles < high), (mesh.readings < low) | (mesh.readings > high)
    reached, left = _feller_test(mesh, drift, variance)
    if variance == ZERO:
        usable &= ~(speeds <= 0)
        instant = touching = np.where(limit, (widths == 0) & reached, mark & usable & leading)
        usable &= ~mark & (~limit | left | recurrent)
    else:
        dying = mark & (values_at(variance, mesh.readings) <= _DEAD * np.fmax(*spreads))
        usable &= ~dying | leading  # where the noise dies out, only a drift leads on
        instant, touching = reached & (widths == 0), mark & usable
        usable &= ~limit | (~reached & leading & (left | recurrent))
    with np.errstate(all="ignore"):
        passable = (spreads != 0) | (speeds > 0)
        spreads = np.where(spreads == 0, _FAINT * (np.abs(speeds) * widths + _FAINT), spreads)
        peclet = np.where(usable, 2 * speeds * widths / spreads, 0.0)
        outflow, time, further = _stay(peclet, (jumping[near] + jumping[far]) * widths**2 / spreads)
        for node, power, repulsion in (singular := list(_singularities(mesh, drift, variance))):
            start, end = ((mesh.points[own] - mesh.points[node]) * mesh.sides[node] for own in (near, far))
            faster, longer = _singular_factors(start, end, power, repulsion)
            outflow, time, further = outflow * faster, time * longer, further * longer
        time, further = (np.where(usable, part * 2 * widths / spreads, 0.0) for part in (time, further))
        rates, shares = (
            outflow * passable / widths / time.sum(axis=0),
            np.vstack([time - further, further]) / time.sum(axis=0),
        )
    faulty = (usable & ~((rates >= 0) & (rates < np.inf))).any(axis=0) | outside
    usable &= ~faulty
    rates, shares = np.where(usable, rates, 0.0), np.where(np.vstack([usable, usable]), shares, 0.0)
    places = np.vstack([near, far])
    peclet = np.nan_to_num(np.abs(peclet)).max(axis=0)
    return Passages(far, rates, places, shares, instant, touching, faulty, peclet, bool(singular))


def _feller_test(mesh: Mesh, drift: Expr, variance: Expr) -> tuple[Bools, Bools]:
    """For the limits at marks: whether a path that near gets there, and whether the drift takes it away in finite time.

    A price never falls to 0, nor does a store that is drained in proportion to its content.
    """
    hair = mesh.readings - mesh.points
    near, far = (mesh.points + times * hair for times in (10, 100))
    away, spread = mesh.sides * values_at(drift, near), values_at(variance, near)
    with np.errstate(all="ignore"):
        by_noise = (2 * away * np.abs(10 * hair) < _NEARLY * spread) & (
            values_at(variance, far) < 100 * _NEARLY * spread
        )
        lasting = np.abs(values_at(drift, far)) < 10 * _NEARLY * np.abs(away)
    return np.asarray((mesh.sides != 0) & (by_noise | (lasting & (away < 0)))), lasting & (away > 0)


def _singularities(mesh: Mesh, drift: Expr, variance: Expr) -> Iterator[tuple[int, float, float]]:
    """The limits near which the variance goes as d^β and the drift away as κ d^(β − 1) / 2, with β and κ.

    Smooth coefficients show a β and a κ too, if the noise is faint, but those shrink along with the distance.
    """
    distances = np.outer([10, 100, 1000], mesh.readings - mesh.points)
    speeds, spreads = (values_at(formula, mesh.points + distances) for formula in (drift, variance))
    powers, repulsions = (
        np.where(np.abs(own[1]) > _STEADY * np.abs(own[0]), 0.0, own[0])
        for own in (np.log10(spreads[1:] / spreads[:-1]), 2 * distances * speeds / spreads)
    )
    singular = (powers > 1 - _NEARLY) | (np.abs(repulsions) > 1 - _NEARLY)
    for node in np.flatnonzero(singular & (powers < 2 / _NEARLY) & (np.abs(repulsions) < _SMOOTH) & (mesh.sides != 0)):
        yield int(node), float(powers[node]), float(repulsions[node])


def _singular_factors(start: Floats, end: Floats, power: float, repulsion: float) -> tuple[Floats, Floats]:
    """On the outflow and the time of cells between these distances, which make them exact for the pure powers.

    Constant coefficients would leave an error of the order κ, as the square-root process has near 0.
    """
    width, middle, logs = np.abs(end - start), (start + end) / 2, np.log(end / start)
    outflow, time, _ = _stay(repulsion * (end - start) / middle, 0 * width)
    outflow, time = outflow / width, 2 * time * width / middle**power
    scale, speed, nodes = 1 - repulsion, repulsion - power + 1, _GAUSS[:, None, None]
    remaining = np.exp(scale * logs * nodes) * (1 - nodes) * _mean_decay(-scale * logs * (1 - nodes))
    stay = (
        np.abs(logs) * np.tensordot(_WEIGHTS, remaining * np.exp(speed * logs * nodes), 1) / _mean_decay(-scale * logs)
    )
    stay = np.where(end == 0, 1 / max(2 - power if scale > 0 else speed, _LEAST_POWER), stay) * 2 * start ** (1 - power)
    flux = np.where(end == 0, max(scale, 0.0), 1 / np.abs(logs) / _mean_decay(-scale * logs)) / start
    leaving = 2 * end ** (2 - power) / max((2 - power) * speed, _LEAST_POWER)
    flux, stay = np.where(start == 0, outflow, flux), np.where(start == 0, outflow * leaving, stay)
    own = (start >= 0) & (end >= 0) & (width > 0)
    return np.where(own, flux / outflow, 1.0), np.where(own, stay / time, 1.0)


def _stay(peclet: Floats, jumps: Floats) -> tuple[Floats, Floats, Floats]:
    """For φ'' − peclet φ' − jumps φ = 0, from φ(0) = 1 to φ(1) = 0: −φ'(1), ∫ φ and ∫ t φ.

    φ(t) is in proportion to exp(−p t) − exp(−p) exp(−q (1 − t)).
    """
    larger = np.abs(peclet) / 2 + np.sqrt(peclet**2 / 4 + jumps)
    smaller = np.where(larger > 0, jumps / larger, 0.0)
    p, q = np.where(peclet > 0, smaller, larger), np.where(peclet > 0, larger, smaller)
    first, second, norm = _mean_decay(p), np.exp(-p) * _mean_decay(q), -np.expm1(-p - q)
    time = np.where(p + q < _SMALL, 1 / 2 + (q - p) / 12, (first - second) / norm)
    further = np.where(p + q < _SMALL, 1 / 6 + (q - p) / 24, (first * _mean_place(-p) - second * _mean_place(q)) / norm)
    return np.exp(-np.minimum(p, _STEEPEST)) / _mean_decay(p + q), time, further


def _mean_decay(x: Floats) -> Floats:
    """Of exp(−x t) over (0, 1)."""
    return np.where(x == 0, 1.0, -np.expm1(-x) / x)


def _mean_place(x: Floats) -> Floats:
    """Of a point in (0, 1) whose density grows as exp(x t)."""
    return np.where(np.abs(x) < _SMALL, 0.5 + x / 12, -1 / np.expm1(-x) - 1 / x)
