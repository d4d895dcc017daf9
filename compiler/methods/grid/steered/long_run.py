"""What one chain gives in the long run: its law, and the rate at which it leaks into a target."""

import math

import numpy as np

from lundberg.compiler.methods.grid.steered.chain import GridChain, System
from lundberg.compiler.methods.grid.steered.payoffs import TimedPayoff
from lundberg.compiler.methods.grid.steered.solutions import (
    SMALLEST,
    Solution,
    Traffic,
    mean_of,
    require_no_fault,
    require_no_well,
    require_range,
)
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats

_MEMORY = 4.0  # times the way back from the condition to the usual place, over which paths lead up to it
_MOST_SQUARINGS, _POWERS, _STEADY = 10, 30, 1e-11  # of the search for an eigenvalue


def long_run(chain: GridChain, payoff: TimedPayoff | None) -> Solution:
    system, stays, law, rates = _long_run_law(chain, payoff)
    usual = int(np.argmax(law))
    returns = stays[system.linked(np.arange(len(law)) == usual), usual] / stays[usual, usual]
    require_no_well(chain, float(1 - returns.min()))
    totals = (law @ rates).tolist()
    if payoff is None:
        return Solution(require_range(totals[0]), [], is_chance=True)
    return mean_of(totals[2], require_range(totals[1]), require_range(totals[0]), [])


def long_run_views(chain: GridChain, payoff: TimedPayoff | None) -> list[Traffic]:
    """What counts is the time that paths need to come back to their usual place, and what they collect meanwhile."""
    system, _, law, rates = _long_run_law(chain, payoff)
    coarse = np.searchsorted(chain.landings.partition.edges, chain.mesh.points[system.live % len(chain.mesh)])
    returning = chain.ending_in(
        np.isin(np.arange(chain.size), system.live[coarse == np.argmax(np.bincount(coarse, law))])
    )
    times = returning.whole(returning.stays().sum(axis=1), np.zeros(chain.size))
    shares = rates[:, :2] / [require_range(total) for total in (law @ rates[:, :2]).tolist()]
    returns = law * times[system.live] @ np.column_stack([np.ones(len(law)), shares])
    memory = _MEMORY * max(float(returns.max()), 1 / float(law @ system.leaving or system.trickle))
    ahead = system.whole(system.stays(1 / memory) @ shares, np.zeros((chain.size, shares.shape[1])))
    return [Traffic(system.visits(law)[None], values[None]) for values in (times + returns[0], *ahead.T)]


def _long_run_law(chain: GridChain, payoff: TimedPayoff | None) -> tuple[System, Floats, Floats, Floats]:
    """The shares of the time until a leak that is slower than all else. Paths are held back at the cuts.

    Before them come the times from each state, and after them the live states' means of the condition, and of the
    formula's size and value where it holds.
    """
    rewards = payoff.at(chain)[0] if payoff else None
    system = chain.ending_in(np.zeros(chain.size, bool))
    stays = system.stays()
    law = system.arrived(chain.start)[system.live] @ stays * system.trickle
    require_no_fault(chain, abs(law.sum() - 1))
    columns = [chain.goal * 1.0] if rewards is None else [chain.goal * 1.0, np.abs(rewards), rewards]
    return system, stays, law, chain.spread(np.column_stack(columns), system.live)


def leaking(chain: GridChain) -> Solution:
    """The least eigenvalue of the chain outside the target, by inverse iteration. Paths are held back at the cuts."""
    system = chain.ending_in(chain.goal)
    start, stays = system.arrived(chain.start)[system.live], system.stays()
    if not start.any():
        raise NotApplicable("paths start in the target, so there is no exponent")
    reached = start @ stays > 0
    require_no_fault(chain, float(reached @ system.exits @ (chain.faulty & ~chain.goal)[system.ends]))
    stays = power = stays * np.outer(reached, reached)
    left, right, rate = start, reached.astype(np.float64), math.inf
    for _ in range(_MOST_SQUARINGS):
        power = power / power.max()
        for _ in range(_POWERS):
            left, right = left @ power, power @ right
            left, right = left / left.sum(), right / right.max()
        later = stays @ right
        rate, ratios = (
            float(left @ right / (left @ later)),
            (right / np.where(right > 0, later, 1.0))[(left > 0) & (right > 0)],
        )
        if np.ptp(ratios) < _STEADY * rate:
            break
        power = power @ power
    else:
        raise NotApplicable("the chain's two slowest rates of decay cannot be told apart")
    require_range(rate * SMALLEST / system.trickle * 1e-30)
    view = Traffic(system.visits(left)[None] / rate, system.whole(right, np.zeros(chain.size))[None] / (left @ right))
    if not chain.continuous and not rate < 1 - 1e-9:
        raise NotApplicable("the target is hit within a bounded number of steps, or nearly so")
    constant = float(start @ right / (left @ right))
    return Solution(
        rate if chain.continuous else -math.log1p(-rate), [view], rounding=1e-9, extras={"constant": constant}
    )
