"""Totals whose terms share a factor: books of loans under copulas, an uncertain frequency, an inflation shock."""

import math

import numpy as np
from scipy import special, stats

from studies.hunt.question import Dice, Question, Truth, Unsettled, rounded
from studies.hunt.spelling import Axis, SizeFamily, num, scale_of
from studies.hunt.truths import grid
from studies.hunt.truths.grid import Floats, Grid

_SCORES, _STEP = np.linspace(-20, 20, 801, retstep=True)  # of the trapezoid rule over a factor
_MASSES = stats.norm.pdf(_SCORES) * _STEP
_DEEPEST = 1e-40  # a smaller chance may have mass beyond those scores


def _defaults(count: int, scores: Floats) -> Floats:
    """(scores, defaults): the binomial law whose chance is Φ(score)."""
    k = np.arange(count + 1)
    choices = special.gammaln(count + 1) - special.gammaln(k + 1) - special.gammaln(count - k + 1)
    logs = choices + np.outer(special.log_ndtr(scores), k) + np.outer(special.log_ndtr(-scores), count - k)
    return np.asarray(np.exp(logs))


def _loss_question(dice: Dice, lines: list[str], joint: Floats, exposures: tuple[int, int], unit: float) -> Question:
    """`joint` is the law of the defaults in two classes."""
    losses = np.add.outer(*(exposure * np.arange(size) for exposure, size in zip(exposures, joint.shape, strict=True)))
    tails = np.bincount(losses.ravel(), joint.ravel())[::-1].cumsum()[::-1]
    level = int(np.abs(np.log(tails[1:] + 1e-300) - max(dice.rarity(), math.log(_DEEPEST))).argmin()) + 1
    passed = dice.pick(f"L >= {num(level * unit)}", f"L > {num((level - 0.5) * unit)}")
    return Question(["time discrete", *lines, f"query p = P({passed} at 1)"], Truth(math.log(tails[level]), 1e-4))


def two_sectors(dice: Dice) -> Question:
    """Each has its own factor, and the two may move with or against each other."""
    sizes, exposures, unit = (dice.whole(3, 150), dice.whole(3, 150)), (1, dice.whole(1, 40)), dice.unit()
    cuts = [rounded(stats.norm.ppf(dice.number(0.01 if dice.mild else 1e-7, 0.1))) for _ in sizes]
    loads, link = [dice.number(0.15, 0.8) for _ in sizes], dice.pick(0, 0.3, 0.8, -0.6, 1, -1)
    owns = [math.sqrt(1 - load**2) for load in loads]
    first, second = (_defaults(n, (c - a * _SCORES) / b) for n, c, a, b in zip(sizes, cuts, loads, owns, strict=True))
    if abs(link) == 1:
        joint = first.T @ (_MASSES[:, None] * second[::link])
    else:
        given = stats.norm.pdf(_SCORES, link * _SCORES[:, None], math.sqrt(1 - link**2)) * _STEP
        joint = first.T @ (_MASSES[:, None] * given) @ second
    n, covariance = sum(sizes), f"[[1, {link}], [{link}, 1]]"
    lines = [f"param k = [i >= {sizes[0]} for i in 0..{n - 1}]", "walk L = 0"]
    lines += [
        f"param {name} = {x} * (1 - k) + {y} * k" for name, (x, y) in (("c", cuts), ("a", loads), ("m", exposures))
    ]
    lines.append(f"param e = {num(unit)} * m, b = sqrt(1 - a^2)")
    factor, start = "(z[0] * (1 - k) + z[1] * k)", f"state z[2] in real = MvNormal(cov={covariance})"
    pairs = (
        f"[[1 if i == j else a[i] * a[j] * (1 if k[i] == k[j] else {link}) for j in 0..{n - 1}] for i in 0..{n - 1}]"
    )
    by_class = zip(range(2), sizes, exposures, cuts, loads, owns, strict=True)
    spellings = [
        [f"step: z ~ MvNormal(cov={covariance}); L += dot(e, Bernoulli(p=cdf(Normal(sd=1), (c - a * {factor}) / b)))"],
        [start, f"for i in 0..{n - 1} step: L += e[i] if a[i] * z[k[i]] + b[i] * Normal(sd=1) < c[i] else 0"],
        [start]
        + [
            f"step: L += {num(m * unit)} * Binomial(n={size}, p=cdf(Normal(sd={num(b)}), {c} - {a} * z[{j}]))"
            for j, size, m, c, a, b in by_class
        ],
    ] + [[f"step: y ~ MvNormal(cov={pairs}); L += dot(e, y < c)"]] * (n <= 40)
    return _loss_question(dice, lines + dice.pick(*spellings), joint, exposures, unit)


