"""Moves a block of paths by a process's own rules, until a watch says that they are done.

Paths are moved several times before the watch looks, so some run on past their end, where the rules need not make
sense. A fault therefore ends the stretch, and is reported only if a path that was still going had it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Const
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.bridge import square_roots
from lundberg.runtime.paths.doubts import Doubt, checked, narrowed
from lundberg.runtime.paths.drift import stacked
from lundberg.runtime.paths.flow import Flow, Glide
from lundberg.runtime.paths.jumps import Jumps
from lundberg.runtime.paths.origins import Origins
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import ModelFault


@dataclass(frozen=True)
class _Flight:
    """A flow that has ended, and the jump that is due."""

    end: Frame
    noise: Floats | None
    ceiling: Floats
    rang: Bools
    rates: Floats  # at the flow's start
    log_ratio: Floats | float  # of the waiting time


@dataclass
class _Trail:
    points: list[Frame]
    flights: list[_Flight] = field(default_factory=list)
    log_ratio: Floats | float = 0.0

    def add(self, point: Frame, log_ratio: Floats | float) -> None:
        self.points.append(point)
        self.log_ratio = self.log_ratio + log_ratio

    def stretch(self) -> Stretch:
        noises = [flight.noise for flight in self.flights if flight.noise is not None]
        return Stretch(
            time=np.array([point.time for point in self.points]),
            states=np.stack([point.states for point in self.points], axis=1),
            walks=np.stack([point.walks for point in self.points], axis=1),
            flowed=np.stack([flight.end.walks for flight in self.flights], axis=1) if self.flights else None,
            noise=np.stack(noises, axis=2) if noises else None,
        )


@dataclass(frozen=True)
class Interpreter:
    """`least_rate` adds events that do nothing, so that no move in continuous time is very long."""

    start: Origins
    jumps: Jumps
    flow: Flow | None  # None in discrete time
    scales: Floats
    independent: bool  # the moves are independent and have one law
    least_rate: float = 0.0
    far_waits: Drawer | None = None  # standard exponential draws, and their log likelihood ratios

    def advance(self, rng: Generator, paths: Paths, watch: Watch, moves: int) -> Fates:
        """Makes up to that many moves in place."""
        if self.independent and moves > 1:
            return watch.settle(rng, paths, self._all_at_once(rng, paths, moves))
        trail = _Trail([self._frame(paths)])
        try:
            for _ in range(moves):
                self._move(rng, trail)
        except Doubt as doubt:
            return self._settle_doubt(rng, paths, watch, trail, doubt)
        paths.log_weight = paths.log_weight + trail.log_ratio
        return watch.settle(rng, paths, trail.stretch())

    def _frame(self, paths: Paths) -> Frame:
        return Frame(paths.states, paths.walks, paths.time, walk_scales=self.scales)

    def _move(self, rng: Generator, trail: _Trail) -> None:
        frame = trail.points[-1]
        lanes = np.arange(frame.states.shape[1])
        if self.flow is None:
            trail.add(*self.jumps.step(rng, frame, lanes))
        else:
            trail.flights.append(self._fly(rng, self.flow, frame, lanes))
            landed, log_ratio = self._land(rng, trail.flights[-1], trail.flights[-1].rang)
            trail.add(landed, log_ratio + trail.flights[-1].log_ratio)

    def _fly(self, rng: Generator, flow: Flow, frame: Frame, lanes: Ints) -> _Flight:
        rates = self.jumps.rates(frame, lanes)

        def plan(part: Frame, count: int) -> Glide:
            own = rates if count == len(lanes) else self.jumps.rates(part, lanes[:count])
            return flow.plan(part, np.maximum(own.sum(axis=0), self.least_rate))

        leg = checked(plan, frame, lanes)
        ceiling = np.maximum(leg.ceiling, self.least_rate)
        log_ratio: Floats | float = 0.0
        if self.far_waits:
            wait, log_ratio = self.far_waits.draw(rng, self.jumps.situated(frame, lanes), len(lanes))
        else:
            wait = rng.standard_exponential(len(lanes))
        with np.errstate(divide="ignore"):
            wait = wait / ceiling
        duration = np.minimum(wait, leg.length)
        end, noise = flow.after(leg, duration), None
        if flow.process.noise is not None:
            noise = checked(self._covariance, flow.drift.frame(frame.states, (leg.start + end) / 2), lanes)
            shocks = rng.standard_normal(frame.walks.shape) * np.sqrt(duration)
            end[:-1] += (square_roots(noise[:, :, None])[:, :, 0] * shocks).sum(axis=1)
        return _Flight(flow.drift.frame(frame.states, end), noise, ceiling, wait < leg.length, rates, log_ratio)

    def _covariance(self, frame: Frame, count: int) -> Floats:
        process = self.jumps.process
        assert process.noise is not None
        entries, size = tuple(entry for row in process.noise for entry in row), len(process.walks)
        constant = all(isinstance(entry, Const) for entry in entries)
        covariance = stacked(entries, frame, 1 if constant else count).reshape(size, size, -1)
        valid = np.isfinite(covariance).all(axis=(1, 2)) & (np.einsum("iin->in", covariance) >= 0).all(axis=1)
        if not valid.all():
            walk = process.walks[int(valid.argmin())]
            hint = "its variance must be a finite number, 0 or more, in every state"
            raise ModelFault(walk.site, f"the noise of `{walk.name}` is not valid on some path", hint)
        return covariance

    def _land(self, rng: Generator, flight: _Flight, due: Bools) -> tuple[Frame, Floats | float]:
        assert self.flow is not None
        rates, lanes = flight.rates * due, np.arange(len(due))
        if self.flow.thinned and due.any():
            rates[:, due] = self.jumps.rates(narrowed(flight.end, lanes[due]), lanes[due])
        chosen, log_ratio = self.jumps.choose(rng, rates, flight.ceiling)
        landed, drawn_ratio = self.jumps.jump(rng, chosen, flight.end, lanes)
        return landed, log_ratio + drawn_ratio

    def _settle_doubt(self, rng: Generator, paths: Paths, watch: Watch, trail: _Trail, doubt: Doubt) -> Fates:
        """Ends the stretch just before the fault. The draws that are thrown away belong to no finished move."""
        in_flight, met = len(trail.flights) == len(trail.points), paths.met.copy()
        if in_flight:
            trail.add(trail.flights[-1].end, trail.flights[-1].log_ratio)
        paths.log_weight = paths.log_weight + trail.log_ratio
        fates = watch.settle(rng, paths, trail.stretch())
        going = ~(fates.hit | fates.lost) & (paths.met == met)
        doubt.confirm(going)
        if in_flight:
            try:
                landed, log_ratio = self._land(rng, trail.flights[-1], trail.flights[-1].rang & going)
            except Doubt as second:
                raise second.fault from None
            paths.states[:, going], paths.walks[:, going] = landed.states[:, going], landed.walks[:, going]
            paths.log_weight += log_ratio
        return fates

    def _all_at_once(self, rng: Generator, paths: Paths, moves: int) -> Stretch:
        """Draws every move from the origin, side by side, and adds them up."""
        count, size = len(paths), len(paths.walks)
        origin = Paths.at_start(np.zeros((len(paths.states), moves * count)), np.zeros(size))
        trail = _Trail([self._frame(origin)])
        try:
            self._move(rng, trail)
        except Doubt as doubt:
            raise doubt.fault from None
        if self.jumps.least_share:
            paths.log_weight += np.broadcast_to(trail.log_ratio, moves * count).reshape(moves, count).sum(axis=0)
        steps = trail.points[1].walks.reshape(size, moves, count)
        walks = np.concatenate([paths.walks[:, None], steps], axis=1).cumsum(axis=1)
        time = np.vstack([paths.time, np.reshape(trail.points[1].time, (moves, count))]).cumsum(axis=0)
        stretch = Stretch(time, np.broadcast_to(paths.states[:, None], (len(paths.states), *time.shape)), walks)
        if not trail.flights:
            return stretch
        flight = trail.flights[0]
        flowed = walks[:, :-1] + flight.end.walks.reshape(size, moves, count)
        return replace(stretch, flowed=flowed, noise=None if flight.noise is None else flight.noise[:, :, None])
