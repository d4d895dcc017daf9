"""The stability of an open network of queues, of any size, from its traffic equations (Jackson).

With a the rates of arrival from outside and R the routing, the flows λ = a + Rᵀλ pass through the queues. The network
is stable exactly if each is below its queue's capacity. Of blocking, batches or shared servers this says nothing.
"""

import math

import numpy as np

from lundberg.compiler.algebra import apply, linear_form
from lundberg.compiler.chains.chain import StartLaw
from lundberg.compiler.chains.irreducible import is_irreducible
from lundberg.compiler.plan import Finding
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Expr, Op, State, leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process, Rule

_NAME = "stability"
_CLEAR = 1e-9  # a load nearer to 1 may be on either side of it


def stability(process: Process, needed: bool) -> Finding:
    """`needed` if the query rests on a long-run law."""
    if all(math.isfinite(state.high - state.low) for state in process.states):
        return Finding(_NAME, "holds", "every state is bounded")
    loads = _loads(process)
    if loads is None or abs(loads.max() - 1) < _CLEAR:
        return Finding(
            _NAME, "unknown", "it cannot be told from the rules, as they are no Jackson network or its load is 1"
        )
    busiest = process.states[loads.argmax()].name
    detail = f"by Jackson's traffic equations the busiest queue is `{busiest}`, with the load {loads.max():.4g}"
    if loads.max() < 1:
        return Finding(_NAME, "holds", detail)
    return Finding(_NAME, "fails", detail) if needed else Finding(_NAME, "holds", f"not so, and not needed: {detail}")


def is_recurrent(process: Process, start: Floats, deadline: float) -> bool:
    """Whether the rules prove that paths keep returning to every state that they can reach from this one."""
    law = StartLaw(start[:, None], np.zeros(1))
    return stability(process, True).status == "holds" and is_irreducible(process, law, deadline=deadline)


def _loads(process: Process) -> Floats | None:
    size = len(process.states)
    if not process.continuous or any(
        (state.low, state.high, state.real) != (0, math.inf, False) for state in process.states
    ):
        return None
    rates, servers = np.zeros((size + 1, size + 1)), dict[int, float]()  # the last row and column are the outside
    for rule in (rule for rule in process.stages[0] if rule.states):
        if (ends := _ends(rule, size)) is None or (service := _service(rule, ends[0], size)) is None:
            return None
        if servers.setdefault(ends[0], service[1]) != service[1]:
            return None
        rates[ends] += service[0]
    totals = rates[:size].sum(axis=1)
    if not totals.all():
        return None
    routing = rates[:size, :size] / totals[:, None]
    if np.abs(np.linalg.eigvals(routing)).max() > 1 - _CLEAR:  # some jobs never leave
        return None
    flows = np.linalg.solve(np.eye(size) - routing.T, rates[size, :size])
    return np.asarray(flows / totals / [servers[index] for index in range(size)])


def _ends(rule: Rule, outside: int) -> tuple[int, int] | None:
    """Where the rule takes one job from, and where it puts it."""
    places: dict[float, int] = {}
    for change in rule.states:
        added, terms = linear_form(apply("sub", change.value, State(change.index)), lambda part: bool(leaves(part)))
        if terms or not isinstance(added, Const) or abs(added.value) != 1 or added.value in places:
            return None
        places[float(added.value)] = change.index
    return places.get(-1, outside), places.get(1, outside)


def _service(rule: Rule, source: int, outside: int) -> tuple[float, float] | None:
    """The rate of one server, and their number. The outside has one, which is never idle."""
    queue = State(source)
    busy = (Op("lt", (ZERO, queue)), Op("le", (ONE, queue)), Op("ne", (queue, ZERO)))
    constant, terms = linear_form(rule.weight or ZERO, lambda part: bool(leaves(part)))
    if not terms and isinstance(constant, Const) and rule.guard in ((TRUE,) if source == outside else busy):
        return float(constant.value), 1.0
    if constant != ZERO or len(terms) != 1 or source == outside or rule.guard not in (TRUE, *busy):
        return None
    ((term, rate),) = terms.items()
    count = _servers(term, queue)
    return (float(rate.value), count) if count and isinstance(rate, Const) else None


def _servers(term: Expr, queue: State) -> float | None:
    match term:
        case Op("min", (Const(count), other) | (other, Const(count))) if other == queue:
            return float(count)
    return math.inf if term == queue else None
