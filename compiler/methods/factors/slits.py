"""Poles and narrow windows in a factor, which no search among its scores would meet."""

import math

import numpy as np

from lundberg.compiler.algebra import number
from lundberg.compiler.methods.factors.cases import maps_of
from lundberg.compiler.methods.factors.structure import Structure
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.stepping.singular import singular_points
from lundberg.runtime.formulas.evaluate import Frame, evaluate_all
from lundberg.runtime.laws.arguments import law_leaves

_NARROW = 0.1  # in scores; a sweep meets a wider window. A pole counts as this wide.
_MATTERS = 1e-3  # of the probability


def require_no_slit(structure: Structure, log_probability: float) -> None:
    """Raises `NotApplicable` at one that is likely enough to count beside this probability."""
    formulas = [formula for term in structure.terms for node in term.nodes() for formula in node.formulas]
    drawings = {drawing.key: drawing for drawing, _ in structure.factors}
    for key, point, width in dict.fromkeys(singular_points(formulas)):
        drawing = drawings.get(key)
        if not drawing or law_leaves(drawing.law) or not (maps := maps_of(drawing)) or maps.stepped:
            continue
        low, high = evaluate_all([maps.score(number(point + side * width / 2)) for side in (-1, 1)], Frame())
        if np.isfinite([low, high]).all() and high - low < _NARROW:
            log_mass = math.log((high - low) or _NARROW) - low**2 / 2
            if log_mass > log_probability + math.log(_MATTERS):
                raise NotApplicable(
                    f"a formula turns on the draw on line {drawing.site[0]} falling very near {point:g}"
                )
