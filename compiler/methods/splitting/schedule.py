"""Steers a listed chain toward a hit within a window of time.

The chance v of a hit now depends on the time left, and the more steeply the less is left. So time is cut into slices
that shrink toward each end of the window, and in each the moves are drawn mostly in proportion to P(x, y)·v(y).
"""

import math
from collections.abc import Iterator

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.exploration import explore_in_stages
from lundberg.compiler.chains.passage import follow
from lundberg.compiler.chains.stationary import start_too_narrow, widening_starts
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.methods.splitting.graph import mean_may_lie_beyond
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Time, uses
from lundberg.runtime.methods.splitting.scheduled_chain import ScheduledChain
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.process import Event
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.solvers.transient import SHALLOW_FLOOR, Evolution

_LIMITS = (250, 1_000, 3_000, 8_000)  # states; few, as each slice of time has a table of them all
_MOST_CELLS = 6_000_000  # of those tables together, which every worker holds in memory
_NEGLIGIBLE = math.log(1e-6)  # the share of the value that the edge of the list may cost
_SHARE, _SHARE_OF_STEPS = 0.1, 0.03  # of the time left, that a slice takes
_UNSTEERED = 0.01  # this share of each move keeps its own law, so no path is ruled out
_ABOVE_FLOOR = 50  # in logs: nearer to the solver's floor, chances that steer would be lost
_SHORTEST_SLICE = 0.005  # in shortest mean holding times, so that the last slice seldom holds a move


def schedule(problem: Problem) -> ScheduledChain:
    """Raises `NotApplicable` unless the whole model is a chain of modest size, and the event has a horizon."""
    process, event, deadline = problem.process, problem.event, problem.budget.deadline
    if process.walks or len(event.goals) > 1 or event.stop or event.last == math.inf or uses(event.goals[0], Time):
        raise NotApplicable("the query needs more than the states and a horizon")
    if not process.continuous and (event.first % 1 or event.last % 1):
        raise NotApplicable("the window does not end at whole steps")
    try:
        for start in widening_starts(process, deadline):
            if chain := _listed(problem, start):
                return _tabulate(chain, event, deadline)
    except Unsolvable as limit:
        raise NotApplicable(str(limit)) from None
    raise NotApplicable(start_too_narrow(start))


def _listed(problem: Problem, start: StartLaw) -> Chain | None:
    """A list of states whose edge costs next to nothing. None if the start's own edge costs too much."""
    process, event, deadline = problem.process, problem.event, problem.budget.deadline
    depth = math.inf if process.continuous else event.last + 1
    for chain in explore_in_stages(process, start, settled(event), _LIMITS, deadline, depth=depth):
        if not chain.where(event.goals[0]).any():
            continue
        passage = follow(chain, event, 0, deadline)
        if max(passage.log_probability, start.log_neglected) < SHALLOW_FLOOR + _ABOVE_FLOOR:
            break
        cut = float(log_sum(passage.cut[0]))
        log_share = float(np.logaddexp(cut, start.log_neglected)) - passage.log_probability
        if log_share == -math.inf or (log_share < _NEGLIGIBLE and not _mean_in_doubt(problem, chain, log_share)):
            return chain
        if start.log_neglected > cut:
            return None
    raise NotApplicable(f"the first {_LIMITS[-1]:,} states of the chain do not decide the event")


def _mean_in_doubt(problem: Problem, chain: Chain, log_share: float) -> bool:
    event = problem.event
    return event.value is not None and mean_may_lie_beyond(
        problem.process, chain, event.value, event.goals[0], math.exp(log_share), event.last
    )


def _tabulate(chain: Chain, event: Event, deadline: float) -> ScheduledChain:
    moves, targets = chain.network(), chain.where(event.goals[0])
    moves = (moves.without_loops() if chain.continuous else moves).merged()
    destinations, weights = _by_state(moves, 1 / (event.last or 1) if chain.continuous else 1.0)
    legs = ((moves.only(~targets[moves.source]), event.first, event.last), (moves, 0, event.first))
    chances, slices = np.where(targets, 0.0, -np.inf), [(event.last, np.zeros(chain.size))]
    for network, begin, end in legs:
        evolution, left = Evolution(network, chain.continuous, deadline=deadline), 0.0
        for length in _lengths(end - begin, float(weights.sum(axis=1).max()) if chain.continuous else None):
            # A step is judged by the chance after it, so a slice of steps does not look at its own beginning.
            further = evolution.backward(chances, length if chain.continuous else length - 1)
            slices.append((end - left, np.logaddexp(chances, further)))
            chances, left = further if chain.continuous else evolution.backward(further, 1), left + length
            if len(slices) * weights.size > _MOST_CELLS:
                raise NotApplicable("the chain has too many moves to tabulate for each slice of time")
    ends, guides = (np.array(column[::-1]) for column in zip(*slices, strict=True))
    gains = guides[:, destinations] + log(weights)
    steered = _steered(weights, gains, guides[..., None] if chain.continuous else log_sum(gains, 2)[..., None])
    rates = (weights.sum(axis=1), steered.sum(axis=2).ravel()) if chain.continuous else None
    starts = _steered(chain.start, chain.log_start + chances, log_sum(chain.log_start + chances))
    return ScheduledChain(
        chain.values,
        AliasTable.from_weights(starts[None]),
        chain.log_start - np.log(np.maximum(starts, 1e-300)),
        ends,
        AliasTable.from_weights(steered.reshape(-1, weights.shape[1])),
        destinations,
        log(weights) - np.log(np.maximum(steered, 1e-300)),
        rates,
        np.outer(np.append(0.0, ends[:-1]) >= event.first, targets).ravel(),
        event.value,
    )


def _by_state(moves: Network, resting: float) -> tuple[Ints, Floats]:
    """Each state's destinations and weights. A state with no moves gets one to itself, of the weight `resting`."""
    column = np.arange(len(moves.source)) - np.searchsorted(moves.source, moves.source)
    destinations = np.repeat(np.arange(moves.size)[:, None], column.max(initial=0) + 1, axis=1)
    weights = np.zeros(destinations.shape)
    destinations[moves.source, column], weights[moves.source, column] = moves.destination, np.exp(moves.log_weight)
    weights[~weights.any(axis=1), 0] = resting
    return destinations, weights


def _lengths(time: float, rate: float | None) -> Iterator[float]:
    """From the end backward. Steps, which have no `rate`, go singly or in even numbers, as a chain may alternate."""
    left = 0.0
    while left < time:
        if rate is None:
            length = max(2 * (_SHARE_OF_STEPS * left // 2), 1)
        else:
            length = max(_SHARE * left, _SHORTEST_SLICE * min(time, 1 / rate))
        yield min(length, time - left)
        left += length


def _steered(weights: Floats, gains: Floats, norms: Floats) -> Floats:
    """Where no hit is in sight, the weights stay as they are."""
    hopeful = norms > -np.inf
    leaning = np.where(hopeful, np.exp(gains - np.where(hopeful, norms, 0.0)), weights)
    return (1 - _UNSTEERED) * leaning + _UNSTEERED * weights
