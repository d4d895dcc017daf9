"""Linear time series as walks.

With real states y that follow y' = A y + noise, and walks S' = S + C y + noise, the vector z = (S, y) follows
z' = M z + noise. A tilt θ of the walks extends to the tilt (θ, c) of z that M leaves unchanged, c = (I − Aᵀ)⁻¹ Cᵀ θ.
So exp(c · y) is the eigenfunction, and the tilt only shifts the noise (Collamore, Example 3.2).
"""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.chains.dependence import leaves_behind, rule_with
from lundberg.compiler.laws.rewriting import fill, standardise
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Draw, Expr, Leaf, Op, State, Walk, leaves, uses
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Assignment, Drawn, Named, Process, Rule, WalkVariable

_MOST_EXACT = 12  # variables whose tilt is solved for in rationals, which keeps a 0 a 0 but grows slow
_UNIT_MARGIN = 1e-7  # a double root at 1 is computed only to about the square root of rounding


class UnitRoot(NotApplicable):
    pass


@dataclass(frozen=True)
class Recursion:
    noise: Process  # the same model with M = I: the real states are further walks, which get only the noise
    renamed: dict[Leaf, Expr]  # the model's states in terms of `noise`
    carry: Floats  # M
    exact_carry: tuple[tuple[Const, ...], ...]
    lift: Floats  # (walks + real states, walks): θ to (θ, c)
    radius: float  # the largest modulus among A's eigenvalues
    stationary: bool  # the real states start in their stationary law


def recursion_of(process: Process) -> Recursion | None:
    """None if there are no real states. Raises `NotApplicable` unless they follow a stable linear recursion."""
    real = [index for index, state in enumerate(process.states) if state.real]
    if not real:
        return None
    if drawn := [state.name for state in process.states if state.real and isinstance(state.start, Drawn)]:
        raise NotApplicable(f"the real state `{drawn[0]}` has a random start")
    if process.continuous:
        raise NotApplicable("real states in continuous time have no known eigenfunction")
    walks, kept = len(process.walks), [index for index, state in enumerate(process.states) if not state.real]
    renamed: dict[Leaf, Expr] = {State(old, whole=False): Walk(walks + new) for new, old in enumerate(real)}
    renamed |= {State(old): State(new) for new, old in enumerate(kept)}

    # Noise that is added before a later rule's matrix would have to pass through it, so such rules are merged.
    cut = next((i for i, stage in enumerate(process.stages) if any(_touches(rule, real) for rule in stage)), None)
    early, late = process.stages[:cut], process.stages[cut:] if cut is not None else ()
    later = [_as_one(process, stage) for stage in late[1:]]
    merged = [_relocated(_then(rule, later)) for rule in late[0]] if late else []
    parts = [_split(rule, walks, real, kept, renamed) for rule in merged]
    if len({carry for _, carry in parts}) != 1:
        raise NotApplicable("the real states do not follow one linear recursion with constant coefficients")

    names = tuple(process.states[index] for index in real)
    stages = (*(tuple(_renamed(rule, kept, renamed) for rule in stage) for stage in early), tuple(r for r, _ in parts))
    noise = replace(
        process,
        states=tuple(process.states[index] for index in kept),
        walks=process.walks
        + tuple(WalkVariable(s.name, number(s.start if isinstance(s.start, float) else 0), s.site) for s in names),
        stages=stages,
        drift=(ZERO,) * (walks + len(real)),
    )
    exact = parts[0][1]
    carry = np.array([[float(entry.value) for entry in row] for row in exact])
    radius = float(np.abs(np.linalg.eigvals(carry[walks:, walks:])).max())
    if radius > 1 - _UNIT_MARGIN:
        raise UnitRoot(
            f"the recursion of {', '.join(s.name for s in names)} has a root of modulus {radius:.6g}, so it has no "
            "stationary law; keep every root inside the unit circle, or declare an integrated series as a walk"
        )
    return Recursion(noise, renamed, carry, exact, _lift(exact, walks), radius, any(s.start is None for s in names))


def _lift(carry: tuple[tuple[Const, ...], ...], walks: int) -> Floats:
    if len(carry) > _MOST_EXACT:
        doubles = np.array([[float(entry.value) for entry in row] for row in carry])
        gaps = np.eye(len(carry) - walks) - doubles[walks:, walks:]
        return np.vstack([np.eye(walks), np.linalg.solve(gaps.T, doubles[:walks, walks:].T)])
    import sympy

    matrix = sympy.Matrix([[sympy.Rational(*entry.value.as_integer_ratio()) for entry in row] for row in carry])
    inner, feed = matrix[walks:, walks:], matrix[:walks, walks:]
    exponents = (sympy.eye(inner.rows) - inner.T).LUsolve(feed.T) if walks else sympy.zeros(inner.rows, 0)
    return np.vstack([np.eye(walks), np.array(exponents.tolist(), dtype=np.float64).reshape(inner.rows, walks)])


def _is_real(leaf: Leaf) -> bool:
    return isinstance(leaf, State) and not leaf.whole


