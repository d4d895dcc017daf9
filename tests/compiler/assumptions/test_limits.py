"""The limits that only compiling a query meets."""

from pathlib import Path

import pytest
from support import load

from lundberg.api.errors import ModelError, Refused
from lundberg.compiler.chains.effects import MODULATING_LIMIT
from lundberg.compiler.chains.exploration import STATE_LIMIT
from lundberg.compiler.methods.exact.question import MOST_GOALS
from lundberg.compiler.methods.tilt.routes import MOST_ORDERS
from lundberg.compiler.targets.conditions import MOST_PIECES


def walks(count, query):
    step = f"S += MvNormal(mean=-1, cov=identity({count}))"
    return load(f"time discrete | walk S = {[0] * count} | step: {step} | query q = P({query})")


@pytest.mark.parametrize("command", ["check", "explain", "run"])
def test_an_and_of_40_ors_is_not_multiplied_out(command):
    model = walks(80, "ever " + " and ".join(f"(S[{i}] > 5 or S[{i + 40}] > 5)" for i in range(40)))
    with pytest.raises(ModelError, match=r"pieces than the limit of 1,?000") as caught:
        getattr(model, command)()
    assert caught.value.diagnostics[0].line == 4


def test_too_many_states_for_a_tilt():
    rules = "rate 1: k += 1 | when k > 0 rate 1: k -= 1 | drift W = min(k, 2) - 3"
    model = load(f"time continuous | state k in 0..inf = 0 | walk W = 0 | {rules} | query q = P(ever W > 10)")
    with pytest.raises(Refused, match=f"{MODULATING_LIMIT:,} states"):
        model.run(method="tilt")


def test_too_many_orders_for_a_tilt():
    with pytest.raises(Refused, match=f"{MOST_ORDERS} orders"):
        walks(6, ", ".join(f"ever S[{i}] > 2" for i in range(6))).run(method="tilt")


@pytest.mark.parametrize("limit", [MOST_PIECES, MODULATING_LIMIT, STATE_LIMIT, MOST_GOALS, MOST_ORDERS])
def test_the_manual_states_the_limit(limit):
    page = (Path(__file__).parents[3] / "docs" / "language.md").read_text(encoding="utf-8")
    assert f"| {limit:,} |" in page.partition("### Limits of a query")[2]
