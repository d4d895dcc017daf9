"""The law at time 0: of the modes, and of a coordinate whose start is drawn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.chains.stationary import log_start_law
from lundberg.compiler.grid.roots import HERE
from lundberg.compiler.grid.shocks import DrawLaw, LineShock
from lundberg.compiler.laws.starts import drawn_variables
from lundberg.compiler.methods.grid.steered.variables import with_start_at_0
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import Draw, State, Walk, leaves
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Drawing, Drawn


def drawn_start(problem: Problem, start: Drawn, name: str, source_of: Callable[[Drawing], DrawLaw]) -> LineShock:
    """It must be a formula in one draw that has a density, and the model's only random start."""
    draw, *others = leaves(start.value)
    assert isinstance(draw, Draw)
    drawing = next(drawing for drawing in start.drawings if drawing.key == draw.key)
    if not (others or law_leaves(drawing.law) or len(drawn_variables(problem.process)) > 1):
        shock = LineShock(source_of(replace(drawing, key=0)), substitute(start.value, {draw: HERE}))
        if shock.law(1).table and not len(shock.law(1).atoms):
            return shock
    raise NotApplicable(f"`{name}` has a random start that has atoms, or is not the only draw at time 0")


def mode_chances(problem: Problem, own: State | Walk, states: list[State], modes: list[tuple[float, ...]]) -> Floats:
    """`own` is the coordinate, whose start does not enter."""
    chances = np.zeros(len(modes))
    if not states:
        return chances + 1
    law = log_start_law(with_start_at_0(problem.process, own), deadline=problem.budget.deadline)
    if not law.complete:
        raise NotApplicable("the law of the states at the start is known only in part")
    places = [modes.index(tuple(values)) for values in law.values[[state.index for state in states]].T.tolist()]
    np.add.at(chances, places, np.exp(law.log_probabilities))
    return chances
