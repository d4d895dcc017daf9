"""What one chain gives for a query: the value, and a view of the paths that make it up."""

import math
from dataclasses import dataclass, field

import numpy as np

from lundberg.compiler.methods.grid.steered.chain import GridChain, System
from lundberg.compiler.methods.grid.steered.payoffs import TimedPayoff
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats

SMALLEST = 1e-250  # well above the trickle and the least masses of the laws
_FAULTS = 1e-9  # of the value: paths that meet a fault in the model may not count for more
_ROUNDING = 1e-10  # of a sum's terms


@dataclass(frozen=True)
class Traffic:
    """By stage and state: the visits of all paths, and what one collects from there on, as a share of the total."""

    visits: Floats
    values: Floats
    open_ends: bool = False  # whether a hit at a cut stands for hits beyond it that have other values

    def beyond(self, chain: GridChain) -> Floats:
        """The share of the total that may lie past each cut. A path that starts there may be worth as much as any."""
        lost = (self.visits[:, chain.edges] * chain.past_cuts(self.values, self.open_ends)).sum(axis=(0, 2))
        matters = self.open_ends | ~chain.line.ends_at(chain.mesh.points[[0, -1]])
        return np.asarray(lost + chain.start[chain.edges].sum(axis=1) * self.values.max() * matters)


@dataclass(frozen=True)
class Solution:
    value: float
    views: list[Traffic]
    signed: bool = False  # the value has terms of both signs
    rounding: float = _ROUNDING  # relative
    is_chance: bool = False
    curves: Floats | None = None  # (2, states): the chance from each, and what cuts and faults may hide of it
    chance: float = 1.0  # of the event
    extras: dict[str, float] = field(default_factory=dict)


def first_passage(chain: GridChain, payoff: TimedPayoff | None) -> Solution:
    """With N the times in the live states, the mean of τ^k g / k! is N^k times that of g."""
    rewards = payoff.at(chain) if payoff else None
    system = chain.ending_in(chain.goal | chain.stop | chain.cut)
    start, stays = system.arrived(chain.start), system.stays()
    times = start[system.live] @ stays
    visits = system.visits(times)[None]
    chances = _collected(system, stays, chain.goal * 1.0)
    chance = require_range(float(start @ chances))
    faults = _collected(system, stays, (chain.faulty & ~chain.stop & ~(chain.goal & (payoff is None))) * 1.0)
    require_no_fault(chain, float(start @ faults) / chance)
    if (stuck := times * system.trickle / chance).sum() > _FAULTS:
        hopeful = system.linked(system.exits @ chain.goal[system.ends] > 0, backward=True)
        require_no_well(chain, float(stuck @ hopeful))
    views = [Traffic(visits, chances[None] / chance)]
    if payoff is None or rewards is None:
        outside = np.zeros(chain.size)
        outside[chain.edges] = chain.past_cuts(chances[None])[0]
        curves = np.array([chances, _collected(system, stays, outside) + faults])
        return Solution(chance, views, is_chance=True, curves=curves, chance=chance)
    factor = 1.0
    if payoff.discount:
        factor = 1.0 if chain.continuous else math.exp(-payoff.discount)
        stays = system.stays(payoff.discount if chain.continuous else -math.expm1(-payoff.discount))
        visits = system.visits(start[system.live] @ stays)[None]
    means, sizes = (
        sum(_timed(system, stays, _collected(system, stays, reward, factor), power) for power, reward in enumerate(own))
        for own in (rewards, np.abs(rewards))
    )
    size = require_range(float(start @ sizes))
    views.append(Traffic(visits, np.asarray(sizes)[None] / size, chain.line.mean_varies))
    return mean_of(float(start @ means), size, chance, views)


def mean_of(total: float, size: float, chance: float, views: list[Traffic]) -> Solution:
    """`size` is the total with every term taken as positive."""
    if abs(total) <= _ROUNDING * size:
        raise NotApplicable("the mean cannot be told from 0")
    return Solution(
        total / chance, views, abs(total) < (1 - _ROUNDING) * size, _ROUNDING * size / abs(total), chance=chance
    )


def require_range(total: float) -> float:
    if not SMALLEST < total < math.inf:
        raise NotApplicable(f"the value on the grid is 0, or outside its range of {SMALLEST:g} to {1 / SMALLEST:g}")
    return total


def require_no_fault(chain: GridChain, share: float) -> None:
    if not share <= _FAULTS:
        raise NotApplicable(f"paths reach values of `{chain.line.name}` at which a formula is undefined or invalid")


def require_no_well(chain: GridChain, share: float) -> None:
    """The trickle ends the paths in a well that is too deep for doubles, though they would leave it in the end."""
    if not share <= _FAULTS:
        raise NotApplicable(f"`{chain.line.name}` has a well in which paths stay for longer than the grid can count")


def _collected(system: System, stays: Floats, rewards: Floats, factor: float = 1.0) -> Floats:
    return system.whole(stays @ (system.exits @ rewards[system.ends]) * factor, rewards)


def _timed(system: System, stays: Floats, values: Floats, power: int) -> Floats:
    """The mean of τ^power g, from that of g."""
    if power == 0:
        return values
    first = stays @ values[system.live]
    second = 2 * stays @ first - (not system.chain.continuous) * first if power == 2 else first
    return system.whole(second, np.zeros(len(values)))
