"""Several ways to write one thing: a walk and its level, a rare move, and a law of sizes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from studies.hunt.question import Dice, rounded
from studies.hunt.truths.grid import Tail


def num(number: float) -> str:
    return f"{number:.12g}"


@dataclass(frozen=True)
class Axis:
    """A walk `S` that must gain some amount: a total that rises, one that falls, or a reserve that is used up."""

    start: float
    end: float
    sign: int

    @staticmethod
    def drawn(dice: Dice, level: float) -> "Axis":
        return dice.pick(Axis(0, level, 1), Axis(0, level, 1), Axis(0, -level, -1), Axis(level, 0, -1))

    @property
    def declaration(self) -> str:
        return f"walk S = {num(self.start)}"

    @property
    def passed(self) -> str:
        return f"S {'>' if self.sign > 0 else '<'} {num(self.end)}"

    def fallen(self, depth: float) -> str:
        return f"S {'<' if self.sign > 0 else '>'} {num(self.start - self.sign * depth)}"

    def add(self, amount: str) -> str:
        return f"S {'+=' if self.sign > 0 else '-='} {amount}"

    def drift(self, speed: float) -> str:
        return f"drift S = {num(self.sign * speed)}"


def rare_step(dice: Dice, axis: Axis, usual: str, chance: float, shock: str) -> list[str]:
    """Rules that add `usual` in each step, and `shock` as well with this chance."""
    p, always = num(chance), axis.add(usual)
    return dice.pick(
        [f"step: {always} + ({shock}) * Bernoulli(p={p})"],
        [f"prob {p}: {axis.add(shock)}", "prob rest: skip", f"step: {always}"],
        [f"prob {p}: {always} + {shock}", f"prob 1 - {p}: {always}"],
        [f"step: {always} + Mixture(weights=[1 - {p}, {p}], laws=[0, {shock}])"],
        [f"step: v ~ Uniform(low=0, high=1); {always} + ({shock} if v < {p} else 0)"],
    )


def arrivals(dice: Dice, rate: float, update: str) -> list[str]:
    """One Poisson stream, whole or split in two."""
    shares = dice.pick([1.0], [1.0], [0.25, 0.75])
    return [f"rate {num(share * rate)}: {update}" for share in shares]


def two_streams(dice: Dice, axis: Axis, rate: float, size: str, other_rate: float, other_size: str) -> list[str]:
    """Two Poisson streams, apart or merged."""
    a, b = num(rate), num(other_rate)
    mixture = f"Mixture(weights=[{a} / ({a} + {b}), {b} / ({a} + {b})], laws=[{size}, {other_size}])"
    apart = [f"rate {a}: {axis.add(size)}", f"rate {b}: {axis.add(other_size)}"]
    return dice.pick(apart, apart, [f"rate {a} + {b}: {axis.add(mixture)}"])


def normal(dice: Dice, mean: float, sd: float) -> str:
    named = f"Normal(mean={num(mean)}, sd={num(sd)})"
    return dice.pick(named, named, f"({num(mean)} + {num(sd)} * Normal(sd=1))")


def exponential(dice: Dice, mean: float) -> str:
    m = num(mean)
    named = (f"Exponential(mean={m})", f"Exponential(rate=1 / {m})", f"Gamma(shape=1, scale={m})")
    return dice.pick(*named, *named, f"{m} * Exponential(rate=1)", f"(-{m} * log(Uniform(low=0, high=1)))")


@dataclass(frozen=True)
class Size:
    """A law of positive amounts, as a model writes it and as the truth sees it."""

    text: str
    tail: Tail

    def capped(self, cap: float) -> "Size":
        return Size(f"min({self.text}, {num(cap)})", self.tail.capped(cap))


SizeFamily = Callable[[Dice, float], Size]


def light(dice: Dice, scale: float) -> Size:
    s, shape, steep = num(scale), dice.number(0.3, 8), dice.number(1.1, 3)
    gamma = Tail(lambda x: np.asarray(special.gammaincc(shape, x * shape / scale), dtype=float))
    return dice.pick(
        Size(exponential(dice, scale), Tail(lambda x: np.exp(-x / scale))),
        Size(f"Gamma(shape={shape}, scale={s} / {shape})", gamma),
        Size(f"Weibull(shape={steep}, scale={s})", Tail(lambda x: np.exp(-((x / scale) ** steep)))),
        Size(f"Uniform(low=0, high=2 * {s})", Tail(lambda x: np.maximum(1 - x / (2 * scale), 0), (2 * scale,))),
    )


def heavy(dice: Dice, scale: float) -> Size:
    s, index, sigma, shape = num(scale), dice.number(1.3, 5), dice.number(0.5, 2.5), dice.number(0.25, 0.8)
    pareto = dice.pick(
        f"Pareto(shape={index}, scale={s})",
        f"{s} * Uniform(low=0, high=1)^(-1 / {index})",
        f"{s} * exp(Exponential(rate={index}))",
    )
    lomax = dice.pick(f"Lomax(shape={index}, scale={s})", f"(Pareto(shape={index}, scale={s}) - {s})")
    lognormal = dice.pick(f"LogNormal(mu=log({s}), sigma={sigma})", f"{s} * exp(Normal(sd={sigma}))")
    return dice.pick(
        Size(pareto, Tail(lambda x: np.maximum(x / scale, 1) ** -index, (scale,))),
        Size(lomax, Tail(lambda x: (1 + x / scale) ** -index)),
        Size(lognormal, Tail(lambda x: special.ndtr(-np.log(x / scale) / sigma))),
        Size(f"Weibull(shape={shape}, scale={s})", Tail(lambda x: np.exp(-((x / scale) ** shape)))),
    )


def scale_of(dice: Dice) -> float:
    """A usual move, in a drawn unit."""
    return rounded(dice.unit() * dice.number(0.5, 5))
