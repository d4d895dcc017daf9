import json
import re

import pytest
from support import load

from lundberg.cli.app import execute
from lundberg.compiler.plan import Budget


def insurer(claim="Exponential(mean=1)", c=2, u=20, query="P(ever U < 0)"):
    return f"time continuous | walk U = {u} | drift U = {c} | rate 1: U -= {claim} | query q = {query}"


def walk(step="S += Normal(mean=-1, sd=1)", query="P(ever S > 20)", head="", walks="S = 0"):
    return f"time discrete | {head} | walk {walks} | step: {step} | query q = {query}"


def pair(query, a=-1, b=-1):
    return walk(f"A += Normal(mean={a}, sd=1); B += Normal(mean={b}, sd=1)", query, walks="A = 0, B = 0")


def switching(matrix, query="P(ever S > 20 within 10)"):
    head = f"state x in 0..{len(matrix) - 1} = 1 | transitions x = {matrix}"
    return walk("S += Normal(mean=-1 - x, sd=1)", query, head)


def autoregression(root, query="P(ever S > 20 within 10)"):
    return walk(f"y = {root} * y + Normal(sd=1); S += y - 1", query, "state y in real = 0")


def chain(query, top=9):
    return f"time discrete | state k in 0..9 = 0 | step: k = min(k + Bernoulli(p=0.5), {top}) | query q = {query}"


def queue(arrivals):
    rules = f"when k < 5 rate {arrivals}: k += 1 | when k > 0 rate 2: k -= 1"
    return f"time continuous | state k in 0..5 = 4 | {rules} | query q = P(k == 5 before k == 0)"


def coins(second):
    rules = f"prob 0.5: k = 1 - k | when k == 1 prob {second}: skip | when k == 0 prob 0.5: skip"
    return f"time discrete | state k in 0..1 = 0 | {rules} | query q = P(k == 1 at 3)"


SIMPLE = "S += 2 * Bernoulli(p=0.3) - 1"
BOUNDED = "S += Uniform(low=-2, high=1)"
BROWNIAN = "time continuous | walk X = 0 | drift X = -1 | noise X = Normal(sd=2) | query q = P(ever X > 30)"
TWINS = walk("z ~ Normal(mean=-1, sd=1); A += z; B += 2 * z", "P(ever A > 9)", walks="A = 0, B = 0")
DEFICIT = "E(-U given ever U < 0)"

# A check's name, a model, and words of the evidence. No line of these models fails.
HOLDS = [
    ("valid rules", queue("5 - k"), "no rate is negative"),
    ("valid rules", coins(0.5), "sum to 1"),
    ("irreducible", switching([[0.9, 0.1], [0.5, 0.5]]), "one class of 2 states"),
    ("period", switching([[0.9, 0.1], [0.5, 0.5]]), "aperiodic"),
    ("period", switching([[0, 1], [1, 0]]), "period 2"),
    ("start outside the target", walk(query="P(ever S > 0)"), "does not hold at time 0"),
    ("start outside the target", walk(query="P(ever S >= 0 during 50..inf)"), "before t = 50"),
    ("reachable", walk(BOUNDED, "P(ever S > 20 within 21)"), "reaches the target"),
    ("reachable", walk("S -= Exponential(mean=1)", "P(abs(S) > 50 at 5)"), "1 of the target's 2 pieces"),
    ("reachable", chain("P(ever k == 9 within 9)"), "was found"),
    ("reachable", chain("exponent(k == 9)"), "was found"),
    ("drift", insurer(c=1.01), "is 0.01, which leads away"),
    ("drift", insurer(c=0.5, query="P(ever U < 0 within 5)"), "the horizon ends paths"),
    ("drift", walk(query="P(S < -20 before S > 3)"), "`before` ends paths"),
    ("drift", walk("S += Normal(mean=1, sd=1)", "P(ever S > 10 + 2 * t)"), "leads away"),
    ("drift", pair("P(ever A > 10 and B > 15)", a=1), "leads away"),
    ("drift", pair("P(ever A > 10, ever B > 10)", a=1), "leads away"),
    ("drift", pair("P(ever (A - 20)^2 + B^2 < 25)", b=0), "meets no point of the target"),
    ("stable recursion", autoregression(0.5), "modulus 0.5"),
    ("tails", insurer("Exponential(mean=0.5)"), "finite for tilts of size below 2 "),
    ("tails", BROWNIAN, "light (Brownian noise)"),
    ("tails", walk(BOUNDED), "S is bounded"),
    ("tails", insurer("LogNormal(mu=0, sigma=1)"), "subexponential (LogNormal), so no tilt exists"),
    ("tails", insurer("Lomax(shape=3, scale=1)"), "regularly varying with index 3"),
    ("tails", walk("S += Normal(sd=1) - Lomax(shape=3, scale=1)"), "S is light (Normal)"),
    ("lattice", walk(SIMPLE), "S moves on a lattice of span 1,"),
    ("lattice", walk(SIMPLE, "P(S / t > 0.5 at 100)"), "S moves on a lattice of span 1,"),
    ("lattice", insurer("1"), "no walk"),
    ("covariance", pair("P(ever A + B > 10)"), "full rank 2"),
    ("covariance", TWINS, "rank 1 in 2"),
    ("covariance", insurer("Lomax(shape=1.8, scale=1)"), "infinite"),
    ("tilt exists", insurer(c=1.25), "θ = -0.2 lies inside"),
    ("tilt exists", insurer("InverseGaussian(mean=1, shape=0.2)", c=5), "θ = -0.1 lies on the edge"),
    # For Normal(-μ, 1) steps the hit of b comes at t = b / μ, with the exponent 2 μ b.
    ("dominating points", pair("P(ever A > 10 or B > 10)", b=-2), "[10, -20] at t = 10, with the exponent 20;"),
    ("dominating points", pair("P(ever A > 10 or B > 10)", b=-2), "for B > 10, [A, B] = [-5, 10] at t = 5"),
    ("dominating points", autoregression(0.5, "P(ever S > 20)"), "S = 20 at t = 20, with the exponent 10"),
    ("one tilt", pair("P(ever A > 10 or A + B > 100)"), "alone is efficient"),
    ("one tilt", pair("P(ever A > 10 or B > 11)"), "would not do"),
]

