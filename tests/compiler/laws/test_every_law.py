"""What every law must get right. A new family needs one line in `law_cases.NAMED` to inherit all of it."""

import pickle

import numpy as np
import pytest
from law_cases import CASES, INF, NAMED, Index, assert_mean, cumulant, plain_draws, process_of, tilted_draws

from lundberg.compiler.laws.catalogue import FAMILIES

DRAWS = 20_000
UP = np.ones(1)
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_follows(samples, case, s):
    """Compares bounded statistics, which have a variance whatever the tail."""
    centre, width = np.mean(np.quantile(samples, [0.2, 0.8])), np.ptp(np.quantile(samples, [0.1, 0.9])) or 1.0
    total = case.expect(s)
    for shift in (-1, 0, 2):

        def statistic(y, shift=shift):
            return 1 / (1 + np.hypot(1, 2 * (y - centre) / width - shift))

        assert_mean(statistic(samples), case.expect(s, statistic) / total)


def test_every_family_has_a_case():
    assert set(NAMED) == set(FAMILIES)


@each_case
def test_plain_sampler(case):
    assert_follows(plain_draws(process_of(case.text, case.head), DRAWS)[0], case, 0)


@each_case
def test_cumulant_and_gradient(case):
    assert cumulant(case.blend, 0)[0] == 0
    for s in case.tilts:
        value, gradient = cumulant(case.blend, s)
        assert value == pytest.approx(np.log(case.expect(s)), rel=1e-9)
        assert gradient[0] == pytest.approx(case.expect(s, lambda y: y) / case.expect(s), rel=1e-8)


@each_case
def test_moments(case):
    moments, mean = case.blend.moments, case.expect(0, lambda y: y)
    assert moments.mean[0] == pytest.approx(mean, rel=1e-9, abs=1e-13)
    assert cumulant(case.blend, 0)[1][0] == pytest.approx(mean, rel=1e-9, abs=1e-13)
    variance = INF if case.upper == Index(2) else case.expect(0, lambda y: (y - mean) ** 2)
    assert moments.covariance[0, 0] == pytest.approx(variance, rel=1e-7)
    assert 0 < moments.spread[0] < INF


@each_case
def test_cumulant_keeps_its_digits_near_zero(case):
    mean = case.blend.moments.mean[0]
    if case.tilts and abs(mean) > 1e-9:
        assert cumulant(case.blend, -1e-13)[0] / -1e-13 == pytest.approx(mean, rel=1e-8)
    else:
        assert cumulant(case.blend, -1e-13)[0] == (pytest.approx(0, abs=1e-24) if case.tilts else INF)


@each_case
def test_tilted_sampler(case):
    assert_follows(tilted_draws(case.blend, 0, DRAWS)[0], case, 0)
    tilts = np.array([0, *case.tilts], float)
    sampler = pickle.loads(pickle.dumps(case.blend.sampler(tilts[:, None, None])))
    rows = np.arange(DRAWS * len(tilts)) % len(tilts)
    samples = sampler.draw(np.random.default_rng(3), rows, len(rows))[0]
    for row, s in enumerate(tilts):
        assert_follows(samples[rows == row], case, s)


@each_case
def test_tail_class(case):
    tail = case.blend.tail(UP)
    if isinstance(case.upper, str):
        assert tail.kind == case.upper
    elif isinstance(case.upper, Index):
        assert (tail.kind, tail.index) == ("regularly varying", pytest.approx(case.upper.value))
    else:
        assert (tail.kind, tail.edge) == ("light", pytest.approx(case.upper, rel=1e-10))
    if tail.edge < INF:
        assert cumulant(case.blend, tail.edge * (1 + 1e-9) + 1e-30)[0] == INF
    assert cumulant(case.blend, min(tail.edge * (1 - 1e-9), 50))[0] < INF


@each_case
def test_support_holds_the_draws(case):
    samples = tilted_draws(case.blend, 0, 2000)[0]
    top, bottom = case.blend.support.reach(np.array([[1.0, -1.0]])) * [1, -1]
    assert bottom <= samples.min() <= samples.max() <= top
    assert (top < INF) == (case.upper == "bounded")
