"""Splitting against closed forms and exact solves, with one model for each way in which an event gets rare."""

import math

import numpy as np
import pytest
from scipy import special, stats
from support import assert_agrees, load, run

import lundberg
from lundberg.compiler.methods.splitting import blind_spots, scouting

TANDEM = (
    "time continuous | state a in 0..inf = 1, b in 0..inf = 0 | rate 1: a += 1 | "
    "when a > 0 rate 4: a -= 1; b += 1 | when b > 0 rate 2: b -= 1 | query p = "
)
LINDLEY = "time discrete | state w in real = 1 | step: w = max(w + Exponential(rate=1) - Exponential(rate=0.5), 0) | "
SERIES = "time discrete | state x in real = 0 | "
ESCAPING = "time discrete | state q in 0..inf = 30 | prob 0.7: q += 1 | prob rest: q -= 1 | "


def split(text, rel_error=0.05):
    return run(text, "splitting", rel_error=rel_error)


@pytest.mark.parametrize(
    "query",
    [
        "P(a + b >= 100 before a + b == 0)",
        "P(b >= 60 before a + b == 0)",
        "P(a >= 4 and b >= 8 before a + b == 0)",
        "E(a given a + b >= 30 before a + b == 0)",
    ],
)
def test_a_listed_chain_is_steered_to_its_exact_value(query):
    result = split(TANDEM + query, 0.01)
    assert_agrees(result, run(TANDEM + query, "exact"))
    assert "steered" in result.summary


SERVERS = "time continuous | state n in 0..inf = 0 | rate 2: n += 1 | rate n: n -= 1 | query p = "


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (SERVERS + "P(n >= 25 at 1)", stats.poisson.sf(24, 2 - 2 / math.e)),
        (SERVERS.replace("= 0", "| start stationary") + "P(n >= 25 at 0.1)", stats.poisson.sf(24, 2)),
        (SERVERS + "P(ever n >= 20 during 3..4)", None),
        (SERVERS + "E(t given ever n >= 20 within 2)", None),
        (ESCAPING.replace("0..inf", "-inf..inf") + "query p = P(q == 0 at 200)", stats.binom.pmf(85, 200, 0.7)),
        (ESCAPING + "query p = P(ever q == 0 within 30)", 0.3**30),
    ],
    ids=["at", "stationary", "during", "mean time", "alternating", "no step to spare"],
)
def test_a_listed_chain_is_steered_by_the_time_that_is_left(text, truth):
    result = run(text, "splitting", paths=3000)
    assert_agrees(result, truth or run(text, "exact"))
    assert result.rel_error < 0.01


def test_paths_that_are_steered_by_the_time_left_end_in_their_window():
    for path in load(SERVERS + "P(ever n >= 20 during 3..4)").paths("p", n=5, seed=1):
        assert path.states[0, -1] >= 20 and 3 <= path.time[-1] <= 4 and np.abs(np.diff(path.states)).max() == 1


def test_a_chain_that_drifts_off_for_good():
    result = split(ESCAPING + "query p = P(ever q == 0)", 0.01)
    assert_agrees(result, (3 / 7) ** 30)
    assert "steered" in result.summary


def test_the_edge_of_a_truncation_hides_no_likelier_way():
    # The direct jump is listed first, but the long way round, past the first truncation, is far likelier.
    text = "time discrete | state q in 0..inf = 1 | when q == 1 prob 1e-9: q = 3000 | prob 0.1 * (q == 1): q = 0 | "
    assert_agrees(split(text + "prob rest: q += 1 | query p = P(q == 3000 before q == 0)"), 0.9)


def test_steered_paths_take_the_times_of_the_conditional_law():
    event = "a + b >= 20 before a + b == 0"
    paths = load(f"{TANDEM}P({event})").paths("p", n=200, seed=1)
    assert all(path.states[:, -1].sum() == 20 and np.abs(np.diff(path.states)).max() == 1 for path in paths)
    assert (np.diff(paths[0].time)[1::2] == 0).all()  # each jump has a point before it and one after
    times = [path.time[-1] for path in paths]
    assert abs(np.mean(times) - run(f"{TANDEM}E(t given {event})", "exact").value) < 4 * stats.sem(times)


