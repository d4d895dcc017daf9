"""The answers at one set of params, each computed once however many queries rest on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import Refused
from lundberg.api.queries.desk import Desk, branch
from lundberg.api.queries.solve import Inversion
from lundberg.compiler.program import Calculation, Deferred, Elasticity, Program, Query, Solve
from lundberg.runtime.execution.driver import StoppingRule

_INPUTS = 1  # the branch of a seed for the queries that others take as numbers


@dataclass(frozen=True)
class _Entry:
    asked: Query  # with the values of earlier queries filled in
    aim: float  # the relative error that was asked for
    outcome: Answer | Refused


class Ledger:
    def __init__(self, program: Program, seed: int) -> None:
        self.program, self._seed = program, seed
        self._entries: dict[str, _Entry] = {}
        self._questions: dict[tuple[object, ...], Query] = {}
        formulas = (query for query in program.queries.values() if isinstance(query, Calculation | Deferred))
        self._inputs = {name for query in formulas for name in query.inputs}

    def answer(self, name: str, rule: StoppingRule, desk: Desk) -> Answer:
        if isinstance(asked := self.program.queries[name], Calculation | Deferred):
            from lundberg.api.queries.compound import Composition

            return Composition(self, rule, desk, ask).answer(name)
        return self.run(name, asked, rule, desk)

    def run(self, name: str, asked: Query, rule: StoppingRule, desk: Desk) -> Answer:
        """The answer to a question that names no value. It is run again only where the last is not precise enough."""
        entry = self._entries.get(name)
        earlier = entry.outcome if entry and entry.asked is asked else None
        if entry and isinstance(earlier, Answer) and _rel_error(earlier) <= rule.rel_error:
            return replace(earlier, ending="done") if entry.aim < rule.rel_error else earlier
        if not (entry and earlier and (entry.aim <= rule.rel_error or isinstance(earlier, Refused))):
            try:
                with public_errors(self.program.syntax.source):
                    outcome: Answer | Refused = self._run(name, asked, rule, desk)
            except Refused as refusal:
                outcome = refusal
            if isinstance(earlier, Answer) and isinstance(outcome, Answer) and outcome.ending != "done":
                outcome = replace(min(outcome, earlier, key=_rel_error), ending=outcome.ending)
            entry = self._entries[name] = _Entry(asked, rule.rel_error, outcome)
        if isinstance(entry.outcome, Refused):
            raise entry.outcome
        return entry.outcome

    def question(self, name: str, values: Mapping[str, Fraction]) -> Query:
        """With these values for the earlier queries in it. The same values give the same object, which `run` knows."""
        if not isinstance(asked := self.program.queries[name], Deferred):
            return asked
        if (key := (name, *values.values())) not in self._questions:
            self._questions[key] = asked.given(values)
        return self._questions[key]

    def seed_of(self, name: str) -> int:
        """Errors are added as independent, so each query that enters another has random numbers of its own."""
        return (
            branch(self._seed, _INPUTS, list(self.program.queries).index(name)) if name in self._inputs else self._seed
        )

    def _run(self, name: str, asked: Query, rule: StoppingRule, desk: Desk) -> Answer:
        program, seed = self.program.asking(name, asked), self.seed_of(name)
        if isinstance(asked, Solve):
            return Inversion(program, asked, rule, seed, desk, ask).answer()
        if isinstance(asked, Elasticity):
            from lundberg.api.queries.elasticity.search import elasticities

            base = self.answer(asked.query, rule, desk.with_share(0.5))
            found = elasticities(self.program, asked.query, [asked.param], base, rule, seed, desk, ask)[asked.param]
            if found.error:
                raise found.error
            return replace(found, warnings=(*(f"`{asked.query}`: {text}" for text in base.warnings), *found.warnings))
        if isinstance(asked, Calculation):  # one that waited for values, and is now a number
            return ask(program, name, rule, seed, desk)
        return desk.run(desk.plan(program, name, seed, rule.rel_error), rule, seed)


def ask(program: Program, query: str, rule: StoppingRule, seed: int, desk: Desk) -> Answer:
    with public_errors(program.syntax.source):
        return Ledger(program, seed).answer(query, rule, desk)


def _rel_error(answer: Answer) -> float:
    return answer.estimate.rel_error if answer.estimate else float("inf")
