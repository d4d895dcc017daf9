"""Every query of every shipped example, against a value that Lundberg had no part in."""

import itertools
import math
from decimal import Decimal
from functools import cache

import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats
from support import assert_agrees

import lundberg
from lundberg.api.gallery import question, shipped
from studies.hunt.truths.books import loss_law

# From closed forms, renewal and integral equations, and linear solves. A pair is a separate simulation and its error.
KNOWN = {
    "arma": {"ruin": (2.093656809e-9, 0.00019), "tail": 1.6 * (0.5 / 1.3) ** 2},
    "buffer": {"survival": 0.0002626651706, "fills": (4 / 3) / ((7 / 3) ** 8 - 1)},
    "capital_review": {
        "ruin": 0.8 * math.exp(-20),
        "one_in": 1.25 * math.exp(20),
        "by_loading": -16.2,
        "needed": 5 * math.log(8e5),
        "scare": math.sqrt(8e-7),
    },
    "cramer_lundberg": {
        "ruin": 0.8 * math.exp(-20),
        "early": (0.8 * math.exp(-20), 1e-4),  # the error allows for ruin after the horizon
        "adjustment": 0.2,
        "deficit": 1,
        "lifetime": 324,
        "capital": 5 * math.log(8e5),
    },
    "fluid_four_states": {"overflow": (6.620369731e-75, 0.0025), "tail": 0.668560848},
    "fluid_sources": {"overflow": (5.949348753e-7, 0.002), "tail": 1.004048583},
    "gaussian_orthant": {"ruin": (2.695367218e-18, 0.00062), "exponent_b": 4 * math.sqrt(2) / 3},
    "gaussian_sum": {"above": stats.norm.sf(6), "outside": stats.norm.sf(6) + stats.norm.sf(6.1)},
    "gaussian_union": {"either": 2.075434511e-7, "each": 6.192478787e-15},
    "infinite_servers": {"busy_period": 0.2251653732},
    "lognormal_claims": {"ruin": 7.548020033e-8},
    "markov_mean": {"outside": 5.994189652e-7, "squared": 5.994189652e-7},
    "mixed_claims": {"ruin": 24 / 35 * math.exp(-50)},
    "own_density": {"ruin": 7.626185624e-6, "adjustment": 0.5826391243},
    "pareto_claims": {"ruin": 0.01134433713},
    "perturbed": {"ruin": 3.488855776e-7},
    "regime_norm": {"crossing": (1.359435134e-7, 0.00062)},
    "regimes": {"ruin": 4.554349863e-5},
    "reinsured": {"ruin": 4.731548888e-13},
    "renewal_claims": {"ruin": 3.203875031e-5},
    "sequential_test": {"error": 0.0003445440919, "truncated": 6.32022397e-6},
    "student_walk": {"either": (1.632476051e-5, 0.0007), "both": (6.142338976e-7, 0.0018), "soon": 5.256494106e-6},
    "tandem": {"overflow": 1.665612799e-63},
    "weibull_claims": {"ruin": 5.589062364e-8},
}


def root(function, level, low, high):
    return optimize.brentq(lambda x: math.log(function(x) / level), low, high, xtol=1e-12)


def generated_claims():
    return np.random.default_rng(1903).lognormal(2.5, 1.3, 500).round(1)


def buffer():
    moves = 0.3 * np.eye(9, k=1) + 0.7 * np.eye(9, k=-1)
    moves[0, 0], moves[8] = 0.7, np.eye(9)[8]
    return {"soon": np.linalg.matrix_power(moves, 16)[1, 8]}


