"""Totals of continuous amounts, at a fixed time or at their highest: light, heavy, capped and mixed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from studies.hunt import spelling
from studies.hunt.question import Dice, Question, rounded
from studies.hunt.spelling import Axis, Size, SizeFamily, heavy, light, num, scale_of
from studies.hunt.truths import grid
from studies.hunt.truths.grid import Floats, Grid, Tail

Total = Callable[[Grid], Floats]
_NORMAL_REACH = 18  # standard deviations by which a normal law is shifted to make it positive; 1e-72 lies beyond


def _level(dice: Dice, total: Total, scale: float, base: float = 0.0, most: float = 1e12) -> float:
    return dice.level(partial(grid.rough, total), scale, base, most)


def _total_of(dice: Dice, size: Size, level_of: Callable[[Total], float]) -> Question:
    """A sum over steps, over the arrivals of a Poisson stream, or in one compound draw."""
    count, form = dice.whole(1, 100), dice.pick("steps", "steps", "stream", "stream", "compound")

    def total(on: Grid) -> Floats:
        return (grid.times if form == "steps" else grid.poisson_sum)(on.of(size.tail), count)

    level = level_of(total)
    axis, time = Axis.drawn(dice, level), {"steps": count, "stream": dice.pick(1, 10, 0.25), "compound": 1}[form]
    if form == "stream":
        rules = ["time continuous", axis.declaration, *spelling.arrivals(dice, count / time, axis.add(size.text))]
    else:
        step = size.text if form == "steps" else f"Compound(count=Poisson(mean={count}), size={size.text})"
        rules = ["time discrete", axis.declaration, f"step: {axis.add(step)}"]
    return Question([*rules, _by(dice, axis, time)], grid.settled(total, level))


def _by(dice: Dice, axis: Axis, time: float) -> str:
    """For a walk that never falls, `at` and `within` ask the same."""
    at = f"query p = P({axis.passed} at {time})"
    return dice.pick(at, at, f"query p = P(ever {axis.passed} within {time})")


def plain_sum(family: SizeFamily, dice: Dice) -> Question:
    scale = scale_of(dice)
    return _total_of(dice, family(dice, scale), lambda total: _level(dice, total, scale))


def polynomial_density(dice: Dice) -> Question:
    """Sums or ruin, for amounts whose density is a mix of a beta law's and a constant."""
    a, b, even = dice.pick(0, 1, 2, 4), dice.whole(1, 4), dice.pick(0, dice.number(0.01, 0.9))
    factor = (a + b + 1) * math.comb(a + b, a)
    law = f"law Claim = density (1 - {even}) * {factor} * x^{a} * (1 - x)^{b} + {even} for x in 0..1"

    def size(dice: Dice, scale: float) -> Size:
        def tail(x: Floats) -> Floats:
            left = np.clip(1 - x / (2 * scale), 0, 1)
            return np.asarray((1 - even) * special.betainc(b + 1, a + 1, left) + even * left)

        return Size(f"2 * {num(scale)} * Claim", Tail(tail, (2 * scale,)))

    question = dice.pick(plain_sum, ruin)(size, dice)
    return Question([question.lines[0], law, *question.lines[1:]], question.truth)


def capped_sum(dice: Dice) -> Question:
    """Heavy losses under a policy limit, which is far above the level or must be reached a few times."""
    scale = scale_of(dice)
    size = heavy(dice, scale)
    large = _level(dice, lambda on: on.of(size.tail), scale)
    if dice.sometimes():
        return _total_of(dice, size.capped(large), lambda _: rounded(large * dice.number(0.7, 3.5)))
    cap = rounded(large * dice.factor())
    return _total_of(dice, size.capped(cap), lambda total: _level(dice, total, scale))


def light_beside_heavy(dice: Dice) -> Question:
    """Two lines of business, of which either may have the larger claims."""
    scale, rate = scale_of(dice), dice.number(0.5, 50)
    fire = light(dice, scale)
    storm = heavy(dice, rounded(scale * dice.number(1e-3, 10)))
    storm_rate = dice.chance() if dice.sometimes() else dice.number(0.1, 10)

    def total(on: Grid) -> Floats:
        return grid.poisson_sum(on.of(fire.tail.mixed(storm.tail, storm_rate / (rate + storm_rate))), rate + storm_rate)

    level = _level(dice, total, scale)
    axis = Axis.drawn(dice, level)
    rules = spelling.two_streams(dice, axis, rate, fire.text, storm_rate, storm.text)
    return Question(["time continuous", axis.declaration, *rules, _by(dice, axis, 1)], grid.settled(total, level))


