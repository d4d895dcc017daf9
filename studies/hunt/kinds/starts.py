"""Starts that are laws: an uncertain rate, drift or capital, whose rare values may carry the event."""

import math

import numpy as np
from scipy import special, stats

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num


def uncertain_rate(dice: Dice) -> Question:
    """A Poisson count with a gamma rate is negative binomial."""
    shape, rate = dice.number(1, 30), dice.number(0.5, 10)
    law = stats.nbinom(shape, shape / (shape + rate))
    level = math.ceil(dice.level(lambda k: float(law.logsf(k)), 1, most=150))
    start = f"state g in real = Gamma(shape={shape}, rate={shape})"
    lines = ["time continuous", start, "walk K = 0", f"rate {rate} * g: K += 1", f"query p = P(K > {level} at 1)"]
    return Question(lines, Truth.of(law.sf(level)))


def uncertain_drift(dice: Dice) -> Question:
    """A normal walk whose start and drift are normal too, or whose drift has a rare second value."""
    steps, first, drift = dice.whole(1, 30), dice.number(0.3, 10), dice.number(0.05, 2)
    if dice.sometimes():
        chance = dice.chance()
        start, shares, means = (
            f"walk S = 0\nstate m in real = {drift} * Bernoulli(p={num(chance)})",
            [1 - chance, chance],
            [0, drift * steps],
        )
        spread = math.sqrt(steps)
    else:
        start, shares, means = f"walk S = Normal(sd={first})\nstate m in real = Normal(sd={drift})", [1], [0]
        spread = math.sqrt(first**2 + (drift * steps) ** 2 + steps)

    def log_tail(x: float) -> float:
        return float(special.logsumexp(special.log_ndtr((np.array(means) - x) / spread), b=shares))

    level = dice.level(log_tail, spread, most=100)
    lines = ["time discrete", start, "step: S += m + Normal(sd=1)", f"query p = P(S > {num(level)} at {steps})"]
    return Question(lines, Truth(log_tail(level)))


def uncertain_capital(dice: Dice) -> Question:
    """Ruin by exponential claims, from a floor plus an exponential amount."""
    premium, extra = rounded(1 + dice.number(0.5, 3)), dice.number(0.5, 100)
    decay = 1 - 1 / premium

    def log_ruin(floor: float) -> float:
        return -decay * floor - math.log(premium * (1 + decay * extra))

    floor = dice.level(log_ruin, 1, most=100)
    moves = [f"drift U = {premium}", "rate 1: U -= Exponential(mean=1)"]
    lines = ["time continuous", f"walk U = {num(floor)} + Exponential(mean={extra})", *moves, "query p = P(ever U < 0)"]
    return Question(lines, Truth(log_ruin(floor)))
