"""Networks of queues, repairable parts and outbreaks, small enough to list. Try `--method steering` too."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num

Point = tuple[int, ...]
Moves = Callable[[Point], Iterable[tuple[float, Point]]]


def passage(
    start: Point, moves: Moves, is_goal: Callable[[Point], bool], home: Point | None = None
) -> tuple[float, float]:
    """The chance of the goal before `home` or a dead end, and the mean time to any of them, with no subtraction."""
    points, rows = [start], list[dict[int, float]]()
    numbers, hit, lost = {start: 0}, list[float](), list[float]()
    for point in points:
        rows.append(row := dict[int, float]())
        hit.append(0.0)
        lost.append(0.0)
        for rate, after in ((rate, after) for rate, after in moves(point) if rate > 0):
            if is_goal(after) or after == home:
                (hit if is_goal(after) else lost)[-1] += rate
                continue
            if numbers.setdefault(after, len(points)) == len(points):
                points.append(after)
            row[numbers[after]] = row.get(numbers[after], 0.0) + rate
    size = len(points)
    table = np.zeros((size, size + 3))  # rates to each state, to the goal and to the other ends; and the time
    for number, row in enumerate(rows):
        table[number, list(row)] = list(row.values())
        table[number, size:] = hit[number], lost[number] + (not row and not hit[number] and not lost[number]), 1.0
    for last in range(size - 1, 0, -1):
        sources = np.flatnonzero(table[:last, last])
        table[sources] += np.outer(
            table[sources, last], table[last] / (table[last, :last].sum() + table[last, size:-1].sum())
        )
    chance, other, time = table[0, size:]
    return float(chance / (chance + other)), float(time / (chance + other))


def _with(point: Point, *changes: tuple[int, int]) -> Point:
    return tuple(value + sum(added for place, added in changes if place == index) for index, value in enumerate(point))


def network(dice: Dice) -> Question:
    """Queues in series, with feedback and several servers. One of them overflows, or their shared buffer does."""
    size, back, unit = dice.pick(2, 2, 3), dice.pick(0.0, dice.number(0.05, 0.4)), dice.unit()
    level, servers = dice.whole(8, 35 if size == 2 else 14), [dice.pick(1, 1, 2, 3) for _ in range(size)]
    rates = [rounded(unit * dice.number(1.5, 5) / (1 - back) / count) for count in servers]
    room = dice.pick(level, level, dice.whole(2, 6))  # of the last queue, which blocks the one before it
    first = room < level and dice.sometimes()

    def moves(x: Point) -> Iterable[tuple[float, Point]]:
        busy = [rate * min(waiting, count) for rate, waiting, count in zip(rates, x, servers, strict=True)]
        yield unit, _with(x, (0, 1))
        for i in range(size - 1):
            yield busy[i] * (x[i + 1] < (room if i == size - 2 else level)), _with(x, (i, -1), (i + 1, 1))
        yield busy[-1] * back, _with(x, (size - 1, -1), (0, 1))
        yield busy[-1] * (1 - back), _with(x, (size - 1, -1))

    busy = [f"{num(rate)} * min(x[{i}], {count})" for i, (rate, count) in enumerate(zip(rates, servers, strict=True))]
    start, last = _with((0,) * size, (0, 1)), size - 1
    lines = ["time continuous", f"state x[{size}] in 0..inf = {list(start)}", f"rate {num(unit)}: x[0] += 1"]
    for i in range(last):
        free = f"when x[{i + 1}] < {room if i == last - 1 else level} " * (first or room < level)
        lines.append(f"{free}rate {busy[i]}: x[{i}] -= 1; x[{i + 1}] += 1")
    lines += [f"rate {busy[-1]} * {num(back)}: x[{last}] -= 1; x[0] += 1"] * (back > 0)
    lines += [f"rate {busy[-1]} * (1 - {num(back)}): x[{last}] -= 1"]
    lines += [f"query q = P({'x[0]' if first else 'sum(x)'} >= {level} before sum(x) == 0)"]
    chance, _ = passage(start, moves, lambda x: (x[0] if first else sum(x)) >= level, (0,) * size)
    return Question(lines, Truth.of(chance))


def repairs(dice: Dice) -> Question:
    """Unequal parts that share a crew, load each other, and may fail together. The mean time until many are down."""
    size, scale = dice.whole(5, 9), dice.chance()
    level, load = dice.whole(2, 4), dice.pick(0, dice.number(0.5, 100))
    failures = [rounded(scale / dice.pick(1, dice.factor(1e5)) * dice.number(0.2, 1)) for _ in range(size)]
    mending, common = (
        [dice.number(0.1, 10) for _ in range(size)],
        dice.pick(0, rounded(scale**2 * dice.number(0.01, 10))),
    )

    def moves(x: Point) -> Iterable[tuple[float, Point]]:
        for i, down in enumerate(x):
            yield mending[i] / sum(x) if down else failures[i] * (1 + load * sum(x)), _with(x, (i, 1 - 2 * down))
        yield common * (x[-2:] != (1, 1)), (*x[:-2], 1, 1)

    lines = [
        "time continuous",
        f"param fail = [{', '.join(map(num, failures))}], mend = [{', '.join(map(num, mending))}]",
        f"state x[{size}] in 0..1 = 0",
        f"for i in 0..{size - 1} when x[i] == 0 rate fail[i] * (1 + {num(load)} * sum(x)): x[i] = 1",
        f"for i in 0..{size - 1} when x[i] == 1 rate mend[i] / sum(x): x[i] = 0",
        *[f"rate {num(common)}: x[{size - 2}] = 1; x[{size - 1}] = 1"] * (common > 0),
        f"query q = E(t given ever sum(x) >= {level})",
    ]
    return Question(lines, Truth.of(passage((0,) * size, moves, lambda x: sum(x) >= level)[1]))


def outbreak(dice: Dice) -> Question:
    """The final size of an infection below its threshold."""
    people, spread = dice.whole(100, 5000), dice.number(0.2, 0.9)
    size = min(dice.whole(10, 400), people // 2)
    reach = np.zeros(size + 2)  # the chance of each number of the infectious, when so many have just been infected
    reach[1] = 1.0
    for infected in range(1, size):
        spreading = 1 / (1 + people / (spread * (people - infected)))
        for count in range(infected - 1, 0, -1):
            reach[count] += reach[count + 1] * (1 - spreading)
        reach = np.append([0.0, 0.0], reach[1:-1] * spreading)
    lines = [
        "time continuous",
        f"state s in 0..{people} = {people - 1}, i in 0..{people} = 1",
        f"rate {num(spread)} * s * i / {people}: s -= 1; i += 1",
        "rate i: i -= 1",
        f"query q = P(ever {people} - s >= {size})",
    ]
    return Question(lines, Truth.of(math.fsum(reach)))
