"""How often the 95 % interval holds the truth, over many seeds at the default stopping rule with 5 % error.

`python -m studies.calibration [SEEDS] [NAME...]` exits with 1 if a row misses its bounds, which suit the default of
1,000 seeds. With names, it runs only the rows whose method, model or query is one of them.
"""

import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import lundberg
from studies.measuring import example, print_table

_NOT_IN_THE_GALLERY = {
    "one draw": """time discrete
        param mean = 0.5
        walk S = 0
        step: S += Normal(mean=mean, sd=1)
        query power = E(S^2 at 1)
        query slope = elasticity(power, mean)""",
    "waiting time": """time discrete
        param mean = 1
        walk S = 0
        step: S += Exponential(mean=mean) - Exponential(mean=2)
        query high = P(ever S > 5)
        query slope = elasticity(high, mean)""",
    "even arrivals": """time discrete
        param gap = 2 * log(2)
        walk S = 0
        step: S += Exponential(mean=1) - gap
        query high = P(ever S > 5)
        query slope = elasticity(high, gap)""",
    "premium": """time continuous
        param c = 2
        walk U = 5
        drift U = c
        rate 1: U -= Exponential(mean=1)
        query ruin = P(ever U < 0)
        query slope = elasticity(ruin, c)""",
    "fixed rebuild": """time continuous
        state lost in 0..1 = 0
        walk left = 0
        when left > 0 drift left = -1
        when left <= 0 rate 2e-7: left += 24
        when left > 0 rate 1e-7: lost = 1
        query loss = P(ever lost == 1 within 87600)""",
    "workload": """time continuous
        walk W in 0..inf = 0
        drift W = -1
        rate 0.5: W += Exponential(rate=1)
        query mean = E(W at inf)
        query band = P(14 < W < 16 at inf)""",
    "Lindley": """time discrete
        state w in real = 1
        step: w = max(w + Exponential(rate=1) - Exponential(rate=0.5), 0)
        query long_wait = P(w > 20 before w == 0)""",
    "shared crew": """time continuous
        state k in 0..5 = 0
        rate (5 - k) * 0.004: k += 1
        when k > 0 rate 1: k -= 1
        query mission = P(ever k >= 4 within 3)
        query mttf = E(t given ever k >= 4)""",
    "two queues": """time continuous
        state a in 0..inf = 1, b in 0..inf = 0
        rate 1: a += 1
        when a > 0 rate 5: a -= 1; b += 1
        when b > 0 rate 5: b -= 1
        query overflow = P(a + b >= 9 before a + b == 0)""",
    "rare shock": """time discrete
        state y in real = 0
        step: y = 0.8 * y + Normal(sd=1) + 20 * Bernoulli(p=1e-9)
        query over = P(y > 10 at 20)""",
    "long memory": """time discrete
        state y in real = 0
        walk S = 0
        step: y = 0.98 * y + Normal(sd=1); S += y
        query high = P(S > 400 at 25)""",
    "energy": """time discrete
        state y in real = 0
        walk S = 0
        step: y = 0.5 * y + Normal(sd=1); S += y^2
        query high = P(S > 60 at 10)""",
    "threshold": """time discrete
        state y in real = 0
        walk S = 0
        step: y = max(y, 0) / 2 + Normal(sd=1); S += y - 2
        query high = P(ever S > 6)""",
    "rising rate": """time continuous
        walk N = 0
        rate 1 + t: N += 1
        query many = P(N >= 8 at 1)""",
    "slow switch": """time continuous
        state x in 0..1 = 0
        transitions x = [[-1e-4, 1e-4], [1e-4, -1e-4]]
        walk N = 0
        rate 1 + 5 * x: N += 1
        query many = P(N >= 25 at 5)""",
    "shock or bulk": """time discrete
        walk S = 0
        step: S += Normal(sd=1) + 300 * Bernoulli(p=1e-10)
        query high = P(S > 26 at 20)""",
    "shock and noise": """time continuous
        walk S = 0
        noise S = Normal(sd=1)
        rate 1e-9: S += 1000
        query high = P(ever S > 6 within 1)""",
    "strength and load": """time discrete
        walk margin = 0
        step: margin += LogNormal(mu=5.7, sigma=0.15) - LogNormal(mu=4.6, sigma=0.1)
        query fail = P(margin < 0 at 1)""",
    "growing penalty": """time discrete
        walk S = 0
        step: S += Normal(sd=1)
        query mean = E(exp(3 * S) given S > 4 at 4)""",
    "products": """time discrete
        walk S = 0
        step: S += Normal(sd=1) * Normal(sd=1)
        query over = P(S > 40 at 100)""",
    "Cauchy ball": """time discrete
        walk S = [0, 0]
        step: S += MvStudentT(df=1, loc=[0, 0], shape=identity(2))
        query inside = P((S[0] - 3e4)^2 + (S[1] - 4e4)^2 < 9e8 at 5)""",
    "turned claim": """time discrete
        walk S = [0, 0]
        step: r ~ Lomax(shape=0.5, scale=1); a ~ Uniform(low=0, high=6.283185307179586); S += sqrt(r) * [cos(a), sin(a)]
        query far = P(3 * S[0] + 4 * S[1] > 25e4 at 5)""",
    "uncertain frequency": """time continuous
        state g in real = Gamma(shape=10, rate=10)
        walk S = 0
        rate 100 * g: S += Exponential(mean=1)
        query tail = P(S > 400 at 1)""",
    "equal loans": """time discrete
        state z in real = Normal(sd=1)
        walk L = 0
        step: L += 0.5 * z + Normal(sd=1) < -3
        query many = P(L >= 300 at 1000)""",
    "four branches": """time discrete
        state u in real = Normal(sd=1), v in real = Normal(sd=1)
        query fails = P(abs(u) > 4.5 + 0.2 * v^2 or abs(v) > 5 at 0)""",
    "ARCH": """time discrete
        state x in real = 0
        step: x = Normal(sd=sqrt(1.13 + 0.456 * x^2))
        query high = P(x > 27.83 at 3)""",
    "counting lines": """time discrete
        walk S = [0, 0, 0, 0]
        for i in 0..3 step: S[i] += Binomial(n=4, p=0.15) - 1
        query all = P(ever min(S) >= 3 within 6)""",
    "Poisson lines": """time continuous
        walk S = [0, 0, 0]
        drift S = [-1, -1, -1]
        for i in 0..2 rate 0.6: S[i] += 1
        query all = P(ever min(S) >= 3 within 6)""",
    "Brownian lines": """time continuous
        walk S = [0, 0, 0]
        noise S = MvNormal(mean=-0.5, cov=identity(3))
        query all = P(ever min(S) >= 3)""",
    "eight sources": """time continuous
        state on[8] in 0..1 = 0
        for i in 0..7 rate (0.2 + 0.01 * i) * (1 - on[i]) + (1 + 0.05 * i) * on[i]: on[i] = 1 - on[i]
        walk Q = 0
        drift Q = dot([1 + 0.1 * mod(i, 5) for i in 0..7], on) - 4.05
        query overflow = P(ever Q > 2)""",
    "deep deficit": """time continuous
        walk U = 5
        drift U = 1.2
        rate 1: U -= Exponential(mean=1)
        query cover = E(max(-U - 30, 0) given ever U < 0)""",
}


