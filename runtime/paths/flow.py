"""How far paths may flow before their rules must be read again, and where they get to.

Rates that change along the flow are thinned: candidates ring at a rate that bounds them over a box round the leg, and
each is kept in proportion to the true rate at its point. A leg's length is fixed before its candidate is drawn, so the
law is exact. So is a straight leg, which ends on the next switch of a drift. A curved leg is one classical Runge–Kutta
step, short enough that its end, and its chord if a target reads it, stay within `CHORD_ERROR` of the walk's size.
"""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.doubts import undefined
from lundberg.runtime.paths.drift import Drift, without_dust
from lundberg.runtime.process import ModelFault, Process

CHORD_ERROR = 1e-4  # well below a usual run's error; a tenth of it takes about three times the legs
_LANDING_ERROR = 1e-9  # a step that bends less than this is taken as straight
_LONGEST_IDLE = 1e9  # where nothing rings the legs double up to this length
_RINGS_WANTED, _RINGS_ALLOWED = 3.0, 8.0  # candidates expected in a leg; a longer one has a looser bound on its rates
_MOST_CUTS = 60  # each at least halves a leg, so these take it below rounding
_ESCAPED = 1e150  # a walk that grows this far stops, short of overflow
_SHORT_OF_SWITCH = 0.99  # of the way, as a curved step must not read the drift beyond the switch
_BEND, _BEND_AT_REST = (
    0.02,
    0.01,
)  # stray allowed, of a step's travel and of the chord's error; it keeps the end accurate
_UNDEFINED_EXCESS = 1e2  # a drift undefined ahead, perhaps past the target, cuts the step hard
_SAFETY, _DEEPEST_CUT, _LEAST_CUT = 0.7, 0.01, 0.5  # a cut aims below the limit, as its estimate is rough
_THINNING_CUT = 4  # of a leg with too many candidates; a deeper cut takes fewer tries, but leaves shorter legs
_PAD = 4  # times the estimated stray, so that the box holds the whole curve


@dataclass(frozen=True)
class Glide:
    states: Floats
    start: Floats  # (walks + 1, paths)
    velocity: Floats
    length: Floats
    ceiling: Floats  # a bound on the total rate along the leg
    bent: Bools | None = None


