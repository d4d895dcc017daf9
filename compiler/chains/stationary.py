"""The law of the states at time 0.

States without a start value take their joint stationary law. If other states steer them, that is their marginal in
the stationary law of all of them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.dependence import part_moving, require_chain
from lundberg.compiler.chains.long_run import TOLERABLE, long_run_law
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import group_sum
from lundberg.runtime.process import Process
from lundberg.runtime.solvers.limits import Unsolvable


def start_law(process: Process) -> tuple[Floats, Floats]:
    """The states (variables, n) that a sampler can draw, and their probabilities. Rarer starts may exist."""
    start = log_start_law(process)
    probabilities = np.exp(start.log_probabilities)
    return start.values[:, probabilities > 0], probabilities[probabilities > 0]


def log_start_law(process: Process, log_negligible: float = TOLERABLE, deadline: float = math.inf) -> StartLaw:
    free = [index for index, state in enumerate(process.states) if state.start is None]
    given = np.array([state.start or 0.0 for state in process.states], dtype=float).reshape(-1, 1)
    if not free:
        return StartLaw(given, np.zeros(1))
    part = part_moving(process, free)
    try:
        joint = long_run_law(part.process, log_negligible, deadline)
    except (NotApplicable, Unsolvable) as obstacle:
        message = f"the stationary start cannot be computed: {obstacle}"
        if isinstance(obstacle, NoValidMethod):
            raise NoValidMethod(f"{message}; give the states start values") from None
        raise NotApplicable(message) from None
    if len(free) == len(process.states):
        return joint
    marginal = Numbering(len(free))
    groups = marginal.add(joint.values[[part.kept.index(index) for index in free]])
    values = np.repeat(given, len(marginal), axis=1)
    values[free] = marginal.values
    return replace(joint, values=values, log_probabilities=group_sum(joint.log_probabilities, groups, len(marginal)))


def start_of_chain(process: Process, deadline: float = math.inf) -> StartLaw:
    """Refuses a process that is no chain before any work on its start."""
    require_chain(process)
    return log_start_law(process, deadline=deadline)


def widening_starts(process: Process, deadline: float) -> Iterator[StartLaw]:
    """Ever wider truncations of the start, for a caller that goes on until the rest is small against its answer."""
    start = start_of_chain(process, deadline)
    yield start
    while (wider := log_start_law(process, start.log_neglected - 1, deadline)).log_neglected < start.log_neglected:
        yield (start := wider)


def start_too_narrow(start: StartLaw) -> str:
    return f"the stationary start can be listed on {start.size:,} states, and rarer ones may matter"


def start_warnings(process: Process) -> tuple[str, ...]:
    """What a sampler that draws from `start_law` has to own up to."""
    try:
        return log_start_law(process).warnings
    except NotApplicable:  # so the plan has started in another way
        return ()
