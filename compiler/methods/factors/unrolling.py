"""The states and walks at a fixed time, as formulas in all the draws that are made until then.

Steps that leave the states as they are, and the firings of a `rate` rule, are alike and make one `Compound`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.chains.dependence import choice_formulas, read_by
from lundberg.compiler.laws.rewriting import fill
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.lowering.drawings import width
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    ZERO,
    Const,
    Draw,
    Expr,
    Leaf,
    State,
    Time,
    Walk,
    is_longer,
    leaves,
)
from lundberg.runtime.process import Compound, Drawing, Drawn, Law, Named, Process, Row, Rule, Site

FRESH_KEYS = 10**7  # beyond those of any model
_MOST_WORK = 25_000  # rules and draws written out, each of which costs about a tenth of a millisecond
_DEEPEST = 40  # updates of a random state that rest on one another
_SHALLOW, _LONGEST = 3, 500  # after more updates it may have so many nodes; one that is read twice in each doubles


@dataclass(frozen=True)
class Unrolled:
    drawings: tuple[Drawing, ...]
    values: Mapping[Leaf, Expr]  # of each state and walk, and of the time


def unrolled(process: Process, time: float, step_by_step: bool = False) -> Unrolled:
    """Raises `NotApplicable` if a rule reads a walk, or if the states move in a way that has no such formula."""
    read = leaves(*process.drift, *(entry for row in process.noise or () for entry in row))
    for rule in process.rules:
        read |= read_by(rule)
        if any(isinstance(drawing.law, Row) for drawing in rule.drawings):
            raise NotApplicable("a state moves by a matrix")
    if any(isinstance(leaf, Walk) for leaf in read) or any(walk.ends for walk in process.walks):
        raise NotApplicable("a rule reads a walk, so the total is no sum of independent terms")
    if any(state.start is None for state in process.states):
        raise NotApplicable("a state has a stationary start")
    history = _History(process, read)
    if process.continuous:
        history.flow(number(time))
    else:
        history.run(int(time), step_by_step or Time() in read)
    walks: dict[Leaf, Expr] = {Walk(index): apply("add", *terms) for index, terms in enumerate(history.walks)}
    return Unrolled(tuple(history.drawings), {**history.states, **walks, Time(): number(time)})


class _History:
    def __init__(self, process: Process, read: set[Leaf]) -> None:
        self.process, self.read, self.keys, self.work = process, read, count(FRESH_KEYS), 0
        self.leaves = [State(index, not state.real) for index, state in enumerate(process.states)]
        starts = [*(state.start for state in process.states), *(walk.start for walk in process.walks)]
        values = [s.value if isinstance(s, Drawn) else s if isinstance(s, Const) else number(s or 0) for s in starts]
        self.states: dict[Leaf, Expr] = dict(zip(self.leaves, values, strict=False))
        self.walks = [[value] for value in values[len(self.leaves) :]]
        self.drawings = list(opening.drawings) if (opening := opening_rule(process)) else []
        self.depths: dict[Leaf, int] = {}

    def run(self, steps: int, step_by_step: bool) -> None:
        for step in range(steps):
            before, made, added = dict(self.states), len(self.drawings), [len(terms) for terms in self.walks]
            for stage in self.process.stages:
                self._stage(stage, step)
            if not step_by_step and step < steps - 1 and self.states == before:
                sizes = [apply("add", ZERO, *terms[first:]) for terms, first in zip(self.walks, added, strict=True)]
                self.walks = [terms[:first] for terms, first in zip(self.walks, added, strict=True)]
                return self._repeat(number(steps - step), made, sizes, self.process.stages[0][0].site)
        return None

    def flow(self, time: Expr) -> None:
        process = self.process
        if Time() in self.read:
            raise NotApplicable("a rule depends on the time `t`")
        changed = [self.leaves[change.index] for rule in process.stages[0] for change in rule.states]
        noise = [entry for row in process.noise or () for entry in row]
        if len(set(changed)) < len(changed) or leaves(*process.drift, *noise) & set(changed):
            raise NotApplicable("the states move as time passes")
        for terms, drift in zip(self.walks, process.drift, strict=True):
            terms.append(apply("mul", time, substitute(drift, self.states)))
        if process.noise:
            covariance = tuple(tuple(apply("mul", time, substitute(c, self.states)) for c in r) for r in process.noise)
            key = self._draw(Named("MvNormal", ((ZERO,) * len(covariance), covariance)), process.walks[0].site)
            for index, terms in enumerate(self.walks):
                terms.append(Draw(key, index))
        moving = set(changed)
        for rule in process.stages[0]:
            self._firings(rule, time, moving)

    def _firings(self, rule: Rule, time: Expr, moving: set[State]) -> None:
        """A Poisson number of them, or at most one if the rule switches itself off."""
        own: dict[Leaf, Expr] = {self.leaves[change.index]: change.value for change in rule.states}
        rate = apply("where", rule.guard, rule.weight or ONE, ZERO)
        if (read_by(rule) & moving) - own.keys() or (own and substitute(rate, own) != ZERO):
            raise NotApplicable("the states move as time passes")
        mean = apply("mul", time, substitute(rate, self.states))
        if own:
            half = apply("exp", apply("div", mean, number(-2)))
            series = apply("mul", mean, half)  # 1 − exp(−mean), to a share of mean² / 24
            chance = apply("where", apply("lt", mean, Const(1e-5)), series, apply("sub", ONE, apply("mul", half, half)))
            fires = Draw(self._draw(Named("Bernoulli", (chance,)), rule.site))
            self._apply([(fires, rule)], 0)
        else:
            fires, made = Draw(self._draw(Named("Poisson", (mean,)), rule.site)), len(self.drawings)
            known, sizes = self._fire(rule, 0), list[Expr]([ZERO] * len(self.walks))
            for change in rule.increments:
                sizes[change.index] = substitute(change.value, known)
            self._repeat(fires, made, sizes, rule.site)

    def _repeat(self, times: Expr, first_drawing: int, sizes: Sequence[Expr], site: Site) -> None:
        self.drawings, inner = self.drawings[:first_drawing], tuple(self.drawings[first_drawing:])
        key = self._draw(Compound(times, inner, tuple(sizes)), site)
        for index, terms in enumerate(self.walks):
            terms += [Draw(key, index)] * (sizes[index] != ZERO)

    def _stage(self, stage: Sequence[Rule], step: int) -> None:
        known = self._known(leaves(*(formula for rule in stage for formula in choice_formulas(rule))), step)
        guards = [substitute(rule.guard, known) for rule in stage]
        pairs = list(zip(guards, stage, strict=True))
        if len(stage) <= 2 and stage[0].weight == ONE and (len(stage) == 1 or stage[1].weight is None):
            return self._apply(list(zip((guards[0], apply("not", guards[0])), stage, strict=False)), step)
        stated = [apply("where", guard, substitute(rule.weight or ZERO, known), ZERO) for guard, rule in pairs]
        rest = apply("sub", ONE, apply("add", *stated))
        chances = [c if r.weight else apply("where", g, rest, ZERO) for c, (g, r) in zip(stated, pairs, strict=True)]
        places = tuple(map(number, range(len(stage))))
        chosen = Draw(self._draw(Named("Discrete", (places, tuple(chances))), stage[0].site))
        return self._apply([(apply("eq", chosen, p), rule) for p, rule in zip(places, stage, strict=True)], step)

    def _apply(self, options: Sequence[tuple[Expr, Rule]], step: int) -> None:
        """Each rule where its condition holds. No two conditions hold together."""
        after: dict[Leaf, Expr] = {}
        for condition, rule in options:
            if condition == FALSE:
                continue
            known = self._fire(rule, step)
            for change in rule.increments:
                self.walks[change.index].append(apply("where", condition, substitute(change.value, known), ZERO))
            for change in rule.states:
                leaf, value = self.leaves[change.index], substitute(change.value, known)
                state = self.process.states[change.index]
                if isinstance(value, Const) and not state.low <= value.value <= state.high:
                    raise NotApplicable(f"`{state.name}` may leave its range")
                after[leaf] = value = apply("where", condition, value, after.get(leaf, self.states[leaf]))
                behind = [self.depths.get(other, 0) for other in (*known, *[leaf] * (condition != ONE))]
                self.depths[leaf] = 0 if isinstance(value, Const) else 1 + max(behind, default=0)
                if self.depths[leaf] > _DEEPEST or (self.depths[leaf] > _SHALLOW and is_longer(_LONGEST, value)):
                    raise NotApplicable(f"`{state.name}` rests on a long run of draws")
        self.states |= after

    def _known(self, read: set[Leaf], step: int) -> dict[Leaf, Expr]:
        self._spend()
        return {leaf: self.states[leaf] for leaf in read if isinstance(leaf, State)} | {Time(): number(step)}

    def _fire(self, rule: Rule, step: int) -> dict[Leaf, Expr]:
        """Makes the rule's draws anew, and gives what its formulas then read."""
        known = self._known(read_by(rule), step)
        for drawing in rule.drawings:
            key = self._draw(fill(drawing, known).law, drawing.site)
            known |= {Draw(drawing.key, i): Draw(key, i) for i in range(width(drawing.law))}
        return known

    def _draw(self, law: Law, site: Site) -> int:
        self._spend()
        self.drawings.append(Drawing(next(self.keys), law, site))
        return self.drawings[-1].key

    def _spend(self) -> None:
        self.work += 1
        if self.work > _MOST_WORK:
            raise NotApplicable("its steps differ, and are too many to write out")
