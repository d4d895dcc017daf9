"""Whether a param takes only whole values, so that a search or a difference must move it by whole steps."""

import math
from collections.abc import Iterator

from lundberg.compiler.assumptions.counts import is_count, moves_by_steps
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.program import Deferred, Exponent, Program
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.runtime.process import Event

_LEAST_COUNT = 2  # below it, a whole step is no small change
_FRACTIONS = (0.3719, -0.3719, 1.3e-3, -1.3e-3)  # odd, so as to be known again; both ways and small, for bounded params


def takes_whole_values(program: Program, query: str, param: str) -> bool:
    """Whether the model refuses fractions, or the param is a number of steps or some other count."""

    def at(x: float) -> Program | None:
        try:
            return with_params(program, {param: x})
        except InvalidModel:
            return None

    def is_horizon(x: float) -> bool:
        moved = at(x)
        return moved is not None and any(x in (event.first, event.last) for event in _events(moved, query))

    start = float(program.params[param])
    if not start.is_integer():
        return False
    if not program.process.continuous and is_horizon(start) and is_horizon(start + 1):
        return True
    for shift in _FRACTIONS:
        if moved := at(start + shift):
            return any(is_count(moved.process, event, shift % 1) for event in _events(moved, query))
    return True


def counts_from_a_fraction(program: Program, query: str, param: str) -> bool:
    """Whether the param lies between the whole values that it is compared with, as the level does in `S > 40.5`."""
    value = float(program.params[param])
    if value.is_integer() or abs(value) < _LEAST_COUNT:
        return False
    try:
        moved = with_params(program, {param: math.floor(value) + _FRACTIONS[0]})
    except InvalidModel:
        return False
    return any(is_count(moved.process, event, _FRACTIONS[0]) for event in _events(moved, query))


def is_staircase(a: Program, b: Program, query: str) -> bool:
    """Whether the query can move only in steps on the way from `a` to `b`, which differ in one param."""
    events = zip(_events(a, query), _events(b, query), strict=False)
    return any(moves_by_steps(a.process, one, b.process, other) for one, other in events)


def _events(program: Program, query: str) -> Iterator[Event]:
    for name in program.behind(query):
        asked = program.queries[name]
        match asked.outline if isinstance(asked, Deferred) else asked:
            case Exponent(target):
                yield Event((target,))
            case Event() as event:
                yield event
