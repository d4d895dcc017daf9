"""A decay rate from −log q at values of u that cannot be taken as far as one likes: a fit of a·u + b·log u + c + d/u.

A chain's rules may change at a far state, and a rare route may take over only there. So u is doubled for as long as
the chain is cheap, the fit is made at the end, and the slopes on the way must have settled. What happens further out
is not seen, and the summary gives the values that were used.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.structure import settled
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.methods.exact.question import question_of
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import Computation, Estimate, Known

MULTIPLES = np.array([4, 5, 6, 7, 8])  # five values, for two fits to compare; close, as the model may grow with u
SAFETY = 3  # the error is this many times the last change, which only suggests its size
FLAT, _FLAT_FIT = 1e-6, 1e-9  # growth of an exponent, and of its fitted linear term, that is the solvers' noise
_LEAST_EXACT = 24  # the param's least value in a fit of exact probabilities, so that the omitted terms are small
_SETTLED = 10  # refuses a rate whose error is a tenth of it
_SUBLINEAR = 1.5  # the param doubles over a fit, so a linear exponent would grow by more than this
_MOST_DOUBLINGS = 9
_CHEAP, _CHEAP_WITH_HORIZON = 8_000, 1_000  # states up to the target, which a solver takes in a fraction of a second
_FADING = 0.75  # of a change of slope, in a doubling; a term in log u leaves a half
_SOURCE = "the exact probabilities"


def from_chain(at: Callable[[float], Problem], base: float, name: str) -> Plan:
    """`at` gives the problem with the param at another value."""
    found: dict[int, float] = {}
    warnings: dict[int, tuple[str, ...]] = {}

    def exponent(value: int) -> float:
        if value not in found:
            found[value], warnings[value] = _exact_exponent(at(float(value)))
        return found[value]

    ladder, ends = [multiple * math.ceil(max(base, _LEAST_EXACT) / 4) for multiple in (4, 8)], []
    if max(map(exponent, ladder)) < math.inf:
        with suppress(NotApplicable, ModelFault, InvalidModel):
            while len(ladder) <= _MOST_DOUBLINGS and _is_cheap(at(float(value := 2 * ladder[-1]))):
                if exponent(value) == math.inf:
                    ends = [f"the probability is 0 at {name} = {value}, so this is only the rate up to {ladder[-1]}"]
                    break
                ladder.append(value)
    values = ladder[-1] // 8 * MULTIPLES
    slopes = np.diff([found[value] for value in ladder])[-3:] / np.diff(ladder)[-3:] if len(ladder) > 3 else None
    plan = _confirmed(values, list(map(exponent, values.tolist())), slopes, name)
    return replace(plan, warnings=(*warnings[ladder[-1]], *ends))


def _is_cheap(problem: Problem) -> bool:
    question, deadline = question_of(problem.process, problem.event), problem.budget.deadline
    start, limit = start_of_chain(question.process, deadline), _CHEAP
    if 0 < question.event.last < math.inf:
        limit = _CHEAP_WITH_HORIZON
    chain = explore(question.process, start, settled(question.event), limit, deadline)
    return chain.size <= 2 * limit and (chain.complete or all(chain.where(g).any() for g in question.event.goals))


def _confirmed(values: Ints, exponents: list[float], slopes: Floats | None, name: str) -> Plan:
    """Where whole states make the exponent a staircase, no close fit settles, but the slopes over doublings do."""
    if slopes is None:
        return fitted(values, exponents, name, _SOURCE)
    early, late = np.diff(slopes).tolist()
    if abs(late) <= _FADING * abs(early) + FLAT * abs(slopes[-1]) + _FLAT_FIT / values[0]:
        with suppress(NotApplicable):
            return fitted(values, exponents, name, _SOURCE)
    error = SAFETY * max(abs(early), abs(late))
    if 0 < _FADING * early < late or not _SETTLED * error < slopes[-1]:
        raise _unsettled(values, name, _SOURCE)
    return known(slopes[-1], error / slopes[-1], f"the slope of {_SOURCE} from {name} = {values[0]} to {values[-1]}")


def _exact_exponent(problem: Problem) -> tuple[float, tuple[str, ...]]:
    """With the warnings that came with it."""
    plan = choose(problem, "exact")
    assert isinstance(plan.spec, Computation)
    estimate = plan.spec.solver.solve(problem.budget.deadline)
    return -estimate.log_value, (*plan.warnings, *estimate.warnings)


def _unsettled(values: Ints, name: str, source: str) -> NotApplicable:
    return NotApplicable(f"{source} from {name} = {values[0]} to {values[-1]} do not settle on an exponential rate")


def fitted(values: Ints, exponents: list[float], name: str, source: str) -> Plan:
    if not np.isfinite(exponents).all():
        raise NotApplicable(f"the probability is 0 for large {name}, so it has no finite decay rate")
    u = values / values[0]
    terms = np.c_[u, np.log(u), np.ones(len(u)), 1 / u]
    early, late = (np.linalg.solve(terms[part], exponents[part])[0] / values[0] for part in (slice(4), slice(1, 5)))
    rough = np.linalg.solve(terms[2:, :3], exponents[2:])[0] / values[0]
    error = max(SAFETY * abs(late - early), abs(late - rough))
    if abs(late) <= error + _FLAT_FIT / values[0] and exponents[-1] < _SUBLINEAR * exponents[0] + FLAT:
        return known(0.0, 0.0, f"0: {source} do not grow in proportion to {name}")
    if not _SETTLED * error < late:
        raise _unsettled(values, name, source)
    return known(late, error / late, f"extrapolated from {source} at {name} = {values[0]} to {values[-1]}")


def known(rate: float, rel_error: float, summary: str) -> Plan:
    return Plan("exact", summary, Computation(Known(Estimate(math.log(rate) if rate else -math.inf, rel_error))))
