"""What a plan for an enlarged target says of itself, and the pilot that shows whether its paths really hit."""

from dataclasses import replace

import numpy as np

from lundberg.compiler.methods.big_jump.curved.enlargement import Enlarged
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count
from lundberg.runtime.spec import Simulation

_PILOT, _MOST_PILOTS = 256, 16  # paths at a time; a target that all of these miss would need 1e7 paths for 1 %
_FEWEST_HITS = 8  # fewer say little about the share


def for_true_hits(plan: Plan, problem: Enlarged) -> Plan:
    assert isinstance(plan.spec, Simulation)
    rng, hits, paths = pilot_generator(problem.budget), 0, 0
    while hits < _FEWEST_HITS and paths < _PILOT * _MOST_PILOTS:
        weights = plan.spec.sampler.sample(rng, _PILOT, problem.budget.deadline).log_weights
        hits, paths = hits + int((weights > -np.inf).sum()), paths + _PILOT
    seldom = f"only {hits} of {paths:,} paths that were forced toward the curved target hit it"
    if hits < _FEWEST_HITS and not problem.budget.alone:
        raise NotApplicable(seldom)
    pieces = problem.aims.reachable[0]
    cover = count(len(pieces), "half-space" if all(len(piece.levels) == 1 for piece in pieces) else "linear piece")
    searched = (
        f"searched, not proved: climbs from many starts found {problem.points:,} points of the target, covered by "
        f"{cover}; only hits of the target itself count, and {hits} of {paths:,} pilot paths made one"
    )
    return replace(
        plan,
        summary=f"{plan.summary}, toward {cover} round the curved target",
        findings=(*plan.findings, Finding("the planes cover the target", "unknown", searched)),
        warnings=(*plan.warnings, *[f"do not trust the interval: {seldom}"] * (hits < _FEWEST_HITS)),
    )
