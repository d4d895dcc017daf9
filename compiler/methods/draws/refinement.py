"""Fits the mixture, tries it, and fits it again to its own weighted hits, until it covers the event and gains no more.

A mixture's own weights cannot show what it leaves out. So each round also has *witnesses*: particles that have wandered
in the event by moves that know nothing of the mixture. They follow φ given the event, so the share of them whose
weights no run would meet is the share of the probability that the run would miss.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.draws.levels import PARTICLES, Swarm
from lundberg.compiler.methods.draws.space import Space, lanes_for
from lundberg.runtime.methods.draws.shifted import raise_if_faults_matter
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import effective_size, log_sum
from lundberg.runtime.numerics.mixture_fit import effective_count, fit_mixture, least_variance_shares
from lundberg.runtime.numerics.normal_mixture import NormalMixture
from lundberg.runtime.spec import check_deadline

_ROUNDS = 7
_LEAST_PATHS, _PATHS_A_SCORE = 3000, 10  # in the first round
_GROWTH, _MOST_CELLS = 1.6, 1.2e7  # of the paths from round to round, and their scores at most
_MOVES, _LEAPS = 6, 2  # of the witnesses in a round, and how many of those are leaps
_FIRST_MOVES = 8  # times half as many, at most, part the levels' copies; a fit to few scores needs fewer
_WANTED, _WANTED_A_SCORE = 100, 3  # effective hits for a fit
_UNMET = 100.0  # a weight this many times the usual one of a hit comes too seldom for a run to be sure of it
_COVERED = 0.004  # of the witnesses may have such weights, with no further round
_CLEAR = 4.0  # standard errors between two rounds
_GAIN = 1.25  # a round must lower the second moment by this factor for another to follow
_RUN_ROUNDS = 15.0  # rounds' paths in a run that cannot repay another; its fit and witnesses cost more than its paths
_WIDE, _SCOUTED = 0.1, 0.08  # the least shares of the widened bells and of those at design points
_FIRST_SCOUTED = 0.4  # the latter's in the first round, which has to find out what they are worth


@dataclass(frozen=True)
class TriedMixture:
    mixture: NormalMixture
    log_probability: float
    second_moment: float  # of a path's weight, over the probability squared
    paths: int
    uncovered: float  # the share of the probability that a run would miss

    @property
    def rel_error(self) -> float:
        return math.sqrt(max(self.second_moment - 1, 0) / self.paths)

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.uncovered, _COVERED), self.second_moment

    def beside(self, others: list["TriedMixture"]) -> "TriedMixture":
        """A round can lose a part of the event along with its witnesses. It is then clearly below another round."""
        floors = (other.log_probability - _CLEAR * math.hypot(other.rel_error, self.rel_error) for other in others)
        return replace(self, uncovered=max(self.uncovered, -math.expm1(self.log_probability - max(floors))))


def refine(
    space: Space, witnesses: Swarm | None, scouted: NormalMixture | None, rel_error: float, rng: Generator
) -> TriedMixture | None:
    """The best round's. None if there is nothing to start from, or no path of the first round hits."""
    mixture = scouted
    if witnesses:
        witnesses = replace(witnesses, space=space, points=space.folded(witnesses.points))
        witnesses.leap(rng, _LEAPS)
        for _ in range(min(1 + space.dimension, _FIRST_MOVES)):
            witnesses.move(rng, np.inf, _MOVES // 2)
            if witnesses.worth * PARTICLES > _WANTED:
                break
        mixture = _fitted(space, witnesses.points, np.ones(PARTICLES), witnesses.worth, scouted, _FIRST_SCOUTED)
    count, trials = max(_LEAST_PATHS, _PATHS_A_SCORE * space.dimension), list[TriedMixture]()
    while mixture and len((sample := _hits(space, mixture, count, rng))[1]):
        hits, log_weights = sample
        witnesses = _renewed(space, witnesses, hits, log_weights, rng)
        log_probability, worth = float(log_sum(log_weights)) - math.log(count), effective_size(log_weights)
        excess = mixture.log_ratio(witnesses.points) - log_probability
        unmet = excess > math.log(_UNMET * min(count / worth, _UNMET))
        moment = max(count / worth, float(np.exp(excess.clip(max=math.log(_UNMET * count / worth))).mean()))
        trials.append(TriedMixture(mixture, log_probability, moment, count, float(unmet.mean())))
        if _is_enough(trials, count * rel_error**2):
            break
        # Each of the two samples of φ given the event counts by the number of independent points that it is worth.
        weights = _tempered(log_weights, _WANTED + _WANTED_A_SCORE * space.dimension)
        weights = np.append(weights * effective_count(weights) / weights.sum(), np.full(PARTICLES, witnesses.worth))
        points = np.hstack([hits, witnesses.points])
        mixture = _fitted(space, points, weights, weights.sum() / effective_count(weights), scouted, _SCOUTED)
        count = int(min(_GROWTH * count, max(_MOST_CELLS / space.dimension, count)))
    best = min((trial.beside(trials) for trial in trials), key=lambda trial: trial.rank, default=None)
    return best and replace(best, log_probability=best.log_probability + space.replay.log_images)


def _tempered(log_weights: Floats, wanted: float) -> Floats:
    """Weights that rest on a few hits would fit their noise. A power below 1 goes only part of the way to φ."""
    power = 1.0
    while effective_size(power * log_weights) < np.clip(wanted, len(log_weights) / 8, len(log_weights) / 3):
        power *= 0.8
    return np.asarray(np.exp(power * (log_weights - log_weights.max())))


def _is_enough(trials: list[TriedMixture], round_variance: float) -> bool:
    """`round_variance` is the relative variance at which the whole run would be as long as this round."""
    last = trials[-1]
    if len(trials) == _ROUNDS:
        return True
    if last.uncovered > _COVERED:
        return False
    if last.second_moment - 1 < _RUN_ROUNDS * round_variance:
        return True
    return len(trials) > 2 and _GAIN * last.second_moment > trials[-2].second_moment


def _fitted(
    space: Space, points: Floats, weights: Floats, worth: float, scouted: NormalMixture | None, share: float
) -> NormalMixture:
    """Narrow bells give the precision. Wider ones bound the weights, and one over all the points fills the gaps."""
    fitted = fit_mixture(points, weights, worth, space.trends)
    widened = NormalMixture(tuple(bell.widened() for bell in fitted.bells), fitted.shares)
    parts = [(_WIDE, fitted), (_WIDE, widened)]
    if len(fitted.bells) > 1:
        (whole,) = fit_mixture(points, weights, worth, space.trends, most=1).bells
        parts.append((_WIDE, NormalMixture((whole.widened(1 + space.dimension**-0.5),), np.ones(1))))
    if scouted:
        parts.append((share, scouted))
    every = NormalMixture.joined(*parts)
    return least_variance_shares(every, every.shares * sum(floor for floor, _ in parts), points, weights)


def _hits(space: Space, mixture: NormalMixture, count: int, rng: Generator) -> tuple[Floats, Floats]:
    """The points that hit, and their log weights."""
    size, blocks = lanes_for(space.dimension), []
    for first in range(0, count, size):
        check_deadline(space.deadline)
        points = mixture.draw(rng, min(size, count - first))
        found, log_weights = space.replay.run(points), mixture.log_ratio(points)
        if found.hit.any():
            raise_if_faults_matter(
                found, log_weights, float(log_sum(log_weights[found.hit])) - math.log(len(log_weights))
            )
        blocks.append((points[:, found.hit], log_weights[found.hit]))
    return np.hstack([points for points, _ in blocks]), np.concatenate([logs for _, logs in blocks])


def _renewed(space: Space, witnesses: Swarm | None, hits: Floats, log_weights: Floats, rng: Generator) -> Swarm:
    """Half start anew from the hits, and so reach what only scouts had found. The others remember the levels."""
    weights = np.exp(log_weights - log_weights.max())
    points, kinship = (
        hits[:, rng.choice(len(weights), PARTICLES, p=weights / weights.sum())],
        1 / effective_size(log_weights),
    )
    if witnesses:
        points[:, ::2], kinship = (
            witnesses.points[:, rng.permutation(PARTICLES)[::2]],
            (kinship + witnesses.kinship) / 4,
        )
    renewed = Swarm(space, points, np.full(PARTICLES, np.inf), witnesses.length if witnesses else 0.4, kinship)
    renewed.move(rng, np.inf, _MOVES - _LEAPS)
    renewed.leap(rng, _LEAPS)
    return renewed
