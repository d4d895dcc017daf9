"""Totals with known answers: the model, the query, and a function that gives the truth without Lundberg."""

import math
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
from scipy import integrate, linalg, special, stats

from studies.hunt.truths.compounds import panjer, regime_counts, ruin, two_claims

N = np.arange(1, 4000)


def yearly(*rules: str, start: float = 0) -> str:
    return "\n".join(["time continuous", f"walk S = {start}", *rules, ""])


def stepped(step: str) -> str:
    return f"time discrete\nwalk S = 0\nstep: S += {step}\n"


def gamma_sums(counts, x, shape=1.0, lower=False):
    """P(S > x), or P(0 < S <= x), for a count of gamma claims."""
    return counts.pmf(N) @ (special.gammainc if lower else special.gammaincc)(shape * N, x)


def gamma_moment(counts, x, power):
    """E[S^power; S > x] for exponential claims."""
    return counts.pmf(N) @ (special.poch(N, power) * special.gammaincc(N + power, x))


def gamma_excess(counts, x):
    return gamma_moment(counts, x, 1) - x * gamma_sums(counts, x)


def irwin_hall_below(n, x):
    x = Fraction(x)
    return float(sum((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(int(x) + 1)) / math.factorial(n))


def capped_uniforms(mean, x, strict):
    """Claims min(2 U, 1): half are at the cap, and half are uniform below it."""
    total, counts = 0.0, stats.poisson(mean / 2)
    for caps in range(60):
        for free in range(40):
            rest = x - caps
            tail = (
                1 - irwin_hall_below(free, min(rest, free))
                if free and rest >= 0
                else rest < 0 or (rest == 0 and not strict)
            )
            total += counts.pmf(caps) * counts.pmf(free) * tail
    return total


def inverted(exponent, x, tilt):
    """P(S > x) by Bromwich's integral along Re s = tilt."""

    def part(w):
        return (exponent(tilt + 1j * w) * np.exp(-(tilt + 1j * w) * x) / (tilt + 1j * w)).real

    return integrate.quad(part, 0, 40, epsabs=0, epsrel=1e-10, limit=400)[0] / math.pi


def fixed_claims_ruin(load, u):
    """Erlang's formula, for claims of 1 against a premium of 1."""
    with mpmath.workdps(200):
        a = mpmath.mpf(load)
        terms = (mpmath.exp(a * (u - k)) * (a * (k - u)) ** k / mpmath.factorial(k) for k in range(int(u) + 1))
        return float(1 - (1 - a) * sum(terms))


def lomax_transform(s):
    return 2.5 * mpmath.exp(s) * s**2.5 * mpmath.gammainc(-2.5, s)


POISSON, SPREAD = stats.poisson(10), stats.nbinom(3, 0.1)
EXPONENTIALS = yearly("rate 10: S += Exponential(rate=1)")
CAPPED = yearly("rate 3: S += min(Uniform(low=0, high=2), 1)")
DATA = np.random.default_rng(1).lognormal(5, 1, 200).round().astype(int)
LISTED = yearly(f"rate 8: S += Empirical(data={(DATA / 100).tolist()})")
SWITCHING = np.array([[-1.0, 1.0], [3.0, -3.0]])
REGIMES = """time continuous
state storm in 0..1 = 0
walk S = 0
when storm == 0 rate 1: storm = 1
when storm == 1 rate 3: storm = 0
"""
STORMS = REGIMES + "rate 2 + 8 * storm: S += Exponential(rate=1)\n"
listed, storms = (
    cache(lambda: panjer(8 * np.bincount(DATA) / len(DATA), 40000)),
    cache(lambda: regime_counts(np.array([2, 10]), SWITCHING, 2, 150)),
)


def modulated_noise(s):
    return linalg.expm(2 * (SWITCHING + np.diag([-s + s * s / 2, 2 * s + 2 * s * s])))[0].sum()


CASES = {
    "poisson": (EXPONENTIALS, "P(S > 30 at 1)", lambda: gamma_sums(POISSON, 30)),
    "poisson deep": (EXPONENTIALS, "P(S > 400 at 1)", lambda: gamma_sums(POISSON, 400)),
    "poisson usual": (EXPONENTIALS, "P(S > 7 at 1)", lambda: gamma_sums(POISSON, 7)),
    "never falls": (EXPONENTIALS, "P(S > 30 within 1)", lambda: gamma_sums(POISSON, 30)),
    "lower with the atom": (
        EXPONENTIALS,
        "P(S < 0.1 at 1)",
        lambda: gamma_sums(POISSON, 0.1, lower=True) + math.exp(-10),
    ),
    "no claim": (EXPONENTIALS, "P(S <= 0 at 1)", lambda: math.exp(-10)),
    "interval": (
        EXPONENTIALS,
        "P(S > 40 and S < 40.1 at 1)",
        lambda: gamma_sums(POISSON, 40) - gamma_sums(POISSON, 40.1),
    ),
    "curved": (EXPONENTIALS, "P(S^2 + S > 930 at 1)", lambda: gamma_sums(POISSON, 30)),
    "surplus": (
        yearly("rate 5: S -= Gamma(shape=0.5, rate=1)", "drift S = 3.3", start=20),
        "P(S < 0 at 2)",
        lambda: gamma_sums(POISSON, 26.6, 0.5),
    ),
    "many claims": (
        yearly("rate 3000: S += Exponential(rate=1e-6)"),
        "P(S > 3.6e9 at 1)",
        lambda: gamma_sums(stats.poisson(3000), 3600),
    ),
    "negative binomial": (
        stepped("Compound(count=NegativeBinomial(n=3, p=0.1), size=Gamma(shape=2, rate=1))"),
        "P(S > 3000 at 1)",
        lambda: gamma_sums(SPREAD, 3000, 2),
    ),
    "listed count": (
        stepped("Compound(count=min(Poisson(mean=10), 12), size=Exponential(rate=1))"),
        "P(S > 60 at 1)",
        lambda: POISSON.pmf(N[:11]) @ special.gammaincc(N[:11], 60) + POISSON.sf(11) * special.gammaincc(12, 60),
    ),
    "lower deep": (stepped("Gamma(shape=2, rate=1)"), "P(S < 0.01 at 10)", lambda: special.gammainc(20, 0.01)),
    "lower far": (stepped("Gamma(shape=0.5, rate=1)"), "P(S < 1e-14 at 5)", lambda: special.gammainc(2.5, 1e-14)),
    "squares": (stepped("Normal(mean=1, sd=2)^2"), "P(S > 900 at 10)", lambda: stats.ncx2.sf(225, 10, 2.5)),
    "small squares": (stepped("Normal(mean=1, sd=2)^2"), "P(S < 0.04 at 10)", lambda: stats.ncx2.cdf(0.01, 10, 2.5)),
    "square tail mean": (
        stepped("Normal(mean=0, sd=1)^2"),
        "E(S given S > 60 at 4)",
        lambda: 4 * stats.chi2.sf(60, 6) / stats.chi2.sf(60, 4),
    ),
    "near the top": (stepped("Uniform(low=0, high=1)"), "P(S > 19.5 at 20)", lambda: irwin_hall_below(20, 0.5)),
    "normal": (stepped("Normal(mean=-1, sd=2)"), "P(S > 300 at 100)", lambda: stats.norm.sf(20)),
    "both tails": (stepped("Normal(mean=0, sd=1)"), "P(abs(S) > 12 at 4)", lambda: 2 * stats.norm.sf(6)),
    "brownian and jumps": (
        yearly("rate 10: S += Normal(mean=0, sd=1)", "noise S = Normal(sd=2)"),
        "P(S > 40 at 1)",
        lambda: POISSON.pmf(N - 1) @ stats.norm.sf(40 / np.sqrt(3 + N)),
    ),
    "cauchy": (stepped("StudentT(df=1)"), "P(S > 1e4 at 10)", lambda: stats.cauchy.sf(1e3)),
    "cauchy deep": (stepped("StudentT(df=1)"), "P(S > 1e50 at 10)", lambda: 1e-49 / math.pi),
    "lomax": (stepped("Lomax(shape=1.5, scale=1)"), "P(S > 100 at 2)", lambda: two_claims(stats.lomax(1.5), 100)),
    "lomax deep": (yearly("rate 10: S += Lomax(shape=3, scale=1)"), "P(S > 1e30 at 1)", lambda: 1e-89),
    "weibull deep": (
        stepped("Weibull(shape=0.5, scale=1)"),
        "P(S > 3e4 at 2)",
        lambda: two_claims(stats.weibull_min(0.5), 3e4),
    ),
    "lognormal formula": (
        stepped("exp(Normal(mean=0, sd=1))"),
        "P(S > 1e4 at 2)",
        lambda: two_claims(stats.lognorm(1), 1e4),
    ),
    "rare shock": (
        EXPONENTIALS + "rate 1e-30: S += 150\n",
        "P(S > 170 at 1)",
        lambda: gamma_sums(POISSON, 170) + 1e-30 * gamma_sums(POISSON, 20) + 5e-61,
    ),
    "cap strict": (CAPPED, "P(S > 4 at 1)", lambda: capped_uniforms(3, 4, True)),
    "cap weak": (CAPPED, "P(S >= 4 at 1)", lambda: capped_uniforms(3, 4, False)),
    "cap beside": (CAPPED, "P(S > 3.999 at 1)", lambda: capped_uniforms(3, 3.999, True)),
    "lattice strict": (stepped("0.1 * Poisson(mean=3)"), "P(S > 30 at 10)", lambda: stats.poisson(30).sf(300)),
    "lattice weak": (stepped("0.1 * Poisson(mean=3)"), "P(S >= 30 at 10)", lambda: stats.poisson(30).sf(299)),
    "lattice point": (stepped("Bernoulli(p=0.3) - 0.25"), "P(S == 55 at 100)", lambda: stats.binom(100, 0.3).pmf(80)),
    "lattice top": (stepped("Bernoulli(p=0.3)"), "P(S >= 100 at 100)", lambda: 0.3**100),
    "two odd values": (
        stepped("log(3) if Bernoulli(p=0.3) == 1 else -sqrt(2)"),
        "P(S > 0 at 100)",
        lambda: stats.binom(100, 0.3).sf(56),
    ),
    "data": (LISTED, "P(S >= 150 at 1)", lambda: listed()[15000:].sum()),
    "two lines": (
        "time continuous\nwalk A = 1\nwalk B = 0\nrate 4: A += Exponential(rate=1)\nrate 6: B += Exponential(rate=2)\n",
        "P(A + 2 * B > 51 at 1)",
        lambda: gamma_sums(POISSON, 50),
    ),
    "regimes": (STORMS, "P(S > 70 at 2)", lambda: storms()[1:].sum(axis=1) @ special.gammaincc(N[:149], 70)),
    "regime at the end": (
        STORMS,
        "P(S > 70 and storm == 0 at 2)",
        lambda: storms()[1:, 0] @ special.gammaincc(N[:149], 70),
    ),
    "regimes of noise": (
        REGIMES + "drift S = 3 * storm - 1\nnoise S = Normal(sd=1 + storm)\n",
        "P(S > 20 at 2)",
        lambda: inverted(modulated_noise, 20, 2.3),
    ),
    "count in a state": (
        "time discrete\nstate n in 0..30 = 30\nwalk S = 0\n"
        "when n > 0 prob 0.4: n -= 1; S += Exponential(rate=1)\nprob rest: skip\n",
        "P(S > 80 at 50)",
        lambda: stats.binom(50, 0.4).pmf(N[:50]) @ special.gammaincc(np.minimum(N[:50], 30), 80),
    ),
    "mean": (EXPONENTIALS, "E(S at 1)", lambda: 10),
    "mean with a shock": (EXPONENTIALS + "rate 1e-12: S += 1e13\n", "E(S at 1)", lambda: 20),
    "tail mean": (
        EXPONENTIALS,
        "E(S given S > 60 at 1)",
        lambda: gamma_moment(POISSON, 60, 1) / gamma_sums(POISSON, 60),
    ),
    "heavy tail mean": (stepped("Lomax(shape=1.2, scale=1)"), "E(S given S > 1000 at 1)", lambda: 1000 + 1001 / 0.2),
    "normal tail mean": (
        stepped("Normal(mean=0, sd=1)"),
        "E(-S given S < -3 at 1)",
        lambda: stats.norm.pdf(3) / stats.norm.sf(3),
    ),
    "stop loss": (EXPONENTIALS, "E(max(S - 100, 0) at 1)", lambda: gamma_excess(POISSON, 100)),
    "layer": (
        EXPONENTIALS,
        "E(min(max(S - 30, 0), 5) at 1)",
        lambda: gamma_excess(POISSON, 30) - gamma_excess(POISSON, 35),
    ),
    "mean of a year with a claim": (
        stepped("Compound(count=Poisson(mean=40), size=max(Exponential(mean=1) - 5, 0))"),
        "E(S given S > 0 at 1)",
        lambda: 40 * math.exp(-5) / -math.expm1(-40 * math.exp(-5)),
    ),
    "layer without a mean": (
        stepped("Lomax(shape=1, scale=1)"),
        "E(min(max(S - 99, 0), 900) at 1)",
        lambda: math.log(10),
    ),
    "second moment": (EXPONENTIALS, "E(S^2 at 1)", lambda: 120),
    "root": (EXPONENTIALS, "E(sqrt(S) at 1)", lambda: gamma_moment(POISSON, 0, 0.5)),
    "exponential moment": (EXPONENTIALS, "E(exp(0.7 * S) at 1)", lambda: math.exp(10 * 0.7 / 0.3)),
    "lattice tail mean": (
        stepped("Poisson(mean=3)"),
        "E(S given S >= 60 at 10)",
        lambda: 30 * stats.poisson(30).sf(58) / stats.poisson(30).sf(59),
    ),
    "ruin exponential": (
        yearly("rate 1: S -= Exponential(rate=1)", "drift S = 1.25", start=900),
        "P(ever S < 0)",
        lambda: 0.8 * math.exp(-0.2 * 900),
    ),
    "ruin fixed claims": (
        yearly("rate 0.8: S -= 1", "drift S = 1", start=40.5),
        "P(ever S < 0)",
        lambda: fixed_claims_ruin(0.8, 40.5),
    ),
    "ruin from nothing": (yearly("rate 1: S -= Uniform(low=0, high=1)", "drift S = 2"), "P(ever S < 0)", lambda: 0.25),
    "ruin heavy": (
        yearly("rate 1: S -= Lomax(shape=2.5, scale=1)", "drift S = 0.8", start=100),
        "P(ever S < 0)",
        lambda: ruin(lomax_transform, 2 / 3, 0.8, 100),
    ),
    "ruin heavy deep": (
        yearly("rate 1: S -= Lomax(shape=3, scale=1)", "drift S = 1", start=1e40),
        "P(ever S < 0)",
        lambda: 1e-80,
    ),
    "ruin with noise": (
        yearly("rate 1: S -= Gamma(shape=0.5, rate=1)", "drift S = 0.7", "noise S = Normal(sd=0.5)", start=30),
        "P(ever S < 0)",
        lambda: ruin(lambda s: (1 + s) ** -0.5, 0.5, 0.7, 30, 0.25),
    ),
    "ruin in steps": (
        stepped("Gamma(shape=0.5, rate=1) - Exponential(rate=1 / 0.7)"),
        "P(ever S > 30)",
        lambda: ruin(lambda s: (1 + s) ** -0.5, 0.5, 0.7, 30),
    ),
}
