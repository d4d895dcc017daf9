"""An event's conditions as unions of pieces, for the analyses and for the runtime's watch."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.drawers import drawers
from lundberg.compiler.laws.starts import sample_of_starts
from lundberg.compiler.laws.underflow import require_draws_in_range
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.targets.conditions import MOST_PIECES, Clause, TooManyPieces, clauses_of
from lundberg.runtime.formulas.evaluate import evaluate
from lundberg.runtime.formulas.expr import (
    COMPARISONS,
    TRUE,
    ZERO,
    Const,
    Draw,
    Expr,
    Op,
    Time,
    Walk,
    leaves,
    nodes,
    uses,
)
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.paths.region import Piece
from lundberg.runtime.paths.watch import STOP, Watch
from lundberg.runtime.process import Density, Event, ModelFault, Named, Process, Rule

_TINY = 1e-300
_ROUNDING = 2e-15  # of a start, a level and a slope, which still tie in a walk that has not moved
_LONGEST_TIED = 1e3  # in levels: a longer step must not widen a tie, or it would swallow a level that is small
_INSTANT = 1e-200  # when `t > 0` begins
_STARTS = 256  # the states that stand for a random start
_PAST_TIE = 4  # ties after a strict bound on time, so that the comparison no longer sees them as equal
_CLEAR_OF_TIE = 100  # ties that the drift must cover before a path has surely left the border that it starts on
_JUMPS_SAMPLED = 32  # only their order of magnitude is needed
_JUMPS_TRIED = 1000  # a smaller share of jumps that tie with 0 would not show in a value


@dataclass(frozen=True)
class Polyhedron:
    """`guard` and `curve` hold, `first <= t <= last`, and `normals @ walks + slopes * t >= levels` (`>` if strict)."""

    guard: Expr
    normals: Floats  # (rows, walks); no row is 0, unless its level uses states
    slopes: Floats
    levels: tuple[Expr, ...]  # formulas in the states
    strict: Bools
    first: float
    last: float
    curve: Expr = TRUE


@dataclass(frozen=True)
class Targets:
    goals: tuple[tuple[Polyhedron, ...], ...]
    stop: tuple[Polyhedron, ...]

    @property
    def curved(self) -> bool:
        return any(piece.curve != TRUE for goal in self.goals for piece in goal)


def targets_of(process: Process, event: Event) -> Targets:
    def pieces(condition: Expr, first: float, last: float) -> tuple[Polyhedron, ...]:
        if first == last:
            condition = substitute(condition, {Time(): number(first)})
        found = (_polyhedron(process, clause, first, last) for clause in clauses_of(condition))
        return tuple(piece for piece in found if piece.first <= piece.last)

    try:
        goals = tuple(pieces(goal, event.first, event.last) for goal in event.goals)
        return Targets(goals, pieces(event.stop, 0.0, math.inf) if event.stop else ())
    except TooManyPieces:
        message = f"the target is a union of more pieces than the limit of {MOST_PIECES:,}"
        hint = "each `or` inside an `and` multiplies the pieces; ask for fewer alternatives in one query"
        raise ModelFault(event.site, message, hint) from None


def watch_for(process: Process, event: Event, targets: Targets | None = None) -> Watch:
    targets = targets or targets_of(process, event)
    listed = [(role, piece) for role, goal in enumerate(targets.goals) for piece in goal]
    listed += [(STOP, piece) for piece in targets.stop]
    if process.noise is not None and any(piece.curve != TRUE and piece.first < piece.last for _, piece in listed):
        raise NotApplicable(
            "Brownian noise may cross a curved boundary between two jumps, which cannot be decided without bias; "
            "use linear conditions, a fixed time (`at`), or discrete time"
        )
    require_draws_in_range(process)
    starts = np.median(np.abs(sample_of_starts(process, _JUMPS_SAMPLED).walks), axis=1)
    steps, smooth = _step_sizes(process)
    smooth[_compared_by_rules(process)] = False
    pieces = (_past_the_start(process, piece, starts + steps) for _, piece in listed)
    return Watch(
        pieces=tuple(
            replace(_with_ties(p, starts, steps, smooth, process.continuous), site=event.site) for p in pieces
        ),
        roles=tuple(role for role, _ in listed),
        goals=len(targets.goals),
        walk_scales=starts + steps,
        last=max((piece.last for goal in targets.goals for piece in goal), default=0.0),
        formula=event.value,
        site=event.site,
    )


def _polyhedron(process: Process, clause: Clause, first: float, last: float) -> Polyhedron:
    walks, rows, normals = len(process.walks), [], []
    for row in clause.rows:
        normal = np.zeros(walks + 1)
        for leaf, coefficient in row.coefficients:
            normal[leaf.index if isinstance(leaf, Walk) else walks] = coefficient.value
        if normal[:-1].any() or not isinstance(row.level, Const):
            rows.append(row)
            normals.append(normal)
        elif normal[-1] > 0:
            first = max(first, _first_time(float(row.level.value) / normal[-1], row.strict, process.continuous))
        else:
            last = min(last, -_first_time(-float(row.level.value) / normal[-1], row.strict, process.continuous))
    if not process.continuous:
        first, last = float(np.ceil(first)), float(np.floor(last))
    matrix = np.reshape(normals, (len(rows), walks + 1))
    return Polyhedron(
        guard=apply("and", TRUE, *clause.guards),
        normals=matrix[:, :-1],
        slopes=matrix[:, -1],
        levels=tuple(row.level for row in rows),
        strict=np.array([row.strict for row in rows], dtype=np.bool_),
        first=first,
        last=last,
        curve=apply("and", TRUE, *clause.curves),
    )


def _first_time(bound: float, strict: bool, continuous: bool) -> float:
    slack = TIE * abs(bound) + _TINY
    if continuous:
        return bound + max(_PAST_TIE * slack, _INSTANT) if strict else bound
    return float(np.ceil(bound + slack if strict else bound - slack))


def _past_the_start(process: Process, piece: Polyhedron, sizes: Floats) -> Polyhedron:
    """`t > 0` waits until the drift has carried a start on the border out of its tie."""
    if piece.first != _INSTANT:
        return piece
    start, rng = sample_of_starts(process, _STARTS), np.random.default_rng(0)
    for values, state in zip(start.states, process.states, strict=True):
        if state.start is None:
            values += rng.integers(min(state.high - values[0], _STARTS // 4) + 1, size=_STARTS)

    def at_start(formulas: tuple[Expr, ...]) -> Floats:
        return np.reshape([evaluate(formula, start) + np.zeros(_STARTS) for formula in formulas], (-1, _STARTS))

    drift, ties = at_start(process.drift), TIE * np.abs(piece.normals) @ sizes[:, None]
    tied = np.abs(piece.normals @ start.walks - at_start(piece.levels)) <= ties
    speeds = tied * np.abs(piece.normals @ drift + piece.slopes[:, None])
    if piece.curve != TRUE:
        ties = np.vstack([ties, TIE * sizes[:, None]])
        speeds = np.vstack([speeds, at_start((piece.curve,)) * np.abs(drift)])
    waits = _CLEAR_OF_TIE * ties / np.where(speeds > 0, speeds, np.inf)
    return replace(piece, first=float(waits.max(initial=_INSTANT)))


def _with_ties(piece: Polyhedron, starts: Floats, steps: Floats, smooth: Bools, continuous: bool) -> Piece:
    """Moves each row by more than rounding can, inward if it is strict and outward if not.

    A row in one `smooth` walk has no lattice to keep to, and a tie would only cut into a thin target.
    """
    sizes = np.abs(piece.normals)
    untied = (np.count_nonzero(sizes, axis=1) == 1) & (sizes @ ~smooth == 0)
    ties = np.where(piece.strict, 1.0, -1.0) * np.where(untied & (not continuous), _ROUNDING, TIE)
    scales = sizes @ starts + [abs(float(x.value)) if isinstance(x, Const) else math.inf for x in piece.levels]
    moves = np.minimum(sizes @ steps * ~untied, np.where(scales > 0, _LONGEST_TIED * scales, np.inf))
    slopes = piece.slopes - ties * (np.abs(piece.slopes) + (0 if continuous else moves))
    rows = [np.append(normal, slope) for normal, slope in zip(piece.normals, slopes, strict=True)]
    levels = [
        apply("add", level, apply("mul", number(tie), apply("add", apply("abs", level), number(size))))
        for level, tie, size in zip(piece.levels, ties, sizes @ starts + moves + _TINY / TIE, strict=True)
    ]
    clock = np.append(np.zeros(len(starts)), 1.0)
    if piece.first > 0:
        rows, levels = [*rows, clock], [*levels, number(piece.first)]
    if piece.last < math.inf:
        rows, levels = [*rows, -clock], [*levels, number(-piece.last * (1 + TIE))]
    written = Piece(piece.guard, np.c_[piece.normals, piece.slopes], piece.levels)
    return Piece(piece.guard, np.reshape(rows, (len(rows), len(clock))), tuple(levels), piece.curve, untied=written)


def _compared_by_rules(process: Process) -> list[int]:
    """A clock that a drift or a guard takes for 0 stays there, so the target must tie it in the same way."""
    formulas = [*process.drift, *(rule.guard for rule in process.rules)] if process.continuous else []
    compared = leaves(*(node for node in nodes(*formulas) if isinstance(node, Op) and node.name in COMPARISONS))
    return [leaf.index for leaf in compared if isinstance(leaf, Walk)]


def _step_sizes(process: Process) -> tuple[Floats, Bools]:
    """Each walk's smallest usual jump, from a fixed sample, and whether all its jumps have a density.

    The size sets the scale at which sums of decimals tie.
    """
    sizes, smooth = np.full(len(process.walks), np.inf), np.ones(len(process.walks), dtype=np.bool_)
    for rule in process.rules:
        for increment in rule.increments:
            smooth[increment.index] &= _has_density(increment.value, rule)
    for walk, jumps in _sampled_jumps(process, _JUMPS_SAMPLED):
        if (jumps > 0).any():
            sizes[walk] = min(sizes[walk], np.median(jumps[jumps > 0]))
        smooth[walk] &= bool(np.ptp(jumps) > 0)
    return np.where(np.isfinite(sizes), sizes, 0.0), smooth & np.isfinite(sizes)


def _sampled_jumps(process: Process, count: int) -> Iterator[tuple[int, Floats]]:
    """The walk of each increment, and its sizes at the start."""
    rng, draw, start = np.random.default_rng(0), drawers(process), sample_of_starts(process, count)
    for rule in (each for each in process.rules if each.increments):
        draws: dict[int, Floats] = {}
        frame = replace(start, draws=draws)
        with suppress(ModelFault):  # the rule may be disabled in this state, and its arguments invalid
            for drawing in rule.drawings:
                draws[drawing.key] = draw[drawing.key].draw(rng, frame, count)
            for increment in rule.increments:
                yield increment.index, np.abs(np.atleast_1d(evaluate(increment.value, frame)))


def tie_warnings(process: Process, event: Event) -> tuple[str, ...]:
    """The target asks whether a clock runs, and it is often wound by so little that it ties with 0."""
    asked = set(nodes(*event.goals))
    clocks = {walk for walk in _compared_by_rules(process) if Op("lt", (ZERO, Walk(walk))) in asked}
    for walk, jumps in _sampled_jumps(process, _JUMPS_TRIED) if clocks else ():
        if walk in clocks and (jumps > 0).any() and jumps[jumps > 0].min() < TIE * np.median(jumps[jumps > 0]):
            name = process.walks[walk].name
            return (
                f"do not trust the value: some jumps of `{name}` are below {TIE:g} of a usual one, and count as 0; "
                "give them a least size with `max(..., least)`",
            )
    return ()


def _has_density(jump: Expr, rule: Rule) -> bool:
    """Whether the jump is a multiple of one draw from a fixed continuous law, plus a constant."""
    _, terms = linear_form(jump, lambda expr: uses(expr, Draw))
    if len(terms) != 1:
        return False
    law = next((drawing.law for drawing in rule.drawings if list(terms) == [Draw(drawing.key)]), None)
    if law is None or law_leaves(law) or not all(isinstance(factor, Const) for factor in terms.values()):
        return False
    family = FAMILIES[law.family] if isinstance(law, Named) else None
    return isinstance(law, Density) or (isinstance(family, ScalarFamily) and not family.whole)
