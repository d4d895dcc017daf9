"""Compiled files run in a process that cannot import Lundberg, agree with the truth, and pass ruff."""

import ast
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats
from support import load

import lundberg
from lundberg.cli.app import execute

# Reads the files' paths, and prints their estimates. An import of a module that is None in `sys.modules` fails.
RUNNER = """
import json, runpy, sys
sys.modules.update(dict.fromkeys(["lundberg", "sympy", "lark", "networkx", "mpmath"]))
print(json.dumps([runpy.run_path(path)["estimate"](int(sys.argv[1]), 1) for path in sys.argv[2:]]))
"""

PAPERS = {
    ("gaussian_orthant", "ruin"): 2.695367218e-18,
    ("fluid_sources", "overflow"): 5.949348753e-7,
    ("fluid_four_states", "overflow"): 6.620369731e-75,
    ("markov_mean", "outside"): 5.994189652e-7,
}
GALLERY = {
    ("cramer_lundberg", "ruin"): 0.8 * math.exp(-20),
    ("gaussian_sum", "outside"): stats.norm.sf(6) + stats.norm.sf(6.1),
    ("gaussian_union", "either"): 2.075434511e-7,
    ("mixed_claims", "ruin"): 24 / 35 * math.exp(-50),
    ("own_density", "ruin"): 7.626185624e-6,
    ("perturbed", "ruin"): 3.488855776e-7,
    ("regimes", "ruin"): 4.554349863e-5,
    ("reinsured", "ruin"): 4.731548888e-13,
    ("renewal_claims", "ruin"): 3.203875031e-5,
    ("sequential_test", "truncated"): 6.32022397e-6,
}


def total(step, condition, count=20):
    return f"time discrete | walk S = 0 | step: S += {step} | query p = P(S {condition} at {count})"


def beyond_a_difference(shape, level):
    """P(G − G' > level) for independent gammas."""
    return integrate.quad(lambda x: stats.gamma.pdf(x, shape) * stats.gamma.sf(level + x, shape), 0, 99, epsabs=0)[0]


COUNTS = np.arange(1, 400)
LAWS = {
    "gamma": (total("Gamma(shape=2, rate=3)", "> 30"), stats.gamma.sf(90, 40)),
    "lower tail": (total("Exponential(rate=1)", "< 2"), stats.gamma.cdf(2, 20)),
    "inverse Gaussian": (total("InverseGaussian(mean=1, shape=2)", "< 10"), stats.invgauss.cdf(10, 1 / 40, scale=800)),
    "tenths, above": (total("0.1 * Bernoulli(p=0.2)", "> 1.5"), stats.binom.sf(15, 20, 0.2)),
    "tenths, at least": (total("0.1 * Bernoulli(p=0.2)", ">= 1.5"), stats.binom.sf(14, 20, 0.2)),
    "binomial": (total("Binomial(n=50, p=0.1)", "> 170"), stats.binom.sf(170, 1000, 0.1)),
    "Poisson": (total("Poisson(mean=2)", "> 90"), stats.poisson.sf(90, 40)),
    "geometric": (total("Geometric(p=0.5)", "> 70"), stats.nbinom.sf(70, 20, 0.5)),
    "negative binomial": (total("NegativeBinomial(n=3, p=0.4)", "> 200"), stats.nbinom.sf(200, 60, 0.4)),
    "uniform": (total("Uniform(low=0, high=1)", "> 19"), 1 / math.factorial(20)),
    "Laplace": (total("Laplace(scale=1)", "> 40"), beyond_a_difference(20, 40)),
    "square": (total("Normal(sd=1)^2", "> 90"), stats.chi2.sf(90, 20)),
    "product": (total("Normal(sd=1) * Normal(sd=1)", "> 30"), beyond_a_difference(10, 30)),
    "sum of laws": (total("Gamma(shape=2, rate=1) + Exponential(rate=1) - 3", "> 60"), stats.gamma.sf(120, 60)),
    "formula": (total("Weibull(shape=2, scale=1)^2", "> 55"), stats.gamma.sf(55, 20)),
    "phase type": (total("PhaseType(start=[1, 0], rates=[[-1, 1], [0, -1]])", "> 90"), stats.gamma.sf(90, 40)),
    "listed": (total("Discrete(values=[-1, 2], probs=[0.8, 0.2])", ">= 25"), stats.binom.sf(14, 20, 0.2)),
    "mixture": (
        total("Mixture(weights=[0.7, 0.3], laws=[0, Exponential(rate=1)])", "> 30"),
        stats.binom.pmf(COUNTS, 20, 0.3) @ stats.gamma.sf(30, COUNTS),
    ),
    "compound": (
        total("Compound(count=Poisson(mean=2), size=Exponential(rate=1))", "> 110"),
        stats.poisson.pmf(COUNTS, 40) @ stats.gamma.sf(110, COUNTS),
    ),
}


def passage(level, drift, time):
    """Of a standard Brownian motion with a drift."""
    root = math.sqrt(time)
    mirrored = math.exp(2 * drift * level + special.log_ndtr(-(level + drift * time) / root))
    return stats.norm.sf((level - drift * time) / root) + mirrored


def switched_count(level, time):
    """P(N > level) for arrivals at the rate 1 or 3, from the joint chain of the state and the count."""
    rates = np.diag([1.0, 3.0])
    within = np.array([[-1.0, 1.0], [2.0, -2.0]]) - rates
    generator = np.kron(np.eye(level + 2), within) + np.kron(np.eye(level + 2, k=1), rates)
    generator[-2:] = 0
    return linalg.expm(generator * time)[0, -2:].sum()


