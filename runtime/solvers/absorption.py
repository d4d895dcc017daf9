"""Where and when a chain ends, with no horizon. All inputs and results are in logs."""

import math

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.solvers.elimination import Elimination
from lundberg.runtime.solvers.network import Network


def absorb(network: Network, live: Bools, start: Floats, degree: int, continuous: bool, deadline: float) -> Floats:
    """E[τ^k; the path ends in x] for k from 0 to `degree` <= 2, where τ is the time of leaving the live states.

    Every live state must be able to reach one that is not. With N the inverse of the live block, start N^(k+1) W is
    the mean of τ^k / k! in continuous time, and of τ(τ+1)...(τ+k-1) / k! in discrete time.
    """
    factors, occupied = live_factors(network, live, deadline), np.where(live, start, -np.inf)
    moments = np.empty((degree + 1, network.size))
    for moment in moments:
        occupied[live] = factors.occupation(occupied[live])
        moment[:] = np.where(live, -np.inf, network.after(occupied))
    moments[0] = np.logaddexp(moments[0], np.where(live, -np.inf, start))
    if degree == 2:
        moments[2] += math.log(2)
        if not continuous:  # τ² = τ(τ+1) - τ, which takes away at most half
            reached = moments[2] > -np.inf
            moments[2, reached] += np.log1p(-np.exp(moments[1, reached] - moments[2, reached]))
    return moments


def live_factors(network: Network, live: Bools, deadline: float) -> Elimination:
    """The factors of the live states, from which every move to another state is a leak."""
    return Elimination(network.within(live), network.times(np.where(live, -np.inf, 0.0))[live], deadline)
