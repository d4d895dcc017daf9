"""Ladder heights, for heavy-tailed claims that arrive as a Poisson process against a steady drift.

A discrete walk whose step is a claim less an exponential is the same process, seen just after each claim.
"""

import math
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.laws.atom import Increment, Term
from lundberg.compiler.laws.closed import Closed
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.methods.big_jump.findings import decay_note, tail_findings
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import power_of_e
from lundberg.runtime.laws.projections import PointProjection
from lundberg.runtime.methods.big_jump.ladder import Claim, Heights, LadderSampler
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import Computation, Estimate, Known, Simulation

_SOURCE = "Asmussen and Kroese (2006), Improved algorithms for rare event simulation with heavy tails"
_CELLS = 4000  # in each of a geometric and a uniform grid: weights then vary by a few parts in a thousand in a cell
_MOST_CLAIMS = 64  # every evaluation of the heights' tail goes through each kind
_NOTHING = PointProjection.build(np.zeros((1, 1)), np.zeros(1), np.ones(1))
_ROUNDING = 1e-12  # a claim that is negative by this share of its offset is 0
_FIRST_CELL = 1e-5  # as a share of the heights' scale, so that their density is flat across it
_BISECTIONS = 50  # for the tilt: nearly all the bits of a double
_LEAST_CHANCE = 1e-12  # keeps every cell's chance far above the rounding in the alias table
_STRIDES_A_PATH = 3  # fewer waste draws past the level, and more cost calls
_SHORTEST_STRIDE, _LONGEST_STRIDE = 4, 1024  # heights drawn at once; the same trade, at its extremes
_DRIFTS = np.geomspace(1e-6, 1e6, 400)  # in levels: where the likeliest jump is sought, finely enough for a plot


def plan(problem: Problem) -> Plan:
    rows = _single_row(problem)
    kernel, normal, level = problem.kernel, rows.normals[0], float(rows.gaps[0])
    tail = kernel.table.tail(normal)
    if not tail.heavy:
        raise NotApplicable("no jump toward the target has a heavy tail")
    rates = np.bincount(kernel.law, kernel.weight)
    if np.count_nonzero(rates) > _MOST_CLAIMS:
        raise NotApplicable(f"ladder heights take at most {_MOST_CLAIMS} kinds of claim")
    steps = [kernel.increments[law].mapped(normal[None]) for law in np.flatnonzero(rates)]
    premium, net = -float(rows.speeds(kernel.drift[0])[0]), -float(rows.speeds(kernel.mean)[0])
    if not kernel.continuous:
        premium, steps = without_wait(steps, float(rows.slopes[0]))
    if not (premium > 0 and 0 < net < math.inf and level >= 0):
        raise NotApplicable("ladder heights need a drift that leads away from the target")
    heights = Heights(tuple(map(_claim, steps, rates[rates > 0] / premium)))

    load = float(rates[rates > 0] @ IncrementTable(steps).means[:, 0]) / premium  # 1 − net / premium would cancel
    if not level:
        summary = "from a start on the border, the probability is the load (Pollaczek–Khinchine)"
        return Plan("big-jump", summary, Computation(Known(Estimate(math.log(load)))))
    log_asymptote = float(heights.log_tail(np.array([level]))[0]) - math.log1p(-load)
    return Plan(
        "big-jump",
        "ladder heights (Pollaczek–Khinchine), with the largest integrated out (Asmussen–Kroese)",
        Simulation(_sampler(heights, level, load)),
        source=_SOURCE,
        findings=(*tail_findings(tail), Finding("load", "holds", f"claims take {load:.6g} of the drift on average")),
        notes=(
            "As the level u grows, the probability tends to the claims' rate times their mean excess "
            f"E max(X − u, 0), over the net drift {net:.6g}. Here that is {power_of_e(log_asymptote, 4)}.",
            decay_note(tail, tail.index - 1),
        ),
        log_asymptote=log_asymptote,
        likeliest=_drift_then_jump(problem, normal, level, net, heights),
    )


