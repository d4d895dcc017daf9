"""The walks' velocity between jumps, also on the surfaces where a drift switches.

A point is a column of the walks with the time last, so every velocity ends in 1. A path on a surface stays there if
the drift at the surface does not move it off, and leaves if the drift beyond lets it. Where both sides push it back it
slides, with the mixture of their velocities that is tangent to the surface (Filippov's solution).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.runtime.formulas.evaluate import AllMembers, Frame, evaluate, holds
from lundberg.runtime.formulas.expr import Expr, Op
from lundberg.runtime.formulas.folding import MANY, Fold, fold
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_DUST = 1e-13  # a sum below this share of its terms is 0
_NUDGE = 8  # ties: far enough off a surface that comparisons tell its sides apart


@dataclass(frozen=True)
class Surface:
    """Where `left == right`. The steps of a `floor` are a ladder of surfaces, with `right` the nearest integer."""

    left: Expr
    right: Expr
    gradient: tuple[Expr, ...]  # of left - right, in the walks and the time
    ladder: bool = False

    def touches(self, frame: Frame, count: int) -> Bools:
        return np.broadcast_to(holds(Op("eq", (self.left, self.right)), frame), count)

    def gap(self, frame: Frame) -> Floats:
        return evaluate(self.left, frame) - evaluate(self.right, frame)


@dataclass(frozen=True)
class Drift:
    formulas: tuple[Expr, ...]
    surfaces: tuple[Surface, ...]
    scales: Floats  # each walk's usual size, above 0

    @cached_property
    def _folds(self) -> tuple[Fold, ...]:
        return fold([(formula,) for formula in self.formulas]) if len(self.formulas) >= MANY else ()

    def frame(self, states: Floats, points: Floats) -> Frame:
        return Frame(states, points[:-1], points[-1], walk_scales=self.scales)

    def velocity(self, states: Floats, points: Floats, first: int = 0) -> Floats:
        """The velocity with which each path leaves its point, given the surfaces from `first` on."""
        frame, count = self.frame(states, points), points.shape[1]
        velocity = stacked(self.formulas, frame, count, spare_rows=1, folds=self._folds)
        free = np.ones(count, dtype=np.bool_)
        for number in range(first, len(self.surfaces)):
            lanes = np.flatnonzero(free & self.surfaces[number].touches(frame, count))
            if len(lanes):
                velocity[:, lanes] = self._leave(number, states[:, lanes], points[:, lanes])
                free[lanes] = False
        return velocity

    def time_to_switch(self, states: Floats, points: Floats, velocity: Floats) -> Floats:
        """When a straight path next meets a surface's tangent plane."""
        frame, count = self.frame(states, points), points.shape[1]
        soonest = np.full(count, np.inf)
        for surface in self.surfaces:
            speed = _speed(stacked(surface.gradient, frame, count), velocity)
            ahead = np.where(surface.touches(frame, count), 0.0, -surface.gap(frame) * np.sign(speed))
            ahead = np.where(ahead > 0, ahead, ahead + 1 if surface.ladder else np.inf)
            soonest = np.fmin(soonest, ahead / np.abs(speed))
        return soonest

    def passes_switch(self, states: Floats, start: Floats, end: Floats) -> Bools:
        """Whether the two points lie on different sides of a surface."""
        before, after, count = self.frame(states, start), self.frame(states, end), start.shape[1]
        passed = np.zeros(count, dtype=np.bool_)
        for surface in self.surfaces:
            if surface.ladder:
                differs = np.floor(evaluate(surface.left, before)) != np.floor(evaluate(surface.left, after))
            else:
                differs = surface.gap(before) * surface.gap(after) < 0
            passed |= differs & ~surface.touches(before, count) & ~surface.touches(after, count)
        return passed

    def _leave(self, number: int, states: Floats, points: Floats) -> Floats:
        surface, frame = self.surfaces[number], self.frame(states, points)
        normal = stacked(surface.gradient, frame, points.shape[1])
        velocity = self.velocity(states, points, number + 1)
        side = np.sign(_speed(normal, velocity))
        lanes = np.flatnonzero(side)
        if not len(lanes):
            return velocity
        normal *= side
        size = (np.abs(normal) * (np.abs(points) + np.append(self.scales, 1e-280)[:, None])).sum(axis=0)
        size += np.abs(evaluate(surface.left, frame)) + np.abs(evaluate(surface.right, frame))
        nudge = normal * (_NUDGE * TIE * size / np.square(normal).sum(axis=0))

        def off_surface(lanes: Ints, sign: int) -> Floats:
            return self.velocity(states[:, lanes], (points + sign * nudge)[:, lanes], number + 1)

        velocity[:, lanes] = off_surface(lanes, 1)
        back = np.flatnonzero(_speed(normal, velocity) < 0)
        if len(back):
            velocity[:, back] = _slide(normal[:, back], velocity[:, back], off_surface(back, -1))
        return velocity


def stacked(
    formulas: tuple[Expr, ...], frame: Frame, count: int, spare_rows: int = 0, folds: Sequence[Fold] = ()
) -> Floats:
    """One row of values for each formula, then rows of ones."""
    values = np.ones((len(formulas) + spare_rows, count))
    for alike in folds:
        values[alike.places] = AllMembers(frame, alike).read("value", alike.templates[0]).reshape(len(alike.places), -1)
    for row, formula in enumerate(() if folds else formulas):
        values[row] = evaluate(formula, frame)
    return values


def without_dust(total: Floats, size: Floats) -> Floats:
    return np.where(np.abs(total) <= _DUST * size, 0.0, total)


def _speed(normal: Floats, velocity: Floats) -> Floats:
    terms = normal * velocity
    return without_dust(terms.sum(axis=0), np.abs(terms).sum(axis=0))


def _slide(normal: Floats, beyond: Floats, behind: Floats) -> Floats:
    """The velocity where the side that the normal points to pushes back."""
    push, resistance = np.maximum(_speed(normal, behind), 0.0), -_speed(normal, beyond)
    change = push / (push + resistance) * (beyond - behind)
    return without_dust(behind + change, np.abs(change))
