"""A Markov additive process seen along the normal of one plane, and the laws of its strides.

A stride of twice the length has the law S₂(x, z) = Σ_y S(x, y) ∗ S(y, z), jointly with the state z at its end. In
continuous time the shortest stride is a tick, within which there is at most one jump.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.grid.importance.clouds import Cloud, sum_of_pairs
from lundberg.compiler.grid.importance.strata import Slicer, Strata
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Bools, Floats

Stride = list[dict[int, Cloud]]  # by the state at its start, and then at its end

_TIES = 8 * TIE  # of the distance: wider than the ties that decide a hit, so the table agrees with them
_PER_SLACK = 32  # a cliff is placed to this share of the slack, as its blur adds up over the strides


@dataclass(frozen=True)
class Axis:
    """`rows` has one row. Paths end in the `dead` states, and where they have fallen back by more than `room`."""

    kernel: Kernel
    rows: Rows
    strict: bool
    dead: Bools
    room: float

    @property
    def normal(self) -> Floats:
        return np.asarray(self.rows.normals[0])

    @cached_property
    def span(self) -> float | None:
        """Of the lattice that the gap keeps to, if there is one."""
        still = not (self.drifts.any() or self.variances.any() or self.rows.slopes.any())
        return self.kernel.table.lattice(self.normal) if still else None

    @cached_property
    def gap(self) -> float:
        return float(self._levels.min())

    @cached_property
    def edges(self) -> Floats:
        """By state: the gap below which a path has hit."""
        return np.asarray(self.gap - self._levels)

    @cached_property
    def wall(self) -> float:
        """The gap from which paths have ended. One that stands on the wall itself may go on, so it lies just beyond."""
        return self.gap + self.room + _PER_SLACK * self.resolution

    @cached_property
    def resolution(self) -> float:
        return (self.span / 2 if self.span else _TIES * self.length) / _PER_SLACK

    @cached_property
    def drifts(self) -> Floats:
        """By state: how fast the gap closes between jumps."""
        return np.asarray(self.kernel.drift @ self.normal + self.rows.slopes[0])

    @cached_property
    def variances(self) -> Floats:
        noise = self.kernel.noise
        return np.zeros(len(self.dead)) if noise is None else (noise @ self.normal @ self.normal).clip(0)

    @cached_property
    def length(self) -> float:
        """The distance to the plane, or from a start on it the size of the smallest kind of jump."""
        table = self.kernel.table
        sizes = (table.spreads + np.nan_to_num(np.abs(table.means), posinf=0)) @ np.abs(self.normal)
        return abs(float(self.rows.gaps[0])) or float(sizes[sizes > 0].min(initial=1 / self.rows.units[0]))

    @cached_property
    def _levels(self) -> Floats:
        """Moved off the values that the walk can take, to the side that the inequality asks for."""
        levels = self.rows.gaps_by_state[0] + _TIES * (self.length if self.strict else -self.length)
        if self.span:
            levels = (np.floor(levels / self.span) + 0.5) * self.span
        return np.where(self.rows.allowed, levels, np.inf)


class Strides:
    """`depth` is minus the log of the least mass that one tick keeps. Longer strides keep less, in proportion."""

    def __init__(self, axis: Axis, slicer: Slicer, laws: dict[int, Strata], tick: float, depth: float) -> None:
        self._least = math.exp(-depth)
        self._found = [_first_stride(axis, slicer, laws, tick, self._least)]

    def of(self, doublings: int) -> Stride:
        while len(self._found) <= doublings:
            self._found.append(_doubled(self._found[-1], self._least * 2 ** len(self._found)))
        return self._found[doublings]


def _first_stride(axis: Axis, slicer: Slicer, laws: dict[int, Strata], tick: float, least: float) -> Stride:
    kernel, stride = axis.kernel, list[dict[int, Cloud]]()
    for state in range(kernel.graph.states):
        flow = Cloud.at(axis.drifts[state] * tick)
        if deviation := math.sqrt(axis.variances[state] * tick):
            flow = Cloud(flow.points + deviation * slicer.standard_normal.points, slicer.standard_normal.masses)
        pairs = defaultdict[int, list[tuple[Cloud, Cloud]]](list)
        if kernel.continuous:
            pairs[state].append((flow, Cloud.at(0.0).moved(0.0, 1 - kernel.leaving[state] * tick)))
        for move in np.flatnonzero(kernel.graph.source == state):
            jump = laws[kernel.law[move]].cloud.moved(0.0, kernel.weight[move] * tick)
            pairs[int(kernel.graph.destination[move])].append((flow, jump))
        stride.append({} if axis.dead[state] else _summed(pairs, least))
    return stride


def _doubled(stride: Stride, least: float) -> Stride:
    doubled = []
    for firsts in stride:
        pairs = defaultdict[int, list[tuple[Cloud, Cloud]]](list)
        for middle, first in firsts.items():
            for end, second in stride[middle].items():
                pairs[end].append((first, second))
        doubled.append(_summed(pairs, least))
    return doubled


def _summed(pairs: dict[int, list[tuple[Cloud, Cloud]]], least: float) -> dict[int, Cloud]:
    """A total above 1 is rounding, which each doubling would double."""
    clouds = {end: sum_of_pairs(own, least) for end, own in pairs.items()}
    total = max(sum(float(cloud.masses.sum()) for cloud in clouds.values()), 1.0)
    return {end: cloud.moved(0.0, 1 / total) for end, cloud in clouds.items() if len(cloud.points)}
