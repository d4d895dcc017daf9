"""The search and the sampler take K(θ) in numbers. Here that is held against the formula that `explain` prints."""

from unicodedata import normalize

import numpy as np
import pytest
import sympy
from law_cases import CASES, FORMULAS, NAMED
from scipy import integrate, special, stats
from support import program
from sympy.core.function import AppliedUndef

import lundberg
from lundberg.api.gallery import shipped
from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.derivation.transform import transform_of
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.laws.maths import NUMPY

FUNCTIONS = {"min": np.minimum, "max": np.maximum, "Φ": special.ndtr}
MARGINS = {
    "is the quantile of Exponential(rate=3)": stats.expon(scale=1 / 3).ppf,
    "is the quantile of Lomax(shape=3, scale=2)": stats.lomax(3, scale=2).ppf,
    "is the quantile of Gamma(shape=2.5, rate=2)": stats.gamma(2.5, scale=0.5).ppf,
    "is the quantile of Gumbel(loc=0, scale=1)": stats.gumbel_r().ppf,
    "is the cdf of StudentT(df=4, loc=0, scale=1)": stats.t(4).cdf,
}
MORE_BREAKS = {"floor": range(20), "indicator": [3], "narrow window": [0.2995, 0.3005], "triangle density": [-1, 0, 1]}
TILTED_EXAMPLES = """arma capital_review claims_data cramer_lundberg fluid_four_states fluid_sources gaussian_orthant
    gaussian_sum gaussian_union markov_mean mixed_claims own_density perturbed regime_norm regimes reinsured
    renewal_claims sequential_test sequential_trial""".split()  # noqa: SIM905


def in_numbers(transform, theta, breaks=(), density=None):
    """The printed K(θ), with each mean in it taken by SciPy."""
    symbols, x = transform.symbols, sympy.Symbol(transform.symbols.writer.variable)
    named = [drawing for drawing, _ in symbols._means if hasattr(drawing.law, "family")]
    functions = FUNCTIONS | {
        normalize("NFKC", letter): MARGINS[text] for text, letter in symbols.legend.items() if text in MARGINS
    }

    def function_of(formula):
        meant = {}
        for symbol in formula.free_symbols - {x}:
            if symbol.name.startswith("1{"):
                meant[symbol] = sympy.Piecewise((1, sympy.sympify(symbol.name[2:-1])), (0, True))
            else:
                meant[symbol] = sympy.Function("density")(x) if symbol.name.startswith("f") else x
        plain = formula.xreplace(meant).replace(
            lambda part: isinstance(part, AppliedUndef), lambda f: sympy.Function(normalize("NFKC", f.name))(*f.args)
        )
        return sympy.lambdify(x, plain, [functions | {"density": named_density}, "numpy"])

    def named_density(x):
        law = named[0].law
        return np.exp(FAMILIES[law.family].log_density(NUMPY, x, [float(evaluate(a, Frame())) for a in law.arguments]))

    def integral(function, low, high):
        edges = np.unique(np.clip([low, high, 0, 1, *breaks], low, high))
        found = integrate.tanhsinh(lambda x: np.nan_to_num(function(x), posinf=0), edges[:-1], edges[1:], minlevel=7)
        return found.integral.sum()

    def mean(formula):
        function = function_of(formula)
        if (listed := outcomes(named[0], Frame(), 1)) is None:
            return integral(lambda x: function(x) * density(x), 0, np.inf)
        return function(listed[1][0]) @ listed[2]

    matrix = transform.matrix.xreplace(symbols.values | dict(zip(transform.theta, theta, strict=False)))
    with np.errstate(all="ignore"):
        means = {call: mean(call.args[0]) for call in matrix.atoms(sympy.Function("E"))}
        for part in matrix.atoms(sympy.Integral):
            means[part] = integral(function_of(part.function), *map(float, part.limits[0][1:]))
    return np.array(matrix.xreplace(means).tolist(), dtype=float)


def assert_one_kernel(model, query, thetas, **hints):
    kernel = problem_of(model, query, Budget()).kernel
    transform = transform_of(Subject(model, lambda plan: None), kernel)
    for theta in thetas:
        logs, diagonal = Cumulant(kernel).transform(theta)
        used = np.diag(diagonal * kernel.continuous)
        np.add.at(used, (kernel.graph.source, kernel.graph.destination), np.exp(logs))
        assert in_numbers(transform, theta, **hints) == pytest.approx(used, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", [name for name, case in NAMED.items() if case.tilts])
def test_every_law(name):
    case = CASES[name]
    model = program(f"time discrete\n{case.head}\nwalk S = 0\nstep: {case.text}\nquery q = P(ever S > 5)")
    theta = np.array([np.clip(min(case.tilts), -1, 0.1 if name != "truncated far out" else 1)])
    breaks = MORE_BREAKS.get(name, case.breaks)
    assert_one_kernel(model, "q", [theta], breaks=breaks, density=lambda x: np.exp(case.law.logpdf(x)))


def test_every_formula_of_a_law():
    for name in FORMULAS:
        test_every_law(name)


@pytest.mark.parametrize("name", TILTED_EXAMPLES)
def test_every_tilted_example(name, monkeypatch):
    monkeypatch.setattr("lundberg.compiler.derivation.transform._FEW_STATES", 25)
    model = lundberg.load(shipped()[name]).program
    query = next(iter(model.queries))
    problem = problem_of(model, query, Budget())
    walks = len(model.process.walks)
    theta = problem.kernel.lifted(np.linspace(0.3, -0.1, walks) / problem.kernel.spreads[:walks].clip(1))
    assert_one_kernel(model, query, [theta, -theta], breaks=[10])


@pytest.mark.parametrize(
    "step",
    [
        "z ~ MvNormal(cov=identity(3)); S += [dot(w, z * z), z[0]]",
        "z ~ MvNormal(mean=[1, 0], cov=[[1, 0.5], [0.5, 2]]); S += [z[0] * z[1], z[1]^2 - z[0]]",
        "z ~ MvNormal(cov=identity(5) + 0.2); S[0] += sum(z) + dot(z, z) - z[0] * z[4]",
        "x ~ Normal(mean=1, sd=w[0]); y ~ Normal(mean=x / 2, sd=1); S += [x * y, (x - y)^2]",
        "S += Compound(count=Poisson(mean=2), size=[Normal(sd=1) * Normal(sd=2), 1])",
    ],
    ids=["weights", "two walks", "dense", "a random mean", "compound"],
)
def test_quadratic_forms_have_closed_formulas(step):
    model = program(
        f"time discrete | param w = [2, 1, -3] | walk S = [0, 0] | step: {step} | query q = P(ever S[0] > 5)"
    )
    transform = transform_of(Subject(model, lambda plan: None), problem_of(model, "q", Budget()).kernel)
    assert not transform.symbols.legend
    assert_one_kernel(model, "q", [np.array([0.03, -0.2])])


def test_a_polynomial_density_has_a_closed_formula():
    text = str(lundberg.load("own_density").explain("ruin"))
    assert "Λ(θ) = K(θ) = 0.6·θ + (6/θ^2 + 12/θ^3)·exp(-θ) + 6/θ^2 - 1 - 12/θ^3" in text
