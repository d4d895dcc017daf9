"""Shares of a value that every grid may get wrong alike, because each one smooths a step that it has no mark for.

Such steps come from paths that no density has blurred. A grid sees a start that lies on one as halfway up it.
"""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from lundberg.compiler.grid.jumps import JumpsOnGrid
from lundberg.compiler.methods.grid.steered.chain import GridChain, System
from lundberg.compiler.methods.grid.steered.horizons import TimeWindow, over_time
from lundberg.compiler.methods.grid.steered.line import LineModel
from lundberg.compiler.methods.grid.steered.pilot import FittedGrid
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ZERO
from lundberg.runtime.numerics.arrays import Bools, Floats

_COARSE = 3.0  # jumps in a cell of the pilot, from which it makes a well far shallower than it is
_FINER = 0.25  # the cells of a usual last grid, as a share of the pilot's
_NARROW = 0.1
_NARROW_MOVES = 3  # one wide move among the first few blurs the value enough
_BLUR = 4.0  # standard deviations of a passage's time on the grid, within which a horizon cuts it in two


def unseen(fit: FittedGrid, line: LineModel, parts: int, horizon: bool, chance: float) -> float:
    """From the start of `line`. `parts` are those of the finest grid, and `chance` is the event's."""
    chain = copy(fit.chain)
    chain.start, chain.deadline = chain.start_of(line), math.inf  # the grid is small, and the answer is in hand
    if not line.flows:
        return _by_sharp_moves(replace(fit, chain=chain), parts)
    return _by_fixed_times(chain, parts) / chance if horizon else 0.0


def drowned_noise(fit: FittedGrid, parts: int) -> float:
    """The variance of a noise that the finest grid's own variance of time replaces, as a share of the latter."""
    if not fit.chain.flows:
        return 0.0
    peclet = fit.chain.flowing("peclet") * fit.chain.mesh.parts / parts
    return float(fit.attention @ np.where(peclet > 1, 2 / np.maximum(peclet, 2), 0.0))


def require_wells_in_view(fit: FittedGrid) -> None:
    """In the long run the deepest well holds the paths, and cells that are wider than the jumps misjudge its depth."""
    line, mesh = fit.chain.line, fit.chain.mesh
    if not line.recurrent or not len(points := line.balances[1]):
        return
    near = (mesh.locate(points)[0] + np.arange(-2, 4)[:, None]).clip(0, len(mesh) - 2)  # past a mark's three nodes
    visits = fit.views[0].visits.reshape(-1, len(mesh)).sum(axis=0)
    passed = (visits[near[0]] > 0) & (visits[near[-1]] > 0)
    strides = line.strides(points).max(axis=0)
    diffusing = (strides == 0) & all(mode.variance != ZERO for mode in line.modes)
    if len(hidden := points[passed & ~diffusing & (mesh.widths[near].max(axis=0) > _COARSE * strides)]):
        raise NotApplicable(f"paths that pass {line.name} = {hidden[0]:.3g}, however seldom, tend to go on from there")


def uneven_jumps(fit: FittedGrid) -> float:
    """The share of the jumps that are sharp and land between two nodes.

    The variance that a grid adds to such a jump turns on where in its cell it lands, so it follows no regular series.
    """
    chain = copy(fit.chain)
    chain.deadline = math.inf
    sharp, cells = _sharp(chain, _FINER), np.append(chain.mesh.widths > 0, False)
    counted = np.tile(cells & ~chain.line.ends_at(chain.mesh.readings), len(chain.line.modes))
    shared = (np.minimum(sharp[:, :-1], sharp[:, 1:]) > 0) & counted[:-1]
    between = (sharp * (np.pad(shared, ((0, 0), (0, 1))) | np.pad(shared, ((0, 0), (1, 0))))).sum(axis=1)
    return float(fit.attention @ (between / chain.jumps.sum(axis=1).clip(min=np.finfo(float).tiny)))


def _sharp(chain: GridChain, cell_share: float) -> Floats:
    """The jumps by atoms, and by densities that are narrow beside both the step and this share of their cell."""

    def is_sharp(spreads: Floats, widths: Floats) -> Bools:
        return np.asarray(spreads <= np.minimum(cell_share * widths, _NARROW * chain.line.steps.max(initial=0.0)))

    return chain.jump_weights(JumpsOnGrid(chain.landings, chain.mesh, chain.deadline, is_sharp))[0]


def _by_sharp_moves(fit: FittedGrid, parts: int) -> float:
    chain = fit.chain
    going = ~(chain.stop | (chain.goal & (chain.line.event.first == 0)))
    rates = chain.jumps.sum(axis=1).clip(min=np.finfo(float).tiny)

    def share(weights: Floats, moves: int) -> float:
        masses = chain.start
        for _ in range(moves):
            masses = (masses * going / rates) @ weights
        if chain.line.event.long_run:
            return float(masses.sum())
        return max(
            float(masses @ v.values[min(moves, len(v.values) - 1)] / (chain.start @ v.values[0])) for v in fit.views
        )

    atoms, narrow = _sharp(chain, 0.0), _sharp(chain, chain.mesh.parts / parts)
    untraced = 0.0 if fit.traced is None else share(atoms, fit.traced + 1)
    return untraced + max(share(narrow, _NARROW_MOVES) - share(atoms, _NARROW_MOVES), 0.0)


def _by_fixed_times(chain: GridChain, parts: int) -> float:
    """A drift reaches a mark at a fixed time, which the grid blurs. That matters if it is near an end of the window."""
    modes = chain.line.modes
    alike = [[a.drift == b.drift and a.variance == b.variance == ZERO for a in modes] for b in modes]
    if not np.any(alike):
        return 0.0
    kept = _sharp(chain, chain.mesh.parts / parts) * np.kron(alike, np.ones((len(chain.mesh),) * 2))
    window, noisy = TimeWindow.of(chain), np.repeat([mode.variance != ZERO for mode in modes], len(chain.mesh))
    goal, shares = (chain.goal * 1.0)[:, None], 0.0
    for time, stopping in ((window.opening, False), (window.opening + window.length, True)):
        if 0 < time < math.inf and (window.length or not stopping):
            ends = chain.stop | chain.cut | noisy | (chain.goal & stopping)
            whole, sharp = chain.ending_in(ends), chain.ending_in(ends, kept * ~ends)
            lost = (whole.leaving - sharp.leaving).clip(0)
            exits = np.column_stack([sharp.exits, lost])
            system = System(chain, sharp.live, np.append(sharp.ends, chain.size), sharp.onward, sharp.inner, exits)
            passages = float(
                system.arrived(chain.start)[system.live]
                @ system.stays(1 / time)
                @ chain.flowing("rates").sum(axis=0)[system.live]
            )
            blur = min(_BLUR / math.sqrt(max(passages, 1.0) * parts / chain.mesh.parts), 0.5)
            at_last, at_ends = goal * (not stopping), np.vstack([goal * stopping, [0.0]])
            early, late = (
                chain.start @ over_time(system, at_last, at_ends, time * (1 + way * blur)) for way in (-1, 1)
            )
            shares += abs(float(late[0] - early[0]))
    return shares
