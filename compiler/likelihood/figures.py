"""A problem as arrays of numbers that change smoothly with its params, and the form that they fill."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lundberg.compiler.laws.atom import Increment, Term
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.points import Finite
from lundberg.compiler.laws.spherical import SphericalT
from lundberg.compiler.laws.tabulated import Tabulated
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.likelihood.parts import NamedPart, Part, SphericalPart
from lundberg.runtime.numerics.arrays import Floats, Ints

_MOST_LAWS = 64  # each move is tried against all of them
_SINGULAR = 1e-12  # the share of a variance below which earlier components explain it


class Figures(NamedTuple):
    """Walks are measured from their start. The rows are those of all the event's pieces."""

    log_start: Floats
    log_weights: Floats  # by move
    drift: Floats  # (states, walks)
    noise: Floats  # (states, walks, walks)
    offsets: Floats  # (laws, walks)
    loadings: Floats  # (laws, walks, draws), filled up with 0
    arguments: Floats  # of all laws' parts in turn
    normals: Floats  # (rows, walks)
    slopes: Floats
    levels: Floats  # (rows, states)
    times: Floats  # (2, pieces): the first and the last, or 0 for none

    def plus(self, factor: float, other: Figures) -> Figures:
        return Figures(*(own + factor * part for own, part in zip(self, other, strict=True)))

    def times_factor(self, factor: float) -> Figures:
        return Figures(*(factor * own for own in self))

    def in_units(self, scales: Floats, shear: Floats, clock: float, continuous: bool) -> Figures:
        """The same problem in the walks y and time s for which these are `scales * y + shear * s` and `clock * s`."""
        return self._replace(
            log_weights=self.log_weights + math.log(clock),
            drift=(clock * self.drift - shear * continuous) / scales,
            noise=clock * self.noise / np.outer(scales, scales),
            offsets=(self.offsets - shear * (not continuous)) / scales,
            loadings=self.loadings / scales[:, None],
            normals=self.normals * scales,
            slopes=clock * self.slopes + self.normals @ shear,
            times=self.times / clock,
        )


class Slot(NamedTuple):
    part: Part
    draws: slice
    arguments: slice


@dataclass(frozen=True)
class Outline:
    """What must be the same for the figures of two problems to be compared."""

    continuous: bool
    states: Floats
    moves: Ints  # (3, moves): the source, the destination and the law
    laws: tuple[tuple[Slot, ...], ...]
    instants: Ints  # by row: its piece if that is asked at one time, or else -1
    rest: tuple[object, ...]