@dataclass(frozen=True)
class Case:
    """A truth with an error is from a separate long simulation; the others are closed forms or solved numerically."""

    method: str
    name: str
    query: str
    truth: float
    params: dict[str, float] = field(default_factory=dict)
    truth_error: float = 0.0

    @property
    def labels(self) -> set[str]:
        return {self.method, self.name, self.query}

    def model(self) -> lundberg.Model:
        text = _NOT_IN_THE_GALLERY.get(self.name)
        return lundberg.loads(text) if text else example(self.name, **self.params)

    def __str__(self) -> str:
        return ", ".join([f"`{self.name}` `{self.query}`", *(f"{name} = {x:g}" for name, x in self.params.items())])


CASES = (
    Case("plain", "markov_mean", "outside", 0.1024567317, {"n": 10}),
    Case("plain", "tandem", "overflow", 0.031776988738528, {"size": 4}),
    Case("tilt", "cramer_lundberg", "ruin", 0.8 * math.exp(-2), {"u": 10}),
    Case("tilt", "cramer_lundberg", "early", 1.181544481e-21, {"horizon": 20}),
    Case("tilt", "cramer_lundberg", "deficit", 1.0, {"u": 10}),
    Case("tilt", "growing penalty", "mean", 2886044342.693),
    Case("tilt", "deep deficit", "cover", math.exp(-30)),
    Case("tilt", "renewal_claims", "ruin", 3.203875031e-5),
    Case("tilt", "perturbed", "ruin", 0.6573643789, {"u": 1}),
    Case("tilt", "sequential_test", "error", 3.445440919e-4),
    Case("tilt", "gaussian_orthant", "ruin", 2.695367218e-18, truth_error=6.2e-4),
    Case("tilt", "counting lines", "all", 3.594397439e-9),
    Case("tilt", "Poisson lines", "all", 5.275691108e-6),
    Case("tilt", "Brownian lines", "all", 9.1669e-6, truth_error=1.9e-3),  # by steered paths
    Case("tilt", "eight sources", "overflow", 3.437722813e-5),
    Case("tilt", "gaussian_union", "either", 2.075434511e-7, {"b": 15}),
    Case("tilt", "gaussian_union", "each", 6.192478787e-15, {"b": 15}),
    Case("tilt", "fluid_sources", "overflow", 5.949348753e-7, {"n": 20, "u": 10}, 2e-3),
    Case("tilt", "markov_mean", "outside", 5.994189652e-7, {"n": 100}),
    Case("tilt", "gaussian_sum", "outside", 1.516929971e-9),
    Case("tilt", "long memory", "high", 7.515733808e-11),
    Case("tilt", "energy", "high", 2.780964e-4),
    Case("tilt", "threshold", "high", 2.1235e-5),
    Case("tilt", "rising rate", "many", 1.695657289e-4),
    Case("tilt", "slow switch", "many", 1.097881715e-4),
    Case("tilt", "shock or bulk", "high", 2e-9 + math.erfc(26 / math.sqrt(40)) / 2),
    Case("tilt", "shock and noise", "high", 1e-9 + math.erfc(6 / math.sqrt(2))),
    Case("tilt", "products", "over", 5.047004900e-5),
    Case("tilt", "waiting time", "slope", 6.0),  # by the score
    Case("tilt", "premium", "slope", -3.5),  # by the score, in other units of time
    Case("tilt", "even arrivals", "slope", -3.5 * math.log(2) / (1 - math.log(2))),  # by independent runs
    Case("plain", "one draw", "slope", 0.4),  # by common random numbers
    Case("big-jump", "strength and load", "fail", math.erfc(1.1 / math.sqrt(0.065)) / 2),
    Case("big-jump", "student_walk", "either", 2.688390907e-3, {"b": 10}, 4.6e-4),
    Case("big-jump", "student_walk", "soon", 5.256494106e-6, truth_error=1e-5),
    Case("big-jump", "pareto_claims", "ruin", 0.01134433713, {"u": 1000, "shape": 2}),
    Case("big-jump", "lognormal_claims", "ruin", 1.902527541e-3, {"u": 50}),
    Case("big-jump", "weibull_claims", "ruin", 5.589062364e-8),
    Case("big-jump", "Cauchy ball", "inside", 2.960291389e-5),
    Case("big-jump", "turned claim", "far", math.atan(1e-4) / math.pi),  # each step is a Cauchy vector
    Case("factors", "uncertain frequency", "tail", 3.162505076e-8),
    Case("factors", "equal loans", "many", 4.081391642e-7),
    Case("draws", "four branches", "fails", 4.549509499e-6),
    Case("draws", "ARCH", "high", 8.997653828e-11),
    Case("forcing", "fixed rebuild", "loss", 4.204198689e-8),
    Case("steering", "shared crew", "mission", 2.021873087e-8),
    Case("steering", "shared crew", "mttf", 3.348261250e07),
    Case("steering", "two queues", "overflow", 1.791991081e-5),
    Case("splitting", "tandem", "overflow", 4.042995548e-15, {"size": 25}),
    Case("splitting", "Lindley", "long_wait", (math.exp(0.5) - 0.5) / (2 * math.exp(10) - 0.5)),
    Case("splitting", "rare shock", "over", 4.655548154e-9),
    Case("regenerative", "workload", "mean", 1.0),
    Case("regenerative", "workload", "band", (math.exp(-7) - math.exp(-8)) / 2),
    Case("regenerative", "buffer", "survival", 2.626651706e-4, {"size": 8}),
    Case("regenerative", "infinite_servers", "busy_period", 0.2251653732),
)


