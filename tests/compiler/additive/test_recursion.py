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


def test_a_scale_that_feeds_on_itself_is_refused():
    with pytest.raises(lundberg.Refused, match="sets the scale"):
        run(f"{HEAD}step: y = Normal(sd=1 + abs(y)); S += y{QUERY}", "tilt")


def test_a_random_coefficient_only_looks_linear():
    """Given which steps keep half of y, the total is normal."""
    keeps, effects = np.indices((2,) * 11).reshape(11, -1) / 2, [np.ones(2**11)]
    for keep in keeps:
        effects.append(1 + keep * effects[-1])
    rules = "step: y = Normal(mean=pull if Bernoulli(p=0.5) == 1 else 0, sd=1); S += y"
    result = run(f"{HEAD}{rules} | query p = P(S > 25 at 12)", "tilt", paths=6000)
    assert_agrees(result, special.ndtr(-25 / np.linalg.norm(effects, axis=0)).mean())
