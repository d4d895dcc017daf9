"""Corners in many dimensions, and buffers that many sources feed."""

import math

import numpy as np
from scipy import stats

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num
from studies.hunt.truths import parts

_LARGEST_COUNT = 90  # in a step; beyond it the laws below have no mass that a level within reach could need


def _rows(dice: Dice) -> int:
    return dice.pick(2, 3) if dice.mild else dice.whole(2, 30)


def counting_corner(dice: Dice, continuous: bool) -> Question:
    """Lines count their claims against a premium of 1. Counts only rise, so only whole times matter."""
    rows, steps, unit, counts = _rows(dice), dice.whole(2, 8), dice.unit(), np.arange(_LARGEST_COUNT)
    kinds = []
    for _ in range(dice.pick(1, 2, 3)):
        mean, level = dice.number(0.3, 0.95), dice.whole(1, 2 if dice.mild else 6)
        tries = dice.whole(3, 10)
        text, law = dice.pick(
            (f"Poisson(mean={mean})", stats.poisson.pmf(counts, mean)),
            (f"Binomial(n={tries}, p={mean} / {tries})", stats.binom.pmf(counts, tries, mean / tries)),
        )
        kinds.append((mean, level, text, stats.poisson.pmf(counts, mean) if continuous else law))
    chosen = [dice.pick(*kinds) for _ in range(rows)]
    lines = [f"time {'continuous' if continuous else 'discrete'}", f"walk S = {[0] * rows}"]
    if continuous:
        lines.append(f"drift S = {[-unit] * rows}")
        lines += [f"rate {mean}: S[{row}] += {num(unit)}" for row, (mean, *_) in enumerate(chosen)]
    else:
        lines += [f"step: S[{row}] += {num(unit)} * ({text} - 1)" for row, (_, _, text, _) in enumerate(chosen)]
    passed = " and ".join(f"S[{row}] >= {num(unit * level)}" for row, (_, level, *_) in enumerate(chosen))
    needs = [range(level + 1, level + steps + 1) for _, level, *_ in chosen]
    truth = Truth(parts.log_all_at_once([law for *_, law in chosen], needs))
    return Question([*lines, f"query p = P(ever {passed} within {steps})"], truth)


def correlated_corner(dice: Dice) -> Question:
    rows, steps, most = _rows(dice), dice.whole(1, 50), dice.number(0.1, 0.95)
    loadings = np.array([dice.pick(1, 1, 1, -0.3) * dice.number(0.05, most) for _ in range(rows)])
    scores = np.array([dice.number(0.1, 1 if dice.mild else 5) for _ in range(rows)])
    sizes = np.array([dice.unit() for _ in range(rows)])
    covariance = (np.outer(loadings, loadings) + np.diag(1 - loadings**2)) * np.outer(sizes, sizes)
    levels = (scores * sizes * math.sqrt(steps)).tolist()
    lines = [
        "time discrete",
        f"walk S = {[0] * rows}",
        f"step: S += MvNormal(mean=0, cov={covariance.tolist()})",
        f"query p = P(all(S > {levels}) at {steps})",
    ]
    return Question(lines, Truth(parts.log_one_factor_orthant(scores, loadings)))


def many_sources(dice: Dice) -> Question:
    """Two classes of sources, written one by one."""
    classes = [(dice.whole(5, 10), dice.number(0.05, 0.6), dice.number(0.7, 3), dice.number(0.5, 2)) for _ in range(2)]
    mean = sum(count * peak * on / (on + off) for count, on, off, peak in classes)
    top = sum(count * peak for count, _, _, peak in classes)
    capacity = rounded(mean + (top - mean) * dice.number(0.05, 0.1 if dice.mild else 0.4), 5)
    level = dice.number(0.5, 2 if dice.mild else 30)
    lines = ["time continuous", "walk Q = 0", f"drift Q = -{capacity}"]
    for name, (count, on, off, peak) in zip("ab", classes, strict=True):
        each, own = f"for i in 0..{count - 1}", f"{name}[i]"
        lines += [f"state {name}[{count}] in 0..1 = 0", f"drift Q = {peak} * sum({name})"]
        lines += dice.pick(
            [f"{each} rate {on} * (1 - {own}) + {off} * {own}: {own} = 1 - {own}"],
            [f"{each} when {own} == 0 rate {on}: {own} = 1", f"{each} when {own} == 1 rate {off}: {own} = 0"],
        )
    return Question(
        [*lines, f"query p = P(ever Q > {level})"], Truth.of(parts.buffer_overflows(classes, capacity, level))
    )
