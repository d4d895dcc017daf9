"""Chan and Lai's mixture over whole spheres of tilts, for a Gaussian walk.

A sphere in many dimensions has too many dominating points for a table of tilts. Here a path draws a radius ρ and a
uniform direction. With z the walk's whitened distance from its mean, the likelihood ratio of one sphere in d dimensions
is exp(−t ρ² / 2) times the mean of exp(ρ |z| cos φ) over directions, which is a Bessel function.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, ive

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.walker import Walker

_SERIES_BELOW = 1e-2  # the Bessel function may underflow here, and its series' first term is enough
_BESSEL_COST = 16  # the martingales that one Bessel function counts as, in sizing the work


@dataclass(frozen=True)
class Shells:
    walker: Walker  # untilted
    origin: Floats
    mean: Floats
    whiten: Floats  # (d, walks): gives unit variance in a unit of time
    pull: Floats  # (walks, d): the drift that a whitened tilt adds
    radii: Floats
    log_shares: Floats

    def start(self, rng: Generator, count: int) -> Paths:
        paths = Paths.at_start(np.zeros((1, count)), self.origin)
        directions = rng.standard_normal((len(self.whiten), count))
        radii = rng.choice(self.radii, count, p=np.exp(self.log_shares))
        return replace(paths, memo=self.pull @ (directions * radii / np.linalg.norm(directions, axis=0)))

    def stretch(self, rng: Generator, paths: Paths, moves: int) -> Stretch:
        stretch = self.walker.stretch(rng, paths, None, moves)
        # There are no jumps in continuous time, so the ends of the flows are a view of these points.
        stretch.walks[:] += paths.memo[:, None] * (stretch.time - paths.time)
        return stretch

    def log_ratio(self, paths: Paths) -> Floats:
        strayed = paths.walks - self.origin[:, None] - np.outer(self.mean, paths.time)
        x = np.maximum(np.outer(self.radii, np.linalg.norm(self.whiten @ strayed, axis=0)), 1e-8)
        order = len(self.whiten) / 2 - 1
        with np.errstate(divide="ignore"):
            bessel = gammaln(order + 1) + order * np.log(2 / x) + np.log(ive(order, x)) + x
        bessel = np.where(x < _SERIES_BELOW, x**2 / (4 * order + 4), bessel)
        logs = self.log_shares[:, None] + bessel - np.outer(self.radii**2 / 2, paths.time)
        return np.asarray(np.logaddexp.reduce(logs, axis=0))

    @property
    def size(self) -> int:
        return _BESSEL_COST * len(self.radii)
