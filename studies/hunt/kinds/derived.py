"""Queries that are not probabilities: means, decay rates, `solve`, formulas and elasticities."""

import math
from statistics import NormalDist

import numpy as np
from scipy import optimize

from studies.hunt import spelling
from studies.hunt.kinds import gaussian
from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num, scale_of
from studies.hunt.truths import closed, grid, lattice


def excess(dice: Dice, conditional: bool) -> Question:
    """By how much a total exceeds a high level: given that it does, or as a stop-loss premium."""
    total = gaussian.normal_walk(dice) if dice.sometimes() else gaussian.shocked_walk(dice, wide=dice.sometimes())
    axis, log_premium = total.axis, total.law.log_excess(total.level)
    over = f"S - {num(axis.end)}" if axis.sign > 0 else f"{num(axis.end)} - S"
    if conditional:
        query, truth = f"E({over} given {axis.passed} at {total.time})", log_premium - total.law.log_tail(total.level)
    else:
        query, truth = f"E(max({over}, 0) given t >= 0 at {total.time})", log_premium
    return Question([*total.lines, f"query m = {query}"], Truth(truth))


def layer(dice: Dice) -> Question:
    """The premium of a layer of a year's claims: the integral of their tail over it, by Simpson's rule."""
    scale, rate = scale_of(dice), dice.number(1, 30)
    size = dice.pick(spelling.light, spelling.heavy)(dice, scale)

    def total(on: grid.Grid) -> grid.Floats:
        return grid.poisson_sum(on.of(size.tail), rate)

    level = dice.level(lambda x: grid.rough(total, x), scale)
    tails = [grid.settled(total, level * share) for share in (1, 1.01, 1.02)]
    width, (first, middle, last) = level / 50, (math.exp(tail.log_value) for tail in tails)
    error = max(tail.error for tail in tails) + math.log(first / last) ** 4 / 2880
    lines = ["time continuous", "walk S = 0", *spelling.arrivals(dice, rate, f"S += {size.text}")]
    query = f"query m = E(min(max(S - {num(level)}, 0), {num(width)}) given t >= 0 at 1)"
    return Question([*lines, query], Truth(math.log(width * (first + 4 * middle + last) / 6), error))


def _insurer(dice: Dice, claim: str, mean: float, rate: float, premium: float, reserve: float) -> list[str]:
    """The premium and the reserve are in mean claims."""
    rules = [f"drift U = {num(premium * mean)}", *spelling.arrivals(dice, rate, f"U -= {claim}")]
    return ["time continuous", f"param u = {num(reserve * mean)}", "walk U = u", *rules, "query ruin = P(ever U < 0)"]


def _business(dice: Dice) -> tuple[float, float, float]:
    """A mean claim, the claims' rate, and a premium in mean claims."""
    rate = dice.number(0.1, 100)
    return scale_of(dice), rate, rounded(rate * (1 + dice.number(0.05, 2)))


def at_ruin(dice: Dice) -> Question:
    """With exponential claims the deficit is exponential too, and independent of the time."""
    mean, rate, premium = _business(dice)
    reserve = dice.level(lambda u: closed.exponential_ruin(u, rate, premium), 1)
    discount = rounded(rate * dice.number(1e-4, 0.1))
    log_discount = closed.exponential_ruin(reserve, rate, premium, discount)
    log_discount -= closed.exponential_ruin(reserve, rate, premium)
    value, log_mean = dice.pick(
        ("-U", math.log(mean)),
        ("t", math.log((premium + rate * reserve) / (premium * (premium - rate)))),
        (f"exp(-{discount} * t)", log_discount),
        (f"-U * exp(-{discount} * t)", log_discount + math.log(mean)),
    )
    lines = _insurer(dice, spelling.exponential(dice, mean), mean, rate, premium, reserve)
    return Question([*lines, f"query m = E({value} given ever U < 0)"], Truth(log_mean))


def adjustment(dice: Dice) -> Question:
    """Lundberg's root, for gamma claims."""
    (mean, rate, premium), shape = _business(dice), dice.number(0.3, 8)

    def surplus(root: float) -> float:
        return rate * math.expm1(-shape * math.log1p(-root / shape)) / root - premium

    root = optimize.brentq(surplus, 1e-9, shape * (1 - 1e-12))
    lines = _insurer(dice, f"Gamma(shape={shape}, scale={num(mean)} / {shape})", mean, rate, premium, 50)
    return Question([*lines, "query d = decay(ruin, u)"], Truth.of(root / mean))


