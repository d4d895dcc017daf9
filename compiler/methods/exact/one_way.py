"""A chain that never comes back to a state, such as an outbreak, solved by carrying its mass forward move by move.

Only the states that hold mass after the latest move are kept, so the memory goes with that front and not with the
chain. Nothing is subtracted or left out. It gives up where the front grows wide, as it does in three dimensions.
"""

import math

import numpy as np

from lundberg.compiler.algebra import apply, linear_form
from lundberg.compiler.chains.exploration import STATE_LIMIT
from lundberg.compiler.chains.successors import Successors
from lundberg.compiler.methods.exact.question import Question
from lundberg.compiler.plan import Finding, Plan
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import FALSE, Const, State, uses
from lundberg.runtime.numerics.logs import group_sum, log_sum
from lundberg.runtime.process import Process, Rule
from lundberg.runtime.spec import Computation, Estimate, Known, check_deadline

_WIDEST_FRONT, _MOST_VISITS, _MOST_MOVES = 12_000, 5e7, 50_000  # each limit is reached within about ten seconds
_LOG_FAINT = math.log(1e-300)  # a smaller rate may have underflowed


def plan(question: Question, deadline: float) -> Plan | None:
    """None unless the chain is one-way and may be too large to list, and the query is a probability with no horizon."""
    process, event = question.process, question.event
    sizes = [state.high - state.low + 1 for state in process.states]
    if event.value is not None or event.first > 0 or event.last < math.inf or len(event.goals) > 1:
        return None
    if not STATE_LIMIT < math.prod(sizes) < 2**53 or not _is_one_way(process):
        return None
    values = np.array([[state.start] for state in process.states], dtype=np.float64)
    successors, keys = Successors(process), np.cumprod([1.0, *sizes[:-1]])
    lows = np.array([[state.low] for state in process.states])
    log_masses, log_hit, visits = np.zeros(1), -math.inf, 0
    for _ in range(_MOST_MOVES):
        check_deadline(deadline)
        hit, stop = (
            np.broadcast_to(holds(c, Frame(values)), len(log_masses)) for c in (event.goals[0], event.stop or FALSE)
        )
        log_hit = float(np.logaddexp(log_hit, log_sum(log_masses[hit])))
        moves, log_masses = successors.of(values[:, ~hit & ~stop]), log_masses[~hit & ~stop]
        if not len(moves.origin):
            return _solved(log_hit, visits) if -math.inf < log_hit < 0 else None
        log_rates = np.log(moves.weight)
        _, first, same = np.unique(keys @ (moves.values - lows), return_index=True, return_inverse=True)
        flows = log_masses[moves.origin] + log_rates - np.log(np.bincount(moves.origin, moves.weight)[moves.origin])
        values, log_masses, visits = moves.values[:, first], group_sum(flows, same, len(first)), visits + len(first)
        if len(first) > _WIDEST_FRONT or visits > _MOST_VISITS or log_rates.min() < _LOG_FAINT:
            break
    return None


def _solved(log_hit: float, visits: int) -> Plan | None:
    """A short chain is left to the list, which can also prove a 0 or a 1."""
    if visits < STATE_LIMIT // 10:
        return None
    finding = Finding("one-way chain", "holds", "each move uses up a bounded count, so no state comes twice")
    summary = f"the mass of a one-way chain, carried forward through {visits:,} states"
    return Plan("exact", summary, Computation(Known(Estimate(log_hit))), findings=(finding,))


def _is_one_way(process: Process) -> bool:
    """Some state only rises or only falls, and so does another under the rules that leave it alone, and so on."""
    if len(process.stages) != 1 or not all(isinstance(state.start, int | float) for state in process.states):
        return False
    rules = [_signs(rule) for rule in process.stages[0]]
    while rules:
        for index in range(len(process.states)):
            if {own[index] for own in rules if index in own} in ({1}, {-1}):
                rules = [own for own in rules if index not in own]
                break
        else:
            return False
    return True


def _signs(rule: Rule) -> dict[int, int]:
    """Of what the rule adds to each state that it sets; 0 if that is no constant."""
    signs = {}
    for change in rule.states:
        added, terms = linear_form(apply("sub", change.value, State(change.index)), lambda part: uses(part, State))
        signs[change.index] = int(np.sign(float(added.value))) if isinstance(added, Const) and not terms else 0
    return signs
