"""Chains that are too large to list, against product forms and closed forms: what lies beyond the cut must count."""

import math
from decimal import Decimal

import mpmath
import numpy as np
import pytest
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.chains.drift.steps import Steps
from lundberg.compiler.chains.excursions import beyond_cut
from lundberg.compiler.chains.long_run import Unsettled, long_run_law
from lundberg.compiler.chains.successors import Successors

STEADY = "time continuous | state q in 0..inf | start stationary | "
STEPS = "time discrete | state q in 0..inf | start stationary | "
PAIR = "time continuous | state a in 0..inf, b in 0..inf | start stationary | "
QUEUE = STEADY + "rate 1: q += 1 | when q > 0 rate 2: q -= 1"
SERIES = PAIR + "rate 1: a += 1 | when a > 0 rate 8: a -= 1; b += 1 | when b > 0 rate {}: b -= 1"
LINE = "time continuous | state x in -inf..inf | start stationary | rate 1 + (x < 0): x += 1 | rate 1 + (x > 0): x -= 1"


def slow_between(low, high, rate=0.25, start=STEADY):
    return start + f"rate 0.5: q += 1 | when q > 0 rate ({rate} if q > {low} and q <= {high} else 1): q -= 1"


def from_level(level):
    return f"time continuous | state q in 0..inf = {level} | "


def answer(model, query, method="auto"):
    return run(f"{model} | query p = {query}", method)


def assert_proved(result, truth):
    assert result.method == "exact" and not result.warnings and result.rel_error < 1e-9
    assert_agrees(result, Decimal(mpmath.nstr(mpmath.mpf(truth), 15)))


def birth_and_death(up, down, size):
    weights = [mpmath.mpf(1)]
    for n in range(size):
        weights.append(weights[-1] * up(n) / down(n + 1))
    total = mpmath.fsum(weights)
    return [weight / total for weight in weights]


STABLE = {
    "far tail": (QUEUE, "P(q >= 3000 at 0)", mpmath.mpf(2) ** -3000),
    "stop-loss": (QUEUE, "E(max(q - 3000, 0) given q >= 0 at 0)", mpmath.mpf(2) ** -3000),
    "tiny values": (QUEUE, "E(exp(-q) given q == 1000 at 0)", mpmath.exp(-1000)),
    "finite buffer": (
        "time continuous | state q in 0..5000 | start stationary | when q < 5000 rate 0.8: q += 1 | "
        "when q > 0 rate 1: q -= 1",
        "P(q == 5000 at 0)",
        mpmath.mpf("0.8") ** 5000 / 5,
    ),
    "two servers": (STEADY + "rate 1: q += 1 | rate min(q, 2): q -= 1", "P(q == 0 at 0)", 1 / 3),
    "linear rates": (STEADY + "rate 0.9 * (q + 2): q += 1 | rate q: q -= 1", "P(q == 0 at 0)", 0.01),
    "rates that underflow": (
        STEADY + "rate exp(-4 * q): q += 1 | when q > 0 rate 1: q -= 1",
        "P(q == 5 at 0)",
        birth_and_death(lambda n: mpmath.exp(-4 * n), lambda n: 1, 12)[5],
    ),
    "catastrophes": (STEADY + "rate 1: q += 1 | rate 1: q = 0", "P(q >= 10 at 0)", 2**-10),
    "both sides": (LINE, "P(x == 0 at 0)", 1 / 3),
    "batches": (STEPS + "step: q = max(q - 1, 0) + Poisson(mean=0.8)", "P(q == 0 at 0)", 0.2),
    "stages": (
        STEPS + "when q > 0 prob 0.8: q -= 1 | prob rest: skip | step: q += Poisson(mean=0.4)",
        "P(q == 0 at 0)",
        0.5,
    ),
    "thinning": (STEPS + "step: q = Binomial(n=q, p=0.5) + Bernoulli(p=0.3)", "E(q given q >= 0 at 0)", 0.6),
    "bursts": (
        STEADY + "state on in 0..1 | rate 1: on = 1 - on | rate 3 * on: q += 1 | when q > 0 rate 2: q -= 1",
        "P(q == 0 at 0)",
        0.25,
    ),
    "feedback": (SERIES.format(4) + " | when b > 0 rate 4: b -= 1; a += 1", "P(a == 0 and b == 5 at 0)", 9 / 4**7),
}


@pytest.mark.parametrize(("model", "query", "truth"), STABLE.values(), ids=STABLE)
def test_stable_chains_are_bounded(model, query, truth):
    assert_proved(answer(model, query), truth)


