"""`decay(q, u)`: the limit of −log q / u.

Where u only moves the start or the target, the slope of the large-deviation exponent is taken far out, at doubling
values of u, and its limit is extrapolated. The change from one estimate to the next gives the error. Where u changes
the model itself, or states alone decide q, the rate is fitted instead.
An exponent counts only with its certificate, and only if `before` leaves room for the likeliest path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lundberg.compiler.additive.aims import Aim, Aims
from lundberg.compiler.additive.corridor import has_room, in_brownian_corridor
from lundberg.compiler.additive.drift import drift_signs
from lundberg.compiler.driven.applies import is_driven, refuse_as_finite
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.decay_fits import FLAT, MULTIPLES, SAFETY, fitted, from_chain, known
from lundberg.compiler.methods.tilt.cover import cover_of, least_exponent
from lundberg.compiler.methods.tilt.memory import require_light_ends
from lundberg.compiler.methods.tilt.plan import require_eigenvector
from lundberg.compiler.methods.tilt.routes import orders_of
from lundberg.compiler.plan import NotApplicable, Plan, first_plan
from lundberg.compiler.problem import Problem, SourcesProblem
from lundberg.compiler.program import Decay, Program
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import ModelFault

_FAR, _FAR_FOR_CURVES = 1e5, 1e3  # the exponent's growth at the first slope; curves are solved less precisely
_DOUBLINGS = 2 ** np.arange(5)  # four slopes, for two extrapolations to compare
_CURVE_STRETCH = 50  # a curve's exponent nears its asymptote slowly, so it is fitted further out
_LEAST_GROWTH, _MOST_GROWTH = 1e-3, 100.0  # a first slope may mislead, so how far out it sends the param is bounded
_SURVIVAL = 1e-12  # of stopped paths; nothing is sampled here, so they need hardly count
_BEND = 1.2  # slopes that change by this factor in a doubling belong to another power of the param
_MOST_RATIO = 0.9  # nearer to 1, Aitken's step would magnify noise more than ninefold
_SETTLED_SLOPE = 30  # refuses a rate whose error is a tenth of it
_PAST_HORIZON = 100.0  # times the moves before a fixed horizon, which changes the rate only where it binds
_STRIDE, _STRIDES = 16, 10  # a hit counts as certain for large values if it is so over these twelve orders
_CERTIFIED = 1e-3  # the largest duality gap, as a share of the exponent; the exponent's own error is about its square
_LINEAR = 2.01  # a level that grows by no more in a doubling of the param is linear in it
_EARLY = 1e4  # walls as far off as the level are then a hundred standard deviations away, and leave room
_CRAMPED = (
    "the condition after `before` blocks the likeliest path or hems it in on both sides, which costs exponentially "
    "too; that rate is known only for a Brownian motion between two parallel walls"
)
_SAME = 1e-12  # kernels that differ by less differ by rounding


@dataclass
class _Heavy(Exception):
    """The probability falls more slowly than any exponential in the level."""

    cause: str
    index: float


def plan_decay(problem: Problem, at: Callable[[float], Problem], program: Program, query: Decay) -> Plan:
    """`at` gives the problem with the param at another value."""
    name, base = query.param, abs(float(program.params[query.param])) or 1.0
    if reason := evident.why_impossible(at(4 * base)):
        raise NotApplicable(f"the probability is 0 for large {name}, because {reason}, so it has no finite decay rate")
    for strides in range(_STRIDES):  # a target that holds at the start, say, may cease to further out
        if not (certain := evident.certainty(at(4 * base))) or certain.miss:
            break
        if strides == _STRIDES - 1 or not _compiles(at, 4 * _STRIDE * base):
            return known(0.0, 0.0, f"exactly 0: the probability stays 1, because {certain.reason}")
        base *= _STRIDE
        problem = at(base)
    if not problem.has_walks_to_tilt:
        return from_chain(at, base, name)
    if is_driven(problem):
        from lundberg.compiler.methods.tilt.driven.rate import driven_rate

        rate = partial(driven_rate, problem, at, base, name, lambda far: _from_exponents(far(base), far, base, name))
        return first_plan(lambda: refuse_as_finite(problem), rate)
    try:
        return _from_exponents(problem, at, base, name)
    except _Heavy as heavy:
        if not _same_kernel(problem, at(2 * base)) or _outruns(heavy.index, at(_FAR * base), at(2 * _FAR * base)):
            message = f"a heavy tail reaches the target, but {name} changes the model or moves the level too fast"
            raise NotApplicable(f"{message} for that to settle the rate") from None
        return known(0.0, 0.0, f"exactly 0: {heavy.cause}")


def _compiles(at: Callable[[float], Problem], value: float) -> bool:
    try:
        problem = at(value)
        return not problem.about_walks or bool(problem.kernel)
    except (NotApplicable, ModelFault, InvalidModel):
        return False


def _outruns(index: float, near: Problem, far: Problem) -> bool:
    """Whether the levels grow so fast with the param that even a heavy tail may fall exponentially in it."""
    try:
        gaps = [max(p.aims.rows(piece).gaps.max(initial=0.0) for piece in p.targets.goals[0]) for p in (near, far)]
    except (NotApplicable, ValueError):  # a level is out of range, or no piece is left
        return True
    return far.targets.curved or (index == math.inf and bool(gaps[1] > _LINEAR * gaps[0]))


def _from_exponents(problem: Problem, at: Callable[[float], Problem], base: float, name: str) -> Plan:
    if not _same_kernel(problem, at(2 * base)):
        values = math.ceil(base) * MULTIPLES * (_CURVE_STRETCH if problem.targets.curved else 1)
        return fitted(values, [_exponent(at(float(value))) for value in values], name, "the large-deviation exponents")

    # A param of the size of one move is taken further out, so that the constants beside it no longer matter.
    # Whole multiples of it keep a horizon whole.
    if problem.targets.curved:
        far = base * math.ceil(_FAR_FOR_CURVES / max(_exponent(at(base)), 1.0))
    else:
        last = problem.event.last
        moves = last * _summed(problem).kernel.pace if at(2 * base).event.last == last < math.inf else 0.0
        growth = min(max(_exponent(at(2 * base)) - _exponent(at(base)), _LEAST_GROWTH), _MOST_GROWTH)
        far = base * math.ceil(max(_FAR, _PAST_HORIZON * moves) / growth)
    values = far * _DOUBLINGS
    slopes = np.diff([_exponent(at(float(value))) for value in values]) / np.diff(values)
    if slopes[-1] > _BEND * slopes[-2] > 0:
        raise NotApplicable(f"the probability falls faster than any exponential in {name}")
    if slopes[-1] < slopes[-2] / _BEND or (slopes[-1] * far < FLAT and not _steady(slopes)):
        return known(0.0, 0.0, f"0: the large-deviation exponent does not grow in proportion to {name}")
    early, late = _limit(*slopes[:-1]), _limit(*slopes[1:])
    if not _SETTLED_SLOPE * abs(late - early) < late:
        raise NotApplicable(f"the large-deviation exponent does not settle on a slope by {name} = {values[-1]:.3g}")
    return known(late, SAFETY * abs(early / late - 1), f"the slope of the large-deviation exponent in {name}")


def _steady(slopes: Floats) -> bool:
    """Equal slopes are no noise, however small."""
    return bool(np.ptp(slopes) < _CERTIFIED * slopes.min())


def _limit(first: float, second: float, third: float) -> float:
    """Aitken's extrapolation, which removes a term in any one power of the param."""
    ratio = (third - second) / (second - first) if second != first else 0.0
    return third + (third - second) * ratio / (1 - ratio) if 0 < ratio < _MOST_RATIO else third