def second_scale(dice: Dice) -> Question:
    """Light amounts, a rare few of which are on a far larger scale."""
    scale, count, chance = scale_of(dice), dice.whole(1, 100), dice.chance()
    usual, shock = light(dice, scale), light(dice, rounded(scale * dice.factor()))

    def total(on: Grid) -> Floats:
        return grid.times(grid.plus(on.of(usual.tail), chance * on.of(shock.tail)), count)

    level = _level(dice, total, scale)
    axis = Axis.drawn(dice, level)
    rules = spelling.rare_step(dice, axis, usual.text, chance, shock.text)
    return Question(["time discrete", axis.declaration, *rules, _by(dice, axis, count)], grid.settled(total, level))


def strength_less_load(dice: Dice) -> Question:
    """A normal strength fails by being low, or by a load that is high."""
    scale, count = scale_of(dice), dice.pick(1, 1, dice.whole(2, 20))
    load, sd = dice.pick(heavy, heavy, light)(dice, scale), rounded(scale * dice.number(0.1, 1000))
    spread = sd * math.sqrt(count)
    shift = _NORMAL_REACH * spread

    def total(on: Grid) -> Floats:
        weakness = Tail(lambda x: special.ndtr((shift - x) / spread))
        return grid.plus(on.of(weakness), grid.times(on.of(load.tail), count))

    mean = rounded((_level(dice, total, scale + sd, shift) - shift) / count)
    strength = spelling.normal(dice, mean, sd)
    rules = dice.pick(
        ["walk M = 0", f"step: M += {strength} - {load.text}", f"query p = P(M < 0 at {count})"],
        ["walk R = 0, L = 0", f"step: R += {strength}; L += {load.text}", f"query p = P(L > R at {count})"],
    )
    return Question(["time discrete", *rules], grid.settled(total, shift + count * mean))


def _ruin(dice: Dice, tail: Tail, rate: float, rules: Callable[[Axis], list[str]], most: float) -> Question:
    """By the formula of Pollaczek and Khinchine. The reserve is at most `most` mean claims."""
    mean = tail.mean()
    premium = rounded(rate * mean * (1 + dice.number(0.05, 2)))

    def total(on: Grid) -> Floats:
        return grid.geometric_sum(on.ladder_height(tail), rate * mean / premium)

    level = _level(dice, total, mean, most=most)
    axis = Axis.drawn(dice, level)
    lines = ["time continuous", axis.declaration, axis.drift(-premium), *rules(axis)]
    return Question([*lines, f"query p = P(ever {axis.passed})"], grid.settled(total, level))


def ruin(family: SizeFamily, dice: Dice) -> Question:
    size, rate = family(dice, scale_of(dice)), dice.number(0.01, 1000)
    return _ruin(dice, size.tail, rate, lambda axis: spelling.arrivals(dice, rate, axis.add(size.text)), 1e9)


def capped_ruin(dice: Dice) -> Question:
    scale, rate = scale_of(dice), dice.number(0.01, 1000)
    size = heavy(dice, scale).capped(rounded(scale * dice.factor(1e4)))
    return _ruin(dice, size.tail, rate, lambda axis: spelling.arrivals(dice, rate, axis.add(size.text)), 1e4)


def catastrophe_ruin(dice: Dice) -> Question:
    """Ordinary claims, and a rare stream of far larger ones."""
    scale, rate, chance = scale_of(dice), dice.number(0.1, 100), dice.chance()
    usual, shock = light(dice, scale), dice.pick(light, light, heavy)(dice, rounded(scale * dice.factor(1e4)))
    tail, rare = usual.tail.mixed(shock.tail, chance / (1 + chance)), rate * chance
    return _ruin(
        dice, tail, rate + rare, lambda axis: spelling.two_streams(dice, axis, rate, usual.text, rare, shock.text), 3e3
    )


def early_ruin(family: SizeFamily, dice: Dice) -> Question:
    """A random walk's highest point in a few steps, which has the law of a queue's waiting time too."""
    scale, count = scale_of(dice), dice.whole(2, 6 if dice.mild else 25)
    size = family(dice, scale)
    mean = size.tail.mean()
    fall = rounded(mean * dice.number(0.7, 2.5))

    def total(on: Grid) -> Floats:
        return on.highest(size.tail, fall, count)

    level = _level(dice, total, mean, count * fall * 0.3)
    axis, step = Axis.drawn(dice, level), f"{size.text} - {num(fall)}"
    walk = [axis.declaration, f"step: {axis.add(step)}", f"query p = P(ever {axis.passed} within {count})"]
    queue = ["state w in real = 0", f"step: w = max(w + {step}, 0)", f"query p = P(w > {num(level)} at {count})"]
    return Question(["time discrete", *dice.pick(walk, walk, walk, queue)], grid.settled(total, level))
