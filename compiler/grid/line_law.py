"""A law on the line, known by its tail T, and put on nodes so that its mean is kept.

A draw between two nodes is shared between them in proportion to its nearness. A node's mass is then the mean of T over
the cell below it, less that over the cell above. The means come from Gauss's rule between the law's own knots, so a
cell may be far wider than the law, and the law needs no mean. Masses in the upper tail keep their own digits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.special import log_ndtr

from lundberg.compiler.laws.atom import Atom
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.quadratic.atom import Quadratic
from lundberg.compiler.laws.tabulated import OfContinuous, OfCount
from lundberg.runtime.laws.curves.curve import NamedBase
from lundberg.runtime.laws.curves.tail_table import CurveProjection
from lundberg.runtime.laws.families.light import Normal
from lundberg.runtime.laws.margins.closed import FORMS
from lundberg.runtime.laws.margins.named import NamedMargin
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.laws.projections import PointProjection, Projection
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import group_sum, log, log_sum

LOG_FLOOR = -1300.0  # tails are followed this deep
TIED = 1e-11  # values that differ by a smaller share are one

_NONE = np.empty(0)
_GAUSS, _WEIGHTS = 0.5 + np.array([[-1], [0], [1]]) * math.sqrt(0.15), np.array([5, 8, 5]) / 18
_SEEDS = 2.0 ** np.arange(-900, 900, 0.5)  # near enough to each other for Gauss's rule on a power
_LEAST_BELOW = 1e-14  # the mass under the first knot, which rounding hides in a tail near 1
_ODDS_STEP, _ODDS_SHARE = 0.15, 0.02  # between knots the log odds change by at most the one, plus the other of them
_HALVINGS = 48  # toward the top of a bounded law the odds never stop changing
_MOST_KNOTS = 1000  # of a law on points, which may come from a long file
_TABLE_ACCURACY, _CLOSED_ACCURACY = 2e-7, 1e-13  # of a tail, relative to itself
_FAR_APEX = 50  # a parabola with more slope than this times its bend is monotone where it matters
_AT_ONCE = 1 << 14  # cells, so that the arrays stay in the cache


@dataclass(frozen=True, eq=False)
class LineLaw:
    """The law of `offset` + Y. The functions and the fields with an underscore are those of Y."""

    _log_tail: Callable[[Floats], Floats]
    _log_excess: Callable[[Floats], Floats]
    _top: float
    _atoms: Floats = field(default_factory=lambda: _NONE)
    atom_logs: Floats = field(default_factory=lambda: _NONE)
    _kinks: Floats = field(default_factory=lambda: _NONE)
    discrete: bool = False
    accuracy: float = _CLOSED_ACCURACY
    log_unlisted: float = LOG_FLOOR  # the mass that the tail may lack
    offset: float = 0.0

    @staticmethod
    def of(atom: Atom, direction: Floats) -> LineLaw:
        """Of direction·X. Raises `NotApplicable` if its tail has no table."""
        top = float(atom.support.reach(direction[:, None])[0])
        base = NamedBase(atom.family, atom.arguments) if isinstance(atom, Closed) else None
        base = atom.bare if isinstance(atom, OfContinuous) else base
        if base and base.name in FORMS and not base.family.whole:
            table = cache(lambda: atom.projection(direction))
            return LineLaw(_tail_of(base, direction[0]), lambda y: table().log_integrated_tail(y), top)
        if isinstance(atom, Quadratic) and atom.slopes.shape[1] == 1:  # whose table would take half a second
            bend, slope = float(direction @ atom.squares.ravel()), float(direction @ atom.slopes.ravel())
            if abs(slope) < _FAR_APEX * abs(bend):
                apex, table = -(slope**2) / 4 / bend, cache(lambda: atom.projection(direction))
                tail, top = partial(_log_square_tail, bend, abs(slope / 2 / bend)), math.inf if bend > 0 else 0.0
                return LineLaw(tail, lambda y: table().log_integrated_tail(y + apex), top, accuracy=TIED, offset=apex)
        found = LineLaw._tabled(atom.projection(direction), top)
        if isinstance(atom, OfCount):
            return replace(found, log_unlisted=max(atom.log_unlisted, LOG_FLOOR))
        return found

    @staticmethod
    def on_points(values: Floats, logs: Floats) -> LineLaw:
        return LineLaw._tabled(PointProjection.build(values[None], logs, np.ones(1)), float(values.max()))

    @staticmethod
    def normal(deviation: float) -> LineLaw:
        def log_excess(y: Floats) -> Floats:
            z = (y / deviation).clip(max=1e3)
            return tail(y) + log(deviation * (np.exp(-z * z / 2 - tail(z * deviation)) / math.sqrt(2 * math.pi) - z))

        tail = _tail_of(NamedBase(Normal(), (0.0, 1.0)), deviation)
        return LineLaw(tail, log_excess, math.inf)

    @staticmethod
    def exponential(mean: float) -> LineLaw:
        return LineLaw(lambda y: -y.clip(0) / mean, lambda y: math.log(mean) - y / mean, math.inf)

    @staticmethod
    def of_heights(claims: list[tuple[float, LineLaw]]) -> LineLaw:
        """The law on y > 0 whose density goes as the sum of these tails, with log weights. It is given no mean."""

        def log_excess(y: Floats) -> Floats:
            return log_sum(np.array([weight + law.log_excess(y.clip(0)) for weight, law in claims]), axis=0)

        whole = log_excess(np.zeros(1))
        return LineLaw(
            lambda y: log_excess(y) - whole,
            lambda y: y + np.inf,
            max(law.top for _, law in claims),
            _kinks=np.concatenate([law.atoms for _, law in claims]),
            accuracy=_TABLE_ACCURACY,
            log_unlisted=max(LOG_FLOOR, *(law.log_unlisted + 30 for _, law in claims)),
        )

    @staticmethod
    def _tabled(table: Projection, top: float) -> LineLaw:
        law = LineLaw(table.log_tail, table.log_integrated_tail, top)
        if isinstance(table, PointProjection):
            atoms, logs = _merged(table.levels, log_difference(table.tails[:-1], table.tails[1:]))
            return replace(law, _atoms=atoms, atom_logs=logs, discrete=True, log_unlisted=-math.inf)
        if not isinstance(table, CurveProjection):
            return law
        lows, highs, logs = np.hstack([(run.levels[:-1], run.levels[1:], run.masses[1:-1]) for run in table.runs])
        flat = (highs - lows <= TIED / 10 * np.abs(highs)) & (logs > LOG_FLOOR)
        discrete = not (~flat & (logs > LOG_FLOOR)).any()
        atoms, logs = _merged(highs[flat], logs[flat])
        # Near the end of a range, rounding flattens cells too. They are a sliver of the law, and no atom.
        real = discrete | (logs > table.log_tail(atoms - 1e-6 * np.abs(atoms)) + math.log(0.5))
        real |= logs > math.log(1e-6)
        law = replace(law, _atoms=atoms[real], atom_logs=logs[real], _kinks=np.union1d(lows, highs))
        return replace(law, discrete=discrete, accuracy=_TABLE_ACCURACY)

    def moved(self, shift: float) -> LineLaw:
        return replace(self, offset=self.offset + shift) if shift else self

    @property
    def top(self) -> float:
        return self._top + self.offset

    @cached_property
    def atoms(self) -> Floats:
        atoms = self._atoms + self.offset
        return np.where(np.abs(atoms) > TIED * abs(self.offset), atoms, 0.0)

    def log_tail(self, y: Floats) -> Floats:
        return self._log_tail(y - self.offset)

    def log_excess(self, y: Floats) -> Floats:
        """log E max(X − y, 0)."""
        return self._log_excess(y - self.offset) if (y < self.top).any() else np.full(len(y), -np.inf)

    @cached_property
    def knots(self) -> Floats:
        """From the least value that matters to the floor of the tail, so that the law is smooth between them."""
        if self.discrete:
            tails = self.log_tail(self.atoms)
            wanted = np.linspace(0, len(tails) - 1, _MOST_KNOTS).astype(int)
            steps = np.unique(np.floor(tails / _ODDS_STEP), return_index=True)[1]
            return np.asarray(self.atoms[np.union1d(wanted, steps[: _MOST_KNOTS * 10])])
        knots = np.unique(np.concatenate([-_SEEDS, [0.0, min(self._top, _SEEDS[-1])], _SEEDS, self._atoms]))
        tails = self._log_tail(knots)
        whole = tails[0]
        for _ in range(_HALVINGS):
            first, end = (tails > whole - _LEAST_BELOW).sum() - 1, (tails > LOG_FLOOR).sum() + 1
            knots, tails = knots[first:end], tails[first:end]
            places = np.searchsorted(knots, self._atoms).clip(max=len(knots) - 1)
            before = tails.copy()
            before[places] = np.logaddexp(
                tails[places], np.where(knots[places] == self._atoms, self.atom_logs, -np.inf)
            )
            low, high = _log_odds(tails[:-1] - whole), _log_odds(before[1:] - whole)
            steep = low - high > _ODDS_STEP + _ODDS_SHARE * np.abs(low)
            rough = np.flatnonzero(steep & (np.diff(knots) > TIED * np.abs(knots[1:])))
            if not len(rough):
                break
            middles = (knots[rough] + knots[rough + 1]) / 2
            knots, tails = np.insert(knots, rough + 1, middles), np.insert(tails, rough + 1, self._log_tail(middles))
        return np.unique(knots + self.offset)

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The median and the distance between the quartiles, of what is not in atoms if there is such a part."""
        tails = np.exp(self.log_tail(self.knots))
        if not self.discrete:
            tails -= np.append(np.exp(self.atom_logs)[::-1].cumsum()[::-1], 0)[
                self.atoms.searchsorted(self.knots, "right")
            ]
        tails = np.minimum.accumulate(tails)
        places = np.searchsorted(-tails, -tails[0] * np.array([0.75, 0.5, 0.25])).clip(max=len(tails) - 1)
        low, middle, high = self.knots[places]
        return float(middle), float(high - low)

    def log_shares(self, nodes: Floats) -> Floats:
        """The log masses on rising nodes. What lies beyond the ends is put on them."""
        if self.discrete:
            return self.log_atom_shares(nodes)
        parts = [self._log_mean_tails(nodes[i : i + _AT_ONCE + 1]) for i in range(0, len(nodes) - 1, _AT_ONCE)]
        means = np.concatenate([[0.0], *parts, [-np.inf]])
        return log_difference(means[:-1], means[1:])

    def log_atom_shares(self, nodes: Floats) -> Floats:
        """The same for the atoms alone. One that is on a node but for rounding gives nothing to the next."""
        atoms = self.atoms.clip(nodes[0], nodes[-1])
        below = (np.searchsorted(nodes, atoms, "right") - 1).clip(max=len(nodes) - 2)
        gaps = np.array([nodes[below + 1] - atoms, atoms - nodes[below]])
        gaps[(gaps <= TIED * np.abs(atoms)) & (gaps < gaps[::-1])] = 0
        logs = self.atom_logs + log(gaps / gaps.sum(axis=0))
        return group_sum(logs.ravel(), np.append(below, below + 1), len(nodes))

    def _log_mean_tails(self, nodes: Floats) -> Floats:
        breaks = self._breaks[slice(*np.searchsorted(self._breaks, nodes[[0, -1]], "right"))]
        places = np.searchsorted(nodes, breaks)
        edges, widths = np.insert(nodes, places, breaks), np.diff(nodes)
        cells = np.insert(np.arange(len(nodes)), places, places - 1)[:-1]
        tails = self.log_tail((edges[:-1] + _GAUSS * np.diff(edges)).ravel()).reshape(len(_GAUSS), -1)
        tops = tails[0, np.searchsorted(cells, np.arange(len(widths)))].clip(2 * LOG_FLOOR)
        sums = np.bincount(cells, _WEIGHTS @ np.exp(tails - tops[cells]) * np.diff(edges), len(widths))
        return np.asarray(log(sums / widths) + tops)

    @cached_property
    def _breaks(self) -> Floats:
        return np.union1d(self.knots, self._kinks + self.offset)