def _summed(problem: Problem) -> Problem:
    """On the kernels of its independent sources, where it has many and they can serve."""
    plain = len(problem.event.goals) == 1 and problem.event.stop is None and not problem.targets.curved
    return (plain and problem.of_sources) or problem


def _exponent(problem: Problem) -> float:
    if (summed := _summed(problem)) is not problem:
        problem, aims = summed, summed.aims
    else:
        require_eigenvector(problem)
        aims = Aims(problem.kernel, problem.targets, problem.aims.origin, problem.budget, survival=_SURVIVAL)
    if not all(aims.reachable):
        raise NotApplicable("the target cannot be reached once the param is large, so there is no finite decay rate")
    if len(problem.event.goals) > 1:
        order = min(orders_of(aims), key=lambda order: order.exponents[0])
        require_light_ends(problem, order.tilts)
        return _certified(float(order.exponents[0]), order.doubt)
    if problem.targets.curved:
        if aims.targets.stop:
            cover = cover_of(aims)
            if not has_room(aims, cover.tilts.drift[0], float(cover.times[0])):
                raise NotApplicable(_CRAMPED)
        if problem.kernel.recursion:
            require_light_ends(problem, cover_of(aims).tilts.take(np.array([0])))
        return least_exponent(aims)
    # Each exponent is a lower bound, so pieces are made sure of in their order, until none can be cheaper.
    least = math.inf
    for aim in sorted(aims.each, key=lambda aim: aim.exponent):
        if aim.exponent < least * (1 - _SAME):
            least = min(least, _of_piece(problem, aims, aim))
    return least


