import math
from fractions import Fraction

import numpy as np
import pytest
from support import program

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.program import Decay, Exponent
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE, Const, Draw, State, leaves
from lundberg.runtime.laws.arguments import argument_values


def rule(updates, declarations=""):
    head = "time discrete\nstate q in 0..9 = 0, y in real = 0\nwalk U = 0, S = [0, 0]"
    return program(f"{head}\n{declarations}\nstep: {updates}").process.stages[0][0]


def outcome(rule, draws=(), q=2.0):
    """The new states and the increments, from y = 10, U = 100 and S = [0, 0]."""
    values = {drawing.key: np.atleast_1d(value) for drawing, value in zip(rule.drawings, draws, strict=True)}
    frame = Frame(np.array([q, 10]), np.array([100.0, 0, 0]), draws=values)
    return tuple({a.index: float(evaluate(a.value, frame)) for a in part} for part in (rule.states, rule.increments))


def at(formulas, *states):
    return np.vectorize(lambda f: float(evaluate(f, Frame(np.array(states, float)))))(np.array(formulas)).tolist()


@pytest.mark.parametrize(
    ("updates", "declarations", "draws", "states", "increments"),
    [
        ("q += 1; U += q", "", [], {0: 3}, {0: 3}),
        ("U += 1; y = U; U -= y; U += 7", "", [], {1: 101}, {0: -93}),
        ("U += net; q = q + 1; U += net", "let net = 10 * q", [], {0: 3}, {0: 50}),
        ("old ~ q; q += 5; y = old + q", "", [], {0: 7, 1: 9}, {}),
        ("S += [1, 2]; S[1] += S[0]; S -= 10", "", [], {}, {1: -9, 2: -7}),
        ("q -= 1; S[q] += 5", "", [], {0: 1}, {1: 0, 2: 5}),
        ("U += X - X", "law X = Normal(sd=1)", [5, 3], {}, {0: 2}),
        ("z ~ X; U += z * z", "law X = Normal(sd=1)", [5], {}, {0: 25}),
        ("U += 2 * X", "law X = Normal(sd=1)", [5], {}, {0: 10}),
        ("U += Y * Y", "law X = Normal(sd=1), Y = X + X", [1, 2, 3, 4], {}, {0: 21}),
        ("z ~ V; S += z; U += z[1] + V[0]", "law V = MvNormal(cov=identity(2))", [[1, 2], [30, 40]],
         {}, {0: 32, 1: 1, 2: 2}),
        ("z ~ Normal(sd=1); U += 1", "", [], {}, {0: 1}),
        ("U += Normal(sd=-1) if off else 1", "param off = 0", [], {}, {0: 1}),
        ("U += Mixture(weights=[0.5, 0.5], laws=[Normal(sd=1), 7])", "", [3, 1], {}, {0: 7}),
        ("U += Mixture(weights=[0, 1], laws=[Lomax(shape=1, scale=1), 7])", "", [], {}, {0: 7}),
        ("S += Mixture(weights=[0.5, 0.5], laws=[[1, 2], [3, 4]])", "", [1], {}, {1: 3, 2: 4}),
        ("U += Empirical(data=[[1], [2]])", "", [[2]], {}, {0: 2}),
    ],
)  # fmt: skip
def test_updates_run_in_order(updates, declarations, draws, states, increments):
    assert outcome(rule(updates, declarations), draws) == (states, increments)


def test_a_named_law_sees_earlier_updates():
    first, second = rule("q = Poisson(mean=1); U += X", "law X = Normal(mean=q, sd=1)").drawings
    assert second.law.arguments[0] == Draw(first.key)


def test_compound_draws_its_sizes_afresh_but_not_a_named_draw():
    named, count, total = rule(
        "z ~ X; U += Compound(count=Poisson(mean=2), size=z * X)", "law X = Normal(sd=1)"
    ).drawings
    (inner,) = total.law.drawings
    assert total.law.count == Draw(count.key)
    assert leaves(*total.law.size) == {Draw(named.key), Draw(inner.key)}


def test_each_use_of_a_law_has_keys_of_its_own():
    totals = rule("U += C + C", "law C = Compound(count=3, size=Normal(sd=1))").drawings
    assert len({drawing.key for total in totals for drawing in (total, *total.law.drawings)}) == 4
    assert all(total.law.size == (Draw(total.law.drawings[0].key),) for total in totals)


@pytest.mark.parametrize(
    "law",
    [
        "Exponential(mean=q)",
        "Uniform(low=5, high=4 + 2 * q)",
        "Binomial(n=q - 1, p=1 / q)",
        "Discrete(values=[1 / q, 2], probs=[1 / q, 1 - 1 / q])",
        "PhaseType(start=[q / 2, 0], rates=[[-q, 1], [0, -q]])",
        "sum(MvNormal(cov=[[q, 1], [1, q]]))",
        "Named",
    ],
)
def test_a_law_in_the_arm_not_taken_is_harmless(law):
    declarations = "law Named = Gamma(shape=q, rate=q)"
    (plain,), (guarded,) = (rule(f"U += {law}{arm}", declarations).drawings for arm in ("", " if q > 0 else 0"))

    def arguments(drawing, q):
        return [argument_values(argument, Frame(np.array([[q]]))) for argument in drawing.law.arguments]

    family = FAMILIES[plain.law.family]
    assert family.violation(arguments(plain, 0.0)) is not None
    assert family.violation(arguments(guarded, 0.0)) is None
    assert all(map(np.array_equal, arguments(guarded, 2.0), arguments(plain, 2.0)))


