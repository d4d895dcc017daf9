"""A path's rough chance of the event, and what follows from it for the next stride.

The chance is a sum over routes. A route is a product over its legs, each of which takes a jump or a large deviation of
its own. A leg is the least of the chances of passing its faces, since one jump must pass them all. The face that binds
a leg gets the route's share of the forcing.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.methods.big_jump.chances import Chances
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Paths

_MINOR = 10  # a face with under one such part of the chance allows a longer stride, as its errors matter less
_LEAST_TIMELY = 1e-12  # deadlines are rough, so they never rule a face out

Route = tuple[tuple[int, ...], ...]  # the faces of each leg


@dataclass(frozen=True)
class Plane:
    normal: Floats
    slope: float
    level: float

    def gap(self, walks: Floats, time: Floats) -> Floats:
        return np.asarray(self.level - self.normal @ walks - self.slope * time)


@dataclass(frozen=True)
class Deadline:
    """A jump comes too late after `slack`, plus a time for each unit of the gap to a plane, or of the lead past it."""

    plane: Plane
    per_gap: float
    per_lead: float
    slack: float

    def time_left(self, paths: Paths) -> Floats:
        gap = self.plane.gap(paths.walks, paths.time)
        return np.asarray(self.slack + np.maximum(self.per_gap * gap, -self.per_lead * gap))


@dataclass(frozen=True)
class Face:
    """One plane of the target. The last three have an entry for each cell of the table of chances."""

    plane: Plane
    goal: int
    chances: Chances
    deadlines: tuple[Deadline, ...]
    tilts: Ints
    pulls: Floats  # how much the tilt matters; a route follows its face with the most
    strides: Floats  # the moves within which the chance changes little


@dataclass(frozen=True)
class View:
    """The last three are (faces, paths)."""

    log_chance: Floats
    stride: Floats
    cells: Ints
    urges: Floats  # the factor on each face's tabulated hazards
    leads: Floats  # the probability of following each face's tilt


@dataclass(frozen=True)
class Outlook:
    faces: tuple[Face, ...]
    routes: tuple[Route, ...]
    log_right: Floats  # (states, tilts)
    pace: float

    def at(self, paths: Paths) -> View:
        seen = [self._face(face, paths) for face in self.faces]
        logs, timely, strides, pulls, cells = (np.array(column) for column in zip(*seen, strict=True))
        lanes = np.arange(len(paths))
        binding = [np.array([_best(leg, -logs) for leg in route]) for route in self.routes]
        by_route = np.array([logs[faces, lanes].sum(axis=0) for faces in binding])
        total = log_sum(by_route, 0)

        shares, leads = np.zeros(logs.shape), np.zeros(logs.shape)
        for faces, share in zip(binding, np.exp(by_route - total), strict=True):
            for face in faces:
                shares[face, lanes] += share
            leads[faces[pulls[faces, lanes].argmax(axis=0), lanes], lanes] += share
        stride = (strides / np.clip(_MINOR * shares, 1e-9, 1)).min(axis=0)
        return View(np.minimum(total, 0.0), stride, cells, np.where(logs < 0, shares / timely, 0.0), leads)

    def _face(self, face: Face, paths: Paths) -> tuple[Floats, Floats, Floats, Floats, Ints]:
        """The log chance, the share of it that deadlines leave, the stride, the pull and the cell."""
        chances = face.chances
        distance, row = chances.place(face.plane.gap(paths.walks, paths.time), paths.time)
        met = (paths.met >> face.goal) & 1 == 1
        distance = np.where(met, -np.inf, distance)
        logs, cell = chances.log_at(distance, row), chances.cell(distance, row)
        timely, stride = np.ones(len(paths)), face.strides.take(cell)
        if face.deadlines:
            left = np.min([deadline.time_left(paths) for deadline in face.deadlines], axis=0)
            late = chances.log_at(distance - chances.speed * left, row)
            timely = np.where(distance > 0, np.maximum(-np.expm1(np.minimum(late - logs, 0.0)), _LEAST_TIMELY), 1.0)
            logs, stride = logs + np.log(timely), np.minimum(stride, 1 + left * self.pace / 2)
        if len(self.log_right) > 1:
            logs += self.log_right[paths.states[0].astype(np.intp), face.tilts.take(cell)]
        return np.where(met, 0.0, np.minimum(logs, 0.0)), timely, stride, face.pulls.take(cell), cell


def _best(faces: tuple[int, ...], scores: Floats) -> Ints:
    if len(faces) == 1:
        return np.full(scores.shape[1], faces[0])
    return np.asarray(np.take(faces, scores[list(faces)].argmax(axis=0)))
