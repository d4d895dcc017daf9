"""One coordinate that steers itself. The truths are closed forms, quadratures and Nyström's method."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import special, stats

from lundberg.runtime.numerics.arrays import Floats
from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import arrivals, num

Curve = Callable[[Floats], Floats]


def _nodes(low: float, high: float, panels: int = 200) -> tuple[Floats, Floats]:
    """Gauss's, with their weights."""
    points, weights = special.roots_legendre(10)
    width = (high - low) / panels
    return (low + width * (np.arange(panels)[:, None] + (points + 1) / 2)).ravel(), np.tile(weights, panels) * width / 2


def _log_integral(log_function: Curve, *breaks: float) -> float:
    points, weights = np.hstack([_nodes(low, high) for low, high in pairwise(breaks)])
    return float(special.logsumexp(log_function(points), b=weights))


def varying_premium(dice: Dice) -> Question:
    """Ruin by exponential claims. It is also the long-run tail of a dam that is drained at the premium's rate."""
    mean, rate, load = dice.unit(), dice.number(0.1, 10), dice.number(1.1, 2.5)
    interest, bend, after = dice.pick(
        (dice.number(0.01, 0.5), 0.0, load), (0.0, dice.number(2, 30), dice.number(1.1, 3))
    )

    def log_density(x: Floats) -> Floats:  # in units of one claim and of the time between two
        if interest:
            return np.asarray((1 / interest - 1) * np.log1p(interest * x / load) - x - math.log(load))
        return np.asarray(
            np.minimum(x, bend) / load + (x - bend).clip(0) / after - x - np.log(np.where(x < bend, load, after))
        )

    def log_tail(x: float) -> float:
        return _log_integral(log_density, x, max(x, bend), max(x, bend) + 500)

    level = dice.level(log_tail, 1.0, most=3000)
    truth = Truth(log_tail(level) - float(np.logaddexp(0, log_tail(0))))
    premium = f"{num(load * rate * mean)} + {num(interest * rate)} * U"
    if not interest:
        premium = f"{num(load * rate * mean)} if U < {num(bend * mean)} else {num(after * rate * mean)}"
    claim, far = f"Exponential(mean={num(mean)})", num(level * mean)
    lines = dice.pick(
        [f"walk U = {far}", f"drift U = {premium}", *arrivals(dice, rate, f"U -= {claim}"), "query p = P(ever U < 0)"],
        [
            "walk U in 0..inf = 0",
            f"drift U = -({premium})",
            f"rate {rate}: U += {claim}",
            f"query p = P(U > {far} at inf)",
        ],
    )
    return Question(["time continuous", *lines], truth)


def diffusion(dice: Dice) -> Question:
    """A rate that is pulled to 1, with a noise that goes as a power of it, by its scale and speed densities."""
    unit, pull, sd, power = dice.unit(), dice.number(0.1, 10), dice.number(0.1, 0.5), dice.pick(0, 0.5, 1)
    steep = 2 / sd**2

    def log_scale(x: Floats) -> Floats:
        if power == 0:
            return steep * (x - 1) ** 2 / 2
        return steep * (x - np.log(x) if power == 0.5 else np.log(x) + 1 / x)

    def log_speed(x: Floats) -> Floats:
        return np.asarray(-log_scale(x) - (2 * power * np.log(x) if power else 0))

    def log_mass(low: float) -> float:
        return _log_integral(log_speed, low, *(max(low, 1) * 2.0 ** np.arange(1, 14)))

    floor, bottom = dice.number(0.3, 0.9), 1e-3 if power else -9
    level = dice.level(lambda x: log_mass(x) - log_mass(bottom), sd, base=1.0, most=1000)
    noise = f"{num(sd * math.sqrt(pull) * unit ** (1 - power))}{ {0: '', 0.5: ' * sqrt(r)', 1: ' * r'}[power] }"
    lines = ["time continuous", f"walk r = {num(unit)}", f"drift r = {pull} * ({num(unit)} - r)"]
    query, log_value = dice.pick(
        (f"P(r > {num(level * unit)} at inf)", log_mass(level) - log_mass(bottom)),
        (
            f"P(r >= {num(level * unit)} before r <= {num(floor * unit)})",
            _log_integral(log_scale, floor, 1) - _log_integral(log_scale, floor, 1, level),
        ),
    )
    return Question([*lines, f"noise r = Normal(sd={noise})", f"query p = {query}"], Truth(log_value, 1e-6))


def square_root(dice: Dice) -> Question:
    """Cox, Ingersoll and Ross's rate, which may or may not touch 0. Its law is a noncentral chi-square."""
    mean, pull, shape, time = dice.unit(), dice.number(0.1, 3), dice.number(0.1, 5), dice.number(0.3, 5)
    when, memory = dice.pick((time, math.exp(-pull * time)), ("inf", 0.0))
    scale = (1 - memory) / (2 * shape)
    law = stats.ncx2(2 * shape, memory / scale, scale=scale)
    level = dice.level(lambda x: math.log(max(law.sf(x), 1e-300)), 1.0, base=1.0, most=3000)
    lines = ["time continuous", f"walk r = {num(mean)}", f"drift r = {pull} * ({num(mean)} - r)"]
    lines += [f"noise r = Normal(sd=sqrt({num(2 * pull * mean / shape)} * r))"]
    return Question([*lines, f"query p = P(r > {num(level * mean)} at {when})"], Truth.of(law.sf(level)))


