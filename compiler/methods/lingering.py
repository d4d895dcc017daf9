"""Warns where simulated paths miss a far region of a chain that holds them for so long that it decides the answer.

That can be so for an exponent, and for a mean in `t` with no horizon, however rare the way there is.
"""

import math
from contextlib import suppress

from lundberg.compiler.chains.excursions import beyond_cut
from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.methods.exact.question import question_of
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.process import ModelFault

_NEAR = 2_000  # states; paths find a push among these by themselves


def lingering_warnings(problem: Problem) -> tuple[str, ...]:
    is_exponent, deadline = problem.request == "exponent", problem.budget.deadline
    if problem.event.last < math.inf or not (is_exponent or problem.event.value):
        return ()
    with suppress(NotApplicable, ModelFault):
        question = question_of(problem.process, problem.event)
        if is_exponent or len(question.coefficients) > 1:
            process, stop = question.process, settled(question.event)
            near = explore(process, start_of_chain(process, deadline), stop, _NEAR, deadline)
            if not near.complete and (distrust := beyond_cut(process, deadline, stop).distrust(near, is_exponent)):
                return (distrust,)
    return ()
