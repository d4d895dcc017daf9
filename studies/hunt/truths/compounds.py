"""Totals whose tails are series or single integrals, and so are known far more finely than a grid states its error."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import mpmath
import numpy as np
from scipy import integrate, special, stats

from studies.hunt.truths.grid import Floats

_DIGITS = 90  # of which alternating series lose as many as the value has zeros


def gamma_tail(counts: Floats, shape: float, level: float) -> float:
    """`counts` has the chances of 0, 1, … claims, whose scale is 1."""
    return float(counts[1:] @ special.gammaincc(shape * np.arange(1, len(counts)), level))


def gamma_excess(counts: Floats, shape: float, level: float) -> float:
    shapes = shape * np.arange(1, len(counts))
    excesses = shapes * special.gammaincc(shapes + 1, level) - level * special.gammaincc(shapes, level)
    return float(counts[1:] @ excesses)


def panjer(rates: Floats, top: int) -> Floats:
    """The masses below `top` of a total in which claims of the size k come at the Poisson rate `rates[k]`."""
    masses, weights = np.zeros(top), (rates * np.arange(len(rates)))[1:]
    masses[0] = math.exp(-rates[1:].sum())
    for k in range(1, top):
        masses[k] = weights[:k] @ masses[k - 1 :: -1][: len(weights)] / k
    return masses


def regime_counts(rates: Floats, switching: Floats, horizon: float, most: int) -> Floats:
    """The law of (claims, regime) at the horizon from the first regime, by uniformisation."""
    pace = float((rates - switching.diagonal()).max())
    stay = np.eye(len(rates)) + (switching - np.diag(rates)) / pace
    law, total = np.zeros((2, most, len(rates)))
    law[0, 0] = 1
    for chance in stats.poisson(pace * horizon).pmf(np.arange(most + 3 * math.ceil(pace * horizon))):
        total += chance * law
        law = law @ stay + np.vstack([0 * rates, law[:-1] * rates / pace])
    return np.asarray(total)


def two_claims(law: Any, level: float) -> float:
    """The tail of a sum of two positive draws from a SciPy law, given the smaller."""

    def rest(log_chance: Floats) -> Floats:
        """Of the smaller draw's own tail, so that no scale enters."""
        return np.asarray(np.exp(log_chance) * law.sf(level - law.isf(np.exp(log_chance))))

    edges = float(law.logsf(level / 2)) * np.append(0, np.geomspace(1e-9, 1, 40))
    inner = sum(integrate.fixed_quad(rest, low, high, n=24)[0] for high, low in pairwise(edges))
    return float(2 * inner + law.sf(level / 2) ** 2)


def capped_exponentials(count: int, cap: float, level: float) -> float:
    """The tail of a sum of claims min(E, cap), by the number at the cap and inclusion and exclusion among the rest."""

    def below(free: int, room: Any) -> Any:
        """The chance that so many claims are all under the cap, and add up to at most the room."""
        shifts = ((k, room - k * top) for k in range(free + 1) if room >= k * top)
        gammas = ((k, mpmath.gammainc(free, 0, rest, regularized=True) if free else 1) for k, rest in shifts)
        return sum((-1) ** k * math.comb(free, k) * mpmath.exp(-k * top) * chance for k, chance in gammas)

    with mpmath.workdps(_DIGITS):
        top = mpmath.mpf(cap)
        terms = (
            math.comb(count, j) * mpmath.exp(-j * top) * below(count - j, level - j * top) for j in range(count + 1)
        )
        return float(1 - sum(terms))


def ruin(transform: Callable[[Any], Any], mean: float, premium: float, reserve: float, variance: float = 0) -> float:
    """With one claim in a unit of time, by Talbot's inversion. `transform` is E exp(−sX), in mpmath's numbers."""

    def of_ruin(s: Any) -> Any:
        return 1 / s - (mpmath.mpf(premium) - mean) / (premium * s + variance * s * s / 2 - 1 + transform(s))

    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(of_ruin, reserve))
