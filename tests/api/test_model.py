import csv
import io
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from support import load

import lundberg
from lundberg.api.gallery import shipped


def insurer(**params):
    return lundberg.loads(
        """
        time continuous
        param u = 10, c = 1.25, level = 1e-6
        walk U = u
        drift U = c
        rate 1: U -= Exponential(mean=1)
        query ruin = P(ever U < 0)
        query deficit = E(U given ever U < 0)
        query capital = solve(ruin == level, u)
        query premium = solve(ruin == level, c)
        """,
        **params,
    )


def log10_ruin(u, c=1.25):
    return (-math.log(c) - (1 - 1 / c) * u) / math.log(10)


GAMBLER = """
time discrete
param size = 8, up = 0.3, level = 1e-9
state q in 0..size = 1
when q < size prob up: q += 1
when q > 0 prob 1 - up: q -= 1
prob rest: skip
query fills = P(q == size before q == 0)
query room = solve(fills == level, size)
query bias = solve(fills == level, up)
"""


def fills(size, up=0.3):
    odds = (1 - up) / up
    return (odds - 1) / (odds**size - 1)


def agrees(result, log10):
    return abs(result.log10 - log10) * math.log(10) < 4 * result.rel_error + 1e-9


def test_every_public_name_resolves():
    assert all(getattr(lundberg, name).__name__ == name for name in lundberg.__all__)


def test_an_example_loads_by_name_unless_a_file_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert float(lundberg.load("cramer_lundberg", u=10).run("ruin", paths=1e3)) == pytest.approx(0.8 * math.exp(-2))
    (tmp_path / "cramer_lundberg").write_text(GAMBLER)
    assert "fills" in lundberg.load("cramer_lundberg").queries


def test_a_zero_from_no_hits_says_so():
    model = load("time discrete | walk S = 0 | step: S += Normal(sd=1) | query q = P(S > 9 at 1)")
    assert str(model.run(method="plain", paths=100, seed=1)) == "q = 0  (no path hit)"


def test_a_run_reaches_its_precision_and_repeats_with_its_seed():
    result = insurer().run("ruin", rel_error=0.002, method="tilt")
    assert result.rel_error <= 0.002
    assert result.interval[0] < result.value < result.interval[1]
    assert insurer().run("ruin", rel_error=0.002, method="tilt", seed=result.seed).value == result.value


def test_a_value_below_the_range_of_a_double():
    result = insurer(u=5000).run("ruin", paths=100, method="tilt", seed=1)
    assert result.value == 0.0
    assert agrees(result, log10_ruin(5000))
    assert result.text.endswith("e-435")
    assert result.log10_interval[0] < result.log10 < result.log10_interval[1]


def test_a_negative_mean_has_no_logarithm():
    result = insurer(u=10).run("deficit", rel_error=0.02, seed=1)
    assert result.value == pytest.approx(-1, rel=4 * result.rel_error + 1e-9)
    assert (result.log10, result.log10_interval) == (None, None)


def test_workers_do_not_change_the_result():
    one, two = (insurer(u=2).run("ruin", paths=250_000, method="tilt", seed=3, jobs=jobs) for jobs in (1, 2))
    assert (one.log10, one.rel_error) == (two.log10, two.rel_error)


def test_arrays_are_params_and_the_model_keeps_its_own_copy():
    text = (
        "time discrete\nparam x = [0, 1], a = 1\nwalk S = 0\nstep: S += Empirical(data=x)\nquery q = P(S >= 2 * a at 2)"
    )
    data = np.array([0.0, 0.0, 0.0, 3.0])
    model = lundberg.loads(text, x=data)
    data[:] = 0
    assert agrees(model.with_params(a=3).run(seed=1), math.log10(1 / 16))


def test_a_sweep_keeps_its_good_points_and_makes_a_data_frame():
    sweep = lundberg.loads(GAMBLER).sweep("fills", size=np.array([5, 10]), up=[0.3, 1.5])
    frame = pd.DataFrame(sweep)
    assert list(frame["status"]) == ["done", "failed"] * 2
    assert list(frame["size"]) == [5, 5, 10, 10]
    assert list(frame["value"][::2]) == pytest.approx([fills(5), fills(10)], rel=1e-9)
    assert isinstance(sweep[1].error, lundberg.ModelError)
    assert [row["up"] for row in csv.DictReader(io.StringIO(sweep.to_csv()))] == ["0.3", "1.5"] * 2
    assert repr(pickle.loads(pickle.dumps(sweep))) == repr(sweep)
    json.dumps([result.to_json() for result in sweep], allow_nan=False)


