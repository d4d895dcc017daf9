"""The law of the states at time 0.

A start that is a law is listed by its outcomes. States without a start take their joint stationary law.
If other states steer them, that is their marginal in the stationary law of all of them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.dependence import part_moving, require_chain
from lundberg.compiler.chains.independent import independent_parts
from lundberg.compiler.chains.long_run import TOLERABLE, long_run_law
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.laws.starts import listed_starts, opening_rule, origins_at
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.numerics.logs import group_sum
from lundberg.runtime.paths.origins import Origins
from lundberg.runtime.process import Drawn, Process, Rule
from lundberg.runtime.solvers.limits import Unsolvable

_MOST_STARTS = 2_000_000  # about 16 MB for each state
_MANY_PARTS, _LARGEST_PRODUCT = 8, 70_000  # fewer are soon solved together; more joint states take long to lay out


def origins_of(process: Process, log_negligible: float = TOLERABLE) -> Origins:
    """The starts that a sampler can draw. A stationary law may have rarer ones."""
    start = undrawn_law(process, log_negligible)
    probabilities = np.exp(start.log_probabilities)
    return origins_at(process, start.values[:, probabilities > 0], probabilities[probabilities > 0])


def log_start_law(process: Process, log_negligible: float = TOLERABLE, deadline: float = math.inf) -> StartLaw:
    """Raises `NotApplicable` if a start is drawn from a law whose outcomes cannot be listed."""
    if (opening := opening_rule(replace(process, walks=()))) is None:
        return undrawn_law(process, log_negligible, deadline)
    drawn, others = drawn_law(process, opening), undrawn_law(process, log_negligible, deadline)
    if drawn.size * others.size > _MOST_STARTS:
        raise NotApplicable(f"the states have more than {_MOST_STARTS:,} starts, the limit for listing them")
    values = np.repeat(others.values, drawn.size, axis=1)
    values[[change.index for change in opening.states]] = np.tile(drawn.values, others.size)
    logs = np.add.outer(others.log_probabilities, drawn.log_probabilities).ravel()
    return replace(others, values=values, log_probabilities=logs, lossy=others.lossy or drawn.lossy)


def drawn_law(process: Process, opening: Rule) -> StartLaw:
    """The law of the states and then the walks that the opening sets."""
    values, logs, lossy = listed_starts(process, opening)
    distinct, groups = np.unique(values + 0.0, axis=1, return_inverse=True)
    return StartLaw(distinct, group_sum(logs, groups.ravel(), distinct.shape[1]), lossy=lossy)


def undrawn_law(process: Process, log_negligible: float = TOLERABLE, deadline: float = math.inf) -> StartLaw:
    """The law of the fixed and the stationary starts. The states whose starts are drawn are NaN in it."""
    free = [index for index, state in enumerate(process.states) if state.start is None]
    starts = [math.nan if isinstance(state.start, Drawn) else state.start or 0.0 for state in process.states]
    given = np.array(starts, dtype=float).reshape(-1, 1)
    if not free:
        return StartLaw(given, np.zeros(1))
    part = part_moving(process, free)
    try:
        joint = _product_law(part.process, deadline) or long_run_law(part.process, log_negligible, deadline)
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


def _product_law(process: Process, deadline: float) -> StartLaw | None:
    """The stationary law of many finite parts that do not interact, whose joint chain would take long to solve."""
    finite = all(math.isfinite(state.high - state.low) for state in process.states)
    if len(process.states) < _MANY_PARTS or not finite or len(parts := independent_parts(process)) < _MANY_PARTS:
        return None
    laws = [long_run_law(part.process, TOLERABLE, deadline) for part in parts]
    if not all(law.complete and not law.lossy for law in laws):
        return None
    if math.prod(law.size for law in laws) > _LARGEST_PRODUCT:
        raise NotApplicable(f"its {len(parts)} independent parts have more than {_LARGEST_PRODUCT:,} joint states")
    picks = np.indices([law.size for law in laws]).reshape(len(laws), -1)
    values, logs = np.empty((len(process.states), picks.shape[1])), np.zeros(picks.shape[1])
    for part, law, pick in zip(parts, laws, picks, strict=True):
        values[list(part.kept)] = law.values[:, pick]
        logs += law.log_probabilities[pick]
    return StartLaw(values, logs)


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
    """What a sampler that draws from `origins_of` has to own up to."""
    try:
        return undrawn_law(process).warnings
    except NotApplicable:  # so the plan has started in another way
        return ()
