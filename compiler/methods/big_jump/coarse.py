"""A coarse model, for a target so far away that one path would take too many moves.

The largest shocks, some dozens a path, keep their law and come as Poisson streams. Everything else, the modulating
chain included, becomes a Brownian motion with the same mean and variance. What is lost is of the order of a small
step, or of the chain's memory, over the scale on which the chance changes. `bias` adds those ratios up.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.perron import Graph, solve_poisson
from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.methods.big_jump.largest import Largest
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.big_jump.routes import Side
from lundberg.compiler.methods.big_jump.skeleton import Shock
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import TRUE, State, uses
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats

_LEAST_NOISE = 1e-6  # noise that changes the log chance by less is left out
_DRAWS = 40.0  # more kept shocks lower the bias, and lengthen every path
_DEEPEST_CREEP = 1e6  # paths that creep against a larger exponent have no share, and its square could overflow
_GENEROSITY = 4  # light jumps may reach a plane far more often than a Brownian motion, so its exponent is cut


@dataclass(frozen=True)
class _CoarseProblem(Problem):
    coarse: Kernel = field(kw_only=True)

    @property
    def kernel(self) -> Kernel:
        return self.coarse


@dataclass(frozen=True)
class Coarse:
    design: Design
    bias: float  # an estimate of its relative size


def life_of(design: Design, age: float = 0.0) -> float:
    """The time in which most hits come, by the one-jump formula alone, which needs no table."""

    def of_side(side: Side) -> float:
        speed = design.speed(side)
        return min(side.last, side.first + _scale(design, side, age) / -speed) if speed < 0 else side.last

    return max(of_side(side) for side in design.sides if side.sources)


def coarsened(design: Design, age: float, draws: float = _DRAWS) -> Coarse | None:
    """For paths that have followed the drift for the time `age`. Each source keeps so many `draws` in a usual life."""
    if not _has_limit(design, age):
        return None
    problem, fine, shocks, life = design.problem, design.kernel, design.skeleton.shocks, life_of(design, age)
    kept = [Largest(shock.term.atom, max(shock.rate * life / draws, 1.0)) for shock in shocks]
    rates = np.array([shock.rate / atom.factor for shock, atom in zip(shocks, kept, strict=True)])
    increments = tuple(Increment.of(atom, shock.term.loading) for shock, atom in zip(shocks, kept, strict=True))
    table = IncrementTable(increments)
    noise = design.light.covariance + sum(map(_small_covariance, shocks, kept))
    if not (np.isfinite(noise).all() and np.isfinite(table.means).all()):
        return None
    root = covariance_root(noise)
    noise = root @ root.T
    faint = all(_wobble(side, noise, _scale(design, side, age), life) < _LEAST_NOISE for side in design.sides)
    states = np.zeros(len(rates), np.intp)
    kernel = Kernel(
        process=replace(fine.process, continuous=True),
        values=fine.values[:, :1],
        log_start=np.zeros(1),
        graph=Graph(1, states, states),
        weight=rates,
        law=np.arange(len(rates)),
        increments=increments,
        table=table,
        drift=(design.drift - rates @ table.means)[None],
        noise=None
        if faint and all(side.sources for side in design.sides) and _only_half_spaces(problem)
        else noise[None],
        leaving=rates.sum(keepdims=True),
    )
    coarse = Design(_CoarseProblem(problem.process, problem.event, problem.budget, coarse=kernel), design.normals, age)
    return Coarse(coarse, _bias(design, coarse, kept, noise, life))


def _has_limit(design: Design, age: float) -> bool:
    """Whether no way joins a jump to a light plane, and the event sees neither states nor single steps."""
    problem, event = design.problem, design.problem.event
    pieces = [piece for goal in problem.aims.reachable for piece in goal]
    if any(uses(formula, State) for formula in (*event.goals, event.stop or TRUE, event.value or TRUE)):
        return False
    if any(len(way) > 1 and not way[-1][0].sources for way in design.ways):
        return False
    if problem.targets.curved:  # a Brownian motion cannot be watched at a curved boundary
        return False
    if any(shock.radial or (len(shock.centre) > 1 and not shock.spherical) for shock in design.skeleton.shocks):
        return False
    # A step may cross a strip between two planes, which a continuous path cannot.
    strips = (np.linalg.matrix_rank(piece.normals) < len(piece.normals) for piece in (*pieces, *problem.targets.stop))
    return all(_distance(design, side) > design.speed(side) * age for side in design.sides) and not any(strips)


def _only_half_spaces(problem: Problem) -> bool:
    """Any other plane or formula may see noise that does not matter to the jump."""
    pieces = (piece for goal in problem.aims.reachable for piece in goal)
    return problem.event.stop is None and problem.event.value is None and all(len(p.normals) == 1 for p in pieces)


def _distance(design: Design, side: Side) -> float:
    speed = design.speed(side)
    return side.gap - speed * (side.last if speed > 0 else side.first)


def _scale(design: Design, side: Side, age: float) -> float:
    """The distance over which the heaviest tail toward the side falls by a factor e."""
    distance = max(_distance(design, side) - design.speed(side) * age, 0.0)
    shocks = [design.skeleton.shocks[source] for source in side.sources]
    if not shocks or not distance:
        return distance
    places = distance * np.array([1.0, 1.01])
    tails = np.logaddexp.reduce([s.size(side.normal).log_tail(places) for s in shocks])
    return distance / max(100 * float(tails[0] - tails[1]), 1.0) if tails[1] > -np.inf else distance


def _small_covariance(shock: Shock, kept: Largest) -> Floats:
    """Less the centre's part, which is in the skeleton's covariance."""
    return np.asarray(
        shock.rate
        * (kept.others(2) * kept.cut**2 - shock.centre @ shock.centre)
        * shock.term.loading
        @ shock.term.loading.T
    )


def _wobble(side: Side, noise: Floats, scale: float, life: float) -> float:
    """The variance that the noise gives to the log chance."""
    return float(side.normal @ noise @ side.normal) / scale * (life / scale)


def _bias(fine: Design, coarse: Design, kept: list[Largest], noise: Floats, life: float) -> float:
    """The shift of a plane by a small step, and the third and fourth cumulants that the Brownian motion lacks."""
    table, kernel, memory = fine.light.table, fine.kernel, _memory(fine.kernel)
    steps = (np.abs(table.means) + table.spreads).max(axis=0) + np.abs(fine.drift) / kernel.pace
    steps += memory * (np.abs(kernel.drift).max(axis=0) + kernel.pace * steps)
    rates = np.array([shock.rate for shock in fine.skeleton.shocks])
    cuts = np.array(
        [np.abs(s.term.loading).sum(axis=1) * k.cut for s, k in zip(fine.skeleton.shocks, kept, strict=True)]
    )
    second, third, fourth = np.abs([[atom.others(power) for atom in kept] for power in (2, 3, 4)])
    shifts = []
    for side, approach in coarse.approaches.items():
        if not side.sources:
            shifts.append(_light_share(coarse, side, noise, float(np.abs(side.normal) @ steps)))
            continue
        guide, sizes = approach.guide, np.abs(side.normal) / approach.guide.scale
        if any(stream.least > guide.scale for stream in approach.streams.values()):
            return math.inf
        cumulants = rates * guide.life @ (third * (cuts @ sizes) ** 3 / 3 + fourth * (cuts @ sizes) ** 4 / 12)
        cumulants += _creeping(coarse, side, noise, float(rates @ (third * (cuts @ np.abs(side.normal)) ** 3)))
        shifts.append(sizes @ steps * (1 + _wobble(side, noise, guide.scale, guide.life) / 3) + cumulants)
    overshoots = steps + np.sqrt(fourth / np.maximum(second, 1e-300)) @ cuts
    for wall in map(fine.problem.aims.rows, fine.problem.targets.stop):
        shifts += list(np.abs(wall.normals) @ overshoots / np.maximum(np.abs(wall.gaps), 1e-100))
    return float(max(shifts) + memory / life)


def _motion_toward(coarse: Design, side: Side, noise: Floats) -> tuple[float, float, float]:
    """The Brownian motion's speed and variance along the plane's normal, and the distance that is left."""
    speed, variance = coarse.speed(side), float(side.normal @ noise @ side.normal) + 1e-100
    return speed, variance, _distance(coarse, side) - speed * coarse.age


def _creeping(coarse: Design, side: Side, noise: Floats, third: float) -> float:
    """The error of the paths that creep to the plane against the drift, as in heavy traffic, by the third cumulant.

    Their tilt is steeper than the chance's slope at the start. Many also take a moderate jump, so their share is
    put at the root of what the noise alone gives.
    """
    speed, variance, distance = _motion_toward(coarse, side, noise)
    depth = -2 * speed * distance / variance
    if not 0 < depth < _DEEPEST_CREEP or distance > -2 * speed * side.last:
        return 0.0
    return math.exp(min(-depth - coarse.log_likeliest, 0.0) / 2) * depth**2 * third / (3 * variance * distance)


def _light_share(coarse: Design, side: Side, noise: Floats, step: float) -> float:
    """A generous guess at the share of a plane with light jumps, all of which a Brownian motion may get wrong."""
    speed, variance, distance = _motion_toward(coarse, side, noise)
    brownian = distance * (-2 * speed if speed < 0 else distance / 2 / side.last) / variance
    return math.exp(min(-min(brownian / _GENEROSITY, distance / step) - coarse.log_likeliest, 0.0))


def _memory(kernel: Kernel) -> float:
    """The time that the chain takes to forget its state, as far as that tells which laws are drawn and the drift."""
    if kernel.graph.states == 1:
        return 0.0
    by_law = kernel.graph.by_state(np.equal.outer(np.unique(kernel.law), kernel.law) * kernel.weight)
    local = np.vstack([by_law, kernel.drift.T])
    potentials = solve_poisson(kernel.graph, np.tile(kernel.weight, (len(local), 1)), local)
    return float((np.ptp(potentials, axis=1) / np.maximum(np.abs(local).max(axis=1), math.ulp(0))).max())
