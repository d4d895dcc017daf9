"""The law of the states at time 0.

States without a start value take their joint stationary law. If other states steer them, that is their marginal in
the stationary law of all of them. An infinite chain is truncated, ever further out, until the rest has no weight.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.classes import closed_classes, name_states
from lundberg.compiler.chains.dependence import part_moving, require_chain
from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import group_sum, log_sum
from lundberg.runtime.process import ModelFault, Process, StateVariable
from lundberg.runtime.solvers.elimination import log_stationary
from lundberg.runtime.solvers.limits import Unsolvable

NEGLIGIBLE = -700.0  # the log of the mass that a truncation aims to leave out
_TOLERABLE = -35.0  # and of the most that it may
# states in each truncation; they grow fast, so the last one tried is most of the cost
_LIMITS = (2_000, 16_000, 130_000)
_SMALL_ENOUGH = -100.0  # the aim after the first: in several dimensions each further one costs much and gains little


def start_law(process: Process) -> tuple[Floats, Floats]:
    """The states in which a path can start, as an array (variables, n), and their probabilities."""
    start = log_start_law(process)
    probabilities = np.exp(start.log_probabilities)
    return start.values[:, probabilities > 0], probabilities[probabilities > 0]


def log_start_law(process: Process, log_negligible: float = NEGLIGIBLE, deadline: float = math.inf) -> StartLaw:
    free = [index for index, state in enumerate(process.states) if state.start is None]
    given = np.array([state.start or 0.0 for state in process.states], dtype=float).reshape(-1, 1)
    if not free:
        return StartLaw(given, np.zeros(1))
    part = part_moving(process, free)
    try:
        joint = _stationary(part.process, log_negligible, deadline)
    except (NotApplicable, Unsolvable) as obstacle:
        raise NotApplicable(f"the stationary start cannot be computed: {obstacle}") from None
    marginal = Numbering(len(free))
    groups = marginal.add(joint.values[[part.kept.index(index) for index in free]])
    values = np.repeat(given, len(marginal), axis=1)
    values[free] = marginal.values
    return StartLaw(values, group_sum(joint.log_probabilities, groups, len(marginal)), joint.log_neglected)


def start_of_chain(process: Process, deadline: float = math.inf) -> StartLaw:
    """Refuses a process that is no chain before any work on its start."""
    require_chain(process)
    return log_start_law(process, deadline=deadline)


def _stationary(process: Process, log_negligible: float, deadline: float) -> StartLaw:
    bounded = all(math.isfinite(state.high - state.low) for state in process.states)
    for limit in _LIMITS[-1:] if bounded else _LIMITS:
        law = _truncated_law(process, _explore_everywhere(process, limit, deadline), deadline)
        if law.log_neglected <= (log_negligible if limit == _LIMITS[0] else max(log_negligible, _SMALL_ENOUGH)):
            return law
    if law.log_neglected <= _TOLERABLE:
        return law
    raise NotApplicable(
        f"the chain's mass does not settle on its first {_LIMITS[-1]:,} states, so it may have no stationary law; "
        "give the states start values"
    )


def _explore_everywhere(process: Process, limit: int, deadline: float) -> Chain:
    """Starts from every combination of values, so that no closed class is missed."""
    choices = [_first_values(state) for state in process.states]
    corner = StartLaw(np.array([[values[0]] for values in choices], dtype=float), np.zeros(1))
    if math.prod(map(len, choices)) <= limit // 2:
        box = np.array(np.meshgrid(*choices, indexing="ij"), dtype=float).reshape(len(choices), -1)
        try:
            return explore(process, StartLaw(box, np.zeros(box.shape[1])), None, limit, deadline)
        except ModelFault:
            pass  # the ranges may hold combinations that the model never meets, such as more failures than parts
    return explore(process, corner, None, limit, deadline)


def _first_values(state: StateVariable) -> range:
    if state.start is None and math.isfinite(state.high - state.low):
        return range(int(state.low), int(state.high) + 1)
    first = int(min(max(0.0, state.low), state.high) if state.start is None else state.start)
    return range(first, first + 1)


def _truncated_law(process: Process, chain: Chain, deadline: float) -> StartLaw:
    """A cut state leads back to the first state, as slowly as the slowest move, and its mass measures the error."""
    cut = chain.cut.nonzero()[0]
    network = replace(
        chain,
        source=np.concatenate([chain.source, cut]),
        destination=np.concatenate([chain.destination, np.zeros_like(cut)]),
        weight=np.concatenate([chain.weight, np.full(len(cut), chain.weight.min(initial=1.0))]),
    ).network()
    classes = closed_classes(network)
    if len(classes) > 1:
        names = " and ".join(name_states(process, chain.values[:, members]) for members in classes[:2])
        raise ModelFault(
            process.stationary_site or process.states[0].site,
            f"there is no single stationary law: the chain is not irreducible, and has {len(classes)} closed classes, "
            f"{'such as ' if len(classes) > 2 else ''}{names}",
            "give the states start values, or add moves between the classes",
        )
    members = np.zeros(chain.size, dtype=bool)
    members[classes[0]] = True
    log_law = log_stationary(network.within(members), deadline)
    return StartLaw(chain.values[:, members], log_law, float(log_sum(log_law[chain.cut[members]])))
