"""The long-run share of time in each state, from the model's own start.

It is the stationary law of each closed class, weighted by the chance of ending there. As an average over time it
exists for periodic chains too. On an endless chain it is cut, with a bound on what is left out: the chance of passing
the cut before a finite class is entered, or else the drift argument of `long_run`.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lundberg.compiler.chains.chain import UNDERFLOW, Chain, StartLaw
from lundberg.compiler.chains.classes import closed_classes
from lundberg.compiler.chains.excursions import beyond_cut
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore_in_stages
from lundberg.compiler.chains.long_run import Unsettled, long_run_law
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.numerics.arrays import Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import ModelFault, Process
from lundberg.runtime.solvers.absorption import absorb
from lundberg.runtime.solvers.elimination import FRONT_LIMIT, log_stationary

_LIMITS = (250, 2_000, 16_000, 130_000, STATE_LIMIT)  # states; they grow fast, so the last is most of the cost


def time_averages(process: Process, deadline: float) -> Iterator[StartLaw]:
    """Ever wider truncations, for a caller that goes on until the rest is small against its answer."""
    start, tried, log_lost = start_of_chain(process, deadline), False, None
    bounded = all(np.isfinite(state.high - state.low) for state in process.states)
    limits = [min(limit + start.size - 1, STATE_LIMIT) for limit in _LIMITS]
    for chain in explore_in_stages(process, start, None, limits, deadline):
        classes = [members for members in closed_classes(chain.network()) if not chain.cut[members].any()]
        if classes:
            yield (law := _mixture(process, chain, classes, start, deadline))
            stalled = log_lost is not None and chain.size > _LIMITS[2] and law.log_neglected > log_lost - 1
            log_lost = law.log_neglected
            if stalled and not bounded:
                break
        elif not tried and not bounded:
            tried = True
            with suppress(ModelFault):  # there are several classes, which a longer list may hold
                if (law := _endless_class(process, deadline)).log_neglected > -np.inf:
                    yield from _widening(process, law, deadline)
                    return
        if chain.cut.sum() > 2 * FRONT_LIMIT:
            break
    if log_lost is not None:  # a simulation would see neither a late end in that class nor that paths leave for good
        raise NoValidMethod(
            f"some paths end in a closed class, and too many others pass the first {chain.size:,} states, so there "
            "may be no long-run law; ask `ever`, or at a finite time"
        )
    raise NotApplicable(f"the chain is too large to solve: it goes on past {chain.size:,} states")


def _endless_class(process: Process, deadline: float) -> StartLaw:
    try:
        return long_run_law(process, deadline=deadline)
    except Unsettled as refusal:  # which is no proof, so a simulation may still try
        raise NotApplicable(str(refusal)) from None


def _widening(process: Process, law: StartLaw, deadline: float) -> Iterator[StartLaw]:
    yield law
    while (wider := long_run_law(process, law.log_neglected - 1, deadline)).log_neglected < law.log_neglected:
        yield (law := wider)


def _mixture(process: Process, chain: Chain, classes: list[Ints], start: StartLaw, deadline: float) -> StartLaw:
    network, numbers = chain.network(), np.arange(chain.size)
    closed = np.isin(numbers, np.concatenate(classes))
    weights, log_neglected = np.zeros(1), -np.inf
    if len(classes) > 1 or not (start.log_neglected == -np.inf and _always_ends(process, chain, classes[0], deadline)):
        ends = absorb(network, ~closed & ~chain.cut, chain.log_start, 0, chain.continuous, deadline)[0]
        weights = np.array([log_sum(ends[members]) for members in classes])
        log_neglected = float(log_sum(np.append(ends[chain.cut], start.log_neglected)))
    laws = [
        weight
        + (log_stationary(network.within(np.isin(numbers, members)), deadline) if len(members) > 1 else np.zeros(1))
        for weight, members in zip(weights, classes, strict=True)
    ]
    if chain.hangs_on_faint_moves:
        raise NotApplicable(UNDERFLOW)
    lossy = chain.lossy or chain.faint or start.lossy
    return StartLaw(
        chain.values[:, np.concatenate(classes)], np.concatenate(laws), log_neglected, lossy, start.warnings
    )


def _always_ends(process: Process, chain: Chain, members: Ints, deadline: float) -> bool:
    """Whether the list is whole, or the rules pull every path back to listed states that lead into the class."""
    if chain.complete:
        return True
    pull = beyond_cut(process, deadline).pull
    if pull is None or not chain.lists(pull.core):
        return False
    leading = chain.network().reversed().reachable(np.isin(np.arange(chain.size), members))
    return bool(leading[chain.numbers(pull.core)].all())
