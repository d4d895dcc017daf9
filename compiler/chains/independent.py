"""The parts of a chain that do not interact: the components of the graph that joins the states of each rule."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from lundberg.compiler.chains.dependence import Part, part_moving, state_indices, steering_leaves
from lundberg.compiler.laws.rewriting import drawings_behind
from lundberg.runtime.formulas.expr import Expr, leaves
from lundberg.runtime.process import Drawn, Process, Rule


def independent_parts(process: Process, together: Iterable[Expr] = ()) -> list[Part]:
    """The states of each formula in `together` stay in one part."""
    import networkx as nx

    # In discrete time the rules of a stage exclude each other, so they move as one.
    movers = [(rule,) for rule in process.stages[0]] if process.continuous else list(process.stages)
    touched = [sorted(_states_of(rules)) for rules in movers]
    graph: nx.Graph[int] = nx.empty_graph(len(process.states))
    for states in (*touched, *_sharing_a_start(process), *(state_indices(leaves(formula)) for formula in together)):
        nx.add_path(graph, states)
    components = list(nx.connected_components(graph))
    place = {state: number for number, states in enumerate(components) for state in states}
    stages: list[list[tuple[Rule, ...]]] = [[] for _ in components]
    for rules, states in zip(movers, touched, strict=True):
        if states:
            stages[place[states[0]]].append(rules)
    return [
        part_moving(replace(process, stages=(sum(own, ()),) if process.continuous else tuple(own)), states)
        for own, states in zip(stages, components, strict=True)
    ]


def _states_of(rules: Sequence[Rule]) -> set[int]:
    changed = {change.index for rule in rules for change in rule.states}
    return changed.union(*(state_indices(steering_leaves(rule)) for rule in rules))


def _sharing_a_start(process: Process) -> Iterator[list[int]]:
    readers: dict[int, list[int]] = {}
    for index, state in enumerate(process.states):
        if isinstance(state.start, Drawn):
            for drawing in drawings_behind([state.start.value], state.start.drawings):
                readers.setdefault(drawing.key, []).append(index)
    yield from readers.values()
