"""Which rule fires first in a window, and when: rule j at offset s has the density r_j(s) exp(−H(s)).

H is the integral of the total rate. Where rates vary it comes from a quadrature that must agree with the one on half
its nodes; otherwise a finer one is taken, and then a shorter window. An offset is drawn from a density through the
nodes, and its weight is the true density over that one.
"""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.runtime.formulas.evaluate import evaluate, holds
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.methods.forcing.quadrature import TanhSinh
from lundberg.runtime.methods.forcing.windows import PAUSE, Windows
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.jumps import Jumps
from lundberg.runtime.process import ModelFault, Rule

_COARSE, _FINE = TanhSinh.of(0.3), TanhSinh.of(0.1)
_TOLERANCE, _ROUGH = (
    1e-3,
    0.01,
)  # of the coarser rule, as shares of 1 + H and of a rule's own hazard; the finer squares them
_MOST_HAZARD = 30.0  # in a window; with more, the density falls too steeply between nodes
_HIDDEN_PEAK, _PEAKS_FROM = 4.0, 0.01  # a bound this far above the nodes, past this share of the window, may be a peak
_CUT, _MOST_CUTS = 4, 60
_ROUNDED = 1e-12  # of the time: an age such as `t - born` may be rounded to 0 below this
_UNSEEN = 1e-4  # the most of a rule's hazard that may lie before the first node
_FLOOR = 1e-6  # of its mean, under the density that is drawn from


@dataclass(frozen=True)
class SteadyRace:
    """Rates that stay as they are through the window."""

    windows: Windows
    rates: Floats  # (rules, paths)

    @property
    def hazard(self) -> Floats:
        return np.asarray(self.rates.sum(axis=0) * self.windows.length)

    @property
    def chances(self) -> Floats:
        total = self.rates.sum(axis=0)
        return np.asarray(self.rates * (-np.expm1(-self.hazard) / np.where(total > 0, total, 1.0)))

    def offsets(self, rules: Ints, lanes: Ints, shares: Floats) -> tuple[Floats, Floats]:
        """Where these shares of the rules' chances have passed, and each rule's density over that of its offset."""
        total = self.rates.sum(axis=0)[lanes]
        offsets = -np.log1p(shares * np.expm1(-self.hazard[lanes])) / total
        return np.minimum(offsets, self.windows.length[lanes]), self.chances[rules, lanes]


@dataclass(frozen=True)
class VaryingRace:
    """`chances` are rough, and only steer."""

    windows: Windows
    rules: tuple[Rule, ...]
    steady: Floats  # (rules, paths), with 0 for those that vary
    enabled: dict[int, Bools]  # for each rule that varies
    rates: Floats  # (rules, nodes, paths)
    grid: TanhSinh

    @property
    def hazard(self) -> Floats:
        return np.asarray(self.grid.weights @ self.rates.sum(axis=0) * self.windows.length)

    @property
    def chances(self) -> Floats:
        survival = self._rough_survival(slice(None)) * self.grid.weights[:, None]
        return np.asarray(np.einsum("rnp,np->rp", self.rates, survival) * self.windows.length)

    def offsets(self, rules: Ints, lanes: Ints, shares: Floats) -> tuple[Floats, Floats]:
        length, density = self.windows.length[lanes], self.rates[rules, :, lanes].T * self._rough_survival(lanes)
        points, drawn = self.grid.quantiles(np.maximum(density / (self.grid.weights @ density), _FLOOR), shares)
        offsets = length * points
        rate, hazard = self.steady[rules, lanes], self.steady[:, lanes].sum(axis=0) * offsets
        for number, on in self.enabled.items():
            own = np.flatnonzero(on[lanes])
            values = _rates(self.rules[number], self.windows, offsets[own] * self.grid.nodes, lanes[own])
            hazard[own] += self.grid.weights @ values * offsets[own]
            rate[own] += values[-1] * (rules[own] == number)
        return offsets, rate * np.exp(-hazard) * length / drawn

    def _rough_survival(self, lanes: Ints | slice) -> Floats:
        total = self.rates[:, :, lanes].sum(axis=0) * self.windows.length[lanes]
        return np.exp(-self.grid.passed(np.maximum(total, 1e-200)))


