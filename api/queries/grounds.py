"""What `check`, `explain` and `paths` show of a query that rests on others: the events behind it."""

from __future__ import annotations

import time
from dataclasses import replace

from lundberg.api.errors import Refused, TimeLimit
from lundberg.api.queries.desk import Desk
from lundberg.api.queries.ledger import Ledger
from lundberg.api.settings import Settings
from lundberg.compiler import pipeline
from lundberg.compiler.plan import Finding
from lundberg.compiler.program import Calculation, Decay, Deferred, Elasticity, Exponent, Program, Solve, named_by
from lundberg.dsl.diagnostics import listing
from lundberg.runtime.execution.chunks import Alone
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.process import Event

_SECONDS = 30
_ROUGH = StoppingRule(rel_error=0.05, rough=True)  # assumptions and derivations hardly change within this


def events_behind(program: Program, query: str) -> list[str]:
    """The queries that a method answers, in the model's order."""

    def has_method(name: str) -> bool:
        asked = program.queries[name]
        if isinstance(asked, Deferred):
            return not (asked.about or isinstance(asked.outline, Calculation))
        return isinstance(asked, Event | Exponent | Decay)

    return list(filter(has_method, program.behind(query)))


def with_values(program: Program, query: str, method: str = "auto") -> Program:
    """With rough values for the earlier queries that stand inside this one."""
    asked = program.queries[query]
    if not isinstance(asked, Deferred):
        return program
    from lundberg.api.queries.quantities import Quantity

    desk = Desk(Settings(0, method=method), time.monotonic() + _SECONDS, Alone())
    ledger, values = Ledger(program, 0), {}
    for name in asked.inputs:
        answer = ledger.answer(name, _ROUGH, desk)
        if answer.estimate is None:
            raise TimeLimit(f"a short run found no value for `{name}`")
        values[name] = Quantity.of(name, answer, desk.z).fraction
    return program.asking(query, asked.given(values))


def findings(program: Program, query: str, method: str) -> list[Finding]:
    """For a query that rests on others, those of each event behind it."""
    if program.is_direct(query):
        return pipeline.check_query(program, query, method)
    found = []
    for name in events_behind(program, query):
        try:
            own = pipeline.check_query(with_values(program, name, method), name, method)
        except (Refused, TimeLimit) as obstacle:
            own = [
                Finding("inputs have values", "fails" if isinstance(obstacle, Refused) else "unknown", str(obstacle))
            ]
        found += [each if name == query else replace(each, detail=f"for `{name}`, {each.detail}") for each in own]
    return found or [Finding("a method applies", "holds", "it is a formula in params alone")]


def account(program: Program, query: str) -> list[str]:
    """A sentence for each step from the events to the query."""
    lines = []
    for name in program.behind(query):
        asked = program.queries[name]
        inputs = listing(named_by(asked))
        match asked:
            case Calculation(inputs=()):
                lines.append(f"`{name}` is a formula in params.")
            case Calculation():
                lines.append(f"`{name}` is a formula in {inputs}. Its error follows from theirs by the delta method.")
            case Deferred():
                lines.append(
                    f"`{name}` is asked at the value of {listing(asked.inputs)}, and a little to each side. "
                    "The slope between these gives the error that it inherits."
                )
            case Solve(param=param):
                lines.append(f"`{name}` is found by answering {inputs} at a few values of `{param}`.")
            case Elasticity(param=param):
                lines.append(
                    f"`{name}` is the slope of log {asked.query} in log {param}, from differences at two steps. "
                    "Richardson's rule takes out their bias, and half of that correction counts as error."
                )
    return lines
