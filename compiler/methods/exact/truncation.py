"""Solves a question on ever longer lists of states, until what lies beyond the list cannot matter.

Paths that reach the cut undecided count as failures for a lower bound, and as hits for an upper one. If they drift off
for good, a drift argument bounds their chance of coming back. The mass that a stationary start leaves out is
undecided too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.drift.exponential import log_return_chances
from lundberg.compiler.chains.excursions import Beyond, beyond_cut
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore_in_stages
from lundberg.compiler.chains.passage import Passage, follow
from lundberg.compiler.chains.stationary import start_too_narrow
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.methods.exact.chain_mean import Total, log_greatest_sizes, log_times_beyond, total_of
from lundberg.compiler.methods.exact.question import Question
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import ModelFault
from lundberg.runtime.solvers.elimination import FRONT_LIMIT
from lundberg.runtime.solvers.limits import Unsolvable

# states; they grow fast, so the last one solved is most of the cost
_LIMITS = (250, 2_000, 16_000, 130_000, STATE_LIMIT)
TIGHT, LOOSE = 1e-12, 1e-4  # the error of truncation that ends the search, and the most that is accepted


@dataclass(frozen=True)
class Truncation:
    """`gap` is the share by which the unlisted paths can change the value. With a `doubt` it is only an estimate."""

    chain: Chain
    passage: Passage
    total: Total | None  # for a mean
    gap: float
    doubt: str = ""
    final: bool = True  # false if a longer list may remove the doubt


class _Restart(Exception):
    """The start has changed, so the states must be listed afresh."""


class Widening:
    def __init__(self, question: Question, starts: Iterator[StartLaw], deadline: float) -> None:
        self.question, self.deadline, event = question, deadline, question.event
        self.starts, self.start = starts, next(starts)
        self.depth = math.inf if question.process.continuous and event.last > 0 else event.last + 1
        self.beyond: Beyond | None = None  # only for a mean that grows with the time
        self.log_cut = math.inf  # the undecided mass in the latest list

    def run(self) -> Truncation:
        """Raises `NotApplicable` if the bounds do not meet."""
        while True:
            try:
                return self._widen()
            except _Restart:
                self.log_cut = math.inf
            except ModelFault:
                if self.beyond is None or self.beyond.pull is None:
                    raise
                self.beyond = Beyond(None, "the rules are not valid in all states")  # perhaps only in unreached ones

    def _widen(self) -> Truncation:
        question, event = self.question, self.question.event
        start = self.beyond.seeded(self.start) if self.beyond else self.start
        limits = [min(limit + start.size - 1, STATE_LIMIT) for limit in _LIMITS]
        best: Truncation | None = None
        stalled, obstacle = False, f"the chain has more than {STATE_LIMIT:,} states, the limit for an exact value"
        for chain in explore_in_stages(
            question.process, start, settled(event), limits, self.deadline, depth=self.depth
        ):
            if not chain.complete and not self.beyond and len(question.coefficients) > 1 and event.last == math.inf:
                self.beyond = beyond_cut(question.process, self.deadline, settled(event))
                raise _Restart
            if chain.complete or (not stalled and self._worth_solving(chain)):
                try:
                    found = self._solve(chain)
                except Unsolvable as limit:
                    obstacle = f"the chain is too large to solve: {limit}"
                    break
                if found.gap <= TIGHT and found.final:
                    return found
                stalled = best is not None and chain.size > limits[2] and best.gap / 2 < found.gap < math.inf
                best, obstacle = found, _open_bounds(chain)
                if self.start.log_neglected > self.log_cut:
                    if wider := next(self.starts, None):
                        self.start = wider
                        raise _Restart
                    if found.gap > LOOSE:  # a sampler could not draw those starts either
                        raise NoValidMethod(start_too_narrow(self.start))
                    break
            if chain.size > limits[-2] and best and (best.gap <= LOOSE or (stalled and not question.bounded)):
                break
            if event.last == math.inf and chain.cut.sum() > 2 * FRONT_LIMIT:
                obstacle = (
                    f"the chain is too wide to solve: over {2 * FRONT_LIMIT:,} states lie equally far from the start"
                )
                break
        if best is None or best.gap > LOOSE:
            raise NotApplicable(obstacle)
        return best

    def _worth_solving(self, chain: Chain) -> bool:
        """Whether a truncation has reached each target, or holds all that can happen before the horizon."""
        if all(chain.where(goal).any() for goal in self.question.event.goals):
            return True
        return self.depth < chain.size and chain.depth_of_cut() >= self.depth

    def _solve(self, chain: Chain) -> Truncation:
        question = self.question
        passage = follow(chain, question.event, max(len(question.coefficients) - 1, 0), self.deadline)
        passage = self._without_escapes(chain, passage)
        self.log_cut = float(log_sum(passage.cut[0]))
        hit, unknown = passage.log_probability, float(np.logaddexp(self.log_cut, self.start.log_neglected))
        gap = _share(unknown, hit)
        if not question.coefficients or hit == -math.inf:
            return Truncation(chain, passage, None, gap / 2)
        total = total_of(question, chain, passage, self.start.log_neglected)
        if unknown == -math.inf:
            return Truncation(chain, passage, total, 0.0)
        scale = total.log_terms if total.cancels else total.log_size
        sizes = log_greatest_sizes(question, chain)
        from_cut = question.event.first <= 0 and self.start.log_neglected == -math.inf
        times = log_times_beyond(question, chain, passage, self.beyond, from_cut, self.deadline)
        bound = gap + _share(unknown + float(log_sum(sizes[sizes > -np.inf] + times[sizes > -np.inf])), scale)
        if bound <= LOOSE or scale == -math.inf:
            return Truncation(chain, passage, total, bound)
        doubt = "the formula may grow faster than the chance of getting there falls"
        if self.beyond and sizes.max() < math.inf:
            cause = self.beyond.distrust(chain, escapes=False) or self.beyond.doubt
            doubt = cause or "paths that pass it may take very long to end"
        final = max(sizes.max(), times.max()) == math.inf
        return Truncation(chain, passage, total, gap + _share(total.at_edge, scale), doubt, final)

    def _without_escapes(self, chain: Chain, passage: Passage) -> Passage:
        """If a longer list has not lessened the undecided mass, only the part of it that can come back counts."""
        question, event, cut = self.question, self.question.event, float(log_sum(passage.cut[0]))
        simple = event.last == math.inf and len(event.goals) == 1 and len(question.coefficients) <= 1
        if not simple or cut == -math.inf or cut < self.log_cut - math.log(2):
            return passage
        chances = log_return_chances(question.process, chain, event.goals[0], event.stop, self.deadline)
        return replace(passage, cut=passage.cut + chances)


def _share(log_part: float, log_whole: float) -> float:
    if log_part == -math.inf:
        return 0.0
    return math.exp(min(log_part - log_whole, 700)) if log_whole > -math.inf else math.inf


def _open_bounds(chain: Chain) -> str:
    return (
        f"the chain is infinite or too large, and on its first {chain.size:,} states too many paths reach "
        "the edge undecided for the bounds to meet"
    )
