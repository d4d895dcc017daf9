"""`solve` for counts, and the warnings that travel through it."""

import math
from dataclasses import replace

import pytest
from scipy import stats
from support import load, program

import lundberg
from lundberg.api.queries import desk
from lundberg.compiler.assumptions.counts import is_count
from lundberg.compiler.plan import NotApplicable

QUEUE = """
time continuous | param c = 24 | state n in 0..inf | start stationary
rate 10: n += 1 | rate min(n, c): n -= 1
query q = P({} at 0) | query size = solve(q == {}, c)
"""
RUIN = """
time continuous | param u = 30 | walk U = u | drift U = 1.25 | rate 1: U -= Exponential(mean=1)
query ruin = P(ever U < 0) | query capital = solve(ruin == 1e-3, u)
"""
CAPITAL = 5 * math.log(800)


def erlang_c(servers):
    busy = stats.poisson.pmf(servers, 10) / (1 - 10 / servers)
    return busy / (busy + stats.poisson.cdf(servers - 1, 10))


@pytest.mark.parametrize(
    ("target", "chance", "level"),
    [("n >= c", erlang_c, 1e-6), ("n >= 45", lambda c: erlang_c(c) * (10 / c) ** (45 - c), 1e-12)],
    ids=["a jump at each whole value", "no jump"],
)
def test_a_number_of_servers_is_whole_and_on_the_safe_side(target, chance, level):
    least = next(servers for servers in range(11, 45) if chance(servers) <= level)
    assert load(QUEUE.format(target, level)).run("size").interval == (least, least)


SOURCES = "time continuous | state n in 0..9 = 0 | when n < 9 rate 1: n += 1 | rate n: n -= 1 | walk W = 0"
COINS = "time discrete | walk S = 0 | step: S += Bernoulli(p=0.5)"


@pytest.mark.parametrize(
    ("model", "event", "counts"),
    [
        (SOURCES, "ever n > c", True),
        (f"{SOURCES} | when n < c - 1 rate 1: n += 1", "n == 5 at 1", True),
        (f"{SOURCES} | rate max(n - c, 0): n -= 1", "n == 5 at 1", True),
        (COINS, "S > c at 9", True),
        ("time discrete | walk U = c | step: U += 1 - 2 * Poisson(mean=0.4)", "ever U < 0", True),
        (f"{SOURCES} | drift W = max(n - c, 0)", "W > 5 at 1", False),
        (f"{SOURCES} | when n > c drift W = n - c", "W > 5 at 1", False),
        (f"{SOURCES} | when n > c rate 1: W += n - c", "W > 5 at 1", False),
        (f"{SOURCES} | when n > 0 rate c: n -= 1", "n == 5 at 1", False),
        (f"{SOURCES} | drift W = 1", "W > c at 9", False),
        (SOURCES, "ever n > 2 * c", False),
        (f"{COINS} / 10", "S > c at 90", False),
        (f"{COINS} - c", "S > 2 at 9", False),
        (f"{COINS} + min(Poisson(mean=1), c)", "S > 20 at 9", False),
        (f"{COINS} + Normal(sd=1)", "S > c at 9", False),
    ],
)
def test_what_is_a_count(model, event, counts):
    clock, rest = model.split(" | ", 1)
    lowered = program(f"{clock} | param c = 3.3719 | {rest} | query q = P({event})")
    assert is_count(lowered.process, lowered.queries["q"], 0.3719) == counts


def planning(monkeypatch, change):
    """Passes each plan of the search, with its value of u, through `change`."""
    plan_query = desk.plan_query
    monkeypatch.setattr(desk, "plan_query", lambda at, *rest: change(at.params["u"], plan_query(at, *rest)))


def warning_if(condition):
    return lambda u, plan: replace(plan, warnings=("do not trust this",) * condition(u))


def test_a_doubt_at_a_value_that_gives_the_slope_reaches_the_root(monkeypatch):
    planning(monkeypatch, warning_if(lambda u: CAPITAL + 1 < u < CAPITAL + 5))
    result = load(RUIN).run("capital", method="tilt", seed=1, jobs=1)
    (warning,) = result.warnings
    assert warning.startswith("at u = 3") and warning.endswith(": do not trust this")
    assert result.status == "doubtful"


def test_a_doubt_far_from_the_root_stays_behind(monkeypatch):
    planning(monkeypatch, warning_if(lambda u: u < 10))
    result = load(RUIN, u=2).run("capital")
    assert (result.status, result.warnings, result.value) == ("done", (), pytest.approx(CAPITAL))


def refusing_above(limit):
    def change(u, plan):
        if u > limit:
            raise NotApplicable("too far")
        return plan

    return change


def test_a_refusal_near_the_root_is_told(monkeypatch):
    planning(monkeypatch, refusing_above(CAPITAL + 1.5))
    (warning,) = load(RUIN).run("capital", method="tilt", seed=1, jobs=1).warnings
    assert warning.startswith("the query was refused at u = 3") and warning.endswith(": too far")


def test_a_refusal_that_hides_the_root_is_told(monkeypatch):
    planning(monkeypatch, refusing_above(CAPITAL - 1))
    with pytest.raises(lundberg.NoSolution, match=r"refused at u = 32\.4\d*: too far"):
        load(RUIN).run("capital")
