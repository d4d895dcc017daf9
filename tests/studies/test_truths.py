"""The hunt's truths against brute force, at levels that are not rare."""

import math

import numpy as np
import pytest

from studies.hunt.truths import closed, grid, lattice

PATHS = 100_000
LOMAX = grid.Tail(lambda x: (1 + x) ** -2.5)
EXPONENTIAL = grid.Tail(lambda x: np.exp(-x))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_mean(values, truth):
    error = values.std() / math.sqrt(len(values))
    assert 0 < error < 0.03 * truth and abs(values.mean() - truth) < 4 * error


def assert_on_grid(hits, total, level):
    assert_mean(hits, math.exp(grid.settled(total, level).log_value))


def random_sums(counts, draw):
    return np.bincount(np.repeat(np.arange(len(counts)), counts), draw(counts.sum()), len(counts))


def test_sums_on_a_grid(rng):
    losses = rng.pareto(2.5, (PATHS, 7))
    assert_on_grid(losses.sum(axis=1) > 8, lambda on: grid.times(on.of(LOMAX), 7), 8)
    assert_on_grid(losses.clip(0, 2).sum(axis=1) > 5.3, lambda on: grid.times(on.of(LOMAX.capped(2)), 7), 5.3)
    assert_on_grid((losses - 0.9).cumsum(axis=1).max(axis=1) > 2, lambda on: on.highest(LOMAX, 0.9, 7), 2)
    year = random_sums(rng.poisson(1.2, PATHS), lambda n: rng.pareto(2.5, n))
    year += random_sums(rng.poisson(2.8, PATHS), lambda n: rng.exponential(size=n))
    assert_on_grid(year > 7, lambda on: grid.poisson_sum(on.of(EXPONENTIAL.mixed(LOMAX, 0.3)), 4), 7)


def test_the_grid_keeps_its_digits_far_out():
    erlang = grid.settled(lambda on: grid.times(on.of(EXPONENTIAL), 3), 100)
    assert erlang.log_value == pytest.approx(math.log(1 + 100 + 5000) - 100, abs=erlang.error)
    one_jump = grid.settled(lambda on: grid.poisson_sum(on.of(LOMAX), 50), 1e10)
    assert one_jump.log_value == pytest.approx(math.log(50 * 1e-25), abs=one_jump.error)
    light = grid.settled(lambda on: grid.geometric_sum(on.ladder_height(EXPONENTIAL), 0.5), 100)
    assert light.log_value == pytest.approx(closed.exponential_ruin(100, 1, 2), abs=light.error)
    heavy = grid.settled(lambda on: grid.geometric_sum(on.ladder_height(LOMAX), 0.5), 1e8)
    assert heavy.log_value == pytest.approx(math.log(1e-12), abs=heavy.error)


def test_a_level_on_an_atom_has_no_truth():
    with pytest.raises(grid.Unsettled):
        grid.settled(lambda on: grid.times(on.of(LOMAX.capped(1e4)), 2), 1e4)


