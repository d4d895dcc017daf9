"""Many independent sources, written one by one, against truths on their counts."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_agrees, load, run

from studies.hunt.truths.parts import buffer_overflows

FLUID = (
    "time continuous | param level = 6, capacity = 5.25 | state a[6] in 0..1 = 0, b[6] in 0..1 = 0 | "
    "for i in 0..5 rate 0.2 * (1 - a[i]) + a[i]: a[i] = 1 - a[i] | "
    "for i in 0..5 when b[i] == 0 rate 0.3: b[i] = 1 | for i in 0..5 when b[i] == 1 rate 2: b[i] = 0 | "
    "walk Q = 0 | drift Q = sum(a) + 1.5 * sum(b) - capacity | query q = P(ever Q > level)"
)


def on_off_steps(sources, capacity, level):
    """Within eight steps, by a recursion on the count that is on and on Q + 50."""
    counts, pmf = np.arange(sources + 1), stats.binom.pmf
    moves = np.array([np.convolve(pmf(counts, k, 0.5), pmf(counts, sources - k, 0.1))[counts] for k in counts])
    mass, truth = np.zeros((len(counts), 80)), 0.0
    mass[0, 50] = 1
    for _ in range(8):
        mass = np.array([np.roll(row, count - capacity) for count, row in enumerate(moves.T @ mass)])
        truth += mass[:, 50 + level :].sum()
        mass[:, 50 + level :] = 0
    return truth


def test_two_classes_of_sources_fill_a_buffer():
    result = run(FLUID, rel_error=0.05)
    assert "12 independent sources" in result.summary
    assert_agrees(result, buffer_overflows([(6, 0.2, 1, 1), (6, 0.3, 2, 1.5)], 5.25, 6))


def test_the_decay_rate_is_the_root_of_the_summed_cumulants():
    def cumulant(theta):
        own = (
            np.linalg.eigvals([[-on, on], [off, theta * peak - off]]).max()
            for on, off, peak in ((0.2, 1, 1), (0.3, 2, 1.5))
        )
        return 6 * sum(own) - 5.25 * theta

    result = run(f"{FLUID} | query slope = decay(q, level)", "auto", "slope")
    assert result.value == pytest.approx(optimize.brentq(cumulant, 0.1, 50), rel=1e-6)


def test_a_capacity_above_every_peak_is_never_passed():
    assert load(FLUID, capacity=15.1).run("q").value == 0


def test_sources_in_discrete_time():
    text = (
        "time discrete | state on[11] in 0..1 = 0 | for i in 0..10 step: on[i] = Bernoulli(p=0.1 + 0.4 * on[i]) | "
        "walk Q = 0 | step: Q += sum(on) - 4 | query q = P(ever Q >= 14 within 8)"
    )
    assert_agrees(run(text, "tilt", paths=3000), on_off_steps(11, 4, 14))


def test_sources_that_raise_a_rate_of_claims_beside_noise():
    rest = "walk Q = 0 | drift Q = -9 | noise Q = Normal(sd=1) | rate 1 + {}: Q += Exponential(mean=1)"
    rest += " | query q = P(ever Q > 15)"
    apart = "state on[11] in 0..1 = 0 | for i in 0..10 rate 0.2 + 0.8 * on[i]: on[i] = 1 - on[i]"
    counted = "state on in 0..11 = 0 | rate 0.2 * (11 - on): on += 1 | rate on: on -= 1"
    truth = run(f"time continuous | {counted} | {rest.format('on')}", rel_error=0.02)
    assert_agrees(run(f"time continuous | {apart} | {rest.format('sum(on)')}", "tilt", paths=2000), truth)


def test_noise_follows_the_state_of_any_source():
    rest = "walk Q = 0 | drift Q = {} + loud - 4 | noise Q = Normal(sd=0.3 + 2 * loud) | query q = P(ever Q > 6)"
    rest = f"state loud in 0..1 = 0 | rate 0.2 + loud: loud = 1 - loud | {rest}"
    apart = "state on[10] in 0..1 = 0 | for i in 0..9 rate 0.2 + 0.8 * on[i]: on[i] = 1 - on[i]"
    counted = "state on in 0..10 = 0 | rate 0.2 * (10 - on): on += 1 | rate on: on -= 1"
    truth = run(f"time continuous | {counted} | {rest.format('on')}", rel_error=0.02)
    assert_agrees(run(f"time continuous | {apart} | {rest.format('sum(on)')}", "tilt", paths=2000), truth)


def test_sources_near_their_peak_may_take_a_longer_way():
    """The twist for all sources on, to the last step, left out 3 %. The truth is by a recursion on the joint states."""
    rises = [1e-12 if i == 2 else 0.05 + 0.01 * i for i in range(9)]
    falls = [1e-3 if i == 2 else 0.5 + 0.02 * i for i in range(9)]
    text = (
        f"time discrete | param a = {rises}, b = {falls} | state on[9] in 0..1 | start stationary | walk Q = 0 | "
        "for i in 0..8 step: on[i] = Bernoulli(p=a[i] * (1 - on[i]) + (1 - b[i]) * on[i]) | "
        f"step: Q += dot({[1, 2, 3] * 3}, on) - 14 | query q = P(ever Q >= 30 within 30)"
    )
    assert_agrees(run(text, "tilt", paths=80_000), 6.986e-36)


def test_stationary_sources_reach_a_corner():
    text = (
        "time continuous | state on[20] in 0..1 | for i in 0..19 rate 2 + on[i]: on[i] = 1 - on[i] | "
        "start stationary | walk A = 0, B = 0 | drift A = 3 * sum(on) - 30.5 | drift B = 4 * sum(on) - 47.5 | "
        "query q = P(ever A > 10 and B > 10)"
    )
    assert_agrees(run(text, "tilt", paths=5000), 5.949348753e-7, 2e-3)  # of `fluid_sources`, by a separate simulation


def test_check_and_explain_know_the_sources():
    model = load(FLUID)
    assert "Λ(θ) = Σ Λᵢ(θ)" in " ".join(str(model.explain("q")).split())
    assert "12 independent sources, each irreducible" in " ".join(str(model.check("q")).split())
