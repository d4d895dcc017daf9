"""CPU time to 1 % error on five limit states, beside three methods of OpenTURNS.

Both sides are measured alike. A short run has a preparation, which counts as it is, and a sample, whose time is scaled
by its variance to that of a 1 % error. A method is correct if the mean of its runs is near enough to the truth.
"""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

import lundberg
from lundberg.runtime.execution.driver import StoppingRule, simulate
from studies.limit_states import LimitState, limit_states
from studies.measuring import print_table, sampler_for

_RUNS, _BLOCKS, _BLOCK = 5, 20, 1000
_LEVEL_BLOCKS = 10  # in each level of subset sampling and of cross-entropy
_STANDARD_ERRORS, _ROUGHEST = 4, 0.1  # of the runs' mean; a rougher one could hide a missed design point


@dataclass(frozen=True)
class ShortRun:
    value: float
    variance: float  # of the value, as the method reports it
    preparing: float
    sampling: float


def by_lundberg(state: LimitState, seed: int) -> ShortRun:
    """From the model's text, with the method left to `auto`."""
    started = time.process_time()
    sampler = sampler_for(lundberg.loads(state.model), "fails", "auto", seed)
    prepared = time.process_time()
    estimate = simulate(sampler, StoppingRule(paths=_BLOCKS * _BLOCK), seed=seed).tally.estimate()
    assert estimate is not None
    value = math.exp(estimate.log_value)
    return ShortRun(value, (value * estimate.rel_error) ** 2, prepared - started, time.process_time() - prepared)


def form_with_sampling(event: Any) -> Any:
    """The search starts beside the mean, where a symmetric margin has no slope."""
    inputs, solver = event.getAntecedent().getDistribution(), ot.AbdoRackwitz()
    solver.setStartingPoint(inputs.getMean() + inputs.getStandardDeviation() * 0.01)
    search = ot.FORM(solver, event)
    search.run()
    return _sized(ot.PostAnalyticalImportanceSampling(search.getResult()), _BLOCKS)


def subset_sampling(event: Any) -> Any:
    return _sized(ot.SubsetSampling(event), _LEVEL_BLOCKS)


def cross_entropy(event: Any) -> Any:
    return _sized(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1), _LEVEL_BLOCKS)


def cross_entropy_as_a_pilot(event: Any) -> Any:
    """No method of OpenTURNS, but what an expert can make of two: only the last level's law gets the large sample."""
    levels = cross_entropy(event)
    levels.run()
    experiment = ot.ImportanceSamplingExperiment(levels.getResult().getAuxiliaryDistribution())
    return _sized(ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), experiment), _BLOCKS)


def _sized(algorithm: Any, blocks: int) -> Any:
    algorithm.setBlockSize(_BLOCK)
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return algorithm


def by_openturns(prepare: Callable[[Any], Any], state: LimitState, seed: int) -> ShortRun:
    ot.RandomGenerator.SetSeed(seed)
    started, size = time.process_time(), len(state.inputs)
    laws = [ot.Gumbel(b, a) if family == "Gumbel" else getattr(ot, family)(a, b) for family, a, b in state.inputs]
    inputs = ot.Normal(size) if set(state.inputs) == {("Normal", 0, 1)} else ot.JointDistribution(laws)
    margin = ot.SymbolicFunction([f"x{place}" for place in range(size)], [state.margin])
    algorithm = prepare(ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0))
    prepared = time.process_time()
    algorithm.run()
    result, sampling = algorithm.getResult(), time.process_time() - prepared
    return ShortRun(result.getProbabilityEstimate(), result.getVarianceEstimate(), prepared - started, sampling)


def to_one_percent(run: Callable[[int], ShortRun], truth: float) -> float | str:
    """CPU seconds, or why the method is not correct."""
    try:
        runs = [run(seed) for seed in range(1, _RUNS + 1)]
    except (RuntimeError, TypeError, ValueError):  # as which OpenTURNS raises a search that does not converge
        return "fails"
    ratios = np.array([own.value / truth for own in runs])
    variance = statistics.mean(max(own.variance, 0.0) for own in runs) / truth**2
    error = math.sqrt(max(variance, ratios.var(ddof=1)) / _RUNS)
    if abs(ratios.mean() - 1) > _STANDARD_ERRORS * error:
        return f"off by {ratios.mean() - 1:+.0%}"
    if error > _ROUGHEST:
        return f"erratic: {ratios.mean() - 1:+.0%} ± {error:.0%}"
    preparing, sampling = np.median([[own.preparing, own.sampling] for own in runs], axis=0)
    return float(preparing + sampling * variance / 0.01**2)


def row(state: LimitState) -> list[object]:
    ours = to_one_percent(partial(by_lundberg, state), state.truth)
    rivals = form_with_sampling, subset_sampling, cross_entropy, cross_entropy_as_a_pilot
    theirs = [to_one_percent(partial(by_openturns, prepare, state), state.truth) for prepare in rivals]
    bests = (min((x for x in some if isinstance(x, float)), default=math.nan) for some in (theirs[:-1], theirs))
    ratios = [best / ours if isinstance(ours, float) else math.nan for best in bests]
    return [state.name, float(state.truth), ours, *theirs[:-1], ratios[0], theirs[-1], ratios[1]]


def main() -> None:
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    header = ["Limit state", "Truth", "Lundberg", "FORM with sampling", "Subset sampling", "Cross-entropy", "Ratio"]
    header += ["Cross-entropy as a pilot", "Ratio with that"]
    rows = print_table(f"CPU seconds to 1 %, beside OpenTURNS {ot.__version__}", header, map(row, limit_states()))
    means = np.exp(np.log(np.array([(cells[-3], cells[-1]) for cells in rows], float)).mean(axis=0))
    print("\nThe geometric means of the ratios are {:.1f} and {:.1f}.".format(*means))


if __name__ == "__main__":
    main()
