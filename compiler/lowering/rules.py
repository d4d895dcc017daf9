"""`rate`, `prob` and `step` rules. Updates run symbolically, so a rule ends up in the values from before it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lundberg.compiler.lowering import drawings, held
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.inversion import through_scores
from lundberg.compiler.lowering.scope import Label, Param, StateSymbol, WalkSymbol, kind_of, only_names
from lundberg.compiler.lowering.values import Array, Shape, Value, describe, shape_of, show
from lundberg.dsl import tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Const,
    Draw,
    Expr,
    Op,
    State,
    Variable,
    Walk,
    children,
    leaves,
)
from lundberg.runtime.laws.families.family import SLACK
from lundberg.runtime.process import Assignment, ModelFault, Rule, Site


def lower_guard(evaluator: Evaluator, node: tree.Expression | None) -> Expr:
    if node is None:
        return TRUE
    guard = evaluator.condition(node)
    evaluator.without_laws(guard, node, "a `when` condition")
    return guard


def lower_rule(evaluator: Evaluator, node: tree.Rule) -> Rule:
    """A rule that the params switch off has a false guard or no weight, and no updates."""
    site = evaluator.site(node.keyword.span)
    guard = lower_guard(evaluator, node.guard)
    weight: Expr | None = ZERO
    if guard == FALSE:
        with only_names():
            _weight(evaluator, node, guard)
    else:
        with evaluator.within(protected=guard != TRUE):
            weight = _weight(evaluator, node, guard)
    certain = guard == TRUE and isinstance(weight, Const)
    updates = _Updates(evaluator, certain)
    if weight == ZERO:
        with only_names():
            updates.run(node.updates)
        return Rule(guard, ZERO, (), (), (), site)
    with evaluator.within(protected=not certain):
        updates.run(node.updates)
    states, increments = tuple(updates.states.values()), updates.increments()
    made = drawings.needed(evaluator.drawings, [assignment.value for assignment in states + increments])
    return through_scores(Rule(guard, weight, made, states, increments, site))


def _weight(evaluator: Evaluator, rule: tree.Rule, guard: Expr) -> Expr | None:
    node, role = rule.weight, "rate" if rule.keyword.text == "rate" else "probability"
    if node is None:
        return ONE
    if isinstance(node, tree.Name) and node.text == "rest" and role == "probability":
        own = evaluator.scope.symbols.get("rest")
        if (own is None or isinstance(own, Label)) and "rest" not in evaluator.turns.indices:
            return None
    if isinstance(node, tree.Name) and node.text in ("else", "otherwise") and node.text not in evaluator.scope.symbols:
        raise Mistake(node.span, f"`{node.text}` is not declared", "write `prob rest` for the probability that is left")
    weight = evaluator.scalar(node)
    evaluator.without_laws(weight, node, f"a {role}")
    if not isinstance(weight, Const):
        return weight
    if weight.value and not float(weight.value):
        raise Mistake(node.span, f"this {role} is too small: the limit is about 1e-308", "use a larger one, or 0")
    if weight.value == math.inf or (guard == TRUE and weight.value < 0):
        fault = "infinite" if weight.value > 0 else f"negative: {show(weight.value)}"
        raise Mistake(node.span, f"this {role} is {fault}", "check the formula, and the params that it uses")
    if guard == TRUE and role == "probability" and weight.value > 1 + SLACK:
        raise Mistake(node.span, f"the probability {show(weight.value)} is above 1", "write 30% as `0.3`")
    return weight


def joined_steps(steps: list[Rule], arithmetic: Arithmetic) -> list[Rule]:
    """Steps that only add their own draws to walks, as one rule. Any others stay as they are."""
    changes = [change for step in steps for change in step.increments]
    made = tuple(drawing for step in steps for drawing in step.drawings)
    read = leaves(*(change.value for change in changes)).union(*(drawings.law_leaves(d.law) for d in made))
    if len(steps) < 2 or any(step.guard != TRUE or step.states for step in steps):
        return steps
    if not all(isinstance(leaf, Draw | Variable) for leaf in read):
        return steps
    terms: dict[int, list[Expr]] = {}
    for change in changes:
        terms.setdefault(change.index, []).append(change.value)
    site = (steps[0].site[0], steps[0].site[1])  # of all the turns
    totals = tuple(Assignment(index, arithmetic.apply("add", *own), site) for index, own in terms.items())
    return [Rule(TRUE, ONE, made, (), totals, site)]


def check_probabilities(rules: Sequence[Rule]) -> None:
    """Checks the sum of the `prob` rules where it is the same in every state."""
    enabled = [rule for rule in rules if rule.guard != FALSE]
    rests = [rule for rule in enabled if rule.weight is None and rule.guard == TRUE]
    if len(rests) > 1:
        raise ModelFault(rests[1].site, "only one `prob rest` can take what is left", "give the others a number")
    weights = [rule.weight for rule in enabled if rule.weight is not None]
    constants = [float(weight.value) for weight in weights if isinstance(weight, Const)]
    if any(rule.guard != TRUE for rule in enabled) or len(constants) < len(weights):
        return
    total = math.fsum(constants)
    if total > 1 + SLACK or (total < 1 - SLACK and not rests):
        hint = "make them sum to 1 (a third is `1/3`)" + (", or add `prob rest: skip`" if total < 1 else "")
        raise ModelFault(rules[0].site, f"the probabilities of the `prob` rules sum to {show(total)}, not 1", hint)


def amounts(evaluator: Evaluator, place: tree.Place, walk: WalkSymbol, node: tree.Expression) -> dict[int, Expr]:
    """What `node` adds to each coordinate of a walk, or of one entry of it."""
    index, values = _placed(evaluator, place, shape_of(walk.value), node)
    if isinstance(index, Const):
        return {walk.indices[int(index.value)]: values[0]}
    if index is not None:
        values = evaluator.arithmetic.scatter(index, values * len(walk.indices), [ZERO] * len(walk.indices))
    return dict(zip(walk.indices, values, strict=True))


def _placed(
    evaluator: Evaluator, place: tree.Place, shape: Shape, node: tree.Expression
) -> tuple[Expr | None, list[Expr]]:
    """The place's index with the one value for it, or else None with a value for each entry."""
    arithmetic, name = evaluator.arithmetic, place.name.text
    if place.index is not None:
        if not shape:
            raise Mistake(place.index.span, f"`{name}` is a number, so it takes no index", "remove the index")
        return evaluator.position(place.index, shape[0]), [_finite(evaluator.scalar(node), node)]
    value: Value = evaluator.value(node)
    if shape and not isinstance(value, Array) and Draw not in arithmetic.kinds(value):
        value = Array.of([value] * shape[0])
    if shape_of(value) != shape and (shape, shape_of(value)) != ((), (1,)):  # a row of a one-column table
        message = f"`{name}` is {describe(shape)}, but {evaluator.text(node)} is {describe(shape_of(value))}"
        hint = f"give a list with one entry for each, or change one entry, as in `{name}[0]`"
        raise Mistake(node.span, message, hint if shape else f"pick an entry, or declare `{name}` as a vector")
    return None, [_finite(entry, node) for entry in arithmetic.entries(value)]


