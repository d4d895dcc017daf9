"""Shapes and values of laws' arguments."""

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Draw, Leaf, Table, Variable, Walk, leaves
from lundberg.runtime.laws.families.family import Family
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Argument, Density, Law, ModelFault, Named, Row, Site


def argument_shape(argument: Argument) -> tuple[int, ...]:
    if isinstance(argument, tuple):
        return (len(argument), *argument_shape(argument[0])) if argument else (0,)
    return argument.values.shape if isinstance(argument, Table) else ()


def argument_leaves(argument: Argument) -> set[Leaf]:
    if isinstance(argument, tuple):
        return {leaf for part in argument for leaf in argument_leaves(part)}
    return set() if isinstance(argument, Table | Const) else leaves(argument)


def argument_values(argument: Argument, frame: Frame) -> Floats:
    """The values with a last axis over lanes, of length 1 for a constant."""
    if isinstance(argument, Const):
        return np.array([float(argument.value)])
    if isinstance(argument, Walk):
        return np.asarray(frame.walks[argument.index], np.float64).reshape(-1)
    if isinstance(argument, tuple):
        return np.stack(np.broadcast_arrays(*(argument_values(part, frame) for part in argument)))
    return argument.values[..., None] if isinstance(argument, Table) else evaluate(argument, frame).reshape(-1)


def checked_arguments(family: Family, arguments: tuple[Argument, ...], frame: Frame, site: Site) -> tuple[Floats, ...]:
    values = tuple(argument_values(argument, frame) for argument in arguments)
    if (violation := family.violation(values)) is not None:
        raise ModelFault(site, violation.message, violation.hint)
    return values


def row_numbers(law: Row, frame: Frame, count: int, site: Site) -> Ints:
    rows = np.broadcast_to(evaluate(law.index, frame), count)
    valid = (rows >= 0) & (rows < len(law.matrix.values))
    if not valid.all():
        raise ModelFault(
            site, f"the matrix has no row {rows[~valid][0]:g}", "give it a row for each of the state's values"
        )
    return rows.astype(np.intp)


def law_leaves(law: Law) -> set[Leaf]:
    """What the law reads from outside itself."""
    match law:
        case Named(_, arguments):
            return argument_leaves(arguments)
        case Row(_, index):
            return leaves(index)
        case Density(formula, low, high):
            return leaves(formula, low, high) - {Variable()}
    own = {drawing.key for drawing in law.drawings}
    inner = leaves(*law.size).union(*(law_leaves(drawing.law) for drawing in law.drawings))
    return {leaf for leaf in inner if not (isinstance(leaf, Draw) and leaf.key in own)} | leaves(law.count)
