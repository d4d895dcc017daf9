import math

import pytest
from support import run

from studies.hunt.__main__ import ask, main
from studies.hunt.kinds import KINDS, question_at
from studies.hunt.question import Question, Truth
from studies.hunt.verdicts import Terms, judged, outcome_of

COIN = "time discrete | walk S = 0 | step: S += Bernoulli(p=0.5) | query p = P(S > {} at 2)"


@pytest.mark.parametrize("index", [pytest.param(index, id=kind) for index, kind in enumerate(KINDS)])
def test_one_question_of_each_kind_is_answered(index):
    _, outcome = ask(1, index, False, Terms(rel_error=0.05, cpu_seconds=60))
    assert outcome.verdict == "right", f"{outcome.detail}\n{question_at(1, index).text}"


def test_a_seed_and_an_index_fix_a_question():
    assert question_at(1, 0) == question_at(1, 0)
    assert len({question_at(seed, index).text for seed in (1, 2) for index in (0, len(KINDS))}) == 4


def test_verdicts():
    quarter, rough = (run(COIN.format(1), "plain", paths=paths) for paths in (20_000, 500))
    assert judged(quarter, Truth.of(0.25), 0.03)[0] == "right"
    assert judged(quarter, Truth.of(0.28), 0.03)[0] == "wrong"
    assert judged(quarter, Truth(-math.inf), 0.03)[0] == "wrong"
    assert judged(rough, Truth.of(0.25), 0.03)[0] == "declined"
    assert judged(run(COIN.format(2)), Truth(-math.inf), 0.03)[0] == "right"
    assert judged(run(COIN.format(2)), Truth(-1000), 0.03)[0] == "wrong"
    no_hit = run(COIN.format(1).replace("0.5", "1e-9"), "plain", paths=100)
    assert judged(no_hit, Truth.of(1e-18), 0.03)[0] == "declined"


def test_a_question_is_cut_off_at_its_cpu_limit():
    endless = Terms(rel_error=1e-6, cpu_seconds=0.2, method="plain")
    outcome = outcome_of(Question(COIN.format(1).split(" | "), Truth.of(0.25)), 1, endless)
    assert outcome.verdict == "declined"


def test_a_wrong_answer_is_listed_and_fails_the_hunt(monkeypatch, capsys):
    words = ["--kinds", "light-sum", "--count", "1", "--jobs", "1"]
    for truth, status, listed in ((0.25, 0, "Wrong: none"), (0.5, 1, "Wrong: 0")):
        question = Question(COIN.format(1).split(" | "), Truth.of(truth))
        monkeypatch.setitem(KINDS, "light-sum", lambda _, question=question: question)
        assert main(words) == status
        assert listed in capsys.readouterr().out
