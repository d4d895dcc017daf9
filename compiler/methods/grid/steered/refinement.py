"""Fits the cells, solves on finer and finer grids, and takes the limit.

The error has three parts: that of the limit, the share of the value that may lie past the cuts, and the blind spots.
A probability is solved for all starts at once, so its grids serve a sweep or a `solve` that moves only the start.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from lundberg.compiler.grid.mesh import Mesh
from lundberg.compiler.methods.grid.settling import Limit, Rung, limit_of, require_target, settle
from lundberg.compiler.methods.grid.steered import blind_spots
from lundberg.compiler.methods.grid.steered.chain import GridChain
from lundberg.compiler.methods.grid.steered.horizons import staged_views, with_horizon
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.compiler.methods.grid.steered.long_run import leaking, long_run, long_run_views
from lundberg.compiler.methods.grid.steered.payoffs import TimedPayoff
from lundberg.compiler.methods.grid.steered.pilot import FittedGrid, Look, fitted
from lundberg.compiler.methods.grid.steered.solutions import SMALLEST, Solution, first_passage
from lundberg.compiler.methods.grid.steered.variables import with_start_at_0
from lundberg.compiler.methods.grid.totals import table
from lundberg.compiler.plan import Budget, Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import count
from lundberg.runtime.spec import Computation, Estimate, Known

SOURCE = "Richardson's rule; Grassmann, Taksar and Heyman (1985)"
_PARTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)  # into which successive grids cut each coarse cell
_WORTH = 1.15  # a last grid, as fine as is allowed, must be this much finer than the one before
_CHEAP, _COSTLY = 450, 900  # states of grids that take hundredths of a second, and tenths
_HOPE = 5  # the error falls at best as this power of the states
_CUT_SAFETY = 10.0  # on the share of the value that seems to lie past the cuts
_CONVECTIVE, _FELT = 2.0, 1e-3  # errors are of first order from this Péclet number, in this share of the paths' visits
_ALL_POWERS, _EVEN_POWERS = (1, 2, 3, 4), (2, 4, 6, 8)
_MOSTLY_EVEN = (2, 4, 1, 3)  # steps that are narrower than a cell add a little of the first
_LOGGED = (2, 2, 4)  # on cells that widen with the distance, such steps add n^-2 log n
_DIVISOR = (2, 4)
_UNEVEN = 0.1  # by which the variance added to a sharp jump strays from its mean, over a few dozen cells
_ODD = 3.0  # on the error of a series that may lack a term, which at first order is this many times its last step


@dataclass(frozen=True)
class _Task:
    solve: Callable[[GridChain], Solution]
    look: Look
    timed: bool  # the value depends on how long the passages take, beyond their mean
    horizon: bool = False


@dataclass(frozen=True)
class _Solved:
    """One grid's answer."""

    mesh: Mesh
    solution: Solution
    beyond: float

    @property
    def rung(self) -> Rung:
        value, rounding = self.solution.value, self.solution.rounding
        if self.solution.signed:
            return Rung(self.mesh.parts, value, rounding * abs(value))
        return Rung(self.mesh.parts, math.log(abs(value)), rounding)


