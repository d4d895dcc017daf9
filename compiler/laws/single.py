"""Turns formulas in a single draw, whose law is fixed, into an increment."""

from collections.abc import Mapping, Sequence

import numpy as np

from lundberg.compiler import algebra
from lundberg.compiler.laws.atom import Increment
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.outcomes import LOG_SMALLEST, counts, outcomes
from lundberg.compiler.laws.phases import Phases
from lundberg.compiler.laws.points import Finite, Points
from lundberg.compiler.laws.rewriting import standardise
from lundberg.compiler.laws.spherical import SphericalT
from lundberg.compiler.laws.tabulated import tabulate
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Draw, Expr, Leaf, Variable
from lundberg.runtime.laws.arguments import argument_values, checked_arguments
from lundberg.runtime.laws.curves.curve import Curve, DensityBase, NamedBase
from lundberg.runtime.laws.families.family import ScalarFamily, TiltableFamily
from lundberg.runtime.laws.families.finite import ListedFamily
from lundberg.runtime.laws.margins.truncated import TruncatedFamily
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Density, Drawing, ModelFault, Named, Row, Site

_LOG_DEEPEST = 10 * LOG_SMALLEST  # far below any double, as a tilt can make such outcomes likely


def law_name(drawing: Drawing) -> str:
    law = drawing.law
    return law.family if isinstance(law, Named) else "a density" if isinstance(law, Density) else type(law).__name__


def finite_outcomes(drawing: Drawing) -> tuple[Floats, Floats] | None:
    """The values (components, n) and the log probabilities of a fixed law, if it has finitely many."""
    law = drawing.law
    family = FAMILIES[law.family] if isinstance(law, Named) else None
    if isinstance(law, Named) and isinstance(family, ScalarFamily) and family.whole:
        arguments = checked_arguments(family, law.arguments, Frame(), drawing.site)
        if np.all(family.bounds(arguments)[1] == np.inf) and family.moments(arguments)[1].any():
            return None
        _, values, logs = counts(family, arguments, _LOG_DEEPEST)
        return values[None], logs
    found = outcomes(drawing, Frame(), 1) if isinstance(law, Row) or isinstance(family, ListedFamily) else None
    return None if found is None else (found[1], np.log(found[2]))


def has_unlisted_outcomes(drawing: Drawing) -> bool:
    """Whether `finite_outcomes` leaves out some, as too unlikely."""
    law = drawing.law
    if not isinstance(law, Named) or not isinstance(family := FAMILIES[law.family], ScalarFamily) or not family.whole:
        return False
    arguments = checked_arguments(family, law.arguments, Frame(), drawing.site)
    low, high = family.bounds(arguments)
    found = finite_outcomes(drawing) if family.moments(arguments)[1].any() else None
    return found is not None and bool(np.any(len(found[1]) <= high - low))


def single(drawing: Drawing, formulas: Sequence[Expr]) -> Increment:
    """The increment with one walk for each formula."""
    law, linear = drawing.law, all(isinstance(formula, Draw) for formula in formulas)
    if isinstance(law, Density):
        return _tabulated(DensityBase(law), formulas, {Draw(drawing.key): Variable()}, drawing.site)
    family = FAMILIES[law.family] if isinstance(law, Named) else None
    if not isinstance(law, Named) or family is None or isinstance(family, ListedFamily):
        return _finite(drawing, formulas)
    checked_arguments(family, law.arguments, Frame(), drawing.site)
    standard, location, scale = standardise(law)
    arguments = [argument_values(argument, Frame())[..., 0] for argument in standard.arguments]
    if isinstance(family, ScalarFamily) and family.whole and not family.moments(arguments)[1]:
        return _finite(drawing, formulas)
    if linear and not (isinstance(family, TruncatedFamily) and family.whole and family.bounds(arguments)[1] < np.inf):
        bare = _bare(law.family, arguments, drawing.site)
        picks = np.eye(len(bare.offset))[[formula.component for formula in formulas if isinstance(formula, Draw)]]
        increment = bare.mapped(picks * float(evaluate(scale, Frame())))
        return (
            increment + Increment.constant(picks @ argument_values(location, Frame())[:, 0]) if location else increment
        )
    if not isinstance(family, ScalarFamily):
        raise NotApplicable(f"a step is a non-linear formula of {family.name}, which cannot be tilted")
    if family.whole and family.bounds(arguments)[1] < np.inf:
        return _finite(drawing, formulas)
    value = algebra.apply("add", *location, algebra.apply("mul", scale, Variable()))
    return _tabulated(
        NamedBase(family, tuple(map(float, arguments))), formulas, {Draw(drawing.key): value}, drawing.site
    )


def _bare(name: str, arguments: list[Floats], site: Site) -> Increment:
    """A standard law as it is."""
    one = np.ones((1, 1))
    match name:
        case "Normal":
            return Increment(np.zeros(1), one)
        case "MvNormal":
            return Increment(arguments[0], (arguments[1] + arguments[1].T) / 2)
        case "MvStudentT":
            root = covariance_root(arguments[2])
            root = root[:, root.any(axis=0)]
            return Increment.of(SphericalT(float(arguments[0]), root.shape[1]), root)
        case "PhaseType":
            return Increment.of(Phases.build(*arguments), one)
        case "Laplace":
            exponential = _bare("Exponential", [np.array(1.0)], site)
            return exponential + exponential.mapped(-one)
        case "Weibull" | "Gamma" if arguments[0] == 1:
            return _bare("Exponential", [np.array(1.0)], site)
        case "GeneralizedPareto" if arguments[0] == 0:
            return _bare("Exponential", [np.array(1.0)], site)
    family, numbers = FAMILIES[name], tuple(map(float, arguments))
    if isinstance(family, TiltableFamily):
        return Increment.of(Closed(family, numbers, site), one)
    assert isinstance(family, ScalarFamily)
    return Increment.of(tabulate(Curve(NamedBase(family, numbers), (Variable(),)), site), one)


def _finite(drawing: Drawing, formulas: Sequence[Expr]) -> Increment:
    found = finite_outcomes(drawing)
    assert found is not None
    draws, logs = found
    values = argument_values(tuple(formulas), Frame(draws={drawing.key: draws}))
    values = np.broadcast_to(values, (len(formulas), len(logs)))
    if not np.isfinite(values).all():
        draw = ", ".join(f"{x:.12g}" for x in draws[:, np.argmin(np.isfinite(values).all(axis=0))])
        message = f"the step has no finite value when {law_name(drawing)} gives {draw}"
        raise ModelFault(drawing.site, message, "check the formula's divisions, logarithms, roots and indices")
    points = Points.merged(values, logs)
    if points.logs.size == 1:
        return Increment.constant(points.values[0, :, 0])
    return Increment.of(Finite(law_name(drawing), points), np.eye(len(formulas)))


def _tabulated(
    base: NamedBase | DensityBase, formulas: Sequence[Expr], draw: Mapping[Leaf, Expr], site: Site
) -> Increment:
    curve = Curve(base, tuple(algebra.substitute(formula, draw) for formula in formulas))
    return Increment.of(tabulate(curve, site), np.eye(len(formulas)))
