"""The points at which a chance may jump or bend, traced back through the moves from those of the query."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.grid.moves import Move, MoveBranch
from lundberg.compiler.grid.roots import EVERYWHERE, HERE, around, preimages, switches, values_at
from lundberg.runtime.formulas.expr import Const, Expr
from lundberg.runtime.numerics.arrays import Floats

_AT_END = 0.7  # the quantile that a guide follows, for which the end of a density stands in
_FEW_ATOMS = 12  # the likeliest; each of the others leaves a small step, which the grids see as noise


def branches(move: Move) -> Iterator[MoveBranch]:
    """All those of the tree. One that is shared comes once."""
    pending, seen = [move], set[MoveBranch]()
    while pending:
        if not isinstance(fork := pending.pop(), int):
            fresh = [branch for branch in fork if branch not in seen]
            seen.update(fresh)
            pending += [branch.then for branch in fresh]
            yield from fresh


def formulas_of(fork: Move) -> set[Expr]:
    """All that the move reads before its first shock, as formulas in the place at which it starts."""
    found = set[Expr]()
    for branch in () if isinstance(fork, int) else fork:
        later = () if branch.shock else formulas_of(branch.then)
        found |= {branch.weight, branch.location, branch.scale}
        found |= {substitute(formula, {HERE: branch.location}) for formula in later}
    return found


def landing(branch: MoveBranch, draw: float, points: Floats) -> Floats:
    return np.asarray(values_at(branch.location, points) + draw * values_at(branch.scale, points))


def traced_back(move: Move, steps: Floats, kinks: Floats, own: bool = True) -> tuple[Floats, Floats]:
    """The steps and kinks of a function's mean after the move, given its own.

    An atom carries both back as they are. The end of a density turns a step into a kink, and a kink into less.
    """
    if isinstance(move, int):
        return steps, kinks
    found_steps, found_kinks = [np.empty(0)], [np.empty(0)]
    for branch in move:
        later_steps, later_kinks = traced_back(branch.then, steps, kinks, own)
        switching = switches([branch.weight, branch.location, branch.scale], EVERYWHERE)
        scan, atoms, ends = around(switching, EVERYWHERE), np.zeros(1), np.empty(0)
        if branch.shock:
            law, ends = branch.shock.law(1), branch.shock.ends
            atoms = law.atoms[np.argsort(-law.chances)[:_FEW_ATOMS]]
        found_steps += [switching] * own
        carried = (atoms, later_steps, found_steps), (atoms, later_kinks, found_kinks), (ends, later_steps, found_kinks)
        for draws, later, found in carried:
            found += [preimages(partial(landing, branch, draw), later, scan) for draw in draws if len(later)]
    return np.unique(np.concatenate(found_steps)), np.unique(np.concatenate(found_kinks))


def usual_landing(move: Move, points: Floats, share: float = 0.5) -> Floats:
    """Where the likeliest branches lead if each shock is at this quantile."""
    if isinstance(move, int) or not move:
        return points
    likeliest = np.argmax([np.nan_to_num(values_at(branch.weight, points)) for branch in move], axis=0)
    found = np.empty(points.shape)
    for place in np.unique(likeliest):
        branch, own = move[place], likeliest == place
        draw = branch.shock.quantile(share) if branch.shock else 0.0
        if branch.shock and len(branch.shock.ends) and isinstance(branch.scale, Const) and share == _AT_END:
            draw = branch.shock.ends[0]
        found[own] = usual_landing(branch.then, landing(branch, draw, points[own]), share)
    return found


def guide(move: Move, points: Floats) -> Floats:
    """A landing by which a mesh can be pulled back. It follows the end of a density, as the kinks do."""
    return usual_landing(move, points, _AT_END)
