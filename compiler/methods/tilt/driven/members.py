"""The members of a mixture as tables, and the steady ones: for each piece of a target, or for a curve's cover."""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.driven.analysis import DrivenModel
from lundberg.compiler.driven.averaged import STRAYS
from lundberg.compiler.driven.seasons import Seasons
from lundberg.compiler.driven.steady import eigenfunctions
from lundberg.compiler.driven.transfer import Transfer
from lundberg.compiler.driven.twist import Columns, Leaning
from lundberg.compiler.methods.tilt.cover import cover_of
from lundberg.compiler.methods.tilt.memory import LARGE_INNOVATIONS
from lundberg.compiler.methods.tilt.proposals import patience_for
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import count, vector
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr, Time, Walk
from lundberg.runtime.methods.tilt.twisted import Potentials
from lundberg.runtime.numerics.arrays import Floats

_OVERDUE, _SPARE_MOVES = 4, 50  # times a cover's latest likely time, and further moves for a near target
_FEWEST_PERIODS = 20  # in a horizon that may be taken for a long one
_LEAST_EXPONENT = 4.0  # a tilt on the edge is drawn back by one over this plus its exponent, which costs a factor e
_NEAR_EDGE = 0.1  # of that margin: a tilt this near counts as on the edge
_ANGLES, _RADII = np.arange(32) * math.pi / 16, np.append(0.0, np.geomspace(0.01, 4, 40))  # of rays of tilts
_SOONER_OR_LATER, _PAST = np.geomspace(0.03, 30, 13), np.geomspace(1, 1e3, 60)  # of the likeliest time; of a drift
_NEGLIGIBLE = 15.0  # a piece whose exponent is this far above the least decides nothing


@dataclass(frozen=True)
class Members:
    """The functions of the potentials are the transfer's monomials, then the walks, then the time."""

    transfer: Transfer
    potentials: Potentials
    leanings: list[list[Leaning]]
    columns: Columns
    summary: str
    time: float  # of the likeliest hit
    moves: float  # in a usual path
    planes: int = 1  # that meet at the dominating point
    patience: float = math.inf
    likeliest: tuple[Floats, Floats] | None = None

    @property
    def thetas(self) -> Floats:
        return self.potentials.coefficients[:, 0, len(self.transfer.monomials) : -1]


def functions_of(transfer: Transfer) -> tuple[Expr, ...]:
    return (*transfer.monomials, *map(Walk, range(len(transfer.form.process.walks))), Time())


def steady_members(model: DrivenModel) -> Members:
    transfer, averaged = model.light_long_run().transfer, model.long_run.problem
    if isinstance(transfer, Seasons) and model.problem.event.last < _FEWEST_PERIODS * transfer.period:
        raise NotApplicable("the horizon holds too few seasons for a steady tilt")
    pace, planes = averaged.kernel.pace, 1
    if averaged.targets.curved:
        cover = cover_of(averaged.aims)
        tilts, offsets, time = cover.tilts, cover.log_weights, float(cover.times[0])
        model.require_room(tilts.theta[:1])
        if model.long_run.reach:
            _require_no_way_past_the_edge(averaged, cover.exponent, time)
        patience = _OVERDUE * float(cover.times.max()) + _SPARE_MOVES / pace
        thetas, how = tilts.theta, f", with a mixture of {count(len(tilts) - 1, 'tilt')} to cover the curved target"
    else:
        aims = sorted(averaged.aims.each, key=lambda aim: aim.exponent)
        thetas, offsets = np.array([aim.tilt.theta[0] for aim in aims]), -np.array([aim.exponent for aim in aims])
        time, planes = aims[0].time, int(np.count_nonzero(aims[0].multipliers))
        patience = patience_for(averaged, [aim for aim in aims if aim.exponent < aims[0].exponent + _NEGLIGIBLE])
        how = f" by θ = {vector(thetas[0])}"
        if len(aims) > 1:
            how = f", with a mixture over {count(len(aims), 'piece')} of the target"

    # On the edge of the domain the tilted chain would never settle.
    margins = 1 / (_LEAST_EXPONENT + np.abs(offsets))
    on_edge = np.isinf(averaged.aims.cumulant.at(thetas * (1 + _NEAR_EDGE * margins[:, None])).value)
    thetas, offsets = thetas * (1 - on_edge * margins)[:, None], offsets * (1 - on_edge * margins)
    found = eigenfunctions(transfer, thetas, model.problem.budget.deadline)
    model.require_true_cumulant(thetas)
    coefficients = transfer.scaled(found.coefficients, thetas, found.value, found.means)
    if not (np.isfinite(found.value).all() and np.isfinite(coefficients).all()):
        raise NotApplicable(LARGE_INNOVATIONS)
    if on_edge[0]:
        time = -offsets[0] / (thetas[0] @ found.drift[0] - found.value[0])
    own = transfer.by_cell(coefficients + (offsets - thetas @ model.origin)[:, None] * transfer.one, thetas)
    shared = np.repeat(np.c_[thetas, -found.value][:, None], own.shape[1], axis=1)
    ends, columns = np.full(len(thetas), np.inf), Columns(model.process, transfer.cell, transfer.refresh)
    form = "on a grid" if model.long_run.reach else "in closed form"
    line = np.c_[model.origin, model.origin + found.drift[0] * time]
    return Members(
        transfer,
        Potentials(functions_of(transfer), transfer.cell, np.concatenate([own, shared], axis=2), ends),
        transfer.steady_leanings(found.coefficients, thetas, columns),
        columns,
        f"exponential tilting{how}, with the chain's eigenfunction {form}",
        time,
        time * pace,
        planes,
        patience if model.problem.event.last == math.inf else math.inf,
        (np.array([0.0, time]), line) if time > 0 and np.isfinite(line).all() else None,
    )


def _require_no_way_past_the_edge(averaged: Problem, exponent: float, time: float) -> None:
    """The search saw only tilts that the grid holds. Past the last on a ray, θ · s − t Λ(θ) bounds the exponent."""
    event, origin, spreads = averaged.event, averaged.aims.origin, averaged.kernel.spreads
    rays = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)] if len(origin) > 1 else np.array([[1.0], [-1.0]])
    rays /= np.where(spreads > 0, spreads, 1.0)
    tilts = averaged.aims.cumulant.at((rays[:, None] * _RADII[:, None]).reshape(-1, len(origin)))
    held = np.isfinite(tilts.value).reshape(len(rays), -1).cumprod(axis=1).sum(axis=1)
    edge = tilts.take(np.arange(len(rays)) * len(_RADII) + np.maximum(held - 1, 0))
    for moment in np.unique(np.clip(time * _SOONER_OR_LATER, event.first, event.last)):
        moved = edge.drift.T[:, :, None] * moment * _PAST
        cheap = np.einsum("jw,wjs->js", edge.theta, moved) - moment * edge.value[:, None] < exponent
        if (cheap & holds(event.goals[0], Frame(walks=origin[:, None, None] + moved, time=moment))).any():
            raise NotApplicable(STRAYS)
