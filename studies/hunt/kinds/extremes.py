"""Shares, maxima, excesses and truncations; margins that are spelt as quantiles; copulas; and seasons."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Size, num, scale_of
from studies.hunt.truths.grid import Floats, Tail

_SCORES = np.linspace(-25, 25, 100_001)  # of the trapezoid rule over a copula's first coordinate
_LEAST_SCORE = -7  # below it a tail rounds to 1, and the amount adds next to nothing


def _named(dice: Dice, scale: float) -> tuple[str, Any]:
    """A law as a model writes it, and as SciPy does."""
    s, a, b, cut = num(scale), dice.number(0.3, 5), dice.number(0.5, 10), dice.number(0.5, 30)
    shape = dice.pick(-dice.number(0.05, 0.9), 0, dice.number(0.1, 0.7), dice.number(0.1, 0.7))
    return dice.pick(
        (f"{s} * Beta(a={a}, b={b})", stats.beta(a, b, scale=scale)),
        (f"Gumbel(loc={s}, scale={s} / 6)", stats.gumbel_r(scale, scale / 6)),  # negative with the chance 1e-175
        (f"GeneralizedPareto(shape={shape}, scale={s})", stats.genpareto(shape, scale=scale)),
        (f"GeneralizedPareto(shape={shape}, scale={s})", stats.genpareto(shape, scale=scale)),
        (f"Truncated(law=Normal(mean=-{cut} * {s}, sd={s}), low=0)", stats.truncnorm(cut, np.inf, -cut * scale, scale)),
        (
            f"Truncated(law=Pareto(shape={a}, scale={s}), high=(1 + {cut}) * {s})",
            stats.truncpareto(a, 1 + cut, scale=scale),
        ),
    )


def size(dice: Dice, scale: float) -> Size:
    text, law = _named(dice, scale)
    spelt = f"quantile({text}, cdf(Normal(sd=1), Normal(sd=1)))"
    ends = [end for end in law.support() if 0 < end < math.inf]
    return Size(dice.pick(text, text, text, spelt), Tail(lambda x: np.asarray(law.sf(x), dtype=float), tuple(ends)))


def maximum(dice: Dice) -> Question:
    """The largest of some yearly draws."""
    scale, years = scale_of(dice), dice.whole(1, 100)
    text, law = _named(dice, scale)
    level = _level_of(dice, law)
    lines = ["time discrete", "state y in real = 0", f"step: y = {text}"]
    truth = Truth.of(-math.expm1(years * math.log1p(-law.sf(level))))
    return Question([*lines, f"query p = P(ever y > {num(level)} within {years})"], Truth(truth.log_value, 1e-4))


def copula(dice: Dice) -> Question:
    """Two amounts under a Gaussian copula: their total is large, or both are."""
    scale, rho = scale_of(dice), dice.pick(-1, 1, 1, 1) * dice.number(0.1, 0.9)
    (first, first_law), (second, second_law) = _named(dice, scale), _named(dice, rounded(scale * dice.number(0.2, 5)))
    a, b = _level_of(dice, first_law), _level_of(dice, second_law)
    x = _with_tail(first_law, special.ndtr(-_SCORES.clip(_LEAST_SCORE)))

    def chance(needed: Floats) -> float:
        """That the second exceeds what is needed at each score of the first."""
        above = second_law.sf(needed)  # it rounds to 1 far down, where a negative correlation sends the second
        score = np.where(above < 0.5, special.ndtri(above), -special.ndtri(second_law.cdf(needed)))
        beyond = special.ndtr((score + rho * _SCORES) / math.sqrt(1 - rho * rho))
        return float(np.trapezoid(beyond * stats.norm.pdf(_SCORES), _SCORES))

    total = rounded(max(a, b))
    options: list[tuple[str, Callable[[], float]]] = [
        (f"X + Y > {num(total)}", lambda: chance(total - x)),
        (f"X > {num(a)} and Y > {num(b)}", lambda: chance(np.where(x > a, b, np.inf))),
    ]
    target, truth = dice.pick(*options)
    if not (value := truth()) > 1e-60:
        raise Unsettled
    draw = f"u ~ cdf(Normal(sd=1), MvNormal(cov=[[1, {rho}], [{rho}, 1]]))"
    step = f"step: {draw}; X += quantile({first}, u[0]); Y += quantile({second}, u[1])"
    lines = ["time discrete", "walk X = 0, Y = 0", step, f"query p = P({target} at 1)"]
    return Question(lines, Truth(math.log(value), 5e-3))


def season(dice: Dice) -> Question:
    """The count of a Poisson stream whose rate is a wave."""
    rate, swing, pace, time = dice.number(0.5, 20), dice.number(0.2, 1), dice.number(0.5, 20), dice.number(0.3, 5)
    wave, area = dice.pick(("sin", 1 - math.cos(pace * time)), ("cos", math.sin(pace * time)))
    law = stats.poisson(rate * (time + swing * area / pace))
    level = math.ceil(dice.level(lambda k: float(law.logsf(k)), 1, most=1e3))
    lines = ["time continuous", "walk K = 0", f"rate {rate} * (1 + {swing} * {wave}({pace} * t)): K += 1"]
    return Question([*lines, f"query p = P(K > {level} at {time})"], Truth.of(law.sf(level)))


def _with_tail(law: Any, tail: Any) -> Any:
    """SciPy's `isf` of a truncated normal law fails near 1e-16."""
    if law.dist.name != "truncnorm":
        return law.isf(tail)
    cut, _, loc, scale = law.args
    return loc - scale * special.ndtri_exp(np.log(tail) + special.log_ndtr(-cut))


def _level_of(dice: Dice, law: Any) -> float:
    """Not so near a finite end that the digits of the model's text would matter."""
    level = rounded(float(_with_tail(law, np.exp(dice.rarity()))), 8)
    if not level < law.support()[1] * (1 - 1e-6):
        raise Unsettled
    return level