ONE = "time continuous | walk X = 0 | drift X = -1 | noise X = Normal(sd=1) | query p ="
TWO = "time continuous | walk X = 0, Y = 0 | noise X = Normal(sd=1) | noise Y = Normal(sd=2) | query p ="
SWITCHED = (
    "time continuous | param r = [1, 3] | state x in 0..1 = 0 | transitions x = [[-1, 1], [2, -2]] | walk N = 0 | "
    "rate r[x]: N += 1 | query p ="
)
MOTIONS = {
    "ever": (f"{ONE} P(ever X > 8)", math.exp(-16)),
    "within": (f"{ONE} P(ever X > 8 within 5)", passage(8, -1, 5)),
    "at": (f"{ONE} P(X > 8 at 5)", stats.norm.sf(13 / math.sqrt(5))),
    "moving level": (f"{ONE} P(ever X > 4 + t / 2)", math.exp(-12)),
    "union": (f"{TWO} P(ever X > 5 or Y < -10.5 within 1)", passage(5, 0, 1) + passage(5.25, 0, 1)),
    "orthant at": (f"{TWO} P(X > 4 and Y > 6 at 1)", stats.norm.sf(4) * stats.norm.sf(3)),
    "chain at": (f"{SWITCHED} P(N > 45 at 10)", switched_count(45, 10)),
    "chain within": (f"{SWITCHED} P(ever N > 45 within 10)", switched_count(45, 10)),
}


def estimates(sources, folder, paths):
    files = [folder / f"estimator_{number}.py" for number in range(len(sources))]
    for file, source in zip(files, sources, strict=True):
        file.write_text(source, encoding="utf-8")
    for words in (["check"], ["format", "--check"]):
        subprocess.run([sys.executable, "-m", "ruff", *words, "--isolated", "--no-cache", *files], check=True)
    command = [sys.executable, "-I", "-W", "error::RuntimeWarning", "-c", RUNNER, str(paths), *files]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=folder).stdout)


def assert_all_agree(names, found, log_truths):
    for name, (log10, error), log_truth in zip(names, found, log_truths, strict=True):
        assert error < 0.1 and abs(math.expm1(log10 * math.log(10) - log_truth)) < 4 * error + 1e-6, name


@pytest.mark.parametrize("cases", [PAPERS, GALLERY], ids=["papers", "gallery"])
def test_the_examples(cases, tmp_path):
    sources = [lundberg.load(name).compile(query) for name, query in cases]
    assert all(len(source.splitlines()) <= 200 and "Λ(θ)" in ast.get_docstring(ast.parse(source)) for source in sources)
    assert_all_agree(cases, estimates(sources, tmp_path, 10_000), map(math.log, cases.values()))


@pytest.mark.parametrize("cases", [LAWS, MOTIONS], ids=["laws", "motions"])
def test_each_part_of_the_template(cases, tmp_path):
    sources = [load(text).compile() for text, _ in cases.values()]
    logs = [math.log(truth) for _, truth in cases.values()]
    assert_all_agree(cases, estimates(sources, tmp_path, 40_000), logs)


def test_a_value_below_the_range_of_doubles(tmp_path):
    source = load(total("Normal(sd=1)", "> 100", 4)).compile()
    assert_all_agree(["1e-545"], estimates([source], tmp_path, 40_000), [stats.norm.logsf(50)])


def code_of(source):
    return ast.dump(ast.Module(ast.parse(source).body[1:], []))


def test_names_comments_and_paths_stay_text(tmp_path):
    """They change the docstring and nothing else, even where they are the file's own names or look like Python."""
    comment = '# """; print(1) \\N{x} $data «chain|x» \u202e coding: utf-7 """"\\'
    model = "time discrete\nparam rng = 30\nwalk np = 0\nstep: np += Normal(sd=1)\nquery hits = P(np > rng at 25)"
    path = tmp_path / ("odd 'name' $laws {0}" + '"""\nprint(2)\\' * (sys.platform != "win32") + ".rare")
    path.write_text(f"{comment}\n{model}", encoding="utf-8")
    source = lundberg.load(path).compile()
    assert code_of(source) == code_of(load(total("Normal(sd=1)", "> 30", 25)).compile())
    assert '"""; print(1) \\N{x} $data «chain|x»' in ast.get_docstring(ast.parse(source))
    assert "\u202e" not in source and str(tmp_path) not in source
    assert_all_agree(["odd"], estimates([source], tmp_path, 4000), [stats.norm.logsf(6)])


@pytest.mark.parametrize(
    ("name", "query", "cause"),
    [
        ("arma", "ruin", "`y` is a real state"),
        ("cramer_lundberg", "deficit", "it is a mean"),
        ("cramer_lundberg", "capital", "a `solve`"),
        ("gaussian_union", "each", "several targets"),
        ("pareto_claims", "ruin", "Lomax toward the target is heavy"),
        ("regime_norm", "crossing", "curved"),
        ("sequential_test", "error", "a `before`"),
    ],
)
def test_refusals_name_the_cause(name, query, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        lundberg.load(name).compile(query)


def test_a_tilt_between_two_routes_is_refused():
    with pytest.raises(lundberg.Refused, match="unsound"):
        load(total("Normal(sd=1) + 60 * Bernoulli(p=1e-11)", "> 30", 25)).compile()


def test_the_command_writes_a_script(tmp_path, capsysbinary):
    words, file = ["compile", "cramer_lundberg", "--query", "ruin", "--set", "u=10"], tmp_path / "ruin.py"
    assert execute([*words, "-o", str(file)]) == 0 and execute(words) == 0
    assert capsysbinary.readouterr().out == file.read_bytes()
    printed = subprocess.run([sys.executable, "-I", file, "--paths", "1e4"], check=True, stdout=subprocess.PIPE).stdout
    assert float(printed.split()[0]) == pytest.approx(0.8 * math.exp(-2), rel=0.01)