def _finite(value: Expr, node: tree.Expression) -> Expr:
    if isinstance(value, Const) and not math.isfinite(value.value):
        raise Mistake(node.span, "this value is infinite", "states and walks stay finite; use a large number")
    return value


def _refuse_index(evaluator: Evaluator, name: tree.Name) -> None:
    if name.text in evaluator.turns.indices:
        message = f"`{name.text}` is the index of a `for`, which cannot change"
        raise Mistake(name.span, message, f"update an entry, as in `x[{name.text}] += 1`, or choose another name")


class _Updates:
    def __init__(self, evaluator: Evaluator, certain: bool) -> None:
        self.evaluator = evaluator
        self.certain = certain  # whether the rule can fire in every state
        self.states: dict[int, Assignment] = {}
        self.added: dict[int, Assignment] = {}

    def run(self, updates: Sequence[tree.Change | tree.Sample]) -> None:
        for update in updates:
            if isinstance(update, tree.Sample):
                self._name_draw(update)
            else:
                self._change(update)

    def increments(self) -> tuple[Assignment, ...]:
        return tuple(total for total in self.added.values() if total.value != ZERO)

    def _name_draw(self, update: tree.Sample) -> None:
        evaluator, name = self.evaluator, update.name
        if isinstance(evaluator.scope.symbols.get(name.text), StateSymbol):
            hint = f"write `{name.text} = ...` to give the state a drawn value"
            raise Mistake(name.span, f"`{name.text}` is a state, and `~` names a new draw", hint)
        if isinstance(evaluator.scope.symbols.get(name.text), WalkSymbol):
            hint = f"write `{name.text} += ...` to add a drawn value to the walk"
            raise Mistake(name.span, f"`{name.text}` is a walk, and `~` names a new draw", hint)
        evaluator.scope.require_new(name)
        _refuse_index(evaluator, name)
        if name.text in evaluator.locals:
            raise Mistake(name.span, f"`{name.text}` already names a draw in this rule", "choose another name")
        evaluator.locals[name.text] = evaluator.value(update.law)

    def _change(self, update: tree.Change) -> None:
        evaluator, name = self.evaluator, update.place.name
        _refuse_index(evaluator, name)
        if name.text in evaluator.locals:
            raise Mistake(name.span, f"`{name.text}` names a draw, which cannot change", "name a new value with `~`")
        if update.operator == "=" and name.text not in evaluator.scope.everywhere:
            hint = f"declare it as a `state`, or write `{name.text} ~ ...` to name a value for the rest of the rule"
            evaluator.scope.find(name, otherwise=hint)
        symbol = evaluator.scope.find(name)
        if isinstance(symbol, StateSymbol):
            self._change_state(update, symbol)
        elif isinstance(symbol, WalkSymbol):
            self._change_walk(update, symbol)
        else:
            hint = "declare it as a `state` or a `walk`" if isinstance(symbol, Param) else "update a state or a walk"
            raise Mistake(name.span, f"`{name.text}` is {kind_of(symbol)}, which cannot change", hint)

    def _change_state(self, update: tree.Change, symbol: StateSymbol) -> None:
        evaluator, entries = self.evaluator, symbol.leaves
        with evaluator.within(labels=symbol.variable):
            index, values = _placed(evaluator, update.place, shape_of(symbol.value), update.value)
        if isinstance(index, Const):
            entries = (entries[int(index.value)],)
        elif index is not None:
            values *= len(entries)
        before = [evaluator.updated.get(leaf, leaf) for leaf in entries]
        after = [self._new_value(update, *change) for change in zip(entries, before, values, strict=True)]
        if index is not None and not isinstance(index, Const):
            after = evaluator.arithmetic.scatter(index, after, before)
        site = evaluator.site(update.place.name.span)
        for leaf, value in zip(entries, after, strict=True):
            state = evaluator.scope.states[leaf.index]
            if self.certain and isinstance(value, Const) and not state.low <= value.value <= state.high:
                message = f"`{state.name}` would become {show(value.value)}, outside its range"
                raise Mistake(update.value.span, f"{message} {show(state.low)}..{show(state.high)}", "widen the range")
            evaluator.updated[leaf] = value
            self.states[leaf.index] = Assignment(leaf.index, value, site)

    def _new_value(self, update: tree.Change, leaf: State, before: Expr, value: Expr) -> Expr:
        if isinstance(value, Const) and leaf.whole and value.value % 1:
            name = self.evaluator.scope.states[leaf.index].name
            message = f"`{name}` takes whole numbers, but this is {show(value.value)}"
            raise Mistake(update.value.span, message, "declare it `in real`, or make it a walk")
        if update.operator == "=":
            return value
        return self.evaluator.arithmetic.apply("add" if update.operator == "+=" else "sub", before, value)

    def _change_walk(self, update: tree.Change, symbol: WalkSymbol) -> None:
        evaluator, name = self.evaluator, update.place.name
        if update.operator == "=":
            hint = "use `+=` or `-=`; what must be reset is a `state`, and a floor is a range, as in `walk U in 0..inf`"
            raise Mistake(name.span, f"`{name.text}` is a walk, which can only be added to", hint)
        for index, amount in amounts(evaluator, update.place, symbol, update.value).items():
            signed = amount if update.operator == "+=" else evaluator.arithmetic.apply("neg", amount)
            self._add(index, signed, evaluator.site(name.span))

    def _add(self, index: int, amount: Expr, site: Site) -> None:
        apply = self.evaluator.arithmetic.apply
        earlier = self.added.get(index, Assignment(index, ZERO, site))
        is_sum = isinstance(earlier.value, Op) and earlier.value.name == "add"
        total = apply("add", *(children(earlier.value) if is_sum else [earlier.value]), amount)
        total = held.clamped(self.evaluator.arithmetic, self.evaluator.scope.walks[index], index, total, amount)
        self.added[index] = Assignment(index, total, earlier.site)
        self.evaluator.updated[Walk(index)] = apply("add", Walk(index), total)