def figures_of(problem: Problem) -> tuple[Outline, Figures]:
    kernel, targets = problem.kernel, problem.targets
    walks, states, graph = kernel.dimension, kernel.graph.states, kernel.graph
    moves, log_weights, steps = [], [], list[Increment]()
    for number in np.unique(kernel.law).tolist():
        for log_share, step in _outcomes(kernel.increments[number]):
            own = kernel.law == number
            if kernel.continuous and not (step.terms or step.offset.any() or step.covariance.any()):
                own &= graph.source != graph.destination  # nobody sees such a move
            if own.any():
                moves.append(np.array([graph.source[own], graph.destination[own], np.full(own.sum(), len(steps))]))
                log_weights.append(np.log(kernel.weight[own]) + log_share)
                steps.append(step)
            if len(steps) > _MOST_LAWS:
                raise NotApplicable(f"the moves have more than {_MOST_LAWS} laws")

    laws, loadings, arguments = [], np.zeros((len(steps), walks, walks)), list[float]()
    for step, matrix in zip(steps, loadings, strict=True):
        slots, used = [], 0
        for part, columns, values in _parts(step):
            if used + part.size > walks:
                raise HiddenDraws
            slots.append(Slot(part, slice(used, used + part.size), slice(len(arguments), len(arguments) + len(values))))
            matrix[:, slots[-1].draws], used = columns, used + part.size
            arguments += values
        columns = matrix[:, :used] / kernel.spreads.clip(1e-300)[:, None]
        if used and np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), math.sqrt(_SINGULAR)) < used:
            raise HiddenDraws
        laws.append(tuple(slots))

    pieces = [*itertools.chain(*targets.goals), *targets.stop]
    normals = np.vstack([piece.normals for piece in pieces])
    levels = np.reshape([kernel.over_states(level) for piece in pieces for level in piece.levels], (-1, states))
    times = np.array([(piece.first, piece.last) for piece in pieces]).T
    figures = Figures(
        log_start=np.nan_to_num(kernel.log_start, neginf=0.0),
        log_weights=np.concatenate([[], *log_weights]),
        drift=kernel.drift,
        noise=np.zeros((states, walks, walks)) if kernel.noise is None else kernel.noise,
        offsets=np.reshape([step.offset for step in steps], (-1, walks)),
        loadings=loadings,
        arguments=np.array(arguments),
        normals=normals,
        slopes=np.concatenate([piece.slopes for piece in pieces]),
        levels=levels - (normals @ kernel.origin)[:, None],
        times=np.nan_to_num(times, posinf=0.0),
    )
    if not all(np.isfinite(array).all() for array in figures):
        raise NotApplicable("a level or an argument is infinite")
    instants = [number if p.first == p.last else -1 for number, p in enumerate(pieces) for _ in p.levels]
    rest = (
        tuple(map(len, targets.goals)),
        tuple((piece.guard, piece.strict, piece.curve) for piece in pieces),
        kernel.origin * targets.curved,
        np.isinf(times),
        np.isinf(kernel.log_start),
    )
    table = np.hstack([np.empty((3, 0), np.intp), *moves])
    return Outline(kernel.continuous, kernel.values, table, tuple(laws), np.array(instants, np.intp), rest), figures


class HiddenDraws(NotApplicable):
    """A jump adds up several draws, so the walks do not show what each one was."""


def _outcomes(step: Increment) -> Iterator[tuple[float, Increment]]:
    """One step for each outcome of the draws with listed values, after the log of its chance."""
    listed = [(term.loading, term.atom.points) for term in step.terms if isinstance(term.atom, Finite)]
    others = tuple(term for term in step.terms if not isinstance(term.atom, Finite))
    choices = [zip(points.logs[0], (loading @ points.values[0]).T, strict=True) for loading, points in listed]
    for chosen in itertools.product(*choices):
        offset = sum((value for _, value in chosen), step.offset)
        yield sum(log for log, _ in chosen), Increment(offset, step.covariance, others)


def _parts(step: Increment) -> Iterator[tuple[Part, Floats, tuple[float, ...]]]:
    """Each with its loading and its arguments."""
    if (root := _root(step.covariance)).size:
        yield SphericalPart(root.shape[1]), root, ()
    yield from map(_part, step.terms)


def _part(term: Term) -> tuple[Part, Floats, tuple[float, ...]]:
    atom = term.atom
    if isinstance(atom, SphericalT):
        root = _root(term.loading @ term.loading.T)
        return SphericalPart(root.shape[1]), root, (atom.df,)
    if named := atom if isinstance(atom, Closed) else atom.bare if isinstance(atom, Tabulated) else None:
        return NamedPart(named.family), term.loading, named.arguments
    raise NotApplicable(f"{atom.name} has no density in closed form")


def _root(covariance: Floats) -> Floats:
    """Cholesky's, without its empty columns. Unlike eigenvectors it changes smoothly."""
    left, columns = covariance.copy(), []
    for walk in range(len(left)):
        if left[walk, walk] > _SINGULAR * covariance[walk, walk]:
            columns.append(left[:, walk] / math.sqrt(left[walk, walk]))
            left -= np.outer(columns[-1], columns[-1])
    return np.reshape(columns, (-1, len(left))).T
