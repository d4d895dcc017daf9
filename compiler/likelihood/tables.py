"""Turns the figures of a problem, and their changes along some directions, into the runtime's tables of scores."""

from collections.abc import Sequence

import numpy as np

from lundberg.compiler.likelihood.directions import NOISE
from lundberg.compiler.likelihood.figures import Figures, Outline
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.likelihood.parts import JumpLaw, PlacedPart
from lundberg.runtime.likelihood.scores import RESOLUTION, FlowScores, Likelihood
from lundberg.runtime.numerics.arrays import Floats

_UNSEEN = 2e-6  # the share of a law's draws that may be lost in the rounding of a walk
_NEAR_ONE = 1e-4  # a probability or a shape this near 1 hides its changes in rounding


def likelihood_for(
    layout: Outline, base: Figures, changes: Sequence[Figures], units: Floats, clock: float, origin: Floats
) -> Likelihood:
    """The figures measure the walks in `units`, and time in `clock`."""
    change, states = Figures(*map(np.array, zip(*changes, strict=True))), len(base.log_start)
    reach = 1 + np.abs(origin / units).max() + np.abs(base.levels).max(initial=0.0) / _longest(base.normals)
    laws = tuple(_jump_law(layout, base, change, number, RESOLUTION * reach) for number in range(len(layout.laws)))

    source, destination, law = layout.moves
    pairs, pair = np.unique(source * states + destination, return_inverse=True)
    log_weights = np.full((len(laws), len(pairs)), -np.inf)
    np.logaddexp.at(log_weights, (law, pair), base.log_weights)
    scores = np.zeros((len(laws), len(pairs), len(changes)))
    np.add.at(scores, (law, pair), (np.exp(base.log_weights - log_weights[law, pair]) * change.log_weights).T)

    flow = None
    if layout.continuous:
        if any(laws[number].parts and not laws[number].dimension for number in np.unique(law[source == destination])):
            raise NotApplicable("a jump by a count may be 0, and then nobody sees it")
        leaving = np.array([np.bincount(source, row, states) for row in np.exp(base.log_weights) * change.log_weights])
        pull = np.einsum("xvw,dxw->dvx", np.linalg.pinv(base.noise, NOISE, hermitian=True), change.drift)
        drift = (base.drift * units / clock).T
        flow = FlowScores(leaving / clock, drift, pull / units[:, None] if pull.any() else None)
    return Likelihood(change.log_start, pairs, log_weights, scores.swapaxes(1, 2), laws, units, flow, layout.states)


def _longest(normals: Floats) -> float:
    return float(np.linalg.norm(normals, axis=1).max(initial=0.0)) or 1.0


def _jump_law(layout: Outline, base: Figures, change: Figures, number: int, resolution: float) -> JumpLaw:
    slots = layout.laws[number]
    draws = sum(slot.part.size for slot in slots)
    loadings = base.loadings[number, :, :draws]
    inverse: Floats = np.linalg.pinv(loadings).astype(np.float64)
    shift, strain = -change.offsets[:, number] @ inverse.T, -inverse @ change.loadings[:, number, :, :draws]
    parts, smooth = [], np.ones(draws, np.bool_)
    for part, rows, places in slots:
        arguments = base.arguments[places]
        parts.append(PlacedPart(part, rows, arguments, change.arguments[:, places]))
        smooth[rows], edges = not part.whole, part.edges(arguments)
        _require_readable(parts[-1], resolution * float(np.abs(inverse[rows]).sum()))
        if edges:  # they stand still but for rounding, and a density may be so steep there that this would show
            row = rows.start
            stretch = strain[:, row, row] * (len(edges) == 1 and not part.whole)
            strain[:, row] = 0.0
            strain[:, row, row], shift[:, row] = stretch, -stretch * edges[0]
    log_volume = np.linalg.slogdet(loadings[:, smooth].T @ loadings[:, smooth])[1] / 2
    return JumpLaw(base.offsets[number], loadings, inverse, tuple(parts), shift, strain, int(smooth.sum()), log_volume)


def _require_readable(placed: PlacedPart, resolution: float) -> None:
    part, arguments, unseen = placed.part, placed.arguments, resolution
    for edge in () if part.whole else part.edges(arguments):
        near = part.nearest(np.array([[edge - resolution, edge + resolution]]), arguments)
        unseen += float(np.exp(part.log_density(near, arguments)) @ np.abs(near[0] - edge))
    if not unseen < _UNSEEN or np.any((arguments != 1) & (np.abs(arguments - 1) < _NEAR_ONE)):
        raise NotApplicable("a law's draws or arguments are lost in rounding")
