"""A linear recursion is tilted however it is spelt."""

import numpy as np
import pytest
from scipy import special
from support import assert_agrees, run

import lundberg

HEAD = "time discrete | state y in real = 0, k in 0..1 = 1 | walk S = 0 | let pull = y / 2 | "
QUERY = " | query p = P(S > 50 at 12)"


@pytest.mark.parametrize(
    "rules",
    [
        "step: e ~ Normal(sd=1); y = pull + e; S += y",
        "step: y = Normal(mean=pull, sd=1); S += y",
        "step: e ~ Normal(mean=y, sd=2); y = e / 2 | step: S += y",
        "step: e ~ Normal(mean=pull, sd=0.6); y = Normal(mean=e, sd=0.8); S += y",
        "state last in real = 0 | step: last = y | step: y = Normal(mean=last / 2, sd=1) | step: S += y",
        "step: e ~ MvNormal(mean=[pull, y], cov=[[1, 0], [0, 1]]); y = e[0]; S += y",
        "step: y = Mixture(weights=[0.3, 0.7], laws=[Normal(mean=pull, sd=1), pull + Normal(sd=1)]); S += y",
        "step: y = pull | when k == 1 step: y += Normal(sd=1) | step: S += y",
    ],
)
def test_spellings_of_one_autoregression(rules):
    spread = np.linalg.norm(2 - 0.5 ** np.arange(12))
    assert_agrees(run(HEAD + rules + QUERY, "tilt", paths=2000), special.ndtr(-50 / spread))


def test_a_uniform_law_is_moved_by_both_its_ends():
    moved, added = "Uniform(low=pull - 5, high=pull + 5)", "pull + Uniform(low=-5, high=5)"
    assert_agrees(*(run(f"{HEAD}step: y = {y}; S += y{QUERY}", "tilt", paths=2000) for y in (moved, added)))


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ("Normal(sd=1 + abs(y))", "sets the scale"),
        ("Normal(mean=pull if Bernoulli(p=0.5) == 1 else 0, sd=1)", "do not follow a linear recursion"),
    ],
)
def test_what_only_looks_linear_is_refused(value, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(f"{HEAD}step: y = {value}; S += y{QUERY}", "tilt")
