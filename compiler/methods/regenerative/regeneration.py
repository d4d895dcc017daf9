"""Finds states that a process keeps coming back to, and rewrites the process as one cycle from such a state."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE, ZERO, Expr, Leaf, State, Walk
from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.methods.splitting.landscape import Features
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Assignment, Process, Rule, StateVariable
from lundberg.runtime.spec import check_deadline

_SURVIVORS, _SNAPSHOTS = 256, 64  # enough visits to rank the commonest states, which is all that is needed
_DIGITS = 10  # points that agree to so many differ only by rounding


@dataclass(frozen=True)
class Cycle:
    process: Process  # starts at the regeneration state, and has a last state that says whether it has moved
    returned: Expr
    description: str


def frequent_points(proposal: ByRules, variables: list[Leaf], moves: int, rng: Generator, deadline: float) -> Floats:
    """The points (states, then walks) that paths visit more than once while they avoid the target, commonest first.

    A path that hits takes the place of another, so the paths settle in the quasi-stationary law. Near its mode the
    cycles are short even when they are weighed by exp(λt), as the moment condition asks.
    """
    paths, seen, keys = proposal.start(rng, _SURVIVORS), [], []
    for move in range(moves):
        check_deadline(deadline)
        alive = np.flatnonzero(~proposal.interpreter.advance(rng, paths, proposal.watch, 1).hit)
        if not len(alive):
            raise NotApplicable(f"all of the pilot's paths had hit by move {move + 1}, so there are no cycles to use")
        paths = paths.take(alive)
        if 2 * move >= moves and rng.random() < 2 * _SNAPSHOTS / moves:  # at random, as the chain may be periodic
            seen.append(np.vstack([paths.states, paths.walks]))
            keys.append(Features(tuple(variables)).of(paths))
        paths = paths.join(paths.take(rng.integers(len(paths), size=_SURVIVORS - len(paths))))
    values = np.hstack(keys)
    sizes = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    _, first, counts = np.unique(np.round(values / sizes, _DIGITS) + 0.0, axis=1, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.hstack(seen)[:, first[order[counts[order] > 2]]]


def cycle_from(process: Process, variables: list[Leaf], point: Floats) -> Cycle:
    """Only `variables` move in it, so that a counter which steers nothing cannot prevent a return."""
    split, site = len(process.states), (1, 1)
    states, walks = point[:split].tolist(), point[split:].tolist()
    moved = State(split)
    stages = [tuple(_only_moving(rule, variables) for rule in stage) for stage in process.stages]
    if process.continuous:
        stages = [tuple(rule for rule in stages[0] if rule.states or rule.increments)]
    else:
        stages = [stage for stage in stages if any(rule.states or rule.increments for rule in stage)]
    mark = Assignment(moved.index, ONE, site)
    stages[-1:] = [tuple(replace(rule, states=(*rule.states, mark)) for rule in stage) for stage in stages[-1:]]
    noisy = process.noise and any(row[i] != ZERO and Walk(i) in variables for i, row in enumerate(process.noise))
    cycle = Process(
        continuous=process.continuous,
        states=(
            *(replace(state, start=value) for state, value in zip(process.states, states, strict=True)),
            StateVariable("(moved)", 0, 1, 0.0, site),
        ),
        walks=tuple(replace(walk, start=number(value)) for walk, value in zip(process.walks, walks, strict=True)),
        stages=tuple(stages),
        drift=tuple(drift if Walk(index) in variables else ZERO for index, drift in enumerate(process.drift)),
        noise=process.noise if noisy else None,
    )
    levels = [(leaf, (states if isinstance(leaf, State) else walks)[leaf.index]) for leaf in _indexed(variables)]
    returned = apply("and", apply("eq", moved, ONE), *(apply("eq", leaf, number(level)) for leaf, level in levels))
    return Cycle(cycle, returned, ", ".join(_describe(process, leaf, level) for leaf, level in levels))


def _indexed(variables: list[Leaf]) -> list[State | Walk]:
    return [leaf for leaf in variables if isinstance(leaf, State | Walk)]


def _only_moving(rule: Rule, variables: list[Leaf]) -> Rule:
    states = {leaf.index for leaf in variables if isinstance(leaf, State)}
    return replace(
        rule,
        states=tuple(update for update in rule.states if update.index in states),
        increments=tuple(update for update in rule.increments if Walk(update.index) in variables),
    )


def _describe(process: Process, leaf: State | Walk, level: float) -> str:
    if isinstance(leaf, Walk):
        return f"{process.walks[leaf.index].name} = {level:.12g}"
    return replace(process, states=(process.states[leaf.index],)).describe([level])
