"""Finds the single draws that could decide an event, and that splitting cannot force.

Far draws go toward the ends of a law. That leaves the laws that have none, and a formula that turns on a draw's being
very near one point: a pole, as in `1 / Normal(sd=1)`, or a narrow window, as in `abs(U - 0.5) < 1e-9`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.methods.splitting.tails import reaches_far
from lundberg.compiler.plan import Finding, NotApplicable
from lundberg.compiler.stepping.singular import singular_points
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import Draw, Expr, Op, nodes, uses
from lundberg.runtime.laws.arguments import argument_values, law_leaves
from lundberg.runtime.laws.curves.curve import NamedBase
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.process import Compound, Drawing, Named, Process

_COMES_UP = 1e-5  # a single draw that is likelier than this comes up by itself
_RESOLVED = 1e-13  # doubles follow a draw toward an end other than 0 down to about this chance
_MATTERS = 1e-3  # a draw that is rarer than this share of the event cannot change its value


def blind_spots(process: Process, log_probability: float) -> tuple[Finding, ...]:
    """Raises `NotApplicable` for a heavy tail and a rare event, as the miss is then all but sure."""
    causes = [
        cause
        for stage in (*process.stages, filter(None, [opening_rule(process)]))
        for rule in stage
        for cause in _causes(rule.drawings, rule.updates, log_probability)
    ]
    return tuple(Finding("no single large draw", "unknown", cause) for cause in causes[:1])


def _causes(drawings: Sequence[Drawing], values: Sequence[Expr], log_probability: float) -> Iterator[str]:
    rare = log_probability < math.log(_COMES_UP)
    formulas = [*values, *(formula for drawing in drawings for formula in law_formulas(drawing.law))]
    points = list(singular_points(formulas)) if rare else []
    for drawing in drawings:
        subject = f"the law on line {drawing.site[0]}"
        if isinstance(drawing.law, Compound):
            yield from _causes(drawing.law.drawings, drawing.law.size, log_probability)
        elif reaches_far(drawing):
            if any(_is_missed(drawing, x, width, log_probability) for key, x, width in points if key == drawing.key):
                yield f"a formula turns on {subject} falling very near one point, which splitting cannot force"
        elif _is_heavy(drawing) and drawing.key in _uncapped_keys(formulas):
            cause = f"{subject} has a heavy tail of which splitting cannot force a large draw"
            if rare:
                raise NotApplicable(f"{cause}, so it would miss the likeliest way to an event this rare")
            yield cause
        elif rare:
            yield f"splitting cannot force a large draw of {subject}"


def _is_missed(drawing: Drawing, point: float, width: float, log_probability: float) -> bool:
    """Whether draws that near the point are too rare to come up, and likely enough to matter."""
    law = drawing.law
    if not isinstance(law, Named) or law_leaves(law):
        return False
    if not isinstance(family := FAMILIES[law.family], ScalarFamily) or family.whole:
        return False
    base = NamedBase(family, tuple(argument_values(argument, Frame()).item() for argument in law.arguments))
    (low, high), spread = base.bounds, math.sqrt(family.moments(base.arguments)[1])
    if not low < point < high or spread == 0:
        return low < high and point in (low, high) and point != 0 and log_probability < math.log(_RESOLVED)
    log_density = float(base.log_density(np.array([point]))[0])
    if width:
        return log_probability + math.log(_MATTERS) < log_density + math.log(width) < math.log(_COMES_UP)
    return log_density + math.log(spread) > log_probability + math.log(_MATTERS)


def _is_heavy(drawing: Drawing) -> bool:
    return isinstance(drawing.law, Named) and drawing.law.family == "StudentT"  # the others have far draws


def _uncapped_keys(formulas: Sequence[Expr]) -> set[int]:
    return {node.key for node in nodes(*formulas, opaque=_caps) if isinstance(node, Draw)}


def _caps(expr: Expr) -> bool:
    if isinstance(expr, Op) and expr.name == "min":
        return any(not uses(operand, Draw) for operand in expr.operands)
    return isinstance(expr, Op) and expr.name in ("log", "lt", "le", "eq", "ne")