@pytest.mark.parametrize(("low", "high"), [(500, 1500), (3000, 6001), (10_000, 10_010)])
def test_a_second_mode_is_found(low, high):
    law = birth_and_death(lambda n: 0.5, lambda n: 0.25 if low < n <= high else 1, high + 100)
    assert_proved(answer(slow_between(low, high), "P(q == 0 at 0)"), law[0])


def test_a_second_mode_with_polynomial_rates():
    def up(n):
        return 300 + mpmath.mpf("0.0063") * n * (n - 1)

    def down(n):
        return mpmath.mpf("3.3") * n + mpmath.mpf(n * (n - 1) * (n - 2)) / 10**6

    model = STEADY + "rate 300 + 0.0063 * q * (q - 1): q += 1 | rate 3.3 * q + q * (q - 1) * (q - 2) / 1e6: q -= 1"
    assert_proved(answer(model, "P(q < 400 at 0)"), mpmath.fsum(birth_and_death(up, down, 8000)[:400]))


def test_a_second_mode_that_batches_reach():
    """The drift is upward from 400 to 2,000, and climbs far more than it fell before."""
    model = STEPS + "prob (0.6 if q > 400 and q < 2000 else 0.1): q += 2 | prob rest: q = max(q - 1, 0)"
    assert 1995 < answer(model, "E(q given q >= 0 at 0)").value < 2005


@pytest.mark.parametrize("aim", [-40.0, -400.0])
def test_the_bound_covers_the_mass_that_is_left_out(aim):
    law = long_run_law(program(QUEUE).process, aim)
    assert -law.size * math.log(2) <= law.log_neglected <= aim


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (slow_between(1e9, 1e30), "has no stationary law: from q = 1,000,000,001 on, it drifts off"),
        (slow_between(1e4, 1e30, 0.5), "has no stationary law: from q = 10,001 on, it has no drift back"),
        (slow_between(1e9, 9e9), "most of the mass may lie out there"),
        (SERIES.format("(8 if b < 1e5 else 0.5)").replace("b", "q"), "no stationary law: from q = 100,000 on"),
    ],
)
def test_what_has_no_law_within_reach_is_refused(monkeypatch, model, reason):
    monkeypatch.setattr("lundberg.compiler.chains.long_run._LIMITS", (250, 1000, 2000))
    with pytest.raises(lundberg.Refused, match=reason):
        answer(model, "P(q == 0 at 0)")


@pytest.mark.parametrize(
    ("model", "query", "method"),
    [
        (STEADY + "rate 1 + q: q += 1 | when q > 0 rate q + 30: q -= 1", "P(q == 0 at 0)", "auto"),
        (STEADY + "rate 1 + q: q += 1 | when q > 0 rate q + 30: q -= 1", "P(q == 0 at 1)", "plain"),
        (QUEUE, "E(1.5^q given q >= 0 at 0)", "auto"),
        (slow_between(1e9, 9e9, start=from_level(1)), "E(t given ever q == 0)", "auto"),
        (from_level(1) + "rate 2: q += 1 | rate (q if q < 1e9 else 0.1): q -= 1", "exponent(q == 0)", "auto"),
        (from_level(9) + "when q < 1e7 rate 3: q += 1 | when q > 0 rate 2: q -= 1", "P(ever q == 0)", "splitting"),
    ],
)
def test_a_cut_without_a_proof_says_so(model, query, method):
    result = answer(model, query, method)
    assert "not bounded" in " ".join(result.warnings) and "both sides" not in result.summary


def test_a_busy_period_counts_the_time_spent_far_out():
    idle = birth_and_death(lambda n: 0.5, lambda n: 0.25 if 1000 < n <= 2100 else 1, 2200)[0]
    model = slow_between(1000, 2100, start=from_level(1))
    assert_proved(answer(model, "E(t given ever q == 0)"), (1 / idle - 1) / 0.5)


def test_an_exponent_counts_a_well_far_out():
    """Leaving the well is so rare that its rate is one over the mean time that it takes."""

    def down(n):
        return mpmath.mpf("0.1") if 3000 <= n <= 3020 else n

    law = birth_and_death(lambda n: 2, down, 3100)
    tails = np.cumsum(law[::-1])[::-1]
    time = mpmath.fsum(tails[n] / (law[n] * down(n)) for n in range(2900, 3021))
    model = from_level(1) + "rate 2: q += 1 | rate (0.1 if q >= 3000 and q <= 3020 else q): q -= 1"
    assert_proved(answer(model, "exponent(q == 0)"), 1 / time)


