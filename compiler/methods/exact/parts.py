"""Exact answers from the independent parts of a chain: at one time, or where any one part can make the hit."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import apply
from lundberg.compiler.chains.independent import independent_parts
from lundberg.compiler.chains.parts import has_many_states
from lundberg.compiler.chains.parts.laws import product_laws
from lundberg.compiler.methods.exact import chain
from lundberg.compiler.methods.exact.question import Question, question_of
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.runtime.formulas.expr import Expr, Op, State, leaves
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import Computation, Estimate, Known


def plan(question: Question, deadline: float) -> Plan | None:
    """None unless the question falls apart."""
    event = question.event
    if event.stop is not None or not has_many_states(question.process):
        return None
    if event.first == event.last:
        return _at_one_time(question, deadline)
    return _any_of(question, deadline) if len(event.goals) == 1 and event.value is None else None


def independence(count: int) -> Finding:
    return Finding("independent parts", "holds", f"no rule or start joins any two of {count:,} parts")


def _at_one_time(question: Question, deadline: float) -> Plan | None:
    process, event = question.process, question.event
    if len(parts := independent_parts(process)) == 1:
        return None
    laws = product_laws(parts, event.first, [*event.goals, *question.coefficients], deadline)
    stilled = replace(process, stages=((),) if process.continuous else ())
    try:
        found = chain.plan(replace(question, process=stilled, event=replace(event, first=0, last=0)), deadline, laws)
    except NotApplicable:  # the whole list may yet be short, or a sampler serve
        return None
    summary = f"the product of the transient laws of {len(parts):,} independent parts"
    return replace(found, summary=summary, findings=(independence(len(parts)),))


def _any_of(question: Question, deadline: float) -> Plan | None:
    ways = list(_alternatives(question.event.goals[0]))
    if len(ways) == 1 or len(parts := independent_parts(question.process, ways)) == 1:
        return None
    place = {index: number for number, part in enumerate(parts) for index in part.kept}
    goals: dict[int, list[Expr]] = {}
    for way in ways:
        number = next((place[leaf.index] for leaf in leaves(way) if isinstance(leaf, State)), 0)
        goals.setdefault(number, []).append(parts[number].translate(way))
    plans = [
        chain.plan(question_of(parts[number].process, replace(question.event, goals=(apply("or", *own),))), deadline)
        for number, own in goals.items()
    ]
    chances = [each.spec.solver.solve(deadline) for each in plans if isinstance(each.spec, Computation)]
    logs = np.array([chance.log_value for chance in chances])
    if logs.max() in (0.0, -math.inf):
        return max(zip(logs, plans, strict=True), key=lambda pair: (pair[0], len(pair[1].warnings)))[1]
    # The first of the parts that hits is the k-th if that one hits and none before it does.
    none_before = np.cumsum(np.append(0.0, np.log(-np.expm1(logs[:-1]))))
    total = Estimate(min(float(log_sum(logs + none_before)), 0.0), max(chance.rel_error for chance in chances))
    return Plan(
        "exact",
        f"the chance that any of {len(plans):,} independent parts hits, each solved as a chain of its own",
        Computation(Known(total)),
        chain.SOURCE,
        (independence(len(plans)),),
        warnings=tuple(dict.fromkeys(warning for each in plans for warning in each.warnings)),
    )


def _alternatives(condition: Expr) -> Iterator[Expr]:
    """Conditions of which at least one holds exactly when this one does."""
    match condition:
        case Op("or", operands):
            ways = list(operands)
        case Op("not", (Op("and", operands),)):
            ways = [apply("not", operand) for operand in operands]
        case Op("lt" | "le" as name, (level, Op("max", operands))):
            ways = [apply(name, level, operand) for operand in operands]
        case Op("lt" | "le" as name, (Op("min", operands), level)):
            ways = [apply(name, operand, level) for operand in operands]
        case _:
            yield condition
            return
    for way in ways:
        yield from _alternatives(way)
