"""`Model.explain`: a query's derivation, as text, LaTeX, JSON, HTML or a picture."""

from __future__ import annotations

import math
import time
from contextlib import closing
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from lundberg.api.answer import carry_out
from lundberg.api.display.explain_latex import latex_document
from lundberg.api.display.explain_text import html_of, text_of
from lundberg.api.errors import Refused, TimeLimit, UsageError
from lundberg.api.names import require_tilt
from lundberg.api.queries.grounds import account, events_behind, with_values
from lundberg.compiler import pipeline
from lundberg.compiler.assumptions.ways import Vector
from lundberg.compiler.derivation.record import Derivation, Section, Sentence
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Program
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.execution.workers import Workers
from lundberg.runtime.spec import Estimate, OutOfTime

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNNING_SECONDS = 5  # the run only illustrates the derivation, so it must not hold it up
_QUICK = StoppingRule(rel_error=0.02)  # enough to set beside an asymptotic formula


class Explanation:
    """`derivation` is the record behind every form. The properties are those of the dominating piece."""

    def __init__(self, derivation: Derivation, problem: Problem | None) -> None:
        self.derivation = derivation
        self._problem = problem

    @property
    def tilt(self) -> Vector | None:
        return self.derivation.pieces[0].tilt if self.derivation.pieces else None

    @property
    def drift(self) -> Vector | None:
        """The walks' mean change in a unit of time, under the tilt."""
        return self.derivation.pieces[0].drift if self.derivation.pieces else None

    @property
    def tilted_model(self) -> str | None:
        return self.derivation.tilted_model

    def to_latex(self) -> str:
        return latex_document([self.derivation])

    def to_json(self) -> dict[str, object]:
        """Ready for `json.dumps`. A number that is not finite is None."""
        sections = [
            {"title": s.title, "blocks": [{"kind": type(b).__name__.lower(), **asdict(b)} for b in s.blocks]}
            for s in self.derivation.sections
        ]
        fields = {"tilt": self.tilt, "drift": self.drift, "sections": sections}
        return {key: _finite(value) for key, value in (asdict(self.derivation) | fields).items()}

    def plot(self) -> Figure:
        """The cumulant's curve for one walk; for two, its level sets and the target. Else raises `UsageError`."""
        from lundberg.api.display.explain_plot import derivation_figure

        if self._problem is None:
            raise UsageError(f"`{self.derivation.query}` has no event to draw")
        return derivation_figure(self.derivation, self._problem)

    def __str__(self) -> str:
        return text_of([self.derivation])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_of(self.derivation)


def explain(program: Program, query: str, tilt: ArrayLike | None) -> Explanation:
    own = require_tilt(program, tilt)
    if program.is_direct(query):
        return Explanation(*pipeline.explain_query(program, query, quick_estimate, own))
    lines, events = account(program, query), events_behind(program, query)
    found, problem = Derivation(query, "", (), "exact", ()), None
    if events:
        shown = events[-1]
        try:
            found, problem = pipeline.explain_query(with_values(program, shown), shown, quick_estimate, own)
        except (Refused, TimeLimit) as obstacle:
            found = replace(found, method=None, refused=isinstance(obstacle, Refused))
            lines.append(f"`{shown}` cannot be derived: {obstacle}.")
        else:
            lines.append(
                f"What follows is the derivation of `{shown}`." + " `--query` shows another's." * bool(events[1:])
            )
    sections = (Section("What it rests on", tuple(map(Sentence, lines))), *found.sections)
    question = Subject(program, quick_estimate).question(query)
    return Explanation(replace(found, query=query, question=question, sections=sections), problem)


def quick_estimate(plan: Plan) -> Estimate | None:
    try:
        with closing(Workers(1)) as crew:
            return carry_out(plan, _QUICK, 0, time.monotonic() + _RUNNING_SECONDS, crew, None).estimate
    except (OutOfTime, NotApplicable):
        return None


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
