"""Mutants that still lower go through `check`, `explain` and a short `run`. `FUZZ_ROUNDS` sets how many are tried."""

import json
import os
import random
import re
import time
from contextlib import suppress
from importlib import resources

import pytest

import lundberg
from lundberg.api.errors import ModelError, Refused, TimeLimit
from lundberg.compiler.plan import Budget

FILES = sorted((f for f in resources.files("lundberg.examples").iterdir() if f.name.endswith(".rare")), key=str)
TEXTS = [re.sub("#.*", "", text) for f in FILES if "csv(" not in (text := f.read_text(encoding="utf-8"))]
NUMBERS = ["0", "-1", "2", "0.5", "0.999999", "1e-9", "1e9"]
LAWS = [
    "0", "Normal(mean=-1, sd=2)", "Normal(sd=1)^2", "Normal(sd=1) * Normal(sd=1)", "Lomax(shape=2.5, scale=1)",
    "StudentT(df=1)", "Poisson(mean=1)", "floor(Exponential(mean=1))", "Gamma(shape=0.01, rate=1)",
    "Compound(count=Poisson(mean=1), size=Exponential(mean=1))", "Gumbel(scale=1)", "sin(Normal(sd=1))",
    "Truncated(law=Poisson(mean=1), low=1)", "GeneralizedPareto(shape=-0.5, scale=1)",
]  # fmt: skip
QUESTIONS = [
    r"P(\1 at 7)",
    r"P(ever \1 during 3..9)",
    r"E(t given ever \1)",
    r"P(ever not (\1))",
    r"P(\1 before t > 9)",
]
# What is replaced, and by what. Each keeps the syntax, so that most mutants get past the lowering.
MUTATIONS = [
    (r"(?<![\w.])\d+\.?\d*(?![\w.])", NUMBERS),
    (r" (<=|>=|<|>|==) ", [" < ", " > ", " == ", " != "]),
    (r" [-+*/] ", [" + ", " - ", " * ", " / "]),
    (r" [-+]= ", [" += ", " -= "]),
    (r"\b[A-Z][a-z]\w+\([^()]*\)", LAWS),
    (r"P\(ever ([^,\n]*)\)", QUESTIONS),
    (r"\b(\w+)(?= [<>])", [r"abs(\1)", r"\1^3", r"\1 / t", r"\1 - t", r"floor(\1)"]),
    (r"(?m)^(drift|rate|step|when|noise).*$", ["", r"\g<0>\n\g<0>"]),
]


def mutant(rng):
    text = rng.choice(TEXTS)
    for pattern, replacements in rng.choices(MUTATIONS, k=rng.randint(1, 3)):
        if found := list(re.finditer(pattern, text)):
            place = rng.choice(found)
            text = text[: place.start()] + place.expand(rng.choice(replacements)) + text[place.end() :]
    return text


@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_ROUNDS", 12))))
def test_a_mutant_is_answered_or_refused(seed, monkeypatch):
    monkeypatch.setattr(Budget, "of_seconds", lambda _: Budget(deadline=time.monotonic() + 0.2))
    rng, model = random.Random(seed), None
    while model is None:
        with suppress(ModelError):
            model = lundberg.loads(mutant(rng))
    print(model.source.text)
    query = rng.choice(model.queries)
    with suppress(ModelError):  # a fault that only a path or a listing of the states shows
        checks = model.check(query)
        assert checks and not re.search(r"\bnan\b", str(checks))
        explanation = model.explain(query, tilt=[0.1] * len(model.program.process.walks) or None)
        assert json.dumps(explanation.to_json(), allow_nan=False) and not re.search(r"\bnan\b", explanation.to_latex())
        with suppress(Refused, TimeLimit):
            value = model.run(query, paths=200, max_seconds=0.2, seed=1, jobs=1).value
            assert value >= 0 or not model.program.is_probability(query)
