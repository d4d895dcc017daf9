"""The law of a chain at one time or in the long run, from the laws of its independent parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.classes import closed_classes, period
from lundberg.compiler.chains.dependence import Part
from lundberg.compiler.chains.exploration import STATE_LIMIT, explore, explore_in_stages
from lundberg.compiler.chains.parts.product import joint_law
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.time_average import time_averages
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Drawn, Process
from lundberg.runtime.solvers.transient import SHALLOW_FLOOR, Evolution

_LIMITS = (60, 250, 2_000, 16_000, 130_000, STATE_LIMIT)  # states of a part
_FLOORS = (-60.0, -150.0, -400.0, -1_000.0, -3_000.0, -math.inf)  # logs of the least mass that a truncation keeps


def product_laws(parts: Sequence[Part], time: float, formulas: Sequence[Expr], deadline: float) -> Iterator[StartLaw]:
    """Ever wider truncations, in which one state stands for all that give the formulas the same values."""
    kinds = [_kind(part.process) for part in parts]
    processes = dict(zip(kinds, (part.process for part in parts), strict=True))
    if time == math.inf and not parts[0].process.continuous:
        for process in processes.values():
            _require_aperiodic(process, deadline)
    widening = {
        kind: time_averages(process, deadline) if time == math.inf else _laws_at(process, time, deadline)
        for kind, process in processes.items()
    }
    laws = {kind: next(each) for kind, each in widening.items()}
    for floor in _FLOORS:
        for kind, each in widening.items():
            while laws[kind].log_neglected > floor and (wider := next(each, None)):
                laws[kind] = wider
        trimmed = {kind: _above(law, floor) for kind, law in laws.items()}
        try:
            yield joint_law(parts, [trimmed[kind] for kind in kinds], formulas, deadline)
        except NotApplicable:
            if floor == _FLOORS[0]:
                raise
            return
        if all(trimmed[kind] is law and not -math.inf < law.log_neglected <= floor for kind, law in laws.items()):
            return


def _above(law: StartLaw, floor: float) -> StartLaw:
    """A long law without its unlikeliest states, as the work on two parts grows as the product of their lengths."""
    kept = law.log_probabilities > floor
    if law.size <= _LIMITS[0] or kept.all():
        return law
    lost = float(log_sum(np.append(law.log_probabilities[~kept], law.log_neglected)))
    return replace(law, values=law.values[:, kept], log_probabilities=law.log_probabilities[kept], log_neglected=lost)


def _kind(process: Process) -> object:
    """Parts of one kind differ only in their names, and share one solve."""
    starts = [id(state) if isinstance(state.start, Drawn) else state.start for state in process.states]
    return *starts, *((state.low, state.high) for state in process.states), process.stages


def _require_aperiodic(process: Process, deadline: float) -> None:
    """Parts with periods keep in step with each other, so their shares of time do not multiply."""
    chain = explore(process, start_of_chain(process, deadline), None, _LIMITS[2], deadline)
    network = chain.network()
    if not chain.complete or any(period(network, members) > 1 for members in closed_classes(network)):
        raise NotApplicable(f"the part with `{process.states[0].name}` may have a period")


def _laws_at(process: Process, time: float, deadline: float) -> Iterator[StartLaw]:
    start, floor = start_of_chain(process, deadline), SHALLOW_FLOOR if process.continuous else -math.inf
    limits = [limit + start.size - 1 for limit in _LIMITS]
    depth = math.inf if process.continuous else time + 1
    for chain in explore_in_stages(process, start, None, limits, deadline, depth=depth):
        evolution = Evolution(chain.network(), process.continuous, floor, deadline)
        logs, error = evolution.run(chain.log_start, time, ~chain.cut)
        if error:
            raise NotApplicable(f"the part with `{process.states[0].name}` is too large and stiff to follow exactly")
        possible = logs > -np.inf
        kept, faint = possible & ~chain.cut & (logs > floor), possible & (logs <= floor)
        lost = np.concatenate([logs[chain.cut], np.full(faint.sum(), floor), [start.log_neglected]])
        yield replace(
            start,
            values=chain.values[:, kept],
            log_probabilities=logs[kept],
            log_neglected=float(log_sum(lost)),
            lossy=start.lossy or chain.lossy or chain.faint,
        )
