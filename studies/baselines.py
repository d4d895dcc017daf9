"""The published estimators, each written for one model and compiled with Numba.

They are what an expert would write without a model language: the speed baseline, and a second opinion on values.
"""

from collections.abc import Callable
from math import exp, inf, sqrt
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

Array = NDArray[np.float64]
Estimator = Callable[[Generator, int], Array]
Function = TypeVar("Function")


def compiled(function: Function) -> Function:
    return cast(Function, njit(function))


def perron(matrix: Array) -> tuple[float, Array]:
    values, vectors = np.linalg.eig(matrix)
    top = values.real.argmax()
    return values[top].real, np.abs(vectors[:, top].real)


def stationary(generator: Array) -> Array:
    weights = perron(generator.T)[1]
    return weights / float(weights.sum())


def on_off(n: int, on: float, off: float) -> Array:
    k = np.arange(n)
    q = np.diag(on * (n - k), 1) + np.diag(off * (k + 1.0), -1)
    return np.asarray(q - np.diag(q.sum(1)))


def corner_tilt(q: Array, rates: Array, corner: Array) -> Array:
    """The tilt >= 0 with zero cumulant that has the largest product with the corner."""

    def on_surface(w: float) -> Array:
        d: Array = np.array([w, 1 - w])
        if (rates @ d).max() <= 0:
            return 1e3 * d
        return d * brentq(lambda s: perron(q + np.diag(rates @ (s * d)))[0], 1e-6, 1e3, xtol=1e-14)

    def cost(w: float) -> float:
        return float(-on_surface(w) @ corner)

    best = minimize_scalar(cost, bounds=(0, 1), method="bounded", options={"xatol": 1e-11}).x
    return on_surface(min((best, 0.0, 1.0), key=cost))


@compiled
def _fluid(
    rng: Generator,
    n: int,
    start: Array,
    cumulative: Array,
    leave: Array,
    rates: Array,
    theta: Array,
    x: Array,
    corner: Array,
) -> Array:
    out = np.empty(n)
    for path in range(n):
        first = i = int(np.searchsorted(start, rng.random()))
        a = b = 0.0
        while True:
            stay = rng.standard_exponential() / leave[i]
            low, high = 0.0, stay
            for gap, r in ((corner[0] - a, rates[i, 0]), (corner[1] - b, rates[i, 1])):
                if r > 0:
                    low = max(low, gap / r)
                elif r < 0:
                    high = min(high, gap / r)
                elif gap >= 0:
                    high = -inf
            hit = low < high
            a += rates[i, 0] * (low if hit else stay)
            b += rates[i, 1] * (low if hit else stay)
            if hit:
                break
            v, j = rng.random(), 0
            while cumulative[i, j] < v:
                j += 1
            i = j
        out[path] = exp(-theta[0] * a - theta[1] * b) * x[first] / x[i]
    return out


def fluid(q: Array, rates: Array, corner: Array) -> Estimator:
    """Cahen, Mandjes and Zwart: both fluid levels above the corner at the same time."""
    theta = corner_tilt(q, rates, corner)
    x = perron(q + np.diag(rates @ theta))[1]
    tilted = (q - np.diag(np.diag(q))) * x / x[:, None]
    leave = tilted.sum(1)
    cumulative = (tilted / leave[:, None]).cumsum(1)
    cumulative[:, -1] = 1.0
    start = stationary(q).cumsum()
    return lambda rng, n: _fluid(rng, n, start, cumulative, leave, rates, theta, x, corner)


@compiled
def _compound_poisson(
    rng: Generator, n: int, arrival: float, claim: float, premium: float, tilt: float, u: float
) -> Array:
    out = np.empty(n)
    for path in range(n):
        loss = 0.0
        while loss <= u:
            loss += rng.standard_exponential() / claim - premium * rng.standard_exponential() / arrival
        out[path] = exp(-tilt * loss)
    return out


def compound_poisson(premium: float, u: float) -> Estimator:
    """Siegmund: ruin with unit-rate arrivals of unit-mean exponential claims."""
    tilt = 1 - 1 / premium
    return lambda rng, n: _compound_poisson(rng, n, premium, 1 - tilt, premium, tilt, u)


@compiled
def _gaussian_corner(rng: Generator, n: int, mean: Array, root: Array, theta: Array, corner: Array) -> Array:
    out = np.empty(n)
    for path in range(n):
        a = b = 0.0
        while a <= corner[0] or b <= corner[1]:
            z, w = rng.standard_normal(), rng.standard_normal()
            a += mean[0] + root[0, 0] * z
            b += mean[1] + root[1, 0] * z + root[1, 1] * w
        out[path] = exp(-theta[0] * a - theta[1] * b)
    return out


@compiled
def _gaussian_orthant(rng: Generator, n: int, mean: Array, root: Array, theta: Array, corner: Array) -> Array:
    out, place, z = np.empty(n), np.empty(len(mean)), np.empty(len(mean))
    for path in range(n):
        place[:], inside = 0.0, False
        while not inside:
            inside = True
            for i in range(len(mean)):
                z[i], step = rng.standard_normal(), mean[i]
                for j in range(i + 1):
                    step += root[i, j] * z[j]
                place[i] += step
                inside &= place[i] > corner[i]
        out[path] = exp(-(theta * place).sum())
    return out


def gaussian_corner(mean: Array, cov: Array, corner: Array) -> Estimator:
    """Collamore: a Gaussian walk enters an orthant whose dominating point is its corner."""
    inverse = np.linalg.inv(cov)
    drift = corner * sqrt((mean @ inverse @ mean) / (corner @ inverse @ corner))
    theta = inverse @ (drift - mean)
    assert (theta >= 0).all()
    root = np.linalg.cholesky(cov).astype(np.float64)
    loop = _gaussian_corner if len(mean) == 2 else _gaussian_orthant
    return lambda rng, n: loop(rng, n, drift, root, theta, corner)


@compiled
def _student_union(rng: Generator, n: int, b: float) -> Array:
    out = np.zeros(n)
    for path in range(n):
        x = y = 0.0
        weight = 1.0
        while x > -100 * b or y > -100 * b:
            distance = min(b - x, b - y)
            p = min(0.5, 1 / (3 * distance))
            reach = 0.9 * distance
            mass = 1 / (1 + reach * reach / 4) ** 2
            tail = (1 - rng.random()) * (mass if rng.random() < p else 1.0)
            radius = 2 * sqrt(1 / sqrt(tail) - 1)
            angle = 2 * np.pi * rng.random()
            weight /= 1 - p + (p / mass if radius > reach else 0.0)
            x += radius * np.cos(angle) - 1
            y += radius * np.sin(angle) - 1
            if x > b or y > b:
                out[path] = weight
                break
    return out


def student_union(b: float) -> Estimator:
    """Blanchet and Liu: bivariate t steps, with their mixture weight and cut-off.

    The forced region is a disc's outside, where theirs leaves out one quadrant.
    """
    return lambda rng, n: _student_union(rng, n, b)