def claims_data():
    """Cramér's formula, exact to many digits this far out; and Seal's, with the yearly total by a Fourier transform."""
    claims = generated_claims()
    kept = np.minimum(claims, 150)
    premium = 120 * claims.mean() - 150 * (claims - kept).mean()
    tilt = optimize.brentq(lambda r: 100 * np.expm1(r * kept).mean() - premium * r, 1e-4, 0.1, xtol=1e-16)
    constant = (premium - 100 * kept.mean()) / (100 * (kept * np.exp(tilt * kept)).mean() - premium)

    # On whole units of money, with each claim shared between its two neighbours so that its mean stays.
    whole, part = np.divmod(kept, 1)
    sizes = sum(np.bincount(whole.astype(int) + up, share, 2**13) for up, share in ((0, 1 - part), (1, part))) / 500
    exponent, money = 100 * (np.fft.rfft(sizes) - 1), np.arange(2**13)

    def total(time):
        return np.fft.irfft(np.exp(time * exponent))

    def back_at_zero_and_safe_after(time):
        left = premium * (1 - time)
        return (
            premium
            * np.interp(1500 + premium * time, money, total(time))
            * (total(1 - time) @ np.maximum(1 - money / left, 0))
        )

    nodes, weights = np.polynomial.legendre.leggauss(60)
    recovered = weights @ [back_at_zero_and_safe_after((node + 1) / 2) for node in nodes] / 2
    return {
        "ruin": constant * math.exp(-1500 * tilt),
        "next_year": (total(1) @ np.clip(money + 0.5 - 1500 - premium, 0, 1) + recovered, 1e-3),
        "capital": math.log(constant / 1e-4) / tilt,
    }


def network_buffer():
    talking = np.arange(11)
    switches = np.diag(0.1 * (10 - talking[:-1]), 1) + np.diag(0.4 * talking[1:], -1)
    leaving = np.diag(switches.sum(axis=1) + 2 * talking + 10) - switches
    # Row i of `climb` is for going one level up before the queue is empty, by the number then talking.
    climb, reach, fills = np.zeros((11, 11)), np.eye(11)[3], {}
    for size in range(2, 201):
        climb = linalg.solve(leaving - 10 * climb, np.diag(2.0 * talking))
        reach = reach @ climb
        fills[size] = reach.sum()
    needed = next(size for size, chance in fills.items() if chance <= 1e-9)
    return {"overflow": fills[200], "culprits": reach @ talking / reach.sum(), "needed": needed}


def repairable_system():
    def generator(repair):
        up = list(itertools.product((4, 3, 2), (3, 2, 1)))
        rates = np.zeros((10, 10))
        for row, (pumps, generators) in enumerate(up):
            moves = {(pumps - 1, generators): pumps / 5000, (pumps, generators - 1): generators / 2000}
            moves |= {(pumps, generators + 1): 1 / repair} if generators < 3 else {(pumps + 1, 3): (pumps < 4) / 8}
            for state, rate in moves.items():
                rates[row, up.index(state) if state in up else 9] += rate
        return rates - np.diag(rates.sum(axis=1))

    def outage(repair):
        return linalg.expm(8760 * generator(repair))[0, 9]

    return {
        "outage": outage(4),
        "failure_rate": 1 / linalg.eigvals(linalg.inv(-generator(4)[:9, :9])).real.max(),
        "slowest_repair": root(outage, 1e-3, 4, 100),
    }


def sequential_trial():
    def by_look(threshold):
        nodes, weights = np.polynomial.legendre.leggauss(80)
        places, masses, found = np.zeros(1), np.ones(1), []
        for root_t in np.sqrt(np.arange(1, 11)):
            found.append(masses @ stats.norm.sf(threshold * root_t - places))
            half = (threshold + 1) * root_t / 2
            after = half * (nodes + 1) - root_t
            places, masses = after, half * weights * (stats.norm.pdf(after[:, None] - places) @ masses)
        return np.array(found)

    return {
        "false_positive": by_look(4).sum(),
        "stopping_look": np.average(np.arange(1, 11), weights=by_look(4)),
        "boundary": root(lambda threshold: by_look(threshold).sum(), 1e-6, 4, 7),
    }


