import numpy as np
import pytest

from lundberg.compiler.algebra import number
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Lookup, Op, State, Table, Time, Walk
from lundberg.runtime.formulas.ranges import bounds

X, Y, T, K = Walk(0), Walk(1), Time(), State(0)


def op(name, *operands):
    return Op(name, tuple(number(x) if isinstance(x, int | float) else x for x in operands))


FORMULAS = [
    op("add", X, op("mul", 2, Y), op("neg", T)),
    op("mul", X, Y, X, K),
    op("div", X, Y),
    op("div", 1, op("add", 1, op("exp", X))),
    op("pow", X, 3),
    op("pow", X, -2),
    op("pow", X, K),
    op("pow", T, Y),
    op("pow", X, 0.5),
    op("log", X),
    op("sqrt", op("abs", op("sub", X, Y))),
    op("min", X, op("max", Y, T)),
    op("where", op("lt", X, Y), T, op("neg", X)),
    op("select", op("floor", T), X, Y, 3, 4, 5),
    Lookup(Table(np.array([3.0, -1.0, 7.0, 2.0, 0.0])), (op("floor", T),)),
    op("or", op("and", op("le", X, 1), op("not", op("lt", Y, T))), op("eq", op("floor", X), K)),
    op("ne", op("floor", Y), 0),
]


def boxes(width):
    rng = np.random.default_rng(1)
    states = rng.integers(0, 4, (1, 300)).astype(float)
    corner = np.vstack([rng.uniform(-3, 3, (2, 300)), rng.uniform(0, 3, 300)])
    sides = width * rng.random((3, 300))

    def frame(share):
        point = corner + share * sides
        return Frame(states, point[:2], point[2])

    return frame(0), frame(1), [frame(rng.random((3, 300))) for _ in range(30)]


@pytest.mark.parametrize("formula", FORMULAS)
def test_bounds_enclose_every_defined_value(formula):
    low, high, inside = boxes(2.0)
    least, most = bounds(formula, low, high)
    for frame in inside:
        value = evaluate(formula, frame)
        slack = 1e-12 * np.abs(value)
        assert np.all(np.isnan(value) | ((least - slack <= value) & (value <= most + slack)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_bounds_on_a_point_are_its_value(formula):
    low, high, _ = boxes(0.0)
    value = evaluate(formula, low)
    defined = ~np.isnan(value)
    for bound in bounds(formula, low, high):
        np.testing.assert_allclose(bound[defined], value[defined], rtol=1e-12)


@pytest.mark.parametrize("formula", [op("mul", X, X), op("pow", X, 2), op("mul", op("abs", X), 2)])
def test_even_functions_are_tight_across_zero(formula):
    least, most = bounds(formula, Frame(walks=np.array([[-1.0]])), Frame(walks=np.array([[2.0]])))
    assert (least.item(), most.item()) == (0, 4)


def test_conditions_are_false_undecided_or_true():
    low, high = Frame(walks=np.array([[0.0, 0.0, 2.0]])), Frame(walks=np.array([[1.0, 2.0, 3.0]]))
    surely, maybe = bounds(op("lt", 1, X), low, high)
    assert surely.tolist() == [0, 0, 1]
    assert maybe.tolist() == [0, 1, 1]
