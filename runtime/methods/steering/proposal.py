"""Draws each move in proportion to rate × v(next), but for a share that goes evenly to all the moves that are possible.

That share keeps every path possible, however wrong v is, and tries a move of rate 1e-12 as often as any other.
A near horizon is met by `haste` κ: waits are drawn as if each state's total rate were greater by κ, and v stands for
E[exp(−κ × the time to the hit)].
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.methods.steering.gauges import GaugedChain, choose
from lundberg.runtime.methods.steering.products import Products
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Fates, Paths

LOG_CHANCE, AGE, NUMBER = range(3)  # the rows of the memo
_AGEING = 4  # the share of old paths that are left falls as this power of their age, so that few hold up a block
_TINY = 1e-300
_READINGS_A_STEP = 8  # of one route, which cost as much as a step of the other samplers


@dataclass(frozen=True)
class Quirks:
    """Ways in which each path of a pilot, known by its `NUMBER`, strays from v."""

    handicaps: Floats  # (paths, routes): added to the routes' logs
    favours: Floats  # (moves, paths): factors of the moves' chances


@dataclass(frozen=True)
class SteeredMoves:
    """Its paths hold all the gauges as their states. The conditions are first looked at after one move."""

    chain: GaugedChain
    products: Products
    origin: Floats  # the gauges at the start
    even_share: float
    patience: float = math.inf  # moves, after which a path plays roulette, as it may never end
    log_anchor: float = 0.0  # the importance at the start
    log_floor: float = -math.inf  # a weight so far below the answer plays roulette, as no true chance is above 1
    haste: float = 0.0
    last: float = math.inf
    timed: bool = False
    departs: bool = False  # the first move comes at once, as the start's own wait is counted elsewhere
    formula: Expr | None = None
    quirks: Quirks | None = None

    def start(self, rng: Generator, count: int) -> Paths:
        paths = Paths.at_start(np.repeat(self.origin[:, None], count, axis=1), np.empty(0), 3)
        paths.memo[LOG_CHANCE] = self.log_anchor
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        options, lanes = self.chain.options(paths.states), len(paths)
        numbers = paths.memo[NUMBER].astype(np.intp)
        handicaps = self.quirks.handicaps[numbers] if self.quirks else 0.0
        outlook, rates = self.products.outlook(options, handicaps, eager=True), options.rates
        total, possible = rates.sum(axis=0), rates > 0
        alive = total > 0
        total = np.where(alive, total, 1.0)
        chances = rates / total * outlook.gains
        if self.quirks:
            chances *= self.quirks.favours[:, numbers]
        chances *= (1 - self.even_share) / np.maximum(chances.sum(axis=0), _TINY)
        chances += possible * (self.even_share / np.maximum(possible.sum(axis=0), 1))
        chosen = choose(chances, rng.random(lanes))
        cells = chosen * lanes + np.arange(lanes)
        paths.states = self.chain.moved(options, chosen, alive)
        waiting = paths.memo[AGE] >= self.departs
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = rates.take(cells) / (total + self.haste * waiting) * chances.sum(axis=0) / chances.take(cells)
            paths.log_weight += np.log(np.where(alive, ratios, 1.0))
            paths.memo[LOG_CHANCE] = outlook.log_here + np.log(outlook.gains.take(cells))
        if self.timed:
            spent = waiting * waits(rng, self.chain.process.continuous, total, self.haste)
            paths.time += spent
            paths.log_weight += self.discount * spent
            alive &= paths.time <= self.last
        hit, lost = options.hits.take(cells) & alive, options.stops.take(cells) | ~alive
        paths.memo[AGE] += 1
        log_survival = np.minimum(paths.log_weight - self.log_floor, 0.0, where=alive, out=np.zeros(lanes))
        old = np.flatnonzero(paths.memo[AGE] > self.patience)
        log_survival[old] += _AGEING * np.log1p(-1 / paths.memo[AGE, old])
        if len(playing := np.flatnonzero((log_survival < 0) & ~hit)):
            lost[playing] |= rng.random(len(playing)) >= np.exp(log_survival[playing])
            paths.log_weight[playing] -= log_survival[playing]
        return Fates(hit, lost, lanes * self.cost)

    @property
    def cost(self) -> int:
        return 1 + (len(self.chain.gauge_of) * (len(self.products.log_factors.T) + 2)) // _READINGS_A_STEP

    @property
    def discount(self) -> float:
        return self.haste if self.chain.process.continuous else math.log1p(self.haste)

    def log_importance(self, paths: Paths) -> Floats:
        """It falls as roulette raises an old path's weight, or splitting would bring back what that has ended."""
        ageing = _AGEING * np.log(np.maximum(paths.memo[AGE] / self.patience, 1.0))
        return np.asarray(np.minimum(paths.memo[LOG_CHANCE], 0.0) - self.discount * paths.time - ageing)

    def value(self, paths: Paths) -> Floats | None:
        return None if self.formula is None else evaluate(self.formula, Frame(paths.states, time=paths.time))

    def for_an_observer(self) -> SteeredMoves:
        return self


def waits(rng: Generator, continuous: bool, totals: Floats, haste: float = 0.0) -> Floats:
    """Until the next move, where the moves' rates or chances have these totals."""
    draws = rng.standard_exponential(len(totals))
    if continuous:
        return draws / (totals + haste)
    with np.errstate(divide="ignore"):
        return 1 + np.floor(draws / (math.log1p(haste) - np.log1p(-np.minimum(totals, 1.0))))