def portfolio_loss():
    """A day's loss has a t law of its own, and ten of them are convolved on a grid."""
    weights = np.array([0.5, 0.3, 0.2])
    scale = math.sqrt(weights @ [[1.0, 0.4, 0.1], [0.4, 0.8, 0.1], [0.1, 0.1, 0.2]] @ weights)
    losses = np.linspace(-1500, 1500, 60_001)
    day = total = 0.05 * stats.t.pdf(losses, 4, -weights @ [0.03, 0.02, 0.01], scale)
    for _ in range(9):
        total = signal.fftconvolve(total, day, "same")

    def beyond(limit):
        return total * np.clip((losses - limit) / 0.05 + 0.5, 0, 1)

    return {
        "breach": beyond(30).sum(),
        "shortfall": beyond(30) @ losses / beyond(30).sum(),
        "value_at_risk": root(lambda limit: beyond(limit).sum(), 1e-4, 5, 30),
    }


def credit_portfolio():
    loans = np.arange(120)
    law = loss_law(1 + 7 * loans % 9, stats.norm.ppf(0.002 + 0.003 * (loans % 5)), 0.2, 0.4)
    losses, beyond = np.arange(len(law)), law[::-1].cumsum()[::-1][1:]
    return {
        "breach": (beyond[150], 1e-6),
        "shortfall": (np.average(losses[151:], weights=law[151:]), 1e-6),
        "value_at_risk": (np.argmax(beyond <= 1e-4), 0.003),  # the error allows for the steps of a whole loss
    }


def flood_defence():
    """Given the sea's normal score, the river's is normal."""
    sea, river, scores = stats.gumbel_r(3, 0.4), stats.genpareto(-0.1, 1, 0.6), np.linspace(0, 12, 24_001)

    def chance(z, needed):
        return np.trapezoid(stats.norm.pdf(z) * stats.norm.sf(needed, 0.5 * z, math.sqrt(0.75)), z)

    rare = stats.norm.isf(1e-4)
    return {
        "topped": chance(scores, stats.norm.isf(river.sf(12 - sea.isf(stats.norm.sf(scores))))),
        "both": chance(rare + scores, rare),
    }


def pump_station():
    """The generator of independent parts is a Kronecker sum."""
    capacity, generator = 10 + 5 * (np.arange(8) % 3), np.zeros((1, 1))
    for fail, mend in zip(1 / (4000 + 1000 * np.arange(8)), 2 / capacity, strict=True):
        generator = np.kron(generator, np.eye(2)) + np.kron(np.eye(len(generator)), [[-fail, fail], [mend, -mend]])
    short = np.array(list(itertools.product((1, 0), repeat=8))) @ capacity < 55
    generator[short] = 0
    return {"shortage": (linalg.expm(8760 * generator)[0, short].sum(), 1e-6)}


COMPUTED = (
    pump_station,
    buffer,
    claims_data,
    credit_portfolio,
    flood_defence,
    network_buffer,
    repairable_system,
    sequential_trial,
    portfolio_loss,
)


@cache
def truths(name):
    return KNOWN.get(name, {}) | next((compute() for compute in COMPUTED if compute.__name__ == name), {})


@pytest.mark.parametrize("name", shipped())
def test_every_query_has_its_known_value(name):
    model = lundberg.load(shipped()[name])
    assert set(model.queries) == set(truths(name))
    for query, truth in truths(name).items():
        value, error = truth if isinstance(truth, tuple) else (truth, 1e-8)
        result = model.run(query, paths=2000, seed=1, jobs=1)
        assert_agrees(result, Decimal(float(value)), error)


@pytest.mark.parametrize("name", shipped())
def test_an_example_opens_with_a_question_that_fits_the_list(name):
    assert question(shipped()[name]).endswith("?")
    assert len(question(shipped()[name])) <= 80


def test_the_claims_follow_their_recipe():
    model = lundberg.load(shipped()["claims_data"])
    assert "default_rng(1903).lognormal(2.5, 1.3, 500)" in model.source.text
    assert model.params["losses"] == pytest.approx(generated_claims())