def _single_row(problem: Problem) -> Rows:
    event = problem.event
    if not problem.about_walks:
        raise NotApplicable("the target involves no walk, so no jump reaches it")
    kernel, pieces = problem.kernel, problem.aims.reachable[0]
    plain_ever = event.stop is None and event.value is None and len(event.goals) == len(pieces) == 1
    if plain_ever and kernel.recursion is None and kernel.graph.states == 1 and not problem.targets.curved:
        rows = problem.aims.rows(pieces[0])
        quiet = kernel.noise is None or not (rows.normals @ kernel.noise[0]).any()
        if quiet and len(rows) == 1 and (rows.first, rows.last) == (0, math.inf):
            return rows
    raise NotApplicable("ladder heights answer only `ever` for one level, with Poisson claims and a steady drift")


def without_wait(steps: list[Increment], slope: float) -> tuple[float, list[Increment]]:
    """The mean of an exponential that every step subtracts, and the steps without it, with the level's slope added."""

    def is_wait(term: Term) -> bool:
        return isinstance(term.atom, Closed) and term.atom.name == "Exponential" and term.loading.item() < 0

    steps = [step + Increment.constant(np.array([slope])) for step in steps]
    waits = [[-term.loading.item() for term in step.terms if is_wait(term)] for step in steps]
    if len(waits[0]) != 1 or any(wait != waits[0] for wait in waits):
        raise NotApplicable("in discrete time, ladder heights need each step to be a claim less one exponential")
    return waits[0][0], [replace(step, terms=tuple(filterfalse(is_wait, step.terms))) for step in steps]


def _claim(step: Increment, rate: float) -> Claim:
    offset, felt = step.offset.item(), [(term.atom, term.loading[0]) for term in step.terms]
    if len(felt) > 1 or step.covariance.item() > 0:
        raise NotApplicable("ladder heights need the tail of a claim, and a sum of draws has no table of it")
    lowest = offset - sum(float(atom.support.reach(-direction[:, None])[0]) for atom, direction in felt)
    if lowest < -_ROUNDING * abs(offset):
        raise NotApplicable("ladder heights need claims that are never negative")
    return Claim(math.log(rate), offset, felt[0][0].projection(felt[0][1]) if felt else _NOTHING)


def _sampler(heights: Heights, level: float, load: float) -> LadderSampler:
    half, start = level / 2, float(heights.log_density(np.zeros(1))[0])
    smallest = _FIRST_CELL * min(half, load * math.exp(-start))
    edges = np.union1d(np.geomspace(smallest, half, _CELLS)[:-1], np.linspace(0, half, _CELLS))
    logs, widths, middles = heights.log_density(edges), np.diff(edges), (edges[1:] + edges[:-1]) / 2
    masses = np.logaddexp(logs[1:], logs[:-1]) + np.log(widths / 2)

    low, high = 0.0, float((-masses / middles).min())
    for _ in range(_BISECTIONS):
        tilt = (low + high) / 2
        low, high = (tilt, high) if log_sum(masses + tilt * middles) < 0 else (low, tilt)
    chances = np.exp(masses + low * middles) + _LEAST_CHANCE
    chances /= chances.sum()
    stride = int(np.clip(level / (chances @ middles) / _STRIDES_A_PATH, _SHORTEST_STRIDE, _LONGEST_STRIDE))
    return LadderSampler(
        heights, level, low, edges, AliasTable.from_weights(chances[None]), np.log(chances / widths), stride
    )


def _drift_then_jump(
    problem: Problem, normal: Floats, level: float, net: float, heights: Heights
) -> tuple[Floats, Floats] | None:
    """The jump comes at its median time, by when the drift has halved the asymptotic formula."""
    gaps = level * (1 + _DRIFTS)
    halved = heights.log_tail(gaps) <= heights.log_tail(np.array([level])) - math.log(2)
    gap = float(gaps[np.argmax(halved) if halved.any() else -1])
    origin, time = problem.kernel.origin, (gap - level) / net
    before = origin + time * problem.kernel.mean
    path = np.c_[origin, before, before + gap * normal / (normal @ normal)]
    return (np.array([0.0, time, time]), path) if np.isfinite(path).all() else None
