"""The tables of tilts that the steered proposal chooses from: one for each piece, or each order of several goals."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from lundberg.compiler.additive.aims import Aim, Aims, leg_of
from lundberg.compiler.additive.certificate import duality_gap
from lundberg.compiler.additive.cumulant import Cumulant, Tilts
from lundberg.compiler.additive.dual import LARGEST, Leg, best_multipliers, roots_along
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.numerics.arrays import Floats

MOST_ORDERS = 200  # each costs a search, and their number grows like a factorial
_BEYOND = 5.0  # moves past the target at which the aim lies, or it would swing wildly in the last moves
_BINDING = 4.0  # tilts that ignore a limit on time still serve if it adds no more to the exponent
_LOG_COSTS = (-2.0, 16.0)  # the range of the log of the price of a whole horizon
_TURNS = np.array([0.015, 0.035, 0.06, 0.1, 0.16, 0.25, 0.4, 0.65, 1.0])  # dense near 0, as most paths stray little
_STRETCHES = np.array([0.2, 0.4, 0.6, 0.75, 0.88, 1.12, 1.25, 1.45, 1.7, 2.1, 2.8])  # for paths early or late
_MOST_ENTROPY = 30  # times the aim's own; tilts so near the domain's edge are never aimed at, and hard to sample
_MOST_SIZE, _SPARE_SIZE = 30, 3  # times the aim's multipliers, plus units: a root further out is of no use
_DIGITS = 6  # directions that agree to this many are one
_STILL = 1e-12  # in spreads a move: a slower drift is rounding
_PRICE_TOLERANCE = 0.01  # in logs; the exponent is flat at the best price, and any price gives a bound


@dataclass(frozen=True)
class Route:
    """Under tilt j, the route's probability from the start is at most about exp(−exponents[j])."""

    tilts: Tilts
    exponents: Floats
    first: float = 0.0
    met: int = 0


@dataclass(frozen=True)
class Order:
    """The cheapest way to hit one piece of each goal in this order. Leg i ends at hit i."""

    steps: tuple[tuple[int, int], ...]  # goal, and piece of that goal
    tilts: Tilts
    exponents: Floats  # what is left of the exponent when each leg begins
    time: float
    doubt: float  # the duality gap


def route_to(cumulant: Cumulant, aim: Aim, room: int) -> Route:
    """The aim's own tilt, then, if `room` allows, those for paths that have strayed."""
    rows, best = aim.rows, aim.multipliers
    table = best[None]
    if best.any() and not aim.on_edge and (len(rows) > 1 or rows.first > 0 or rows.last < math.inf):
        others = _nearby_multipliers(cumulant, rows, best)
        table = np.vstack([table, others]) if len(others) < room else table
    tilts = cumulant.at(table @ rows.normals)
    growth = tilts.value + table @ rows.slopes
    with np.errstate(all="ignore"):
        entropies = np.nan_to_num(np.einsum("jw,jw->j", tilts.theta, tilts.drift) - tilts.value) / tilts.pace
    usable = np.flatnonzero(
        np.isfinite(growth) & np.isfinite(tilts.pace) & ~(entropies / _MOST_ENTROPY > abs(entropies[0]) + 1)
    )
    table, growth = table[usable], growth[usable]
    exponents = table @ rows.gaps - growth * np.where((growth > 0) & (rows.last < math.inf), rows.last, rows.first)
    with np.errstate(invalid="ignore"):
        regret = growth - growth[0] - (table - best) @ rows.speeds(tilts.drift[0])
    return Route(tilts.take(usable), exponents - _BEYOND / tilts.pace[0] * np.nan_to_num(regret), rows.first)


def _nearby_multipliers(cumulant: Cumulant, rows: Rows, best: Floats) -> Floats:
    """Turned toward and away from each row, brought back to G = 0; and, where time binds, stretched."""
    timed = rows.first > 0 or rows.last < math.inf
    relative, axes = best / rows.units, np.eye(len(rows))
    turns = (_TURNS if len(rows) == 2 and not timed else _TURNS[2::3])[:, None, None]
    toward = (1 - turns) * relative + turns * relative.sum() * axes
    away = relative * (1 - turns * axes) if len(rows) > 2 else toward[:0]
    turned = np.vstack([relative, *toward, *away])
    turned = turned[turned.any(axis=1)]
    turned = turned[
        np.unique(np.round(turned / turned.sum(axis=1, keepdims=True), _DIGITS), axis=0, return_index=True)[1]
    ]
    turned *= rows.units

    sizes = roots_along(cumulant, leg_of(rows), turned)
    bounded = sizes * (turned / rows.units).max(axis=1) < min(LARGEST, _MOST_SIZE * relative.max() + _SPARE_SIZE)
    table = [0 * best[None], (turned * sizes[:, None])[bounded]]
    if timed:
        stretches = _STRETCHES if len(rows) == 1 else _STRETCHES[1::2]
        table += [turned * stretch for stretch in (1.0, *stretches) if stretch < 1 or rows.last < math.inf]
    return np.vstack(table)


