import json
import math

import pytest
from sabotage import break_method
from support import load

import lundberg
from lundberg.api.queries.session import Progress
from lundberg.api.verification import poll
from lundberg.cli.app import execute
from lundberg.compiler.methods import evident
from lundberg.runtime.spec import OutOfTime

WALK = """
time discrete | param b = 5 | walk S = 0 | step: S += Normal(sd=1)
query far = P(S > b at 9)
query excess = E(S given S > b at 9)
query level = solve(far == 0.05, b)
query fall = decay(far, b)
"""
CHAIN = """
time continuous | state n in 0..3 = 0 | when n < 3 rate 1: n += 1 | when n > 0 rate 2: n -= 1
query full = P(ever n == 3 within 2)
query wait = exponent(n == 3)
"""
QUICK = {"seed": 1, "jobs": 1, "rel_error": 0.02, "max_seconds": math.inf}


@pytest.fixture
def only(monkeypatch):
    """Leaves out the methods that a test does not need, as splitting's pilots are slow."""

    def only(*names):
        monkeypatch.setattr(poll, "METHODS", [method for method in poll.METHODS if method.name in names])

    return only


def counted(verification):
    return [opinion.method for opinion in verification.opinions if not opinion.flaw]


@pytest.mark.parametrize(
    ("model", "query", "methods"),
    [
        (WALK, "far", ["tilt", "plain"]),
        (WALK, "excess", ["tilt", "plain"]),
        (WALK, "level", ["tilt", "plain"]),
        (CHAIN, "full", ["exact", "plain"]),
        (CHAIN, "wait", ["exact", "regenerative"]),
    ],
    ids=["P", "E", "solve", "chain", "exponent"],
)
def test_sound_methods_agree_and_a_broken_one_disagrees(only, monkeypatch, model, query, methods):
    only(*methods)
    sound = load(model).verify(query, **QUICK)
    assert (sound.verdict, counted(sound)) == ("agree", methods)
    break_method(monkeypatch, methods[1], weights=1.2, values=1.2)
    assert load(model).verify(query, **QUICK).verdict == "disagree"


def test_a_bound_is_enough_to_disagree(only, monkeypatch):
    only("tilt")
    assert load(WALK).verify("far", **QUICK).verdict == "only one method"
    break_method(monkeypatch, "tilt", weights=0.1)
    found = load(WALK).verify("far", seed=1, jobs=1, paths=2000)
    assert found.verdict == "disagree" and "a bound refutes it" in found.reason


@pytest.mark.parametrize("factor", [1, 0.8])
@pytest.mark.parametrize("warning", ["do not trust the interval", "the value may be too low"])
def test_a_method_in_doubt_neither_agrees_nor_disagrees(only, monkeypatch, warning, factor):
    only("tilt", "plain")
    break_method(monkeypatch, "plain", (warning,), weights=factor)
    found = load(WALK).verify("far", **QUICK)
    assert (found.verdict, found.opinions[-1].flaw) == ("only one method", warning)


def test_a_method_without_hits_does_not_count(only):
    only("tilt", "plain")
    found = load(WALK, b=30).verify("far", seed=1, jobs=1, paths=2000)
    assert (found.verdict, found.opinions[-1].flaw) == ("only one method", "none of its 2,000 paths hit")


def test_plain_paths_test_a_proof(only, monkeypatch):
    only("exact", "tilt", "plain")
    monkeypatch.setattr(evident, "why_impossible", lambda problem: "the proof is wrong")
    found = load(WALK).verify("far", **QUICK)
    assert [opinion.method for opinion in found.opinions] == ["exact", "plain"]
    assert found.verdict == "disagree"


@pytest.mark.parametrize(("rel_error", "hopeless"), [(None, True), (0.6, True), (0.3, False)])
def test_a_hopeless_run_is_ended_early(monkeypatch, rel_error, hopeless):
    monkeypatch.setattr(poll.time, "monotonic", iter([0.0, 0.0, 1.0, 2.0]).__next__)
    watch, ended = poll._Patience(30, None), []
    for paths in (100, 200, 300):
        try:
            watch(Progress("q", paths, 10**9, rel_error))
        except OutOfTime:
            ended.append(paths)
    monkeypatch.undo()
    assert ended == [300] * hopeless


def test_a_query_that_no_method_answers_raises_its_reason():
    with pytest.raises(lundberg.Refused, match="faster than any exponential"):
        load(WALK).verify("fall")


def test_a_decay_rate_has_one_method():
    found = lundberg.load("cramer_lundberg").verify("adjustment")
    assert (found.verdict, counted(found)) == ("only one method", ["exact"])


def test_the_command_and_the_forms(only, monkeypatch, tmp_path, capsys):
    only("exact", "tilt", "plain")
    (path := tmp_path / "walk.rare").write_text(WALK.replace(" | ", "\n"))
    words = ["verify", str(path), "-q", "far", "--seed", "1", "--jobs", "1", "--paths", "1e5"]
    assert execute(words) == 0
    text = capsys.readouterr().out
    assert text.startswith("far: agree: tilt and plain are") and "  bound: at most" in text

    break_method(monkeypatch, "plain", ("<b>note",), weights=1.2)
    assert execute([*words, "--json"]) == 1
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert (result["query"], result["verdict"]) == ("far", "disagree")
    assert [(one["method"], bool(one["flaw"])) for one in result["methods"]][1:] == [("tilt", False), ("plain", False)]
    assert {bound["side"] for bound in result["bounds"]} == {"lower", "upper"}
    assert "&lt;b&gt;note" in load(WALK).verify("far", **QUICK)._repr_html_()
