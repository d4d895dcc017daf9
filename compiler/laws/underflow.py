"""Refuses a formula that would magnify draws which doubles cannot hold.

A gamma draw of the shape k lies below x with a chance of about x^k, and a Weibull draw too. For a tiny k many draws
are therefore raised to a least value. That is harmless in a sum, but not under a logarithm, a root or a division.
"""

import math

from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.plan import NoValidMethod
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Op, leaves, nodes
from lundberg.runtime.laws.families.light import LEAST_DRAW
from lundberg.runtime.process import Named, Process

_SMALLEST_SHAPE = math.log(1e-6) / math.log(LEAST_DRAW)  # at which one draw in a million is raised
_HARMLESS_POWER = 0.5  # leaves a raised draw far below any level that the limits on units allow


def require_draws_in_range(process: Process) -> None:
    for rule in filter(None, [opening_rule(process), *process.rules]):
        formulas = rule.updates
        for drawing in rule.drawings:
            match drawing.law:
                case Named("Gamma" | "Weibull" as name, (Const(shape), _)) if shape < _SMALLEST_SHAPE:
                    if any(Draw(drawing.key) in leaves(*_magnified(node)) for node in nodes(*formulas)):
                        raise NoValidMethod(
                            f"draws of {name} with the shape {float(shape):g} are often too small for doubles, and "
                            "the model takes their logarithm, root or reciprocal; give the density of that instead"
                        )


def _magnified(node: Expr) -> tuple[Expr, ...]:
    match node:
        case Op("log", (operand,)) | Op("div", (_, operand)):
            return (operand,)
        case Op("pow", (base, power)) if not (isinstance(power, Const) and power.value >= _HARMLESS_POWER):
            return (base,)
    return ()
