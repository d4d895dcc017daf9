"""Finds where the formulas of a curve change branch, so that no cell straddles a kink or a jump."""

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr, Op, Variable, nodes, uses
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.curves.curve import Curve, DensityBase
from lundberg.runtime.numerics.arrays import Floats

# `floor` has a jump at every whole number. Only the likeliest are located.
MAX_KINKS = 2000

_SIGNED_OPERAND = {"abs": 0, "sqrt": 0, "log": 0, "pow": 0, "div": 1}
_BISECTIONS = 52  # the bits of a double


def find_kinks(curve: Curve, ray: int, grid: Floats) -> Floats:
    """The kinks in v, by bisecting every interval of the grid whose ends lie on different branches."""
    density = (curve.base.law.formula,) if isinstance(curve.base, DensityBase) else ()
    switches = [node for node in nodes(*curve.formulas, *density) if isinstance(node, Op) and _switches(node)]
    if not switches:
        return np.empty(0)
    ends = np.stack([grid[:-1], grid[1:]])
    for _ in range(_BISECTIONS):
        frame = Frame(variable=curve.place(ray, ends))
        branches = np.array([np.broadcast_to(_branch(switch, frame), ends.shape) for switch in switches])
        ends = ends[:, (branches[:, 0] != branches[:, 1]).any(axis=0)]
        if ends.shape[1] > MAX_KINKS:
            ends = ends[:, np.argsort(-curve.at(ray, ends)[0].max(axis=0))[:MAX_KINKS]]
        if not ends.size:
            break
        middle = ends.mean(axis=0)
        ends = np.concatenate([[ends[0], middle], [middle, ends[1]]], axis=1)
    return np.unique(ends[0, : ends.shape[1] // 2])


def _switches(op: Op) -> bool:
    if isinstance(op.name, OfLaw):
        return op.name.margin.stepped and uses(op, Variable)
    if op.name in _SIGNED_OPERAND:
        operand: Expr = op.operands[_SIGNED_OPERAND[op.name]]
        return isinstance(operand, Op) and uses(operand, Variable)  # the variable itself changes sign at an anchor
    return op.name in ("min", "max", "floor", "tan", "lt", "le", "eq", "ne") and uses(op, Variable)


def _branch(op: Op, frame: Frame) -> Floats:
    if op.name in ("min", "max"):
        options = np.array(np.broadcast_arrays(*(evaluate(operand, frame) for operand in op.operands)))
        return np.asarray((options.argmin(axis=0) if op.name == "min" else options.argmax(axis=0)) * 1.0)
    if op.name == "tan":
        return np.nan_to_num(np.floor(evaluate(op.operands[0], frame) / np.pi + 0.5))
    if op.name in _SIGNED_OPERAND:
        return np.asarray((evaluate(op.operands[_SIGNED_OPERAND[op.name]], frame) > 0) * 1.0)
    return np.nan_to_num(evaluate(op, frame))
