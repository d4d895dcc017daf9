"""Finds the event, fits a mixture to it, and says whether that covers it."""

import math

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.draws.levels import Climb, climb
from lundberg.compiler.methods.draws.mirrors import mirrored
from lundberg.compiler.methods.draws.refinement import TriedMixture, refine
from lundberg.compiler.methods.draws.scouts import BEYOND, FARTHEST, design_points, scouted
from lundberg.compiler.methods.draws.space import Space, is_discrete, lanes_for, replay_of
from lundberg.compiler.plan import Finding, NotApplicable, Pilot, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.targets.regions import watch_for
from lundberg.compiler.words import count
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.methods.draws.replay import Replay
from lundberg.runtime.methods.draws.shifted import ShiftedScores
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import Simulation

_RADII = (6.0, 12.0, 24.0, FARTHEST)  # that scouts try in turn where the levels give no probability
_LEADS = 3  # particles from which scouts start
_MOST_UNCOVERED = 0.01  # of the witnesses; a sound mixture leaves a few in a thousand
_LEVEL_ERRORS = 5.0  # by which the levels' estimate may exceed the mixture's
_ROUGHEST = 0.15  # a pilot with a larger relative error rests on a few paths, and has not seen its weights' tail
_MOST_LANES = 8192  # more would leave the cache
_COVERS = "the mixture covers the event"


def plan(problem: Problem) -> Plan:
    if problem.process.continuous:
        raise NotApplicable("in continuous time the number of draws has no bound")
    if any(state.real and state.start is None for state in problem.process.states):
        raise NotApplicable("a stationary start of real states rests on all the draws of the past")
    watch = watch_for(problem.process, problem.event, problem.targets)
    if watch.last == math.inf:
        raise NotApplicable("without a horizon the number of draws has no bound")
    replay = replay_of(problem, watch)
    if not problem.budget.alone and replay.steps > 1 and is_discrete(problem.process):
        raise NotApplicable("all draws are discrete, and a chain's moves are steered better one by one")
    rng = pilot_generator(problem.budget)
    space = Space.of(replay, rng, problem.budget.deadline)
    climbed = climb(space, rng)
    designs, radius = _design_points(space, climbed, rng)
    space = mirrored(space, climbed.swarm.points) if climbed else space
    try:
        trial = refine(
            space, climbed.swarm if climbed else None, scouted(space, designs, radius), problem.budget.rel_error, rng
        )
    except ModelFault as fault:
        raise NotApplicable(
            f"draws that are no rarer than the event lead to a fault on line {fault.site[0]} ({fault.message})"
        ) from None
    if trial is None:
        raise NotApplicable("neither rising levels nor extreme draws lead to the event")
    doubt = _doubt(trial, climbed)
    proposal = ShiftedScores(space.replay, trial.mixture, watch, trial.log_probability)
    return Plan(
        method="draws",
        summary=f"importance sampling of {count(space.dimension, 'normal score')}, "
        f"from a mixture of {len(trial.mixture.bells)} normal laws that pilot runs fitted to the event",
        spec=Simulation(PathSampler(proposal, lanes=min(lanes_for(space.dimension), _MOST_LANES))),
        source="Au and Beck (2001), subset simulation; Rubinstein (1997), the cross-entropy method",
        findings=(Finding(_COVERS, "fails", doubt) if doubt else Finding(_COVERS, "holds", _evidence(trial)),),
        notes=(_scores(space.replay), *_notes(trial, climbed, designs)),
        warnings=(f"do not trust the value, which may be too low: {doubt}",) if doubt else (),
        pilot=Pilot(trial.log_probability, trial.paths / trial.second_moment, trial.paths, trial.paths * proposal.work),
    )


def _design_points(space: Space, climbed: Climb | None, rng: Generator) -> tuple[Floats, float]:
    """With the radius within which they were sought."""
    leads = np.zeros((space.dimension, 1))
    if climbed:
        points, log_guess = climbed.swarm.points, climbed.log_probability
        leads = np.hstack([leads, points.mean(axis=1, keepdims=True), points[:, :_LEADS]])
    else:
        searches = (design_points(space, radius, leads, rng) for radius in _RADII)
        leads = next((found[:, :1] for found in searches if found.size), leads + _RADII[-1])
        log_guess = -min(float(np.square(leads).sum()), _RADII[-1] ** 2) / 2
    radius = math.sqrt(2 * (BEYOND - log_guess))
    return design_points(space, radius, leads, rng), radius


def _doubt(trial: TriedMixture, climbed: Climb | None) -> str | None:
    if trial.uncovered > _MOST_UNCOVERED:
        return f"no mixture was found that covers the event: the best leaves out {trial.uncovered:.0%} of it or more"
    if trial.rel_error > _ROUGHEST:
        return "no mixture was found that covers the event: with the best, a few paths carry the whole pilot"
    if climbed and climbed.log_probability > trial.log_probability + _LEVEL_ERRORS * math.hypot(
        climbed.log_error, trial.rel_error
    ):
        levels, own = _power(climbed.log_probability), _power(trial.log_probability)
        return f"rising levels put the probability near {levels}, and the mixture's pilot only near {own}"
    return None


def _evidence(trial: TriedMixture) -> str:
    return f"it gives ordinary weights to {1 - trial.uncovered:.1%} of the particles that wander in the event"


def _scores(replay: Replay) -> str:
    parts = [f"{replay.lead} for the start"] * bool(replay.lead)
    parts += [f"{replay.jumps.width} for each step"] * bool(replay.steps)
    return (
        f"the draws are functions of standard normal scores z, {' and '.join(parts)}. "
        "These come from the mixture q, and a hit has the weight φ(z) / q(z)"
    ) + f". {len(replay.mirrored)} of them get a random sign, and each doubles that" * bool(replay.mirrored)


def _notes(trial: TriedMixture, climbed: Climb | None, designs: Floats) -> tuple[str, ...]:
    notes = [
        f"the particles reach the event after {count(climbed.levels, 'level')}, "
        f"and put it near {_power(climbed.log_probability)}"
        if climbed
        else "the margin is too flat for particles to reach the event by rising levels"
    ]
    if designs.size:
        notes.append(f"the nearest design point lies at the distance β = {np.linalg.norm(designs[:, 0]):.2g}")
    variance = f"{max(trial.second_moment - 1, 0):.2g}"
    return (
        *notes,
        f"the mixture's pilot puts it near {_power(trial.log_probability)}, with a relative variance of {variance}",
    )


def _power(log_value: float) -> str:
    return f"10^{log_value / math.log(10):.1f}"
