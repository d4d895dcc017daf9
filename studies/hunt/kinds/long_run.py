"""Long-run shares and means, of queues and of walks that are held in a range."""

import math

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import arrivals, num


def finite_queue(dice: Dice) -> Question:
    """The share of time that a single server's room is full, with the count as a state or as a held walk."""
    load, service = dice.number(0.1, 0.8), dice.unit()
    size = max(round(dice.rarity() / math.log(load)), 2)
    if dice.sometimes():
        count, up, down = f"state k in 0..{size} = 0", f"k = min(k + 1, {size})", "k = max(k - 1, 0)"
    else:
        count, up, down = f"walk k in 0..{size} = 0", "k += 1", "k -= 1"
    rules = [f"rate {num(load * service)}: {up}", f"rate {num(service)}: {down}"]
    truth = Truth(size * math.log(load) + math.log((1 - load) / (1 - load ** (size + 1))))
    return Question(["time continuous", count, *rules, f"query p = P(k >= {size} at inf)"], truth)


def workload(dice: Dice) -> Question:
    """The work at a server with exponential jobs, which has the law of a customer's wait."""
    load, mean = dice.number(0.2, 0.9), dice.unit()
    scale, job = mean / (1 - load), f"Exponential(mean={num(mean)})"
    gap, level = f"Exponential(rate={num(load / mean)})", rounded(-dice.rarity() * scale)
    lines = dice.pick(
        ["time continuous", "walk W in 0..inf = 0", "drift W = -1", *arrivals(dice, load / mean, f"W += {job}")],
        ["time discrete", "walk W in 0..inf = 0", f"step: W += {job}; W -= {gap}"],
        ["time discrete", "state W in real = 0", f"step: W = max(W + {job} - {gap}, 0)"],
    )
    log_tail = math.log(load) - level / scale
    query, log_value = dice.pick(
        (f"P(W > {num(level)} at inf)", log_tail),
        (f"E(max(W - {num(level)}, 0) at inf)", log_tail + math.log(scale)),
        ("E(W at inf)", math.log(load * scale)),
    )
    return Question([*lines, f"query p = {query}"], Truth(log_value))
