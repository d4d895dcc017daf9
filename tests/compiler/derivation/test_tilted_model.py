"""The printed model is simulated by the plain interpreter, which shares nothing with the cumulant behind the drift."""

import math
from importlib import resources

import numpy as np
import pytest
import sympy
from support import assert_agrees, load
from sympy.core.function import AppliedUndef

import lundberg
from lundberg.compiler.additive.kernel import kernel_of
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.derivation.transform import transform_of
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget

_INSURER = (
    "time continuous\nparam u = 20\n{head}\nwalk U = u\ndrift U = {c}\nrate 1: U -= {claim}\nquery q = P(ever U < 0)"
)


def insurer(claim, c=2, head=""):
    return _INSURER.format(claim=claim, c=c, head=head)


def walk(step, head=""):
    return f"time discrete\n{head}\nwalk S = 0\nstep: {step}\nquery q = P(ever S > 20)"


# Between them these use each way of writing a move.
MODELS = {
    "uniform": insurer("Uniform(low=0, high=2)"),
    "inverse gaussian": insurer("InverseGaussian(mean=1, shape=4)"),
    "phase type": insurer("PhaseType(start=[0.4, 0.6], rates=[[-3, 1], [0.5, -1]])"),
    "weibull": insurer("Weibull(shape=2, scale=1)"),
    "compound": insurer("Compound(count=Poisson(mean=2), size=Gamma(shape=a, scale=0.2))", head="param a = 2.5"),
    "compound of mixtures": insurer(
        "Compound(count=NegativeBinomial(n=2, p=0.6), size=Mixture(weights=[w, 1 - w], laws=[1, Exponential(rate=4)]))",
        head="param w = 0.25",
    ),
    "empirical": insurer("Empirical(data=x)", c=3, head=f"param x = {[0.1 * i for i in range(1, 40)]}"),
    "capped count": insurer("min(Poisson(mean=1), 3)"),
    "layer": insurer("min(max(LogNormal(mu=0, sigma=1) - 1, 0), 5)"),
    "chance of a claim": insurer("Bernoulli(p=0.3) * Exponential(mean=2)"),
    "laplace": walk("S += Laplace(loc=-1, scale=1)"),
    "capped student": walk("S += min(max(StudentT(df=3), -4), 4) - 1"),
    "counts": walk("S += Binomial(n=5, p=0.2) + Geometric(p=0.7) - 3"),
    "random mean": walk("m ~ Normal(mean=-1, sd=0.5); S += Normal(mean=m, sd=1) + m"),
    "product": walk("x ~ Normal(sd=1); S += x * Normal(mean=-x / 2, sd=1) - 1"),
    "shared coin": walk("z ~ Bernoulli(p=0.2); S += (Exponential(rate=1) if z == 1 else -1) + z"),
    "heavy the other way": walk("S += 1.2 - Pareto(shape=3, scale=1)"),
    "simple walk": """time discrete
        param p = 0.3, b = 10
        walk S = 0
        prob p: S += 1
        prob rest: S -= 1
        query q = P(ever S >= b)""",
    "on and off": """time continuous
        param up = 1, down = 3, peak = 2, c = 1, b = 10
        state x in {off, on}
        transitions x = [[-up, up], [down, -down]]
        start stationary
        walk W = 0
        drift W = peak * x - c
        query q = P(ever W > b)""",
    "every stage": """time discrete
        param sd = [1, 2]
        state x in {low, high} = low, k in 0..2 = 0
        transitions x = [[0.9, 0.1], [0.4, 0.6]]
        walk S = 0
        when k < 2 prob 0.2 + 0.3 * x: k += 1; S += 1
        when k > 0 prob 0.3: k -= 1
        prob rest: skip
        when k == 2 step: S += Exponential(rate=2)
        step: S += Normal(mean=-1, sd=sd[x])
        query q = P(ever S > 30)""",
    "drawn states": """time discrete
        state a in 0..1 = 0, b in 0..1 = 0
        walk S = 0
        step: old ~ a; a = Bernoulli(p=0.2 + 0.5 * b); b = old; S += a + b - 1
        query q = P(ever S > 10)""",
    "batches": """time continuous
        state q in 0..7 = 0
        walk W = 0
        rate 1: q = min(q + Poisson(mean=1), 7)
        rate q: q -= 1; W += Exponential(mean=1)
        drift W = -2
        query full = P(ever W > 30)""",
    "correlated noise": """time continuous
        state x in 0..1 = 0
        rate 1: x = 1 - x
        walk S = [0, 0]
        drift S = [-1, -1 - x]
        when x == 1 noise S = MvNormal(cov=[[1, 0.5], [0.5, 2]])
        rate 0.5: S += Mixture(weights=[0.5, 0.5], laws=[[1, 0], MvNormal(mean=[0, 1], cov=identity(2))])
        query q = P(ever S[0] + S[1] > 15)""",
    "one draw for two": """time continuous
        walk A = 10, B = 10
        drift A = 1, B = 1
        rate 1: z ~ Mixture(weights=[0.5, 0.5], laws=[Exponential(rate=1), 2]); A -= 0.3 * z; B -= 0.6 * z
        query q = P(ever A < 0 or B < 0)""",
    "switching autoregression": """time discrete
        state x in 0..1 = 0, y in real = 0
        transitions x = [[0.9, 0.1], [0.5, 0.5]]
        walk S = 0
        step: y = 0.5 * y + Normal(mean=x, sd=1)
        step: S += y - 1
        query q = P(ever S > 40)""",
    "moving boundary": """time discrete
        param b = 10
        walk S = 0
        step: S += Normal(mean=0, sd=1)
        query q = P(ever S > b + t / 2)""",
    "names": """time continuous
        param λ = 1, θ = 0.25, Prämie_1 = 2, 保险 = 20, x = 1, hit = 0
        state état_ in {été, hiver_dur} = été
        transitions état_ = [[-λ, λ], [θ, -θ]]
        walk Kapital_ß = 保险
        drift Kapital_ß = Prämie_1
        law Schaden = density 2 * z for z in 0..1
        rate λ + état_: Kapital_ß -= x * Schaden
        query руина_1 = P(ever Kapital_ß < hit)""",
}
EXAMPLES = {f.name: f for f in resources.files("lundberg.examples").iterdir() if f.name.endswith(".rare")}
MOVES = 250