@dataclass(frozen=True)
class _Ladder:
    task: _Task
    fit: FittedGrid
    uneven: float  # the share of a grid's error that follows no series
    grids: list[_Solved]

    @property
    def rungs(self) -> list[Rung]:
        rungs = [grid.rung for grid in self.grids]
        errors = (abs(b.value - a.value) / ((b.cells / a.cells) ** 2 - 1) for a, b in pairwise(rungs))
        return [replace(r, noise=r.noise + self.uneven * e) for r, e in zip(rungs, [0.0, *errors], strict=True)]

    @property
    def powers(self) -> tuple[int, ...]:
        chain = self.fit.chain
        convective = chain.flows and self.fit.attention @ (chain.flowing("peclet") > _CONVECTIVE) > _FELT
        return _ALL_POWERS if self.task.timed and convective else _MOSTLY_EVEN

    @property
    def limit(self) -> Limit:
        """By the wary series, unless one that lacks the odd powers gets much further."""
        rungs = self.rungs
        wary = limit_of(rungs, self.powers)
        if singular := any(flow.singular for flow in self.fit.chain.flows):
            wary = replace(wary, error=_ODD * wary.error)
        bold = [_held_against(limit_of(rungs, _EVEN_POWERS), limit_of(rungs, _MOSTLY_EVEN))]
        if self.powers == _MOSTLY_EVEN and not singular:
            logged = limit_of(rungs, _LOGGED)
            if logged.error < wary.error:
                wary = replace(wary, error=max(wary.error, abs(wary.value - logged.value) + logged.error))
            bold += [replace(logged, error=_ODD * logged.error), self.ratio]
        return min(wary, *bold, key=lambda limit: limit.error) if wary.error < math.inf else wary

    @property
    def ratio(self) -> Limit:
        """Cells add to the variance of each jump, and the exponent of a rare value goes as one over that variance."""
        return _held_against(*(limit_of(self.rungs, powers, _DIVISOR) for powers in (_DIVISOR, (1, *_DIVISOR))))

    def relative(self, error: float) -> float:
        return error / abs(self.limit.value) if self.grids[-1].solution.signed else math.expm1(min(error, 9))

    def error(self, line: LineModel) -> float:
        last, limit = self.grids[-1], self.limit
        if limit.error == math.inf:
            return math.inf
        unseen = blind_spots.unseen(self.fit, line, last.mesh.parts, self.task.horizon, last.solution.chance)
        if line.reads_a_table:
            unseen += table.error_at(last.solution.chance, last.solution.value)
        if self.task.timed:
            moved = self.relative(abs(limit.value - last.rung.value))
            unseen += moved * blind_spots.drowned_noise(self.fit, last.mesh.parts)
        return self.relative(limit.error) + _CUT_SAFETY * last.beyond + unseen


def _held_against(bold: Limit, other: Limit) -> Limit:
    """With the error of a series that may lack a term which the other has."""
    return replace(bold, error=_ODD * bold.error + abs(bold.value - other.value))


def plan(problem: Problem, line: LineModel, most_states: int) -> Plan:
    budget, key = problem.budget, (with_start_at_0(problem.process, line.coordinate), problem.event, problem.request)
    kept = [] if line.opening else budget.shelf.take(key, list[_Ladder])
    for earlier in kept:
        if (ladder := _from_another_start(earlier, line)) and (error := ladder.error(line)) <= budget.rel_error:
            return _answer(ladder, line, error, budget)
    kept[:] = [ladder := _climbed(line, _task_of(problem), budget, most_states)]
    return _answer(ladder, line, ladder.error(line), budget)


def _task_of(problem: Problem) -> _Task:
    event = problem.event
    payoff = TimedPayoff.of(event) if event.value else None
    if problem.request == "exponent":
        return _Task(leaking, lambda chain: leaking(chain).views, timed=True)
    if event.long_run:
        return _Task(partial(long_run, payoff=payoff), partial(long_run_views, payoff=payoff), timed=False)
    if event.first > 0 or event.last < math.inf:
        return _Task(partial(with_horizon, payoff=payoff), partial(staged_views, payoff=payoff), True, True)
    solve = partial(first_passage, payoff=payoff)
    return _Task(solve, lambda chain: solve(chain).views, bool(payoff and payoff.timed))


