"""Heavy tails toward curved sets, and steps that are a radius times an angle.

A sum of n Cauchy vectors is n times one of them, so the truths at a fixed time need one integral at most.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, stats

from studies.hunt.question import Dice, Question, Truth, rounded
from studies.hunt.spelling import num, scale_of

_TURN = repr(2 * math.pi)


def _step(dice: Dice, size: int, radial: bool) -> str:
    """Draws a standard Cauchy vector as `x`, or as a formula."""
    if not radial:
        return f"x ~ MvStudentT(df=1, loc={[0] * size}, shape=identity({size})); S += scale * x + drift"
    normal = f"z ~ MvNormal(cov=identity({size}))"
    ways = [f"{normal}; c ~ Gamma(shape=0.5, rate=0.5); S += scale * z / sqrt(c) + drift"]
    if size == 2:
        radius = "r ~ Lomax(shape=0.5, scale=1)"
        ways += [
            f"{radius}; a ~ Uniform(low=0, high={_TURN}); S += scale * sqrt(r) * [cos(a), sin(a)] + drift",
            f"{radius}; {normal}; S += scale * sqrt(r) * z / sqrt(dot(z, z)) + drift",
        ]
    return dice.pick(*ways)


def _in_ball(size: int, distance: float, radius: float) -> float:
    """Given the chi-square that divides it, the vector is normal."""

    def given(log_root: float) -> float:
        root = math.exp(log_root)
        inside = stats.ncx2.cdf((radius * root) ** 2, size, (distance * root) ** 2)
        return float(inside * 2 * stats.norm.pdf(root) * root)

    top = min(math.log(40 / (distance - radius)), 3.0)
    return float(integrate.quad(given, top - 25, top, epsabs=0, epsrel=1e-9, limit=200)[0])


def walk(dice: Dice, radial: bool) -> Question:
    """The target is given about the line of the drift, in units of the whole sum's scale, which may differ by walk."""
    size, count, scale = dice.pick(2, 2, 3, 4), dice.whole(1, 60), scale_of(dice)
    scales = [rounded(scale * dice.number(0.3, 3)) for _ in range(size)]
    drift = [rounded(dice.pick(0, 1, -1) * scale * dice.number(0.1, 3)) for _ in range(size)]
    far = dice.number(3, 10) if dice.mild else dice.number(30, 1e9)
    centre = np.array([dice.pick(1, -1) * rounded(far * dice.number(0.3, 1)) for _ in range(size)])
    distance, y = float(np.linalg.norm(centre)), f"(S / {count} - drift) / scale"
    radius = rounded(distance * dice.number(0.25, 0.8))
    targets: list[tuple[str, Callable[[], float]]] = [
        (f"sum(({y} - centre)^2) < {num(radius)}^2", lambda: _in_ball(size, distance, radius)),
        (f"sqrt(sum(({y})^2)) > {num(far)}", lambda: stats.f.sf(far**2 / size, size, 1)),
        (f"dot(centre, {y}) > {num(far)}^2", lambda: stats.cauchy.sf(far**2 / distance)),
    ]
    target, truth = dice.pick(*targets[: 3 if radial else 2])
    lines = [
        "time discrete",
        f"param scale = {scales}, drift = {drift}, centre = {centre.tolist()}",
        f"walk S = {[0] * size}",
        f"step: {_step(dice, size, radial)}",
        f"query p = P({target} at {count})",
    ]
    return Question(lines, Truth(math.log(truth()), 1e-6))


def product(dice: Dice) -> Question:
    """Of two independent walks, which takes a jump in each."""
    count, a, b = dice.whole(1, 40), scale_of(dice), dice.number(0.1, 10)
    level = dice.number(3, 30) if dice.mild else dice.number(1e3, 1e8)
    # The log of a Cauchy number's size has the density sech / π, and that of a product 2 x / (π² sinh x).
    tail = integrate.quad(lambda x: x / math.sinh(x), math.log(level), 200, epsabs=0)[0] / math.pi**2
    lines = [
        "time discrete",
        "walk X = 0, Y = 0",
        f"step: X += StudentT(df=1, scale={num(a)}); Y += StudentT(df=1, scale={b})",
        f"query p = P(X * Y > {num(level)} * {num(a)} * {b} * {count}^2 at {count})",
    ]
    return Question(lines, Truth(math.log(tail), 1e-6))
