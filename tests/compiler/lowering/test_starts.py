import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lundberg
from lundberg.compiler.chains.stationary import log_start_law, origins_of
from tests.support import program, run

_LAWS = {"Bernoulli(p=0.3)": 0.3, "Poisson(mean=2)": 2, "Binomial(n=3, p=0.5)": 1.5, "2": 2}


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(list(_LAWS)), st.integers(0, 2)), min_size=1, max_size=2))
def test_listed_and_sampled_starts_have_the_mean_of_their_formulas(terms):
    lines, means = ["time discrete", "state x0 in 0..inf = Bernoulli(p=0.5)"], [0.5]
    for i, (law, factor) in enumerate(terms):
        lines.append(f"state x{i + 1} in 0..inf = {law} + {factor} * x{i}")
        means.append(_LAWS[law] + factor * means[-1])
    process = program("\n".join([*lines, "walk S = x1 - x0"])).process
    listed = log_start_law(process)
    assert listed.values @ np.exp(listed.log_probabilities) == pytest.approx(means)
    paths = origins_of(process).draw(np.random.default_rng(1), 4000)
    assert (np.abs(paths.states.mean(axis=1) - means) <= 4 * paths.states.std(axis=1) / 4000**0.5).all()
    assert (paths.walks[0] == paths.states[1] - paths.states[0]).all()


def test_entries_are_independent_unless_they_name_one_state():
    text = "time discrete | state z in real = Normal(sd=1) | state same[30] in real = z"
    process = program(f"{text} | state own in real = Normal(mean=[z for i in 1..30], sd=2)").process
    states = origins_of(process).draw(np.random.default_rng(1), 4000).states
    assert (states[1:31] == states[0]).all()
    assert np.cov(states[[31, 60]]) == pytest.approx(np.array([[5, 1], [1, 5]]), abs=0.45)


@pytest.mark.parametrize(
    ("declaration", "message"),
    [
        ("state x in 0..5 = Poisson(mean=0.1)", "`x` can start at 6, outside its range 0..5"),
        ("state x in 0..9 = Uniform(low=0, high=9)", "which is not an integer"),
        ("state x in real = log(Normal(sd=1))", "the start of `x` is undefined"),
        ("walk x in 0..inf = Normal(sd=1)", "outside its range 0..inf"),
    ],
)
def test_a_start_that_its_variable_cannot_take_is_an_error(declaration, message):
    with pytest.raises(lundberg.ModelError, match=message) as caught:
        run(f"time discrete | {declaration} | query p = P(x > 2 at 1)")
    assert caught.value.diagnostics[0].line == 2
