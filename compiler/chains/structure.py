"""The checks on a model's states: valid rules wherever the chain can go, its classes, and its period."""

import math

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.chains.chain import Chain, StartLaw
from lundberg.compiler.chains.classes import class_labels, closed_classes, name_states, period
from lundberg.compiler.chains.dependence import Part, event_formulas, part_moving, require_chain, state_indices
from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.irreducible import is_irreducible
from lundberg.compiler.chains.stationary import start_of_chain
from lundberg.compiler.chains.successors import MOVE_CELLS
from lundberg.compiler.chains.traffic import stability
from lundberg.compiler.plan import Finding, NotApplicable
from lundberg.compiler.words import count
from lundberg.runtime.formulas.expr import FALSE, ONE, TRUE, Draw, Expr, Op, Time, Walk, leaves, uses
from lundberg.runtime.numerics.arrays import Bools, Ints
from lundberg.runtime.process import Event, ModelFault, Process

_QUICK_LIMIT = 3_000  # states listed before a run, which should not have to wait
_THOROUGH_LIMIT = 200_000  # and by `check`, whose job this is
_RULES, _CLASSES, _OFF_TARGET = "valid rules", "irreducible", "irreducible off the target"
_NO_WAY_BACK = "no way back to the start was found in the rules"
_CELLS_A_STATE = 300  # numbers that may be held for each state wanted, so that wide states keep a quick look quick
_MOST_SORTED = 100  # states that are tried one by one for a chain of their own; each try reads every rule
_NAMED_CLASSES = 3  # more would bury the message
_MOST_DRIFTING = 4  # states; with no more, the long-run law has a finding of its own from a drift argument


def validate(process: Process, event: Event) -> None:
    """Raises `ModelFault` for an invalid rule in the states nearest the start. Methods check the others they meet."""
    try:
        _explore(process, event, _QUICK_LIMIT)
    except NotApplicable:
        return  # states that cannot be listed are checked as paths meet them


def findings(process: Process, event: Event, survival: bool = False) -> list[Finding]:
    """With `survival` the query is about paths that stay out of the target."""
    try:
        part, chain = _explore(process, event, _THOROUGH_LIMIT)
    except ModelFault as fault:
        name = _CLASSES if fault.site == process.stationary_site else _RULES
        return [Finding(name, "fails", f"line {fault.site[0]}: {fault.message}; {fault.hint}")]
    except NotApplicable as obstacle:
        if _only_steps(process):
            return [Finding(_RULES, "holds", "each rule runs in every step, and no state has a range to leave")]
        return [Finding(_RULES, "unknown", f"{obstacle}; each state is checked when a path meets it")]
    rules = _rules_finding(process, part, chain, event)
    if not part.process.states:
        return [rules]
    off_target = survival and decided_by_states(process, event) and part.process == process
    glynn = [_off_the_target(process, chain, settled(event))] if off_target else []
    if not chain.complete:
        start = start_of_chain(part.process)
        read = state_indices(leaves(*event_formulas(event)))
        alone = read and decided_by_states(process, event) and part.process == process
        bearing = part_moving(process, read).process if alone else part.process  # a queue downstream may grow
        stable = stability(bearing, event.long_run)
        told = [stable] * (stable.status != "unknown" or (event.long_run and len(bearing.states) > _MOST_DRIFTING))
        return [rules, _unlisted_classes(part.process, chain, start), *told, *glynn, *_start_findings(start)]
    labels = class_labels(chain.network())
    closed = closed_classes(chain.network(), labels)
    ended = chain.where(part.translate(settled(event)))
    classes = _classes_finding(part.process, chain, labels, closed, decided_by_states(process, event), ended)
    found = [rules, classes, *glynn]
    return found if process.continuous else [*found, _period_finding(chain, labels, closed)]


def decided_by_states(process: Process, event: Event) -> bool:
    return bool(process.states) and not any(uses(formula, Walk) for formula in event_formulas(event))


def settled(event: Event) -> Expr:
    """A condition on states under which the event is decided, so that what follows does not matter."""
    met = apply("and", *map(_certain, event.goals)) if event.first <= 0 else FALSE
    return apply("or", met, _certain(event.stop or FALSE))


def _certain(condition: Expr) -> Expr:
    """A condition on states alone that implies this one."""
    if isinstance(condition, Op) and condition.name in ("and", "or"):
        return apply(condition.name, *map(_certain, condition.operands))
    return FALSE if uses(condition, Walk, Time, Draw) else condition


def _explore(process: Process, event: Event, limit: int) -> tuple[Part, Chain]:
    part, stop = _listable_part(process), settled(event)
    if not state_indices(leaves(stop)) <= set(part.kept):
        raise NotApplicable("the query depends on states that cannot be listed")
    cells = min(MOVE_CELLS, _CELLS_A_STATE * limit)
    depth = math.inf if process.continuous else event.last
    try:
        return part, explore(part.process, start_of_chain(part.process), part.translate(stop), limit, cells=cells)
    except ModelFault:
        if math.isinf(depth):
            raise
        return part, explore(
            part.process, start_of_chain(part.process), part.translate(stop), limit, cells=cells, depth=depth
        )  # is it past the horizon?


def _listable_part(process: Process) -> Part:
    """The whole process if it is a chain, and otherwise those of its states that form one."""
    try:
        require_chain(process)
    except NotApplicable:
        whole = [index for index, state in enumerate(process.states) if not state.real]
        if len(whole) > _MOST_SORTED:
            raise
        listable = [index for index in whole if _is_chain(part_moving(process, [index]).process)]
        if not listable:
            raise
        return part_moving(process, listable)
    return Part(process, tuple(range(len(process.states))), {})


