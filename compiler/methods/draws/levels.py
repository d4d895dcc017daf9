"""Subset simulation: particles pass through rising levels of the margin, and end spread over the event.

At each level the best are copied, and then moved by z' = √(1 − s²) z + s ε, which keeps the normal law in any
dimension (Crank and Nicolson). A move that falls below the level is refused. The product of the shares that were kept
estimates the probability.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.draws.space import Space
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.variates import normals

PARTICLES = 600  # a part of the event with a few percent of them is seldom lost
_KEPT = 0.2  # of the particles at a level
_MOVES = 3  # at a level; the copies need only part, as the mixture's own paths refine what they found
_FEW_SCORES = 6  # among which a move less is enough
_ACCEPTED = 0.4  # of the moves, to which their length is tuned
_LOG_RAREST = -700.0  # a score of about 37, where the laws' tails leave the doubles
_PATIENCE = 8  # rounds of moves without a particle above the level, after which the margin is taken to be flat
_SELECTION = 1.5  # kin rise or fall together, so they grow more alike than by chance
_LEAST_WORTH = 0.05  # with less, a fit would take nothing for proved, and its paths would never hit
_CORRELATION = 4.0  # the variance of a level's share, over that from independent particles


@dataclass(frozen=True)
class Climb:
    swarm: Swarm  # in the event
    levels: int
    log_probability: float

    @property
    def log_error(self) -> float:
        return math.sqrt(_CORRELATION * (self.levels + 1) / (_KEPT * PARTICLES))


def climb(space: Space, rng: Generator) -> Climb | None:
    """None if the margin leads nowhere."""
    swarm = Swarm(space, points := normals(rng, space.dimension, PARTICLES), space.heights(points))
    log_probability, levels, stalls, level = 0.0, 0, 0, -math.inf
    while log_probability > _LOG_RAREST and stalls < _PATIENCE:
        heights = swarm.heights
        wanted = np.sort(heights)[-int(_KEPT * PARTICLES)]
        if wanted == heights.min() < math.inf:  # most are tied at the bottom, as on a lattice
            wanted = heights[heights > wanted].min(initial=heights.max())
        kept = np.flatnonzero(heights >= wanted)
        log_probability += math.log(len(kept) / PARTICLES)
        swarm.copy(rng.permutation(kept))
        if wanted == math.inf:
            return Climb(swarm, levels, log_probability)
        stalls, levels, level = (0, levels + 1, wanted) if wanted > level else (stalls + 1, levels, level)
        swarm.move(rng, level, _MOVES - (space.dimension <= _FEW_SCORES))
    return None


@dataclass
class Swarm:
    space: Space
    points: Floats
    heights: Floats
    length: float = 0.8  # s
    kinship: float = 0.0  # the mean correlation of two particles, which copying raises and moves wear away

    @property
    def worth(self) -> float:
        """Of a particle, in independent points."""
        return max(1 / (1 + _SELECTION * self.kinship * PARTICLES), _LEAST_WORTH)

    def copy(self, kept: Ints) -> None:
        parents = kept[np.arange(PARTICLES) % len(kept)]
        self.points, self.heights = self.points[:, parents], self.heights[parents]
        self.kinship += (1 - self.kinship) * (1 / len(kept) - 1 / PARTICLES)

    def leap(self, rng: Generator, leaps: int) -> None:
        """Within the event, to a like part that no short move reaches: a large score changes its sign or its place.

        Both keep φ. The score is chosen by its square, so the leap back is as likely.
        """
        size, lanes = len(self.points), np.arange(PARTICLES)
        for _ in range(leaps):
            ladder = np.square(self.points).cumsum(axis=0)
            large = (ladder < ladder[-1] * rng.random(PARTICLES)).sum(axis=0)
            other = np.where(rng.random(PARTICLES) < 0.5, rng.integers(size, size=PARTICLES), large)
            trial = self.points.copy()
            trial[large, lanes] = self.points[other, lanes]
            trial[other, lanes] = np.where(other == large, -1, 1) * self.points[large, lanes]
            self.points = np.where(self.space.read(trial)[1], trial, self.points)

    def move(self, rng: Generator, level: float, moves: int) -> None:
        """Far out the cloud is thin along its mean, so moves are shorter that way than in the others."""
        centre = self.points.mean(axis=1)
        outward = centre / max(np.linalg.norm(centre), 1e-300)
        thickness = float((outward @ self.points).std())
        for factors in np.exp(rng.uniform(-1, 0.5, (moves, PARTICLES))):
            lengths = np.minimum(self.length * factors, 1.0)
            thin = np.minimum(lengths, thickness if thickness > 0 and len(centre) > 1 else 1.0)
            noise, stay = normals(rng, *self.points.shape), np.sqrt(1 - lengths**2)
            along = (np.sqrt(1 - thin**2) - stay) * (outward @ self.points) + (thin - lengths) * (outward @ noise)
            noise *= lengths
            trial = np.add(noise, stay * self.points + outward[:, None] * along, out=noise)
            heights = self.space.heights(trial)
            taken = heights >= level
            self.points, self.heights = np.where(taken, trial, self.points), np.where(taken, heights, self.heights)
            self.kinship *= float(1 - (1 - stay) @ taken / PARTICLES) ** 2
            self.length = min(self.length * math.exp(1.5 * (np.count_nonzero(taken) / PARTICLES - _ACCEPTED)), 2.0)
