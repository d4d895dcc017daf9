"""Looks for a point that parts the paths, which no pilot need ever reach: beyond it the mean velocity leads on.

Paths that pass it may run away, or settle in a second well, and simulated cycles show neither. A mean velocity is no
proof, as rare resets can bring back every path against it, so this gives a warning. It sees only one unbounded or
continuous variable beside a few finite ones.
"""

import math
from contextlib import suppress

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.grid.balance import balances
from lundberg.compiler.grid.moves import Mover, modes_of
from lundberg.compiler.grid.roots import EVERYWHERE
from lundberg.compiler.grid.shocks import source_of
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ZERO, State, Walk
from lundberg.runtime.process import ModelFault, Process

_MOST_MODES = 32
_FARTHEST = 1e12  # beyond it, rounding spoils a step of 1


def runaway_doubts(process: Process) -> tuple[str, ...]:
    """`process` holds only the variables that bear on the query."""
    finite = [State(i, True) for i, s in enumerate(process.states) if not s.real and s.high - s.low < math.inf]
    states = (State(i, not s.real) for i, s in enumerate(process.states))
    lines: list[State | Walk] = [*(s for s in states if s not in finite), *map(Walk, range(len(process.walks)))]
    if len(lines) != 1:
        return ()
    (line,) = lines
    own = process.walks[0] if isinstance(line, Walk) else process.states[line.index]
    drift = process.drift[0] if isinstance(line, Walk) else ZERO
    scan = np.unique(EVERYWHERE.round()) if isinstance(line, State) and line.whole else EVERYWHERE
    scan = scan[(own.low <= scan) & (scan <= own.high) & (np.abs(scan) < _FARTHEST)]
    with suppress(NotApplicable, ModelFault), np.errstate(all="ignore"):
        modes = modes_of(process, finite, _MOST_MODES)
        mover = Mover(process, line, finite, modes, source_of)
        motions = [(mover.move(m), substitute(drift, mover.known(m)), 1 / len(modes)) for m in range(len(modes))]
        if len(parting := balances(motions, scan)[1]):
            cause = f"the mean velocity of `{own.name}` points away from {parting[0]:.3g} on both sides"
            return (f"{cause}, so paths that pass it, however seldom, may not come back: do not trust the value",)
    return ()
