"""One design's lattices, each twice as fine as the one before, and the tail that is read from them.

An entry P(S ≥ kh) is about the true tail's mean over the cell below kh, so the tail at a level is read off the entries
on either side of it. The two readings differ where an atom or a kink is near, and that counts as error. Atoms that lie
on the lattice get a transform of their own, which makes strict and weak inequalities exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from lundberg.compiler.grid.line_law import TIED, LineLaw
from lundberg.compiler.laws.geometry import common_span
from lundberg.compiler.methods.grid.totals.design import TransformDesign, least_size
from lundberg.compiler.methods.grid.totals.parts import LOG_NOTHING, Complexes, TotalPart, safe_log
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_FIRST_POINTS = 256
_MOST_POINTS = 1 << 22  # which take some 400 MB
_FARTHEST = 2.0**46  # steps from 0, up to which a level's place among the points keeps two digits
_STENCIL = np.arange(5)  # an odd number, so that the two sides' own errors have opposite signs and show
_SMOOTHING = 2.5  # in steps: a normal blur that leaves nothing at the lattice's highest frequency
_BLURS = 2.5  # deviations of blur, beyond which an atom is on its own side of a level
_NARROW = 4  # a law whose median is this many spreads from 0 gives the total a comb, which a coarse lattice would hide
_SMEARING = 10.0  # claims off a lattice that it takes to smear out that lattice's comb


class LevelWindow:
    """`most_work` bounds a lattice's points times the work on each."""

    def __init__(self, total: TotalPart, design: TransformDesign, most_work: float) -> None:
        self.total, self.design, self.most_work = total, design, most_work
        self.ranges = design.ranges()
        atoms = [leaf.atoms[(leaf.atoms >= low) & (leaf.atoms <= high)] for leaf, (low, high) in self.ranges.items()]
        self._atoms = np.concatenate([np.empty(0), *atoms])
        self.span = common_span(self._atoms)
        self._lattices: dict[float, TiltedLattice] = {}
        self._least_step = 0.0
        discrete = self.span and not total.smoothed and all(leaf.discrete for leaf in total.leaves)
        self.exact = bool(discrete and self._affords(self.span or 1.0, self._points(self.span or 1.0)))

    def lattices(self) -> Iterator[TiltedLattice]:
        """The one on which the total lies, or else ever finer ones for as long as they can be afforded."""
        unit = self.span or self._kink or least_size(self.total)
        step = unit * 2.0 ** math.floor(math.log2(self.design.period / _FIRST_POINTS / unit))
        step = unit if self.exact else step
        points = self._points(step)
        while self._affords(step, points) and step >= self._least_step:
            if step not in self._lattices:
                self._lattices[step] = TiltedLattice(self, step, points)
            yield self._lattices[step]
            if self.exact:
                return
            step, points = step / 2, 2 * points

    def close(self) -> None:
        """Its own level is done. Another that needs far finer lattices is better served by a design of its own."""
        self._least_step = min(self._lattices, default=0.0) / 2

    def work(self, step: float, points: int) -> float:
        nodes = sum(high - low for low, high in self.ranges.values()) / step
        return points * max(self.total.work, 1) + nodes

    def holds_atoms(self, step: float) -> bool:
        return not self.total.smoothed and (not self._atoms.any() or step <= (self.span or 0))

    def hides_a_comb(self, step: float) -> bool:
        bulks = [leaf.bulk for leaf, count in self.design.counts.items() if count > 1 and not leaf.discrete]
        return any(_NARROW * spread < abs(middle) and spread < step < 2 * abs(middle) for middle, spread in bulks)

    def log_atoms_above(self, level: float) -> float:
        """A bound on the total's atoms from the level up."""
        if self.total.smoothed and not self._atoms.any():
            return -math.inf
        return float((self._atom_cumulants - self.design.tilts * level).min())

    @cached_property
    def graininess(self) -> tuple[float, float]:
        """The share of the total's atoms that the largest may have, and the span of the lattice that most keep to.

        The first takes the numbers of claims of each size for independent Poisson counts, less one for each law.
        """
        rates, values = [np.empty(0)], [np.empty(0)]
        for leaf, count in self.design.counts.items():
            logs = leaf.atom_logs + self.design.tilt * leaf.atoms.clip(max=self.design.sketch.high)
            rates.append(count * np.exp(logs - log_sum(logs)))
            values.append(leaf.atoms)
        modes = [np.maximum(-own, -np.log1p(2 * math.pi * own) / 2) for own in rates]
        share = sum(
            min(mode.sum() + math.log1p(2 * math.pi * own.sum()) / 2, 0) for mode, own in zip(modes, rates, strict=True)
        )
        order = np.argsort(np.concatenate(rates))
        usual = np.concatenate(values)[order][np.concatenate(rates)[order].cumsum() > _SMEARING]
        return math.exp(share), common_span(usual) or self.span or 0.0

    @cached_property
    def _atom_cumulants(self) -> Floats:
        tilts, high = self.design.tilts, self.design.sketch.high
        leaves = self.design.sketch.leaves(tilts)
        for leaf in (leaf for leaf in leaves if not leaf.discrete):
            leaves[leaf] = log_sum(leaf.atom_logs + np.outer(tilts, leaf.atoms.clip(max=high))).clip(LOG_NOTHING)
        return self.total.cumulant(leaves, tilts)

    @property
    def _kink(self) -> float | None:
        """Where a bounded law ends, the total's density bends. On a node, that does not disturb the extrapolation."""
        return common_span(np.array([leaf.top for leaf in self.total.leaves if leaf.top < math.inf]))

    def _points(self, step: float) -> int:
        """The least of 4, 5, 6 and 8 times a power of 2 that covers the period."""
        wanted = max(self.design.period / step, 4 * len(_STENCIL))
        power = 2 ** (math.floor(math.log2(wanted)) - 2)
        return int(min(n * power for n in (4, 5, 6, 8) if n * power >= wanted))

    def _affords(self, step: float, points: int) -> bool:
        return points <= _MOST_POINTS and self.work(step, points) <= self.most_work


