"""Listing a model's states, moves and effects, and its law at time 0."""

import math

import numpy as np
import pytest
from scipy import stats
from support import program

from lundberg.compiler.chains.effects import tabulate
from lundberg.compiler.chains.exploration import explore
from lundberg.compiler.chains.numbering import Numbering
from lundberg.compiler.chains.stationary import origins_of, start_of_chain
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.process import ModelFault


def start_law(process):
    origins = origins_of(process)
    return origins.states, origins.probabilities


def listed(model, **settings):
    return explore(model, start_of_chain(model), **settings)


def process(text, **params):
    return program(text + "\nquery unused = P(ever t > 1)", **params).process


def moves_of(chain):
    ends = (map(tuple, chain.values[:, states].T.tolist()) for states in (chain.source, chain.destination))
    return sorted(zip(*ends, chain.weight.tolist(), strict=True))


THIN = [
    "state q in 0..300 = 150\nwhen q < 300 rate 1: q += 1\nwhen q > 0 rate 2: q -= 1",
    "state a in 0..300 = 300, b in 0..300 = 0\nwhen a > 0 rate a: a -= 1; b += 1\nwhen b > 0 rate 1: a += 1; b -= 1",
    "state q in 0..inf = 0\nrate 300 - q: q += 3",  # the rate is negative just past what can be reached
    "state q in 0..999 = 0\nwhen q < 400 rate 1: q += 2 if q < 200 else 3",
    "state q in 0..150 = 0, k in 0..2 = 0\nwhen k < 2 rate 3: k += 1\nwhen k == 2 and q < 150 rate 3: k = 0; q += 1\n"
    "when q > 0 rate 2: q -= 1",
]


@pytest.mark.parametrize("rules", THIN)
def test_leaps_find_what_a_plain_search_finds(rules, monkeypatch):
    model = process(f"time continuous\n{rules}")
    leaping = listed(model)
    monkeypatch.setattr("lundberg.compiler.chains.exploration._THIN", 0)
    plain = listed(model)
    assert leaping.complete and leaping.size == plain.size
    assert moves_of(leaping) == moves_of(plain)


def test_a_limit_marks_where_it_cut():
    chain = listed(process("time continuous\nstate q in 0..inf = 0\nrate 1: q += 1"), limit=1000)
    assert 1000 < chain.size < 1100
    assert chain.values[0, chain.cut].tolist() == [chain.size - 1]


def test_each_stage_sees_the_one_before():
    chain = listed(process("""
        time discrete
        state x in 0..1 = 0, y in 0..2 = 0
        transitions x = [[0.75, 0.25], [0, 1]]
        when x == 1 prob 0.5: y = 1
        prob rest: y = 0
        step: y = 2 * y""".replace("        ", "")))  # fmt: skip
    assert moves_of(chain)[:3] == [((0, 0), (0, 0), 0.75), ((0, 0), (1, 0), 0.125), ((0, 0), (1, 2), 0.125)]


def test_effects_add_up_over_stages_and_keep_only_free_draws():
    chain, effect, effects = tabulate(
        process(
            "time discrete\nstate x in 0..1 = 0, idle in 0..1 = 0\nwalk S = 0\n"
            "step: z ~ Bernoulli(p=0.5); x = z; idle = 1 - idle; S += 10 * z\nstep: S += Normal(mean=x + 1, sd=1)"
        )
    )
    assert chain.size == 4 and len(effects) == 2
    for number, x in zip(effect, chain.values[0, chain.destination], strict=True):
        (drawing,), (increment,) = effects[number].drawings, effects[number].increments
        assert drawing.law.arguments[0].value == x + 1
        assert evaluate(increment, Frame(draws={drawing.key: np.array([0.5])})) == 10 * x + 0.5