def test_the_stages_of_a_discrete_step():
    stages = program("""time discrete
state x in 0..1 = 0
step: x = 0
when x == 0 step: x = 1
prob 0.5: x = 1
prob 0: x = 0
prob rest: skip
transitions x = identity(2)
when 1 > 2 step: x = 5
""").process.stages
    assert [[rule.site[0] for rule in stage] for stage in stages] == [[8], [5, 7], [3], [4, 4]]
    assert [(rule.guard == TRUE, rule.weight) for rule in stages[3]] == [(False, ONE), (True, None)]


def test_a_rule_at_rate_zero_is_gone_with_its_law():
    text = "time continuous\nparam r = 1\nwalk U = 0\nrate r: U += Exponential(rate=r)"
    assert program(text, r=0).process.stages == ((),)


def test_a_generator_is_a_leaving_rate_and_a_row():
    text = "time continuous\nstate x in 1..3 = 1\ntransitions x = [[-4, 1, 3], [2, -2, 0], [0, 0, 0]]"
    ((rule,),) = program(text).process.stages
    (drawing,) = rule.drawings
    assert [at([rule.weight, drawing.law.index], x) for x in (1, 2, 3)] == [[4, 0], [2, 1], [0, 2]]
    assert drawing.law.matrix.values.tolist() == [[0, 0.25, 0.75], [1, 0, 0], [0, 0, 1]]
    assert evaluate(rule.states[0].value, Frame(draws={drawing.key: np.array([2.0])})) == 3


@pytest.mark.parametrize(
    ("time", "matrix", "moves"),
    [
        ("continuous", "[[-q, q], [1, -1]]", [(1, 4, 2), (2, 1, 1)]),
        ("discrete", "[[1 - 1/q, 1/q], [1, 0]]", [(1, 0.75, 1), (1, 0.25, 2), (2, 1, 1)]),
    ],
)
def test_a_matrix_that_depends_on_a_state_becomes_rules(time, matrix, moves):
    (rules,) = program(f"time {time}\nstate x in 1..2 = 1, q in 1..9 = 1\ntransitions x = {matrix}").process.stages
    found = [(x, *at([r.weight, r.states[0].value], x, 4)) for r in rules for x in (1, 2) if at([r.guard], x, 4) == [1]]
    assert found == moves


def test_a_large_matrix_is_one_rule():
    matrix = np.roll(np.eye(2000), 1, axis=1)
    text = "time discrete\nparam M = 0\nstate x in 0..1999 = 0\ntransitions x = M"
    ((rule,),) = program(text, M=matrix).process.stages
    assert np.array_equal(rule.drawings[0].law.matrix.values, matrix)


def test_drifts_and_noises_add_up():
    process = program("""
        time continuous
        state on in 0..1 = 0
        walk U = 0, S = [0, 0]
        drift U = 1, S = [2, 3]
        when on drift S[1] = 10
        noise U = 2 * Normal(mean=0.5, sd=3) - 4
        noise S = [[1, 0], [1, 1]] @ MvNormal(mean=[1, 0], cov=[[4, 1], [1, 2]])
        when on == 1 noise S = [1, -1] * Normal(sd=10)
    """).process
    assert at(process.drift, 0) == [-2, 3, 4]
    assert at(process.drift, 1) == [-2, 3, 14]
    assert at(process.noise, 0) == [[36, 0, 0], [0, 4, 5], [0, 5, 8]]
    assert at(process.noise, 1) == [[36, 0, 0], [0, 104, -95], [0, -95, 108]]


def test_a_noise_of_size_zero_is_no_noise():
    assert program("time continuous\nparam s = 0\nwalk U = 0\nnoise U = Normal(sd=s)").process.noise is None


def test_states_and_walks():
    process = program("""time discrete
state a in -inf..inf = -2, w in {calm, storm}, y in real = 0.5
walk U = 0.1, S = [1, 2]
start stationary
step: y = y""").process
    described = [(s.low, s.high, s.start, s.real, s.labels) for s in process.states]
    assert described[:2] == [(-math.inf, math.inf, -2, False, ()), (0, 1, None, False, ("calm", "storm"))]
    assert process.stages[0][0].states[0].value == State(2, whole=False)
    assert [(w.name, w.start.value) for w in process.walks] == [("U", Fraction(1, 10)), ("S[0]", 1), ("S[1]", 2)]
    assert process.stationary_site == (4, 1)


@pytest.mark.parametrize(
    ("time", "question", "goals", "stops", "first", "last"),
    [
        ("discrete", "P(ever A)", 1, False, 0, math.inf),
        ("discrete", "P(ever A within 7.5)", 1, False, 0, 7),
        ("discrete", "P(ever A during 1.5..inf)", 1, False, 2, math.inf),
        ("discrete", "P(A at exp(log(100)))", 1, False, 100, 100),
        ("continuous", "P(ever A during 1.5..7.5)", 1, False, 1.5, 7.5),
        ("continuous", "P(A before not A within 3)", 1, True, 0, 3),
        ("continuous", "P(ever A within 3, ever not A within 3)", 2, False, 0, 3),
        ("continuous", "E(U given A at 0.5)", 1, False, 0.5, 0.5),
    ],
)
def test_events(time, question, goals, stops, first, last):
    event = program(f"time {time}\nwalk U = 0\ntarget A = U > 1\nquery A = {question}").queries["A"]
    assert (len(event.goals), event.stop is not None, event.first, event.last) == (goals, stops, first, last)
    assert (event.value is not None) == question.startswith("E")


def test_derived_queries():
    queries = program("""time discrete
param u = 1
query p = P(ever t > u)
query d = decay(p, u)
query e = exponent(u > 0)
query s = solve(p == 1e-400, u)""").queries
    assert queries["d"] == Decay("p", "u", (4, 7))
    assert queries["e"] == Exponent(Const(Fraction(1)), (5, 7))
    assert queries["s"].log_level == pytest.approx(-400 * math.log(10), rel=1e-14)
