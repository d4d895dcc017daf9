"""Which problems are for this folder. It is asked of many, and so imports nothing heavy."""

from typing import NoReturn

from lundberg.compiler.chains.dependence import choice_formulas
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import State, Time, Walk, is_longer, leaves

_MOST_VARIABLES, _MOST_RULES = 40, 64  # sympy takes about a second for as many
_MOST_NODES = 20_000  # in all formulas, with a shared part counted at each use


def is_driven(problem: Problem) -> bool:
    """The model is small, and has real or too many states, or rules that read a walk or `t`.

    A linear recursion is left to the kernel of its noise, unless the target reads it.
    """
    process, aimed_at = problem.process, leaves(*problem.event.goals)
    on_reals = any(isinstance(leaf, State) and not leaf.whole for leaf in aimed_at)
    rules = process.rules
    if problem.event.last == 0 or not (on_reals or problem.about_walks) or any(walk.ends for walk in process.walks):
        return False
    if len(process.states) + len(process.walks) > _MOST_VARIABLES or not 0 < len(rules) <= _MOST_RULES:
        return False
    if not on_reals and (problem.of_sources or _has_kernel(problem)):
        return False
    formulas = [*process.drift, *(entry for row in process.noise or () for entry in row)]
    for rule in rules:
        formulas += [*choice_formulas(rule), *rule.updates]
        formulas += [formula for drawing in rule.drawings for formula in law_formulas(drawing.law)]
    return not is_longer(_MOST_NODES, *formulas) and (
        on_reals or any(isinstance(leaf, State | Walk | Time) for leaf in leaves(*formulas))
    )


def in_the_long_run(problem: Problem) -> Problem:
    """For a driven walk, the one without states that has its cumulant. Raises `NotApplicable` if there is none."""
    if not is_driven(problem):
        return problem
    from lundberg.compiler.driven.analysis import DrivenModel

    model = DrivenModel(problem)
    model.require_true_cumulant(model.tilts)
    return model.light_long_run().problem


def refuse_as_finite(problem: Problem) -> NoReturn:
    """Raises `NotApplicable` with the reason why a driven model has no finite kernel that serves."""
    if problem.about_walks:
        _ = problem.kernel
    raise NotApplicable("the target depends on a real state")


def _has_kernel(problem: Problem) -> bool:
    try:
        return bool(problem.kernel)
    except NoValidMethod:
        raise
    except NotApplicable:
        return False