def race(jumps: Jumps, varying: tuple[int, ...], windows: Windows) -> SteadyRace | VaryingRace:
    """`varying` are the rules whose rates change with a clock or the time. The race may have shorter windows."""
    rules, lanes = jumps.process.stages[0], np.arange(len(windows.length))
    midway = windows.frame(windows.length / 2)
    steady = jumps.rates(midway, lanes)
    enabled = {number: np.broadcast_to(holds(rules[number].guard, midway), len(lanes)) for number in varying}
    if not varying:
        return SteadyRace(windows, steady)
    steady[list(varying)] = 0.0
    with np.errstate(divide="ignore"):
        length = np.minimum(windows.length, _MOST_HAZARD / steady.sum(axis=0))
    for grid in (_COARSE, _FINE):
        rates, lanes = np.repeat(steady[:, None], len(grid.nodes), axis=1), np.arange(len(length))
        for cuts in range(_MOST_CUTS + 1):
            hazard, rough = np.zeros(len(length)), np.zeros(len(length), dtype=bool)
            for number, on in enabled.items():
                own = lanes[on[lanes]]
                rates[number][:, own] = values = _rates(rules[number], windows, length[own] * grid.nodes, own)
                hazard[own] += grid.weights @ values * length[own]
                rough[own] |= _is_rough(rules[number], windows, length[own], own, values, grid)
            lanes = np.flatnonzero((hazard > _MOST_HAZARD) | (rough & (grid is _FINE)))
            if not len(lanes) or cuts == _MOST_CUTS or (grid is _COARSE and np.any(rough & (hazard <= _MOST_HAZARD))):
                break
            length[lanes] /= np.maximum(_CUT, np.sqrt(_CUT * hazard[lanes] / _MOST_HAZARD))
        if not rough.any():
            break
    ending = np.where(length < windows.length, PAUSE, windows.ending)
    return VaryingRace(replace(windows, length=length, ending=ending), rules, steady, enabled, rates, grid)


def _rates(rule: Rule, windows: Windows, offsets: Floats, lanes: Ints) -> Floats:
    assert rule.weight is not None
    values = np.broadcast_to(evaluate(rule.weight, windows.frame(offsets, lanes)), offsets.shape)
    valid = (values >= 0) & (values < np.inf)
    if not valid.all():
        if np.any(wrong := ~valid & (offsets > _ROUNDED * np.maximum(windows.start[-1, lanes], offsets[-1]))):
            time = (windows.start[-1, lanes] + offsets)[wrong].min()
            hint = "guard the rule with `when`, or look for a division by 0 or the root of a negative number"
            raise ModelFault(rule.site, f"the rate is negative, infinite or undefined when t = {time:.6g}", hint)
        values = np.where(valid, values, 0.0)
    return values


def _is_rough(rule: Rule, windows: Windows, length: Floats, lanes: Ints, values: Floats, grid: TanhSinh) -> Bools:
    assert rule.weight is not None
    mean, error = grid.weights @ values, np.abs(grid.errors @ values)
    first = np.argmax(values > 0, axis=0)
    earliest = values[first, np.arange(len(lanes))]
    if np.any((earliest * grid.nodes[first, 0] > _UNSEEN * mean) & (grid.nodes[first, 0] < _ROUNDED**0.5)):
        hint = "start the clock a little above 0, or cap the rate with `min(..., most)`"
        raise ModelFault(rule.site, "the rate rises too steeply toward age 0 for its integral to be found", hint)
    ends = [windows.start[:, lanes] + windows.velocity[:, lanes] * (share * length) for share in (_PEAKS_FROM, 1.0)]
    box = (windows.drift.frame(windows.states[:, lanes], corner(*ends)) for corner in (np.minimum, np.maximum))
    greatest = bounds(rule.weight, *box)[1]
    peaked = (greatest > _HIDDEN_PEAK * values.max(axis=0)) & (greatest < np.inf)
    return np.asarray(peaked | (error * length > _TOLERANCE * (1 + mean * length)) | (error > _ROUGH * mean))
