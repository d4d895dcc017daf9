"""CPU time to 1 % error on one core, beside the papers' estimators compiled with Numba.

`python -m studies.speed [WORD...]` runs only the rows whose names hold one of the words.
"""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import lundberg
from studies import baselines
from studies.measuring import Cost, cost_of, example, print_table, sampler_for

_SECONDS = 4.0
_TEN_LINES = """time discrete
walk S = [0 for i in 1..10]
step: S += MvNormal(mean=-0.5, cov=0.5 * identity(10) + 0.5)
query all = P(ever min(S) > 10)"""


@dataclass(frozen=True)
class Race:
    name: str
    model: lundberg.Model
    query: str
    method: str
    baseline: baselines.Estimator


def races() -> Iterator[Race]:
    yield Race(
        "`cramer_lundberg`, u = 100",
        example("cramer_lundberg", u=100),
        "ruin",
        "tilt",
        baselines.compound_poisson(1.25, 100.0),
    )
    gaussian = baselines.gaussian_corner(np.full(2, -math.sqrt(0.5)), np.array([[1, 0.5], [0.5, 1]]), np.full(2, 20.0))
    yield Race("`gaussian_orthant`, b = 20", example("gaussian_orthant", b=20), "ruin", "tilt", gaussian)
    ten = baselines.gaussian_corner(np.full(10, -0.5), 0.5 * np.eye(10) + 0.5, np.full(10, 10.0))
    yield Race("A corner in ten dimensions", lundberg.loads(_TEN_LINES), "all", "tilt", ten)
    on = np.arange(21.0)
    sources = baselines.fluid(baselines.on_off(20, 2, 3), np.c_[3 * on - 30.5, 4 * on - 47.5], np.full(2, 10.0))
    yield Race("`fluid_sources`, n = 20, u = 10", example("fluid_sources", n=20, u=10), "overflow", "tilt", sources)
    rates = np.array([[-8.0, 3], [-6, 9], [8, -5], [2, -9]])
    opposed = baselines.fluid(np.ones((4, 4)) - 4 * np.eye(4), rates, np.full(2, 250.0))
    yield Race("`fluid_four_states`, u = 250", example("fluid_four_states", u=250), "overflow", "tilt", opposed)
    student = baselines.student_union(50.0)
    yield Race("`student_walk` `either`, b = 50", example("student_walk", b=50), "either", "big-jump", student)


def baseline_cost(estimator: baselines.Estimator) -> Cost:
    rng, parts = np.random.default_rng(1), []
    estimator(rng, 10)  # compiles it
    started = time.process_time()
    while time.process_time() - started < _SECONDS:
        parts.append(estimator(rng, 5000))
    spent, weights = time.process_time() - started, np.concatenate(parts)
    return Cost(math.log(weights.mean()), float((weights / weights.mean()).var()), len(weights), spent)


def row(race: Race) -> list[object]:
    started = time.process_time()
    sampler = sampler_for(race.model, race.query, race.method)
    compiling = time.process_time() - started
    ours, theirs = cost_of(sampler, _SECONDS), baseline_cost(race.baseline)
    return [
        race.name,
        f"{theirs.rel_variance:.3g} / {ours.rel_variance:.3g}",
        f"{1e6 * theirs.seconds / theirs.paths:.3g} / {1e6 * ours.seconds / ours.paths:.3g}",
        f"{theirs.to_one_percent:.3g} / {ours.to_one_percent:.3g}",
        f"{theirs.to_one_percent / ours.to_one_percent:,.1f}",
        f"{compiling:.2f}",
        f"{ours.deviation_from(theirs):+.1f}",
    ]


def main() -> None:
    header = [
        "Model",
        "Relative variance",
        "µs a path",
        "Seconds to 1 %",
        "Ratio",
        "Compiling, s",
        "Values differ, s.e.",
    ]
    chosen = (race for race in races() if any(word in race.name for word in sys.argv[1:] or [""]))
    print_table("Time to 1 % error: the paper's estimator / Lundberg", header, map(row, chosen))


if __name__ == "__main__":
    main()
