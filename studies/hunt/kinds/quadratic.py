"""Totals of quadratic forms in normals, against the inverse of their Laplace transform."""

import math

import numpy as np
from scipy import optimize

from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Axis, num, scale_of
from studies.hunt.truths.grid import Floats

_HEADING = np.exp(1.25j)  # of the contour: upright enough for a normal part to fall, and leaning so that exp(−s x) does


def log_tail(squares: Floats, slopes: Floats, count: int, level: float) -> float:
    """Of the sum of `count` copies of Σ a y² + b y, along a ray from the saddle point. Some a is positive."""

    def exponent(s: Floats) -> Floats:
        room = 1 - 2 * np.outer(s, squares)
        return np.asarray(count * (np.outer(s, slopes) ** 2 / room - np.log(room)).sum(axis=1) / 2 - s * level)

    edge = 1 / (2 * squares.max())
    share = optimize.minimize_scalar(
        lambda u: exponent(np.array([u * edge]))[0] - math.log(u), bounds=(0, 1), options={"xatol": 1e-9}
    ).x
    logs, step = np.linspace(-32, 12, 2201, retstep=True)
    ray, top = _HEADING * edge * np.exp(logs), exponent(np.array([share * edge]))[0]
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.exp(exponent(share * edge + ray) - top) * ray / (share * edge + ray)
    total = terms.imag.sum()
    if not abs(terms[-1]) + 1e-6 * np.abs(terms).max() < 1e-7 * total * len(terms):
        raise Unsettled
    return float(top + math.log(total * step / math.pi))


def _question(dice: Dice, head: str, draws: str, amount: str, squares: Floats, slopes: Floats) -> Question:
    count = dice.pick(1, 1, dice.whole(2, 100))
    mean, spread = count * squares.sum(), math.sqrt(count * (2 * squares @ squares + slopes @ slopes))
    level = dice.level(lambda x: log_tail(squares, slopes, count, x), 50 * spread, max(mean, 0.0), most=10)
    axis = Axis.drawn(dice, level)
    lines = ["time discrete", head, axis.declaration, f"step: {draws}{axis.add(amount)}"]
    truth = Truth(log_tail(squares, slopes, count, level), 1e-6)
    return Question([*lines, f"query p = P({axis.passed} at {count})"], truth)


def weighted_squares(dice: Dice) -> Question:
    scale, size = scale_of(dice), dice.whole(1, 30)
    weights = np.array([scale, *(dice.pick(1, 1, 1, -1) * rounded(scale / dice.factor(100)) for _ in range(size - 1))])
    amount = dice.pick("dot(w, z * z)", "sum(w * z^2)", "dot(z, w * z)")
    draws = f"z ~ MvNormal(cov=identity({size})); "
    return _question(dice, f"param w = {weights.tolist()}", draws, amount, weights, 0 * weights)


def product(dice: Dice) -> Question:
    """X Y is a b ((1 + ρ) y₁² − (1 − ρ) y₂²) / 2."""
    a, b, rho = scale_of(dice), dice.number(0.1, 10), dice.pick(0, dice.pick(1, -1) * dice.number(0.05, 0.95))
    draws, amount = dice.pick(
        ("z ~ MvNormal(cov=[[a^2, rho * a * b], [rho * a * b, b^2]]); ", "z[0] * z[1]"),
        ("x ~ Normal(sd=a); ", "x * Normal(mean=rho * b / a * x, sd=b * sqrt(1 - rho^2))"),
    )
    head, squares = f"param a = {num(a)}, b = {b}, rho = {rho}", a * b / 2 * np.array([rho + 1, rho - 1])
    return _question(dice, head, draws, amount, squares, np.zeros(2))


def delta_gamma(dice: Dice) -> Question:
    size, rho, scale = dice.whole(2, 15), dice.number(0.05, 0.8), scale_of(dice)

    def entries(count: int) -> Floats:
        return np.array([rounded(dice.pick(1, 1, -1) * scale * dice.number(0.05, 2)) for _ in range(count)])

    delta, gamma = entries(size), entries(size**2).reshape(size, size)
    gamma[0, 0] = scale
    root = np.linalg.cholesky((1 - rho) * np.eye(size) + rho)
    squares, axes = np.linalg.eigh(root.T @ (gamma + gamma.T) @ root / 4)
    if squares.max() <= 0:
        raise Unsettled
    head = f"param delta = {delta.tolist()}, gamma = {gamma.tolist()}"
    draws = f"z ~ MvNormal(cov=(1 - {rho}) * identity({size}) + {rho}); "
    return _question(dice, head, draws, "dot(delta, z) + dot(z, gamma @ z) / 2", squares, delta @ root @ axes)