def _of_piece(problem: Problem, aims: Aims, aim: Aim) -> float:
    by_jump = aim.needs_jump and not aim.multipliers.any()
    if not has_room(aims, aim.tilt.drift[0], aim.rows.first if by_jump else _duration(aims, aim)):
        if (found := in_brownian_corridor(aims, aim)) is None:
            raise NotApplicable(_CRAMPED)
        return _certified(*found)
    if by_jump and aim.exponent < FLAT:
        raise _power_law(problem, aims, aim.piece)
    require_light_ends(problem, aim.tilt)
    if not aim.multipliers.any() and aim.rows.last == math.inf:
        still = problem.kernel.without_drift(aim.rows.normals, aim.rows.slopes)
        signs = -1 if isinstance(problem, SourcesProblem) else drift_signs(problem.kernel, aim.rows)
        if (still & (signs < 0)).any():
            raise NotApplicable("the drift is so near 0 that rounding would decide the rate")
    return _certified(aim.exponent, aim.doubt)


def _duration(aims: Aims, aim: Aim) -> float:
    """Of the likeliest path; where no drift closes a gap, a part of the time that diffusion needs for it."""
    rows = aim.rows
    if aim.multipliers.any():
        return aim.time
    variances = np.einsum("rv,vw,rw->r", rows.normals, np.nan_to_num(aims.kernel.covariance, posinf=0), rows.normals)
    idle = aims.kernel.without_drift(rows.normals, rows.slopes) & (rows.gaps > 0) & (variances > 0)
    return min(max(aim.time, float((rows.gaps[idle] ** 2 / variances[idle]).max(initial=0.0)) / _EARLY), rows.last)


def _certified(exponent: float, doubt: float) -> float:
    if not doubt <= _CERTIFIED * max(exponent, 1.0):
        raise NotApplicable("the search found no path that ends in the target at the cost which its tilt promises")
    return exponent


def _power_law(problem: Problem, aims: Aims, piece: Polyhedron) -> _Heavy:
    rows = aims.rows(piece)
    away = [-normal for stop in aims.targets.stop for normal in aims.rows(stop).normals]
    tail = next(tail for tail in map(problem.kernel.table.tail, [*rows.normals, *away]) if tail.heavy)
    cause = f"the tail of {tail.law} is heavy, so the probability falls more slowly than any exponential"
    if tail.index == math.inf or len(rows) != 1:
        return _Heavy(cause, tail.index)
    power = tail.index - 1 if piece.last == math.inf and problem.event.stop is None else tail.index
    return _Heavy(f"{cause}: like the level to the power -{power:.6g}", tail.index)


def _same_kernel(one: Problem, other: Problem) -> bool:
    a, b = _summed(one).kernel, _summed(other).kernel
    if a.weight.shape != b.weight.shape or a.drift.shape != b.drift.shape or len(a.increments) != len(b.increments):
        return False
    moving = a.law > 0  # the rate of idle moves follows the distance to the target, and changes nothing
    pairs = [(a.weight[moving], b.weight[moving]), (a.drift, b.drift), (a.covariance, b.covariance), (a.mean, b.mean)]
    return all(np.allclose(x, y, rtol=_SAME, atol=0, equal_nan=True) for x, y in pairs)
