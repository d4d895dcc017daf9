"""Finds where the rules do not pull a chain back, to say why its listed states cannot stand for its long run.

With one wide state held at a distance, it looks for U = w·x + h[phase] that does not fall on average, wherever the
other states are. On a line, with bounded jumps, such a U at all large distances rules out a stationary law.
"""

import numpy as np

from lundberg.compiler.chains.classes import closed_classes
from lundberg.compiler.chains.drift.quadratic import DISTANCES
from lundberg.compiler.chains.drift.steps import FAR, SampleMoves, Steps
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.solvers.elimination import log_stationary
from lundberg.runtime.solvers.network import Network

_FARTHEST = 1e11  # the distance that stands for infinity; further out, comparisons allow for rounding
_LEVEL = 1e-13  # a drift within this share of the jumps is none
_MOST_PROBES = 24  # distances tried, as each may need a linear program
_LONG_JUMP = 1e6  # a chain with longer jumps can be stable without any drift inward


def outward_push(steps: Steps, listed: Floats, doubts: Floats, escapes: bool = True) -> str | None:
    """A clause on the push beyond the listed states (wide, n). It is looked for far out, and at the `doubts`.

    Without `escapes`, a side to which paths drift off for good does not count.
    """
    for place, index in enumerate(steps.wide):
        name = steps.process.states[index].name
        for sign, end in ((1, steps.high[place]), (-1, steps.low[place])):
            edge = float((sign * listed[place]).max())
            if abs(end) == FAR and (drift := _least_drift(steps, place, sign, _FARTHEST)) >= -_LEVEL:
                if escapes or drift <= _LEVEL:
                    return _endless(steps, place, sign, drift)
                continue
            probes = np.append(sign * doubts[place], DISTANCES)
            probes = np.unique(probes[(probes > edge) & (probes <= sign * end)])
            for distance in probes[:: len(probes) // _MOST_PROBES + 1].tolist():
                if _least_drift(steps, place, sign, distance) >= -_LEVEL:
                    return (
                        f"near {name} = {sign * distance:,.0f} the rules do not pull `{name}` back, so most of the "
                        "mass may lie out there, beyond the states that can be listed"
                    )
    return None


def _endless(steps: Steps, place: int, sign: int, drift: float) -> str:
    name, near, far = steps.process.states[steps.wide[place]].name, sign * steps.origin[place] - 1, _FARTHEST
    while far - near > 1:
        middle = (near + far) // 2
        near, far = (near, middle) if _least_drift(steps, place, sign, middle) >= -_LEVEL else (middle, far)
    jumps = steps.sample(steps.grid([_FARTHEST])).jumps
    verdict = "has" if len(steps.wide) == 1 and np.abs(jumps).max(initial=0) < _LONG_JUMP else "seems to have"
    how = "drifts off for good" if drift > _LEVEL else "has no drift back, and wanders ever further"
    return f"the chain {verdict} no stationary law: from {name} = {sign * far:,.0f} on, it {how}"


def _least_drift(steps: Steps, place: int, sign: int, distance: float) -> float:
    """The least drift of the best U, as a share of the mean size of the jumps."""
    points = steps.grid(DISTANCES)
    points[place] = sign * distance
    moves = steps.sample(np.unique(points, axis=1))
    if not len(moves.phases) or not np.isin(moves.next_phase, moves.phases).all():  # paths stop out there
        return -np.inf
    if len(steps.wide) == 1:
        return _drift_on_a_line(moves, sign)
    turns = [(moves.next_phase == p) * 1.0 - (moves.phases[moves.origin] == p) for p in range(1, len(steps.phases))]
    changes = np.array([sign * moves.jumps[place], *np.delete(moves.jumps, place, axis=0), *turns])
    sizes = moves.totals(np.abs(moves.jumps).sum(axis=0))
    drifts = np.array([moves.totals(change) for change in changes]) / np.where(sizes > 0, sizes, sizes.max() or 1.0)
    from scipy.optimize import linprog

    others = [(0.0, _LONG_JUMP if low >= 0 else 0.0) for low in np.delete(steps.low, place).tolist()]
    limits = [*others, *[(-FAR, FAR)] * len(turns), (-FAR, 1.0)]
    rows = np.vstack([-drifts[1:], np.ones(len(sizes))]).T
    found = linprog(np.append(np.zeros(len(limits) - 1), -1.0), rows, drifts[0], bounds=limits)
    return -np.inf if found.x is None else float((drifts[0] + found.x[:-1] @ drifts[1:]).min())


def _drift_on_a_line(moves: SampleMoves, sign: int) -> float:
    """The mean under the phases' own stationary law. A linear program would lose a phase that changes very rarely."""
    after = np.searchsorted(moves.phases, moves.next_phase)
    phases = Network(len(moves.phases), moves.origin, after, np.log(moves.weight))
    drifts, sizes, shares = moves.totals(sign * moves.jumps[0]), moves.totals(np.abs(moves.jumps[0])), []
    for members in closed_classes(phases):
        law = np.exp(log_stationary(phases.within(np.isin(np.arange(phases.size), members))))
        shares.append(float(law @ drifts[members]) / (float(law @ sizes[members]) or 1.0))
    return min(shares)
