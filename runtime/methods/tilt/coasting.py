"""Steers many sources toward one plane, and lets them coast as they near it.

Under the steady tilt the sources still run at their tilted rate when the path hits. On the likeliest path they have
all but returned to the rate that just reaches the plane, so the steady weights vary exponentially in their number.
With h(θ, s, x) = E[exp(θ · S(s)) | X(0) = x], a product over the sources, the chance that is left is about

    max over s, of the least over θ, of exp(−θ · gap) h(θ, s, x),

as in Botvich and Duffield's limit of many sources. For each stride a path is twisted by the θ and h that attain this.
That h is no eigenvector, so the likelihood ratio has the further factor exp(−∫ (K h / h)(X) dt). It is exact.

That twist serves one s only. Where the sources must all be at their peak for it, it all but forbids a longer way that
may hold a few percent. So some strides follow the steady tilt, and each is weighed against the mixture of the two.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.martingales import Beginning, Martingales, impatience
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.sources import FlowingSources, SteppingSources
from lundberg.runtime.paths.watch import Watch

_TWIST, _IMPORTANCE = 0, 1  # rows of the memo
_BOUNDS_A_STEP = 8  # that count as one move of work
_STEADY_SHARE = 0.05  # of the strides; each can raise a weight by this share
_AIMED_AT_ONCE = 256  # paths, whose bounds then stay in the cache


@dataclass(frozen=True)
class Coasting:
    """Twist `k * sizes + a` has the k-th time left and the a-th size of θ. The last one is the steady tilt."""

    walker: FlowingSources | SteppingSources
    watch: Watch
    beginning: Beginning
    bounds: Martingales  # of all twists but the steady one; they are no martingales, but have their form
    steady: Martingales
    thetas: Floats  # (walks, twists)
    log_right: Floats  # (twists, states)
    growth: Floats  # (twists, states): K h / h, or its log in discrete time
    times: Floats
    climb: float  # how fast the steady bound's log rises
    far: float  # with this much time left, the steady tilt is the best
    stride: int
    patience: float

    def start(self, rng: Generator, count: int) -> Paths:
        paths = self.beginning.paths(rng, count, memo_rows=2)
        self._aim(paths)
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        twist = paths.memo[_TWIST].astype(np.intp)
        followed = np.where(rng.random(len(paths)) < _STEADY_SHARE, len(self.growth) - 1, twist)
        before, steady_before = self._log_twist(paths, twist), self.steady.at(paths, slice(None))[0]
        stretch, growth = self.walker.with_sums(rng, paths, followed, self.stride, self.growth, twist)
        fates = self.watch.settle(rng, paths, stretch)
        stays = np.diff(np.minimum(stretch.time, paths.time), axis=0)
        twisted = self._log_twist(paths, twist) - before - (growth * stays).sum(axis=0)
        steady = self._aim(paths) - steady_before
        paths.log_weight -= np.logaddexp(twisted + math.log1p(-_STEADY_SHARE), steady + math.log(_STEADY_SHARE))
        return replace(fates, steps=fates.steps + len(paths) * len(self.growth) // _BOUNDS_A_STEP)

    def log_importance(self, paths: Paths) -> Floats:
        return np.asarray(paths.memo[_IMPORTANCE] + impatience(paths.time, self.patience))

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "Coasting":
        return self

    def _log_twist(self, paths: Paths, twist: Ints) -> Floats:
        thetas, moved = self.thetas.take(twist, axis=1), paths.walks - self.bounds.origin[:, None]
        cells = paths.states.astype(np.intp) + twist * self.log_right.shape[1]
        return np.asarray((thetas * moved).sum(axis=0) + self.log_right.take(cells).sum(axis=0))

    def _aim(self, paths: Paths) -> Floats:
        """Notes the twist and the importance. Returns the steady bound."""
        steady, left = self.steady.at(paths, slice(None))[0], self.watch.last - paths.time
        paths.memo[_TWIST], paths.memo[_IMPORTANCE] = len(self.log_right) - 1, steady
        near = np.flatnonzero((self.far * self.climb >= -steady) | (-steady >= left * self.climb))
        for first in range(0, len(near), _AIMED_AT_ONCE):
            some = near[first : first + _AIMED_AT_ONCE]
            table, lanes = self.bounds.at(paths, some).reshape(len(self.times), -1, len(some)), np.arange(len(some))
            least = table.min(axis=1)
            if self.watch.last < np.inf:  # the first time past the deadline stands for the deadline itself
                place = np.interp(left[some], self.times, np.arange(len(self.times)))
                below, above = np.floor(place).astype(np.intp), np.ceil(place).astype(np.intp)
                least[above, lanes] += (above - place) * (least[below, lanes] - least[above, lanes])
                least[np.arange(len(least))[:, None] > above] = -np.inf
            best = least.argmax(axis=0)
            paths.memo[_TWIST, some] = best * table.shape[1] + table[best, :, lanes].argmin(axis=1)
            paths.memo[_IMPORTANCE, some] = least[best, lanes]
        return np.asarray(steady)
