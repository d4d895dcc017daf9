"""The ends of a support, and events that are sure or impossible, or just fail to be."""

import math

from scipy import special

from studies.hunt import spelling
from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import Axis, num, scale_of

_SURE, _IMPOSSIBLE = Truth(0.0), Truth(-math.inf)


def _steps(step: str, event: str) -> list[str]:
    return ["time discrete", "walk S = 0", f"step: S += {step}", f"query p = P({event})"]


def left_tail(dice: Dice) -> Question:
    """Positive amounts whose total is almost nothing."""
    scale, count, shape = scale_of(dice), dice.whole(1, 20), dice.pick(1.0, dice.number(0.2, 5))
    level = rounded(scale * float(special.gammaincinv(count * shape, math.exp(dice.rarity()))))
    law = spelling.exponential(dice, scale) if shape == 1 else f"Gamma(shape={shape}, scale={num(scale)})"
    if level < 1e-40:  # the manual asks for other units from 1e-60 on
        return left_tail(dice)
    truth = Truth.of(float(special.gammainc(count * shape, level / scale)))
    return Question(_steps(law, f"S < {num(level)} at {count}"), truth)


def near_the_end(dice: Dice) -> Question:
    """Bounded amounts whose total is within a gap of its least or its most. That corner of the cube is a simplex."""
    width, count = scale_of(dice), dice.whole(1, 3 if dice.mild else 12)
    gap = dice.number(0.5, 1) if dice.mild else dice.number(1e-6, 1)
    low = dice.pick(0, -width / 2, 3 * width)
    ends = num(count * low), num(count * (low + width))
    event = dice.pick(f"S < {ends[0]} + {num(gap * width)}", f"S > {ends[1]} - {num(gap * width)}")
    # The manual takes sides for tied that agree to 1e-11 of their terms, which widens or narrows the gap.
    truth = Truth(count * math.log(gap) - math.lgamma(count + 1), 1e-7 + 1e-10 * count**2 / gap)
    return Question(_steps(f"Uniform(low={num(low)}, high={num(low + width)})", f"{event} at {count}"), truth)


def impossible_or_nearly(dice: Dice) -> Question:
    size, count, p, chance = scale_of(dice), dice.whole(2, 200), dice.number(0.01, 0.9), dice.chance()
    top, coin, s = num(count * size), f"{num(size)} * Bernoulli(p={p})", num(size)
    axis = Axis.drawn(dice, size)
    leak = spelling.rare_step(dice, axis, "0", chance, num(2 * size))
    stuck = ["time continuous", axis.declaration, axis.drift(-size), f"rate 1: {axis.add(f'-Exponential(mean={s})')}"]
    sign = f"{s} * (2 * Bernoulli(p={p}) - 1)"
    return dice.pick(
        Question(_steps(coin, f"S > {top} at {count}"), _IMPOSSIBLE),
        Question(_steps(coin, f"S >= {top} at {count}"), Truth(count * math.log(p))),
        Question(_steps(f"Uniform(low=0, high={s})", f"ever S > {top} within {count}"), _IMPOSSIBLE),
        Question(_steps(sign, f"S == {s} at {2 * count}"), _IMPOSSIBLE),
        Question([*stuck, f"query p = P(ever {axis.passed})"], _IMPOSSIBLE),
        Question(
            ["time discrete", axis.declaration, *leak, f"query p = P(ever {axis.passed} within {count})"],
            Truth.of(-math.expm1(count * math.log1p(-chance))),
        ),
        Question(
            _steps(f"Uniform(low=-{num(size * chance)}, high={num(size * chance)})", f"S > 0 at {count}"),
            Truth.of(0.5),
        ),
    )


def sure_or_nearly(dice: Dice) -> Question:
    size, chance, far = scale_of(dice), dice.chance(), dice.number(1, 1000)
    axis, s = Axis.drawn(dice, far * size), num(size)
    ever = f"query p = P(ever {axis.passed})"
    steps, clock = ["time discrete", axis.declaration], ["time continuous", axis.declaration]
    claims, noise = f"rate 1: {axis.add(spelling.exponential(dice, size))}", f"noise S = Normal(sd={s})"
    outweighing = spelling.rare_step(dice, axis, f"Normal(mean=-{s}, sd={s})", chance, num(2 * size / chance))
    return dice.pick(
        Question([*clock, axis.drift(-size * dice.pick(1, 0.9)), claims, ever], _SURE),
        Question([*steps, f"step: {axis.add(f'Normal(sd={s})')}", ever], _SURE),
        Question([*steps, *outweighing, ever], _SURE),
        Question([*steps, *spelling.rare_step(dice, axis, "0", chance, s), ever], _SURE),
        Question([*clock, axis.drift(size * chance), noise, ever], _SURE),
        Question([*clock, axis.drift(-size * chance), noise, ever], Truth(-2 * chance * far)),
    )
