"""Paths that follow a table of the chance itself, so that every route into a half-space gets its due.

A path looks up its cell, and makes a stride of moves by that cell's policy. The stride ends early where the state
changes, the gap strays from the cell or the table's row ends. The weight is the likelihood ratio of what was drawn, and
the importance is the table's chance, which is no mere bound: roulette and splitting mend what the table gets wrong.

Toward a union, a path follows one half-space, drawn in proportion to its chance, and counts only if it enters that one
first. Those events are disjoint, and each is as likely as not unless another half-space is likelier still.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.strata import Stratified
from lundberg.runtime.methods.tilt.martingales import BLOCK, impatience
from lundberg.runtime.methods.tilt.policy import Options, Policy, StateFlows
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.profiles import FAR, ChanceTable
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.bridge import square_roots
from lundberg.runtime.paths.watch import Watch

_COURSE, _IMPORTANCE, _ROW, _CELL, _STRIDE = range(5)  # rows of the memo
_LONGEST_STRIDE = 256  # moves, by when a look at the table costs next to nothing
_STRIDE_RATIO = 4  # between the strides of groups of paths: each group is a call, and each unused move a waste
_STEP_COST = 12  # in steps of a plain tilt, by which the stopping rule measures its budgets
_FEW_MOVES = 2048  # a call costs as much as this many moves


@dataclass(frozen=True)
class Course:
    """Toward one half-space, whose gap is `level − normal · walks − slope · t`."""

    normal: Floats
    slope: float
    level: float
    table: ChanceTable
    options: Options
    policy: Policy
    laws: tuple[Stratified, ...]
    flows: StateFlows | None  # None in discrete time
    watch: Watch
    patience: float  # without a horizon, the importance falls after this time, so that roulette ends old paths

    def look_ahead(self, paths: Paths, lanes: Ints) -> None:
        time = paths.time[lanes]
        gap = self._gap(paths.walks[:, lanes], time)
        row, cell, log_chance = self.table.locate(time, paths.states[0, lanes].astype(np.intp), gap)
        paths.memo[_IMPORTANCE, lanes] = log_chance + impatience(time, self.patience)
        paths.memo[_ROW, lanes], paths.memo[_CELL, lanes] = row, cell

    def stride(self, rng: Generator, paths: Paths, moves: int) -> Fates:
        options, lanes, numbers = self.options, np.arange(len(paths)), np.arange(moves)[:, None]
        state, row, cell = (x.astype(np.intp) for x in (paths.states[0], paths.memo[_ROW], paths.memo[_CELL]))
        chosen, rates = self.policy.draw(rng, cell, moves)
        chosen += state * options.weights.shape[1]

        # All is measured from the front that the table follows within a row.
        speed, tilt = self.table.speeds[row, state], self.policy.tilts.take(cell)
        gap = self._gap(paths.walks, paths.time) + speed * (paths.time - self.table.times.take(row))
        behind = self.table.knots.take(np.where(self.table.knots.take(cell) > -FAR, cell - 1, cell)) - gap
        ahead = self.table.knots.take(np.where(self.table.knots.take(cell + 1) < FAR, cell + 2, cell + 1)) - gap
        end = self.table.times.take(row + 1)
        if flows := self.flows:
            speed = speed - flows.speeds.take(state) - tilt * flows.variances.take(state)
            end = np.minimum(end, paths.time + _hold(flows, state, speed, behind, ahead))
            times = paths.time + rng.standard_exponential(chosen.shape).cumsum(axis=0) / self.policy.rates.take(cell)
        else:
            times = paths.time + numbers + 1
        strayed = speed * (times - paths.time) - options.middles.take(chosen).cumsum(axis=0)
        last = (options.destinations.take(chosen) != state) | (times >= end) | (strayed < behind) | (strayed > ahead)
        cut = last.any(axis=0)
        limit = np.where(cut, last.argmax(axis=0) + 1, moves)
        jumped = (numbers < limit) & (times <= end)

        jumps = self._jumps(rng, chosen, jumped)
        arrived = np.where(jumped[limit - 1, lanes], options.destinations.take(chosen[limit - 1, lanes]), state)
        states = np.vstack([state, np.where(numbers + 1 < limit, state, arrived)])[None]
        if flows:
            times = np.minimum(times, np.minimum(times[limit - 1, lanes], end))
        stretch = self._stretch(rng, paths, np.vstack([paths.time, times]), states, jumps, tilt)
        fates = self.watch.settle(rng, paths, stretch, limit)

        assert fates.place is not None
        jumped &= numbers + 1 <= fates.place
        paths.log_weight += np.log(np.where(jumped, options.weights.take(chosen) / rates, 1.0)).sum(axis=0)
        if flows:
            time = paths.time - stretch.time[0]
            paths.log_weight += (self.policy.rates.take(cell) - options.weights.sum(axis=1).take(state)) * time
            if flows.noise is not None:
                paths.log_weight -= self._noise_ratio(flows, state, tilt, time, stretch, paths, jumped)
        paths.memo[_STRIDE] = np.where(cut, (paths.memo[_STRIDE] + limit) / 2, paths.memo[_STRIDE] + moves)
        return fates

    def _gap(self, walks: Floats, time: Floats) -> Floats:
        return np.asarray(self.level - np.dot(self.normal, walks) - self.slope * time)

    def _jumps(self, rng: Generator, chosen: Ints, jumped: Bools) -> Floats:
        jumps, made = np.zeros((len(self.normal), chosen.size)), np.flatnonzero(jumped)
        options = chosen.take(made)
        laws = self.options.laws.take(options)
        for law in np.flatnonzero(np.bincount(laws)).tolist():
            own = np.flatnonzero(laws == law)
            drawn = self.laws[law].draw(rng, self.options.strata.take(options.take(own)))
            for walk, values in zip(jumps, drawn, strict=True):
                walk[made.take(own)] = values
        return jumps.reshape(-1, *chosen.shape)

    def _stretch(
        self, rng: Generator, paths: Paths, time: Floats, states: Ints, jumps: Floats, tilt: Floats
    ) -> Stretch:
        flows, state, start = self.flows, states[0, 0], paths.walks[:, None]
        if flows is None:
            return Stretch(time, states, np.concatenate([start, jumps], axis=1).cumsum(axis=1))
        stays, noise = np.diff(time, axis=0), None
        flow = flows.drift[:, None, state] * stays
        if flows.noise is not None:
            noise = flows.noise[:, :, None, state]
            flow += np.einsum("wvkn,v,n->wkn", noise, self.normal, tilt) * stays
            shocks = rng.standard_normal(flow.shape) * np.sqrt(stays)
            flow += np.einsum("wvn,vkn->wkn", square_roots(flows.noise)[:, :, state], shocks)
        walks = np.concatenate([start, flow + jumps], axis=1).cumsum(axis=1)
        return Stretch(time, states, walks, walks[:, :-1] + flow, noise)

    def _noise_ratio(
        self, flows: StateFlows, state: Ints, tilt: Floats, time: Floats, stretch: Stretch, paths: Paths, jumped: Bools
    ) -> Floats:
        """Girsanov's log likelihood ratio. The flows are added up themselves, as a large jump would drown them."""
        assert stretch.flowed is not None
        made, lanes = jumped.sum(axis=0), np.arange(len(paths))
        flow = ((stretch.flowed - stretch.walks[:, :-1]) * jumped).sum(axis=1)
        flow += paths.walks - stretch.walks[:, made, lanes] - flows.drift[:, state] * time
        return np.asarray(tilt * (np.dot(self.normal, flow) - tilt * flows.variances.take(state) * time / 2))


