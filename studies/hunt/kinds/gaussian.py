"""Normal walks, Brownian motions and autoregressions, which stay normal given their rare moves."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from studies.hunt import spelling
from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import Axis, normal, num, scale_of
from studies.hunt.truths import closed, lattice
from studies.hunt.truths.closed import Normals


@dataclass(frozen=True)
class NormalTotal:
    """A model of a walk `S`, its law at one time, and a level far in that law's tail."""

    lines: list[str]
    axis: Axis
    time: float
    law: Normals
    level: float

    def tail(self) -> Question:
        query = f"query p = P({self.axis.passed} at {self.time})"
        return Question([*self.lines, query], Truth(self.law.log_tail(self.level)))


def _placed(dice: Dice, law: Normals) -> tuple[float, Axis]:
    level = dice.level(law.log_tail, math.sqrt(law.variances[0]), law.means[0])
    return level, Axis.drawn(dice, level)


def _usual(dice: Dice) -> tuple[float, float]:
    """The mean and the standard deviation of a usual step."""
    sd = scale_of(dice)
    return dice.pick(0, -1, 1) * rounded(sd * dice.number(0.05, 2)), sd


def normal_walk(dice: Dice) -> NormalTotal:
    (mean, sd), count = _usual(dice), dice.whole(1, 300)
    law = Normals.by_count(np.zeros(1), count * mean, count * sd**2, 0, 0)
    level, axis = _placed(dice, law)
    lines = ["time discrete", axis.declaration, f"step: {axis.add(normal(dice, mean, sd))}"]
    return NormalTotal(lines, axis, count, law, level)


def shocked_walk(dice: Dice, wide: bool = False) -> NormalTotal:
    """A rare shock has a fixed size, or is normal and wide."""
    (mean, sd), count, chance = _usual(dice), dice.whole(1, 200), dice.chance()
    size = rounded(sd * dice.factor(dice.pick(100, 1e6)))
    shift, spread = (0, size**2) if wide else (size, 0)
    law = Normals.by_count(closed.binomial(count, chance), count * mean, count * sd**2, shift, spread)
    level, axis = _placed(dice, law)
    if not wide and dice.sometimes():  # a drawn rarity nearly always puts the level on the flank of a shock
        level = rounded(count * mean + size * dice.number(0.3, 3), 4)
        axis = Axis.drawn(dice, level)
    shock = f"Normal(sd={num(size)})" if wide else num(size)
    rules = spelling.rare_step(dice, axis, normal(dice, mean, sd), chance, shock)
    return NormalTotal(["time discrete", axis.declaration, *rules], axis, count, law, level)


def jump_diffusion(dice: Dice) -> Question:
    (drift, sd), time, rate = _usual(dice), dice.number(0.1, 30), dice.chance()
    size = rounded(sd * dice.factor(1e3))
    spread = rounded(size * dice.number(0.05, 1))
    law = Normals.by_count(closed.poisson(rate * time), drift * time, sd**2 * time, size, spread**2)
    level, axis = _placed(dice, law)
    lines = ["time continuous", axis.declaration, axis.drift(drift), f"noise S = Normal(sd={num(sd)})"]
    jumps = spelling.arrivals(dice, rate, axis.add(normal(dice, size, spread)))
    return NormalTotal([*lines, *jumps], axis, time, law, level).tail()


def rare_regime(dice: Dice) -> Question:
    """A crisis is rarely entered, and has a higher mean or a wider spread while it lasts."""
    (mean, sd), count, enter, leave = _usual(dice), dice.whole(3, 100), dice.chance(), dice.number(0.01, 0.7)
    shifted, widened = rounded(mean + sd * dice.factor(100)), rounded(sd * dice.factor(100))
    wild_mean, wild_sd = dice.pick((shifted, sd), (mean, widened), (shifted, widened))
    visits = lattice.log_visits(enter, leave, count)
    law = Normals.by_count(visits, count * mean, count * sd**2, wild_mean - mean, wild_sd**2 - sd**2)
    level, axis = _placed(dice, law)
    lines = [
        "time discrete",
        f"param m = [{num(mean)}, {num(wild_mean)}], s = [{num(sd)}, {num(wild_sd)}]",
        "state x in {calm, crisis} = calm",
        f"transitions x = [[1 - {enter}, {enter}], [{leave}, 1 - {leave}]]",
        axis.declaration,
        f"step: {axis.add(dice.pick('Normal(mean=m[x], sd=s[x])', 'm[x] + s[x] * Normal(sd=1)'))}",
    ]
    return NormalTotal(lines, axis, count, law, level).tail()


