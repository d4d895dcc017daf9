"""The tail of a buffer with one end, as a ruin probability.

A buffer W held at 0 is the greatest sum of its latest inputs. So with S the free walk run backwards in time from 0,

    P(W > b at inf) = P(ever S > b).

Backwards, S is the free walk itself if its inputs are independent, or are steered by a reversible chain that starts in
its stationary law. Every method for ruin then serves, at any rarity. It fails for a second end.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import linear_form, number
from lundberg.compiler.chains.stationary import log_start_law
from lundberg.compiler.long_run.buffer import Buffer
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Const, Expr, Op, Walk, leaves
from lundberg.runtime.process import Event, ModelFault

_BALANCED = 1e-9  # in logs, between the flows each way; rows may miss their sums by as much


def ruin_problem(buffer: Buffer | None) -> Problem:
    if buffer is None:
        raise NotApplicable("the query is not about one buffer whose input is a free walk")
    average, free, ((sign, end), *other_end) = buffer.average, buffer.kernel.process, buffer.walk.ends
    if other_end or not buffer.held_last:
        raise NotApplicable(f"`{buffer.walk.name}` is held at both ends, or between the updates of one move")
    if average.value is not None or not is_a_tail(average.condition, sign):
        raise NotApplicable(f"the query is not the chance that `{buffer.walk.name}` lies beyond a level")
    if free.states and not _is_reversible(buffer.kernel):
        raise NotApplicable(f"the states that steer `{buffer.walk.name}` run otherwise when time is reversed")
    states = tuple(replace(state, start=None) for state in free.states)
    process = replace(free, states=states, walks=(replace(free.walks[0], start=number(end)),))
    try:
        log_start_law(process)
    except ModelFault:  # in states that the model's own start never leads to
        raise NotApplicable("the states have several stationary laws") from None
    return Problem(process, Event((average.condition,), site=average.site), average.budget)


def is_a_tail(condition: Expr, sign: int) -> bool:
    if not (isinstance(condition, Op) and condition.name in ("lt", "le")):
        return False
    level, terms = linear_form(Op("sub", condition.operands[::-1]), lambda part: bool(leaves(part)))
    if not (isinstance(level, Const) and math.isfinite(level.value)):
        return False
    return list(terms) == [Walk(0)] and isinstance(slope := terms[Walk(0)], Const) and sign * slope.value > 0


def _is_reversible(kernel: Kernel) -> bool:
    """The states obey detailed balance, and each input is drawn in one state and not on the way to another."""
    process = kernel.process
    groups = [(rule,) for rule in process.stages[0]] if process.continuous else process.stages
    moving, adding = ([any(getattr(r, part) for r in group) for group in groups] for part in ("states", "increments"))
    places = np.flatnonzero(adding)
    if any(moving[i] for i in (places if process.continuous or not len(places) else range(places[0], places[-1] + 1))):
        return False
    moves = kernel.network.within(kernel.recurrent).without_loops()
    flows = replace(moves, log_weight=moves.log_weight + np.log(kernel.stationary[kernel.recurrent])[moves.source])
    forth, back = flows.merged(), flows.reversed().merged()
    same_moves = np.array_equal(forth.source, back.source) and np.array_equal(forth.destination, back.destination)
    return same_moves and np.allclose(forth.log_weight, back.log_weight, rtol=0, atol=_BALANCED)