def test_drawn_paths_have_the_times_and_the_walks_that_steering_leaves_out():
    text = TANDEM.replace("query p = ", "walk area = 0 | drift area = a + b | query p = P(b >= 8 before a + b == 0)")
    for path in load(text).paths("p", n=3, seed=1):
        assert path.states[1, -1] == 8 and path.time[-1] > 0
        assert path.walks[0, -1] == pytest.approx(path.states[:, :-1].sum(axis=0) @ np.diff(path.time))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        # exp(S/2) is a martingale, and both overshoots are exponential.
        (LINDLEY + "query p = P(w > 40 before w == 0)", (math.exp(0.5) - 0.5) / (2 * math.exp(20) - 0.5)),
        (
            SERIES + "step: x = Normal(sd=1) | query p = P(ever x > 7 or x < -7.1 within 5)",
            5 * stats.norm.sf([7, 7.1]).sum(),
        ),
        (
            SERIES + "step: x = 0.8 * x + Normal(sd=1) | query p = P(x > 9 at 8)",
            special.ndtr(-5.4 / (1 - 0.64**8) ** 0.5),
        ),
        # One big jump, up to a share of about 1e-5.
        (SERIES + "step: x = max(x + Lomax(shape=2, scale=1) - 2, 0) | query p = P(ever x > 1e6 within 20)", 20e-12),
    ],
    ids=["lindley", "one draw on either side", "autoregression", "heavy lindley"],
)
def test_real_states(text, truth):
    result = split(text)
    assert_agrees(result, truth)
    assert not result.warnings


def test_garch_against_a_recursion_on_its_variance():
    logs, shocks = np.linspace(-1, 10, 400), np.linspace(-10, 10, 2001)
    spread, chances = np.exp(logs / 2)[:, None], np.zeros(400)
    later = np.log(0.1 + spread**2 * (0.8 + 0.1 * shocks**2))
    weights = stats.norm.pdf(shocks) * 0.01 * np.clip((shocks + 10 / spread) / 0.01 + 0.5, 0, 1)
    for _ in range(20):
        onward = np.exp(np.interp(later, logs, np.log(chances + 1e-300)))
        chances = stats.norm.sf(10 / spread[:, 0]) + (weights * onward).sum(axis=1)
    text = SERIES + "state v in real = 1 | step: v = 0.1 + 0.1 * x^2 + 0.8 * v; x = sqrt(v) * Normal(sd=1) | "
    truth = math.exp(np.interp(math.log(0.9), logs, np.log(chances)))
    assert_agrees(split(text + "query p = P(ever x < -10 within 20)"), truth, 0.005)


def test_an_early_leap_does_not_end_the_pilot_before_a_likelier_slow_way_arrives():
    text = "time discrete | walk S = 1 | when S == 1 prob 1e-9: S += 50 | prob 0.41: S += 1 | prob rest: S -= 1 | "
    ratio = 0.59 / 0.41
    assert_agrees(split(text + "query p = P(S >= 50 before S <= 0)", 0.09), (ratio - 1) / (ratio**50 - 1) + 1e-9 / 0.59)


def test_one_long_wait():
    text = "time continuous | state on in 0..1 = 1 | walk B = 0 | drift B = on | rate on: on = 0 | "
    assert_agrees(split(text + "query p = P(B > 30 before on == 0)"), math.exp(-30))


def test_rare_rules_before_a_horizon():
    text = "time continuous | state n in 0..3 = 0 | rate (3 - n) * 1e-6: n += 1 | when n > 0 rate 1: n -= 1 | "
    text += "walk W = 0 | drift W = n | query p = P(ever n == 3 within 1000)"  # the walk leaves it to the pilots
    assert_agrees(split(text), run(text, "exact"))


def test_a_heavy_tail_with_no_far_draws_is_warned_of_and_then_refused(monkeypatch):
    text = "time discrete | state s in real = 3 | walk S = 0 | step: S += StudentT(df=s) | query p = "
    assert "heavy tail" in run(text + "P(S > 20 at 5)", "splitting", paths=100).warnings[0]
    monkeypatch.setattr(blind_spots, "_COMES_UP", 0.01)
    with pytest.raises(lundberg.Refused, match="heavy tail"):
        split(text + "P(S > 20 at 5)")


def test_a_fault_that_only_far_draws_reach_is_a_warning():
    result = split(SERIES + "step: x = sqrt(8 + Normal(sd=1)) | query p = P(x > 3 at 2)")
    assert_agrees(result, special.ndtr(-1))
    assert "lead to a fault on line 3" in result.warnings[0]


def test_a_hit_that_is_certain_but_very_late_is_refused_by_every_sampler(monkeypatch):
    monkeypatch.setattr(scouting, "MOST_MOVES", 300)
    with pytest.raises(lundberg.Refused, match=r"still hitting.*`exponent`"):
        run(LINDLEY + "query p = P(ever w > 30)", "simulate")
