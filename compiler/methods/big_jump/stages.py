"""Chooses between a model and its coarse forms, for each age of a path."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.laws.tails import worst
from lundberg.compiler.methods.big_jump.coarse import Coarse, coarsened, life_of
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.plan import NoValidMethod
from lundberg.runtime.loop import Proposal
from lundberg.runtime.methods.big_jump.staged import Staged

_LONG, _ENDLESS = 1e4, 1e9  # moves a path
_AT_CORNERS = 20  # an intersection takes about this many times as many paths
_MODULATED = 5  # and a chain's moves cost about this many times as much
_LINGERING = 5  # paths last about this many times as long under a tail that needs stages
_SMALL_BIAS = 3e-3  # below this, keeping more jumps is not worth the longer paths
_FAIR_BIAS, _MOST_BIAS = 6e-3, 0.02  # allowed where paths are just long, and where they are far longer
_MORE_DRAWS = (160.0, 640.0)  # shocks kept a path, tried in turn
_STAGED_BELOW = 1.7  # the tail index below which so many hits come late that old paths need coarser models
_AGEING, _LEAST_AGE = 40.0, 2000.0  # the ratio of one stage's age to the last's, and the second's least age in moves
_MOST_STAGES = 16  # each builds tables of its own, and an index near 1 would ask for them without end
_NEGLIGIBLE = 1e-3  # the share of hits that may come in the last stage
_LEAST_SAVING = 20  # a finer model must still keep this many times fewer shocks than a path has moves
_THINNABLE = 1.5  # the index above which thinning can keep both the mean length and the variance finite
_LEAST_THINNING, _THINNING_FROM = 0.5, 2.05  # the power must exceed 2 − index for a finite mean length


@dataclass(frozen=True)
class Stages:
    """Each design takes over at its own `age`. `bias` is an estimate of the relative error from the coarse ones."""

    designs: tuple[Design, ...]
    bias: float
    index: float  # of the heaviest tail toward a plane that a jump may pass however late
    late_share: float  # of the hits, that come in the last stage

    @property
    def trustworthy(self) -> bool:
        return self.index > _THINNABLE or self.late_share < 10 * _NEGLIGIBLE

    def proposal(self) -> Proposal:
        """Only the last stage thins out old paths, by a power that keeps their mean length finite."""
        *early, last = self.designs
        endless = any(side.last == math.inf for side in last.sides)
        final = last.proposal(max(_LEAST_THINNING, _THINNING_FROM - self.index) if endless else 0.0)
        if not early:
            return final
        ages = np.array([design.age for design in self.designs[1:]])
        return Staged((*(design.proposal(0.0) for design in early), final), ages)


def stages_of(fine: Design) -> Stages:
    index = worst(fine.tail(side) for side in fine.sides if side.last == math.inf and not side.deadlines).index
    first, bias = _first_stage(fine, index)
    alone = Stages((first,), bias, index, 1.0)
    if index >= _STAGED_BELOW or any(side.last < math.inf or side.first or side.deadlines for side in fine.sides):
        return alone
    designs, share = [first], 1.0
    age = max(_AGEING * life_of(fine), _LEAST_AGE / fine.kernel.pace)
    while share > _NEGLIGIBLE and len(designs) < _MOST_STAGES:
        coarse = coarsened(fine, age)
        if not coarse or len(coarse.design.sides) != len(first.sides):
            return alone
        share = min(math.exp(coarse.design.log_likeliest - first.log_likeliest), 1.0)
        designs, bias, age = [*designs, coarse.design], bias + share * coarse.bias, _AGEING * age
    return Stages(tuple(designs), bias, index, share) if bias < _MOST_BIAS else alone


def moves_of(design: Design) -> float:
    """That a path takes, as a rule."""
    return life_of(design) * design.kernel.pace * max(design.terms, 1.0)


def _closest(fine: Design, moves: float) -> Coarse | None:
    """Keeps more jumps where the bias is not small and they lower it by a third."""
    best = coarsened(fine, 0.0)
    for draws in _MORE_DRAWS:
        if best and best.bias > _SMALL_BIAS and _LEAST_SAVING * draws < moves:
            finer = coarsened(fine, 0.0, draws)
            best = finer if finer and finer.bias < best.bias * 2 / 3 else best
    return best


def _first_stage(fine: Design, index: float) -> tuple[Design, float]:
    moves = moves_of(fine)
    work = moves * (_AT_CORNERS if len(fine.sides) > len(fine.ways) else 1)
    work *= _MODULATED if fine.kernel.graph.states > 1 else 1
    work *= _LINGERING if index < _STAGED_BELOW else 1
    coarse = _closest(fine, moves) if work > _LONG else None
    if coarse and coarse.bias < min(_FAIR_BIAS * math.sqrt(work / _LONG), _MOST_BIAS):
        return coarse.design, coarse.bias
    if moves > _ENDLESS and fine.problem.event.stop is None and all(side.sources for side in fine.sides):
        raise NoValidMethod(
            f"one path would take about {moves:.0e} moves, and no coarser model is known to be close for this query; "
            "add `within`, or lower the level"
        )
    return fine, 0.0