def brownian(dice: Dice) -> Question:
    sd, time, form = scale_of(dice), dice.number(0.01, 100), dice.pick("within", "within", "ever", "before")
    drift = rounded(sd * dice.number(0.05, 3)) * (dice.pick(-1, 0, 1) if form == "within" else -1)
    depth = rounded(sd * dice.number(0.01, 10))

    def log_tail(level: float) -> float:
        if form == "within":
            return closed.brownian_within(level, drift, sd, time)
        return closed.brownian_before(level, depth if form == "before" else math.inf, drift, sd)

    level = dice.level(log_tail, sd, most=1e4)
    axis = Axis.drawn(dice, level)
    motion = dice.pick(
        [axis.drift(drift), f"noise S = Normal(sd={num(sd)})"],
        [f"noise S = Normal(mean={num(axis.sign * drift)}, sd={num(sd)})"],
        [axis.drift(drift), f"noise S = Normal(sd={num(0.6 * sd)})", f"noise S = {num(0.8 * sd)} * Normal(sd=1)"],
    )
    events = {
        "within": f"ever {axis.passed} within {time}",
        "ever": f"ever {axis.passed}",
        "before": f"{axis.passed} before {axis.fallen(depth)}",
    }
    lines = ["time continuous", axis.declaration, *motion, f"query p = P({events[form]})"]
    return Question(lines, Truth(log_tail(level)))


def independent_motions(dice: Dice, union: bool) -> Question:
    """Brownian motions, each in its own unit: any or all of them pass their levels, at one time or by it."""
    time, form = dice.number(0.5, 50), dice.pick("at", "within", "ever")
    parts = [_motion(dice, name, time, form) for name in "ABCDE"[: dice.pick(2, 2, 3, 5)]]
    passes, logs = [passed for _, passed, _ in parts], [log for _, _, log in parts]
    if form == "at":
        event = f"{(' or ' if union else ' and ').join(passes)} at {time}"
    else:
        limit = f" within {time}" if form == "within" else ""
        event = f"ever {' or '.join(passes)}{limit}" if union else ", ".join(f"ever {p}{limit}" for p in passes)
    lines = ["time continuous", *(line for lines, _, _ in parts for line in lines), f"query p = P({event})"]
    return Question(lines, Truth(closed.any_of(logs) if union else sum(logs)))


def _motion(dice: Dice, name: str, time: float, form: str) -> tuple[list[str], str, float]:
    sd, sign = scale_of(dice), dice.pick(1, 1, -1)
    drift = -rounded(sd * dice.number(0.05, 1))

    def log_tail(level: float) -> float:
        if form == "at":
            return float(special.log_ndtr((drift * time - level) / (sd * math.sqrt(time))))
        return closed.brownian_within(level, drift, sd, time) if form == "within" else 2 * drift * level / sd**2

    level = dice.level(log_tail, sd, most=1e4)
    lines = [f"walk {name} = 0", f"drift {name} = {num(sign * drift)}", f"noise {name} = Normal(sd={num(sd)})"]
    return lines, f"{name} {'>' if sign > 0 else '<'} {num(sign * level)}", log_tail(level)


def autoregression(dice: Dice, shocked: bool) -> Question:
    """The last value of a recursion of order 1 or 2, or the total of its values."""
    sd, count = scale_of(dice), dice.whole(3, 10 if shocked else 100)
    a, b = dice.pick(1, 1, 1, -1) * rounded(1 - dice.number(0.02, 0.8)), dice.pick(0, 0, -dice.number(0.1, 0.6))
    chance, size, summed = dice.chance(), rounded(sd * dice.factor(1e3)), dice.sometimes()
    effects = np.asarray(signal.lfilter([1], [1, -a, -b], np.ones(count) if summed else np.eye(count)[0]), dtype=float)
    shocks = np.array(list(itertools.product((0, 1), repeat=count)) if shocked else [[0] * count])
    log_weights = shocked * (shocks * math.log(chance) + (1 - shocks) * math.log1p(-chance)).sum(axis=1)
    law = Normals(log_weights, size * shocks @ effects, np.full(len(shocks), sd**2 * effects @ effects))
    level = dice.level(law.log_tail, math.sqrt(law.variances[0]))

    past, s = f"{a} * y - {-b} * older" if b else f"{a} * y", num(sd)
    jolts = (f"Bernoulli(p={chance})", f"(Uniform(low=0, high=1) < {chance})")
    jolt = f" + {num(size)} * {dice.pick(*jolts)}" if shocked else ""
    draw, value = dice.pick(
        ("", f"{past} + Normal(sd={s})"),
        ("e ~ Normal(sd=1); ", f"{past} + {s} * e"),
        ("", f"Normal(mean={past}, sd={s})"),
    )
    update = f"{draw}last = y; y = {value}{jolt}; older = last" if b else f"{draw}y = {value}{jolt}"
    states = ["state y in real = 0", *(["state last in real = 0, older in real = 0"] if b else [])]
    rules = ["walk S = 0", f"step: {update}; S += y"] if summed else [f"step: {update}"]
    query = f"query p = P({'S' if summed else 'y'} > {num(level)} at {count})"
    return Question(["time discrete", *states, *rules, query], Truth(law.log_tail(level)))
