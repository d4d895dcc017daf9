"""Which queries have a plain estimator that a short file can hold."""

import math

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.tilt.fixed import why_unsound
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Calculation, Decay, Deferred, Elasticity, Exponent, Query, Solve
from lundberg.runtime.formulas.expr import TRUE, Const
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event

_KINDS = {
    Decay: "a `decay`",
    Exponent: "an `exponent`",
    Solve: "a `solve`",
    Elasticity: "an `elasticity`",
    Calculation: "a formula in other queries",
    Deferred: "a query that rests on other answers",
}
_MOST_STATES = 300  # the file takes eigenvectors of a dense matrix
_MOST_LOG_RANGE = 300  # of the eigenvector, and of a discrete kernel's entries, which the file holds without logs
_MOST_MOVES = 1e6  # of a path, as each is a turn of a Python loop
_MOST_TURNOVER = 1e8  # the fastest rate times a path's duration, which multiplies the eigenvalue's error
_AIMED = 40.0  # a piece whose exponent is this far above the least gets no tilt
_SLOWEST = 1e-6  # in spreads a move: a slower drift is none but for the search's error
_CANCELLED = 1e-12  # a variance that is this small a share of its terms is 0 but for rounding


def require_event(query: Query) -> None:
    if not isinstance(query, Event):
        raise NotApplicable(f"it is {_KINDS.get(type(query), 'no event on one path')}")
    _refuse_first(
        (query.value is not None, "it is a mean"),
        (query.long_run, "it asks `at inf`, about the long run"),
        (len(query.goals) > 1, "it has several targets"),
        (query.stop is not None, "it has a `before`"),
    )


def plain_aims(problem: Problem) -> list[Aim]:
    """Those of the mixture, the likeliest first. Raises `NotApplicable` out of scope, or where it is unsound."""
    _require_scope(problem)
    aims = sorted(problem.aims.each, key=lambda aim: aim.exponent)
    aims = [aim for aim in aims if aim.exponent <= aims[0].exponent + _AIMED]
    for aim in aims:
        _require_tilt(problem.kernel, aim)
    if doubt := why_unsound(problem, aims):
        raise NotApplicable(f"the plain estimator would be unsound, because {doubt}")
    return aims


def duration(aim: Aim) -> float:
    """Of a tilted path, roughly."""
    return aim.rows.last if aim.rows.last < math.inf else aim.time + 1 / float(aim.tilt.pace[0])


def _require_scope(problem: Problem) -> None:
    process, event = problem.process, problem.event
    real = next((state.name for state in process.states if state.real), None)
    _refuse_first(
        (not problem.about_walks, "the target involves no walk, so there is nothing to tilt"),
        (real is not None, f"`{real}` is a real state, so the chain is not finite"),
        (problem.targets.curved, "the target is curved"),
        (0 < event.first < event.last, "it has a `during`"),
    )
    pieces = problem.targets.goals[0]
    fixed = all(piece.guard == TRUE and all(isinstance(x, Const) for x in piece.levels) for piece in pieces)
    last = event.last if process.continuous else np.floor(event.last)
    timed = any((piece.first, piece.last) != (event.first, last) for piece in pieces)
    _refuse_first((not fixed, "the target depends on states"), (timed, "the target has a limit on `t` of its own"))
    kernel = problem.kernel
    if kernel.graph.states > _MOST_STATES:
        raise NotApplicable(f"the chain has {kernel.graph.states:,} states, and the limit is {_MOST_STATES}")
    if not evident.recurrent_states(kernel).all():
        raise NotApplicable("the chain is not irreducible")
    if reason := evident.why_impossible(problem) or evident.why_certain(problem):
        raise NotApplicable(f"there is nothing to estimate, as {reason}")
    for piece in problem.aims.reachable[0]:
        rows = problem.aims.rows(piece)
        if heavy := next((tail for tail in map(kernel.table.tail, rows.normals) if tail.heavy), None):
            raise NotApplicable(f"the tail of {heavy.law} toward the target is heavy, so no tilt exists")
        if event.first < event.last and (rows.gaps <= 0).all() and (rows.gaps[piece.strict] < 0).all():
            raise NotApplicable("the start is inside the target")
        if event.first < event.last and _noises_cancel(kernel, rows.normals):
            raise NotApplicable("the walks' noises cancel along a plane of the target")


def _noises_cancel(kernel: Kernel, normals: Floats) -> bool:
    if kernel.noise is None:
        return False
    variances = np.einsum("pv,xvw,pw->xp", normals, kernel.noise, normals)
    sizes = np.einsum("pv,xvv->xp", normals**2, kernel.noise)
    return bool((variances < _CANCELLED * sizes).any())


def _require_tilt(kernel: Kernel, aim: Aim) -> None:
    tilt, rows, pace = aim.tilt, aim.rows, float(aim.tilt.pace[0])
    closing = rows.speeds(tilt.drift[0]) * rows.units > _SLOWEST * pace
    logs = np.log(kernel.weight) + kernel.table.cumulants(tilt.theta)[0][0, kernel.law]
    extreme = max(np.ptp(tilt.log_right), np.ptp(logs) * (kernel.graph.states > 1)) > _MOST_LOG_RANGE
    fastest = kernel.graph.by_state(tilt.weights).max() + kernel.leaving.max()
    _refuse_first(
        (aim.on_edge, "the tilt lies on the edge of the cumulant's domain, where the plain estimator is unsound"),
        (rows.last == math.inf and not closing.all(), "tilted paths may miss the target for ever; add a `within`"),
        (duration(aim) * pace > _MOST_MOVES, f"a path makes more than {_MOST_MOVES:,.0f} moves"),
        (bool(extreme), "the tilted kernel's entries span more than doubles can hold"),
        (fastest * duration(aim) > _MOST_TURNOVER, "the rates differ too widely for a dense eigenvalue"),
    )


def _refuse_first(*cases: tuple[bool, str]) -> None:
    for applies, reason in cases:
        if applies:
            raise NotApplicable(reason)
