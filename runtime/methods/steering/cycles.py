"""Horizons and mean times from excursions, for a chain that keeps coming back to one state, its *home*.

Only one excursion is steered. It leaves home, and hits after a time D with the weight W. With λ the rate of leaving,

    P(hit within T) = E[W · λ · (the time that an ordinary path is at home before T − D, and before any hit)],

to which a path from another start adds its chance to hit before it first gets home. Over many cycles of mean length μ
that time tends to (T − D + lag) / (λμ) (the renewal theorem), and the hits form a Poisson stream (Keilson). The mean
time to the hit is μ / E[W], exactly.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.loop import PathSampler, Turn
from lundberg.runtime.methods.steering.gauges import GaugedChain, choose
from lundberg.runtime.methods.steering.proposal import waits
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import group_sum, log
from lundberg.runtime.spec import Batch, check_deadline

_CELLS = 1 << 19  # numbers held by the paths that are moved together
_ORDINARY_COST = 2  # steps that a move counts as


def ordinary_move(chain: GaugedChain, rng: Generator, gauges: Floats) -> tuple[Floats, Floats, Bools, Bools]:
    """The gauges after a move by the model's own law, the wait for it, and whether it hits or stops."""
    options, lanes = chain.options(gauges), np.arange(gauges.shape[1])
    total = options.rates.sum(axis=0)
    alive, chosen = total > 0, choose(options.rates, rng.random(len(lanes)))
    spent = waits(rng, chain.process.continuous, np.where(alive, total, 1.0))
    hit, stop = options.hits[chosen, lanes] & alive, options.stops[chosen, lanes] | ~alive
    return np.where(alive, chain.moved(options, chosen, alive), gauges), np.where(alive, spent, np.inf), hit, stop


@dataclass(frozen=True)
class Strolls:
    """How ordinary paths went."""

    times: Floats
    at_home: Floats  # the part of those times
    moves: Floats
    unfinished: Bools


@dataclass(frozen=True)
class HomeState:
    chain: GaugedChain  # whose stop includes the home
    gauges: Floats
    log_rate: float  # of leaving

    def stroll(
        self,
        rng: Generator,
        starts: Floats,
        deadline: float,
        horizons: Floats | None = None,
        most_moves: float = math.inf,
    ) -> Strolls:
        """Until each path hits or stops. With `horizons`, it goes on from home until its own."""
        count, lanes = starts.shape[1], max(_CELLS // (self.chain.after.shape[1] * (len(self.chain.watched) + 2)), 64)
        times, at_home, moves, unfinished = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count, bool)
        for first in range(0, count, lanes):
            going, move = np.arange(first, min(first + lanes, count)), 0
            gauges = starts[:, going]
            home = (gauges == self.gauges[:, None]).all(axis=0)
            while len(going) and move < most_moves:
                check_deadline(deadline)
                gauges, spent, hit, stop = ordinary_move(self.chain, rng, gauges)
                left = np.inf if horizons is None else horizons[going] - times[going]
                at_home[going] += np.where(home, np.minimum(spent, left), 0.0)
                times[going] += spent
                moves[going] = move = move + 1
                home = (gauges == self.gauges[:, None]).all(axis=0)
                kept = ~hit & (spent < left) & (~stop if horizons is None else ~stop | home)
                going, gauges, home = going[kept], gauges[:, kept], home[kept]
            unfinished[going] = True
        return Strolls(times, at_home, moves, unfinished)