@dataclass(frozen=True)
class Flow:
    process: Process
    drift: Drift
    curved: bool  # a drift or a surface is not linear between switches
    thinned: bool  # a rate or a guard changes along the flow
    watched: bool  # a target reads the walks, and so takes each leg's chord for the path

    def plan(self, frame: Frame, total_rate: Floats) -> Glide:
        states, start = frame.states, np.vstack([frame.walks, frame.time])
        with np.errstate(all="ignore"):
            velocity = self._velocity(states, start)
            length = np.where(total_rate > 0, np.inf, np.clip(start[-1], 1.0, _LONGEST_IDLE))
            if self.thinned or self.curved:
                length = np.minimum(length, _RINGS_WANTED / total_rate)
            switch = self.drift.time_to_switch(states, start, velocity) if self.drift.surfaces else np.inf
            if self.curved:
                leg = self._bend(Glide(states, start, velocity, length, total_rate), switch)
            else:
                leg = Glide(states, start, velocity, np.minimum(length, switch), total_rate)
            return self._thin(leg) if self.thinned else leg

    def after(self, leg: Glide, duration: Floats, lanes: Ints | slice = slice(None)) -> Floats:
        """The points that these lanes reach."""
        start, velocity = leg.start[:, lanes], leg.velocity[:, lanes]
        if leg.bent is not None:
            with np.errstate(all="ignore"):
                slope, _ = self._runge_kutta(leg.states[:, lanes], start, velocity, duration)
            velocity = np.where(leg.bent[lanes], slope, velocity)
        end = start + velocity * duration
        return without_dust(end, np.abs(start)) if self.drift.surfaces else end

    def _velocity(self, states: Floats, points: Floats) -> Floats:
        velocity = self.drift.velocity(states, points)
        if self.curved:
            velocity[np.abs(points) > _ESCAPED] = 0.0
        if not np.isfinite(velocity).all():
            walk = self.process.walks[int(np.argmin(np.isfinite(velocity[:-1]).all(axis=1)))]
            raise undefined(walk.site, f"the drift of `{walk.name}`")
        return velocity

    def _runge_kutta(self, states: Floats, start: Floats, first: Floats, step: Floats) -> tuple[Floats, Floats]:
        """The step's mean velocity, and about how far the path strays from its chord."""
        second = self.drift.velocity(states, start + first * (step / 2))
        third = self.drift.velocity(states, start + second * (step / 2))
        fourth = self.drift.velocity(states, start + third * step)
        change = np.maximum(np.abs(fourth - first), 2 * np.maximum(np.abs(second - first), np.abs(third - first)))
        return (first + 2 * (second + third) + fourth) / 6, change * (step / 8)

    def _bend(self, leg: Glide, switch: Floats | float) -> Glide:
        """Shortens the legs until their error is small. Only a straight leg may end on a switch."""
        sizes = np.abs(leg.start) + np.append(self.drift.scales, np.inf)[:, None]
        shortest = _LANDING_ERROR * (sizes / np.abs(leg.velocity)).min(axis=0)
        length = np.minimum(leg.length, _SHORT_OF_SWITCH * switch)
        landing = np.where(length < leg.length, switch, length)
        overshoots = self.drift.passes_switch(leg.states, leg.start, leg.start + leg.velocity * landing)
        landing[overshoots] = length[overshoots]
        bent = np.abs(leg.start).max(axis=0) <= _ESCAPED
        lanes = np.flatnonzero(bent)
        for _ in range(_MOST_CUTS):
            states, start, size, step = leg.states[:, lanes], leg.start[:, lanes], sizes[:, lanes], length[lanes]
            slope, stray = self._runge_kutta(states, start, leg.velocity[:, lanes], step)
            allowed = _BEND * step * np.abs(slope) + _BEND_AT_REST * CHORD_ERROR * size
            if self.watched:
                allowed = np.minimum(allowed, CHORD_ERROR * size)
            excess = np.nan_to_num((stray / allowed).max(axis=0), nan=_UNDEFINED_EXCESS)
            passed = self.drift.passes_switch(states, start, start + slope * step)
            failed = (excess > 1) | passed
            straight = np.where(failed, step <= shortest[lanes], (stray <= _LANDING_ERROR * size).all(axis=0))
            straight &= ~passed
            bent[lanes[straight]] = False
            again = failed & ~straight
            lanes = lanes[again]
            if not len(lanes):
                break
            landing[lanes] = length[lanes] = step[again] * np.clip(
                _SAFETY / np.sqrt(excess[again]), _DEEPEST_CUT, _LEAST_CUT
            )
        return Glide(leg.states, leg.start, leg.velocity, np.where(bent, length, landing), leg.ceiling, bent)

    def _thin(self, leg: Glide) -> Glide:
        """Bounds the rates, and shortens the legs on which the bound would ring too often."""
        length, ceiling, lanes = leg.length.copy(), leg.ceiling.copy(), np.arange(len(leg.length))
        for _ in range(_MOST_CUTS):
            rates = self._greatest_rates(leg, length[lanes], lanes)
            ceiling[lanes] = rates.sum(axis=0)
            lanes = lanes[ceiling[lanes] * length[lanes] > _RINGS_ALLOWED]
            if not len(lanes):
                return Glide(leg.states, leg.start, leg.velocity, length, ceiling, leg.bent)
            length[lanes] /= _THINNING_CUT
        site = self.process.stages[0][int(rates.max(axis=1).argmax())].site
        raise ModelFault(site, "the rate has no bound near a point that a path reaches", "cap it with `min(..., most)`")

    def _greatest_rates(self, leg: Glide, length: Floats, lanes: Ints) -> Floats:
        states, start, end = leg.states[:, lanes], leg.start[:, lanes], self.after(leg, length, lanes)
        pad: Floats | float = 0.0
        if leg.bent is not None:
            pad = _PAD * self._runge_kutta(states, start, leg.velocity[:, lanes], length)[1]
            pad = np.where(leg.bent[lanes], pad, 0.0)
        low = self.drift.frame(states, np.minimum(start, end) - pad)
        high = self.drift.frame(states, np.maximum(start, end) + pad)
        rates = np.zeros((len(self.process.stages[0]), len(lanes)))
        for row, rule in zip(rates, self.process.stages[0], strict=True):
            assert rule.weight is not None
            greatest = np.fmax(bounds(rule.weight, low, high)[1], 0.0)
            np.copyto(row, greatest, where=bounds(rule.guard, low, high)[1] != 0)
        return rates
