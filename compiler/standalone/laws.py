"""The kernel's increments as calls, with the functions that those need.

A family's function is printed from the formulas that `explain` shows, and that the search and the sampler run.
"""

import re
from collections.abc import Callable
from string import Template

import numpy as np
import sympy
from scipy.special import expit, logsumexp, softmax

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.derivation.integration import add, mul
from lundberg.compiler.derivation.listing import density_of
from lundberg.compiler.laws.atom import Atom, Increment, Term
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.phases import Phases
from lundberg.compiler.laws.points import Finite, Points
from lundberg.compiler.laws.quadratic.atom import Quadratic
from lundberg.compiler.laws.quadratic.integral import one_square
from lundberg.compiler.laws.symbolic import sympy_maths
from lundberg.compiler.laws.tabulated import OfContinuous, OfCount
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.standalone.text import array_text, numpy_text, sympy_text, template
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr, Op, Variable, uses
from lundberg.runtime.laws.curves.curve import NamedBase
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Named

_DRAWS = {
    "Exponential": "exponential(1 / {rate}, size)",
    "Gamma": "gamma({shape}, 1 / {rate}, size)",
    "InverseGaussian": "wald({mean}, {shape}, size)",
    "Bernoulli": "binomial(1, {p}, size)",
    "Binomial": "binomial({n}, {p}, size)",
    "Poisson": "poisson({mean}, size)",
    "Geometric": "geometric({p}, size) - 1",
    "NegativeBinomial": "negative_binomial({n}, {p}, size)",
}
_SPAN, _CELLS = 6, 2**19  # of a curve's grid, which reaches exp(±200) in steps of 0.002 % near 1
_MOST_BIAS = 1e-4  # of the probability, from all of a path's draws on such grids
_LOG_NEVER = -70  # an outcome that is less likely under every tilt is left out
_MOST_TERMS = 1e4  # of a compound, on average, as the file holds those of all paths in memory


