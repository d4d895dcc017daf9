"""Learns a guide from rounds of paths. No pilot path enters an answer.

The moves seen make a chain on modes, in which a horizon is a chance of ending that grows with a move's duration. Its
hitting chances are the worths. An outcome that has not been tried counts as a sure hit, which draws the next round to
it. A rare jump that k more must follow in the same window has the haste k + 1, and cross-entropy corrects that from the
jumps of the paths that hit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import exprel

from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.loop import PathSampler, Turn, Window
from lundberg.runtime.methods.forcing.proposal import (
    AGE,
    CLOSES,
    DURATION,
    HAZARD,
    KIND,
    LOG_RATIO,
    MODE,
    SHARE_LEFT,
    ForcedJumps,
    ForcingGuide,
    haste_for,
)
from lundberg.runtime.methods.plain.by_rules import Patience
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import group_sum, log
from lundberg.runtime.solvers.elimination import Elimination
from lundberg.runtime.solvers.network import Network

OPEN = Window(low=1e-300, high=math.inf)
_ROOTS, _MOST_MOVES = 600, 80  # of a round, and of each path in it
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 14
_EVEN_SHARES = (1.0, 0.5, 0.3, 0.2, 0.1)  # in the first rounds, and from then on
_TRIAL_HASTES = (1.0, 0.15, 4.0)  # in turn, until a path hits: its jumps may have to be late, or early
_MOST_MODES = 3000
_SETTLED = 0.3  # the change in the log of the start's worth that ends the rounds
_FEW_JUMPS, _CLEAR_ERRORS = 3.0, 2.5  # a haste leans to 1 as if by so many jumps, and stays there within these errors
_PLAIN_HASTE = 1.25  # one nearer to 1 than this factor would only add noise to long paths
_LOG_LEAK = -1e4  # lets every mode end, far below any worth
_SAME_TIME = 1e-12
_FAR_END = 30.0  # in logs: shares left below this count as this


@dataclass(frozen=True)
class ForcingLesson:
    guide: ForcingGuide
    moves: float  # of a path under the model's own law
    depth: float  # the moves of a path that hits
    log_chance: float  # of the event, roughly


@dataclass(frozen=True)
class _Moves:
    """Those of a round whose sequel is known."""

    memo: Floats
    next_mode: Floats  # NaN where the path ended
    hit: Bools
    gain: Floats  # the weight with which the path hit later, as a share of the largest
    crowd: Floats  # the jumps from this one on that had to fit into the same window


def learn(proposal: ForcedJumps, budget: Budget) -> ForcingLesson:
    rng, kinds = pilot_generator(budget), proposal.modes.kind_count
    rounds: list[_Moves] = []
    guide, before = proposal.guide, -math.inf
    for number in range(_MOST_ROUNDS):
        share = _EVEN_SHARES[min(number, len(_EVEN_SHARES) - 1)]
        trial = replace(proposal, guide=guide, even_share=share, patience=Patience(limit=_MOST_MOVES))
        rounds.append(_run(trial, rng, budget.deadline))
        chart = _Chart(rounds, kinds, proposal.clocks.last, budget.deadline)
        if chart.log_start == -math.inf:
            haste = _TRIAL_HASTES[(number + 1) % len(_TRIAL_HASTES)]
            guide = replace(chart.guide(hopeful=True), hastes=np.full((kinds, len(chart.modes)), haste))
            continue
        guide = chart.guide(hopeful=True)
        if number + 1 >= _LEAST_ROUNDS and abs(chart.log_start - before) < _SETTLED and not chart.found_modes:
            break
        before = chart.log_start
    if chart.log_start == -math.inf:
        raise NotApplicable("no pilot path hit, though each rule was forced in its window")
    ages = np.concatenate([each.memo[AGE, each.hit] for each in rounds])
    return ForcingLesson(chart.guide(hopeful=False), chart.moves, float(np.median(ages)), chart.log_start)


def _run(proposal: ForcedJumps, rng: Generator, deadline: float) -> _Moves:
    turns: list[tuple[Floats, Ints, Bools, Bools, Floats]] = []

    def observe(turn: Turn) -> None:
        hit = turn.fates.hit
        weights = np.where(hit, turn.paths.log_weight, -np.inf)
        turns.append((turn.paths.memo.copy(), turn.parents, hit, hit | turn.fates.lost, weights))

    PathSampler(proposal, OPEN).sample(rng, _ROOTS, deadline, observe)
    largest = max(-1e300, *(float(turn[-1].max()) for turn in turns))
    parts, later = [], (np.empty(0, np.intp), turns[0][0][:, :0], np.empty(0), np.empty(0))
    for memo, parents, hit, ended, log_weights in reversed(turns):
        next_mode, gain = np.full(len(hit), np.nan), np.exp(log_weights - largest)
        lanes, sequel = later[:2]
        next_mode[lanes], gain[lanes] = sequel[MODE], later[2]
        crowd = 1.0 * (memo[SHARE_LEFT] < 1)
        # A later jump that would come anyway, as its window holds much more hazard, needs little room.
        need = np.minimum(exprel(-sequel[HAZARD]) / exprel(-memo[HAZARD, lanes]), 1.0)
        crowd[lanes] += later[3] * need * np.isclose(sequel[CLOSES], memo[CLOSES, lanes], rtol=_SAME_TIME, atol=0)
        known = (ended | ~np.isnan(next_mode)) & (memo[LOG_RATIO] > -np.inf)
        parts.append((memo[:, known], next_mode[known], hit[known], gain[known], crowd[known]))
        later = parents, memo, gain, crowd
    return _Moves(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


class _Chart:
    def __init__(self, rounds: list[_Moves], kinds: int, horizon: float, deadline: float) -> None:
        self.rounds, self.kinds = rounds, kinds
        memo, hit = np.hstack([each.memo for each in rounds]), np.concatenate([each.hit for each in rounds])
        next_mode = np.concatenate([each.next_mode for each in rounds])
        self.modes = np.unique(np.concatenate([memo[MODE], next_mode[~np.isnan(next_mode)], [np.inf]]))
        if (size := len(self.modes)) > _MOST_MODES:
            raise NotApplicable(f"its pilot meets more than {_MOST_MODES:,} modes")
        earlier = np.concatenate([np.empty(0), *(each.memo[MODE] for each in rounds[:-1])])
        self.found_modes = bool(np.mean(~np.isin(rounds[-1].memo[MODE], earlier)) > 1 / _ROOTS)
        source, goes_on = np.searchsorted(self.modes, memo[MODE]), ~np.isnan(next_mode)
        destination = np.searchsorted(self.modes, np.where(goes_on, next_mode, np.inf))
        ratio, lateness = memo[LOG_RATIO], memo[DURATION] / horizon
        network = Network(size, source, destination, ratio - lateness).only(goes_on)
        ending = ratio + np.where(goes_on, log(-np.expm1(-lateness)), 0.0)
        factors = Elimination(network, np.logaddexp(group_sum(ending, source, size), _LOG_LEAK), deadline)
        worth = factors.solve(group_sum(ratio[hit], source[hit], size))
        first = source[memo[AGE] == 1]
        self.log_start = float(np.logaddexp.reduce(worth[first])) - math.log(len(first))
        self.moves = math.exp(min(float(factors.solve(group_sum(ratio, source, size))[first].max()), 700))
        cells, after = self._cells(memo), np.where(hit, 0.0, np.where(goes_on, worth[destination] - lateness, -np.inf))
        tried = group_sum(ratio, cells, kinds * size).reshape(kinds, size)
        self.tried = tried > -np.inf
        self.log_worths = group_sum(ratio + after, cells, kinds * size).reshape(kinds, size) - np.where(
            self.tried, tried, 0
        )

    def guide(self, hopeful: bool) -> ForcingGuide:
        log_worths = np.where(self.tried, self.log_worths, 0.0 if hopeful else self.log_worths.max(axis=0))
        if hopeful and self.log_start == -math.inf:  # only an outcome that ends the path is known to be worthless
            log_worths[self._cells_that_go_on()] = 0.0
        crowds = self._crowds()
        return ForcingGuide(
            self.modes, log_worths, crowds.reshape(log_worths.shape), self._hastes(crowds).reshape(log_worths.shape)
        )

    def _cells(self, memo: Floats) -> Ints:
        return np.asarray(memo[KIND] * len(self.modes) + np.searchsorted(self.modes, memo[MODE]), dtype=np.intp)

    def _cells_that_go_on(self) -> Bools:
        cells = np.concatenate([self._cells(each.memo[:, ~np.isnan(each.next_mode)]) for each in self.rounds])
        return np.bincount(cells, minlength=self.tried.size).reshape(self.tried.shape) > 0

    def _crowds(self) -> Floats:
        """The mean over the paths that hit, unweighted, as their weights are too uneven at first."""
        cells = np.concatenate([self._cells(each.memo[:, each.gain > 0]) for each in self.rounds])
        crowds = np.concatenate([each.crowd[each.gain > 0] for each in self.rounds])
        counts, totals = (np.bincount(cells, weights, self.tried.size) for weights in (None, crowds))
        return np.asarray(np.maximum(totals / np.maximum(counts, 1), 1.0))

    def _hastes(self, crowds: Floats) -> Floats:
        """The mean of −log(share left) is 1 / haste. Each round counts by its effective jumps beyond the first."""
        count, depths = np.full((2, len(crowds)), _FEW_JUMPS)
        for each in self.rounds:
            cells = self._cells(each.memo)
            depth = np.minimum(-log(each.memo[SHARE_LEFT]), _FAR_END) * haste_for(crowds[cells], each.memo[HAZARD])
            gain, squares, deep = (np.bincount(cells, each.gain * by, len(count)) for by in (1, each.gain, depth))
            seen = squares > 0
            say = gain[seen] ** 2 / squares[seen] - 1
            count[seen] += say
            depths[seen] += say * deep[seen] / gain[seen]
        clear = np.abs(np.log(count / depths)) > np.maximum(math.log(_PLAIN_HASTE), _CLEAR_ERRORS / np.sqrt(count))
        return np.where(clear, count / depths, 1.0)
