"""Events that are no sum of terms: the limit states of structural reliability, and a volatility that feeds itself."""

import math

import numpy as np
from scipy import special, stats

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num

_SCORES, _STEP = np.linspace(-20, 20, 4001, retstep=True)  # of the trapezoid rule
_MASSES = stats.norm.pdf(_SCORES) * _STEP


def _question(dice: Dice, size: int, margin: str, truth: Truth) -> Question:
    """The margin is a formula in the standard normals z[0], z[1] and so on, and fails below 0."""
    margin, law = f"{num(dice.unit())} * ({margin})", f"MvNormal(cov=identity({size}))"
    lines = dice.pick(
        [f"state z[{size}] in real = {law}", f"query p = P({margin} < 0 at 0)"],
        ["walk g = 0", f"step: z ~ {law}; g += {margin}", "query p = P(g < 0 at 1)"],
    )
    return Question(["time discrete", *lines], truth)


def series_system(dice: Dice) -> Question:
    """Independent modes of failure, each a design point. Some margins stay flat until just before they fail."""
    first, width, margins, chances = stats.norm.isf(math.exp(dice.rarity())), dice.whole(1, 4), [], []
    for mode in range(modes := dice.whole(2, 6)):
        index = rounded(first + dice.number(0.01, 1) / first)
        load = f"({' + '.join(f'z[{mode * width + i}]' for i in range(width))}) / sqrt({width})"
        steep = dice.number(0.1, 100)
        spellings = f"{steep} * ({index} - {load})", f"1 - exp({load} - {index})", f"{index}^3 - ({load})^3"
        margins.append(dice.pick(*spellings))
        chances.append(stats.norm.logcdf(index))
    return _question(dice, modes * width, f"min({', '.join(margins)})", Truth.of(-math.expm1(sum(chances))))


def wavy_limit(dice: Dice) -> Question:
    """The strength swings with another draw, so there are design points in several troughs. More draws bend it."""
    index, depth, pace = rounded(stats.norm.isf(math.exp(dice.rarity()))), dice.number(0.1, 2), dice.number(0.5, 6)
    others, bend = dice.whole(2, 40), dice.number(0.005, 0.2)
    scores = _SCORES[1200:2801:20]
    squares = stats.chi2.ppf(special.ndtr(scores), others)
    strengths = index + depth * np.cos(pace * _SCORES[:, None]) + bend * (squares - others)
    truth = float(_MASSES @ special.ndtr(-strengths) @ (20 * _MASSES[1200:2801:20]))
    total = f"sum([z[i]^2 for i in 2..{others + 1}])"
    margin = f"{index} + {depth} * cos({pace} * z[1]) + {bend} * ({total} - {others}) - z[0]"
    return _question(dice, others + 2, margin, Truth(Truth.of(truth).log_value, 1e-4))


def arch(dice: Dice) -> Question:
    """Engle's ARCH(1). Each draw but the last can be large with either sign. The truth follows the law of log |x|."""
    floor, memory, steps = dice.number(0.1, 2), dice.number(0.05, 0.9), dice.whole(2, 12)
    logs, width = np.linspace(-14, 26, 801, retstep=True)
    spreads = np.sqrt(floor + memory * np.exp(2 * logs))
    ratios = np.exp(logs) / spreads[:, None]
    moves = 2 * width * ratios * stats.norm.pdf(ratios)
    law = moves[0]
    for _ in range(steps - 2):
        law = law @ moves

    def log_tail(level: float) -> float:
        return math.log(law @ special.ndtr(-level / spreads) + 1e-300)

    level = dice.level(log_tail, math.sqrt(floor), most=1e8)
    spread = f"sqrt({floor} + {memory} * x^2)"
    step = dice.pick(f"step: x = {spread} * Normal(sd=1)", f"step: x = Normal(sd={spread})")
    lines = ["time discrete", "state x in real = 0", step, f"query p = P(x > {num(level)} at {steps})"]
    return Question(lines, Truth(log_tail(level), 1e-4))
