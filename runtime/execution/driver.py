"""Decides how many paths to run, and merges their chunks in order.

Stopping as soon as the error looks small favours samples that lack their rare large weights, whose values and errors
are both too low. So a run goes in a few stages, each sized in advance from all before it, and never ends below a floor
of paths and of effective hits. Sizes come from counts of roots and steps and never from the clock, so one seed gives
one result on any machine load and any number of workers, unless the deadline or an interrupt ends the run.
A run that is precise but in doubt goes on, since the paths that it lacks may yet come.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Literal

from lundberg.runtime.execution.chunks import Alone, Crew, Stage
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.execution.weights import diagnose, is_sparse
from lundberg.runtime.spec import OutOfTime, Sampler

Ending = Literal["done", "out_of_time", "interrupted"]
Observer = Callable[[Tally, int], None]  # the sums so far, and the number of roots that the run now expects to need
Objection = Callable[[Tally], object]  # true if something known from elsewhere speaks against these sums

_PILOT = 128  # roots that tell what a path costs
_LEAST_ROOTS = 2_000  # fewer would often lack their large weights
_LEAST_HITS = 200  # effective ones, for the central limit theorem to hold
_MARGIN = 1.15  # beyond the size that seems enough, so that the next stage is usually the last
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 16  # a stage: frequent looks bias the stop, and early variances mislead
_CHUNK_STEPS = 4e6  # about a tenth of a second
_LARGEST_CHUNK = 2**18  # roots, which bounds the memory
_FLOOR_STEPS = 1e7  # work too short to notice, so it is spent even if the error looks small
_PATIENCE_STEPS = 3e7  # further work that is spent on a variance which has not settled
_PATIENCE_ROOTS, _PATIENT_GROWTH = 63, 3  # that wait grows a run 64-fold at most, and looks seldom
_DOUBT_STEPS = 1e9  # further work that is spent on a doubt: about half of the default time limit
_DOUBT_GROWTH, _ROUGH_DOUBT_GROWTH = 256, 16  # the most that a doubt multiplies a run, and one of a search's many
_CHEAP_ROOTS = 10_000  # the floor where paths are cheap, as it then costs little to meet rarer weights
_FLOOR_STRETCH = 10  # times the floor's work may be spent to reach `_LEAST_ROOTS`
_COMPANY, _CHUNK_STRETCH = 16_384, 6  # roots that repay a chunk's stragglers, if within this many times its work
_WIDTH, _WIDTH_STRETCH = 1024, 16  # likewise, the roots without which the calls cost as much as the moves
_SMALLEST_CHUNK = 16  # roots; with fewer, NumPy's cost for each call is all the work
_ZERO_ERRORS = 4  # a mean within this many standard errors may be 0
_ZERO_PRECISION = 5  # it is given up once its error is this many times below the share asked of its values' spread
_VAGUE_MEAN, _VAGUE_GROWTH = 0.25, 4.0  # a mean with this relative error may be 0, so its run grows cautiously


@dataclass(frozen=True)
class StoppingRule:
    """Run until this relative error, or exactly this many paths if they are given.

    A `rough` run only steers a search. Its interval is never reported, so it does not wait for its variance to settle.
    """

    rel_error: float = 0.01
    paths: int | None = None
    rough: bool = False


@dataclass(frozen=True)
class Run:
    tally: Tally
    ending: Ending


def simulate(
    sampler: Sampler,
    rule: StoppingRule,
    seed: int,
    deadline: float = math.inf,
    crew: Crew | None = None,
    observe: Observer | None = None,
    objection: Objection | None = None,
) -> Run:
    """The deadline and Ctrl-C end the run early, and keep the chunks that are finished."""
    crew, judge, tally, chunks = crew or Alone(), _Judge(rule, objection), Tally(), 0
    try:
        while (wanted := judge.wanted(tally)) > tally.roots:
            roots = min(wanted, max(_MOST_GROWTH * tally.roots, _floor(tally))) - tally.roots
            stage = Stage(seed, chunks, _chunk_count(tally, roots), roots)
            chunks += stage.count
            with closing(crew.run(sampler, stage, deadline)) as parts:
                for part in parts:
                    tally = tally.merge(part)
                    if observe:
                        observe(tally, wanted)
    except OutOfTime:
        return Run(tally, "done" if judge.is_content(tally) else "out_of_time")
    except KeyboardInterrupt:
        return Run(tally, "interrupted")
    return Run(tally, "done")


def is_near_zero(tally: Tally, rel_error: float) -> bool:
    """Whether a conditional mean is known closely on the scale of its values, and still cannot be told from 0."""
    return (
        tally.ratio is not None
        and abs(tally.ratio.mean) < _ZERO_ERRORS * tally.standard_error
        and _is_long(tally, rel_error)
        and not is_sparse(tally)
    )


def _is_long(tally: Tally, rel_error: float) -> bool:
    return tally.effective_hits > (_ZERO_PRECISION / rel_error) ** 2


class _Judge:
    def __init__(self, rule: StoppingRule, objection: Objection | None) -> None:
        self.rule, self.objection = rule, objection
        self.first_precise: Tally | None = None

    def wanted(self, tally: Tally) -> int:
        """The number of roots that the whole run should have, as far as this tally tells."""
        if self.rule.paths is not None:
            return self.rule.paths
        if tally.roots <= _PILOT:
            return min(_floor(tally), _LEAST_ROOTS) if self.rule.rough else _floor(tally)
        shortfall = self._shortfall(tally)
        if shortfall > 1:
            return math.ceil(tally.roots * max(_MARGIN * min(shortfall, 1e9), _LEAST_GROWTH))
        first = self.first_precise = self.first_precise or tally
        if not (self.rule.rough or diagnose(tally).settled):
            cheap = min(_PATIENCE_STEPS / _cost(first), _PATIENCE_ROOTS * first.roots)
            if (more := _grown(tally, first.roots + max(cheap, first.roots / 2))) > tally.roots:
                return more
        if self._is_in_doubt(tally):
            growth = _ROUGH_DOUBT_GROWTH if self.rule.rough else _DOUBT_GROWTH
            return _grown(tally, min(2 * first.roots + _DOUBT_STEPS / _cost(first), growth * first.roots))
        return tally.roots

    def is_content(self, tally: Tally) -> bool:
        precise = self.rule.paths is None and tally.roots > _PILOT and self._shortfall(tally) <= 1
        return precise and not self._is_in_doubt(tally)

    def _is_in_doubt(self, tally: Tally) -> bool:
        return diagnose(tally).heavy_tail or is_sparse(tally) or bool(self.objection and self.objection(tally))

    def _shortfall(self, tally: Tally) -> float:
        """The factor by which the run must grow to have its precision and its floor of effective hits."""
        estimate = tally.estimate()
        if estimate is None or tally.hits < 2:
            return _MOST_GROWTH
        if is_near_zero(tally, self.rule.rel_error) or (is_sparse(tally) and _is_long(tally, self.rule.rel_error)):
            return 1.0
        excess = min(estimate.rel_error / self.rule.rel_error, 1e9)
        shortfall = excess if tally.is_constant else excess**2
        if tally.ratio and estimate.rel_error > _VAGUE_MEAN:
            shortfall = min(shortfall, _VAGUE_GROWTH)
        return max(shortfall, _LEAST_HITS / tally.effective_hits)


def _grown(tally: Tally, most: float) -> int:
    """The size after one more stage of waiting; the present one if there is no room for a stage."""
    return tally.roots if _LEAST_GROWTH * tally.roots > int(most) else min(_PATIENT_GROWTH * tally.roots, int(most))


def _cost(tally: Tally) -> float:
    return max(tally.steps / tally.roots, 1.0)


def _floor(tally: Tally) -> int:
    """The pilot, and after it the least size of a run: 10,000 roots, or 2,000 if each is long, or 500 if very long."""
    if not tally.roots:
        return _PILOT
    affordable = _FLOOR_STEPS / _cost(tally)
    return int(min(max(affordable, min(_FLOOR_STRETCH * affordable, _LEAST_ROOTS), _LEAST_ROOTS / 4), _CHEAP_ROOTS))


def _chunk_count(tally: Tally, roots: int) -> int:
    if not tally.roots:
        return 1
    # A chunk ends with passes over a few stragglers, so long paths get enough company to repay them.
    usual = _CHUNK_STEPS / _cost(tally)
    company = max(min(_COMPANY, _CHUNK_STRETCH * usual), min(_WIDTH, _WIDTH_STRETCH * usual))
    size = min(max(usual, company, _SMALLEST_CHUNK), _LARGEST_CHUNK)
    count = math.ceil(roots / size)
    return count if count == 1 else count + count % 2
