"""Ends each window by a rule or by no jump at all, in proportion to that outcome's chance × its worth.

A share goes evenly to all possible outcomes, so a wrong worth costs variance and never bias.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.special import exprel

from lundberg.runtime.methods.forcing.hazards import race
from lundberg.runtime.methods.forcing.windows import DEADLINE, ENDINGS, Clocks
from lundberg.runtime.methods.plain.by_rules import Patience
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.doubts import Doubt, narrowed
from lundberg.runtime.paths.jumps import Jumps
from lundberg.runtime.paths.origins import Origins
from lundberg.runtime.paths.watch import Watch

# The rows of the memo. From MODE on they describe the latest move, for the pilot.
AGE, LOG_WORTH, LOG_START, MODE, KIND, LOG_RATIO, SHARE_LEFT, DURATION, CLOSES, HAZARD = range(10)
_UNHURRIED = 0.1  # the share of jumps whose time follows the model's own law
_END_OF_TIME = 1e100  # a path that has waited so long is stuck
_SAME = 1e-12  # of a walk's usual size


@dataclass(frozen=True)
class Modes:
    """Tells apart the situations of paths by what is enabled, the states, and what ends the window."""

    kinds: Ints  # of each outcome: the rules, then the endings of a window
    rule_codes: Floats  # whole numbers, whose sums over what is enabled and over the states seldom coincide
    state_codes: Floats

    @property
    def kind_count(self) -> int:
        return int(self.kinds[-1]) + 1

    def of(self, paths: Paths, enabled: Bools, endings: Ints) -> Floats:
        return np.asarray(self.rule_codes @ enabled + self.state_codes @ paths.states + ENDINGS * paths.met + endings)


@dataclass(frozen=True)
class ForcingGuide:
    """For each mode and kind of outcome. The last column is for modes that the pilot has not met."""

    modes: Floats  # sorted, and infinite at the end
    log_worths: Floats  # (kinds, modes): the chance of the event after that outcome
    crowds: Floats  # how many jumps, this one among them, must fit into the window
    hastes: Floats  # a factor for what the crowd does not explain

    @staticmethod
    def blank(kinds: int) -> ForcingGuide:
        return ForcingGuide(np.array([np.inf]), np.zeros((kinds, 1)), np.ones((kinds, 1)), np.ones((kinds, 1)))

    def columns(self, modes: Floats) -> Ints:
        places = np.searchsorted(self.modes, modes)
        return np.where(self.modes[places] == modes, places, len(self.modes) - 1)


@dataclass(frozen=True)
class Home:
    """The values of some states and walks at which the process starts afresh."""

    rows: Ints
    point: Floats
    sizes: Floats

    def holds(self, paths: Paths) -> Bools:
        gaps = np.abs(np.vstack([paths.states, paths.walks])[self.rows] - self.point[:, None])
        return np.asarray((gaps <= _SAME * self.sizes[:, None]).all(axis=0))


@dataclass(frozen=True)
class ForcedJumps:
    origins: Origins
    jumps: Jumps
    varying: tuple[int, ...]  # the rules whose rates change inside a window
    clocks: Clocks
    watch: Watch
    modes: Modes
    guide: ForcingGuide
    even_share: float
    patience: Patience = field(default_factory=Patience)
    home: Home | None = None  # a path ends there
    times_cycles: bool = False  # every path that ends is a hit, whose value is its time

    def start(self, rng: Generator, count: int) -> Paths:
        paths = self.origins.draw(rng, count, memo_rows=HAZARD + 1)
        paths.memo[LOG_START] = paths.log_weight  # so that a forced start does not pass for a usual one in the pilot
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        try:
            stretch, stuck = self._move(rng, paths)
        except Doubt as doubt:
            raise doubt.fault from None
        fates = self.watch.settle(rng, paths, stretch)
        hit, lost = fates.hit, fates.lost | stuck
        if self.home:
            back = self.home.holds(paths) & ~lost
            hit, lost = (hit | back, lost) if self.times_cycles else (hit, lost | back)
        return Fates(hit, lost & ~hit, len(paths) * self.cost, fates.place, fates.stretches)

    @property
    def cost(self) -> int:
        """Of a move, in steps of the simplest samplers."""
        return 10 + 2 * len(self.modes.kinds) + 40 * len(self.varying)

    def log_importance(self, paths: Paths) -> Floats:
        """Its worth undoes the path's weight, so that roulette ends only paths that may be endless."""
        return np.asarray(paths.memo[LOG_WORTH] + self.patience.log_value(paths))

    def value(self, paths: Paths) -> Floats | None:
        return paths.time if self.times_cycles else self.watch.value(paths)

    def for_an_observer(self) -> ForcedJumps:
        return self

    def _move(self, rng: Generator, paths: Paths) -> tuple[Stretch, Bools]:
        whole = self.clocks.windows(paths)
        running = race(self.jumps, self.varying, whole)
        windows, lanes, rules = running.windows, np.arange(len(paths)), len(self.modes.rule_codes)
        chances = np.vstack([running.chances, np.zeros((ENDINGS, len(paths)))])
        chances[rules + windows.ending, lanes] = np.exp(-running.hazard)
        modes = self.modes.of(paths, chances[:rules] > 0, whole.ending)
        columns = self.guide.columns(modes)
        log_worths = self.guide.log_worths[:, columns][self.modes.kinds]
        chosen, picked = self._pick(rng, chances, log_worths)
        kinds, fired = self.modes.kinds[chosen], np.flatnonzero(chosen < rules)

        shares_left, log_hurry = np.ones(len(paths)), np.zeros(len(paths))
        cells = kinds[fired], columns[fired]
        hastes = self.guide.hastes[cells] * haste_for(self.guide.crowds[cells], running.hazard[fired])
        shares_left[fired], log_hurry[fired] = _hurried(rng, hastes)
        offsets, ratios = windows.length.copy(), chances[chosen, lanes]
        offsets[fired], ratios[fired] = running.offsets(chosen[fired], fired, 1 - shares_left[fired])
        log_ratios = log(ratios / picked)

        end = windows.reached(offsets)
        end[-1] = np.where(chosen == rules + DEADLINE, self.clocks.deadline(paths.time), end[-1])
        states, walks = paths.states.copy(), end[:-1].copy()
        if len(fired):
            before = narrowed(self.clocks.drift.frame(paths.states, end), fired)
            after, log_drawn = self.jumps.jump(rng, chosen[fired], before, np.arange(len(fired)))
            states[:, fired], walks[:, fired] = after.states, after.walks
            log_ratios[fired] += log_drawn

        paths.log_weight = paths.log_weight + log_ratios - log_hurry
        paths.memo[LOG_WORTH] -= np.where(log_ratios > -np.inf, log_ratios - log_hurry, 0.0)
        paths.memo[AGE] += 1
        paths.memo[MODE:CLOSES] = modes, kinds, log_ratios + paths.memo[LOG_START], shares_left, offsets
        paths.memo[CLOSES:] = paths.time + whole.length, running.hazard
        states, walks = np.stack([paths.states, states], axis=1), np.stack([paths.walks, walks], axis=1)
        return Stretch(np.array([paths.time, end[-1]]), states, walks, end[:-1, None]), end[-1] > _END_OF_TIME

    def _pick(self, rng: Generator, chances: Floats, log_worths: Floats) -> tuple[Ints, Floats]:
        """An outcome for each path, and the chance with which it was picked."""
        possible, scores = chances > 0, log(chances) + log_worths
        best = scores.max(axis=0)
        shares = np.where(best > -np.inf, np.exp(scores - np.nan_to_num(best, neginf=0.0)), chances)
        shares *= (1 - self.even_share) / shares.sum(axis=0)
        shares += possible * (self.even_share / possible.sum(axis=0))
        passed = shares.cumsum(axis=0)
        chosen = np.count_nonzero(passed < (1 - rng.random(len(best))) * passed[-1], axis=0)
        return chosen, shares[chosen, np.arange(len(best))]


def haste_for(crowds: Floats, hazards: Floats) -> Floats:
    """The first of k points in a window comes at a share Beta(1, k) of it. Where jumps come anyway, less haste does."""
    return np.asarray(np.maximum(crowds * exprel(-hazards), 1.0))


def _hurried(rng: Generator, hastes: Floats) -> tuple[Floats, Floats]:
    """The share of a rule's chance that is left when it fires, drawn from Beta(haste, 1), and its log density."""
    powers = np.where(rng.random(len(hastes)) < _UNHURRIED, 1.0, hastes)
    left = (1 - rng.random(len(hastes))) ** (1 / powers)
    return left, np.log(_UNHURRIED + (1 - _UNHURRIED) * hastes * left ** (hastes - 1))
