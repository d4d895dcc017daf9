"""Birth-death chains, whose laws are products, and counts that a chain steers."""

import math
from dataclasses import dataclass

import numpy as np

from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import arrivals, num
from studies.hunt.truths import lattice
from studies.hunt.truths.grid import Floats

_STATES = 20_000  # of the truth's sums


@dataclass(frozen=True)
class Population:
    """Rules for a count `k`, with the rates from k to k + 1 and back."""

    rules: list[str]
    births: Floats
    deaths: Floats

    def log_tails(self) -> Floats:
        """Of the stationary P(k ≥ level)."""
        law = lattice.log_stationary(self.births, self.deaths)
        return np.asarray(np.logaddexp.accumulate(law[::-1])[::-1])

    def level(self, dice: Dice, deeper: float = 1) -> int:
        return max(int(np.argmax(self.log_tails() < deeper * dice.rarity())), 2)


def _queue(dice: Dice) -> Population:
    """Some servers, whose customers may lose patience."""
    k, service = np.arange(1.0, _STATES), rounded(dice.unit() * dice.number(0.5, 5))
    servers, patience = dice.pick(1, dice.whole(2, 200)), dice.pick(0, 0, rounded(service * dice.number(0.01, 1)))
    arrival = rounded(servers * service * (1 - dice.number(0.03, 0.8)))
    leaving = [f"rate {num(patience)} * max(k - {servers}, 0): k -= 1"] if patience else []
    rules = [*arrivals(dice, arrival, "k += 1"), f"rate {num(service)} * min(k, {servers}): k -= 1", *leaving]
    deaths = service * np.minimum(k, servers) + patience * np.maximum(k - servers, 0)
    return Population(rules, np.full_like(k, arrival), deaths)


def _stationary(chain: Population, level: int) -> Question:
    lines = ["time continuous", "state k in 0..inf", "start stationary", *chain.rules]
    return Question([*lines, f"query p = P(k >= {level} at 0)"], Truth(float(chain.log_tails()[level])))


def stationary_queue(dice: Dice) -> Question:
    """One in five lies below the range of a double, or near it."""
    chain = _queue(dice)
    level = chain.level(dice, 30 if dice.sometimes(0.2) and not dice.mild else 1)
    if level > _STATES / 2:
        raise Unsettled
    return _stationary(chain, level)


def second_mode(dice: Dice) -> Question:
    """A server thrashes between two lengths of its queue, so a second mode lies beyond a deep valley."""
    k, load, slow = np.arange(1.0, _STATES), dice.number(0.2, 0.8), dice.number(0.2, 0.8)
    start = dice.whole(3, 6) if dice.mild else dice.whole(10, 600)
    end = start + math.ceil(start * math.log(load) / math.log(slow) * dice.number(0.5, 1.5))
    service = f"{load} * {slow} if {start} < k <= {end} else 1"
    rules = [f"rate {load}: k += 1", f"when k > 0 rate ({service}): k -= 1"]
    chain = Population(rules, np.full_like(k, load), np.where((start < k) & (k <= end), load * slow, 1))
    return _stationary(chain, dice.pick(start // 2, start, end, end + start // 2))


def overflow(dice: Dice) -> Question:
    """A queue fills before it empties, or within some time; or the mean time until it fills."""
    chain = _queue(dice)
    top, form = chain.level(dice), dice.pick("before", "within", "mean")
    births, deaths = chain.births[:top], chain.deaths[:top]
    time = rounded(dice.number(10, 500) / births[0])
    if form == "before":
        start, query, truth = 1, f"P(k >= {top} before k == 0)", Truth(lattice.log_climb(births, deaths))
    elif form == "mean":
        start, query, truth = 0, f"E(t given ever k >= {top})", Truth(lattice.log_climbing_time(births, deaths))
    elif top > 200:
        raise Unsettled
    else:
        start, query = 0, f"P(ever k >= {top} within {num(time)})"
        truth = Truth.of(lattice.absorbed_within(np.diag(births, 1) + np.diag(deaths, -1), time))
    states = f"state k in 0..{dice.pick('inf', str(top + 1))} = {start}"
    rules = [f"when k <= {top} {rule}" if "inf" not in states and "+=" in rule else rule for rule in chain.rules]
    return Question(["time continuous", states, *rules, f"query p = {query}"], truth)


def bursts(dice: Dice) -> Question:
    """A count of events that come far faster in a rare regime."""
    rate, time = dice.number(0.3, 3), dice.number(1, 5)
    enter, leave, faster = dice.chance(), dice.number(0.05, 2), rounded(rate * dice.factor(20))
    top = math.ceil(rate * time * 1.5) + (1 if dice.mild else dice.whole(5, 60))
    rates = np.zeros((2 * top + 1, 2 * top + 1))  # the state is 2 × the count + the regime
    for calm in range(0, 2 * top, 2):
        rates[calm, calm + 1], rates[calm + 1, calm] = enter, leave
        rates[calm, calm + 2], rates[calm + 1, min(calm + 3, 2 * top)] = rate, faster
    lines = [
        "time continuous",
        "state x in 0..1 = 0",
        f"transitions x = [[-{enter}, {enter}], [{leave}, -{leave}]]",
        dice.pick("walk N = 0", "walk N = 0", "state N in 0..inf = 0"),
        f"rate ({faster} if x else {rate}): N += 1",
        f"query p = P({dice.pick(f'N >= {top} at', f'ever N >= {top} within')} {time})",
    ]
    return Question(lines, Truth.of(lattice.absorbed_within(rates, time)))
