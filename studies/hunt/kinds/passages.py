"""First passages with exact solutions: walks on a lattice, exponential claims and a fluid buffer."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from studies.hunt import spelling
from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Axis, num, scale_of
from studies.hunt.truths import closed, lattice
from studies.hunt.truths.grid import Floats

_LARGEST_COUNT = 250  # of a step's law; what lies beyond is far below any rarity that is asked about


def _counts(dice: Dice, mean: float) -> tuple[str, Floats]:
    """A law on 0, 1, ... with about this mean, which is at most 4."""
    k, p, half = np.arange(_LARGEST_COUNT), rounded(mean / 5), rounded(mean / 12)
    listed = f"Discrete(values=[0, 1, 5], probs=[1 - 3 * {half}, {half}, 2 * {half}])"
    return dice.pick(
        (f"Poisson(mean={mean})", np.asarray(stats.poisson.pmf(k, mean))),
        (f"Binomial(n=5, p={p})", np.asarray(stats.binom.pmf(k[:6], 5, p))),
        (listed, np.array([1 - 3 * half, half, 0, 0, 0, 2 * half])),
    )


def _whole_level(dice: Dice, chance: Callable[[int], float], most: int) -> int:
    return int(dice.level(lambda level: math.log(max(chance(int(level)), 1e-300)), 10, most=most / 10))


def lattice_walk(dice: Dice, shocked: bool) -> Question:
    """Counts arrive and one unit leaves in each step."""
    unit, count, form = dice.unit(), dice.whole(5, 100), dice.pick("within", "ever", "before")
    (text, step), depth = _counts(dice, dice.number(0.2, 0.9)), dice.whole(1, 20)
    chance, size = dice.chance(), round(dice.factor(300))
    if shocked:
        step = np.convolve(step, [1 - chance, *[0] * (size - 1), chance])
    if form == "ever" and step @ np.arange(len(step)) > 0.95:
        raise Unsettled

    def passes(level: int) -> float:
        if form == "ever":
            return lattice.passes_ever(step, level)
        return lattice.passes_within(np.eye(1), step[None], 1, level, count, depth if form == "before" else None)

    level = _whole_level(dice, passes, 1000)
    axis, usual = Axis.drawn(dice, level * unit), f"{num(unit)} * ({text} - 1)"
    rules = spelling.rare_step(dice, axis, usual, chance, num(size * unit)) if shocked else [f"step: {axis.add(usual)}"]
    events = {
        "within": f"ever {axis.passed} within {count}",
        "ever": f"ever {axis.passed}",
        "before": f"{axis.passed} before {axis.fallen(depth * unit)} within {count}",
    }
    lines = ["time discrete", axis.declaration, *rules, f"query p = P({events[form]})"]
    return Question(lines, Truth.of(passes(level)))


def stormy_walk(dice: Dice) -> Question:
    """The same with a rare regime, in which the walk rises."""
    unit, count, enter, leave = dice.unit(), dice.whole(10, 100), dice.chance(), dice.number(0.01, 0.5)
    means = dice.number(0.2, 0.9), dice.number(1.5, 10)
    moves = np.array([[1 - enter, enter], [leave, 1 - leave]])
    steps = np.array([stats.poisson.pmf(np.arange(_LARGEST_COUNT), mean) for mean in means])
    level = _whole_level(dice, lambda level: lattice.passes_within(moves, steps, 1, level, count), 1000)
    axis = Axis.drawn(dice, level * unit)
    switching = dice.pick(
        [f"transitions x = [[1 - {enter}, {enter}], [{leave}, 1 - {leave}]]"],
        [f"when x == 0 prob {enter}: x = 1", f"when x == 1 prob {leave}: x = 0", "prob rest: skip"],
    )
    lines = [
        "time discrete",
        f"param load = {list(means)}",
        "state x in 0..1 = 0",
        *switching,
        axis.declaration,
        f"step: {axis.add(f'{num(unit)} * (Poisson(mean=load[x]) - 1)')}",
        f"query p = P(ever {axis.passed} within {count})",
    ]
    return Question(lines, Truth.of(lattice.passes_within(moves, steps, 1, level, count)))


def lattice_corner(dice: Dice) -> Question:
    """Two walks with unequal drifts must be high at the same time."""
    count, ups = dice.whole(10, 60), (dice.number(0.1, 0.5), dice.number(0.1, 0.5))
    a, b = (dice.whole(1, 2) if dice.mild else dice.whole(3, count // 2) for _ in range(2))
    unit = dice.unit()
    lines = [
        "time discrete",
        "walk A = 0, B = 0",
        f"step: A += 2 * Bernoulli(p={ups[0]}) - 1",
        f"step: B += Discrete(values=[{num(unit)}, -{num(unit)}], probs=[{ups[1]}, 1 - {ups[1]}])",
        f"query p = P(ever A >= {a} and B >= {num(b * unit)} within {count})",
    ]
    return Question(lines, Truth.of(lattice.corner_within(ups, (a, b), count)))


def exponential_ruin_within(dice: Dice) -> Question:
    mean, rate = scale_of(dice), dice.number(0.1, 100)
    premium, time = rounded(rate * dice.number(0.7, 2)), rounded(dice.number(1, 300) / rate)
    reserve = dice.level(lambda u: closed.exponential_ruin_within(u, rate, premium, time), 1, most=1e4)
    axis = Axis.drawn(dice, reserve * mean)
    claims = spelling.arrivals(dice, rate, axis.add(spelling.exponential(dice, mean)))
    lines = ["time continuous", axis.declaration, axis.drift(-premium * mean), *claims]
    truth = Truth(closed.exponential_ruin_within(reserve, rate, premium, time), 1e-6)
    return Question([*lines, f"query p = P(ever {axis.passed} within {time})"], truth)


def outage_backlog(dice: Dice) -> Question:
    """Work piles up during rare outages. What one outage adds is an exponential claim, and time between them pays."""
    fill, repair = scale_of(dice), dice.number(0.01, 10)
    drain, failure = rounded(fill * dice.number(0.3, 10)), rounded(repair * dice.chance())
    mean = fill / repair
    reserve = dice.level(lambda u: math.log(failure * mean / drain) - u * (1 - failure * mean / drain), 1, most=1e3)
    level = rounded(reserve * mean)
    axis = Axis.drawn(dice, level)
    switching = dice.pick(
        [f"transitions down = [[-{failure}, {failure}], [{repair}, -{repair}]]"],
        [f"when down == 0 rate {failure}: down = 1", f"when down == 1 rate {repair}: down = 0"],
    )
    speeds = f"drift S = {num(axis.sign * fill)} if down else {num(-axis.sign * drain)}"
    lines = ["time continuous", "state down in 0..1 = 0", *switching, axis.declaration, speeds]
    load = failure * mean / drain
    return Question([*lines, f"query p = P(ever {axis.passed})"], Truth(math.log(load) - level / mean * (1 - load)))
