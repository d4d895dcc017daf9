"""Recognises a buffer: one walk or real state that moves as a free Markov additive walk would, but for its ends.

Held at one end, it has a long-run law exactly if the free walk drifts toward that end. Held at both, it always has.
"""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.additive.kernel import Kernel, kernel_of
from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.chains.dependence import rule_with
from lundberg.compiler.long_run.subject import Average
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Expr, Leaf, Op, State, Walk, leaves
from lundberg.runtime.process import Assignment, Process, Rule, WalkVariable

_LEVEL = Walk(0)
_DEGENERATE = 1e-10  # in squared spreads a move; a smaller variance may be a 0 with rounding


@dataclass(frozen=True)
class Buffer:
    """`kernel` is the free walk's. `average` is the query with the buffer as the only walk."""

    average: Average
    kernel: Kernel
    held_last: bool  # an end acts only once a rule, or in discrete time a step, has made all its changes

    @property
    def walk(self) -> WalkVariable:
        return self.average.process.walks[0]


class Unstable(NoValidMethod):
    def __init__(self, message: str, buffer: Buffer) -> None:
        super().__init__(message)
        self.buffer = buffer


def buffer_of(average: Average) -> Buffer | None:
    """Raises `Unstable` for a buffer that has no long-run law."""
    try:
        average = _with_a_walk(average)
        buffer = Buffer(average, kernel_of(_freed(average.process)), _is_held_last(average.process))
    except NotApplicable:
        return None
    kernel, ((sign, end), *other_end) = buffer.kernel, buffer.walk.ends
    if len(kernel.closed) > 1 or np.isnan(kernel.mean[0]):
        return None
    still = bool(kernel.without_drift(np.ones((1, 1)), np.zeros(1))[0])
    if still and not kernel.covariance[0, 0] > _DEGENERATE * kernel.pace * kernel.spreads[0] ** 2:
        return None
    if other_end or not (still or sign * kernel.mean[0] > 0):
        return buffer
    unit = "a unit of time" if kernel.continuous else "a step"
    how = "has no drift back to" if still else f"drifts by {kernel.mean[0]:.4g} in {unit}, away from"
    raise Unstable(f"there is no long-run law, as `{buffer.walk.name}` {how} its end at {end:g}", buffer)


def _with_a_walk(average: Average) -> Average:
    """A real state with `w = max(w + x, 0)` becomes the held walk that it is."""
    process = average.process
    real = [index for index, state in enumerate(process.states) if state.real]
    if len(real) + len(process.walks) != 1 or (process.walks and not process.walks[0].ends):
        raise NotApplicable("it is not one buffer")
    if not real:
        return average
    (place,), state = real, process.states[real[0]]
    renaming: dict[Leaf, Expr] = {State(index): State(index - 1) for index in range(place + 1, len(process.states))}
    renaming[State(place, False)] = _LEVEL
    ranges: set[frozenset[tuple[str, float]]] = set()

    def rewritten(rule: Rule) -> Rule:
        rule, added = rule_with(rule, renaming), []
        for change in (change for change in rule.states if change.index == place):
            ends: dict[str, float] = {}
            added.append(Assignment(0, _as_increment(change.value, ends), change.site))
            ranges.add(frozenset(ends.items()))
        others = (replace(c, index=c.index - (c.index > place)) for c in rule.states if c.index != place)
        return replace(rule, states=tuple(others), increments=tuple(added))

    stages = tuple(tuple(map(rewritten, stage)) for stage in process.stages)
    if len(ranges) != 1 or not (ends := dict(ranges.pop())):
        raise NotApplicable("its rules do not share their ends")
    low, high = ends.get("max", -np.inf), ends.get("min", np.inf)
    if not low < high:
        raise NotApplicable("its range is empty")
    walk = WalkVariable(state.name, number(float(np.clip(0.0, low, high))), state.site, low, high)
    states = process.states[:place] + process.states[place + 1 :]
    return replace(
        average,
        process=replace(process, states=states, walks=(walk,), stages=stages, drift=(ZERO,)),
        condition=substitute(average.condition, renaming),
        value=average.value and substitute(average.value, renaming),
    )


def _as_increment(value: Expr, ends: dict[str, float]) -> Expr:
    match value:
        case Op("max" | "min" as name, (Const() as end, inner) | (inner, Const() as end)) if name not in ends:
            ends[name] = float(end.value)
            return Op(name, (_as_increment(inner, ends), apply("sub", number(float(end.value)), _LEVEL)))
    amount, terms = linear_form(value, lambda part: _LEVEL in leaves(part))
    if list(terms) != [_LEVEL] or not (isinstance(factor := terms[_LEVEL], Const) and factor.value == ONE.value):
        raise NotApplicable("the state is not only added to")
    return amount


def _freed(process: Process) -> Process:
    (walk,) = process.walks

    def freed(rule: Rule) -> Rule:
        return replace(rule, increments=tuple(replace(c, value=_unclamped(c.value, walk, [])) for c in rule.increments))

    drift = process.drift[0]
    for sign, end in reversed(walk.ends):
        match drift:
            case Op("where", (Op("le", sides), _, inside)) if sides == (_LEVEL, number(end))[::sign]:
                drift = inside
    stages = tuple(tuple(map(freed, stage)) for stage in process.stages)
    return replace(process, walks=(replace(walk, low=-np.inf, high=np.inf),), stages=stages, drift=(drift,))


def _unclamped(total: Expr, walk: WalkVariable, clamped: list[Expr]) -> Expr:
    """The increment as it would be without ends. `clamped` collects the sums on which an end acts, in their order."""
    rooms = [("max" if sign > 0 else "min", apply("sub", number(end), _LEVEL)) for sign, end in walk.ends]
    match total:
        case Op(name, (inner, room)) if (name, room) in rooms:
            clamped.append(free := _unclamped(inner, walk, clamped))
            return free
        case Op("add", parts):
            return apply("add", *(_unclamped(part, walk, clamped) for part in parts))
    return total


def _is_held_last(process: Process) -> bool:
    """For one end: whether each earlier sum on which it acts leads away from it anyway."""
    (walk,), (sign, _) = process.walks, process.walks[0].ends[0]
    moves = [(n, rule, c) for n, stage in enumerate(process.stages) for rule in stage for c in rule.increments]
    for number_of_stage, rule, change in moves:
        sums: list[Expr] = []
        total = _unclamped(change.value, walk, sums)
        if number_of_stage == moves[-1][0] and sums[-1:] == [total]:
            sums.pop()
        if not all(_is_never_negative(process, rule, apply("mul", number(sign), early)) for early in sums):
            return False
    return True


def _is_never_negative(process: Process, rule: Rule, amount: Expr) -> bool:
    added = (Assignment(0, amount, rule.site),)
    stages = tuple(tuple(replace(r, increments=added * (r is rule)) for r in stage) for stage in process.stages)
    supports = kernel_of(replace(_freed(process), stages=stages)).table.supports
    return all(
        sum(hull.vertices.min() for hull in hulls) >= 0 and all((hull.rays >= 0).all() for hull in hulls)
        for hulls in supports
    )
