"""Walks that an infinite chain, a season or their own past drives, against transforms and recursions."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, linalg, special, stats

from studies.hunt.kinds import quadratic
from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Axis, exponential, normal, num, scale_of
from studies.hunt.truths.grid import Floats

_CIRCLE = 1024  # points of a generating function's contour; a count's tilted law is far narrower
_MOST_COUNT = 70  # of a chain whose mean is at most 4


def energy(dice: Dice) -> Question:
    """The squares of an autoregression add up to a quadratic form in its innovations."""
    sd, keep, count = scale_of(dice), dice.pick(1, 1, -1) * dice.number(0.1, 0.9), dice.whole(3, 80)
    squares = linalg.svdvals(sd * np.tril(linalg.toeplitz(keep ** np.arange(count)))) ** 2

    def log_tail(level: float) -> float:
        return quadratic.log_tail(squares, 0 * squares, 1, level)

    level = dice.level(log_tail, 50 * math.sqrt(2 * squares @ squares), squares.sum(), most=10)
    axis, update = Axis.drawn(dice, level), f"y = {keep} * y + {normal(dice, 0, sd)}"
    joint = dice.pick("; ", "\nstep: ")
    rules = f"step: {update}{joint}{axis.add(dice.pick('y^2', 'y * y'))}"
    lines = ["time discrete", "state y in real = 0", axis.declaration, rules, f"query p = P({axis.passed} at {count})"]
    return Question(lines, Truth(log_tail(level), 1e-6))


def busy_sources(dice: Dice) -> Question:
    """Sources stay or leave, and new ones come. With a cap on their output no eigenfunction has a closed form."""
    stay, count, cap = dice.number(0.1, 0.7), dice.whole(5, 60), dice.pick(_MOST_COUNT, dice.whole(6, 12))
    mean, sources = dice.number(0.5, 4), np.arange(_MOST_COUNT + 1)
    arrivals, fall = rounded(mean * (1 - stay)), math.floor(mean) + dice.whole(1, 2)
    if cap <= fall + 1:
        raise Unsettled
    moves = stats.binom.pmf(sources, sources[:, None], stay) @ stats.poisson.pmf(sources - sources[:, None], arrivals)
    level, steps = dice.whole(2, 10) if dice.mild else dice.whole(10, 150), np.minimum(sources, cap) - fall
    chances = np.zeros((len(sources), level + fall * count + 1))  # by the state, and the distance below the level
    for _ in range(count):
        places = np.arange(chances.shape[1]) - steps[:, None]
        ahead = np.take_along_axis(chances, places.clip(0, chances.shape[1] - 1), axis=1)
        chances = moves @ np.where(places < 0, 1.0, ahead)
    if not chances[0, level] > 1e-30:  # a rarer event may need more sources than are listed
        raise Unsettled
    axis, output = Axis.drawn(dice, level), "n" if cap == _MOST_COUNT else f"min(n, {cap})"
    rule = f"step: n = Binomial(n=n, p={stay}) + Poisson(mean={arrivals}); {axis.add(f'({output} - {fall})')}"
    query = f"query p = P(ever {axis.passed} within {count})"
    return Question(
        ["time discrete", "state n in 0..inf = 0", axis.declaration, rule, query], Truth.of(chances[0, level])
    )


def volatility_tail(keep: float, spread: Callable[[Floats], Floats], count: int, tilt: float) -> tuple[float, float]:
    """A level near the tilted mean of Σ spread(y) · z, and its log tail: Nyström's rule, inverted along Re s = tilt."""
    ys, step = np.linspace(-9, 9, 121, retstep=True)
    sd = math.sqrt(1 - keep**2)
    moves, variances = stats.norm.pdf(ys, keep * ys[:, None], sd) * step, spread(ys) ** 2

    def transform(tilts: Floats) -> Floats:
        values = np.ones((len(ys), len(tilts)))
        for _ in range(count):
            values = moves @ (values * np.exp(np.outer(variances, tilts**2) / 2))
        return np.asarray(values[len(ys) // 2])

    level = rounded(float(np.diff(np.log(transform(tilt * np.array([1, 1.001]))))[0]) / (0.001 * tilt), 4)
    pitch = min(tilt / 6, math.pi / (3 * level))
    tilts = tilt + 1j * np.arange(pitch / 2, 9 / math.sqrt(count * variances.min()), pitch)
    total = (transform(tilts) * np.exp((tilt - tilts) * level) / tilts).real.sum() * pitch / math.pi
    return level, math.log(total) - tilt * level


def moving_volatility(dice: Dice) -> Question:
    keep, low, count, scale = dice.number(0.3, 0.9), dice.number(0.3, 2), dice.whole(5, 80), scale_of(dice)
    tilt = math.sqrt(-2 * dice.rarity() / count) / (low + 0.7)
    level, log_tail = volatility_tail(keep, lambda y: low + special.expit(y), count, tilt)
    axis, spread = Axis.drawn(dice, level * scale), f"{num(scale)} * ({low} + 1 / (1 + exp(-y)))"
    amount = dice.pick(f"Normal(sd={spread})", f"{spread} * Normal(sd=1)")
    rule = f"step: y = {keep} * y + Normal(sd=sqrt(1 - {keep}^2)); {axis.add(amount)}"
    lines = ["time discrete", "state y in real = 0", axis.declaration, rule, f"query p = P({axis.passed} at {count})"]
    return Question(lines, Truth(log_tail, 1e-5))


def hawkes_tail(base: float, jump: float, fading: float, time: float, least: int) -> float:
    """log P(N ≥ least), from the generating function on the circle through its saddle point."""

    def log_generating(zs: Floats) -> Floats:
        def slopes(_: float, point: Floats) -> Floats:
            growth = zs * np.exp(jump * point[: len(zs)]) - 1
            return np.concatenate([growth - fading * point[: len(zs)], base * growth])

        found = integrate.solve_ivp(slopes, (0, time), np.zeros(2 * len(zs), zs.dtype), "DOP853", rtol=1e-9, atol=1e-11)
        return np.asarray(found.y[len(zs) :, -1] if found.success else np.full(len(zs), np.inf))

    radius, bound = 1.0, 0.0
    with np.errstate(all="ignore"):
        for trial in np.exp(np.geomspace(0.03, 4, 25)):
            if not (own := log_generating(np.array([trial]))[0] - least * math.log(trial)) < bound:
                break
            radius, bound = trial, own
    if radius == 1:
        raise Unsettled
    zs = radius * np.exp(2j * math.pi * np.arange(_CIRCLE) / _CIRCLE)
    return bound + math.log((np.exp(log_generating(zs) - least * np.log(zs) - bound) * zs / (zs - 1)).real.mean())


def hawkes(dice: Dice) -> Question:
    unit, share = dice.unit(), dice.number(0.1, 0.7)
    base, fading, time = dice.number(0.5, 2) / unit, dice.number(0.5, 4) / unit, dice.number(2, 8) * unit
    jump, least = rounded(share * fading), math.ceil((base * time / (1 - share) + 3) * dice.factor(5))
    names = f"drift e = -{num(fading)} * e", f"rate {num(base)} + e: e += {num(jump)}; N += 1"
    whole = f"drift e = {num(fading)} * ({num(base)} - e)", f"rate e: e += {num(jump)}; N += 1"
    rules = dice.pick(("walk e = 0, N = 0", *names), (f"walk e = {num(base)}, N = 0", *whole))
    query = f"query p = P(N >= {least} at {num(time)})"
    return Question(["time continuous", *rules, query], Truth(hawkes_tail(base, jump, fading, time, least), 1e-4))


def seasonal_claims(dice: Dice) -> Question:
    """A total knows only the mean number of claims."""
    mean, rate, swing, period = scale_of(dice), dice.number(1, 10), dice.number(0.2, 0.95), dice.number(0.5, 4)
    season, time = f"(1 + {swing} * sin(2 * pi * t / {period}))", dice.number(1, 5)
    claims = f"rate {rate} * {season}: "
    expected = rate * (time + swing * period * (1 - math.cos(2 * math.pi * time / period)) / (2 * math.pi))
    counts = np.arange(1, 1000)

    def log_tail(level: float) -> float:
        return math.log(stats.poisson.pmf(counts, expected) @ special.gammaincc(counts, level) + 1e-300)

    level = dice.level(log_tail, 10, expected, most=40)
    axis = Axis.drawn(dice, level * mean)
    lines = [axis.declaration, claims + axis.add(exponential(dice, mean)), f"query p = P({axis.passed} at {time})"]
    return Question(["time continuous", *lines], Truth(log_tail(level), 1e-4))