FAILS = [
    ("valid rules", queue("3 - k"), "negative (-1) when k = 4"),
    ("valid rules", coins(0.4), "0.9"),
    ("irreducible", switching([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]], "P(ever S > 0 within 3)"), "{x = 0}, {x = 2}"),
    ("start outside the target", walk(query="P(ever S >= 0)"), "inside the target"),
    ("reachable", walk(BOUNDED, "P(ever S > 20 within 20)"), "in time"),
    ("reachable", insurer("-Exponential(mean=1)"), "the probability is 0"),
    ("reachable", walk(query="P(S > 10 before S < 3)"), "holds at the start"),
    ("reachable", chain("P(ever k == 9)", top=5), "the probability is 0"),
    ("reachable", chain("exponent(k == 9)", top=5), "the exponent is 0"),
    ("drift", insurer(c=0.99), "is -0.01: the drift leads into the target"),
    ("drift", insurer(c=1), "without drift"),
    ("drift", insurer("Pareto(shape=0.8, scale=1)"), "infinite mean"),
    ("drift", pair("P(ever A > 10 or B > 10)", a=1), "leads into the target"),
    ("drift", pair("P(ever A^2 + B^2 > 100)"), "leads into the target"),
    ("drift", chain("P(ever k == 9)"), "a hit is certain"),
    ("stable recursion", autoregression(1, "P(ever S > 0 within 3)"), "modulus 1"),
    ("finite moments", insurer("Lomax(shape=1.8, scale=1)", query=DEFICIT), "this mean is infinite"),
]


def checks_of(model, method="auto"):
    return {check.name: check for check in load(model).check(method=method)}


def ids(cases):
    return [f"{name}-{place}" for place, (name, *_) in enumerate(cases)]


@pytest.mark.parametrize(("name", "model", "words"), HOLDS, ids=ids(HOLDS))
def test_a_sound_model_passes(name, model, words):
    checks = checks_of(model)
    assert checks[name].status == "holds" and words in checks[name].detail
    assert [check for check in checks.values() if check.status == "fails"] == []


@pytest.mark.parametrize(("name", "model", "words"), FAILS, ids=ids(FAILS))
def test_a_broken_assumption_fails_with_advice(name, model, words):
    check = checks_of(model)[name]
    assert check.status == "fails" and words in check.detail
    assert re.search(r"; \w", check.detail)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("drift", walk("S += Normal(mean=1, sd=1)", "P(ever 10 < S < 10.001)")),
        ("Markov additive", walk("S += Normal(mean=-0.1 * S, sd=1)", "P(ever S > 0 within 3)")),
    ],
)
def test_what_is_not_proved_is_unknown(name, model):
    assert checks_of(model)[name].status == "unknown"


def test_with_no_time_the_verdicts_are_unknown_and_nothing_is_raised(monkeypatch):
    monkeypatch.setattr(Budget, "of_seconds", lambda _: Budget(deadline=0))
    model = pair("P(ever A > 10 or B > 11)")
    assert checks_of(model)["method"].status == "unknown"
    assert load(model).explain(tilt=[2, 0]).derivation.rating.verdict == "not rated"


def test_a_finite_mean_has_no_complaint():
    assert "finite moments" not in checks_of(insurer("Lomax(shape=3.5, scale=1)", query=DEFICIT))


@pytest.mark.parametrize(
    ("claim", "fitting", "unfitting"),
    [("LogNormal(mu=0, sigma=1)", "big-jump", "tilt"), ("Uniform(low=0, high=2)", "tilt", "big-jump")],
)
def test_a_tail_fails_only_against_a_method_that_needs_otherwise(claim, fitting, unfitting):
    assert checks_of(insurer(claim), fitting)["method"].status == "holds"
    failed = [name for name, check in checks_of(insurer(claim), unfitting).items() if check.status == "fails"]
    assert failed == ["method"]


@pytest.mark.parametrize(
    ("model", "options", "of_check", "of_run"),
    [
        (insurer(), [], 0, 0),
        (insurer(c=0.5), [], 1, 0),
        (insurer("-1"), [], 1, 0),
        (insurer("LogNormal(mu=0, sigma=1)"), [], 0, 0),
        (insurer("LogNormal(mu=0, sigma=1)"), ["--method", "tilt"], 1, 1),
        (queue("3 - k"), [], 1, 2),
        (insurer("Exponential(2)"), [], 2, 2),
    ],
    ids=["sound", "certain", "unreachable", "heavy", "heavy tilted", "negative rate", "bad text"],
)
def test_exit_statuses(model, options, of_check, of_run, tmp_path, capsys):
    path = tmp_path / "model.rare"
    path.write_text(model.replace(" | ", "\n"))
    assert execute(["check", str(path), "--json", *options]) == of_check
    assert list(json.loads(capsys.readouterr().out)) == ["errors" if of_check == 2 else "checks"]
    assert execute(["run", str(path), "--paths", "1000", "--jobs", "1", "--seed", "1", *options]) == of_run
