"""Draws whole paths from the law given the event, by resampling a weighted simulation.

The hits of a run, each with its weight, approximate the conditional law. Adding Gumbel noise to the log weights and
keeping the largest n picks n distinct hits in proportion to their weights. That is exact as the hits grow many, so
the run goes on until they are worth 25 times n equal hits. With splitting, two paths may share their beginnings.

The run remembers only which lane came from which. A batch that holds a chosen hit is then run again from its seed,
and the moves of that hit's ancestors are written down.
"""

import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.loop import PathSampler, Turn
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Stretch
from lundberg.runtime.spec import OutOfTime

_HITS_PER_PATH, _LEAST_HITS = 25, 400  # with few hits to choose from, light ones would be drawn too often
_FIRST_BATCH = 64  # small, as the length of a path is not yet known
_BATCH_NUMBERS, _MOST_NUMBERS = 1e7, 1e8  # how many numbers a batch's genealogy aims for, and any record may reach
_MOST_GROWTH = 32  # of a batch, since a small one says little about the memory that the next needs
_MARGIN, _SPARE_ROOTS = 1.2, 16  # beyond the roots that seem to be missing, so that one more batch is usually the last
_PASS_NUMBERS = 16  # an array's own header, counted in numbers


class TooLong(Exception):
    """The paths' histories would not fit in memory."""


@dataclass(frozen=True)
class Trail:
    """One path's points. In continuous time a jump has two, before and after. States are as the proposal keeps them."""

    time: Floats
    states: Floats  # (any, points)
    walks: Floats  # (walks, points)


@dataclass(frozen=True)
class Resampled:
    trails: list[Trail]
    tally: Tally
    complete: bool  # false if the deadline came first


@dataclass(frozen=True)
class _Batch:
    seed: int
    number: int
    roots: int

    def rng(self) -> Generator:
        return np.random.default_rng([self.seed, self.number])


@dataclass(frozen=True, eq=False)
class _Lineage:
    key: float  # the hit's log weight, with its noise
    batch: _Batch
    lanes: dict[int, int]  # the ancestor's lane in each pass


def resample(sampler: PathSampler, count: int, seed: int, deadline: float) -> Resampled:
    """Half of the time is left for the second runs."""
    halfway = (time.monotonic() + deadline) / 2
    tally, batch, wanted = Tally(), _Batch(seed, 0, _FIRST_BATCH), max(_HITS_PER_PATH * count, _LEAST_HITS)
    best: list[_Lineage] = []
    while tally.effective_hits < wanted:
        genealogy, rng = _Genealogy(), batch.rng()
        try:
            tally = tally.merge(Tally.of(sampler.sample(rng, batch.roots, halfway, genealogy.observe)))
        except OutOfTime:
            break
        bar = best[-1].key if len(best) == count else -math.inf
        best = sorted([*best, *genealogy.winners(rng, batch, count, bar)], key=lambda each: -each.key)[:count]
        missing = _MARGIN * tally.roots * (wanted / max(tally.effective_hits, 1.0) - 1)
        roots = min(
            _BATCH_NUMBERS * batch.roots / genealogy.numbers, _MOST_GROWTH * batch.roots, missing + _SPARE_ROOTS
        )
        batch = _Batch(seed, batch.number + 1, max(1, int(roots)))

    trails: dict[_Lineage, Trail] = {}
    for batch in dict.fromkeys(lineage.batch for lineage in best):
        scribe = _Scribe([lineage for lineage in best if lineage.batch == batch])
        with suppress(_Written):
            sampler.sample(batch.rng(), batch.roots, math.inf, scribe.observe)
        trails |= scribe.trails()
    return Resampled([trails[lineage] for lineage in best], tally, tally.effective_hits >= wanted)


class _Genealogy:
    def __init__(self) -> None:
        self.numbers = 0
        self._parents: list[Ints] = []
        self._hits = [np.empty((3, 0))]  # rows: pass, lane, log weight

    def observe(self, turn: Turn) -> None:
        if len(lanes := np.flatnonzero(turn.fates.hit)):
            self._hits.append(np.vstack([np.full(len(lanes), len(self._parents)), lanes, turn.paths.log_weight[lanes]]))
        self._parents.append(turn.parents)
        self.numbers += len(turn.parents) + _PASS_NUMBERS
        if self.numbers > _MOST_NUMBERS:
            raise TooLong

    def winners(self, rng: Generator, batch: _Batch, count: int, bar: float) -> list[_Lineage]:
        """Up to `count` hits whose noisy log weights beat the bar."""
        passes, lanes, log_weights = np.hstack(self._hits)
        keys = log_weights + rng.gumbel(size=len(log_weights))
        chosen = [hit for hit in np.argsort(-keys)[:count] if keys[hit] > bar]
        return [_Lineage(float(keys[hit]), batch, self._ancestors(int(passes[hit]), int(lanes[hit]))) for hit in chosen]

    def _ancestors(self, last: int, lane: int) -> dict[int, int]:
        lanes = {}
        while lane >= 0:
            lanes[last] = lane
            last, lane = last - 1, int(self._parents[last][lane])
        return lanes


class _Written(Exception):
    """The last of the chosen paths has hit, so the rest of the batch can be spared."""


class _Scribe:
    def __init__(self, lineages: list[_Lineage]) -> None:
        self._points: dict[_Lineage, list[Floats]] = {lineage: [] for lineage in lineages}
        self._due: dict[int, list[_Lineage]] = defaultdict(list)
        for lineage in lineages:
            for number in lineage.lanes:
                self._due[number].append(lineage)
        self._passes = self._numbers = self._state_rows = 0

    def observe(self, turn: Turn) -> None:
        paths, self._state_rows = turn.paths, len(turn.paths.states)
        ends = np.vstack([paths.time, paths.states, paths.walks])
        stretches = turn.fates.stretches
        block, column = np.zeros((2, len(paths)), np.intp)
        for number, (lanes, stretch) in enumerate(stretches):
            block[lanes], column[lanes] = number, np.arange(stretch.time.shape[1])
        for lineage in self._due.pop(self._passes, ()):
            lane = lineage.lanes[self._passes]
            moves = _moves_until(stretches[block[lane]][1], column[lane], paths.time[lane])
            self._points[lineage] += [moves, ends[:, [lane]]]
            self._numbers += moves.size
        self._passes += 1
        if self._numbers > _MOST_NUMBERS:
            raise TooLong
        if not self._due:
            raise _Written

    def trails(self) -> dict[_Lineage, Trail]:
        rows = {
            lineage: np.split(np.hstack(parts), [1, 1 + self._state_rows]) for lineage, parts in self._points.items()
        }
        return {lineage: Trail(clock[0], states, walks) for lineage, (clock, states, walks) in rows.items()}


def _moves_until(stretch: Stretch, column: int, end: float) -> Floats:
    """Rows of time, states and walks. A path may have stopped short of its stretch's end."""
    clock, states = stretch.time[:, column], stretch.states[..., column].astype(np.float64)
    points = np.vstack([clock, states, stretch.walks[..., column]])
    made = int((clock < end).sum())
    if stretch.flowed is None:
        return points[:, :made]
    flows = np.vstack([clock[1:], states[:, :-1], stretch.flowed[..., column]])[:, :made]
    both = np.stack([points[:, : flows.shape[1]], flows], axis=-1).reshape(len(points), -1)
    return both[:, both[0] <= end]