def price(dice: Dice) -> Question:
    """A geometric Brownian motion that falls to a level."""
    start, growth, sd, time = 100 * dice.unit(), dice.number(0.01, 0.2), dice.number(0.05, 0.5), dice.number(0.1, 10)
    drift, spread = growth - sd**2 / 2, sd * math.sqrt(time)

    def log_within(depth: float) -> float:
        first, second = special.log_ndtr((-depth + np.array([-1, 1]) * drift * time) / spread)
        return float(np.logaddexp(first, second - 2 * drift * depth / sd**2))

    level = rounded(start * math.exp(-dice.level(log_within, spread, most=20)), 5)
    depth = math.log(start / level)
    query, log_value = dice.pick(
        (f"P(ever S <= {num(level)} within {time})", log_within(depth)),
        (f"P(S <= {num(level)} at {time})", float(special.log_ndtr((-depth - drift * time) / spread))),
    )
    lines = ["time continuous", f"walk S = {num(start)}", f"drift S = {growth} * S", f"noise S = Normal(sd={sd} * S)"]
    return Question([*lines, f"query p = {query}"], Truth(log_value))


def control_chart(dice: Dice) -> Question:
    """A moving average between two limits, or a cumulative sum that is held at 0."""
    unit, held, shift = dice.unit(), dice.sometimes(), dice.number(0.2, 1)
    noise, weight = f"Normal(sd={num(unit)})", 1.0 if held else dice.number(0.05, 0.7)
    if held:
        limit, step = dice.number(2, 4 if dice.mild else 14), f"max(z + {noise} - {num(shift * unit)}, 0)"
    else:
        limit = rounded(dice.number(2, 3 if dice.mild else 5.5) * math.sqrt(weight / (2 - weight)))
        step = f"{num(1 - weight)} * z + {weight} * {noise}"
    points, weights = _nodes(0 if held else -limit, limit, 12)
    means = np.append(0, points) - shift if held else (1 - weight) * np.append(0, points)
    below = special.ndtr(((0 if held else -limit) - means) / weight)
    moves = np.column_stack([below * held, stats.norm.pdf(points, means[:, None], weight) * weights])
    alarms, steps = special.ndtr((means - limit) / weight) + below * (not held), dice.whole(3, 1000)
    stays, early, law = np.linalg.inv(np.eye(len(means)) - moves), alarms, np.eye(len(means))[0]
    if not 1 < stays[0].sum() < 1e8:
        raise Unsettled
    for _ in range(steps - 1):
        early = alarms + moves @ early
    for _ in range(200):
        law = law @ stays / (law @ stays).sum()
    query, value = dice.pick(
        (f"P(ever alarm within {steps})", early[0]),
        ("E(t given ever alarm)", stays[0].sum()),
        ("exponent(alarm)", -math.log1p(-law @ alarms)),
    )
    lines = [
        "time discrete",
        "state z in real = 0",
        f"step: z = {step}",
        f"target alarm = abs(z) > {num(limit * unit)}",
    ]
    return Question([*lines, f"query p = {query}"], Truth(Truth.of(value).log_value, 1e-6))


def finite_fluid(dice: Dice) -> Question:
    """An on-off source fills a buffer with two ends."""
    unit, wake, sleep, rise = dice.unit(), dice.number(0.1, 3), dice.number(0.5, 10), dice.number(0.3, 3)
    fall = rounded(rise * wake / sleep * dice.number(1.2, 4))
    decay, ratio = sleep / rise - wake / fall, wake * rise / (sleep * fall)
    size = rounded(-dice.rarity() / decay)
    full = wake / (wake + sleep) * (1 - ratio) / (math.exp(decay * size) - ratio)
    speeds, top = f"{num(rise * unit)} if on == 1 else {num(-fall * unit)}", num(size * unit)
    lines = ["time continuous", "state on in 0..1 = 0", f"walk X in 0..{top} = 0", f"drift X = {speeds}"]
    lines += [f"when on == 0 rate {wake}: on = 1", f"when on == 1 rate {sleep}: on = 0"]
    rest = (1 / rise + 1 / fall) / decay  # being off and not on at x adds (1 / wake + rest) exp(decay x) − rest
    wait = 1 / wake + (size + sleep * ((1 / wake + rest) * math.expm1(decay * size) / decay - rest * size)) / rise
    query, value = dice.pick((f"P(X >= {top} at inf)", full), (f"E(t given ever X >= {top})", wait))
    return Question([*lines, f"query p = {query}"], Truth.of(value))


def shrinking_store(dice: Dice) -> Question:
    """A store that gains an exponential amount and keeps a Beta share has a Gamma law in the long run."""
    unit, shape = dice.unit(), dice.number(1, 20)
    level = dice.level(lambda x: float(stats.gamma.logsf(x, shape)), 1.0, base=shape, most=300)
    gain, far = f"Exponential(mean={num(unit)})", num(level * unit)
    lines = dice.pick(
        ["time discrete", "state x in real = 0", f"step: x = (x + {gain}) * Beta(a={shape}, b=1)"],
        ["time continuous", "walk x = 0", "drift x = -x", f"rate {shape}: x += {gain}"],
    )
    tail = stats.gamma.sf(level, shape)
    excess = unit * shape * stats.gamma.sf(level, shape + 1) / tail
    query, value = dice.pick((f"P(x > {far} at inf)", tail), (f"E(x given x > {far} at inf)", excess))
    return Question([*lines, f"query p = {query}"], Truth.of(value))
