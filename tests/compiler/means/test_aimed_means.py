"""Means whose mass lies apart from their event's, against closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from lundberg.compiler.means import refinement, strata
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.spec import OutOfTime
from tests.support import assert_agrees, load, program, run

NORMAL = "time discrete | walk S = 0 | step: S += Normal(sd=1) | query q = "  # its sd is 2 after 4 steps
RUIN = "time continuous | walk U = 8 | drift U = 1.5 | rate 1: U -= Exponential(mean=1) | query q = "
PARETO = "time discrete | walk S = 0 | step: S += Pareto(shape={}, scale=1) | query q = "
UNIFORM = "time discrete | walk S = 0 | step: S += Uniform(low=0, high=1) | query q = "
tail = stats.norm.sf


def stop_loss(level, sd=2):
    return sd * stats.norm.pdf(level / sd) - level * tail(level / sd)


def discounted_ruin(delta):
    """E[exp(−δτ); ruin] for `RUIN`. The deficit is independent of τ, and exponential."""
    root = optimize.brentq(lambda r: 1 / (1 - r) - 1 - 1.5 * r - delta, 0.2, 0.999)
    return (1 - root) * math.exp(-8 * root)


CASES = {
    "indicator": (NORMAL + "E(S > 16 given S > 8 at 4)", tail(8) / tail(4)),
    "layer": (NORMAL + "E(min(max(S - 14, 0), 0.2) given S > 0 at 4)", 2 * (stop_loss(14) - stop_loss(14.2))),
    "negative branch": (NORMAL + "E(S if S < -15 else 0 at 4)", -2 * stats.norm.pdf(7.5)),
    "rare term beside a usual one": (NORMAL + "E(1 + 1e15 * (S > 16) at 4)", 1 + 1e15 * tail(8)),
    "exponential": (NORMAL + "E(exp(3 * S) given S > 4 at 4)", math.exp(18) * tail(-4) / tail(2)),
    "two signs": (NORMAL + "E(exp(1.5 * S) - 3 * exp(-1.5 * S) at 4)", -2 * math.exp(4.5)),
    "power": (NORMAL + "E(S^20 given S > 0 at 4)", 2**20 * math.prod(range(1, 20, 2))),
    "discounted deficit": (RUIN + "E(exp(-3 * t) * (-U) given ever U < 0)", discounted_ruin(3) / discounted_ruin(0)),
    "deep deficit": (RUIN + "E(max(-U - 30, 0) given ever U < 0)", math.exp(-30)),
    # The shock leaves such a deficit while U is below 110, which is for about 101 on average; ruin has e^-5 / 2.
    "deep deficit by a shock": (
        "time continuous | walk U = 10 | drift U = 2 | rate 1: U -= Exponential(mean=1) | rate 1e-12: U -= 200 | "
        "query q = E(-U > 90 given ever U < 0)",
        1e-12 * 101 / (0.5 * math.exp(-5)),
    ),
    "heavy stop-loss": (PARETO.format(3.5) + "E(max(S - 1000, 0) at 1)", 1000**-2.5 / 2.5),
    "layer as a difference": (
        PARETO.format(1.2) + "E(max(S - 1e6, 0) - max(S - 3e6, 0) at 1)",
        5 * (1e6**-0.2 - 3e6**-0.2),
    ),
    "real state": (
        "time discrete | state y in real = 0 | step: y = 0.5 * y + Normal(sd=1) | query q = E(max(y - 6, 0) at 2)",
        stop_loss(6, math.sqrt(1.25)),
    ),
    "product of rare factors": (
        "time discrete | walk X = 0 | walk Y = 0 | step: X += Normal(sd=1); Y += Normal(sd=1) | "
        "query q = E(1 + 1e19 * (X > 12) * max(Y - 12, 0) at 4)",
        1 + 1e19 * tail(6) * stop_loss(12),
    ),
    "brownian hit": (
        "time continuous | walk X = 0 | drift X = -1 | noise X = Normal(sd=1) | "
        "query q = E(exp(-4 * t) given ever X > 10)",
        math.exp(-20),
    ),
    "shock to a state, at a first hit": (
        "time discrete | state y in real = 0 | walk S = 0 | step: y = 0.5 * y + 1 + 1e11 * Bernoulli(p=1e-9) | "
        "step: S += 1 | query q = E(y given ever S >= 3)",
        101 * 1.75,
    ),
    "rare shock": (
        "time discrete | walk S = 0 | prob 1e-9: S += 1e10 | prob rest: S += Normal(mean=5, sd=1) | "
        "query q = E(S at 1)",
        15,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_mean_is_found_where_its_mass_is(name):
    model, truth = CASES[name]
    result = run(model, paths=3000)
    assert_agrees(result, truth)
    assert not result.warnings


def test_a_deep_overshoot_comes_from_the_rarer_of_two_laws():
    """From the border, the first claim that passes it is the ruin, as nothing else moves the walk."""
    model = (
        "time continuous | walk U = 0 | rate 1: U -= Exponential(mean=1) | rate 1e-6: U -= Exponential(mean=3) | "
        "query q = E(-U > 90 given ever U < 0)"
    )
    assert_agrees(run(model, paths=1000), 1e-6 * math.exp(-30))


def test_a_mean_may_lie_beyond_doubles():
    result = run(NORMAL + "E(S > 100 at 4)", "simulate", rel_error=0.03)
    assert abs(result.log10 * math.log(10) - stats.norm.logsf(50)) < 4 * result.rel_error < 0.15


def test_an_ordinary_mean_keeps_its_events_sampler():
    plan = plan_query(program(RUIN + "E(-U * t given ever U < 0)"), "q", "simulate", Budget())
    assert isinstance(plan.spec.sampler, PathSampler)


def test_strata_can_be_sent_to_workers():
    spec = plan_query(program(CASES["deep deficit"][0]), "q", "simulate", Budget()).spec
    assert pickle.loads(pickle.dumps(spec)).sampler.log_unit == pytest.approx(-30, abs=0.5)


def test_zero_is_exact_only_where_no_hit_has_another_value():
    proved = run(UNIFORM + "E(max(S - 5, 0) given S > 1 at 4)")
    assert (proved.value, proved.rel_error, proved.method) == (0, 0, "exact")
    assert_agrees(run(UNIFORM + "E(max(S - 3.9, 0) at 4)", paths=3000), 0.1**5 / 120)


def test_an_overshoot_ends_with_the_largest_jump():
    """The first claim is the ruin, so the deficit is that claim."""
    model = "time discrete | walk U = 0 | step: U -= Uniform(low=0, high=2) | query q = E({} given ever U < 0)"
    assert run(model.format("max(-U - 3, 0)")).method == "exact"
    steep = run(model.format("exp(-20 * U)"), paths=3000)
    assert_agrees(steep, math.exp(40) / 40)
    assert not steep.warnings


def test_a_way_that_a_stratums_sampler_misses_is_warned_of(monkeypatch):
    """The strata are planned on a model without its catastrophe."""
    model = "time continuous | walk S = 0 | rate 5: S += Exponential(mean=1) | {}query q = E(max(S - 60, 0) at 1)"
    blind = program(model.format("")).process
    monkeypatch.setattr(strata, "choose", lambda problem, method: choose(replace(problem, process=blind), method))
    plan = plan_query(program(model.format("rate 1e-8: S += 100 | ")), "q", "simulate", Budget())
    assert any("misses a way there" in warning for warning in plan.warnings)


def test_mass_that_no_sampler_reaches_is_named():
    result = run(NORMAL + "E(max(S - 16, 0) at 4)", "plain", paths=1000)
    assert result.status == "doubtful" and result.rel_error != 0
    assert "may lie where S - 16 > 0" in result.warnings[0] and "0 at all 1,000 hits" in result.warnings[1]


def test_a_mean_that_few_paths_carry_is_doubted():
    result = run(NORMAL + "E(S > 7 at 4)", "plain", paths=20_000)
    assert result.value > 0 and any("unusual paths carry the mean" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("shape", "formula", "warning"),
    [(0.9, "S", "is infinite"), (1.9, "S", "infinite variance"), (3, "exp(S / 1e9)", "is infinite")],
)
def test_infinite_moments_at_a_fixed_time_are_warned_of(shape, formula, warning):
    plan = plan_query(program(PARETO.format(shape) + f"E({formula} at 1)"), "q", "simulate", Budget())
    assert any(warning in text for text in plan.warnings)


def test_check_and_explain_say_where_the_samplers_are_aimed():
    model = load(NORMAL + "E(max(S - 16, 0) at 4)")
    assert "aimed where S - 16 > 0" in " ".join(str(model.check(method="simulate")).split())
    assert "aimed where S - 16 > 0" in " ".join(str(model.explain()).split())


@pytest.mark.parametrize("formula", ["-U given ever U < 0", "sqrt(-U) given ever U <= 0", "U < 0 given ever U < 0"])
def test_a_brownian_hit_leaves_no_deficit(formula):
    result = run(f"time continuous | walk U = 10 | noise U = Normal(mean=1, sd=1) | query q = E({formula})")
    assert (result.value, result.method, result.warnings) == (0, "exact", ())


@pytest.mark.parametrize("target", ["U < 0", "U <= 0"])
def test_a_hit_by_creeping_is_on_the_border(target):
    """The share of ruins by creeping is σ²/2 · W′(u) / ψ(u), for the scale function W."""
    roots = np.roots([0.5, 1.5, 0.7])  # of κ(s) (1 + s) / s, where κ(s) = s + s²/2 − 0.3 s / (1 + s)
    terms = (1 + roots) / (roots * (roots + 1.5)) * np.exp(3 * roots)
    model = (
        "time continuous | walk U = 3 | noise U = Normal(mean=1, sd=1) | rate 0.3: U -= Exponential(mean=1) | "
        f"query q = E(U == 0 given ever {target})"
    )
    assert_agrees(run(model, paths=3000), 0.5 * (roots @ terms) / (-0.7 * terms.sum()))


@pytest.mark.parametrize("obstacle", [OutOfTime, NotApplicable])
def test_a_failed_look_for_a_rare_shock_is_owned_up_to(monkeypatch, obstacle):
    def fail(*_):
        raise obstacle

    monkeypatch.setattr(refinement, "plan_toward", fail)
    shocked, calm = (
        plan_query(program(model), "q", "simulate", Budget())
        for model in (CASES["rare shock"][0], NORMAL + "E(S + 9 at 4)")
    )
    assert "a rare move may carry much of the mean" in shocked.warnings[0] and not calm.warnings


def test_a_rare_regime_that_carries_the_mean_is_found_or_named():
    """It adds 1e-9 × 1e10 × E[τ²] / 2, where τ is inverse Gaussian with mean and variance 5."""
    result = run(
        "time continuous | state b in 0..1 = 0 | walk U = 5, L = 0 | noise U = Normal(mean=1, sd=1) | "
        "when b == 0 rate 1e-9: b = 1 | drift L = 1 + 1e10 * b | query q = E(L given ever U < 0)",
        paths=3000,
    )
    assert result.status == "doubtful" or abs(result.value / 155 - 1) < 4 * result.rel_error


def test_a_rare_rule_that_adds_little_raises_no_doubt():
    result = run(
        "time discrete | state x in real = 0.5 | prob 1e-6: x = 0 | "
        "prob rest: x = 0.5 * x + 0.5 * Uniform(low=0, high=1) | query q = E(x at 10)",
        paths=3000,
    )
    assert_agrees(result, 0.5)
    assert not result.warnings