def student_book(dice: Dice) -> Question:
    """Two classes of loans under one Student copula."""
    sizes, exposures = (dice.whole(3, 60), dice.whole(3, 60)), (1, dice.whole(1, 10))
    degrees, rho = dice.whole(3, 20), dice.number(0.05, 0.5)
    cuts = [rounded(stats.t.ppf(dice.number(0.01 if dice.mild else 1e-5, 0.1), degrees)) for _ in sizes]
    joint = np.zeros((sizes[0] + 1, sizes[1] + 1))
    for score, mass in zip(_SCORES[:580:5], 5 * _MASSES[:580:5], strict=True):
        scale = math.sqrt(stats.chi2.ppf(special.ndtr(min(score, 8)), degrees) / degrees)
        scores = ((c * scale - math.sqrt(rho) * _SCORES) / math.sqrt(1 - rho) for c in cuts)
        first, second = map(_defaults, sizes, scores)
        joint += mass * first.T @ (_MASSES[:, None] * second)
    n = sum(sizes)
    lines = [f"param k = [i >= {sizes[0]} for i in 0..{n - 1}]", "walk L = 0"]
    lines.append(f"param c = {cuts[0]} * (1 - k) + {cuts[1]} * k, e = 1 + {exposures[1] - 1} * k")
    latent = f"(sqrt({rho}) * z + sqrt(1 - {rho}) * Normal(sd=1)) * sqrt({degrees} / v)"
    lines += dice.pick(
        [f"step: y ~ MvStudentT(df={degrees}, shape={rho} + (1 - {rho}) * identity({n})); L += dot(e, y < c)"],
        [
            f"state z in real = Normal(sd=1), v in real = Gamma(shape={degrees} / 2, scale=2)",
            f"for i in 0..{n - 1} step: L += e[i] * ({latent} < c[i])",
        ],
    )
    return _loss_question(dice, lines, joint, exposures, 1.0)


def uncertain_frequency(family: SizeFamily, dice: Dice) -> Question:
    """A gamma frequency makes the count negative binomial: a sum of geometric ones."""
    scale, shape, mean = scale_of(dice), dice.whole(1, 30), dice.whole(1, 100)
    size = family(dice, scale)

    def total(on: Grid) -> Floats:
        return grid.times(grid.geometric_sum(on.of(size.tail), mean / (mean + shape)), shape)

    level = dice.level(lambda x: grid.rough(total, x), scale)
    axis, law = Axis.drawn(dice, level), f"Gamma(shape={shape}, rate={shape})"
    stream = [
        "time continuous",
        f"state g in real = {law}",
        axis.declaration,
        f"rate {mean} * g: {axis.add(size.text)}",
    ]
    compound = axis.add(f"Compound(count=Poisson(mean={mean} * g), size={size.text})")
    lines = dice.pick(stream, stream, ["time discrete", axis.declaration, f"step: g ~ {law}; {compound}"])
    query = dice.pick(f"P({axis.passed} at 1)", f"P(ever {axis.passed} within 1)")
    return Question([*lines, f"query p = {query}"], grid.settled(total, level))


def inflation(dice: Dice) -> Question:
    """Gamma claims that one lognormal factor scales, for several years."""
    scale, shape, sigma = scale_of(dice), dice.number(0.3, 8), dice.number(0.02, 0.5)
    mean, years = dice.number(0.01, 50), dice.whole(1, 5)
    counts = np.arange(1, 1500)
    chances = stats.poisson.pmf(counts, mean * years)

    def tail(x: float) -> float:
        scores = slice(300, None, 2)
        beyond = special.gammaincc(shape * counts, x / scale * np.exp(-sigma * _SCORES[scores])[:, None])
        return float(2 * _MASSES[scores] @ beyond @ chances)

    level = rounded(
        scale * shape * (mean * years + dice.number(1, 3 if dice.mild else 30) * math.sqrt(mean * years + 1))
    )
    if (truth := tail(level)) < _DEEPEST:
        raise Unsettled
    size, start = f"Gamma(shape={shape}, scale={num(scale)})", f"state f in real = LogNormal(mu=0, sigma={sigma})"
    lines = dice.pick(
        ["time continuous", start, "walk S = 0", f"rate {mean}: S += f * {size}"],
        ["time continuous", start, "walk S = 0", f"rate {mean}: S += Gamma(shape={shape}, scale={num(scale)} * f)"],
        ["time discrete", start, "walk S = 0", f"step: S += f * Compound(count=Poisson(mean={mean}), size={size})"],
    )
    return Question([*lines, f"query p = P(S > {num(level)} at {years})"], Truth(math.log(truth), 1e-3))