def _climbed(line: LineModel, task: _Task, budget: Budget, most_states: int) -> _Ladder:
    fit = fitted(line, task.look, budget.deadline)
    blind_spots.require_wells_in_view(fit)
    ladder, piloted = _Ladder(task, fit, _UNEVEN * blind_spots.uneven_jumps(fit), []), task.solve(fit.chain)
    partition = fit.chain.landings.partition
    finest = (most_states // len(line.modes) - 2 * len(partition.marks) - 1) // (len(partition.edges) - 1)
    if not budget.alone and blind_spots.unseen(fit, line, finest, task.horizon, piloted.chance) > budget.rel_error:
        raise NotApplicable(f"much of the value comes from paths on which no density blurs `{line.name}`")

    def rungs() -> Iterator[Rung]:
        series = [parts for parts in _PARTS if parts <= max(finest, _PARTS[3])]
        series += [finest] * (_WORTH * series[-1] < finest < _PARTS[-1])
        for parts, following in pairwise([*series, 2 * series[-1]]):
            known = parts == fit.chain.mesh.parts
            chain = fit.chain if known else GridChain(line, fit.chain.landings, parts, budget.deadline)
            solution = piloted if known else task.solve(chain)
            beyond = float(fit.beyond.sum()) + sum(float(view.beyond(chain).sum()) for view in solution.views)
            ladder.grids.append(_Solved(chain.mesh, replace(solution, views=[], signed=piloted.signed), beyond))
            states, size = chain.size, chain.size * following / parts
            del chain, solution  # before the next, which is larger
            yield replace(ladder.rungs[-1], cheap=size < _CHEAP)
            error = ladder.relative(ladder.limit.error) + _CUT_SAFETY * beyond
            hopeless = len(ladder.grids) > 4 and error > budget.rel_error * (most_states / states) ** _HOPE
            hopeless &= not (fit.is_coarse and ladder.limit.error < math.inf)  # a ratio closes in late, and then fast
            enough = error < (0.9 if size > _COSTLY else 0.1) * budget.rel_error
            if (size > _CHEAP and enough) or (size > _COSTLY and hopeless and not budget.alone):
                return

    settle(rungs(), budget, ladder.powers, in_logs=not piloted.signed)
    return ladder


def _from_another_start(ladder: _Ladder, line: LineModel) -> _Ladder | None:
    chain, grids = ladder.fit.chain, []
    low, high = chain.mesh.points[chain.guards[:, 0]]
    ends = line.ends_at(chain.mesh.points[[0, -1]])
    if not ((low < line.start or ends[0]) and (line.start < high or ends[1])):
        return None
    for grid in ladder.grids:
        if grid.solution.curves is None:
            return None
        by_mode = grid.mesh.interpolated(grid.solution.curves.reshape(2, len(line.modes), -1), line.start)
        chance, hidden = (by_mode @ [mode.start for mode in line.modes]).tolist()
        if not chance > SMALLEST:
            return None
        grids.append(_Solved(grid.mesh, replace(grid.solution, value=chance, chance=chance), hidden / chance))
    return replace(ladder, grids=grids)


def _answer(ladder: _Ladder, line: LineModel, error: float, budget: Budget) -> Plan:
    warnings, limit, last = require_target(error, budget), ladder.limit, ladder.grids[-1]
    if last.solution.signed:
        log_value, sign = math.log(abs(limit.value)), limit.value
    else:
        log_value, sign = min(limit.value, 0.0 if last.solution.is_chance else math.inf), last.solution.value
    estimate = Estimate(log_value, error, 1 if sign > 0 else -1, warnings, last.solution.extras)
    low, high = last.mesh.points[[0, -1]]
    settled = f"{count(limit.grids, 'grid')} leave an error of {ladder.relative(limit.error):.1g}"
    findings = (
        Finding("grids settle", "holds", settled),
        Finding("truncation", "holds", f"a share of about {last.beyond:.1g} lies outside {low:.4g} to {high:.4g}"),
    )
    states = len(last.mesh) * len(line.modes)
    summary = f"a chain on grids of up to {states:,} states for `{line.name}`, extrapolated to cells of no width"
    return Plan("grid", summary, Computation(Known(estimate)), SOURCE, findings)
