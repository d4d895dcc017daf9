"""An answer that rests on others: a formula in them, or a question in which they stand for their values.

Its error has a part for each run behind it. A question passes on its inputs' errors through its slope, which is
measured by asking it again on both sides of each input. The runs whose parts are too large are then repeated more
precisely, until the whole has the error that was asked for.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Protocol

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import ModelError, Refused, TimeLimit
from lundberg.api.queries.desk import Ask, Desk, branch
from lundberg.api.queries.quantities import Number, Quantity, calculated, spread
from lundberg.compiler.lowering import cautions
from lundberg.compiler.program import Calculation, Deferred, Program, Query
from lundberg.dsl.diagnostics import listing
from lundberg.runtime.execution.driver import Ending, StoppingRule

_PROBES = 2  # the branch of a seed for the runs that measure a slope
_PROBE_ERRORS, _NOISY_PROBE_ERRORS = 2, 5  # a probe's distance in the input's errors; further, to rise above noise
_PROBE_NOISE = 2  # times the question's own error or the input's, whichever is larger
_NEGLIGIBLE = 1e-9  # an input's relative error that no simulation could feel
_MARGIN = 0.93  # of the error that seems enough, so that one refinement is usually the last
_MOST_GAIN, _VAGUE_GAIN = 30, 3  # by which one round shrinks a run's error; less where the value may be 0
_MOST_ROUNDS = 8
_ZERO_ERRORS, _ZERO_PRECISION = 4, 5  # a value this near 0 is given up once its runs are this much finer than asked
_TIME_SHARE = 0.75  # of what is left, for a run that others must follow
_ENDINGS: tuple[Ending, ...] = ("done", "out_of_time", "interrupted")


class Books(Protocol):
    """The ledger, which keeps the runs."""

    program: Program

    def question(self, name: str, values: Mapping[str, Fraction]) -> Query: ...

    def run(self, name: str, asked: Query, rule: StoppingRule, desk: Desk) -> Answer: ...

    def seed_of(self, name: str) -> int: ...


class Composition:
    def __init__(self, ledger: Books, rule: StoppingRule, desk: Desk, ask: Ask) -> None:
        self._ledger, self._program, self._rule, self._desk, self._ask = ledger, ledger.program, rule, desk, ask
        self._aims: dict[str, float] = {}  # relative errors, where they are finer than the rule's
        self._slopes: dict[tuple[str, str], Number] = {}  # of a question in an input
        self._probe_paths = 0
        self._runs: dict[str, Answer] = {}  # of this round
        self._quantities: dict[str, Quantity] = {}
        self._waiting = 0  # runs of this round that are still to come

    def answer(self, name: str) -> Answer:
        quantity = self._round(name)
        answer = self._report(name, quantity)
        for _ in range(_MOST_ROUNDS):
            if self._rule.paths is not None or answer.ending != "done" or not (aims := self._finer(quantity)):
                break
            self._aims |= aims
            try:
                quantity = self._round(name)
            except TimeLimit:
                return replace(answer, ending="out_of_time")
            except KeyboardInterrupt:
                return replace(answer, ending="interrupted")
            answer = self._report(name, quantity)
        return answer

    def _round(self, name: str) -> Quantity:
        order = [name]
        for earlier in reversed(self._program.behind(name)):
            if earlier in order and isinstance(asked := self._program.queries[earlier], Calculation | Deferred):
                order += [each for each in asked.inputs if each not in order]
        order = [each for each in self._program.queries if each in order]
        self._runs, self._quantities = {}, {}
        self._waiting = sum(not isinstance(self._program.queries[each], Calculation) for each in order)
        for each in order:
            try:
                with public_errors(self._program.syntax.source):
                    self._quantities[each] = self._quantity(each)
            except Refused as refusal:
                if each == name:
                    raise
                raise type(refusal)(f"it rests on `{each}`: {refusal}") from None
        return self._quantities[name]

    def _quantity(self, name: str) -> Quantity:
        asked = self._program.queries[name]
        if isinstance(asked, Calculation):
            return calculated(asked.formula, {each: self._quantities[each] for each in asked.inputs})
        values = {each: self._quantities[each].fraction for each in asked.inputs} if isinstance(asked, Deferred) else {}
        rule = replace(self._rule, rel_error=self._aims.get(name, self._rule.rel_error))
        self._waiting -= 1
        desk = self._desk.with_share(_TIME_SHARE if self._waiting or values else 1.0)
        answer = self._runs[name] = self._ledger.run(name, self._ledger.question(name, values), rule, desk)
        if answer.ending == "interrupted" and (self._waiting or values or answer.estimate is None):
            raise KeyboardInterrupt
        if answer.estimate is None or (answer.estimate.rel_error == math.inf and not answer.bounds):
            kind = Refused if answer.ending == "done" else TimeLimit
            raise kind("; ".join([f"`{name}` has no value with a known error", *answer.warnings]))
        own = Quantity.of(name, answer, self._desk.z)
        parts = dict(own.parts)
        for each in values:
            given = self._quantities[each]
            if given.parts and (given.error > _NEGLIGIBLE * abs(given.value) or not answer.paths):
                if (name, each) not in self._slopes or not answer.paths:
                    self._slopes[name, each] = self._slope(name, each, values, own.value)
                for run, part in given.parts.items():
                    parts[run] = parts.get(run, 0) + self._slopes[name, each] * part
        return Quantity(own.value, parts)

    def _slope(self, name: str, varied: str, values: Mapping[str, Fraction], centre: Number) -> Number:
        """Infinite if the question has an answer on neither side of the input's value."""
        given = self._quantities[varied]
        if given.error == math.inf:
            return given.error
        own = self._runs[name]
        assert own.estimate
        step = Quantity((_NOISY_PROBE_ERRORS if own.paths else _PROBE_ERRORS) * given.error, {}).fraction
        noise = min(max(own.estimate.rel_error, given.estimate().rel_error), self._rule.rel_error)
        rule = replace(self._rule, rel_error=_PROBE_NOISE * noise, rough=True)
        if values[varied].denominator == 1 and varied in self._runs and self._runs[varied].bounds:
            step = Fraction(math.ceil(step))
        below, above = (self._probe(name, {**values, varied: values[varied] + side * step}, rule) for side in (-1, 1))
        if below is None or above is None:
            if below is above:
                return centre * 0 + math.inf
            below, above = (2 * centre - above, above) if below is None else (below, 2 * centre - below)
        return spread(centre, below, above, step.numerator / given.error / step.denominator) / given.error

    def _probe(self, name: str, values: Mapping[str, Fraction], rule: StoppingRule) -> Number | None:
        seed = branch(self._ledger.seed_of(name), _PROBES, self._probe_paths)
        try:
            with public_errors():
                moved = self._program.asking(name, self._ledger.question(name, values))
            answer = self._ask(moved, name, rule, seed, self._desk.with_share(0.5))
        except (ModelError, Refused):
            return None
        if answer.ending == "interrupted":
            raise KeyboardInterrupt
        self._probe_paths += answer.paths
        return answer.estimate and Quantity.of(name, answer, self._desk.z).value

    def _finer(self, quantity: Quantity) -> dict[str, float]:
        """New aims for the runs. Those with small parts stay, and the others share equally what error is left."""
        rel_error = self._rule.rel_error
        room = rel_error * abs(quantity.value)
        if quantity.error <= room:
            return {}
        reached = {name: run.estimate.rel_error for name, run in self._runs.items() if run.estimate and run.paths}
        movable = {name for name, error in reached.items() if 0 < error <= self._aims.get(name, rel_error)}
        vague = abs(quantity.value) < _ZERO_ERRORS * quantity.error
        if vague:
            movable = {name for name in movable if reached[name] > rel_error / _ZERO_PRECISION}
        sizes = sorted((abs(part), name) for name, part in quantity.parts.items() if name in movable)
        fixed = sum(part**2 for name, part in quantity.parts.items() if name not in movable)
        left = (_MARGIN * room) ** 2 - fixed if fixed < (_MARGIN * room) ** 2 else fixed
        aims = {}
        for place, (size, name) in enumerate(sizes):
            share = (left / (len(sizes) - place)) ** 0.5
            if size > share:
                aims[name] = reached[name] * max(float(share / size), 1 / (_VAGUE_GAIN if vague else _MOST_GAIN))
            left -= min(size, share) ** 2
        return aims

    def _report(self, name: str, quantity: Quantity) -> Answer:
        asked, runs, estimate = self._program.queries[name], self._runs, quantity.estimate()
        assert isinstance(asked, Calculation | Deferred)
        own_cautions = cautions.about_query(self._program, name)
        warnings = list(own_cautions)
        for each, run in runs.items():
            warnings += [f"`{each}`: " * (each != name) + text for text in run.warnings if text not in own_cautions]
        paths = self._probe_paths + sum(run.paths for run in runs.values())
        ending = _ENDINGS[max((_ENDINGS.index(run.ending) for run in runs.values()), default=0)]
        if quantity.error == math.inf:
            warnings.append("do not trust the value: it is undefined within the errors of the answers that it rests on")
        elif paths and abs(quantity.value) < _ZERO_ERRORS * quantity.error:
            warnings.append("the value cannot be told from 0, so no number of paths gives it a small relative error")
        elif estimate.rel_error > self._rule.rel_error and self._rule.paths is None and ending == "done":
            warnings.append("the value is less precise than was asked for, as the answers that it rests on are")
        reach = self._desk.z * float(quantity.error)
        bounds = (-reach, reach) if not quantity.value and 0 < reach < math.inf else None
        inputs = listing(asked.inputs) if asked.inputs else "the params"
        if isinstance(asked, Deferred):
            own = runs[name]
            at = ", ".join(f"{each} = {self._quantities[each]}" for each in asked.inputs)
            answer = replace(own, summary=f"{own.summary}; at {at}, with the error of {inputs}")
            estimate = replace(estimate, extras=own.estimate.extras if own.estimate else {})
            bounds = own.bounds if quantity.parts.keys() <= {name} else bounds
        else:
            methods = dict.fromkeys(run.method for run in runs.values() if run.method and (run.paths or not paths))
            answer = Answer(method="+".join(methods) or "exact", summary=f"a formula in {inputs}")
        return replace(answer, estimate=estimate, ending=ending, paths=paths, warnings=tuple(warnings), bounds=bounds)
