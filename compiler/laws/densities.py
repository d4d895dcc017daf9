"""Checks a law that is given by its density."""

from lundberg.runtime.formulas.expr import Variable, leaves
from lundberg.runtime.laws.curves.density import checked_density
from lundberg.runtime.process import Density, Drawing


def check_density(drawing: Drawing) -> None:
    """Raises `ModelFault` if the formula is no density. One that depends on states is checked in each state met."""
    law = drawing.law
    if isinstance(law, Density) and leaves(law.formula, law.low, law.high) <= {Variable()}:
        checked_density(law, drawing.site)
