"""Decides whether the grid is worth trying. Every query comes this way, so all else is imported late."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler.methods.exact import plan as exact
from lundberg.compiler.methods.grid.steered.variables import variables_of, with_start_at_0
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import ZERO, Leaf, State, Walk
from lundberg.runtime.process import Drawn, ModelFault
from lundberg.runtime.spec import OutOfTime

_TIGHT = 0.002  # from this error down, the paths of a tilt take longer than the grids
_MOST_STATES, _MOST_BESIDE_A_TILT = 2500, 1300  # of a grid, which then takes seconds, or most of one
_SHARE = 0.7  # of the time that is left, so that a simulation can still run
_SAMPLED = "the walk does not steer itself, so a tilt or a big jump reaches this error sooner"


def plan(problem: Problem, exactly: Callable[[Problem], Plan] = exact.plan) -> Plan:
    """`exactly` answers the query for a chain of integer states."""
    coordinate, _ = variables_of(problem)
    _require_start_of_its_kind(problem, coordinate)
    budget, additive = problem.budget, _is_additive(problem)
    if budget.alone or (_is_noisy(problem, coordinate) and not additive):  # then no path can be simulated
        return _computed(replace(problem, budget=replace(budget, alone=True)), exactly, _MOST_STATES)
    most = _MOST_BESIDE_A_TILT if additive else _MOST_STATES
    if additive and problem.request == "event" and isinstance(coordinate, Walk):
        kernel, along = problem.kernel, np.eye(problem.kernel.dimension)[coordinate.index]
        wandering = problem.event.last == math.inf and abs(kernel.mean @ along) < 1e-3 * (kernel.spreads @ along)
        if budget.rel_error > _TIGHT and not wandering:
            raise NotApplicable(_SAMPLED)
    now = time.monotonic()
    hurried = replace(budget, deadline=now + _SHARE * (budget.deadline - now))
    try:
        return _computed(replace(problem, budget=hurried), exactly, most)
    except OutOfTime:
        raise NotApplicable("the grids take too long") from None


def steers_itself(problem: Problem) -> bool:
    """Whether the query rests on one continuous coordinate, which is not a Markov additive walk."""
    with suppress(NotApplicable):
        return bool(variables_of(problem)) and not _is_additive(problem)
    return False


def _require_start_of_its_kind(problem: Problem, own: State | Walk) -> None:
    """A drawn start is left to the methods for factors, unless the coordinate then steers itself."""
    process = problem.process
    variable = process.walks[own.index] if isinstance(own, Walk) else process.states[own.index]
    if isinstance(variable.start, Drawn):
        moves = isinstance(own, Walk) or any(c.index == own.index for rule in process.rules for c in rule.states)
        if not (moves and problem.event.last) or _is_additive(replace(problem, process=with_start_at_0(process, own))):
            raise NotApplicable(f"`{variable.name}` has a random start, and does not steer itself")


def _is_additive(problem: Problem) -> bool:
    with suppress(NotApplicable):
        return problem.kernel.recursion is None
    return False


def _is_noisy(problem: Problem, coordinate: Leaf) -> bool:
    noise = problem.process.noise
    return isinstance(coordinate, Walk) and noise is not None and noise[coordinate.index][coordinate.index] != ZERO


def _computed(problem: Problem, exactly: Callable[[Problem], Plan], most_states: int) -> Plan:
    from lundberg.compiler.methods.grid.steered import lattice, refinement
    from lundberg.compiler.methods.grid.steered.line import LineModel

    try:
        with np.errstate(all="ignore"):
            line = LineModel(problem)
            counted = lattice.on_lattice(problem, line)
        if counted is not None:
            with suppress(ModelFault):  # a later move leaves the lattice
                return lattice.renamed(exactly(counted), line, problem.budget)
        with np.errstate(all="ignore"):
            return refinement.plan(problem, line, most_states)
    except ModelFault as fault:  # perhaps where no path goes; a method that follows paths reports it otherwise
        raise NotApplicable(f"{fault.message}, somewhere on the grid") from None
