"""A uniform draw that is only compared is a coin, whose chance the exact method must then find."""

import pytest
from support import assert_agrees, program, run

HEAD = "time discrete | state x in 0..9 = 2 | step: u ~ Uniform(low=0, high=1); x = "


@pytest.mark.parametrize(
    ("value", "chance"),
    [
        ("1 if u < 1e-20 else 0", 1e-20),
        ("1 if u > 1 - 1e-20 else 0", 1e-20),
        ("0 if u <= 1 - 1e-20 else 1", 1e-20),
        ("1 if 1 - u < 1e-20 * x else 0", 2e-20),
        ("1 if u > 1 - 1e-20 * x else 0", 2e-20),
        ("1 if 3 * Uniform(low=-1, high=3) >= 6 else 0", 0.25),
        ("0 if u < 0.5 else (1 if u < 0.5 + 1e-20 else 2)", 1e-20),
        ("1 if u < 1e-20 or u > 1 - 2e-20 else 0", 3e-20),
        ("1 if u < x else 0", 1.0),
        ("Bernoulli(p=0.5 if u < 1e-20 else 0)", 5e-21),
    ],
)
def test_the_chance_of_a_coin(value, chance):
    assert_agrees(run(f"{HEAD}{value} | query p = P(x == 1 at 1)", "exact"), chance)


def laws(value):
    (rule,) = program(f"{HEAD.replace('0..9', 'real')}{value} | query p = P(x > 1 at 1)").process.stages[0]
    return [drawing.law.family for drawing in rule.drawings], rule.states[0].value


@pytest.mark.parametrize("value", ["u if u < 0.1 else 0", "(u < 0.1) + (u < x)", "(u < 0.1) * (1 - u)"])
def test_a_draw_with_another_use_stays_uniform(value):
    assert laws(value)[0] == ["Uniform"]


def test_one_less_a_uniform_is_the_uniform_unless_both_are_used():
    assert laws("(1 - u)^(-2)") == laws("u^(-2)")
    assert laws("u / (1 - u)") != laws("u / u")
