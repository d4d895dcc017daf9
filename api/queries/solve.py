"""`solve(q == level, param)`: the root of log q − log level, starting from that of the asymptotic formula."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import Decimal

import numpy as np

from lundberg.api.answer import Answer
from lundberg.api.boundary import public_errors
from lundberg.api.errors import ModelError, NoSolution, Refused, TimeLimit
from lundberg.api.queries.counts import takes_whole_values
from lundberg.api.queries.desk import Ask, Desk
from lundberg.api.queries.logbook import Logbook, Trial
from lundberg.api.queries.roots import NoCrossing, Point, Root, RootSearch
from lundberg.api.writing.digits import brief, rounded
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.plan import Plan
from lundberg.compiler.program import Program, Solve
from lundberg.runtime.execution.driver import Ending, StoppingRule
from lundberg.runtime.spec import Computation, Estimate, OutOfTime

_CLOSE_ENOUGH = 0.02  # in logs; the asymptotic formula is only a guess, so a finer root of it is wasted
_MOST_GUIDING_PLANS = 20  # a guess should cost less than the search that it shortens
_GUIDING_NOISE = 0.05  # those plans are seldom run
_REACH, _MEAN_REACH = 0.5, 0.2  # in logs, over which a query is nearly straight; a mean's log bends sooner
_EXACT = 1e-6  # a solver's error below this is not treated as noise
_SAME_ERRORS, _ROUNDING = 4, 1e-12  # values this close are the same; wide, as many are compared


class Inversion:
    def __init__(self, program: Program, asked: Solve, rule: StoppingRule, seed: int, desk: Desk, ask: Ask) -> None:
        self._program, self._asked, self._rule, self._seed = program, asked, rule, seed
        self._desk, self._ask, self._z = desk, ask, desk.z
        self._start = float(program.params[asked.param])
        self._whole = takes_whole_values(program, asked.query, asked.param)
        self._plans = {self._start: desk.plan(program, asked.query, seed)} if program.is_direct(asked.query) else {}
        chance = program.is_probability(asked.query)
        # A probability near 1 has little room above it.
        self._reach = min(_REACH, -asked.log_level / 2 or _REACH) if chance else _MEAN_REACH
        self._logbook = Logbook(asked.param, 2 * self._reach, chance, desk.deadline)

    def answer(self) -> Answer:
        asked = self._asked
        if self._program.is_probability(asked.query) and asked.log_level > 0:
            raise NoSolution(f"no value of `{asked.param}` gives a probability of {brief(asked.log_level)}")
        if not math.isfinite(self._start):
            raise Refused(f"the search starts at the value of `{asked.param}`, so give it a finite one")
        search = RootSearch(self._value, self._rule.rel_error, self._reach, self._whole)
        try:
            root = search.root(*self._guess())
            if self._moves_in_whole_steps(search, root):
                self._whole, search = True, RootSearch(self._value, self._rule.rel_error, self._reach, True)
                root = search.root(round(root.x))
            return self._report(root)
        except NoCrossing as failure:
            raise NoSolution("; ".join([self._no_crossing(failure.tried), *self._troubles(failure.tried)])) from None
        except (OutOfTime, TimeLimit):
            if not (search.so_far or search.bracket):
                raise TimeLimit(self._too_late(search.tried)) from None
            return self._unfinished(search, "out_of_time")
        except KeyboardInterrupt:
            if not (search.so_far or search.bracket):
                raise
            return self._unfinished(search, "interrupted")

    def _moves_in_whole_steps(self, search: RootSearch, root: Root) -> bool:
        """Whether the query is flat between the whole values round the root, as when the param bounds a count."""
        if self._whole or not self._start.is_integer() or (root.settled and not root.jump):
            return False
        middle = round(root.x)
        rise = root.jump[0].y - root.jump[1].y if root.jump else root.slope
        return all(search.is_flat(low + 0.01, low + 0.99, rise) for low in (middle - 1, middle))

    def _program_at(self, x: float) -> Program:
        with public_errors():
            return with_params(self._program, {self._asked.param: x})

    def _plan(self, x: float, noise: float) -> Plan | None:
        """A sampler is chosen for the run at hand, as the root's finer error would send a pilot after costly rivals."""
        if x not in self._plans:
            wanted = None if isinstance(self._plans[self._start].spec, Computation) else noise
            try:
                with public_errors():
                    program = self._program_at(int(x) if self._whole else x)
                    self._plans[x] = self._desk.plan(program, self._asked.query, self._seed, wanted)
            except ModelError:
                return None
            except Refused as refusal:
                self._logbook.refusals[x] = str(refusal)
                return None
        return self._plans[x]

    def _guess(self) -> tuple[float, float | None]:
        """The root of the asymptotic formula and its slope, which cost plans but no paths."""
        first = self._plans.get(self._start)
        if first is None or isinstance(first.spec, Computation) or first.log_asymptote is None:
            return self._start, None

        def asymptote(x: float, *_: object) -> Point | None:
            plan = self._plan(x, _GUIDING_NOISE) if len(self._plans) < _MOST_GUIDING_PLANS else None
            if plan is None or plan.log_asymptote is None:
                return None
            y = plan.log_asymptote - self._asked.log_level
            return Point(x, y if abs(y) > _CLOSE_ENOUGH else 0.0)

        search = RootSearch(asymptote, self._rule.rel_error, _REACH, self._whole)
        try:
            search.root(self._start)
        except NoCrossing:
            if search.bracket is None:
                return self._start, None
        best = min(search.tried, key=lambda point: abs(point.y))
        return best.x, search.slope_near(best) if len(search.tried) > 1 else None

    def _value(self, x: float, noise: float, rough: bool) -> Point | None:
        trials, rule = self._logbook.trials, replace(self._rule, rel_error=noise, rough=rough)
        seed = int(np.random.SeedSequence([self._seed, len(trials)]).generate_state(1, np.uint64)[0])
        plan = self._plan(x, noise) if self._plans else None
        answer = self._desk.run(plan, rule, seed) if plan else None if self._plans else self._compose(x, rule, seed)
        if answer is None:
            return None
        estimate = answer.estimate
        y = math.nan if not estimate else estimate.log_value - self._asked.log_level if estimate.sign > 0 else -math.inf
        trials.append(Trial(x, y, plan, answer, rough))
        if answer.ending != "done":
            raise KeyboardInterrupt if answer.ending == "interrupted" else OutOfTime
        if estimate is None or estimate.rel_error == math.inf:
            raise Refused(f"too few paths hit at {self._asked.param} = {x:.6g} to steer the search; allow more paths")
        return Point(x, y, estimate.rel_error if answer.paths or estimate.rel_error > _EXACT else 0.0)

    def _compose(self, x: float, rule: StoppingRule, seed: int) -> Answer | None:
        """For a query that rests on others, and so has no plan."""
        try:
            return self._ask(self._program_at(int(x) if self._whole else x), self._asked.query, rule, seed, self._desk)
        except (ModelError, Refused) as error:
            if x == self._start:
                raise
            if isinstance(error, Refused):
                self._logbook.refusals[x] = str(error)
            return None

    def _report(self, root: Root) -> Answer:
        answer = self._answer_near(root.x)
        if root.jump:
            return self._report_jump(answer, root.x, *sorted(root.jump, key=lambda point: point.y))
        if self._whole:
            safe = math.ceil if root.slope < 0 else math.floor  # toward the side where the query is below the level
            x, low, high = (safe(root.x + side * self._z * root.error) for side in (0, -1, 1))
            return replace(answer, estimate=_signed(x, (high - low) / 2 / self._z), bounds=(low, high))
        numerical = answer.estimate.rel_error / abs(root.slope) if answer.estimate and not answer.paths else 0.0
        estimate = _signed(root.x, max(root.error, numerical))
        if self._rule.paths is None and estimate.rel_error > self._rule.rel_error:
            answer = replace(answer, warnings=(*answer.warnings, "the root is less precise than was asked for"))
        return replace(answer, estimate=estimate)

    def _report_jump(self, answer: Answer, x: float, below: Point, above: Point) -> Answer:
        asked = self._asked
        low, high = (brief(point.y + asked.log_level) for point in (below, above))
        if self._whole:
            detail = f"; {asked.query} is {low} there and {high} at {above.x:.0f}"
            return replace(answer, estimate=_signed(below.x, 0.0), summary=answer.summary + detail)
        detail = f"jumps from {high} to {low} here"
        for here, beside, own, other in ((below, above, low, high), (above, below, high, low)):
            if here.x == x:
                detail = f"is {own} here and {other} just {'above' if beside.x > x else 'below'}"
        warning = f"no value of `{asked.param}` gives the level itself: `{asked.query}` {detail}"
        error = 0.0 if x in (below.x, above.x) else abs(below.x - above.x) / 2
        return replace(answer, estimate=_signed(x, error), warnings=(*answer.warnings, warning))

    def _unfinished(self, search: RootSearch, ending: Ending) -> Answer:
        if search.so_far:
            return replace(self._report(search.so_far), ending=ending)
        assert search.bracket
        a, b = search.bracket
        x = a.x + (b.x - a.x) * (0.5 if math.isinf(a.y - b.y) else a.y / (a.y - b.y))
        x = round(x, 0 if self._whole else 1 - math.floor(math.log10(abs(b.x - a.x))))
        estimate = _signed(x, abs(b.x - a.x) / 2)
        return replace(self._answer_near(x), estimate=estimate, bounds=(min(a.x, b.x), max(a.x, b.x)), ending=ending)

    def _answer_near(self, x: float) -> Answer:
        """The nearest run's method and diagnostics, with the paths of all runs and the warnings that bear on x."""
        nearest, trials = self._logbook.nearest(x).answer, self._logbook.trials
        asked, paths = self._asked, sum(trial.answer.paths for trial in trials)
        aim = f"the whole {asked.param} at which {asked.query} is just at or below" if self._whole else None
        aim = aim or f"the {asked.param} at which {asked.query} is"
        summary = f"{aim} {brief(asked.log_level)}, from {len(trials)} values of it: {nearest.summary}"
        return replace(nearest, summary=summary, paths=paths, log_asymptote=None, warnings=self._logbook.warnings(x))

    def _no_crossing(self, tried: list[Point]) -> str:
        asked = self._asked
        nearest = min(tried, key=lambda point: abs(point.y))
        low, high = (_short(end(point.x for point in tried)) for end in (min, max))
        level, value = brief(asked.log_level), brief(nearest.y + asked.log_level)
        if len(tried) > 2 and not nearest.is_root and all(_same(point, nearest) for point in tried):
            return f"`{asked.query}` stays at {value} as `{asked.param}` goes from {low} to {high}"
        if nearest.is_root:
            return f"`{asked.query}` is near {level} but hardly moves with `{asked.param}`, so no one value stands out"
        return (
            f"no value of `{asked.param}` was found at which `{asked.query}` is {level}: from {low} to {high} "
            f"the nearest it comes is {value}, at {_short(nearest.x)}"
        )

    def _troubles(self, tried: list[Point]) -> list[str]:
        """What may have kept a search from its root."""
        x = min(tried, key=lambda point: abs(point.y)).x
        return list(dict.fromkeys([*self._logbook.warnings(x), *self._logbook.refusal(x, math.inf)]))

    def _too_late(self, tried: list[Point]) -> str:
        asked, nearest = self._asked, min(tried, key=lambda point: abs(point.y), default=None)
        found = nearest and f"; `{asked.query}` was {brief(nearest.y + asked.log_level)} at {_short(nearest.x)}"
        return f"time ran out before the search had crossed the level{found or ''}; allow more seconds"


def _signed(x: float, error: float) -> Estimate:
    if not x:
        return Estimate(-math.inf, math.inf if error else 0.0)
    return Estimate(math.log(abs(x)), error / abs(x), 1 if x > 0 else -1)


def _short(x: float) -> str:
    return rounded(Decimal(f"{x:.4g}"), None)


def _same(a: Point, b: Point) -> bool:
    return a.y == b.y or abs(a.y - b.y) <= _SAME_ERRORS * math.hypot(a.noise, b.noise) + _ROUNDING
