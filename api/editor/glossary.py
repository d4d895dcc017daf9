"""What an editor says about the language's own words."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.lowering.calls import BUILT_LAWS
from lundberg.compiler.lowering.functions import FUNCTIONS
from lundberg.compiler.lowering.of_laws import OF_LAWS

_LAWS = {
    "Normal": "The normal law with that mean and standard deviation.",
    "MvNormal": "A normal vector with that mean and covariance matrix.",
    "Exponential": "P(X > x) = exp(−rate · x), with the mean 1 / rate.",
    "Gamma": "The density is proportional to x^(shape − 1) · exp(−rate · x). The mean is shape / rate.",
    "Uniform": "Every value from low to high is equally likely.",
    "Laplace": "The density is proportional to exp(−|x − loc| / scale). The variance is 2 · scale².",
    "InverseGaussian": "The time at which a Brownian motion with drift passes a level. The variance is mean³ / shape.",
    "Beta": "From 0 to 1, with a density proportional to x^(a − 1) · (1 − x)^(b − 1). The mean is a / (a + b).",
    "Gumbel": "The law of maxima: P(X ≤ x) = exp(−exp(−(x − loc) / scale)).",
    "PhaseType": "The time until a chain leaves its phases. It starts by `start`, and `rates` is its generator.",
    "Bernoulli": "1 with the probability p, else 0.",
    "Binomial": "The successes in n trials, each with the probability p.",
    "Poisson": "P(X = k) = exp(−mean) · mean^k / k!.",
    "Geometric": "The failures before the first success, from 0.",
    "NegativeBinomial": "The failures before success n, which need not be whole. The mean is n · (1 − p) / p.",
    "Discrete": "Each of the values with its probability.",
    "Empirical": "Each entry of a vector, or each row of a matrix, is equally likely.",
    "Pareto": "P(X > x) = (x / scale)^−shape, from scale up. Heavy-tailed.",
    "Lomax": "P(X > x) = (1 + x / scale)^−shape, from 0 up. The mean is scale / (shape − 1). Heavy-tailed.",
    "GeneralizedPareto": "P(X > x) = (1 + shape · (x − loc) / scale)^(−1 / shape). Heavy-tailed for shape > 0.",
    "LogNormal": "log X is normal with the mean mu and the deviation sigma. The mean is exp(mu + sigma² / 2).",
    "Weibull": "P(X > x) = exp(−(x / scale)^shape). Heavy-tailed for shape < 1.",
    "StudentT": "loc + scale · T, where T has df degrees of freedom. Heavy-tailed on both sides.",
    "MvStudentT": "A normal vector with the covariance `shape`, times one random scale with df degrees of freedom.",
    "Mixture": "One of the laws, chosen by the weights.",
    "Compound": "The sum of `count` independent draws of `size`.",
    "Truncated": "The law, given that it lies from low to high.",
}
_KEYWORDS = {
    "time": ("time continuous", "How time passes: `continuous` or `discrete`."),
    "param": ("param u = 100", "A constant that can be set, swept or solved for."),
    "let": ("let total = a + b", "A name for a formula."),
    "law": ("law Claim = Gamma(shape=2, rate=2)", "A name for a law. Each mention is a new draw."),
    "state": ("state q in 0..inf = 0", "A variable that steers the process: whole, labelled or `real`."),
    "start": ("start stationary", "States without a start take their stationary law."),
    "walk": ("walk U = u", "A real number that adds up what happens. With a range, it is held in it."),
    "transitions": ("transitions x = M", "Moves a state by a matrix of probabilities or rates."),
    "for": ("for i in 0..n - 1 RULE", "The rule once for each whole i, ends included."),
    "when": ("when q > 0 RULE", "The rule holds only under this condition."),
    "rate": ("rate 2: q -= 1", "A jump that comes at this rate, in continuous time."),
    "prob": ("prob 0.3: q += 1", "One of the ways a step can go. `prob rest` takes what is left."),
    "step": ("step: S += Normal(sd=1)", "Runs in every step of discrete time."),
    "drift": ("drift U = c", "The walk's change in a unit of time, between jumps."),
    "noise": ("noise U = sigma^2", "The variance of the walk's Brownian noise in a unit of time."),
    "target": ("target down = sum(x) >= 4", "A name for a condition."),
    "query": ("query ruin = P(ever U < 0)", "A question, or a formula in earlier ones."),
    "ever": ("P(ever A)", "At some time."),
    "within": ("P(ever A within T)", "No later than the time T."),
    "during": ("P(ever A during T1..T2)", "At some time in this window."),
    "before": ("P(A before B)", "No later than B first holds."),
    "at": ("P(A at T)", "At the time T. `at inf` asks for the long run."),
    "given": ("E(t given ever A)", "The mean at the hit, over the paths that hit."),
    "P": ("P(ever A)", "A probability."),
    "E": ("E(V given ever A)", "A mean."),
    "decay": ("decay(q, p)", "The rate at which the query q falls as the param p grows."),
    "exponent": ("exponent(A)", "The λ in P(no hit by t) ≈ C · exp(−λt)."),
    "solve": ("solve(q == 1e-6, p)", "The value of the param p at which the query q has that level."),
    "elasticity": ("elasticity(q, p)", "The per cent by which the query q changes for one per cent of p."),
}


@dataclass(frozen=True)
class Entry:
    kind: Literal["law", "function", "keyword"]
    forms: tuple[str, ...]
    meaning: str = ""
    arguments: tuple[tuple[str, ...], ...] = ()  # the names of each named argument
    needed: tuple[str, ...] = ()  # one name for each that has no default


@cache
def glossary() -> dict[str, Entry]:
    entries = {name: Entry("keyword", (form,), meaning) for name, (form, meaning) in _KEYWORDS.items()}
    forms = {name: function.form for name, function in FUNCTIONS.items()} | OF_LAWS
    entries |= {name: Entry("function", (form,)) for name, form in forms.items()}
    options = tuple((name,) for name in ("column", "columns", "sheet", "decimal", "delimiter"))
    entries["csv"] = Entry("function", ('csv("claims.csv", column="Loss")',), "Numbers from a file.", options)
    for name, family in FAMILIES.items():
        arguments = tuple(tuple(filter(None, (each.name, each.reciprocal))) for each in family.parameters)
        needed = tuple(each.name for each in family.parameters if each.default is None)
        entries[name] = Entry("law", family.forms, _LAWS[name], arguments, needed)
    for name, names in BUILT_LAWS.items():
        form = f"{name}({', '.join(f'{each}=...' for each in names)})"
        entries[name] = Entry("law", (form,), _LAWS[name], tuple((each,) for each in names), names)
    return entries
