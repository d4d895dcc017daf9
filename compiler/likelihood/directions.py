"""Finds changes of a problem that have a score, as sums of params' changes and changes of units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.likelihood.figures import Figures, Outline, Slot
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats

STEP = 2**-17  # of the central differences of figures, which then have about ten digits
NOISE = 1e-8  # a smaller derivative of a figure of size 1 is rounding
_TINY = 1e-12, 1e-5  # a rigid number between these is no rounding, yet its changes could pass for that


@dataclass(frozen=True)
class Direction:
    """A param's elasticity is the mean score along `change`, plus these multiples of other params' elasticities."""

    change: Figures
    others: Mapping[str, float]


def directions(layout: Outline, base: Figures, changes: Mapping[str, Figures], units: bool) -> dict[str, Direction]:
    """`changes` has the figures' derivatives in the params' logs. The params that get no direction need differences."""
    sizes = np.abs(_rigid(layout, base))
    if np.any((_TINY[0] < sizes) & (sizes < _TINY[1])):
        raise NotApplicable("a level or a drift is tiny beside a usual move")
    free, names = list(_changes_of_units(layout, base)) if units else [], list(changes)
    every = [*free, *changes.values()]
    ends = np.array([[_rigid(layout, base.plus(h, change)) for h in (STEP, -STEP)] for change in every])
    strains = ((ends[:, 0] - ends[:, 1]) / (2 * STEP * np.maximum(sizes, 1.0))).T
    strains = np.where(np.abs(strains) > NOISE, strains, 0.0)
    strains = strains[strains.any(axis=1)]

    # The params that strain most are left to differences first, so that others take small multiples of their errors.
    used = list(range(len(free)))
    while True:
        amounts = np.linalg.lstsq(strains[:, used], strains, rcond=NOISE)[0]
        left = np.abs(strains - strains[:, used] @ amounts).max(axis=0, initial=0.0)
        left[left <= 10 * NOISE * (1 + np.abs(amounts).sum(axis=0))], left[used] = 0.0, 0.0
        if not left.any():
            break
        used.append(int(left.argmax()))

    found = {}
    for column, name in enumerate(names, len(free)):
        if column not in used:
            change, others = changes[name], {}
            for other, amount in zip(used, amounts[:, column].tolist(), strict=True):
                change = change.plus(-amount, every[other])
                if other >= len(free) and abs(amount) > NOISE:
                    others[names[other - len(free)]] = amount
            clean = (np.where(np.abs(part) > NOISE, part, 0.0) for part in change)
            found[name] = Direction(Figures(*clean)._replace(arguments=change.arguments), others)
    return found


def _changes_of_units(layout: Outline, base: Figures) -> Iterator[Figures]:
    walks = base.drift.shape[1]
    for change in np.eye(2 * walks + 1)[: 2 * walks + layout.continuous]:
        above, below = (
            base.in_units(np.exp(h[:walks]), h[walks:-1], np.exp(h[-1]), layout.continuous)
            for h in (STEP * change, -STEP * change)
        )
        yield above.plus(-1, below).times_factor(1 / (2 * STEP))


def _rigid(layout: Outline, figures: Figures) -> Floats:
    """The numbers that say which paths are possible, and which of them hit."""
    at_once = layout.instants >= 0
    levels = figures.levels - (at_once * figures.slopes * figures.times[0, layout.instants])[:, None]
    rows = np.c_[figures.normals, figures.slopes * ~at_once]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    parts = [np.c_[rows, levels] / np.where(lengths > 0, lengths, 1.0), figures.times, figures.noise, figures.drift]
    if figures.noise.any():
        noisy = figures.noise @ np.linalg.pinv(figures.noise, NOISE, hermitian=True)
        parts[-1] = figures.drift - np.einsum("xvw,xw->xv", noisy, figures.drift)
    for slots, offset, loadings in zip(layout.laws, figures.offsets, figures.loadings, strict=True):
        parts += _support(slots, offset, loadings, figures.arguments)
    return np.concatenate([np.ravel(part) for part in parts])


def _support(slots: tuple[Slot, ...], offset: Floats, loadings: Floats, arguments: Floats) -> Iterator[Floats]:
    """The flat in which a jump lies for each value of its counts, and the walls that its draws' edges make there."""
    smooth = np.zeros(loadings.shape[1], np.bool_)
    for slot in slots:
        smooth[slot.draws] = not slot.part.whole
    inverse, fixed = np.zeros_like(loadings.T), np.c_[offset, loadings[:, ~smooth]]
    inverse[smooth] = np.linalg.pinv(loadings[:, smooth])
    across = np.eye(len(offset)) - loadings @ inverse
    yield across
    yield across @ fixed
    for slot in slots:
        edges = np.array(slot.part.edges(arguments[slot.arguments]))
        yield edges
        if len(edges) and not slot.part.whole:
            wall = inverse[slot.draws.start]
            places = wall @ fixed
            yield np.r_[wall, places[0] + edges, places[1:]] / np.linalg.norm(wall)