def corner_decay(dice: Dice) -> Question:
    """Independent Brownian motions reach a corner at the least over t of Σ (level + fall × t)² / (2 t sd²)."""
    names = "ABCD"[: dice.pick(2, 2, 3, 4)]
    sds = np.array([scale_of(dice) for _ in names])
    falls, levels = (np.array([dice.number(0.03, 30) for _ in names]) for _ in range(2))  # in standard deviations
    lines = ["time continuous", "param u = 10"]
    for name, sd, fall in zip(names, sds, falls, strict=True):
        lines += [f"walk {name} = 0", f"drift {name} = -{num(fall * sd)}", f"noise {name} = Normal(sd={num(sd)})"]
    passes, union = [f"{name} > {num(x)} * u" for name, x in zip(names, levels * sds, strict=True)], dice.sometimes(0.3)
    rate = min(2 * falls * levels) if union else np.linalg.norm(falls) * np.linalg.norm(levels) + falls @ levels
    queries = [f"query p = P(ever {(' or ' if union else ' and ').join(passes)})", "query d = decay(p, u)"]
    return Question([*lines, *queries], Truth.of(float(rate)))


def capital(dice: Dice) -> Question:
    mean, rate, premium = _business(dice)
    level = rounded(math.exp(dice.rarity()) * rate / premium, 1)
    lines = _insurer(dice, spelling.exponential(dice, mean), mean, rate, premium, dice.number(1, 100))
    reserve = mean * math.log(rate / premium / level) / (1 - rate / premium)
    return Question([*lines, f"query x = solve(ruin == {level}, u)"], Truth.of(reserve))


def quantile(dice: Dice) -> Question:
    """The level is drawn first, and its probability is asked for. The truth's error goes through the tail's slope."""
    scale, count = scale_of(dice), dice.whole(1, 50)
    size = dice.pick(spelling.light, spelling.heavy)(dice, scale)

    def total(on: grid.Grid) -> grid.Floats:
        return grid.times(on.of(size.tail), count)

    level = dice.level(lambda x: grid.rough(total, x), scale)
    tail, lower = grid.settled(total, level), grid.settled(total, level / 1.001)
    slope = (lower.log_value - tail.log_value) / math.log(1.001)
    lines = [
        "time discrete",
        f"param x = {num(rounded(level * dice.number(0.2, 2), 1))}",
        "walk S = 0",
        f"step: S += {size.text}",
        f"query tail = P(S > x at {count})",
        f"query var = solve(tail == {math.exp(tail.log_value):.6g}, x)",
    ]
    return Question(lines, Truth(math.log(level), tail.error / slope))


def servers(dice: Dice) -> Question:
    """The fewest servers at which a call is lost, or must wait, rarely enough: Erlang's two formulas."""
    load, level, waits = dice.number(1, 300), rounded(math.exp(dice.rarity()), 1), dice.sometimes()
    count = np.arange(1.0, 2000)
    law = lattice.log_stationary(np.full_like(count, load), count)
    chances = np.exp(law - np.logaddexp.accumulate(law))[1:]
    if waits:
        chances = count * chances / np.maximum(count - load * (1 - chances), count * chances)
    lines = [
        "time continuous",
        f"param c = {math.ceil(load * 1.2) + 1}",
        f"state k in 0..{'inf' if waits else 'c'}",
        "start stationary",
        f"{'' if waits else 'when k < c '}rate {load}: k += 1",
        "rate min(k, c): k -= 1",
        "query busy = P(k >= c at 0)",
        f"query staff = solve(busy == {level}, c)",
    ]
    return Question(lines, Truth.of(float(count[np.argmax(chances <= level)])))


def return_period(dice: Dice) -> Question:
    """A formula that magnifies its input's error."""
    total, power = gaussian.normal_walk(dice), dice.pick(1, 2, 3)
    tail = f"query tail = P({total.axis.passed} at {total.time})"
    return Question([*total.lines, tail, f"query m = tail^-{power}"], Truth(-power * total.law.log_tail(total.level)))


def beyond_quantile(dice: Dice) -> Question:
    """The tail value at risk of a normal sum."""
    steps, sd, chance = dice.whole(1, 30), scale_of(dice), dice.chance()
    spread = sd * math.sqrt(steps)
    lines = [
        "time discrete",
        f"param x = {num(2 * spread)}",
        "walk S = 0",
        f"step: S += Normal(sd={num(sd)})",
        f"query tail = P(S > x at {steps})",
        f"query var = solve(tail == {num(chance)}, x)",
        f"query m = E(S given S > var at {steps})",
    ]
    return Question(lines, Truth.of(spread * NormalDist().pdf(NormalDist().inv_cdf(chance)) / chance))


def elasticity(dice: Dice) -> Question:
    """With exponential claims the log of the chance of ruin is straight in the reserve."""
    mean, rate, premium = _business(dice)
    reserve = dice.level(lambda u: closed.exponential_ruin(u, rate, premium), 1)
    lines = _insurer(dice, f"Exponential(mean={num(mean)})", mean, rate, premium, reserve)
    queries = ["query slope = elasticity(ruin, u)", "query m = -slope"]
    return Question([*lines, *queries], Truth.of(reserve * (1 - rate / premium)))
