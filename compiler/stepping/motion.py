"""Works out what changes between jumps, and builds the interpreter that moves a process exactly."""

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.chains.dependence import choice_formulas, leaves_behind
from lundberg.compiler.chains.stationary import origins_of
from lundberg.compiler.laws.drawers import drawers
from lundberg.compiler.laws.reflection import require_free_noise
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import (
    COMPARISONS,
    ONE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Leaf,
    Op,
    State,
    Time,
    Walk,
    leaves,
    nodes,
    uses,
)
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.drift import Drift, Surface
from lundberg.runtime.paths.flow import CHORD_ERROR, Flow
from lundberg.runtime.paths.interpreter import Interpreter
from lundberg.runtime.paths.jumps import Jumps
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import Process

_LEAST_LEVEL = 1e-200  # a level nearer to 0 stands for 0, and gives no scale


def interpreter_for(process: Process, watch: Watch, least_share: float = 0.0, least_rate: float = 0.0) -> Interpreter:
    """Raises `NotApplicable` where no simulation is free of bias."""
    require_free_noise(process)
    scales = _positive_scales(watch)
    flow = _flow(process, scales, watch) if process.continuous else None
    start = origins_of(process)
    independent = _has_independent_moves(process)
    return Interpreter(start, Jumps(process, drawers(process), least_share), flow, scales, independent, least_rate)


def approximations(interpreter: Interpreter) -> tuple[str, ...]:
    """What a plan that uses this interpreter has to own up to."""
    if interpreter.flow is None or not interpreter.flow.curved:
        return ()
    return (
        "a drift changes smoothly with a walk or with t, so paths follow Runge–Kutta steps that stay within about "
        f"{CHORD_ERROR:g} of each walk's size; the interval leaves this error out",
    )


def relevant_variables(process: Process, *formulas: Expr) -> list[Leaf]:
    """The states, walks and time that these formulas read, with all that steers them."""
    steering: dict[Leaf, set[Leaf]] = {
        Walk(index): leaves(drift, *(process.noise[index] if process.noise else ()))
        for index, drift in enumerate(process.drift)
    }
    states = [State(index, not state.real) for index, state in enumerate(process.states)]
    for stage in process.stages:
        # `prob rest` takes what the other rules of its stage leave.
        shared = leaves(*(formula for rule in stage for formula in choice_formulas(rule)))
        for rule in stage:
            chance = shared if rule.weight is None else leaves(rule.guard, rule.weight)
            updates: list[tuple[Leaf, Expr]] = [(states[a.index], a.value) for a in rule.states]
            updates += [(Walk(a.index), a.value) for a in rule.increments]
            for variable, value in updates:
                steering.setdefault(variable, set()).update(chance, leaves_behind([value], rule.drawings))
    found, pending = set(), leaves(*formulas)
    while pending:
        found |= pending
        pending = set().union(*(steering.get(leaf, ()) for leaf in pending)) - found
    every: list[Leaf] = [*states, *map(Walk, range(len(process.walks))), Time()]
    return [leaf for leaf in every if leaf in found]


def _has_independent_moves(process: Process) -> bool:
    rules = process.rules
    always_on = any(rule.guard == TRUE and rule.weight != ZERO for rule in rules)
    read = leaves(*process.drift, *_noise_entries(process))
    for rule in rules:
        read |= leaves_behind([*choice_formulas(rule), *(update.value for update in rule.increments)], rule.drawings)
    steady = not any(isinstance(leaf, State | Walk | Time) for leaf in read)
    return always_on and steady and not any(rule.states for rule in rules)


def _noise_entries(process: Process) -> list[Expr]:
    return [entry for row in process.noise or () for entry in row]


def _positive_scales(watch: Watch) -> Floats:
    """A walk that starts at 0 and never jumps takes its size from the nearest level of the target."""
    scales = watch.walk_scales.copy()
    for walk in np.flatnonzero(scales == 0):
        distances = [
            abs(float(level.value) / normal[walk])
            for piece in watch.pieces
            for normal, level in zip(piece.normals, piece.levels, strict=True)
            if normal[walk] and isinstance(level, Const) and abs(float(level.value)) > _LEAST_LEVEL
        ]
        scales[walk] = min(distances, default=1.0)
    return scales


