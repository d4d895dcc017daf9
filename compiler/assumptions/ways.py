"""The ways into the target that tilting finds, for unions of polyhedra, curved targets and several goals."""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.assumptions.bearings import long_run_change
from lundberg.compiler.methods.tilt.cover import cover_of
from lundberg.compiler.methods.tilt.plan import require_eigenvector
from lundberg.compiler.methods.tilt.routes import Order, orders_of
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.compiler.words import combination
from lundberg.compiler.writing import Writer
from lundberg.runtime.formulas.expr import TRUE, Const
from lundberg.runtime.numerics.arrays import Floats

Vector = tuple[float, ...]
_DUST = 1e-7  # of a vector's size; a search leaves about 1e-9 in entries that should be 0
_CANCELLED = 1e-6  # of the travel or the exponent: a place or a cumulant this small is a 0 with the search's error
_PAST_EDGE = 1e-6  # a relative step well above the root's error, so that it leaves the domain from its edge


@dataclass(frozen=True)
class Way:
    """One way into the target, with a probability of about exp(−exponent). Vectors have an entry for each walk."""

    label: str
    tilt: Vector
    cumulant: float
    drift: Vector  # under the tilt
    exponent: float
    time: float
    place: Vector
    weight: float  # in the mixture
    on_edge: bool = False  # of the cumulant's domain: then one large jump makes the hit, and `time` says little


@dataclass(frozen=True)
class Ways:
    """The dominating piece comes first, and `tilt` is its own. `aims` is there for a union of polyhedra."""

    pieces: tuple[Way, ...]
    tilt: Tilts
    aims: tuple[Aim, ...] = ()
    by_jump: int = 0  # further pieces, which take a big jump
    searched: bool = False  # the pieces are points of a curved target


def ways_of(problem: Problem, writer: Writer) -> Ways:
    """Raises `NotApplicable` if tilting finds none."""
    require_eigenvector(problem)
    if len(problem.event.goals) > 1 and problem.targets.curved:
        raise NotApplicable("tilting toward several targets needs each of them to be linear")
    if len(problem.event.goals) > 1:
        return _orders(problem, writer)
    if problem.targets.curved:
        return _cover(problem)
    aims = tuple(sorted((aim for aim in problem.aims.each if not aim.needs_jump), key=lambda aim: aim.exponent))
    if not aims:
        raise NotApplicable("the tail toward the target is heavy")
    pieces = (
        replace(_piece(problem, described(a.piece, writer), a.tilt, a.exponent, a.time, share), on_edge=a.on_edge)
        for a, share in zip(aims, _shares(-np.array([aim.exponent for aim in aims])), strict=True)
    )
    return Ways(tuple(pieces), aims[0].tilt, aims, by_jump=len(problem.aims.each) - len(aims))


def level_units(piece: Polyhedron) -> Floats:
    """What each row is divided by to be shown: a walk that stands alone against a number loses its factor."""
    alone = np.count_nonzero(np.c_[piece.normals, piece.slopes], axis=1) == 1
    fixed = np.array([isinstance(level, Const) for level in piece.levels], dtype=np.bool_)
    return np.where(alone & fixed, np.abs(piece.normals).sum(axis=1), 1.0)


def described(piece: Polyhedron, writer: Writer) -> str:
    names = [*(walk.name for walk in writer.process.walks), "t"]
    parts = [writer.formula(condition) for condition in (piece.guard, piece.curve) if condition != TRUE]
    rows = zip(np.c_[piece.normals, piece.slopes], piece.levels, piece.strict, level_units(piece), strict=True)
    for weights, level, strict, unit in rows:
        if isinstance(level, Const):
            unit *= np.sign(weights[np.argmax(weights != 0)])
            relation = ("≤<" if unit < 0 else "≥>")[int(strict)]
            parts.append(f"{combination(weights / unit, names)} {relation} {float(level.value) / unit + 0.0:.6g}")
        else:
            parts.append(f"{combination(weights, names) or 0} {'≥>'[int(strict)]} {writer.formula(level)}")
    return " and ".join(parts) or "any place"


def _without_dust(values: Floats, scales: Floats) -> Vector:
    size = np.abs(values * scales)
    return tuple(np.where(size < _DUST * size[np.isfinite(size)].max(initial=0.0), 0.0, values + 0.0).tolist())


def _cover(problem: Problem) -> Ways:
    cover = cover_of(problem.aims)
    tilts = [cover.tilts.take(np.array([i])) for i in range(len(cover.times))]
    pieces = [
        _piece(
            problem, f"point {i + 1}", tilt, time * float(tilt.theta[0] @ tilt.drift[0] - tilt.value[0]), time, share
        )
        for i, (tilt, time, share) in enumerate(zip(tilts, cover.times, _shares(cover.log_weights), strict=False))
    ]
    return Ways(tuple(pieces), tilts[0], searched=True)


def _orders(problem: Problem, writer: Writer) -> Ways:
    """An order's tilt is that of its first leg, and its time and place are those of its last hit."""

    def piece(order: Order, share: float) -> Way:
        label = ", then ".join(described(problem.aims.reachable[goal][i], writer) for goal, i in order.steps)
        durations = _durations(problem, order)
        first = order.tilts.take(np.array([0]))
        moved = durations @ order.tilts.drift
        found = _piece(problem, label, first, float(order.exponents[0]), float(durations.sum()), share, moved)
        return replace(
            found, on_edge=not np.isfinite(problem.aims.cumulant.at(first.theta * (1 + _PAST_EDGE)).value[0])
        )

    orders = sorted(orders_of(problem.aims), key=lambda order: order.exponents[0])
    shares = _shares(-np.array([order.exponents[0] for order in orders]))
    return Ways(tuple(map(piece, orders, shares)), orders[0].tilts.take(np.array([0])))


def _durations(problem: Problem, order: Order) -> Floats:
    """Each leg follows its tilted drift until its own piece is reached."""
    durations = np.zeros(len(order.steps))
    for leg, (goal, index) in enumerate(order.steps):
        rows = problem.aims.rows(problem.aims.reachable[goal][index])
        left = rows.gaps - rows.normals @ (durations @ order.tilts.drift) - rows.slopes * durations.sum()
        speeds = rows.speeds(order.tilts.drift[leg])
        durations[leg] = (left[speeds > 0] / speeds[speeds > 0]).max(initial=0.0)
    return durations


def _piece(
    problem: Problem, label: str, tilt: Tilts, exponent: float, time: float, share: float, moved: Floats | None = None
) -> Way:
    kernel, walks = problem.kernel, len(problem.process.walks)
    spreads, drift = kernel.spreads[:walks], long_run_change(kernel, tilt.drift[0])
    travel = kernel.in_walks(moved) if moved is not None else drift * time if time else np.zeros(walks)
    place = problem.aims.origin + travel
    place = np.where(np.abs(place) < _CANCELLED * np.abs(travel), 0.0, place)
    lasting = max(time, 1 / kernel.pace)
    cumulant = float(tilt.value[0]) if abs(tilt.value[0] * lasting) > _CANCELLED * exponent else 0.0
    theta = _without_dust(tilt.theta[0, :walks], np.where(spreads > 0, spreads, 1.0))
    return Way(
        label, theta, cumulant, tuple(drift.tolist()), float(exponent), float(time), tuple(place.tolist()), float(share)
    )


def _shares(logs: Floats) -> list[float]:
    return list(np.exp(logs - np.logaddexp.reduce(logs)))