def _hold(flows: StateFlows, state: Ints, speed: Floats, behind: Floats, ahead: Floats) -> Floats:
    """About the time in which the flow leaves the cell's neighbours."""
    with np.errstate(divide="ignore", over="ignore"):
        drifting = np.abs(np.where(speed > 0, ahead, behind) / speed)
        diffusing = np.square(np.minimum(ahead, -behind)) / flows.variances.take(state)
    return np.fmax(np.fmin(drifting, diffusing), flows.shortest_hold)


@dataclass(frozen=True)
class Guided:
    """A path's course and first state are drawn together, with the probabilities `chosen` (courses, states)."""

    courses: tuple[Course, ...]
    origin: Floats
    chosen: Floats
    log_start: Floats
    observed: bool = False

    def start(self, rng: Generator, count: int) -> Paths:
        course, state = np.divmod(rng.choice(self.chosen.size, count, p=self.chosen.ravel()), len(self.log_start))
        paths = Paths.at_start(state[None].astype(np.float64), self.origin, _STRIDE + 1)
        paths.log_weight = self.log_start[state] - np.log(self.chosen[course, state])
        paths.memo[_COURSE], paths.memo[_STRIDE] = course, 1
        self._look_ahead(paths)
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        hit, lost, steps = np.empty(len(paths), np.bool_), np.empty(len(paths), np.bool_), 0
        stretches: list[tuple[Ints | slice, Stretch]] = []
        wanted = np.clip(paths.memo[_STRIDE], min(_FEW_MOVES / len(paths), _LONGEST_STRIDE), _LONGEST_STRIDE)
        powers = np.rint(np.log(wanted) / np.log(_STRIDE_RATIO)).clip(0).astype(np.intp)
        groups = powers * len(self.courses) + paths.memo[_COURSE].astype(np.intp)
        for group in np.flatnonzero(np.bincount(groups)).tolist():
            power, course = divmod(group, len(self.courses))
            members, moves = np.flatnonzero(groups == group), _STRIDE_RATIO**power
            for lanes in np.array_split(members, max(1, round(len(members) * moves / BLOCK))):
                part = paths.take(lanes)
                fates = self.courses[course].stride(rng, part, moves)
                paths.put(lanes, part)
                paths.memo[_STRIDE, lanes] = part.memo[_STRIDE]
                hit[lanes], lost[lanes], steps = fates.hit, fates.lost, steps + fates.steps
                if self.observed:
                    stretches += [(lanes, stretch) for _, stretch in fates.stretches]
        self._look_ahead(paths)
        return Fates(hit, lost, _STEP_COST * steps, stretches=stretches)

    def log_importance(self, paths: Paths) -> Floats:
        return np.asarray(paths.memo[_IMPORTANCE])

    def value(self, paths: Paths) -> Floats | None:
        return self.courses[0].watch.value(paths)

    def for_an_observer(self) -> Guided:
        return replace(self, observed=True)

    def _look_ahead(self, paths: Paths) -> None:
        for number, course in enumerate(self.courses):
            course.look_ahead(paths, np.flatnonzero(paths.memo[_COURSE] == number))
