"""A short untilted pilot, from which the analyses take their scales. It is always the same one."""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import ModelFault, Process

_PATHS, _MOVES = 128, 256  # their extremes lie some four deviations out


@dataclass(frozen=True)
class Habits:
    low: Floats  # of each state
    high: Floats
    usual: Floats  # the states at the end of one path
    pace: float  # moves in a unit of time
    spreads: Floats  # each walk's usual move, to a power of 2


def needs_warm_up(process: Process) -> bool:
    return any(state.real and state.start is None for state in process.states)


def habits_of(process: Process) -> Habits:
    warming = needs_warm_up(process)
    states = (
        replace(s, start=min(max(1.0, s.low), s.high)) if warming and s.start is None else s for s in process.states
    )
    walks = tuple(process.walks)
    never, rng = Watch((), (), 1, np.ones(len(walks))), np.random.default_rng(0)
    interpreter = interpreter_for(replace(process, states=tuple(states)), never)
    paths = interpreter.start.draw(rng, _PATHS)
    try:
        for _ in range(1 + warming):
            ((_, stretch),) = interpreter.advance(rng, paths, never, _MOVES).stretches
    except ModelFault as fault:  # which the event's own paths may never meet
        raise NotApplicable(f"the chain does not settle: {fault.message}") from None
    with np.errstate(all="ignore"):
        spreads = np.exp2(np.round(np.log2(np.abs(np.diff(stretch.walks, axis=1)).mean(axis=(1, 2)))))
    return Habits(
        low=np.asarray(stretch.states.min(axis=(1, 2)), np.float64),
        high=np.asarray(stretch.states.max(axis=(1, 2)), np.float64),
        usual=paths.states[:, 0],
        pace=float(1 / np.diff(stretch.time, axis=0).mean()),
        spreads=np.where((spreads > 0) & (spreads < np.inf), spreads, 1.0),
    )