def orders_of(aims: Aims) -> list[Order]:
    """Before a hit, the tilt is the sum of the multipliers of all the pieces that are still to come."""
    goals = [[aims.rows(piece) for piece in goal] for goal in aims.reachable]
    if math.factorial(len(goals)) * math.prod(map(len, goals)) > MOST_ORDERS:
        raise NotApplicable(f"the targets can be hit in more than {MOST_ORDERS} orders, the limit for tilting")
    if any(aims.heavy_rows(rows).any() for goal in goals for rows in goal):
        raise NotApplicable("a tail toward one of the targets is heavy, so no tilt exists")
    horizon = _common_horizon([rows for goal in goals for rows in goal])
    if horizon == math.inf and any(_times_cost(aims, piece) > _BINDING for goal in aims.reachable for piece in goal):
        raise NotApplicable("tilting toward several targets can aim at no limit on time but one common `within`")
    return [
        _solve_order(aims, steps, [goals[goal][piece] for goal, piece in steps], horizon)
        for pieces in product(*(range(len(goal)) for goal in goals))
        for steps in permutations(enumerate(pieces))
    ]


def _common_horizon(pieces: list[Rows]) -> float:
    """The `within` that all pieces share, or else infinity."""
    last = max((rows.last for rows in pieces), default=math.inf)
    return last if all((rows.first, rows.last) == (0, last) for rows in pieces) else math.inf


def _times_cost(aims: Aims, piece: Polyhedron) -> float:
    """What the piece's limits on time add to its exponent."""
    if piece.first == 0 and piece.last == math.inf:
        return 0.0
    return aims.at(piece).exponent - aims.at(replace(piece, first=0.0, last=math.inf)).exponent


def _drifts_away(aims: Aims, rows: Rows) -> bool:
    return bool((rows.speeds(aims.kernel.mean) * rows.units < -_STILL * aims.kernel.pace).any())


def _solve_order(aims: Aims, steps: tuple[tuple[int, int], ...], pieces: list[Rows], horizon: float) -> Order:
    """Under a horizon, time has a price. The exponent is concave in it, and the best price gives the tightest bound."""
    # With time to spare, a piece that the drift leads into costs nothing, and would leave the barrier no interior.
    costly = [rows.only(np.full(len(rows), _drifts_away(aims, rows))) for rows in pieces]
    best = _priced_order(aims.cumulant, steps, costly, 0.0, 0.0)
    if not 0 < horizon < math.inf:
        return best

    from scipy.optimize import minimize_scalar

    def priced(log_cost: float) -> Order:
        return _priced_order(aims.cumulant, steps, pieces, math.exp(log_cost) / horizon, horizon)

    if priced(_LOG_COSTS[0]).exponents[0] <= best.exponents[0]:
        return best
    found = minimize_scalar(lambda x: -priced(x).exponents[0], bounds=_LOG_COSTS, options={"xatol": _PRICE_TOLERANCE})
    # Any price gives a true bound and a valid sampler, but only the best one gives the exponent.
    best_price = found.success and found.x < _LOG_COSTS[1] - 3 * _PRICE_TOLERANCE
    return priced(found.x) if best_price else replace(priced(found.x), doubt=math.inf)


def _priced_order(
    cumulant: Cumulant, steps: tuple[tuple[int, int], ...], pieces: list[Rows], price: float, horizon: float
) -> Order:
    normals, slopes = np.vstack([p.normals for p in pieces]), np.concatenate([p.slopes for p in pieces])
    gaps, units = np.concatenate([p.gaps for p in pieces]), np.concatenate([p.units for p in pieces])
    hit_number = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    ahead = hit_number >= np.arange(len(pieces))[:, None]
    legs = [Leg(normals * rows[:, None], slopes * rows, price=price) for rows in ahead if rows.any()]
    multipliers, _ = best_multipliers(cumulant, legs, gaps, units)
    tilts = cumulant.at((multipliers * ahead) @ normals)
    exponents = (multipliers * ahead) @ gaps
    climbs = np.einsum("jw,jw->j", tilts.theta, tilts.drift) - tilts.value
    time = horizon or float((exponents[climbs > 0] / climbs[climbs > 0]).sum())
    return Order(steps, tilts, exponents - price * horizon, time, duality_gap(cumulant, legs, gaps, units, multipliers))


def routes_of_orders(orders: list[Order]) -> list[Route]:
    """One route for each way to go on, with the tilts of all the orders that end in that way."""
    legs: dict[tuple[tuple[int, int], ...], list[tuple[Order, int]]] = defaultdict(list)
    for order in orders:
        for leg in range(len(order.steps)):
            legs[order.steps[leg:]].append((order, leg))
    return [
        Route(
            tilts=Tilts.joined([order.tilts.take(np.array([leg])) for order, leg in members]),
            exponents=np.array([order.exponents[leg] for order, leg in members]),
            met=sum(1 << goal for goal, _ in members[0][0].steps[: members[0][1]]),
        )
        for members in legs.values()
    ]