def _touches(rule: Rule, real: list[int]) -> bool:
    formulas = rule.updates
    return any(change.index in real for change in rule.states) or any(
        map(_is_real, leaves_behind(formulas, rule.drawings))
    )


def _as_one(process: Process, stage: tuple[Rule, ...]) -> Rule:
    """A `when ... step` as a rule that always fires. Its draws are then always made, so their laws must be fixed."""
    rule, *others = stage
    if not others and rule.guard == TRUE:
        return rule
    idle = len(others) == 1 and not (others[0].states or others[0].increments)
    if not idle or rule.weight != ONE or any(law_leaves(drawing.law) for drawing in rule.drawings):
        raise NotApplicable("a rule with a condition follows the rule that moves the real states")
    old = [State(index, not state.real) for index, state in enumerate(process.states)]
    states = (replace(c, value=apply("where", rule.guard, c.value, old[c.index])) for c in rule.states)
    increments = (replace(c, value=apply("where", rule.guard, c.value, ZERO)) for c in rule.increments)
    return replace(rule, guard=TRUE, states=tuple(states), increments=tuple(increments))


def _relocated(rule: Rule) -> Rule:
    """`Normal(mean=a * y, sd=s)` as `a * y + s * Normal(sd=1)`, and so for each law that a real state moves."""
    for place in range(len(rule.drawings)):
        drawing = rule.drawings[place]
        if not isinstance(drawing.law, Named) or not any(map(_is_real, law_leaves(drawing.law))):
            continue
        standard, location, scale = standardise(drawing.law)
        constant, terms = linear_form(scale, lambda part: any(map(_is_real, leaves(part))))
        if terms:
            raise NotApplicable(f"a real state sets the scale of the law on line {drawing.site[0]}")
        moved: dict[Leaf, Expr] = {
            Draw(drawing.key, i): apply("add", entry, apply("mul", constant, Draw(drawing.key, i)))
            for i, entry in enumerate(location)
        }
        drawings = (*rule.drawings[:place], replace(drawing, law=standard), *rule.drawings[place + 1 :])
        rule = rule_with(replace(rule, drawings=drawings), moved) if location else rule
    return rule


def _linear(formula: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """The noise and the terms in the walks. What all the arms of an `if` or a `Mixture` share is taken out of it."""
    noise, terms = linear_form(formula, lambda expr: uses(expr, Walk))
    for term, factor in terms.items():
        if isinstance(term, Op) and term.name in ("where", "select") and not uses(term.operands[0], Walk):
            noises, shared = zip(*map(_linear, term.operands[1:]), strict=True)
            if all(each == shared[0] for each in shared):
                hoisted = apply("add", apply(term.name, term.operands[0], *noises), *_products(shared[0]))
                others = _products({other: c for other, c in terms.items() if other != term})
                return _linear(apply("add", noise, apply("mul", factor, hoisted), *others))
    return noise, terms


def _products(terms: dict[Expr, Expr]) -> list[Expr]:
    return [apply("mul", factor, term) for term, factor in terms.items()]


def _then(first: Rule, others: list[Rule]) -> Rule:
    """One rule that does what these do in turn."""
    for second in others:
        now: dict[Leaf, Expr] = {State(c.index, whole): c.value for c in first.states for whole in (True, False)}
        states = {c.index: c for c in first.states} | {
            c.index: replace(c, value=substitute(c.value, now)) for c in second.states
        }
        increments = {c.index: c for c in first.increments}
        for change in second.increments:
            before = increments[change.index].value if change.index in increments else ZERO
            increments[change.index] = replace(change, value=apply("add", before, substitute(change.value, now)))
        drawings = first.drawings + tuple(fill(drawing, now) for drawing in second.drawings)
        first = replace(first, drawings=drawings, states=tuple(states.values()), increments=tuple(increments.values()))
    return first


def _renamed(rule: Rule, kept: list[int], renamed: dict[Leaf, Expr]) -> Rule:
    states = tuple(replace(change, index=kept.index(change.index)) for change in rule.states if change.index in kept)
    return rule_with(replace(rule, states=states), renamed)


def _split(
    rule: Rule, walks: int, real: list[int], kept: list[int], renamed: dict[Leaf, Expr]
) -> tuple[Rule, tuple[tuple[Const, ...], ...]]:
    """The rule with only its noise left, and its matrix M."""
    size = walks + len(real)
    formulas = {c.index: apply("add", Walk(c.index), substitute(c.value, renamed)) for c in rule.increments}
    formulas |= {walks + real.index(c.index): substitute(c.value, renamed) for c in rule.states if c.index in real}
    carry, increments = [], []
    for index in range(size):
        noise, terms = _linear(formulas.get(index, Walk(index)))
        row = tuple(c for column in range(size) if isinstance(c := terms.pop(Walk(column), ZERO), Const))
        if terms or len(row) < size or any(row[column].value != (column == index) for column in range(walks)):
            raise NotApplicable("the real states do not follow a linear recursion with constant coefficients")
        carry.append(row)
        increments.append(Assignment(index, noise, rule.site))
    return replace(_renamed(rule, kept, renamed), increments=tuple(increments)), tuple(carry)