def one_run(case: Case, seed: int) -> tuple[float, bool, bool]:
    """The value over the truth, whether the interval holds the truth, and whether there was a warning."""
    result = case.model().run(case.query, method=case.method, rel_error=0.05, seed=seed, jobs=1)
    assert result.interval is not None
    return result.value / case.truth, result.interval[0] <= case.truth <= result.interval[1], bool(result.warnings)


def row(case: Case, seeds: int, pool: ProcessPoolExecutor) -> list[object]:
    ratios, covered, warned = np.array(list(pool.map(partial(one_run, case), range(seeds), chunksize=10))).T
    bias = float(ratios.mean() - 1)
    deviation = bias / math.hypot(ratios.std(ddof=1) / math.sqrt(seeds), case.truth_error)
    holds = 0.93 <= covered.mean() <= 0.97 and abs(deviation) <= 4
    figures = [f"{covered.mean():.1%}", f"{bias:+.3%}", f"{deviation:+.1f}", f"{warned.mean():.1%}"]
    return [case.method, case, *figures, "holds" if holds else "misses"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.calibration", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SEEDS_OR_NAME")
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    options = parser.parse_args()
    names = set(options.names)
    seeds = next((int(name) for name in names if name.isdigit()), 1000)
    names.discard(str(seeds))
    if unknown := names.difference(*(case.labels for case in CASES)):
        parser.error(f"no row has the method, model or query {', '.join(sorted(unknown))}")
    cases = [case for case in CASES if not names or names & case.labels]
    header = ["Method", "Model", "Coverage", "Mean's error", "In s.e.", "Warned", "Verdict"]
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = print_table(f"Calibration over {seeds:,} seeds", header, (row(case, seeds, pool) for case in cases))
    sys.exit(any(cells[-1] == "misses" for cells in rows))


if __name__ == "__main__":
    main()
