"""Stability from the traffic equations."""

import pytest

from lundberg.compiler.chains.structure import findings
from lundberg.compiler.chains.traffic import stability
from tests.support import load, program

NETWORK = """time continuous | param arrivals = 1 | state x[6] in 0..inf = 0 | rate arrivals: x[0] += 1
for i in 0..4 when x[i] > 0 rate 3: x[i] -= 1; x[i + 1] += 1
rate 0.2 * min(x[5], 2): x[5] -= 1; x[0] += 1 | rate 0.8 * min(x[5], 2): x[5] -= 1
"""


@pytest.mark.parametrize(("arrivals", "status", "load_"), [(1, "holds", "0.625"), (2, "fails", "1.25")])
def test_feedback_and_servers_count_in_the_load(arrivals, status, load_):
    found = stability(program(NETWORK + "query q = P(x[0] > 9 at inf)", arrivals=arrivals).process, needed=True)
    assert found.status == status and found.detail.endswith(f"`x[5]`, with the load {load_}")


@pytest.mark.parametrize("more", ["rate 1: x[0] += 2", "when x[1] > x[2] rate 1: x[1] -= 1", "rate 0.6: x[0] += 1"])
def test_batches_shared_rules_and_a_load_of_one_are_not_judged(more):
    assert stability(program(NETWORK + more + " | query q = P(x[0] > 9 at inf)").process, True).status == "unknown"


def test_check_reports_it():
    report = load(NETWORK + "query q = P(x[0] >= 3 before x[5] == 3)").check()
    assert "the load 0.625" in str(report)


def test_a_queue_that_grows_downstream_does_not_bear_on_the_query():
    text = """time continuous | state a in 0..inf = 0, b in 0..inf = 0 | rate 1: a += 1
    when a > 0 rate 2: a -= 1; b += 1 | when b > 0 rate 0.5: b -= 1 | query q = P(a >= 20 at inf)"""
    model = program(text)
    found = {finding.name: finding for finding in findings(model.process, model.queries["q"])}
    assert found["stability"].status == "holds" and "`a`" in found["stability"].detail
