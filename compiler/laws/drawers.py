"""Gives each drawing of a process its untilted sampler."""

from collections.abc import Mapping

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.laws.arguments import checked_arguments, law_leaves
from lundberg.runtime.laws.drawers import CompoundDrawer, DensityDrawer, Drawer, NamedDrawer, RowDrawer
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.process import Density, Drawing, Named, Process, Row


def drawers(process: Process) -> Mapping[int, Drawer]:
    """By the drawing's key."""
    return {d.key: drawer(d) for rule in process.rules for d in rule.drawings}


def drawer(drawing: Drawing) -> Drawer:
    law, site = drawing.law, drawing.site
    match law:
        case Named(name, arguments):
            constant = None if law_leaves(law) else checked_arguments(FAMILIES[name], arguments, Frame(), site)
            return NamedDrawer(FAMILIES[name], arguments, site, constant)
        case Row(matrix, _):
            weights = matrix.values.copy()
            weights[~weights.any(axis=1), 0] = 1  # the row of an absorbing state, whose rule never fires
            return RowDrawer(law, site, AliasTable.from_weights(weights))
        case Density():
            return DensityDrawer(law, tuple(sorted(law_leaves(law), key=repr)), site)
    return CompoundDrawer(law.count, tuple((inner.key, drawer(inner)) for inner in law.drawings), law.size, site)
