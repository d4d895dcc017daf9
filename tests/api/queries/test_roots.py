import math

import numpy as np
import pytest

from lundberg.api.queries.roots import NoCrossing, Point, RootSearch


def exact(function, low=-math.inf):
    return lambda x, *_: Point(x, function(x)) if x > low else None


@pytest.mark.parametrize(
    ("function", "low", "start", "root"),
    [
        (lambda x: 13.6 - 0.2 * x, -math.inf, 100, 68),
        (lambda x: math.log(1e12 / x**2), 0, 1, 1e6),
        (lambda x: math.log(x / 1e-9), 0, 1, 1e-9),
        (lambda x: 5 - max(x - 1, 0) * 20, 0, 0.5, 1.25),  # flat at the start, as where ruin is certain
        (lambda x: 3 + math.log(x - 50) if x > 50 else -math.inf, -math.inf, 1, 50 + math.exp(-3)),
        (lambda x: x**3 + 8, -math.inf, 0, -2),
    ],
)
def test_exact_values_give_the_root_to_ten_digits(function, low, start, root):
    assert RootSearch(exact(function, low), 0.01, 0.5, False).root(start).x == pytest.approx(root, rel=1e-10, abs=0)


def test_whole_values_end_at_the_two_neighbours():
    search = RootSearch(exact(lambda x: 31.4 - x, low=0), 0.01, 0.5, True)
    assert sorted(point.x for point in search.root(8).jump) == [31, 32]
    assert all(point.x.is_integer() for point in search.tried)


@pytest.mark.parametrize("span", [1, 0.25, math.pi])
def test_a_step_is_reported_as_one(span):
    search = RootSearch(exact(lambda x: 6.3 - math.ceil(x / span)), 0.01, 0.5, False)
    root = search.root(20)
    assert root.jump
    assert root.x == pytest.approx(6 * span, rel=1e-8 if span == math.pi else 0, abs=0)
    assert len(search.tried) < (50 if span == math.pi else 20)


@pytest.mark.parametrize(
    ("function", "root"), [(lambda x: 922 - 0.244 * x, 922 / 0.244), (lambda x: 70 - x**400, 70**0.0025)]
)
def test_a_steep_noisy_curve_is_not_taken_for_a_step(function, root):
    rng = np.random.default_rng(1)
    found = RootSearch(lambda x, *_: Point(x, function(x) + 1e-3 * rng.normal(), 1e-3), 0.01, 0.5, False).root(1)
    assert not found.jump
    assert abs(found.x - root) < 4 * found.error


@pytest.mark.parametrize("at_zero", [None, Point(0, -math.inf)])
def test_a_root_many_decades_toward_zero(at_zero):
    search = RootSearch(lambda x, *_: Point(x, math.log(x / 1e-17)) if x > 0 else at_zero, 0.01, 0.5, False)
    assert search.root(1).x == pytest.approx(1e-17, rel=1e-10, abs=0)
    assert len(search.tried) < 30


@pytest.mark.parametrize("function", [lambda x: 1.0, lambda x: 1 + 1 / x, lambda x: 1 + (x - 3) ** 2])
def test_a_level_that_is_never_met(function):
    with pytest.raises(NoCrossing):
        RootSearch(exact(function, low=0), 0.01, 0.5, False).root(10)


@pytest.mark.parametrize(
    ("function", "root"),
    [(lambda x: 13.6 - 0.2 * x, 68), (lambda x: math.log(5000 / x), 5000), (lambda x: 12.5 - x * x / 2, 5)],
)
def test_noisy_values_give_an_honest_error_in_a_few_runs(function, root):
    rng = np.random.default_rng(1)

    def curve(x, noise, rough):
        return Point(x, function(x) + noise * rng.normal(), noise) if x > 0 else None

    searches = [RootSearch(curve, 0.01, 0.5, False) for _ in range(2000)]
    roots = [search.root(20) for search in searches]
    assert 0.93 <= np.mean([abs(found.x - root) < 1.96 * found.error for found in roots]) <= 0.97
    assert max(found.error / found.x for found in roots) <= 0.01
    assert np.mean([len(search.tried) for search in searches]) < 16
