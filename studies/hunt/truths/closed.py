"""Closed forms, as logarithms."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from studies.hunt.truths.grid import Floats


@dataclass(frozen=True)
class Normals:
    """A mixture of normal laws: what a normal total is, given how many rare moves it had."""

    log_weights: Floats
    means: Floats
    variances: Floats

    @staticmethod
    def by_count(log_weights: Floats, mean: float, variance: float, shift: float, spread: float) -> "Normals":
        """Each rare move adds `shift` to the mean and `spread` to the variance."""
        count = np.arange(len(log_weights))
        return Normals(log_weights, mean + shift * count, variance + spread * count)

    def log_tail(self, level: float) -> float:
        z = (level - self.means) / np.sqrt(self.variances)
        return float(np.logaddexp.reduce(self.log_weights + special.log_ndtr(-z)))

    def log_excess(self, level: float) -> float:
        """Of E max(S - level, 0). Given S > level, a standard normal has the mean φ(z) / Φ(-z)."""
        sds = np.sqrt(self.variances)
        z = (level - self.means) / sds
        beyond = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(z, -20) / math.sqrt(2)) - z
        terms = self.log_weights + special.log_ndtr(-z) + np.log(sds * np.maximum(beyond, 1e-300))
        return float(np.logaddexp.reduce(terms))


def binomial(n: int, p: float) -> Floats:
    return np.asarray(stats.binom.logpmf(np.arange(n + 1), n, p))


def poisson(mean: float) -> Floats:
    return np.asarray(stats.poisson.logpmf(np.arange(int(5 * mean) + 200), mean))


def brownian_within(level: float, drift: float, sd: float, time: float) -> float:
    """By reflection."""
    spread = sd * math.sqrt(time)
    mirrored = 2 * drift * level / sd**2 + special.log_ndtr(-(level + drift * time) / spread)
    return float(np.logaddexp(special.log_ndtr((drift * time - level) / spread), mirrored))


def brownian_before(level: float, depth: float, drift: float, sd: float) -> float:
    """Of reaching `level` before `-depth`, with a negative drift."""
    root = -2 * drift / sd**2
    return -root * level + math.log(math.expm1(-root * depth) / math.expm1(-root * (level + depth)))


def exponential_ruin(reserve: float, rate: float, premium: float, discount: float = 0.0) -> float:
    """Of E[exp(-discount × the time of ruin); ruin], for exponential claims of mean 1."""
    b = premium - rate - discount
    root = (b + math.sqrt(b * b + 4 * premium * discount)) / (2 * premium)
    return math.log1p(-root) - root * reserve


def exponential_ruin_within(reserve: float, rate: float, premium: float, time: float) -> float:
    """The integral of the ruin time's density, which is a sum of two Bessel functions. Claims have the mean 1."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    ends = time * np.linspace(0, 1, 201) ** 2
    widths = np.diff(ends)[:, None]
    t = ends[:-1, None] + widths * (nodes + 1) / 2
    income = reserve + premium * t
    z = 2 * np.sqrt(rate * t * income)
    bessels = special.ive(0, z) - premium * t / income * special.ive(2, z)
    return float(special.logsumexp(z - income - rate * t + np.log(rate * bessels * widths * weights / 2)))


def any_of(log_chances: list[float]) -> float:
    """Of a union of independent events, summed by the first that happens."""
    total = -math.inf
    for log_chance in log_chances:
        total = float(np.logaddexp(total, log_chance + math.log1p(-math.exp(total))))
    return total
