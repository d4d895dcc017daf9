"""Each check on the states, on both sides of its verdict."""

import pytest
from support import program

from lundberg.compiler.chains.structure import findings, validate
from lundberg.runtime.process import ModelFault

CONTINUOUS = "time continuous\nstate q in 0..5 = 0\nwalk W = 0\n"
DISCRETE = "time discrete\nstate q in 0..5 = 0\nwalk W = 0\n"


def parts(model, query="P(ever W > 9)"):
    lowered = program(f"{model}\nquery answer = {query}")
    return lowered.process, lowered.queries["answer"]


def verdicts(*arguments):
    return {finding.name: finding for finding in findings(*parts(*arguments))}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (CONTINUOUS + "rate 1: q += 1", "`q` would become 6 when q = 5, outside its range 0..5"),
        (CONTINUOUS + "when q < 5 rate 1: q += 1 + q / 2", "2.5 when q = 1, which is not an integer"),
        (CONTINUOUS + "when q < 5 rate 2.5 - q: q += 1", "the rate is negative (-0.5) when q = 3"),
        (CONTINUOUS + "rate 1 / (2 - q): q += 1", "the rate is infinite when q = 2"),
        (CONTINUOUS + "rate sqrt(1.5 - q): q += 1", "the rate is undefined when q = 2"),
        (DISCRETE + "prob 0.3: q = 1\nprob 0.7 - q / 10: q = 0", "sum to 0.9 when q = 1"),
        (DISCRETE + "prob 0.3 + q: q = 1\nprob rest: q = 0", "sum to 1.3 when q = 1"),
        (DISCRETE + "when q == 0 prob 1: q = 1", "sum to 0 when q = 1"),
        (DISCRETE + "when q < 2 prob rest: q = 1\nwhen q > 0 prob rest: q = 0", "two `prob rest` rules"),
    ],
)
def test_invalid_rules_name_the_state(model, words):
    with pytest.raises(ModelFault) as raised:
        validate(*parts(model))
    assert words in raised.value.message
    assert verdicts(model)["valid rules"].status == "fails"


@pytest.mark.parametrize(
    ("model", "query"),
    [
        (CONTINUOUS + "rate 0.3 - 0.1 * q: q += 1", "P(ever W > 9)"),  # -6e-17 in doubles at q = 3
        (CONTINUOUS + "rate 0.1 * (8 - q) - 0.3: q += 1", "P(ever W > 9)"),
        (DISCRETE + "prob 0.7: skip\nprob 0.2: skip\nprob 0.1: skip\nprob rest: q = q + 9", "P(ever W > 9)"),
        (CONTINUOUS + "rate 1: q += 1", "P(ever q == 5)"),
        (CONTINUOUS + "rate 1: q += 1", "P(W > 9 before q == 5)"),
        (DISCRETE + "step: q += 1", "P(W > 9 at 5)"),
    ],
)
def test_rounding_dust_and_states_past_the_end_are_no_faults(model, query):
    assert verdicts(model, query)["valid rules"].status == "holds"


def test_what_cannot_be_listed_is_unknown(monkeypatch):
    monkeypatch.setattr("lundberg.compiler.chains.structure._THOROUGH_LIMIT", 100)
    infinite = verdicts(CONTINUOUS.replace("5", "inf") + "rate 1: q += 1")
    assert {finding.status for finding in infinite.values()} == {"unknown"}
    assert verdicts(CONTINUOUS + "rate W: q = 1")["valid rules"].status == "unknown"


def test_states_are_checked_beside_a_rule_that_uses_a_walk():
    assert verdicts(CONTINUOUS + "rate 1: q += 1\nrate abs(W): W += 1")["valid rules"].status == "fails"


def test_classes():
    fork = CONTINUOUS + "when q == 0 rate 1: q = 1\nwhen q == 0 rate 1: q = 2"
    split = verdicts(fork)["irreducible"]
    assert split.status == "fails" and "{q = 1}, {q = 2}" in split.detail
    assert verdicts(fork, "P(ever q == 2)")["irreducible"].status == "holds"
    assert "1 transient state" in verdicts(CONTINUOUS + "rate 1: q = 2 - (q == 2)")["irreducible"].detail
    assert verdicts(CONTINUOUS + "rate 1: q = 1 - q")["irreducible"].detail == "one class of 2 states"


def test_period():
    assert "period 3" in verdicts(DISCRETE + "step: q = q + 1 if q < 2 else 0")["period"].detail
    assert "aperiodic" in verdicts(DISCRETE + "step: q = q + 1 if q < 2 else Bernoulli(p=0.5)")["period"].detail