def test_no_states_make_a_chain_of_one():
    chain, _, effects = tabulate(process("time continuous\nwalk U = 0\nrate 2: U += 1\nrate 3: U += 1"))
    assert (chain.size, chain.weight.tolist(), len(effects)) == (1, [2, 3], 1)


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ("state q in 0..inf = 0\nrate 1: q += 1", "`q` has no bound"),
        ("state y in real = 0\nrate 1: y = y / 2", "real state"),
        ("rate 1: U += U", "walk `U`"),
        ("rate t: U += 1", "time `t`"),
    ],
)
def test_what_is_no_finite_chain_is_refused(rules, reason):
    with pytest.raises(NotApplicable, match=reason):
        tabulate(process(f"time continuous\nwalk U = 0\n{rules}"))


def test_a_large_stationary_law_keeps_its_tails():
    model = (
        "time continuous\nstate on in 0..3000\nrate 2 * (3000 - on): on += 1\nrate 3 * on: on -= 1\nstart stationary"
    )
    (on,), chances = start_law(process(model))
    likely = chances > 1e-290
    np.testing.assert_allclose(chances[likely], stats.binom.pmf(on[likely], 3000, 0.4), rtol=1e-9)


def test_an_infinite_stationary_law_beside_a_fixed_counter():
    model = "time continuous\nstate n in 0..inf, done in 0..inf = 7\nrate 2: n += 1\nrate n: n -= 1; done += 1\n"
    (n, done), chances = start_law(process(model + "start stationary"))
    assert set(done) == {7} and n.max() > 150
    np.testing.assert_allclose(chances[n < 150], stats.poisson.pmf(n[n < 150], 2), rtol=1e-10)


def test_a_state_steered_by_a_fixed_one_takes_its_marginal():
    model = "time discrete\nstate x in 0..1 = 0, y in 0..1\ntransitions x = [[0.9, 0.1], [0.3, 0.7]]\nstep: y = x\n"
    values, chances = start_law(process(model + "start stationary"))
    assert dict(zip(map(tuple, values.T.tolist()), chances, strict=True)) == pytest.approx({(0, 0): 0.75, (0, 1): 0.25})


def test_combinations_that_never_occur_do_not_spoil_the_stationary_law():
    model = (
        "time continuous\nstate a in 0..2, b in 0..2\nrate 2 - a - b: a += 1\nrate a: a -= 1; b += 1\nrate b: b -= 1\n"
    )
    (a, b), chances = start_law(process(model + "start stationary"))
    assert chances == pytest.approx(stats.multinomial.pmf(np.array([a, b, 2 - a - b]).T, 2, [1 / 3] * 3))


def test_two_closed_classes_have_no_stationary_law():
    model = "time discrete\nstate x in 0..2\ntransitions x = [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]\nstart stationary"
    with pytest.raises(ModelFault, match=r"2 closed classes, \{x = 0\} and \{x = 2\}"):
        start_law(process(model))


def test_an_unstable_queue_has_no_stationary_law():
    model = "time continuous\nstate q in 0..inf\nrate 2: q += 1\nwhen q > 0 rate 1: q -= 1\nstart stationary"
    with pytest.raises(NotApplicable, match="no stationary law"):
        start_law(process(model))


def test_a_fixed_start():
    values, chances = start_law(process("time discrete\nstate x in 0..5 = 3, y in real = 0.5\nstep: y = y / 2"))
    assert values.tolist() == [[3], [0.5]] and math.prod(chances) == 1


def test_states_keep_their_numbers_when_their_codes_no_longer_fit():
    states = Numbering(2)
    assert states.add(np.array([[0.0, 1, 0], [5, 5, 5]])).tolist() == [0, 1, 0]
    assert states.find(np.array([[1.0, -1, 0.5], [5, 5, 5]])).tolist() == [1, -1, -1]
    assert states.add(np.array([[-1.0, 1, 2.0**26], [5, 5, 4]])).tolist() == [2, 1, 3]


def test_a_wide_frontier_that_leads_no_further_is_not_refused():
    rule = "for i in 0..39 when x[i] == 0 and sum(x) < 3 rate 1 + i: x[i] = 1"
    process = program(f"time continuous | state x[40] in 0..1 = 0 | {rule}").process
    assert explore(process, start_of_chain(process), cells=500_000).size == 1 + 40 + 780 + 9880
