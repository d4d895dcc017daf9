"""A finite modulating chain, with what each of its moves adds to the walks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, number, substitute
from lundberg.compiler.chains.chain import Chain
from lundberg.compiler.chains.dependence import leaves_behind, require_chain, require_homogeneous
from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.successors import Successors, listed_drawings
from lundberg.compiler.laws.rewriting import drawings_behind, fill
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Const, Draw, Expr, Leaf, Op, State, uses
from lundberg.runtime.numerics.arrays import Ints
from lundberg.runtime.process import Drawing, Named, Process, Rule

MODULATING_LIMIT = 20_000  # states; the search for a tilt solves an eigenproblem of this size many times
_ENDLESS_COUNTS = ("Poisson", "Geometric", "NegativeBinomial")
EFFECT_LIMIT = 50_000  # each distinct effect is built as a formula, one at a time


@dataclass(frozen=True)
class Effect:
    """What a move adds to each walk, in terms of these drawings alone."""

    drawings: tuple[Drawing, ...]
    increments: tuple[Expr, ...]


def tabulate(
    process: Process, limit: int = MODULATING_LIMIT, deadline: float = math.inf
) -> tuple[Chain, Ints, list[Effect]]:
    """The whole chain, the number of each move's effect, and the distinct effects."""
    require_chain(process)
    if _grows_for_ever(process):
        raise NotApplicable(_too_large(process, limit))
    ledger = _Ledger(process)
    chain = explore(process, start_of_chain(process, deadline), limit=limit, deadline=deadline)
    if not chain.complete:
        raise NotApplicable(_too_large(process, limit))
    moves = Successors(process, ledger.after).of(chain.values)
    states = Numbering(len(process.states))
    states.add(chain.values)
    chain = replace(chain, source=moves.origin, destination=states.find(moves.values), weight=moves.weight)
    used, effect = np.unique(moves.label, return_inverse=True)
    return chain, effect, [ledger.effects[label] for label in used]


def _grows_for_ever(process: Process) -> bool:
    """Whether a rule that is always enabled raises a state with no bound, which spares a long listing."""
    for index in (index for index, state in enumerate(process.states) if state.high == math.inf):
        own = [[(r, c.value) for r in stage for c in r.states if c.index == index] for stage in process.stages]
        setting = [pairs for pairs in own if pairs]
        for rule, value in setting[-1] if setting else ():
            if rule.guard != TRUE or not (isinstance(rule.weight, Const) and rule.weight.value > 0):
                continue
            rise, terms = linear_form(value, lambda part: uses(part, State, Draw))
            if terms == {State(index): ONE} and len(setting) == 1 and isinstance(rise, Const) and rise.value > 0:
                return True
            counts = [d.key for d in rule.drawings if isinstance(d.law, Named) and d.law.family in _ENDLESS_COUNTS]
            if any(terms.get(Draw(key)) == ONE for key in counts) and State(index) in leaves_behind(
                [value], rule.drawings
            ):
                return True
    return False


def _too_large(process: Process, limit: int) -> str:
    unbounded = [state.name for state in process.states if math.isinf(state.high - state.low)]
    cause = f" (`{unbounded[0]}` has no bound)" if unbounded else ""
    return f"more than {limit:,} states can be reached{cause}, the limit for a chain that steers walks"


class _Ledger:
    """Numbers the total effects of the stages so far. Number 0 adds nothing."""

    def __init__(self, process: Process) -> None:
        self.effects = [Effect((), (ZERO,) * len(process.walks))]
        self.numbers = {self.effects[0]: 0}
        self.inputs = {id(rule): _inputs(process, rule) for rule in process.rules}

    def after(self, labels: Ints, rule: Rule, frame: Frame) -> Ints:
        if not rule.increments:
            return labels
        inputs = self.inputs[id(rule)]
        cases = Numbering(1 + len(inputs))
        case = cases.add(np.vstack([labels, *(evaluate(leaf, frame) for leaf in inputs)]))
        if len(cases) + len(self.effects) > EFFECT_LIMIT:
            raise NotApplicable(f"the walks' increments take more than {EFFECT_LIMIT:,} forms, which is the limit")
        totals = [
            self._number(_extend(self.effects[int(label)], rule, dict(zip(inputs, map(number, values), strict=True))))
            for label, *values in cases.values.T.tolist()
        ]
        return np.array(totals, dtype=np.intp)[case]

    def _number(self, effect: Effect) -> int:
        if (place := self.numbers.setdefault(effect, len(self.effects))) == len(self.effects):
            self.effects.append(effect)
        return place


def _inputs(process: Process, rule: Rule) -> list[Leaf]:
    """The states and listed draws on which the rule's increments depend."""
    listed = {drawing.key for drawing in listed_drawings(rule)}
    unlisted = [drawing for drawing in rule.drawings if drawing.key not in listed]
    used = leaves_behind([increment.value for increment in rule.increments], unlisted)
    require_homogeneous(process, rule, used)
    return [leaf for leaf in used if isinstance(leaf, State) or (isinstance(leaf, Draw) and leaf.key in listed)]


def _extend(effect: Effect, rule: Rule, values: dict[Leaf, Expr]) -> Effect:
    totals = list(effect.increments)
    for increment in rule.increments:
        before = totals[increment.index]  # kept flat, as there may be a stage for each of many parts
        terms = before.operands if isinstance(before, Op) and before.name == "add" else (before,)
        totals[increment.index] = apply("add", *terms, substitute(increment.value, values))
    drawings = [*effect.drawings, *(fill(drawing, values) for drawing in rule.drawings)]
    return Effect(drawings_behind(totals, drawings), tuple(totals))
