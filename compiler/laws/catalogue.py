"""The named laws, and how a call's arguments are bound to them."""

from collections.abc import Mapping
from types import MappingProxyType

from lundberg.compiler import algebra
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE, Table
from lundberg.runtime.laws.arguments import argument_leaves, argument_shape, argument_values
from lundberg.runtime.laws.families import counts, extremes, finite, heavy, light, multivariate, phase_type
from lundberg.runtime.laws.families.family import Family, Parameter, ScalarFamily, Shape, Violation
from lundberg.runtime.laws.margins.truncated import PREFIX, TruncatedFamily
from lundberg.runtime.process import Argument, Named


class _Catalogue(dict[str, Family]):
    """It lists the laws that models can name, and also knows each of them truncated."""

    def __missing__(self, name: str) -> Family:
        base = self.get(name.removeprefix(PREFIX))
        if not isinstance(base, ScalarFamily):
            raise KeyError(name)
        return TruncatedFamily(base)


FAMILIES: Mapping[str, Family] = MappingProxyType(
    _Catalogue(
        {
            family.name: family
            for family in (
                light.Normal(),
                multivariate.MvNormal(),
                light.Exponential(),
                light.Gamma(),
                light.Uniform(),
                light.Laplace(),
                light.InverseGaussian(),
                extremes.Beta(),
                extremes.Gumbel(),
                phase_type.PhaseType(),
                counts.Bernoulli(),
                counts.Binomial(),
                counts.Poisson(),
                counts.Geometric(),
                counts.NegativeBinomial(),
                finite.Discrete(),
                finite.Empirical(),
                heavy.Pareto(),
                heavy.Lomax(),
                extremes.GeneralizedPareto(),
                heavy.LogNormal(),
                heavy.Weibull(),
                heavy.StudentT(),
                multivariate.MvStudentT(),
            )
        }
    )
)

_RANKS = ("a number", "a vector", "a matrix")


class BadArguments(Exception):
    """A call that fits no form of its law. `argument` is the name at fault, if one is."""

    def __init__(self, message: str, hint: str, argument: str | None = None) -> None:
        super().__init__(message)
        self.message, self.hint, self.argument = message, hint, argument


def bind(family: Family, given: Mapping[str, Argument]) -> Named:
    """The law with its arguments in order: defaults filled in, alternatives converted, constant values checked.

    A vector is a tuple of formulas or a `Table`, and a matrix a tuple of vectors or a `Table`.
    """
    known = {name for p in family.parameters for name in (p.name, p.reciprocal)}
    for name in given:
        if name not in known:
            raise BadArguments(f"{family.name} has no argument `{name}`", forms_hint(family), name)
    arguments = _fit_shapes(family, [_pick(family, parameter, given) for parameter in family.parameters])
    if not argument_leaves(arguments):
        _refuse(family.violation([argument_values(argument, Frame()) for argument in arguments]))
    return Named(family.name, arguments)


def draw_shape(law: Named) -> Shape:
    """() for a number, and (d,) for a vector."""
    return FAMILIES[law.family].shape([argument_shape(argument) for argument in law.arguments])


def forms_hint(family: Family) -> str:
    return "write " + " or ".join(family.forms)


def _pick(family: Family, parameter: Parameter, given: Mapping[str, Argument]) -> Argument:
    options = [name for name in (parameter.name, parameter.reciprocal) if name]
    names = [name for name in options if name in given]
    if len(names) > 1:
        raise BadArguments(f"{family.name} takes `{names[0]}` or `{names[1]}`, not both", forms_hint(family), names[1])
    if not names:
        if parameter.default is None:
            raise BadArguments(f"{family.name} needs `{'` or `'.join(options)}`", forms_hint(family))
        return algebra.number(parameter.default)
    name, value = names[0], given[names[0]]
    _check_rank(family, parameter, name, argument_shape(value))
    if not argument_leaves(value):
        _refuse(family.out_of_range(parameter, name, argument_values(value, Frame())), name)
    return value if name == parameter.name or isinstance(value, Table | tuple) else algebra.apply("div", ONE, value)


def _check_rank(family: Family, parameter: Parameter, name: str, shape: Shape) -> None:
    ranks = {len(parameter.axes), len(parameter.axes.rstrip("?"))} | ({0} if parameter.broadcasts else set())
    if len(shape) not in ranks:
        wanted = " or ".join(_RANKS[rank] for rank in sorted(ranks))
        raise BadArguments(f"`{name}` of {family.name} must be {wanted}", forms_hint(family), name)
    if 0 in shape:
        raise BadArguments(f"`{name}` of {family.name} is empty", "give it at least one entry", name)


def _fit_shapes(family: Family, arguments: list[Argument]) -> tuple[Argument, ...]:
    lengths: dict[str, int] = {}
    shapes = [argument_shape(argument) for argument in arguments]
    for parameter, shape in zip(family.parameters, shapes, strict=True):
        if any(lengths.setdefault(axis, n) != n for axis, n in zip(parameter.axes, shape, strict=False)):
            pairs = zip(family.parameters, shapes, strict=True)
            sizes = ", ".join(f"`{p.name}` has size {' × '.join(map(str, s))}" for p, s in pairs if s)
            square = any(p.axes == "kk" for p in family.parameters)
            hint = "give vectors one length" + (", and the matrix as many rows and columns" if square else "")
            raise BadArguments(f"the sizes of {family.name}'s arguments do not fit: {sizes}", hint, parameter.name)
    return tuple(
        (argument,) * lengths[parameter.axes] if parameter.broadcasts and not shape else argument
        for parameter, argument, shape in zip(family.parameters, arguments, shapes, strict=True)
    )


def _refuse(violation: Violation | None, argument: str | None = None) -> None:
    if violation is not None:
        raise BadArguments(violation.message, violation.hint, argument)
