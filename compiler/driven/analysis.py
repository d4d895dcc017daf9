"""One event on a driven model, with the analyses that tilting, `decay`, `check` and `explain` share."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.chains.dependence import read_by
from lundberg.compiler.driven.affine import Affine
from lundberg.compiler.driven.averaged import SLIGHT, STRAYS, Strays, averaged_kernel, averaged_problem, interpolated
from lundberg.compiler.driven.beyond import require_tame
from lundberg.compiler.driven.habits import Habits, habits_of
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.driven.rules import normal_form, without_constants
from lundberg.compiler.driven.seasons import Seasons
from lundberg.compiler.driven.transfer import Transfer
from lundberg.compiler.laws.starts import walk_origin
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.compiler.words import combination
from lundberg.runtime.formulas.expr import Leaf, State, Time, Walk, leaves
from lundberg.runtime.numerics.arrays import Floats

REACHES = (1.0, 4.0)  # of a grid beyond a pilot's range, in widths of it: about 12 and 36 deviations
_MODEST = 1e-3  # a tilt, in units of one over a spread, that is too small to make a rare event
_ROOM = 1.05  # a grid must hold tilts this much beyond those that are needed


@dataclass(frozen=True)
class LongRun:
    transfer: Transfer
    problem: Problem  # on a walk without states that has the same cumulant
    reach: float  # of a grid of the states; 0 in closed form
    wild: bool = False  # the grid holds the chain, but not its tilt toward the target


class DrivenModel:
    def __init__(self, problem: Problem) -> None:
        """Raises `NotApplicable` if a walk has a random start."""
        self.problem, self.origin = problem, walk_origin(problem.process)
        self.process = without_constants(problem.process)

    @cached_property
    def read(self) -> set[Leaf]:
        """All that the rules and flows read."""
        process = self.process
        found = leaves(*process.drift, *(entry for row in process.noise or () for entry in row))
        for rule in process.rules:
            found |= read_by(rule)
        return found

    @cached_property
    def drivers(self) -> list[State | Walk]:
        """The states that matter, and the walks that something reads."""
        found = relevant_variables(self.process, *self.problem.event.goals, *map(Walk, range(len(self.origin))))
        return [leaf for leaf in found if isinstance(leaf, State) or (isinstance(leaf, Walk) and leaf in self.read)]

    @property
    def aims_at_drivers(self) -> bool:
        return not leaves(*self.problem.event.goals).isdisjoint(self.drivers)

    @property
    def affine(self) -> Affine:
        if isinstance(self._affine, NotApplicable):
            raise self._affine
        return self._affine

    @cached_property
    def _affine(self) -> Affine | NotApplicable:
        try:
            return Affine(normal_form(self.process), self.drivers, self.problem.budget.deadline)
        except NotApplicable as refusal:
            return refusal

    @cached_property
    def habits(self) -> Habits:
        return habits_of(self.process)

    @cached_property
    def long_run(self) -> LongRun:
        """In closed form, or else on the narrowest grid that holds the tilts toward the target, if one does."""
        if not self.problem.about_walks or all(x in self.drivers for x in leaves(*self.problem.event.goals) - {Time()}):
            raise NotApplicable("a target on the chain itself has no steady tilt")
        if Time() in self.read:
            return _unhurried(self.refined(0.0, 1))
        if isinstance(self._affine, Affine):
            return _unhurried(self._long_run(self._affine, 0.0))
        if any(isinstance(driver, Walk) for driver in self.drivers):
            raise self._affine
        found = None
        for reach in REACHES:
            try:
                found = self.refined(reach, 1)
                if not _is_tame(found, self.habits):  # which spares a search that would end in a refusal
                    return replace(found, wild=True)
                found = _unhurried(found)
                if _has_room(found, np.array(list(_tilts(found.problem)))):
                    return found
            except Strays:
                continue
            except NotApplicable as obstacle:
                raise NotApplicable(f"{self._affine}, and {obstacle}") from None
        if found is None:
            raise NotApplicable(STRAYS)
        return replace(found, wild=True)

    def refined(self, reach: float, fineness: int) -> LongRun:
        """On a grid of the states, or without a reach on one of the seasons."""
        if reach:
            return self._long_run(Nodes(self.process, self.habits, reach, fineness), reach)
        return self._long_run(Seasons(self.affine, self.habits.pace, fineness), 0.0)

    @cached_property
    def tilts(self) -> Floats:
        """Toward each piece of the target, after the tilt 0."""
        if self.long_run.wild:
            self.require_true_cumulant(_modest_tilts(self.long_run.problem, self.habits))
            raise NotApplicable(STRAYS)
        return np.array(list(_tilts(self.long_run.problem)))

    def require_room(self, thetas: Floats) -> None:
        """A grid must hold these tilts with some to spare, or it has hemmed their search in."""
        if not _has_room(self.long_run, thetas):
            raise NotApplicable(STRAYS)

    def require_true_cumulant(self, thetas: Floats) -> None:
        _require_tame(self.long_run, thetas)

    def _long_run(self, transfer: Transfer, reach: float) -> LongRun:
        kernel = averaged_kernel(transfer, self.habits, self.problem.budget.deadline)
        if reach and self.problem.targets.curved:
            kernel = interpolated(kernel, self.habits.spreads)
        return LongRun(transfer, averaged_problem(self.problem, kernel, self.habits.usual), reach)

    @cached_property
    def heavy(self) -> list[str]:
        """The directions toward the target in which the cumulant is infinite."""
        averaged, names = self.long_run.problem, [walk.name for walk in self.process.walks]
        normals = directions_of(averaged)
        tilts = averaged.aims.cumulant.at(SLIGHT * normals / (np.abs(normals) @ self.habits.spreads)[:, None])
        return list(dict.fromkeys(combination(normal, names) for normal in normals[np.isinf(tilts.value)]))

    def light_long_run(self) -> LongRun:
        if self.heavy:
            raise NotApplicable(f"the tail of {self.heavy[0]} toward the target is heavy, so no tilt exists")
        if not all(self.long_run.problem.aims.reachable):
            raise NotApplicable("in the long run the walks do not move toward the target")
        self.require_room(self.tilts)
        return self.long_run


def directions_of(problem: Problem) -> Floats:
    """The inward normals of the target's planes. A curve may face any way along the walks that it reads."""
    pieces, axes = sum(problem.targets.goals, ()), np.eye(len(problem.process.walks))
    curved = sorted(leaf.index for leaf in leaves(*(piece.curve for piece in pieces)) if isinstance(leaf, Walk))
    normals = np.vstack([*(piece.normals for piece in pieces), axes[curved], -axes[curved]])
    return np.asarray(normals[normals.any(axis=1)])


