"""A path up to a horizon, as a function of one point: the scores of its start, and then those of each step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate_all, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.scores import outcome_at
from lundberg.runtime.methods.draws.scored import ScoredJumps
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.doubts import Doubt
from lundberg.runtime.paths.origins import Origins
from lundberg.runtime.process import Event, ModelFault

_UNUSED = np.random.default_rng(0)  # the interpreter asks for one, and scored draws never touch it
_STOPPED = -1e100  # the margin of a path that is stopped too early to hit, for each step that it lacks


@dataclass
class Outcomes:
    """Each path where it hit, or else at the horizon if any goes on so long. A path that meets a fault is no hit."""

    paths: Paths
    hit: Bools
    going: Bools
    faulty: Bools
    margins: Floats  # (goals, paths): the greatest so far
    fault: ModelFault | None = None

    @property
    def margin(self) -> Floats:
        """How far the path got into the target, or if negative how far it stayed from it."""
        total = self.margins[0] if len(self.margins) == 1 else self.margins.clip(max=0).sum(axis=0)
        return np.where(self.faulty, -np.inf, total)


@dataclass(frozen=True)
class Replay:
    origins: Origins
    opening: ScoredJumps | None  # sets the starts that are drawn
    jumps: ScoredJumps
    event: Event
    steps: int
    scales: Floats
    mirrored: tuple[int, ...] = ()  # scores that stand for their size only; a point with a negative one is no hit

    @cached_property
    def lead(self) -> int:
        """The number of scores before those of the first step."""
        return (len(self.origins.probabilities) > 1) + (self.opening.width if self.opening else 0)

    @property
    def dimension(self) -> int:
        return self.lead + self.steps * self.jumps.width

    @property
    def log_images(self) -> float:
        """The log of the number of paths for which one point stands."""
        return len(self.mirrored) * float(np.log(2))

    def run(self, points: Floats, margins: tuple[Expr, ...] = (), signs: Generator | None = None) -> Outcomes:
        """`margins` has a formula for each goal, if the paths' nearness to the target is wanted in place of their ends.

        With `signs`, each mirrored score gets a random one.
        """
        count, origins, width, rows = points.shape[1], self.origins, self.jumps.width, list(self.mirrored)
        going = np.asarray((points[rows] >= 0).all(axis=0)) if rows else np.ones(count, bool)
        if rows and signs:
            points = points.copy()
            points[rows] *= signs.choice([-1.0, 1.0], (len(rows), count))
        listed = len(origins.probabilities) > 1
        if listed:
            states = origins.states[:, outcome_at(points[0], origins.probabilities[:, None])]
        else:
            states = origins.states.repeat(count, axis=1)
        paths = Paths.at_start(states, np.where(np.isnan(origins.walks), 0.0, origins.walks))
        nearest = np.full((len(margins), count), -np.inf)
        found = Outcomes(paths, np.zeros(count, bool), going, np.zeros(count, bool), nearest)
        frame = Frame(paths.states, paths.walks, paths.time, walk_scales=self.scales)  # a step writes to copies
        if self.opening:
            frame = replace(_stepped(self.opening, frame, points[int(listed) : self.lead], found), time=frame.time)
        for step, first in enumerate(self.lead + width * np.arange(self.steps + 1)):
            self._look(step, frame, margins, found)
            if step == self.steps or not found.going.any():
                break
            frame = _stepped(self.jumps, frame, points[first : first + width], found)
        return found

    def _look(self, step: int, frame: Frame, margins: tuple[Expr, ...], found: Outcomes) -> None:
        event, paths = self.event, found.paths
        if not margins and step == self.steps:
            _keep(paths, frame, ~found.hit)
        if step >= event.first:
            values = evaluate_all((*margins, *event.goals), frame)
            # At time 0 all paths may be alike, and a margin that they share would hide those that come later.
            for best, margin in zip(found.margins, values, strict=False) if step or self.lead else ():
                np.fmax(best, margin, out=best, where=found.going | found.hit)
            for number, truth in enumerate(values[len(margins) :]):
                paths.met |= ((truth != 0) & found.going) << number
            if (arrived := found.going & (paths.met == (1 << len(event.goals)) - 1)).any():
                if not margins and step < self.steps:
                    _keep(paths, frame, arrived)
                found.hit |= arrived
                found.going &= ~arrived
        if event.stop is not None:
            stopped = found.going & holds(event.stop, frame)
            found.going &= ~stopped
            if step < event.first:
                found.margins[:, stopped] = _STOPPED * (event.first - step)


def _stepped(jumps: ScoredJumps, frame: Frame, scores: Floats, found: Outcomes) -> Frame:
    """Paths that have ended run on, where the rules need not make sense. After a fault they follow a sound path."""
    before, lanes = replace(frame, walks=np.concatenate([frame.walks, scores])), np.arange(len(found.going))
    while found.going.any():
        try:
            after, _ = jumps.step(_UNUSED, before, lanes)
            return replace(after, walks=after.walks[: len(frame.walks)])
        except Doubt as doubt:
            for culprits, fault in doubt.culprits(found.going):
                found.faulty[culprits], found.going[culprits], found.fault = True, False, fault
            sound = np.where(found.going, lanes, found.going.argmax())
            before = replace(before, states=before.states[:, sound], walks=before.walks[:, sound])
    return frame


def _keep(paths: Paths, frame: Frame, lanes: Bools) -> None:
    """No array is written to, as frames share them."""
    pairs = (frame.states, paths.states), (frame.walks, paths.walks), (frame.time, paths.time)
    paths.states, paths.walks, paths.time = (np.asarray(a) if lanes.all() else np.where(lanes, a, b) for a, b in pairs)
