"""The part of a model that bears on a long-run average, and the formula that is averaged."""

from dataclasses import dataclass, replace

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.chains.dependence import rule_with
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.compiler.plan import Budget, NoValidMethod
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.runtime.formulas.expr import ONE, TRUE, ZERO, Expr, Leaf, State, Time, Walk, leaves
from lundberg.runtime.process import Event, Process, Rule, Site


@dataclass(frozen=True)
class Average:
    """Of `value` over the times at which `condition` holds. Without a value, the share of those times."""

    process: Process
    condition: Expr
    value: Expr | None
    site: Site
    budget: Budget

    @property
    def conditional(self) -> bool:
        return self.value is not None and self.condition != TRUE

    @property
    def formula(self) -> Expr:
        """What is averaged over all time. A conditional mean is that over the condition's share."""
        return apply("where", self.condition, self.value or ONE, ZERO)

    @property
    def variables(self) -> list[Leaf]:
        states = [State(index, not state.real) for index, state in enumerate(self.process.states)]
        return [*states, *map(Walk, range(len(self.process.walks)))]

    def at(self, time: float) -> Problem:
        return Problem(self.process, Event((self.condition,), None, time, time, self.value, self.site), self.budget)


def average_of(problem: Problem) -> Average:
    """Raises `NoValidMethod` where the query rests on the time, or on a walk that nothing holds."""
    process, event = problem.process, problem.event
    (condition,) = event.goals
    formulas = (condition, event.value or ONE)
    variables = relevant_variables(process, *formulas)
    if Time() in variables:
        cause = "the query depends" if Time() in leaves(*formulas) else "the rules behind the query depend"
        raise NoValidMethod(f"there is no long-run law, as {cause} on `t`; ask at a finite time, or count with a state")
    walks = [leaf.index for leaf in variables if isinstance(leaf, Walk)]
    for index in walks:
        if not process.walks[index].ends and not _steers_itself(process, index):
            name = process.walks[index].name
            raise NoValidMethod(
                f"there is no long-run law, as nothing holds the walk `{name}`; give it a range, as in "
                f"`walk {name.partition('[')[0]} in 0..inf`, or ask at a finite time"
            )
    part, renaming = _part(process, [leaf.index for leaf in variables if isinstance(leaf, State)], walks)
    value = event.value and substitute(event.value, renaming)
    return Average(part, substitute(condition, renaming), value, event.site, problem.budget)


def _steers_itself(process: Process, index: int) -> bool:
    """Whether the walk's place bears on its own moves, however indirectly."""
    shadow = Walk(len(process.walks))  # it makes the same moves, and nothing reads it

    def shadowed(rule: Rule) -> Rule:
        copies = (replace(change, index=shadow.index) for change in rule.increments if change.index == index)
        return replace(rule, increments=(*rule.increments, *copies))

    doubled = replace(
        process,
        walks=(*process.walks, process.walks[index]),
        stages=tuple(tuple(map(shadowed, stage)) for stage in process.stages),
        drift=(*process.drift, process.drift[index]),
        noise=process.noise and (*process.noise, process.noise[index]),
    )
    return Walk(index) in relevant_variables(doubled, shadow)


def _part(process: Process, states: list[int], walks: list[int]) -> tuple[Process, dict[Leaf, Expr]]:
    """The process with only these variables, which no other steers."""
    state_places, walk_places = ({old: new for new, old in enumerate(kept)} for kept in (states, walks))
    wholes = [not state.real for state in process.states]
    renaming: dict[Leaf, Expr] = {State(old, wholes[old]): State(new, wholes[old]) for old, new in state_places.items()}
    renaming |= {Walk(old): Walk(new) for old, new in walk_places.items()}

    def narrowed(rule: Rule) -> Rule:
        changes = tuple(replace(c, index=state_places[c.index]) for c in rule.states if c.index in state_places)
        added = tuple(replace(c, index=walk_places[c.index]) for c in rule.increments if c.index in walk_places)
        drawings = drawings_behind((change.value for change in changes + added), rule.drawings)
        return rule_with(replace(rule, drawings=drawings, states=changes, increments=added), renaming)

    stages = [_moving([narrowed(rule) for rule in stage], process.continuous) for stage in process.stages]
    noise = process.noise and tuple(tuple(substitute(process.noise[i][j], renaming) for j in walks) for i in walks)
    part = replace(
        process,
        states=tuple(process.states[index] for index in states),
        walks=tuple(process.walks[index] for index in walks),
        stages=tuple(stage for stage in stages if stage or process.continuous),
        drift=tuple(substitute(process.drift[index], renaming) for index in walks),
        noise=noise if noise and any(entry != ZERO for row in noise for entry in row) else None,
    )
    return part, renaming


def _moving(rules: list[Rule], continuous: bool) -> tuple[Rule, ...]:
    """In discrete time the idle rules become one `prob rest`, unless a rule that moves is that already."""
    moving = tuple(rule for rule in rules if rule.states or rule.increments)
    if continuous or not moving or len(moving) == len(rules):
        return moving
    if any(rule.weight is None for rule in moving):
        return tuple(rules)
    return (*moving, Rule(TRUE, None, (), (), (), moving[0].site))
