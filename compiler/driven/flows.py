"""Chooses how a twisted process flows, where its rates and so its likelihood ratio change between events."""

import math
from dataclasses import replace

import numpy as np

from lundberg.runtime.formulas.expr import ONE, TRUE, Const
from lundberg.runtime.methods.tilt.even_flow import EvenFlow
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.flow import CHORD_ERROR, Flow
from lundberg.runtime.paths.watch import STOP, Watch
from lundberg.runtime.process import Process

_LEGS = 16 * np.sqrt(2) ** np.arange(15)  # in the span, tried in turn; beyond these the usual flow does no worse
_TRIED = 257  # times in the span at which a leg's error is measured; a prime, so that no season falls in step


def fitted_flow(flow: Flow, watch: Watch, points: Floats, span: float, error: float) -> Flow:
    """An `EvenFlow` whose legs have this relative error, if one serves. `points` is a usual one until `span`."""
    if not flow.curved or flow.drift.surfaces or not _decided_at_events(flow.process, watch):
        return replace(flow, watched=True)  # the ratio is read wherever a hit falls
    rows = [pair for piece in watch.pieces for pair in zip(piece.normals, piece.levels, strict=True)]
    openings = {float(x.value) for row, x in rows if row[-1] == 1 and not row[:-1].any() and isinstance(x, Const)}
    states, walks = np.split(np.repeat(points[:, None], _TRIED, axis=1), [len(flow.process.states)])
    start = np.vstack([walks, np.arange(_TRIED) * span / _TRIED])
    for legs in _LEGS:
        even = EvenFlow(flow.process, flow.drift, True, flow.thinned, False, span / legs, tuple(openings))
        whole = _after(even, states, start, even.length)
        halves = _after(even, states, _after(even, states, start, even.length / 2), even.length / 2)
        if (np.abs(whole - halves).sum(axis=1) <= min(error, CHORD_ERROR) * np.abs(halves - start).sum(axis=1)).all():
            return even
    return replace(flow, watched=True)


def _after(flow: EvenFlow, states: Floats, start: Floats, length: float) -> Floats:
    with np.errstate(all="ignore"):
        return flow.after(flow.plan(flow.drift.frame(states, start), np.zeros(_TRIED)), np.full(_TRIED, length))


def _decided_at_events(process: Process, watch: Watch) -> bool:
    """Whether no flow can lead into a goal, and a stop reads only walks that flow straight.

    A hit is then at a jump or at a piece's first time, so the chord of a curved leg is never read.
    """
    speeds = np.array([float(drift.value) if isinstance(drift, Const) else math.nan for drift in (*process.drift, ONE)])
    for role, piece in zip(watch.roles, watch.pieces, strict=True):
        rows = (piece.untied or piece).normals
        closing = np.where(rows != 0, rows * speeds, 0.0).sum(axis=1)
        if process.noise or piece.curve != TRUE or not (closing <= (math.inf if role == STOP else 0)).all():
            return False
    return True