def test_an_interrupt_stops_the_caller_and_carries_the_estimate():
    def interrupt(progress):
        if progress.paths > 1000:
            raise KeyboardInterrupt

    with pytest.raises(lundberg.Interrupted) as caught:
        insurer().sweep("ruin", u=[20, 30], rel_error=1e-5, method="tilt", seed=1, progress=interrupt)
    (result,) = caught.value.results
    assert result.status == "interrupted"
    assert agrees(result, log10_ruin(20))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.run("riun"), "did you mean `ruin`"),
        (lambda model: model.run(), "name one of"),
        (lambda model: model.run("ruin", rel_error=math.nan), "between 0 and 1"),
        (lambda model: model.run("ruin", confidence=95), "such as 0.95"),
        (lambda model: model.run("ruin", rel_error=0.1, paths=10), "not both"),
        (lambda model: model.run("ruin", seed=-1), "whole number"),
        (lambda model: model.run("ruin", method="magic"), "choose from"),
        (lambda model: model.run("ruin", client=3), "distributed.Client"),
        (lambda model: model.sweep("ruin", v=[1]), "no param `v`"),
        (lambda model: model.sweep("ruin", u=5), "list of values"),
        (lambda model: model.sweep("ruin", u=np.array(5)), "list of values"),
        (lambda model: model.sweep("ruin", u=range(10**12)), "at most 10,000"),
        (lambda model: model.paths("capital"), "not an event"),
    ],
)
def test_bad_calls(call, words):
    with pytest.raises(lundberg.UsageError, match=words):
        call(insurer())


def test_a_bad_model_raises_with_its_place():
    with pytest.raises(lundberg.ModelError) as caught:
        lundberg.loads("time discrete\nwalk S = nothing")
    assert (caught.value.diagnostics[0].line, caught.value.diagnostics[0].column) == (2, 10)


def test_a_forced_method_that_does_not_apply_is_refused():
    with pytest.raises(lundberg.Refused):
        lundberg.load(shipped()["pareto_claims"]).run("ruin", method="regenerative")


@pytest.mark.parametrize("start", [30, 1])
def test_solve_for_the_capital(start):
    result = insurer(u=start, level=0.01).run("capital", method="tilt", rel_error=1e-3, seed=1)
    assert result.rel_error <= 1e-3
    assert result.value == pytest.approx(5 * math.log(80), rel=4 * result.rel_error)


def test_solve_from_a_start_where_ruin_is_certain():
    result = insurer(u=30, c=0.9).run("premium", method="tilt", seed=1)
    low, high = (result.value * (1 + side * 4 * result.rel_error) for side in (-1, 1))
    assert log10_ruin(30, high) < -6 < log10_ruin(30, low)


def test_solve_with_exact_values_past_invalid_params():
    result = lundberg.loads(GAMBLER, level=0.9).run("bias")
    assert fills(8, result.value) == pytest.approx(0.9, rel=1e-9)
    assert result.paths == 0


def test_solve_for_a_whole_param():
    size = next(size for size in range(2, 99) if fills(size) <= 1e-9)
    assert lundberg.loads(GAMBLER).run("room").interval == (size, size)


@pytest.mark.parametrize(("relation", "least"), [(">=", 80), (">", 79)])
def test_solve_for_a_bound_on_a_count_lands_on_the_safe_side(relation, least):
    # Of 100 fair coins, 79 or more are heads with probability 2.2e-9, and 80 or more with 5.6e-10.
    text = (
        f"time discrete | param k = 70 | walk S = 0 | step: S += Bernoulli(p=0.5) | query q = P(S {relation} k at 100)"
    )
    model = load(f"{text} | query bound = solve(q == 1e-9, k)")
    for method in ("grid", "tilt"):
        result = model.run("bound", seed=1, method=method)
        assert (result.interval, result.warnings) == ((least, least), ())


def test_solve_for_a_root_at_zero_ends():
    text = "time discrete | param m = -1 | walk X = 0 | step: X += Normal(mean=m, sd=1) | query q = P(X > 0 at 4)"
    result = load(f"{text} | query even = solve(q == 0.5, m)").run(
        "even", rel_error=0.02, seed=1, jobs=1, method="tilt"
    )
    assert (result.status, result.warnings) == ("done", ("the root is less precise than was asked for",))
    assert abs(result.value) < result.interval[1] - result.interval[0] < 0.02