def _has_room(long_run: LongRun, thetas: Floats) -> bool:
    return not long_run.reach or bool(np.isfinite(long_run.problem.aims.cumulant.at(_ROOM * thetas).value).all())


def _modest_tilts(problem: Problem, habits: Habits) -> Floats:
    normals = directions_of(problem)
    return np.vstack([0 * habits.spreads, _MODEST * normals / (np.abs(normals) @ habits.spreads)[:, None]])


def _is_tame(long_run: LongRun, habits: Habits) -> bool:
    with suppress(NotApplicable):
        _require_tame(long_run, _modest_tilts(long_run.problem, habits))
        return True
    return False


def _require_tame(long_run: LongRun, thetas: Floats) -> None:
    """Of many tilts, those that go furthest along each walk stand for all."""
    if isinstance(long_run.transfer, Nodes):
        tried = thetas[np.unique(np.r_[0, thetas.argmin(axis=0), thetas.argmax(axis=0)])]
        require_tame(long_run.transfer, tried, long_run.problem.aims.cumulant.at(tried).value)


def _unhurried(long_run: LongRun) -> LongRun:
    """Without a horizon that does not bind, since the search is then for one root."""
    problem = long_run.problem
    if problem.event.first > 0 or problem.event.last == math.inf or problem.targets.curved:
        return long_run
    endless = replace(problem, event=replace(problem.event, last=math.inf))
    with suppress(NotApplicable):
        aims = [endless.aims.at(piece) for goal in endless.aims.reachable for piece in goal]
        if len(problem.event.goals) == 1 and all(
            aim.multipliers.any() and aim.time < problem.event.last for aim in aims
        ):
            return replace(long_run, problem=endless)
    return long_run


def _tilts(problem: Problem) -> Iterator[Floats]:
    yield np.zeros(len(problem.process.walks))
    for goal in problem.aims.reachable:
        yield from (problem.aims.at(piece).tilt.theta[0] for piece in goal)