def assert_reproduces_the_drift(explanation, folder):
    walks, text = explanation.derivation.walks, explanation.tilted_model
    path = folder / "tilted.rare"
    path.write_text(text, encoding="utf-8")
    tilted = lundberg.load(path)
    assert tilted.run(method="plain", paths=1000, seed=1, jobs=1).value > 1e-3  # the event is rare no more

    process = tilted.program.process
    weights, start = 1 + np.arange(len(walks)), np.array([float(walk.start.value) for walk in process.walks])
    time = math.ceil(MOVES / kernel_of(process).pace)
    total = " + ".join(f"{weight} * {walk}" for weight, walk in zip(weights, walks, strict=True))
    query = f"query speed = E(({total} - {weights @ start}) / {time} given t >= 0 at {time})"
    path.write_text(text + query, encoding="utf-8")
    speed = lundberg.load(path).run("speed", method="plain", paths=200, seed=1, jobs=1)
    assert_agrees(speed, weights @ explanation.drift)


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_move(name, tmp_path):
    assert_reproduces_the_drift(load(MODELS[name]).explain(), tmp_path)


def test_the_formula_for_the_cumulant_has_its_value():
    """Wherever K(θ) is free of integrals, at a tilt short of the model's own."""
    compared = 0
    for name, text in MODELS.items():
        model = load(text)
        problem = problem_of(model.program, model.queries[0], Budget())
        subject = Subject(model.program, lambda plan: None)
        transform, theta = transform_of(subject, problem.kernel), 0.7 * problem.aims.each[0].tilt.theta
        if transform.matrix is None or transform.matrix.has(sympy.Integral, AppliedUndef):
            continue
        values = transform.symbols.values | dict(zip(transform.theta, theta[0], strict=False))
        root = np.linalg.eigvals(np.array(transform.matrix.xreplace(values).tolist(), dtype=float)).real.max()
        cumulant = root if problem.process.continuous else math.log(root)
        assert cumulant == pytest.approx(problem.aims.cumulant.at(theta).value[0], rel=1e-7), name
        compared += 1
    assert compared >= 15


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_each_light_tailed_example(name, tmp_path):
    model = lundberg.load(EXAMPLES[name])
    if not model.program.process.walks:
        assert model.explain(model.queries[0]).tilted_model is None
        return
    for data in resources.files("lundberg.examples").iterdir():
        if data.name.endswith(".csv"):
            (tmp_path / data.name).write_bytes(data.read_bytes())
    explanation = model.explain(model.queries[0])
    untilted = "big-jump: " in str(explanation) or explanation.derivation.method == "factors"
    if untilted or name == "flood_defence.rare":  # a copula has no derived cumulant
        assert explanation.tilted_model is None
    else:
        assert_reproduces_the_drift(explanation, tmp_path)


def test_the_textbook_insurer_reads_as_in_the_textbook():
    """With the adjustment coefficient R = 1 − 1/c, claims come at the rate c and have the mean c."""
    text = load(insurer("Exponential(mean=1)", c=1.25)).explain().tilted_model
    assert "rate 1.25: U -= Exponential(rate=0.8)" in text.splitlines()


def test_weights_beyond_doubles_are_not_written():
    head = "state x in 0..1 = 1 | transitions x = [[1, 0], [0.5, 0.5]]"
    assert "beyond the range of doubles" in str(load(walk("S += Normal(mean=-1 - x, sd=1e-3)", head)).explain())


def test_a_model_that_cannot_be_written_says_why():
    explanation = load(walk("x = 1 - x; S += min(Exponential(rate=1 + x), 3) - 1", "state x in 0..1 = 0")).explain()
    assert explanation.tilt and explanation.tilted_model is None
    assert "It is not written out, because" in str(explanation)