class TiltedLattice:
    """Tails are given in units of exp(`log_unit`), which the caller picks near their size."""

    def __init__(self, window: LevelWindow, step: float, points: int) -> None:
        self.window, self.step, self.points, self.tilt = window, step, points, window.design.tilt
        self.period, self.work = step * points, window.work(step, points)
        self._log_scale, self._tails = self._transformed(LineLaw.log_shares)
        self.usable = math.isfinite(self._log_scale) and (window.exact or not window.hides_a_comb(step))
        self._stride = round(2 * _SMOOTHING) if window.total.smoothed else 1

    def tail(self, level: float, strict: bool, log_unit: float, negligible: float) -> tuple[float, float]:
        """P(S > level) or P(S ≥ level), and how far this lattice leaves that in doubt."""
        window, place = self.window, level / self.step
        if abs(place) > _FARTHEST and not window.exact:
            raise NotApplicable("the lattice would have to be finer than doubles are at the level")
        place = round(place) if abs(place - round(place)) <= TIED * max(abs(place), 1) else place
        above = np.array([math.floor(place) + 1 if strict else math.ceil(place)])
        if window.exact:
            return float(self._entries(above, log_unit)[0]), 0.0
        sides = np.array([math.floor(place) - self._stride * _STENCIL, math.ceil(place) + 1 + self._stride * _STENCIL])
        entries, in_atoms, doubt = self._entries(sides, log_unit), 0.0, 0.0
        blur = math.ceil(_BLURS * math.sqrt(1 + sum(window.design.counts.values()) / 4 + self._stride**2 - 1))
        held = window.holds_atoms(self.step)
        near = math.exp(min(window.log_atoms_above(level - (0 if held else blur * self.step)) - log_unit, 700))
        if near <= negligible:
            doubt = near
        elif held:
            entries = entries - self._entries(sides, log_unit, atoms=True)
            in_atoms = float(self._entries(above, log_unit, atoms=True)[0])
        else:
            near = abs(float(np.diff(self._entries(above + np.array([blur, -blur]), log_unit, atoms=True))[0]))
            share, span = window.graininess
            largest = share * math.exp(min(window.log_atoms_above(level) - log_unit, 700))
            doubt = min(near, math.sqrt(largest * near) + near * span / (2 * blur * self.step))
        left, right = (_read(own - 0.5 - place, values) for own, values in zip(sides, entries, strict=True))
        return in_atoms + (left + right) / 2, doubt + abs(left - right)

    def integral(self, f: Callable[[Floats], Floats], low: float, high: float, log_unit: float) -> float:
        """The integral of the tail against df. An entry is its cell's mean, so only the cut cells need a slope."""
        first, last = math.floor(low / self.step) + 1, math.ceil(high / self.step)
        cells = np.arange(first, max(last, first) + 1)
        edges = np.concatenate([[low], cells[:-1] * self.step, [high]])
        entries = self._entries(cells, log_unit)
        for end, middle in ((0, edges[:2].mean()), (-1, edges[-2:].mean())) if not self.window.exact else ():
            entries[end] = self.tail(float(middle), True, log_unit, math.inf if self._stride > 1 else 1e-9)[0]
        return float(np.diff(f(edges)) @ entries)

    def log_clipped_excess(self) -> float:
        """The log of what the clip takes from the total's mean."""
        sketch, still = self.window.design.sketch, np.zeros(1)
        clip = np.array([math.ceil(sketch.high / self.step) * self.step])
        logs = {leaf: leaf.log_excess(clip) for leaf in sketch.total.leaves}
        if any(own[0] == np.inf for own in logs.values()):
            return math.inf
        leaves = dict.fromkeys(logs, still)
        return float((sketch.total.log_expected(leaves, still, logs) + sketch.total.cumulant(leaves, still))[0])

    def _entries(self, places: Ints, log_unit: float, atoms: bool = False) -> Floats:
        log_scale, tails = self._of_atoms if atoms else (self._log_scale, self._tails)
        logs = log_scale - self.tilt * self.step * places - log_unit
        return np.asarray(tails[places % self.points] * np.exp(logs.clip(max=600)))

    @cached_property
    def _of_atoms(self) -> tuple[float, Floats]:
        return self._transformed(LineLaw.log_atom_shares)

    def _transformed(self, shares: Callable[[LineLaw, Floats], Floats]) -> tuple[float, Floats]:
        """K(θ), and the tilted tails over one period."""
        total, step = self.window.total, self.step
        s = self.tilt - 2j * np.pi / self.period * np.arange(self.points // 2 + 1)
        with np.errstate(all="ignore"):
            logs = total.log_transform({leaf: self._leaf(leaf, shares) for leaf in total.leaves}, s)
            if total.smoothed:
                logs = logs + (_SMOOTHING * step * s) ** 2 / 2
            if not np.isfinite(logs).all():
                return math.inf, np.zeros(self.points)
            scale = float(logs[0].real)
            kept = np.flatnonzero(logs.real > scale - 60)  # with many claims, all but a few have died out
            transform = np.zeros_like(s)
            transform[kept] = np.exp(logs[kept] - scale) / -np.expm1(-s[kept] * step)
        return scale, np.fft.irfft(transform, self.points)

    def _leaf(self, leaf: LineLaw, shares: Callable[[LineLaw, Floats], Floats]) -> Complexes:
        if leaf not in self.window.ranges:
            return np.full(self.points // 2 + 1, LOG_NOTHING + 0j)
        low, high = self.window.ranges[leaf]
        first = math.floor(low / self.step)
        places = np.arange(first, max(math.ceil(high / self.step), first + 1) + 1)
        logs = shares(leaf, places.astype(float) * self.step) + self.tilt * self.step * places
        top = max(float(logs.max()), LOG_NOTHING)
        return safe_log(np.fft.rfft(np.bincount(places % self.points, np.exp(logs - top), self.points))) + top


def _read(places: Floats, values: Floats) -> float:
    """At 0, by the polynomial through the logs, or through the values where some are lost in rounding."""
    apart = places[:, None] - places + np.eye(len(places))
    weights = np.where(np.eye(len(places)), 1.0, -places / apart).prod(axis=1)
    if values.min() > 1e-4 * values.max() > 0:
        return float(np.exp(min(weights @ np.log(values), 700)))
    return float(weights @ values)