@dataclass(frozen=True)
class Excursions:
    home: HomeState
    steered: PathSampler  # from home
    start: Floats  # the model's own, as gauges
    first: PathSampler | None  # from there until home, unless that is where it starts

    def hits(self, rng: Generator, roots: int, deadline: float) -> tuple[Ints, Floats, Floats, int]:
        """The roots, log weights and durations of the excursions that hit, and the steps."""
        found: list[tuple[Ints, Floats, Floats]] = []

        def collect(turn: Turn) -> None:
            hit = turn.fates.hit
            found.append((turn.roots[hit], turn.paths.log_weight[hit], turn.paths.time[hit]))

        steps = self.steered.sample(rng, roots, deadline, collect).steps
        owners, log_weights, times = (np.concatenate(part) for part in zip(*found, strict=True))
        return owners, log_weights, times, steps

    def before_home(self, rng: Generator, roots: int, deadline: float) -> Batch:
        return self.first.sample(rng, roots, deadline) if self.first else Batch(np.full(roots, -np.inf), 0)

    def lengths(self, rng: Generator, roots: int, cycles: int, deadline: float) -> tuple[Floats, int]:
        """For each root, the mean length of so many ordinary cycles. The stay at home counts by its mean."""
        run = self.home.stroll(rng, _copies(self.home.gauges, roots * cycles), deadline)
        away = (run.times - run.at_home).reshape(roots, cycles).mean(axis=1)
        return away + math.exp(-self.home.log_rate), _steps(run)


@dataclass(frozen=True)
class WithinHorizon:
    """The first formula, with no approximation. Its ordinary paths run all the way."""

    excursions: Excursions
    last: float

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        own = self.excursions
        (owners, log_weights, times, steps), first = (
            own.hits(rng, roots, deadline),
            own.before_home(rng, roots, deadline),
        )
        run = own.home.stroll(rng, _copies(own.start, len(owners)), deadline, self.last - times)
        later = group_sum(log_weights + own.home.log_rate + log(run.at_home), owners, roots)
        return Batch(np.logaddexp(first.log_weights, later), steps + first.steps + _steps(run))


@dataclass(frozen=True)
class OverManyCycles:
    """1 − exp(−x), where x is a ratio over cycles. Each root counts by the tangent at its batch's own x."""

    excursions: Excursions
    cycles: int  # ordinary ones for each root
    span: float  # T + lag
    log_unit: float

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        own = self.excursions
        (owners, log_weights, times, steps), first = (
            own.hits(rng, roots, deadline),
            own.before_home(rng, roots, deadline),
        )
        lengths, more = own.lengths(rng, roots, self.cycles, deadline)
        log_counts = group_sum(log_weights + log(np.maximum(self.span - times, 0.0)), owners, roots)
        counts = np.exp(np.minimum(log_counts - self.log_unit, 600.0))
        ratio = float(counts.sum() / lengths.sum())
        mean = ratio * math.exp(self.log_unit)
        chance, miss = ratio * (-math.expm1(-mean) / mean if mean else 1.0), math.exp(-mean)
        early = np.exp(first.log_weights - self.log_unit)
        spared = 1 - float(early.mean()) * math.exp(self.log_unit)
        values = chance + miss * (spared * (counts / lengths - ratio) + early)
        return Batch(np.log(lengths), steps + more + first.steps, values, self.log_unit)


@dataclass(frozen=True)
class MeanTime:
    """A root with no hit has a length all the same, so the roots share their weight. The ratio of the sums is kept."""

    excursions: Excursions
    cycles: int
    log_chance: float  # about that of a hit in a cycle
    log_factor: float  # of the time in the query

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        own = self.excursions
        batch, first = own.steered.sample(rng, roots, deadline), own.before_home(rng, roots, deadline)
        lengths, steps = own.lengths(rng, roots, self.cycles, deadline)
        chances = np.exp(batch.log_weights - self.log_chance)
        shared = max(float(chances.mean()), 1e-100)
        mean = float(lengths.mean()) / shared
        early = np.exp(first.log_weights)
        values = mean * (1 - early) + (1 - early.mean()) * (lengths - mean * chances) / shared
        if own.first:
            run = own.home.stroll(rng, _copies(own.start, roots), deadline)
            values, steps = values + run.times * math.exp(self.log_chance), steps + _steps(run)
        log_unit = self.log_factor - self.log_chance
        return Batch(np.full(roots, math.log(shared)), steps + batch.steps + first.steps, values, log_unit)


def _copies(gauges: Floats, count: int) -> Floats:
    return np.broadcast_to(gauges[:, None], (len(gauges), count))


def _steps(run: Strolls) -> int:
    return _ORDINARY_COST * int(run.moves.sum())