def _only_steps(process: Process) -> bool:
    sure = all(len(stage) == 1 and stage[0].guard == TRUE and stage[0].weight == ONE for stage in process.stages)
    return not process.continuous and sure and all(state.real for state in process.states)


def _is_chain(process: Process) -> bool:
    try:
        require_chain(process)
    except NotApplicable:
        return False
    return True


def _rules_finding(process: Process, part: Part, chain: Chain, event: Event) -> Finding:
    claim = "no rate is negative" if process.continuous else "the probabilities are valid and sum to 1"
    if not process.states and _is_chain(process):
        return Finding(_RULES, "holds", claim)
    claim += ", and no state leaves its range,"
    within_horizon = not process.continuous and not chain.complete and chain.depth_of_cut() >= event.last
    if not (chain.complete or within_horizon):
        listed = chain.size - int(chain.cut.sum())
        return Finding(_RULES, "unknown", f"{claim} in the {listed:,} states nearest the start; there are more")
    if not _is_chain(process):
        names = ", ".join(f"`{state.name}`" for state in part.process.states)
        return Finding(_RULES, "unknown", f"{claim} for {names}; the other rules are checked as paths run")
    return Finding(_RULES, "holds", f"{claim} in {count(chain.size, 'reachable state')}")


def _start_findings(start: StartLaw) -> list[Finding]:
    if start.log_neglected == -math.inf:
        return []
    if start.warnings:
        return [Finding("stationary law", "unknown", start.warnings[0])]
    mass = f"1e{math.ceil(start.log_neglected / math.log(10))}"
    detail = f"the drift pulls the chain back, so less than {mass} of the mass lies beyond {start.size:,} states"
    return [Finding("stationary law", "holds", detail)]


def _unlisted_classes(process: Process, chain: Chain, start: StartLaw) -> Finding:
    likeliest = StartLaw(start.values[:, [start.log_probabilities.argmax()]], np.zeros(1))
    if is_irreducible(process, likeliest if process.stationary_site else start):
        return Finding(_CLASSES, "holds", "one class: the rules show a way back to the start from every state")
    return Finding(_CLASSES, "unknown", f"only the first {chain.size:,} states were listed, and {_NO_WAY_BACK}")


def _off_the_target(process: Process, chain: Chain, target: Expr) -> Finding:
    """Glynn's assumption A1. Where it is false the exponent still exists, and the methods own up to what follows."""
    outside = ~chain.where(target)
    if chain.complete:
        labels = class_labels(chain.network().within(outside)) if outside.any() else np.zeros(0, np.intp)
        if not labels.any():
            detail = f"Glynn's A1: the {count(len(labels), 'state')} outside the target form one class"
            return Finding(_OFF_TARGET, "holds", detail)
        detail = f"not so, against Glynn's A1: the states outside the target form {labels.max() + 1:,} classes"
        return Finding(_OFF_TARGET, "holds", f"{detail}, so the one that paths leave most slowly sets the exponent")
    starts = outside & (chain.log_start > -np.inf)
    if starts.any() and is_irreducible(process, StartLaw(chain.values[:, starts], chain.log_start[starts]), target):
        detail = "Glynn's A1: the rules show a way back to the start, outside the target, from every state"
        return Finding(_OFF_TARGET, "holds", detail)
    return Finding(_OFF_TARGET, "unknown", f"Glynn's A1: the states are too many to list, and {_NO_WAY_BACK}")


def _classes_finding(
    process: Process, chain: Chain, labels: Ints, closed: list[Ints], by_states: bool, ended: Bools
) -> Finding:
    """The moves out of the `ended` states are not listed, so those only look like closed classes."""
    if labels.max() == 0:
        return Finding(_CLASSES, "holds", f"one class of {count(chain.size, 'state')}")
    if not by_states and not (closed := [members for members in closed if not ended[members].any()]):
        return Finding(_CLASSES, "holds", "not needed, as every state leads to one in which the query ends")
    names = ", ".join(name_states(process, chain.values[:, members]) for members in closed[:_NAMED_CLASSES])
    names += ", ..." if len(closed) > _NAMED_CLASSES else ""
    if by_states:
        detail = f"not needed, as states alone decide the query; paths end in {names}"
        return Finding(_CLASSES, "holds", detail)
    if len(closed) == 1:
        passing = count(chain.size - len(closed[0]), "transient state")
        return Finding(_CLASSES, "holds", f"one closed class, {names}, after {passing}")
    trap = process.describe(chain.values[:, closed[0][0]].tolist())
    return Finding(
        _CLASSES,
        "fails",
        f"the chain has {len(closed)} closed classes, {names}: from {trap} it never reaches the others; "
        "add moves between them, or start inside one",
    )


def _period_finding(chain: Chain, labels: Ints, closed: list[Ints]) -> Finding:
    members = max(closed, key=len)
    if len(members) == 1:  # the chain is absorbed, so look at where it spends the time before
        members = np.flatnonzero(labels == np.bincount(labels).argmax())
    length = period(chain.network(), members)
    if length <= 1:
        return Finding("period", "holds", "the chain is aperiodic")
    return Finding("period", "holds", f"the chain has period {length}, so values at fixed times may oscillate")
