"""The law of the loss on a book of loans in two sectors, under a Gaussian copula."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from studies.hunt.truths.grid import Floats

_SCORES, _STEP = np.linspace(-9, 9, 145, retstep=True)  # of the trapezoid rule, for chances down to about 1e-12


def loss_law(exposures: NDArray[np.int_], thresholds: Floats, rho: float, link: float) -> Floats:
    """The chance of each whole loss. The loans alternate between the sectors, whose correlation is `link`."""
    first, second = (_given_the_factor(exposures[k::2], thresholds[k::2], rho) for k in (0, 1))
    given = stats.norm.pdf(_SCORES, link * _SCORES[:, None], math.sqrt(1 - link**2)) * _STEP
    others = (stats.norm.pdf(_SCORES) * _STEP)[:, None] * given @ second
    return np.asarray(np.sum([np.convolve(own, other) for own, other in zip(first, others, strict=True)], axis=0))


def _given_the_factor(exposures: NDArray[np.int_], thresholds: Floats, rho: float) -> Floats:
    """(scores, losses), adding one loan at a time."""
    law, most = np.eye(1, exposures.sum() + 1).repeat(len(_SCORES), axis=0), 1
    for exposure, threshold in zip(exposures, thresholds, strict=True):
        moved = law[:, :most] * special.ndtr((threshold - math.sqrt(rho) * _SCORES[:, None]) / math.sqrt(1 - rho))
        law[:, :most] -= moved
        law[:, exposure : exposure + most] += moved
        most += exposure
    return law
