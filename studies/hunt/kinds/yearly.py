"""Totals whose truths are fine enough to test the error that a grid states."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from studies.hunt import spelling
from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Axis, num
from studies.hunt.truths import compounds

_COUNTS = np.arange(6000)
_LEFT_OUT = 1e-12  # the share of a truth that the end of its series may carry
_LEAST_INVERTED = 1e-25  # Talbot's digits reach no further


def _level(dice: Dice, tail: Callable[[float], float], scale: float, most: float = 1e4) -> float:
    return dice.level(lambda x: math.log(max(tail(x), 1e-300)), scale, most=most)


def _of_series(value: float, last: float) -> Truth:
    if last > _LEFT_OUT * value:
        raise Unsettled
    return Truth.of(value)


def gamma_book(dice: Dice) -> Question:
    """Any named count of gamma claims: the tail, a stop-loss premium or a tail mean."""
    mean, n, shape, unit = dice.number(0.01, 1000), dice.whole(1, 300), dice.number(0.05, 200), dice.unit()
    p = dice.number(0.05, 0.9)
    count, law = dice.pick(
        (f"Poisson(mean={mean})", stats.poisson(mean)),
        (f"NegativeBinomial(n={n}, p={p})", stats.nbinom(n, p)),
        (f"Binomial(n={n}, p={p})", stats.binom(n, p)),
    )
    counts = law.pmf(_COUNTS)
    level = _level(dice, lambda x: compounds.gamma_tail(counts, shape, x), shape)
    tail, excess = compounds.gamma_tail(counts, shape, level), compounds.gamma_excess(counts, shape, level)
    _of_series(tail, law.sf(_COUNTS[-1]))
    x = num(level * unit)
    query, value = dice.pick(
        (f"P(S > {x} at 1)", tail),
        (f"E(max(S - {x}, 0) at 1)", excess * unit),
        (f"E(S given S > {x} at 1)", (level + excess / tail) * unit),
    )
    step = f"step: S += Compound(count={count}, size=Gamma(shape={shape}, scale={num(unit)}))"
    return Question(["time discrete", "walk S = 0", step, f"query q = {query}"], Truth.of(value))


def two_lines(dice: Dice) -> Question:
    """A large exponential claim is a geometric sum of small ones."""
    small, large, factor = dice.number(0.1, 200), dice.number(1e-4, 5), dice.number(1.2, 20)
    rates = large / factor * (1 - 1 / factor) ** (_COUNTS - 1.0)
    rates[1] += small
    counts = compounds.panjer(rates, len(_COUNTS))
    level = _level(dice, lambda x: compounds.gamma_tail(counts, 1, x), 1)
    rules = [f"rate {small}: A += Exponential(mean=1)", f"rate {large}: B += Exponential(mean={factor})"]
    truth = _of_series(compounds.gamma_tail(counts, 1, level), counts[-1] * 1000)
    return Question(["time continuous", "walk A = 0, B = 0", *rules, f"query q = P(A + B > {level} at 1)"], truth)


def two_heavy_claims(dice: Dice) -> Question:
    index, sigma, shape = dice.number(0.3, 8), dice.number(0.3, 3), dice.number(0.2, 1)
    claim, law = dice.pick(
        (f"Lomax(shape={index}, scale=1)", stats.lomax(index)),
        (f"LogNormal(mu=0, sigma={sigma})", stats.lognorm(sigma)),
        (f"exp({sigma} * Normal(mean=0, sd=1))", stats.lognorm(sigma)),
        (f"Weibull(shape={shape}, scale=1)", stats.weibull_min(shape)),
    )
    level = _level(dice, law.sf, 1, 1e30)
    axis = Axis.drawn(dice, level)
    lines = ["time discrete", axis.declaration, f"step: {axis.add(claim)}", f"query q = P({axis.passed} at 2)"]
    return Question(lines, Truth.of(compounds.two_claims(law, level)))


def limited_claims(dice: Dice) -> Question:
    """The level may lie on an atom of the total, or just beside one."""
    count, cap = dice.whole(2, 14), dice.whole(1, 40) / 4
    level = cap * (dice.whole(1, count - 1) + dice.pick(0, 2**-10, -(2**-10), dice.number(0.01, 0.99)))
    lines = ["time discrete", "walk S = 0", f"step: S += min(Exponential(mean=1), {cap})"]
    truth = Truth.of(compounds.capped_exponentials(count, cap, level))
    return Question([*lines, f"query q = P(S > {level!r} at {count})"], truth)


def fixed_amounts(dice: Dice) -> Question:
    """Two sums insured that share no lattice, so that the total has atoms everywhere."""
    first, second, size = dice.number(0.5, 1000), dice.number(0.01, 300), dice.number(0.1, 30) * math.sqrt(2)
    counts = stats.poisson(second).pmf(_COUNTS)

    def tail(level: float) -> float:
        return float(counts @ stats.poisson(first).sf(np.floor(level - size * _COUNTS)))

    level = math.floor(_level(dice, tail, 1, 1e5)) + 0.37
    rules = [f"rate {first}: S += 1", f"rate {second}: S += {size!r}"]
    return Question(["time continuous", "walk S = 0", *rules, f"query q = P(S > {level} at 1)"], Truth.of(tail(level)))


def listed_claims(dice: Dice) -> Question:
    """Claims from a list of whole cents."""
    rate, cents = dice.number(0.1, 30), np.array([dice.whole(1, 200) for _ in range(dice.whole(2, 60))])
    masses = compounds.panjer(rate * np.bincount(cents) / len(cents), 5 * len(_COUNTS))
    tails = masses[::-1].cumsum()[::-1]
    level, strict = int(np.argmax(tails < math.exp(dice.rarity()))), dice.sometimes()
    rule = f"rate {rate}: S += Empirical(data={(cents / 100).tolist()})"
    query = f"query q = P(S {'>' if strict else '>='} {level / 100} at 1)"
    return Question(["time continuous", "walk S = 0", rule, query], _of_series(tails[level + strict], tails[-200]))


def stormy_year(dice: Dice) -> Question:
    calm, storm, onset, end = dice.number(0.2, 10), dice.number(5, 60), dice.chance() * 50, dice.number(0.2, 20)
    onset, shape = rounded(onset), dice.number(0.3, 5)
    switching = np.array([[-onset, onset], [end, -end]])
    counts = compounds.regime_counts(np.array([calm, storm]), switching, 1, 400).sum(axis=1)
    level = _level(dice, lambda x: compounds.gamma_tail(counts, shape, x), shape)
    lines = [
        "time continuous",
        "state stormy in 0..1 = 0",
        "walk S = 0",
        f"when stormy == 0 rate {onset}: stormy = 1",
        f"when stormy == 1 rate {end}: stormy = 0",
        f"rate {storm} if stormy == 1 else {calm}: S += Gamma(shape={shape}, scale=1)",
        f"query q = P(S > {level} at 1)",
    ]
    return Question(lines, _of_series(compounds.gamma_tail(counts, shape, level), counts[-1]))


def gamma_ruin(dice: Dice) -> Question:
    """With or without Brownian noise."""
    shape, sd = dice.number(0.05, 1.9), dice.pick(0, dice.number(0.03, 3))
    premium, reserve = rounded(shape * (1 + dice.number(0.01, 3))), dice.number(0.1, 10 if dice.mild else 1000)
    value = compounds.ruin(lambda s: (1 + s) ** -shape, shape, premium, reserve, sd**2)
    if value < _LEAST_INVERTED:
        raise Unsettled
    rules = [f"drift U = {premium}", *spelling.arrivals(dice, 1, f"U -= Gamma(shape={shape}, scale=1)")]
    rules += [f"noise U = Normal(sd={sd})"] if sd else []
    return Question(["time continuous", f"walk U = {reserve}", *rules, "query q = P(ever U < 0)"], Truth.of(value))
