"""How long a path that has passed the cut can take to end.

A drift argument brings it back to a core of listed states within a mean time T. From a state x there, it spends a mean
time t(x) in the list, and then ends, with a chance e(x), or passes the cut again. So the whole mean time is at most
T + max (t(x) + T) / e(x).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.drift.outward import outward_push
from lundberg.compiler.chains.drift.quadratic import Pull, find_pull
from lundberg.compiler.chains.drift.steps import Steps
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import FALSE, Expr
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Process
from lundberg.runtime.solvers.elimination import Elimination


@dataclass(frozen=True)
class Beyond:
    """What the rules say about the states that are not listed: a `pull` back, or the `doubt` that is left."""

    pull: Pull | None
    doubt: str = ""
    steps: Steps | None = None
    unproved: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def seeded(self, start: StartLaw) -> StartLaw:
        return start.including(self.pull.core) if self.pull else start

    def is_listed_in(self, chain: Chain) -> bool:
        return self.pull is not None and chain.lists(self.pull.core)

    def push(self, chain: Chain, escapes: bool = True) -> str | None:
        """A clause on where the rules lead away from the listed states, if they are seen to."""
        return outward_push(self.steps, chain.values[self.steps.wide], self.unproved, escapes) if self.steps else None

    def distrust(self, chain: Chain, escapes: bool) -> str | None:
        """For a value that hangs on how long paths last. One that drifts off for good matters only if `escapes` do."""
        push = None if self.pull else self.push(chain, escapes)
        return push and f"do not trust the value, as {push}"


def beyond_cut(process: Process, deadline: float, stop: Expr = FALSE) -> Beyond:
    try:
        steps = Steps(process, stop)
    except NotApplicable as obstacle:
        return Beyond(None, str(obstacle))
    pull, unproved = find_pull(steps, deadline)
    return Beyond(pull, "" if pull else "no proof was found that the rules pull the states back", steps, unproved)


def log_time_to_end(chain: Chain, beyond: Beyond, live: Bools, factors: Elimination) -> float:
    """From any cut state, until a listed state that is not `live`. `factors` are those of the live states."""
    if beyond.pull is None or not beyond.is_listed_in(chain):
        return math.inf
    away, core = beyond.pull.log_return_time(chain.values[:, chain.cut]), chain.numbers(beyond.pull.core)
    times, ending = np.full(chain.size, -np.inf), np.where(live | chain.cut, -np.inf, 0.0)
    times[live] = factors.solve(np.zeros(int(live.sum())))
    ending[live] = factors.solve(chain.network().times(ending)[live])
    return float(np.logaddexp(away, (np.logaddexp(times, away) - ending)[core].max(initial=-np.inf)))