def test_an_interrupted_solve_has_its_root_so_far():
    def interrupt(progress):
        if progress.paths > 5000:
            raise KeyboardInterrupt

    with pytest.raises(lundberg.Interrupted) as caught:
        insurer(u=3, c=2, level=0.01).run("capital", method="tilt", rel_error=1e-5, seed=1, progress=interrupt)
    (result,) = caught.value.results
    assert result.rel_error < 0.01
    assert result.value == pytest.approx(2 * math.log(50), rel=4 * result.rel_error)


def test_solve_for_a_param_that_has_no_effect():
    with pytest.raises(lundberg.NoSolution, match=r"`fills` stays at 0\.00152"):
        lundberg.loads(GAMBLER + "query idle = solve(fills == 1e-9, level)").run("idle")


def test_solve_for_a_number_of_steps():
    # By reflection, a walk first reaches 10 at step n with probability 10/n · P(S(n) = 10).
    text = """
    time discrete
    param T = 30
    walk S = 0
    step: S += 2 * Bernoulli(p=0.3) - 1
    query soon = P(ever S >= 10 within T)
    query horizon = solve(soon == 5e-5, T)
    """
    steps = range(10, 60, 2)
    first = [10 / n * math.comb(n, n // 2 + 5) * 0.3 ** (n // 2 + 5) * 0.7 ** (n // 2 - 5) for n in steps]
    too_long = steps[np.searchsorted(np.cumsum(first), 5e-5)]
    assert lundberg.loads(text).run("horizon", seed=1).value == too_long - 1


def test_solve_reports_a_level_that_no_value_gives():
    # With an upward drift, any buffer fills with probability above 4/7.
    with pytest.raises(lundberg.NoSolution, match=r"nearest it comes is 0\.571"):
        lundberg.loads(GAMBLER, up=0.7).run("room")


def test_conditional_paths_follow_the_conditional_law():
    # Given S(16) > 16 for standard normal steps, E S(16) is 4 φ(4) / Φ(−4), and half of that is reached halfway.
    text = "time discrete\nwalk S = 0\nstep: S += Normal(sd=1)\nquery far = P(S > 16 at 16)"
    sample = lundberg.loads(text).paths(n=500, seed=1)
    walks = np.array([path.walks[0] for path in sample])
    end = 4 * math.exp(-8) / math.sqrt(2 * math.pi) / (math.erfc(4 / math.sqrt(2)) / 2)
    assert walks.shape == (500, 17)
    assert (walks[:, 0] == 0).all()
    for step, mean in ((8, end / 2), (16, end)):
        assert abs(walks[:, step].mean() - mean) < 4 * walks[:, step].std() / math.sqrt(500)


def test_a_continuous_path_flows_and_jumps_apart():
    for path in insurer(u=10).paths("ruin", n=5, seed=1):
        spans, changes = np.diff(path.time), np.diff(path.walks[0])
        assert changes[spans > 0] == pytest.approx(1.25 * spans[spans > 0])
        assert (changes[spans == 0] < 0).all()
        assert path.walks[0, 0] == 10
        assert path.walks[0, -1] < 0 <= path.walks[0, :-1].min()


def test_the_last_jump_has_its_conditional_law_and_not_the_tilted_one():
    deficits = [-path.walks[0, -1] for path in insurer(u=3, c=2).paths("ruin", n=400, seed=1)]
    assert abs(np.mean(deficits) - 1) < 4 / math.sqrt(400)


def test_heavy_paths_are_whole_and_end_in_one_big_jump():
    text = (
        "time continuous | walk U = 500 | drift U = 3 | rate 1: U -= Lomax(shape=4, scale=3) | query q = P(ever U < 0)"
    )
    for path in load(text).paths(n=10, seed=1):
        spans, changes = np.diff(path.time), np.diff(path.walks[0])
        assert changes[spans > 0] == pytest.approx(3 * spans[spans > 0])
        assert changes.min() < -400
        assert path.walks[0, -1] < 0 <= path.walks[0, :-1].min()


def test_paths_of_a_time_series_have_its_real_states():
    for path in lundberg.load("arma", b=10).paths("ruin", n=3, seed=1):
        (y, shock), (total,) = path.states, path.walks
        assert np.diff(total) == pytest.approx(y[1:] - 0.8)
        assert y[1:] == pytest.approx(0.5 * y[:-1] + shock[1:] + 0.3 * shock[:-1])


def test_paths_of_a_chain_move_by_its_rules():
    for path in lundberg.loads(GAMBLER).paths("fills", n=5, seed=1):
        queue = path.states[0]
        assert (queue[0], queue[-1], queue.min()) == (1, 8, 1)
        assert set(np.abs(np.diff(queue))) == {1}