class LawWriter:
    """`draws` is how many of a law a path makes, at most."""

    def __init__(self, draws: float) -> None:
        self._draws, self._functions = draws, dict[str, str]()
        self._library = {re.split(r"[ (]", text)[1]: text.strip() for text in template("laws.txt").split("\n\n\n")}

    @property
    def functions(self) -> str:
        return "\n\n\n".join(self._functions.values())

    def call(self, step: Increment, thetas: Floats) -> str:
        """`thetas` are the tilts that the call will get."""
        parts = [self._term(term, thetas) for term in step.terms]
        if step.covariance.any():
            root = covariance_root(step.covariance)[:, ::-1]
            root = root[:, root.any(axis=0)]
            parts.append(self._called("normal", "theta", f"mean={array_text(step.offset)}", f"root={array_text(root)}"))
        elif step.offset.any() or not parts:
            parts.append(self._called("fixed", "theta", array_text(step.offset)))
        return parts[0] if len(parts) == 1 else self._called("total", *parts)

    def _term(self, term: Term, thetas: Floats) -> str:
        atom, loading = term.atom, term.loading
        match atom:
            case Closed():
                names = (parameter.name for parameter in atom.family.parameters)
                return self._along(loading, self._family(atom.family), **dict(zip(names, atom.arguments, strict=True)))
            case Phases():
                return self._along(loading, self._defined("phase_type"), start=atom.start, rates=atom.rates)
            case Quadratic():
                value, mean, variance = map(sympy_text, one_square()[1])
                self._defined("quadratic", square=value, mean=mean, variance=variance)
                squares, slopes = array_text(np.tensordot(loading, atom.squares, 1)), array_text(loading @ atom.slopes)
                return f"quadratic(theta, squares={squares}, slopes={slopes})"
            case Blend():
                parts = [self.call(part.mapped(loading), thetas) for part in atom.increments]
                return parts[0] if len(parts) == 1 else self._called("mixture", array_text(atom.weights), *parts)
            case RandomSum():
                return self._compound(atom, loading, thetas)
            case OfContinuous() if not _is_discrete(atom, thetas @ loading):
                return self._curve(atom, loading, thetas)
            case Finite() | OfCount() | OfContinuous():
                return self._listed(atom.points, loading, thetas)
        raise NotApplicable(f"a step draws {atom.name}, which has no tilted law to print")

    def _along(self, loading: Floats, law: str, **arguments: float | Floats) -> str:
        named = (f"{name}={array_text(value)}" for name, value in arguments.items())
        return self._called("along", "theta", array_text(loading[:, 0]), law, *named)

    def _family(self, family: TiltableFamily) -> str:
        name = re.sub(r"(?<=.)([A-Z])", r"_\1", family.name).lower()
        if name in self._library:
            return self._defined(name)
        if family.name not in _DRAWS:
            raise NotApplicable(f"a step draws {family.name}, which has no tilted law to print")
        maths, names = sympy_maths(stable=True), [parameter.name for parameter in family.parameters]
        maths.guarded = lambda plain, *branches: plain
        s, *arguments = map(sympy.Symbol, ("s", *names))
        tilted = dict(zip(names, map(sympy_text, family.tilted(maths, s, arguments)), strict=True))
        (moved,) = (name for name in names if tilted[name] != name)
        self._functions[name] = Template(self._library["$name"]).substitute(
            name=name,
            arguments=", ".join(names),
            tilted=f"tilted = {tilted[moved]}",
            draw=_DRAWS[family.name].format_map(tilted | {moved: "tilted"}),
            cumulant=sympy_text(family.cumulant(maths, s, arguments)),
        )
        return name

    def _compound(self, atom: RandomSum, loading: Floats, thetas: Floats) -> str:
        felt = atom.size.cumulants((thetas @ loading)[:, None])[0]
        terms, draws = float(atom.count.cumulants(felt[..., None])[1].max()), self._draws
        if not terms < _MOST_TERMS:
            raise NotApplicable(
                f"a Compound has more than {_MOST_TERMS:,.0f} terms, which the file would draw one by one"
            )
        count = self._term(Term(atom.count, np.ones((1, 1))), felt)
        self._draws *= max(terms, 1.0)
        size, self._draws = self._term(Term(atom.size, loading), thetas), draws
        return self._called("compound", f"lambda theta: {count}", size)

    def _listed(self, points: Points, loading: Floats, thetas: Floats) -> str:
        values, logs = loading @ points.values[0], points.logs[0]
        tilted = thetas @ values + logs
        kept = (tilted - tilted.max(axis=1, keepdims=True)).max(axis=0) > _LOG_NEVER
        chances = np.exp(logs[kept])
        spelt = f"np.log({array_text(chances, 13)})" if chances.min() > 1e-300 else array_text(logs[kept])
        return self._called("listed", "theta", f"values={array_text(values.T[kept])}", f"log_chances={spelt}")

    def _curve(self, atom: OfContinuous, loading: Floats, thetas: Floats) -> str:
        base = atom.curve.base
        if isinstance(base, NamedBase):
            density = density_of(base.family, Named(base.name, tuple(map(number, base.arguments)))).formula
        else:
            density = base.law.formula
        log_density = (
            density.operands[0] if isinstance(density, Op) and density.name == "exp" else apply("log", density)
        )
        place, spelt = _place(*base.bounds)
        if not _grid_error(atom, place, log_density, thetas @ loading) * self._draws < _MOST_BIAS:
            raise NotApplicable(f"the file's grid is too coarse for {atom.name}, and would bias the value")
        sums = (add(*map(mul, map(number, row), atom.curve.formulas)) for row in loading.tolist())
        values = ", ".join(numpy_text(total) + " + 0 * x" * (not uses(total, Variable)) for total in sums)
        self._defined("curve", span=str(_SPAN), cells=f"2**{_CELLS.bit_length() - 1}")
        parts = f"place=lambda v: {spelt}, log_density=lambda x: {numpy_text(log_density)}, values=lambda x: [{values}]"
        return f"curve(theta, {parts})"

    def _called(self, name: str, *arguments: str) -> str:
        return f"{self._defined(name)}({', '.join(arguments)})"

    def _defined(self, name: str, **formulas: str) -> str:
        self._functions[name] = Template(self._library[name]).substitute(formulas)
        return name


def _is_discrete(atom: Atom, tilts: Floats) -> bool:
    return all(atom.lattice(axis) is not None for axis in np.eye(tilts.shape[1]))


def _place(low: float, high: float) -> tuple[Callable[[Floats], Floats], str]:
    """A map of the line onto a law's range that crowds toward its ends, and the same in the file's words."""
    start, end = f"{array_text(low)} + " * bool(low), array_text(high)
    if np.isfinite(high - low):
        return lambda v: low + (high - low) * expit(v), f"{start}{array_text(high - low)} * special.expit(v)"
    if np.isfinite(low):
        return lambda v: low + np.exp(v), f"{start}np.exp(v)"
    if np.isfinite(high):
        return lambda v: high - np.exp(-v), f"{end} - np.exp(-v)"
    return np.sinh, "np.sinh(v)"


def _grid_error(atom: OfContinuous, place: Callable[[Floats], Floats], log_density: Expr, tilts: Floats) -> float:
    """In one draw: that of the cumulant, and that of drawing evenly in a cell where the density is not even."""
    edges = place(np.sinh(np.linspace(-_SPAN, _SPAN, _CELLS + 1)))
    x = (edges[:-1] + edges[1:]) / 2
    with np.errstate(all="ignore"):
        density = evaluate(log_density, Frame(variable=x)) + 0 * x
        logs = density + np.log(np.diff(edges)) + tilts @ atom.curve.values(x)
        uneven = np.fmin(np.gradient(density) ** 2, 1.0) / 12
        logs[~np.isfinite(logs)] = -np.inf
        missed = np.abs(logsumexp(logs, axis=1) - atom.cumulants(tilts[:, None])[0][:, 0])
        return float((missed + softmax(logs, axis=1) @ uneven).max())
