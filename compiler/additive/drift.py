"""The sign of a drift, where it is proved. A sum of doubles that comes out as 0, or nearly, proves nothing."""

from fractions import Fraction

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rationals import Fractions, fractions
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.algebra import linear_form
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.expr import TRUE, Const, Draw, Expr, uses
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Named, Process, Rule


class _Irrational(Exception):
    """A mean is no fraction, or not one that is found here."""


def drift_signs(kernel: Kernel, rows: Rows) -> Floats:
    """For each row: 1 if the drift closes its gap, -1 if it widens it, 0 for no drift, and NaN if rounding decides."""
    signs, doubtful = np.sign(rows.speeds(kernel.mean)), kernel.without_drift(rows.normals, rows.slopes)
    for row in np.flatnonzero(doubtful):
        try:
            speed = _speed(kernel.process, fractions(rows.normals[row])) + fractions(rows.slopes)[row]
            signs[row] = (speed > 0) - (speed < 0)
        except _Irrational:
            signs[row] = np.nan
    return signs


def _speed(process: Process, normal: Fractions) -> Fraction:
    """The mean change of normal·walks in a unit of time, from the model's own fractions."""
    if process.states:
        raise _Irrational
    speed = sum((weight * _exact(drift) for weight, drift in zip(normal, process.drift, strict=True)), Fraction(0))
    for stage in process.stages:
        rest = 1 - sum(_exact(rule.weight) for rule in stage if rule.weight is not None)
        for rule in stage:
            if rule.guard != TRUE:
                raise _Irrational
            change = sum(normal[step.index] * _mean(step.value, rule) for step in rule.increments if normal[step.index])
            speed += (rest if rule.weight is None else _exact(rule.weight)) * change
    return speed


def _mean(formula: Expr, rule: Rule) -> Fraction:
    constant, terms = linear_form(formula, lambda expr: uses(expr, Draw))
    laws = {drawing.key: drawing.law for drawing in rule.drawings}
    mean = _exact(constant)
    for term, coefficient in terms.items():
        law = laws[term.key] if isinstance(term, Draw) else None
        if not isinstance(law, Named) or not isinstance(family := FAMILIES[law.family], ScalarFamily):
            raise _Irrational
        with np.errstate(all="ignore"):
            numbers = [_exact(argument) for argument in law.arguments]
            try:
                mean += _exact(coefficient) * _exact(Const(family.moments(numbers)[0]))
            except TypeError:  # NumPy's exp takes no fraction
                raise _Irrational from None
    return mean


def _exact(value: object) -> Fraction:
    if isinstance(value, Const) and isinstance(value.value, Fraction):
        return value.value
    raise _Irrational
