"""Two ways to read log |q| at several places on a line, with the covariance of the readings.

With common random numbers the noise of neighbouring places cancels, as long as their paths stay in step. Roulette,
splitting and paths of random length put them out of step, so a short trial decides which gauge is used.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Protocol

import numpy as np

from lundberg.api.answer import Answer
from lundberg.api.queries.elasticity.line import ParamLine
from lundberg.runtime.execution import weights
from lundberg.runtime.execution.chunks import Stage
from lundberg.runtime.execution.driver import StoppingRule
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Estimate, Sampler, Simulation

_ROUNDING = 2e-14  # of a computed logarithm
_FIRST_ERROR = 0.05  # of a first reading, which only has to show the slope's size
_VAGUE = 0.3  # a value with a larger relative error has no logarithm to speak of
_GROUPS = 32  # independent sets of paths, whose scatter gives the covariance
_LEAST_ROOTS, _LEAST_HITS = 2048, 400  # at each place, for the groups' means to be about normal
_LARGEST_CHUNK = 4096  # roots that all start at once; later ones would start out of step
_TRIAL_ROOTS, _IN_STEP = 512, 0.5  # the correlation from which common numbers repay their smaller chunks


class Gauge(Protocol):
    manner: str

    def has_value(self, offset: float, looseness: float) -> bool:
        """Runs the query there, unless it has been. The error may be `looseness` times that of the other places."""

    def read(self, offsets: Sequence[float]) -> tuple[Floats, Floats]:
        """The logs, and their covariance."""

    def sharpen(self, offsets: Sequence[float], gain: float) -> None:
        """From now on, has errors this many times smaller than it has at these places."""

    def warnings(self, offset: float) -> tuple[str, ...]: ...


def gauge_for(line: ParamLine, base: Answer, rule: StoppingRule, step: float) -> Gauge:
    event = line.program.queries[line.query]
    if base.diagnostics and isinstance(event, Event) and math.isfinite(event.last) and _stay_in_step(line, step):
        needed = _LEAST_HITS * base.paths / base.diagnostics.effective_hits
        return _Common(line, base, rule.paths or max(_LEAST_ROOTS, min(math.ceil(needed), base.paths)))
    return _Separate(line, base, replace(rule, rel_error=_FIRST_ERROR if base.paths else rule.rel_error, rough=True))


def _usable(line: ParamLine, offset: float, estimate: Estimate | None, base: Answer) -> bool:
    known = estimate and math.isfinite(estimate.log_value) and estimate.rel_error < _VAGUE
    if known and estimate and base.estimate and estimate.sign == base.estimate.sign:
        return True
    line.fail(offset, "the value is 0 or infinite, has the other sign, or rests on too few hits")
    return False


def _noise(estimate: Estimate) -> float:
    return max(estimate.rel_error, _ROUNDING * max(1.0, abs(estimate.log_value)))


class _Separate:
    """An independent run or computation at each place."""

    manner = "independent runs"

    def __init__(self, line: ParamLine, base: Answer, rule: StoppingRule) -> None:
        self._line, self._base, self._rule = line, base, rule
        self._answers: dict[float, tuple[float, Answer | None]] = {0.0: (math.inf, base)}  # with the error aimed at

    def has_value(self, offset: float, looseness: float) -> bool:
        aim = self._rule.rel_error * looseness
        aimed, answer = self._answers.get(offset, (math.inf, None))
        # The query's own run may enter a formula beside its elasticity, so it must not carry weight in that.
        good = answer and answer.estimate and (not answer.paths or (offset and answer.estimate.rel_error <= aim))
        if aim < aimed and not good and (aimed == math.inf or self._rule.paths is None):
            answer = self._line.answer_at(offset, replace(self._rule, rel_error=aim))
            self._answers[offset] = aim, answer
        return answer is not None and _usable(self._line, offset, answer.estimate, self._base)

    def read(self, offsets: Sequence[float]) -> tuple[Floats, Floats]:
        estimates = [self._estimate(offset) for offset in offsets]
        return np.array([e.log_value for e in estimates]), np.diag([_noise(e) ** 2 for e in estimates])

    def sharpen(self, offsets: Sequence[float], gain: float) -> None:
        reached = math.sqrt(np.mean([self._estimate(offset).rel_error ** 2 for offset in offsets]))
        self._rule = replace(self._rule, rel_error=min(reached or math.inf, self._rule.rel_error) / gain)

    def warnings(self, offset: float) -> tuple[str, ...]:
        answer = self._answers[offset][1]
        return answer.warnings if answer else ()

    def _estimate(self, offset: float) -> Estimate:
        answer = self._answers[offset][1]
        assert answer and answer.estimate
        return answer.estimate


@dataclass
class _Place:
    groups: list[Tally] = field(default_factory=lambda: [Tally()] * _GROUPS)
    stages: int = 0

    @property
    def tally(self) -> Tally:
        return reduce(Tally.merge, self.groups)


class _Common:
    """The same chunks, and so the same random numbers, at each place. It is honest however well they stay in step."""

    manner = "common random numbers"

    def __init__(self, line: ParamLine, base: Answer, roots: int) -> None:
        self._line, self._base, self._seed = line, base, line.new_seed()
        self._computed = _Separate(line, base, StoppingRule())
        self._stages: list[Stage] = []
        self._places: dict[float, _Place] = {}
        self._add_stage(roots)

    def has_value(self, offset: float, looseness: float) -> bool:
        line = self._line
        if (sampler := _sampler(line, offset)) is None:
            return self._computed.has_value(offset, looseness)
        place = self._places.setdefault(offset, _Place())
        for stage in self._stages[place.stages :]:
            groups = list(place.groups)
            with closing(line.desk.crew.run(sampler, stage, line.desk.deadline)) as tallies:
                for number, tally in enumerate(tallies):
                    groups[number % _GROUPS] = groups[number % _GROUPS].merge(tally)
            place.groups, place.stages, line.paths = groups, place.stages + 1, line.paths + stage.roots
            if line.desk.observe:
                line.desk.observe(place.tally, sum(each.roots for each in self._stages))
        return _usable(line, offset, place.tally.estimate(), self._base)

    def read(self, offsets: Sequence[float]) -> tuple[Floats, Floats]:
        logs, own, influences = np.empty(len(offsets)), np.empty(len(offsets)), np.zeros((len(offsets), _GROUPS))
        for row, offset in enumerate(offsets):
            if offset not in self._places:
                (logs[row],), ((own[row],),) = self._computed.read([offset])
                continue
            place = self._places[offset]
            estimate = place.tally.estimate()
            assert estimate
            logs[row], influences[row] = estimate.log_value, _influences(place.groups)
            own[row] = _noise(replace(estimate, rel_error=0.0)) ** 2
        if np.ptp(logs) <= math.sqrt(own.max()):
            # n paths that do not feel the param leave room for one in n that does.
            own += max(1.5 / place.tally.effective_hits for place in self._places.values()) ** 2
        # The factor is the variance of Student's t, as the covariance is itself estimated.
        return logs, influences @ influences.T * _GROUPS / (_GROUPS - 3) + np.diag(own)

    def sharpen(self, offsets: Sequence[float], gain: float) -> None:
        self._add_stage(math.ceil((gain**2 - 1) * sum(stage.roots for stage in self._stages)))

    def warnings(self, offset: float) -> tuple[str, ...]:
        if offset not in self._places:
            return self._computed.warnings(offset)
        tally, plan = self._places[offset].tally, self._line.plan_at(offset)
        return (*(plan.warnings if plan else ()), *weights.warnings(tally, weights.diagnose(tally)))

    def _add_stage(self, roots: int) -> None:
        count = _GROUPS * math.ceil(roots / _GROUPS / _LARGEST_CHUNK)
        first = sum(stage.count for stage in self._stages)
        self._stages.append(Stage(self._seed, first, count, max(roots, count)))


def _influences(groups: list[Tally]) -> Floats:
    """Each group's share of the numerator, less its share of the denominator."""
    log_scales = np.array([group.log_scale for group in groups])
    totals = np.array([group.total for group in groups]) * np.exp(log_scales - log_scales.max())
    above, below = totals, np.array([float(group.roots) for group in groups])
    if any(group.ratio for group in groups):
        above, below = totals * [group.ratio.mean if group.ratio else 0.0 for group in groups], totals
    return np.asarray(above / above.sum() - below / below.sum())


def _sampler(line: ParamLine, offset: float) -> Sampler | None:
    plan = line.plan_at(offset)
    return plan.spec.sampler if plan and isinstance(plan.spec, Simulation) else None


def _stay_in_step(line: ParamLine, step: float) -> bool:
    samplers = [sampler for offset in (-step, step) if (sampler := _sampler(line, offset))]
    samplers += [sampler for _ in samplers[:1] if len(samplers) == 1 and (sampler := _sampler(line, 0.0))]
    if len(samplers) < 2:
        return False
    seed, rows = line.new_seed(), []
    for sampler in samplers:
        batch = sampler.sample(np.random.default_rng(seed), _TRIAL_ROOTS, line.desk.deadline)
        line.paths += _TRIAL_ROOTS
        if (top := batch.log_weights.max()) == -np.inf:
            return False
        sizes = np.exp(batch.log_weights - top)
        if batch.values is not None:
            values = np.where(sizes > 0, batch.values, 0.0)
            rows.append(sizes * (values - np.average(values, weights=sizes)))
        else:
            rows.append(sizes - sizes.mean())
    return bool(rows[0] @ rows[1] > _IN_STEP * np.linalg.norm(rows[0]) * np.linalg.norm(rows[1]))
