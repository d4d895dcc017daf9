"""Makes a uniform draw that a `quantile` inverts as the cdf of a normal one.

The law is the same. But a uniform in doubles ends 1e-16 short of 1, and the tail of its quantile would end there too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.laws.rewriting import fill
from lundberg.runtime.formulas.expr import ONE, ZERO, Draw, Expr, Leaf, Op, nodes
from lundberg.runtime.process import Argument, Compound, Drawing, Named, Rule

_UNIFORM, _NORMAL = Named("Uniform", (ZERO, ONE)), Named("Normal", (ZERO, ONE))


def through_scores(rule: Rule) -> Rule:
    if not (uniform := {Draw(drawing.key) for drawing in _every(rule.drawings) if drawing.law == _UNIFORM}):
        return rule
    formulas = rule.updates
    formulas += [formula for drawing in _every(rule.drawings) for formula in _formulas(drawing)]
    inverted = [
        node.operands[0] for node in nodes(*formulas) if isinstance(node, Op) and node.name == "normal_quantile"
    ]
    scored: dict[Leaf, Expr] = {u: apply("normal_cdf", u) for u in inverted if isinstance(u, Draw) and u in uniform}
    if not scored:
        return rule

    def normal(drawing: Drawing) -> Drawing:
        if isinstance(law := drawing.law, Compound):
            return replace(drawing, law=replace(law, drawings=tuple(map(normal, law.drawings))))
        return replace(drawing, law=_NORMAL) if Draw(drawing.key) in scored else drawing

    states, increments = (
        tuple(replace(update, value=substitute(update.value, scored)) for update in updates)
        for updates in (rule.states, rule.increments)
    )
    drawings = tuple(normal(fill(drawing, scored)) for drawing in rule.drawings)
    return replace(rule, drawings=drawings, states=states, increments=increments)


def _every(drawings: Sequence[Drawing]) -> Iterator[Drawing]:
    for drawing in drawings:
        yield drawing
        yield from _every(drawing.law.drawings if isinstance(drawing.law, Compound) else ())


def _formulas(drawing: Drawing) -> list[Expr]:
    law = drawing.law
    parts: tuple[Argument, ...] = (law.count, *law.size) if isinstance(law, Compound) else ()
    return [part for part in (law.arguments if isinstance(law, Named) else parts) if isinstance(part, Expr)]
