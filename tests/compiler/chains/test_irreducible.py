"""Irreducibility from the rules, and Glynn's assumption A1."""

import pytest
from support import load, program

from lundberg.compiler.chains.irreducible import is_irreducible
from lundberg.compiler.chains.stationary import start_of_chain

QUEUE = "time continuous | state n in 0..inf = 3 | "
STEPS = "time discrete | state n in 0..inf = 3 | "
LINE = "time continuous | state a in 0..inf = 0, b in 0..5000 = 0 | rate 1: a += 1 | "
MACHINES = f"time continuous | state down in 0..1 = {[0] * 40} | for i in 0..39 rate 1: down[i] = 1 | "
ONE_CLASS = {
    "infinite servers": QUEUE + "rate 2: n += 1 | rate n: n -= 1",
    "batches": QUEUE + "rate 1: n += 1 + Poisson(mean=2) | when n >= 4 rate 2: n -= 4",
    "blocking": LINE + "when a > 0 and b < 5000 rate 2: a -= 1; b += 1 | when b > 0 rate 3: b -= 1",
    "a server that rests": QUEUE
    + "state on in 0..1 = 0 | rate 1: on = 1 - on | rate 1: n += 1 | rate 3 * on * min(n, 1): n -= 1",
    "phases": QUEUE
    + "state k in 0..2 = 0 | rate 1: n += 1 | "
    + "when n > 0 and k < 2 rate 9: k += 1 | when n > 0 and k == 2 rate 9: n -= 1; k = 0",
    "a matrix": QUEUE + "state x in 0..1 = 0 | transitions x = [[-1, 1], [2, -2]] | rate x: n += 1 | rate n: n -= 1",
    "thinning": STEPS + "step: n = Binomial(n=n, p=0.5) + Poisson(mean=1)",
    "Lindley": STEPS + "step: n = max(n + Poisson(mean=0.5) - 1, 0)",
    "both ways": "time discrete | state n in -inf..inf = 0 | prob 0.5: n += 1 | prob rest: n -= 1",
    "forty machines": MACHINES + "for i in 0..39 when down[i] == 1 rate 9 / sum(down): down[i] = 0",
}
SEVERAL = {
    "births": QUEUE + "rate 2: n += 1",
    "extinction": QUEUE + "rate n: n += 1 | rate 2 * n: n -= 1",
    "a far trap": QUEUE + "rate 1: n += 1 | when n > 0 and n != 10^9 rate 2: n -= 1",
    "odd and even": QUEUE + "rate 1: n += 2 | when n > 1 rate 2: n -= 2 | when n == 1001 rate 1: n += 1",
    "all survive": STEPS + "step: n = Binomial(n=n, p=1) + Poisson(mean=1)",
    "a rest that never fires": STEPS + "prob 0.7: n += 1 | prob 0.3: n += 2 | prob rest: n = 0",
    "one that is never mended": MACHINES + "for i in 0..38 when down[i] == 1 rate 9: down[i] = 0",
}


@pytest.mark.parametrize("name", ONE_CLASS | SEVERAL)
def test_the_rules_show_one_class_only_where_there_is_one(name):
    process = program((ONE_CLASS | SEVERAL)[name] + " | query p = P(t > 1 at 2)").process
    assert is_irreducible(process, start_of_chain(process)) == (name in ONE_CLASS)


@pytest.mark.parametrize(
    ("rules", "target", "status", "words"),
    [
        ("rate 1: n += 1 | rate n: n -= 1", "n == 9", "holds", "the 9 states outside the target form one class"),
        ("when n < 9 rate 1: n += 1", "n == 9", "holds", "not so, against Glynn's A1"),
        ("rate 1: n += 1 | rate n: n -= 1", "n == 0", "holds", "the rules show a way back"),
        ("rate 1: n += 2 | rate n: n -= 1", "n == 5", "unknown", "no way back"),  # from above, only through the target
    ],
)
def test_glynns_assumption(monkeypatch, rules, target, status, words):
    monkeypatch.setattr("lundberg.compiler.chains.structure._THOROUGH_LIMIT", 100)
    checks = {
        check.name: check for check in load(f"{QUEUE}{rules} | query e = exponent({target})").check(method="tilt")
    }
    assert checks["irreducible off the target"].status == status
    assert words in checks["irreducible off the target"].detail
