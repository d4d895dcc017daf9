"""From what a sampler's paths hold to the model's own states and walks."""

import numpy as np

from lundberg.compiler.plan import Plan
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process


def decoded(process: Process, plan: Plan, states: Floats, walks: Floats) -> tuple[Floats, Floats]:
    if plan.state_values is not None:
        states = plan.state_values[:, states.astype(np.intp)].sum(axis=1)  # over independent sources, if several
    walks, series = np.split(walks, [len(process.walks)])
    if len(series):  # tilting carries the real states of a time series as further walks
        whole, real = iter(states), iter(series)
        states = np.array([next(real if state.real else whole) for state in process.states])
    return states[: len(process.states)], walks
