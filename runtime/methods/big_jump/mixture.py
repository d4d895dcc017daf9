"""The state-dependent big-jump mixture of Blanchet and Liu, for Markov additive processes.

A path moves as the model has it, except that each heavy-tailed draw may be forced to be large. The odds of that are the
share by which large draws raise the path's chance v of the event, so that weight × v stays level. What is light in the
process is tilted by the slope of −log v, and a source that would seldom draw at all is made more frequent by the same
means. The weight is the likelihood ratio of all this, whatever v is; a poor v costs variance.

Under a power tail of index α, a path's length has the index α − 1. The importance therefore falls like a power of the
time, and roulette thins the old paths out. For α ≤ 3/2, no power keeps both the mean length and the variance finite.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.big_jump.forcing import Channel, Cut, Pressure, force
from lundberg.runtime.methods.big_jump.outlook import Outlook
from lundberg.runtime.methods.big_jump.shocks import Layout, Recorder, Shocks, ShockSource
from lundberg.runtime.methods.tilt.martingales import BLOCK, Beginning, draw_by_logs
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.walker import Walker
from lundberg.runtime.paths.watch import Watch

_IMPORTANCE, _STRIDE, _BY_FACE = 0, 1, 2  # rows of the memo; then come the faces' cells, urges and leads
_SMALL_BLOCK = 6000  # below this many moves, a call costs more than its moves
_ALIKE = 0.7  # lanes in a block all draw its longest stride, so theirs should be at least this share of it
_TERMS_A_MOVE = 4  # a move with more terms than this shrinks the block, to keep its memory level


@dataclass(frozen=True)
class Tilting:
    """Tilts of the process in which every shock is its centre. `thetas` act on the walks, then on counts of shocks."""

    thetas: Floats  # (walks + counted, tilts); the first tilt is 0
    values: Floats
    counted: tuple[int, ...]  # sources


@dataclass(frozen=True)
class BigJump:
    walker: Walker
    layout: Layout
    sources: tuple[ShockSource, ...]
    channels: tuple[tuple[Channel, ...], ...]  # by source
    tilting: Tilting
    outlook: Outlook
    watch: Watch
    beginning: Beginning
    patience: float
    thinning: float  # the power of the time by which the importance falls
    terms: float  # draws of shocks in a move, on average
    observed: bool = False

    def start(self, rng: Generator, count: int) -> Paths:
        paths = self.beginning.paths(rng, count, _BY_FACE + 3 * len(self.outlook.faces))
        self.look_ahead(paths)
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        hit, lost, steps = np.empty(len(paths), np.bool_), np.empty(len(paths), np.bool_), 0
        stretches = []
        for lanes, strides in self._blocks(paths):
            part = paths.take(lanes)
            fates = self._stride(rng, part, strides)
            paths.put(lanes, part)
            hit[lanes], lost[lanes], steps = fates.hit, fates.lost, steps + fates.steps
            if self.observed:
                stretches += [(lanes, stretch) for _, stretch in fates.stretches]
        self.look_ahead(paths)
        return Fates(hit, lost, steps, stretches=stretches)

    def log_importance(self, paths: Paths) -> Floats:
        return np.asarray(paths.memo[_IMPORTANCE])

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "BigJump":
        return replace(self, observed=True)

    def look_ahead(self, paths: Paths) -> None:
        view = self.outlook.at(paths)
        paths.memo[_IMPORTANCE] = view.log_chance - self.thinning * np.log1p(paths.time / self.patience)
        paths.memo[_STRIDE], paths.memo[_BY_FACE:] = view.stride, np.vstack([view.cells, view.urges, view.leads])

    def _blocks(self, paths: Paths) -> Iterator[tuple[Ints, Ints]]:
        """Lanes whose strides are alike, and those strides."""
        block = max(int(BLOCK / max(self.terms / _TERMS_A_MOVE, 1)), 1)
        strides = np.clip(paths.memo[_STRIDE], 1, block).astype(np.intp)
        order = np.argsort(-strides, kind="stable")
        falling, first = -strides[order], 0
        while first < len(order):
            longest = -int(falling[first])
            alike = int(np.searchsorted(falling, -_ALIKE * longest, side="right")) - first
            lanes = order[first : first + min(max(alike, _SMALL_BLOCK // longest), block // longest)]
            yield lanes, strides[lanes]
            first += len(lanes)

    def _stride(self, rng: Generator, paths: Paths, strides: Ints) -> Fates:
        places, urges, leads = np.split(paths.memo[_BY_FACE:], 3)
        cells = places.astype(np.intp)
        tilts = np.array([face.tilts.take(cell) for face, cell in zip(self.outlook.faces, cells, strict=True)])
        with np.errstate(divide="ignore"):
            log_leads = np.log(leads)
        tilt = tilts[draw_by_logs(rng, log_leads), np.arange(len(paths))] if tilts.any() else None

        recorder = Recorder.of(self.layout, self.sources)
        stretch = replace(self.walker, increments=recorder).stretch(rng, paths, tilt, int(strides[0]))
        pressures = [Pressure.on(*pair, cells, urges) for pair in zip(self.sources, self.channels, strict=True)]
        cut = force(rng, stretch, recorder.drawn, pressures, strides)
        fates = self.watch.settle(rng, paths, stretch, cut.limit)

        made = _moves_made(paths, stretch, cut)
        used = [shocks.move < made.take(shocks.lane) for shocks in recorder.drawn]
        counts = np.zeros((len(self.sources), len(paths)))
        for shocks, within in zip(recorder.drawn, used, strict=True):
            counts[shocks.source] += np.bincount(shocks.lane, within, len(paths))
        paths.log_weight += np.where(made == cut.limit, cut.log_ratio, 0.0)
        paths.log_weight -= (counts * np.log1p([-pressure.hazard for pressure in pressures])).sum(axis=0)
        if tilt is not None:
            light = _light_change(paths, stretch, recorder.drawn, used) - (made == cut.limit) * cut.change
            logs = self._log_martingales(paths, stretch, tilts, np.vstack([light, counts[list(self.tilting.counted)]]))
            paths.log_weight -= np.logaddexp.reduce(log_leads + logs, axis=0)
        return fates

    def _log_martingales(self, paths: Paths, stretch: Stretch, tilts: Ints, change: Floats) -> Floats:
        """The stride's likelihood under each face's tilt, relative to the model's."""
        logs = np.einsum("wfn,wn->fn", self.tilting.thetas[:, tilts], change)
        logs -= self.tilting.values.take(tilts) * (paths.time - stretch.time[0])
        log_right = self.outlook.log_right
        if len(log_right) > 1:
            logs += (
                log_right[paths.states[0].astype(np.intp), tilts]
                - log_right[stretch.states[0, 0].astype(np.intp), tilts]
            )
        return np.asarray(logs)


def _moves_made(paths: Paths, stretch: Stretch, cut: Cut) -> Ints:
    """A path that entered a piece may have ended before its stride did."""
    made = cut.limit.copy()
    early = np.flatnonzero(paths.time < stretch.time[made, np.arange(len(made))])
    made[early] = (stretch.time[1:, early] <= paths.time[early]).sum(axis=0)
    return made


def _light_change(paths: Paths, stretch: Stretch, drawn: list[Shocks], used: list[Bools]) -> Floats:
    """The walks' change, less the surplus of the shocks as first drawn."""
    change = paths.walks - stretch.walks[:, 0]
    for shocks, within in zip(drawn, used, strict=True):
        for total, part in zip(change, shocks.surplus, strict=True):
            total -= np.bincount(shocks.lane, part * within, len(paths))
    return np.asarray(change)