def test_paths_that_drift_off_are_bounded():
    model = from_level(30) + "rate 3: q += 1 | when q > 0 rate 2: q -= 1"
    assert_proved(answer(model, "P(ever q == 0)"), (2 / 3) ** 30)
    simulated = answer(model, "P(ever q == 0)", "splitting")
    assert not simulated.warnings
    assert_agrees(simulated, (2 / 3) ** 30)


def test_a_mean_that_cancels_says_so():
    assert "0 only to within" in answer(LINE, "E(x given x > -1e9 at 0)").warnings[0]
    nearly = answer(LINE, "E(x + 1e-9 given x > -1e9 at 0)")
    assert nearly.rel_error > 1e-8 and abs(nearly.value / 1e-9 - 1) <= nearly.rel_error


def test_an_underflow_proves_nothing():
    crawl = "time continuous | state q in 0..1000 = 0 | when q < 1000 rate exp(-q): q += 1"
    assert answer(crawl, "P(ever q == 1000)").value == 1
    with pytest.raises(lundberg.Refused, match="1e-300"):
        answer(crawl, "E(t given ever q == 1000)", "exact")
    unlisted = answer("time discrete | state n in 0..inf = 0 | step: n += Poisson(mean=0.5)", "P(n >= 400 at 1)")
    assert "exactly" not in unlisted.summary and "may be above 0" in unlisted.warnings[0]


def test_check_reports_the_bound():
    findings = load(QUEUE + " | query p = P(q >= 5 at 1)").check()
    assert "the drift pulls the chain back" in str(findings)


@pytest.mark.parametrize("name", ["bursts", "feedback", "stages", "thinning", "both sides"])
def test_the_proved_drift_holds_for_the_listed_moves(name):
    """The formulas on boxes and the listing of moves are written apart, so each checks the other."""
    process = program(STABLE[name][0]).process
    pull, steps = beyond_cut(process, math.inf).pull, Steps(process)
    points = steps.grid([0, 1, 2, 3, 7, 30, 200])
    states = np.hstack([steps.states_at(points, phase) for phase in range(len(steps.phases))])
    states = states[:, ~(states[:, :, None] == pull.core[:, None]).all(axis=0).any(axis=1)]

    def height(values):
        x = values[steps.wide]
        return (x * (pull.squares @ x + pull.slopes[:, steps.phase_of(values)])).sum(axis=0)

    moves = Successors(process).of(states)
    drift = np.bincount(moves.origin, moves.weight * (height(moves.values) - height(states)[moves.origin]))
    assert drift.max() <= -pull.margin < 0


FAR_WELL = (
    "time continuous | state q in 0..inf = 1 | rate 1: q += 1 | "
    "when q > 0 rate (0.25 if q > 1e6 and q < 3e6 else 2): q -= 1 | query m = "
)


@pytest.mark.parametrize(
    ("query", "method"),
    [("E(t given ever q == 0)", "exact"), ("E(t given ever q == 0)", "plain"), ("exponent(q == 0)", "exact")],
)
def test_a_well_beyond_the_cut_puts_a_time_in_doubt(query, method):
    """It is reached with a chance of 2^-1e6, and holds a path for 4^2e6."""
    result = run(FAR_WELL + query, method, rel_error=0.05)
    assert result.status == "doubtful" and "do not pull `q` back" in " ".join(result.warnings)


def test_paths_that_drift_off_for_good_leave_a_mean_time_alone():
    model = "time continuous | state q in 0..inf = 1 | rate 2: q += 1 | when q > 0 rate 1: q -= 1 | "
    result = run(model + "query m = E(t given ever q == 0)", "splitting", rel_error=0.05)
    assert result.status == "done" and abs(result.value - 1) < 4 * result.rel_error


def test_a_rare_but_lasting_regime_can_make_a_queue_unstable():
    model = (
        "time continuous | state q in 0..inf | state off in 0..1 | start stationary | rate 1: q += 1 | "
        "when q > 0 and off == 0 rate 2: q -= 1 | when off == 0 rate 1e-20: off = 1 | "
        "when off == 1 rate 1e-21: off = 0 | query p = P(q >= 20 at 0)"
    )
    with pytest.raises(lundberg.Refused, match="no stationary law"):
        run(model)


def test_four_busy_queues_are_given_up_after_a_glimpse():
    model = (
        "time continuous | state q[4] in 0..inf | start stationary | rate 1: q[0] += 1 | "
        "for i in 0..2 when q[i] > 0 rate 1.3: q[i] -= 1; q[i + 1] += 1 | when q[3] > 0 rate 1.3: q[3] -= 1"
    )
    with pytest.raises(Unsettled, match=r"first \d,\d{3} states"):
        long_run_law(program(model).process)