def _tail_of(base: NamedBase, factor: float) -> Callable[[Floats], Floats]:
    margin = NamedMargin(base.family)

    def log_tail(y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return margin.place(y / factor, [np.broadcast_to(a, len(y)) for a in base.arguments])[int(factor > 0)]

    return log_tail


def _log_square_tail(bend: float, middle: float, y: Floats) -> Floats:
    """Of bend × (Z − middle)², for a standard normal Z."""
    radius = np.sqrt((y / bend).clip(0, 1e100))
    if bend > 0:
        return np.asarray(np.logaddexp(log_ndtr(middle - radius), log_ndtr(-middle - radius)).clip(max=0))
    sliver = log(radius * math.sqrt(2 / math.pi)) - middle**2 / 2
    return np.where(radius < 1e-6, sliver, log_difference(log_ndtr(radius - middle), log_ndtr(-radius - middle)))


def _log_odds(tails: Floats) -> Floats:
    tails = tails.clip(LOG_FLOOR, -_LEAST_BELOW)
    return np.asarray(tails - np.log(-np.expm1(tails)))


def _merged(values: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """In rising order, with tied values as one."""
    order = np.argsort(values)
    values, logs = values[order], logs[order]
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > TIED * np.abs(values))
    return (values[firsts], np.logaddexp.reduceat(logs, firsts)) if len(firsts) else (values, logs)
