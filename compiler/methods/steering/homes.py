"""What ordinary paths do: the state to which they keep returning, and how soon they end or get there."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.steering.pilot import PilotVisits
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.methods.steering.cycles import HomeState, ordinary_move
from lundberg.runtime.methods.steering.gauges import GaugedChain
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import check_deadline

_SEEKERS, _SEARCH_MOVES = 32, (128, 2048)  # the longer search is for a chain that is slow to leave its start
_RETURNING = 0.7  # of the paths that are left must visit a state twice in the later half of a search
_TRIAL_CYCLES, _TRIAL_STARTS = 2000, 500
_LONGEST_RETURN, _RETURN_FACTOR = 5000, 10  # moves: so many, and so many times a steered path's
_SLOWEST_RETURN = 1e3  # mean cycles; time that is spent in so slow a state would seldom be seen


def find_home(chain: GaugedChain, start: Floats, rng: Generator, deadline: float) -> Floats | None:
    """The states' values where paths spend most time, if they keep coming back there."""
    gauges, size = np.repeat(start[:, None], _SEEKERS, axis=1), len(chain.process.states)
    factors = rng.integers(1, 1 << 62, size)
    for moves in _SEARCH_MOVES:
        seen, stays = list[Floats](), list[Floats]()
        for _ in range(moves):
            check_deadline(deadline)
            seen.append(gauges[:size].copy())
            gauges, spent, hit, stop = ordinary_move(chain, rng, gauges)
            if not len(left := np.flatnonzero(~hit & ~stop)):
                return None
            gauges[:, hit | stop] = gauges[:, rng.choice(left, _SEEKERS - len(left))]
            stays.append(np.where(spent < np.inf, spent, 0.0))
        late = np.array(seen[moves // 2 :])
        keys = factors @ late.astype(np.int64)
        distinct, same = np.unique(keys.ravel(), return_inverse=True)
        there = keys == distinct[np.bincount(same, np.ravel(stays[moves // 2 :])).argmax()]
        if (there.sum(axis=0) >= 2).mean() >= _RETURNING:
            move, lane = np.argwhere(there)[0]
            return np.asarray(late[move, :, lane])
    return None


def require_ends(chain: GaugedChain, starts: Floats, last: float, life: float, rng: Generator, deadline: float) -> int:
    """The moves in which ordinary paths from these points all hit, stop or pass the horizon. Raises `NotApplicable`.

    Where they linger, most hits come after a long wait, and steered paths that never wait would show no sign of it.
    """
    gauges, times = starts, np.zeros(starts.shape[1])
    for move in range(moves := int(_LONGEST_RETURN + _RETURN_FACTOR * life)):
        check_deadline(deadline)
        gauges, spent, hit, stop = ordinary_move(chain, rng, gauges)
        going = ~hit & ~stop & (times + spent <= last)
        gauges, times = gauges[:, going], (times + spent)[going]
        if not len(times):
            return move + 1
    where = chain.process.describe(gauges[: len(chain.process.states), 0].tolist())
    raise NotApplicable(
        f"some ordinary paths do not end within {moves:,} moves, such as one that is then where {where}"
    )


@dataclass(frozen=True)
class Returns:
    """Of ordinary paths, to the home."""

    length: float  # of a cycle, on average
    moves: float
    lag: float  # by the time u, about (u + lag) / length excursions have begun
    memory: float  # the longest time that any path took


def judge_returns(
    home: HomeState, start: Floats, seen: PilotVisits, life: float, rng: Generator, deadline: float
) -> Returns:
    """Raises `NotApplicable` if a path from the start, or from a state that was `seen`, gets home slowly."""
    far = seen.thinned(rng, _TRIAL_STARTS).gauges
    starts = [
        np.repeat(point[:, None], count, axis=1)
        for point, count in ((home.gauges, _TRIAL_CYCLES), (start, _TRIAL_STARTS))
    ]
    run = home.stroll(rng, np.hstack([*starts, far]), deadline, most_moves=_LONGEST_RETURN + _RETURN_FACTOR * life)
    cycles, firsts, _ = np.split(run.times, [_TRIAL_CYCLES, _TRIAL_CYCLES + _TRIAL_STARTS])
    length, stay = float(cycles.mean()), math.exp(-home.log_rate)
    slow = run.unfinished | (run.times > _SLOWEST_RETURN * length * np.maximum(run.moves / _RETURN_FACTOR, 1))
    if slow.any():
        where = home.chain.process.describe(
            np.hstack([*starts, far])[: len(home.chain.process.states), slow.argmax()].tolist()
        )
        raise NotApplicable(f"a path from where {where} did not get back to the commonest state in good time")
    arrival = 0.0 if np.array_equal(start, home.gauges) else float(firsts.mean())
    lag = float(np.square(cycles).mean()) / (2 * length) - stay - arrival
    if not home.chain.process.continuous:
        lag += 0.5
    return Returns(length, float(run.moves[:_TRIAL_CYCLES].mean()), lag, float(run.times.max()))
