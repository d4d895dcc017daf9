import pickle

import numpy as np
import pytest
from support import program

from lundberg.dsl import limits
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.runtime.formulas.evaluate import Frame, evaluate

HEAD = "time discrete\nstate q in 0..9 = 0\nwalk S = 0\n"


def ladder(keyword, first, step, length):
    """Declarations that each use the one before."""
    lines = [f"{keyword} a{i + 1} = " + step.replace("X", f"a{i}") for i in range(length)]
    return "\n".join([f"{keyword} a0 = {first}", *lines])


PAST_A_LIMIT = {
    "text": ("#" * limits.MODEL_BYTES, "1,000,000 characters"),
    "tokens": ("param a = " + "(" * (limits.TOKENS + 1), "100,000 names"),
    "brackets": ("param a = " + "[" * 3000, "limit of 64"),
    "signs": ("param a = " + "-" * 3000 + "1", "limit of 64"),
    "few signs": ("param a = " + "-" * 70 + "1", "limit of 64"),
    "powers": ("param a = " + "1^" * 3000 + "1", "limit of 64"),
    "conditionals": ("let a = " + "1 if q == 1 else " * 1000 + "1", "limit of 64"),
    "indices": ("let a = q" + "[0]" * 3000, "limit of 64"),
    "product": ("let a = " + "q * " * 1000 + "q", "limit of 100"),
    "deep lets": (ladder("let", "S", "exp(X)", 200), "limit of 100"),
    "doubling lets": (ladder("let", "S", "X + X", 100), "50,000 terms"),
    "doubling updates": ("step: " + "q = q * q; " * 100 + "skip", "50,000 terms"),
    "draws": (
        ladder("law", "Normal(sd=[1 for i in 1..501])", "X + Normal(sd=[1 for i in 1..19_500])", 1),
        "20,000 draws",
    ),
    "squaring params": (ladder("param", "1.0001", "X * X", 100), "1.8e308"),
    "compounds": (ladder("law", "Normal(sd=1)", "Compound(count=2, size=X)", 20), "limit of 8"),
    "density": ("law X = density 1" + " + x - x" * 300 + " for x in 0..1", "500 terms"),
    "states": ("state x[10^9] in 0..1 = 0", "limit of 20,000"),
    "turns": ("for i in 0..10^9 step: S += i", "limit of 20,000"),
    "nested loops": ("for i in 1..999 for j in 1..99 step: S += i * j", "249,950 operations"),
    "symbolic matrix": ("let M = identity(1000) * q", "250,000 operations"),
    "large overflow": ("param M = identity(100) * 1e300 * 1e300", "1.8e308"),
}


@pytest.mark.parametrize(("text", "limit"), PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_past_a_limit_the_one_error_names_it(text, limit):
    with pytest.raises(InvalidModel) as caught:
        program(HEAD + text)
    (diagnostic,) = caught.value.diagnostics
    assert limit in diagnostic.message


WITHIN_THE_LIMITS = {
    "long sum": ("step: S += " + " + ".join(["q"] * 3000), 6000),
    "many updates": ("step: " + "S += q; " * 500 + "skip", 1000),
    "nested calls": ("step: S += " + "abs(" * 62 + "q" + ")" * 62, 2),
    "nested laws": ("step: S += q + 0 * " + "Normal(sd=1, mean=" * 60 + "q" + ")" * 60, 2),
    "deep lets": (ladder("let", "q", "X + 1", 95) + "\nstep: q = q; S += a95", 97),
    "deep constants": ("param p = 1\n" + ladder("let", "p", "X + p", 1500) + "\nstep: S += a1500", 1501),
    "and of ors": ("step: S += " + " and ".join(f"(q > {i} or q < {i + 3})" for i in range(40)), 1),
}


@pytest.mark.parametrize(("text", "value"), WITHIN_THE_LIMITS.values(), ids=WITHIN_THE_LIMITS)
def test_within_the_limits_a_formula_can_be_hashed_sent_and_evaluated(text, value):
    process = program(HEAD + text).process
    sent = pickle.loads(pickle.dumps(process))
    assert hash(sent) == hash(process)
    assert evaluate(sent.stages[0][0].increments[0].value, Frame(np.array([2.0]))) == value