def _flow(process: Process, scales: Floats, watch: Watch) -> Flow:
    noise = _noise_entries(process)
    rates = [formula for rule in process.stages[0] for formula in choice_formulas(rule)]
    _refuse_feedback(process, leaves(*rates, *process.drift, *noise))
    moving: set[Leaf] = {Time(), *(Walk(index) for index, drift in enumerate(process.drift) if drift != ZERO)}
    if any(is_smooth_in(entry, moving) for entry in noise):
        raise NotApplicable(
            "the size of the Brownian noise changes smoothly with t or with a drifting walk, which cannot be simulated "
            "without bias; let it switch with `when`, or use discrete time"
        )
    surfaces = surfaces_of([*process.drift, *noise], moving, len(process.walks))
    smooth = [*process.drift, *(slope for surface in surfaces for slope in surface.gradient)]
    curved = any(is_smooth_in(formula, moving) for formula in smooth) or any(
        leaves(*surface.gradient) & moving for surface in surfaces
    )
    watched = any(piece.normals[:, :-1].any() or piece.curve != TRUE for piece in watch.pieces)
    watched |= watch.formula is not None and uses(watch.formula, Walk)
    return Flow(process, Drift(process.drift, surfaces, scales), curved, bool(leaves(*rates) & moving), watched)


def _refuse_feedback(process: Process, read: set[Leaf]) -> None:
    for index, row in enumerate(process.noise or ()):
        if row[index] != ZERO and Walk(index) in read:
            raise NotApplicable(
                f"the walk `{process.walks[index].name}` has Brownian noise and steers a rate, a drift or a noise, "
                "which cannot be simulated without bias; only the grid answers it, or write it in discrete time"
            )


def is_smooth_in(formula: Expr, moving: set[Leaf]) -> bool:
    """Whether a moving variable reaches the value other than through a comparison or a floor."""
    reached = nodes(formula, opaque=lambda node: isinstance(node, Op) and node.name in (*COMPARISONS, "floor"))
    return any(isinstance(node, Walk | Time) and node in moving for node in reached)


def surfaces_of(formulas: list[Expr], moving: set[Leaf], walks: int) -> tuple[Surface, ...]:
    axes: list[Leaf] = [*map(Walk, range(walks)), Time()]
    found: dict[frozenset[Expr], Surface] = {}
    for node in nodes(*formulas):
        if not isinstance(node, Op) or node.name not in (*COMPARISONS, "floor"):
            continue
        left, ladder = node.operands[0], node.name == "floor"
        right = apply("floor", apply("add", left, number(0.5))) if ladder else node.operands[1]
        gap = apply("sub", left, right)
        if is_smooth_in(gap, moving):
            gradient = tuple(_derivative(gap, axis) if axis in moving else ZERO for axis in axes)
            found.setdefault(frozenset((left, right)), Surface(left, right, gradient, ladder))
    return tuple(found.values())


def _derivative(expr: Expr, variable: Leaf) -> Expr:
    """The derivative between the formula's steps and kinks."""
    if not isinstance(expr, Op) or not is_smooth_in(expr, {variable}):
        return ONE if expr == variable else ZERO
    if isinstance(expr.name, OfLaw):
        raise NotApplicable(
            "a drift or a noise switches where a formula in `cdf` or `quantile` crosses a level, and that moment "
            "cannot be located; compare the function alone with a constant, or use discrete time"
        )
    parts = expr.operands
    slopes = [_derivative(part, variable) for part in parts]
    match expr.name:
        case "add" | "sub" | "neg":
            return apply(expr.name, *slopes)
        case "where" | "select":
            return apply(expr.name, parts[0], *slopes[1:])
        case "mul":
            return apply("add", *(apply("mul", slope, *parts[:i], *parts[i + 1 :]) for i, slope in enumerate(slopes)))
        case "div":
            return apply("div", apply("sub", slopes[0], apply("mul", expr, slopes[1])), parts[1])
        case "min" | "max":
            slope = slopes[0]
            for part, other in zip(parts[1:], slopes[1:], strict=True):
                slope = apply("where", apply("eq", part, expr), other, slope)
            return slope
        case "abs":
            return apply("where", apply("lt", parts[0], ZERO), apply("neg", slopes[0]), slopes[0])
        case "exp":
            return apply("mul", expr, slopes[0])
        case "log":
            return apply("div", slopes[0], parts[0])
        case "sqrt":
            return apply("div", slopes[0], apply("mul", number(2), expr))
        case "sin":
            return apply("mul", apply("cos", parts[0]), slopes[0])
        case "cos":
            return apply("neg", apply("mul", apply("sin", parts[0]), slopes[0]))
        case "tan":
            return apply("mul", apply("add", ONE, apply("mul", expr, expr)), slopes[0])
        case "normal_cdf":
            return apply("mul", slopes[0], _normal_density(parts[0]))
        case "normal_quantile":
            return apply("div", slopes[0], _normal_density(expr))
        case "pow":
            by_base = apply("mul", slopes[0], parts[1], apply("pow", parts[0], apply("sub", parts[1], ONE)))
            return apply("add", by_base, apply("mul", slopes[1], expr, apply("log", parts[0])))
    return ZERO


def _normal_density(z: Expr) -> Expr:
    return apply("div", apply("exp", apply("mul", number(-0.5), z, z)), number(np.sqrt(2 * np.pi).item()))
