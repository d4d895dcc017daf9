"""What holds for a law whatever its arguments."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from law_cases import blend_of, cumulant
from scipy import stats

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
UP = np.ones(1)


def numbers(low, high):
    return st.floats(low, high).map(lambda x: round(x, 3))


scales, shares = st.integers(-8, 8).map(lambda power: 10.0**power), numbers(0.05, 0.95)
heavy_laws = st.one_of(
    st.builds(lambda a, s: (f"Lomax(shape={a}, scale={s})", stats.lomax(a, scale=s)), numbers(1.05, 30), scales),
    st.builds(lambda a, s: (f"Pareto(shape={a}, scale={s})", stats.pareto(a, scale=s)), numbers(1.05, 30), scales),
    st.builds(lambda c, s: (f"GeneralizedPareto(shape={c}, scale={s})", stats.genpareto(c, 0, s)), shares, scales),
    st.builds(lambda k, s: (f"Weibull(shape={k}, scale={s})", stats.weibull_min(k, scale=s)), shares, scales),
    st.builds(lambda v, s: (f"StudentT(df={v}, scale={s})", stats.t(v, scale=s)), numbers(1.05, 100), scales),
    st.builds(
        lambda sigma, s: (f"LogNormal(mu=log({s}), sigma={sigma})", stats.lognorm(sigma, scale=s)),
        numbers(0.05, 4),
        scales,
    ),
)
light_laws = st.one_of(
    st.builds("Gamma(shape={}, rate=1)".format, numbers(0.1, 50)),
    st.builds("Uniform(low=-1, high={})".format, numbers(0, 5)),
    st.builds("InverseGaussian(mean=1, shape={})".format, numbers(2, 50)),
    st.builds("Beta(a={}, b={})".format, numbers(0.1, 50), numbers(0.1, 50)),
    st.builds("Gumbel(loc={}, scale={})".format, numbers(-5, 5), shares),
    st.builds("Truncated(law=Normal(sd=1), low={})".format, numbers(-5, 50)),
    st.builds("Binomial(n={}, p={})".format, st.integers(1, 50), shares),
    st.builds("NegativeBinomial(n={}, p=0.7)".format, numbers(0.1, 50)),
    st.builds("Compound(count=Poisson(mean={}), size=Exponential(rate=2))".format, numbers(0.1, 50)),
)
tilts = numbers(-3, 0.9)


def projection_of(step):
    (term,) = blend_of(f"S += {step}").increments[0].terms
    return term.atom.projection(term.loading[0]), term.loading.item()


@seeded
@given(heavy_laws, st.floats(1, 12))
def test_a_heavy_tail_is_scipys_in_any_unit(pair, decades):
    (projection, _), level = projection_of(pair[0]), pair[1].isf(10.0**-decades)
    assert projection.log_tail(np.array([level]))[0] == pytest.approx(pair[1].logsf(level), rel=1e-9)


@seeded
@given(heavy_laws, st.floats(1, 12))
def test_the_integrated_tail_falls_at_the_rate_of_the_tail(pair, decades):
    (projection, _), level = projection_of(pair[0]), pair[1].isf(10.0**-decades)
    below, above = np.exp(projection.log_integrated_tail(level * np.array([1 - 1e-5, 1 + 1e-5])))
    assert (below - above) / (2e-5 * level) == pytest.approx(pair[1].sf(level), rel=1e-4, abs=0)


@seeded
@given(heavy_laws, st.floats(1, 12))
def test_draws_beyond_a_threshold_follow_the_tail(pair, decades):
    (projection, loading), level = projection_of(pair[0]), pair[1].isf(10.0**-decades)
    draws = loading * projection.draw_between(np.random.default_rng(1), np.full(2000, level))[0]
    assert stats.kstest(pair[1].logsf(level) - pair[1].logsf(draws), "expon").pvalue > 1e-4


@seeded
@given(light_laws, light_laws, tilts)
def test_cumulants_add_over_a_sum_and_a_factor_scales_the_tilt(first, second, s):
    parts = cumulant(blend_of(f"S += {first}"), s)[0] + cumulant(blend_of(f"S += {second}"), s / 2)[0]
    assert cumulant(blend_of(f"S += {first} + {second} / 2"), s)[0] == pytest.approx(parts, rel=1e-10, abs=1e-13)


@seeded
@given(light_laws, light_laws, shares, tilts)
def test_generating_functions_average_over_a_mixture(first, second, p, s):
    parts = [cumulant(blend_of(f"S += {law}"), s)[0] for law in (first, second)]
    mixture = blend_of(f"S += Mixture(weights=[{p}, 1 - {p}], laws=[{first}, {second}])")
    assert cumulant(mixture, s)[0] == pytest.approx(np.logaddexp(*(parts + np.log([p, 1 - p]))), rel=1e-10, abs=1e-13)


@seeded
@given(numbers(0.5, 8), numbers(0.5, 8), light_laws)
def test_the_heavier_tail_rules_a_sum_and_only_in_its_own_direction(a, b, light):
    first, second = f"Lomax(shape={a}, scale=1)", f"Pareto(shape={b}, scale=1)"
    assert blend_of(f"S += {first} + {second} + {light}").tail(UP).index == pytest.approx(min(a, b))
    difference = blend_of(f"S += {first} - {second}")
    assert (difference.tail(UP).index, difference.tail(-UP).index) == pytest.approx((a, b))
    assert not blend_of(f"S += {light} - {first}").tail(UP).heavy