def test_ruin(rng):
    times = rng.exponential(size=(PATHS // 2, 50)).cumsum(axis=1)
    ruined = rng.exponential(size=times.shape).cumsum(axis=1) > 1.5 + 2.5 * times
    when = np.where(ruined, times, np.inf).min(axis=1)
    assert_mean(when < 1.2, math.exp(closed.exponential_ruin_within(1.5, 1, 2.5, 1.2)))
    assert_mean(np.exp(-0.3 * when), math.exp(closed.exponential_ruin(1.5, 1, 2.5, 0.3)))
    ruined = rng.pareto(2.5, times.shape).clip(0, 6).cumsum(axis=1) > 1.5 + 2.5 * times
    claim = LOMAX.capped(6)
    assert_on_grid(ruined.any(axis=1), lambda on: grid.geometric_sum(on.ladder_height(claim), claim.mean() / 2.5), 1.5)


def test_normal_mixtures(rng):
    wild, visits = np.zeros(PATHS, bool), np.zeros(PATHS)
    for _ in range(8):
        wild = rng.random(PATHS) < np.where(wild, 0.7, 0.1)
        visits += wild
    for log_weights, counts in (
        (lattice.log_visits(0.1, 0.3, 8), visits),
        (closed.binomial(8, 0.1), rng.binomial(8, 0.1, PATHS)),
        (closed.poisson(0.7), rng.poisson(0.7, PATHS)),
    ):
        total = rng.normal(-1, 2, PATHS) + random_sums(counts.astype(int), lambda n: rng.normal(1.5, 3, n))
        law = closed.Normals.by_count(log_weights, -1, 4, 1.5, 9)
        assert_mean(total > 4, math.exp(law.log_tail(4)))
        assert_mean(np.maximum(total - 4, 0), math.exp(law.log_excess(4)))


def test_brownian_motion(rng):
    """Between two points of a path, a bridge crosses a level with a known probability."""
    path = np.pad(rng.normal(-0.5 * 0.02, math.sqrt(0.02), (PATHS // 10, 250)).cumsum(axis=1), ((0, 0), (1, 0)))

    def crossed(gap):
        crossing = rng.random((len(gap), 250)) < np.exp(-2 * gap[:, :-1].clip(0) * gap[:, 1:].clip(0) / 0.02)
        return np.where(crossing.any(axis=1), crossing.argmax(axis=1), np.inf)

    up, down = crossed(1 - path), crossed(path + 0.7)
    assert_mean(up < 100, math.exp(closed.brownian_within(1, -0.5, 1, 2)))
    assert_mean(up < down, math.exp(closed.brownian_before(1, 0.7, -0.5, 1)))
    assert math.exp(closed.any_of([math.log(0.5), math.log(0.2)])) == pytest.approx(0.6)


def test_lattice_walks(rng):
    step = np.array([0.8, 0.1, 0, 0.1])
    path = (rng.choice(4, (PATHS // 2, 60), p=step) - 1).cumsum(axis=1)
    assert_mean((path > 1).any(axis=1), lattice.passes_ever(step, 1))
    alive = np.minimum.accumulate(path, axis=1) >= -1
    assert_mean(((path > 1) & alive)[:, :9].any(axis=1), lattice.passes_within(np.eye(1), step[None], 1, 1, 9, 1))

    wild, walk, passed = np.zeros(PATHS, bool), np.zeros(PATHS), np.zeros(PATHS, bool)
    for _ in range(9):
        wild = rng.random(PATHS) < np.where(wild, 0.7, 0.1)
        walk += rng.binomial(2, np.where(wild, 0.9, 0.5)) - 1
        passed |= walk > 3
    moves, steps = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.25, 0.5, 0.25], [0.01, 0.18, 0.81]])
    assert_mean(passed, lattice.passes_within(moves, steps, 1, 3, 9))

    a, b = ((2 * (rng.random((PATHS, 12)) < up) - 1).cumsum(axis=1) for up in (0.5, 0.3))
    assert_mean(((a >= 2) & (b >= 1)).any(axis=1), lattice.corner_within((0.5, 0.3), (2, 1), 12))


def test_birth_death_chains(rng):
    births, deaths = np.array([1, 2, 1.5]), np.array([2, 1, 3.0])
    up, down = np.append(births, 0), np.append(0, deaths)
    k, clock, top, later = np.zeros(PATHS // 5, int), 0, np.inf, 0
    emptied, climbed = np.zeros(len(k), bool), np.zeros(len(k), bool)
    for _ in range(200):
        later = np.where(clock < 15, k, later)
        clock = clock + rng.exponential(1 / (up + down)[k])
        k = k + np.where(rng.random(len(k)) < (up / (up + down))[k], 1, -1)
        top = np.where(k == 3, np.minimum(top, clock), top)
        emptied, climbed = emptied | (k == 0), climbed | (k == 3) & ~emptied
    assert_mean(later == 2, math.exp(lattice.log_stationary(births, deaths)[2]))
    assert_mean(climbed, math.exp(lattice.log_climb(births, deaths)))
    assert_mean(top, math.exp(lattice.log_climbing_time(births, deaths)))
    assert_mean(top < 2, lattice.absorbed_within(np.diag(births, 1) + np.diag(deaths, -1), 2))
