"""Truths for models of many independent parts: rows that must all be high at once, and sources that feed one buffer."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from studies.hunt.question import Unsettled

Array = NDArray[np.float64]
_WORST_CONDITION = 1e9  # of the eigenvectors, which leaves some six digits


def log_all_at_once(laws: Sequence[Array], needs: Sequence[Sequence[int]]) -> float:
    """Row i adds whole numbers with the chances `laws[i]`. After some step k, each has at least `needs[i][k]`.

    By inclusion and exclusion over the sets of steps, as the rows are independent given such a set.
    """
    known: dict[tuple[bytes, tuple[int, ...]], Array] = {}
    total = np.zeros(2 ** len(needs[0]))
    for law, own in zip(laws, needs, strict=True):
        if (key := (law.tobytes(), tuple(own))) not in known:
            masses = [np.ones(1)]
            for need in own:
                moved = [np.convolve(mass, law) for mass in masses]
                masses = moved + [mass * (np.arange(len(mass)) >= need) for mass in moved]
            with np.errstate(divide="ignore"):
                known[key] = np.log([mass.sum() for mass in masses])
        total += known[key]
    if total[1:].max() == -math.inf:
        raise Unsettled
    signs = [(-1) ** (steps.bit_count() + 1) for steps in range(1, len(total))]
    return float(special.logsumexp(total[1:], b=signs))


def log_one_factor_orthant(scores: Array, loadings: Array) -> float:
    """Standard normals with the correlations `loadings[i] * loadings[j]` all pass their scores."""
    factor, spacing = np.linspace(-60, 60, 12_001, retstep=True)
    given = special.log_ndtr((np.outer(factor, loadings) - scores) / np.sqrt(1 - loadings**2)).sum(axis=1)
    return float(special.logsumexp(given - factor**2 / 2) + math.log(spacing / math.sqrt(math.tau)))


def buffer_overflows(classes: Sequence[tuple[int, float, float, float]], capacity: float, level: float) -> float:
    """By the spectrum. The sources start off, and a class has a count, rates on and off, and a peak."""
    generators = []
    for count, on, off, _ in classes:
        moves = np.diag(on * np.arange(count, 0, -1.0), 1) + np.diag(off * np.arange(1.0, count + 1), -1)
        generators.append(moves - np.diag(moves.sum(axis=1)))
    generator = reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), generators)
    counts = np.array(list(itertools.product(*(range(count + 1) for count, *_ in classes))))
    speeds = counts @ [peak for *_, peak in classes] - capacity
    if np.abs(speeds).min() < 1e-6 * capacity or speeds.max() < 0:
        raise Unsettled
    values, vectors = linalg.eig(-generator / speeds[:, None])
    rising = np.argsort(-values.real)[: np.count_nonzero(speeds > 0)]
    border = vectors[np.ix_(speeds > 0, rising)]
    if values[rising].real.min() <= 0 or np.linalg.cond(border) > _WORST_CONDITION:
        raise Unsettled
    terms = vectors[0, rising] * np.linalg.solve(border, np.ones(len(rising))) * np.exp(-values[rising] * level)
    if np.abs(vectors[0, rising[-1]]) * _WORST_CONDITION < 1 or np.abs(terms).sum() > 1e4 * terms.sum().real:
        raise Unsettled
    return float(terms.sum().real)
