"""The tilt search reaches the best multipliers, and the certificate tells when it has not."""

import math

import numpy as np
import pytest
from support import program, run

import lundberg
from lundberg.compiler.additive import dual
from lundberg.compiler.additive.aims import leg_of
from lundberg.compiler.additive.certificate import duality_gap
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget


def orthant(means, deviations, levels):
    walks = (
        f"walk A{i} = 0 | step: A{i} += Normal(mean={mean}, sd={sd})"
        for i, (mean, sd) in enumerate(zip(means, deviations, strict=True))
    )
    target = " and ".join(f"A{i} > {level}" for i, level in enumerate(levels))
    return f"time discrete | {' | '.join(walks)} | query p = P(ever {target})"


def aims_of(text):
    return problem_of(program(text), "p", Budget()).aims


UNEQUAL = orthant([-20, -7], [10**0.5] * 2, [100, 100])


@pytest.mark.parametrize("seed", range(8))
def test_an_orthant_has_its_closed_exponent_in_any_units(seed):
    rng = np.random.default_rng(seed)
    deviations, speeds, gaps = 10 ** (rng.uniform(-1, 1, (3, 2 + seed % 4)) * [[6], [3], [3]])
    (aim,) = aims_of(orthant(-speeds * deviations, deviations, gaps * deviations)).each
    truth = np.linalg.norm(speeds) * np.linalg.norm(gaps) + speeds @ gaps
    assert aim.exponent == pytest.approx(truth, rel=1e-7)
    assert aim.doubt < 1e-3 * max(truth, 1)


@pytest.mark.parametrize("multipliers", [[0.9485, 2.5396], [1.0, 1.0], [4.0, 0.0], [0.0, 0.0]])
def test_the_gap_covers_what_poor_multipliers_lose(multipliers):
    aims = aims_of(UNEQUAL)
    (aim,) = aims.each
    gap = duality_gap(aims.cumulant, [leg_of(aim.rows)], aim.rows.gaps, aim.rows.units, np.array(multipliers))
    assert aim.exponent == pytest.approx(10 * (27 + math.sqrt(2 * 449)))
    assert gap >= aim.exponent - 100 * sum(multipliers) > 100


def test_a_search_that_stops_short_is_refused(monkeypatch):
    monkeypatch.setattr(dual, "_STAGES", 1)
    with pytest.raises(lundberg.Refused, match="no tilt whose drift ends in the target"):
        run(UNEQUAL, "tilt")
