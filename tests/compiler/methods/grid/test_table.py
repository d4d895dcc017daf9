"""A compound draw inside a formula: its law as a table, and the chain on a grid that reads it."""

import numpy as np
import pytest
from scipy import integrate, stats

from lundberg import Refused
from tests.compiler.methods.grid.total_cases import N, gamma_sums, two_claims
from tests.support import run

YEARS = (
    "time discrete | walk U = {u} | step: s ~ Compound(count={count}, size={size}); "
    "U += {premium} - s + min(max(s - {retention}, 0), {cover}) | query q = P(ever U < 0 within {years})"
)


def two_years(counts, u, premium, retention, cover):
    """Ruin in the first year, or in the second given the first, with exponential claims."""

    def ruining(capital):
        return capital + premium + cover * (capital + premium >= retention)

    def later(total):
        net = total - np.clip(total - retention, 0, cover)
        return gamma_sums(counts, ruining(u + premium - net))

    def weighted(total):
        return counts.pmf(N[:300]) @ stats.gamma.pdf(total, N[:300]) * later(total)

    bends = [retention, retention + cover, ruining(u + premium - retention)]
    second = integrate.quad(weighted, 0, ruining(u), points=bends, epsabs=0, epsrel=1e-7)[0]
    return gamma_sums(counts, ruining(u)) + counts.pmf(0) * later(0) + second


@pytest.mark.parametrize(("mean", "u"), [(2, 5), (10, 80)])
def test_ruin_under_a_stop_loss_cover(mean, u):
    terms = {"u": u, "premium": 1.2 * mean, "retention": 2 * mean, "cover": 7}
    text = YEARS.format(count=f"Poisson(mean={mean})", size="Exponential(rate=1)", years=2, **terms)
    result = run(text, "grid", rel_error=1e-3)
    assert abs(result.value / two_years(stats.poisson(mean), **terms) - 1) <= result.rel_error <= 1e-3


def test_heavy_claims_under_a_cover():
    terms = {"u": 300, "premium": 2, "retention": 5, "cover": 100, "years": 1}
    result = run(YEARS.format(count="2 * Bernoulli(p=0.5)", size="Lomax(shape=3, scale=1)", **terms), "grid")
    assert abs(result.value / (two_claims(stats.lomax(3), 402) / 2) - 1) <= result.rel_error


def test_a_chance_beyond_the_table_is_declined():
    terms = {"u": 300, "premium": 2, "retention": 5, "cover": 1, "years": 2}
    with pytest.raises(Refused, match=r"do not settle|too small"):
        run(YEARS.format(count="Poisson(mean=1)", size="Exponential(rate=1)", **terms), "grid")
