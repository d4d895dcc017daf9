"""Parts that age, and repairs of a fixed length."""

import math

import numpy as np
from scipy import integrate, special, stats

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num


def _ageing_rules(dice: Dice, parts: int, shape: float, scale: float) -> tuple[list[str], str]:
    """The rules, and the number of parts that have failed."""

    def hazard(age: str) -> str:
        return f"{num(shape)} / {num(scale)} * ({age} / {num(scale)})^({num(shape)} - 1)"

    match dice.pick("count", "count and clock", "clocks") if parts <= 8 else dice.pick("count", "count and clock"):
        case "count":
            return [f"state k in 0..{parts} = 0", f"rate ({parts} - k) * {hazard('t')}: k += 1"], "k"
        case "count and clock":
            clock = ["walk age = 0", "drift age = 1"]
            return [f"state k in 0..{parts} = 0", *clock, f"rate ({parts} - k) * {hazard('age')}: k += 1"], "k"
    each = f"for i in 0..{parts - 1}"
    rules = [f"{each} drift age[i] = 1", f"{each} when x[i] == 0 rate {hazard('age[i]')}: x[i] = 1"]
    return [f"state x[{parts}] in 0..1 = 0", f"walk age = {[0] * parts}", *rules], "sum(x)"


def ageing(dice: Dice) -> Question:
    """k of n Weibull parts fail by some time; or the mean time until they do."""
    parts, shape, scale = dice.whole(2, 30), dice.number(0.3, 4), rounded(dice.unit() * dice.number(1, 10))
    failed = dice.whole(1, min(parts, 12))
    rules, count = _ageing_rules(dice, parts, shape, scale)
    if dice.sometimes(0.25):
        # The k-th of n has the cumulative hazard h with P(more) = P(fewer than k fail by h).
        def weighed(log_hazard: float) -> float:
            fewer = stats.binom.cdf(failed - 1, parts, -math.expm1(-math.exp(log_hazard)))
            return float(fewer * math.exp(log_hazard / shape) / shape)

        mean = scale * integrate.quad(weighed, -120, 5, points=(-20, -5, 0), limit=200, epsabs=0)[0]
        return Question(
            ["time continuous", *rules, f"query m = E(t given ever {count} >= {failed})"], Truth(math.log(mean), 1e-7)
        )
    chance = special.betaincinv(failed, parts - failed + 1, math.exp(dice.rarity()))
    time = rounded(scale * (-math.log1p(-chance)) ** (1 / shape))
    truth = stats.binom.sf(failed - 1, parts, -math.expm1(-((time / scale) ** shape)))
    return Question(
        ["time continuous", *rules, f"query p = P(ever {count} >= {failed} within {num(time)})"], Truth.of(truth)
    )


def fixed_repairs(dice: Dice) -> Question:
    """Mirrored pairs, each with its own clock, lose data within some time; or the mean time until one pair does."""
    rebuild = rounded(dice.unit() * dice.number(1, 50))
    rates = [rounded(dice.chance() / rebuild)]
    rates += [rounded(rates[0] * dice.number(0.3, 3)) for _ in range(dice.pick(0, 1, dice.whole(2, 7)))]
    lines = ["time continuous", "state lost in 0..1 = 0"]
    for pair, rate in enumerate(rates):
        lines += [f"walk left{pair} = 0", f"when left{pair} > 0 drift left{pair} = -1"]
        lines += [f"when left{pair} <= 0 rate 2 * {num(rate)}: left{pair} += {num(rebuild)}"]
        lines += [f"when left{pair} > 0 rate {num(rate)}: lost = 1"]
    if len(rates) == 1 and dice.sometimes():
        mean = 1 / (2 * rates[0] * -math.expm1(-rates[0] * rebuild)) + 1 / rates[0]
        return Question([*lines, "query m = E(t given ever lost == 1)"], Truth.of(mean))
    time = rounded(rebuild * dice.number(0.5, min(3000, 3 / (rebuild * sum(rates)))))
    log_safe = sum(math.log1p(-mirror_loss(rate, rebuild, time)) for rate in rates)
    return Question(
        [*lines, f"query p = P(ever lost == 1 within {num(time)})"], Truth(math.log(-math.expm1(log_safe)), 1e-7)
    )


def mirror_loss(rate: float, rebuild: float, time: float) -> float:
    """Summed over the rebuilds that succeed first. The n + 1-th begins after n of them and a gamma time of uptime."""
    total = 0.0
    for done in range(min(math.ceil(time / rebuild), 80)):
        room = time - done * rebuild
        nodes, weights = np.polynomial.legendre.leggauss(20)
        seconds = min(rebuild, room) * (nodes + 1) / 2
        begun = special.gammainc(done + 1, 2 * rate * (room - seconds))
        total += float(
            math.exp(-rate * rebuild * done)
            * (weights * rate * np.exp(-rate * seconds))
            @ begun
            * min(rebuild, room)
            / 2
        )
    return float(total)
