"""A Markov additive model seen along one direction, as a total: at a fixed time, or at its highest ever.

With Poisson claims against a drift c, the highest point is a geometric sum of ladder heights, whose density is the
claims' tail times their rate over c (Pollaczek and Khinchine). Brownian noise of variance σ² puts an exponential of
mean σ² / 2c before each height and after the last (Dufresne and Gerber).
"""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.grid.line_law import LineLaw
from lundberg.compiler.laws.atom import Atom, Increment
from lundberg.compiler.laws.compound import Blend, RandomSum
from lundberg.compiler.laws.points import Finite
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.methods.grid.totals.modulated import Modulated
from lundberg.compiler.methods.grid.totals.parts import Added, Counted, Reader, Renewed, SingleClaim, TotalPart
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Bools, Floats


def total_at(kernel: Kernel, normal: Floats, horizon: float, ends: Bools) -> tuple[float, TotalPart]:
    """The change of normal·walks, on paths that end in these states: a shift, and a total that it is added to."""
    steps = [step.mapped(normal[None]) for step in kernel.increments]
    drifts, reader = kernel.drift @ normal, Reader()
    variances = np.zeros(len(drifts)) if kernel.noise is None else (kernel.noise @ normal @ normal).clip(0)
    # What every path gains is kept off the lattice.
    common = float(drifts[0]) if kernel.continuous else _first_value(steps[kernel.law[np.argmax(kernel.weight)]])
    if not kernel.continuous:
        steps = [step + Increment.constant(np.array([-common])) for step in steps]
    copies: dict[TotalPart, float] = {}
    if variances.min() > 0:
        copies[SingleClaim(LineLaw.normal(math.sqrt(variances.min() * horizon)))] = 1
    if kernel.graph.states > 1:
        parts = [reader.step(step if law in kernel.law else steps[kernel.law[0]]) for law, step in enumerate(steps)]
        flows = drifts - drifts[0], variances - variances.min()
        chain = Modulated(kernel, parts, *flows, horizon, ends)
        return common * horizon, Added({**copies, chain: 1})
    rates = np.bincount(kernel.law, kernel.weight, len(steps))
    moving = np.flatnonzero(
        [rate > 0 and not (kernel.continuous and _is_still(s)) for rate, s in zip(rates, steps, strict=True)]
    )
    if len(moving):
        claim = reader.mixture(rates[moving] / rates[moving].sum(), [steps[law] for law in moving])
        copies |= {Counted.poisson(rates[moving].sum() * horizon, claim): 1} if kernel.continuous else {claim: horizon}
    return common * horizon, Added(copies)


def signature(kernel: Kernel) -> Hashable:
    """Equal for kernels whose walks change alike, wherever they start."""
    graph, noise = kernel.graph, np.empty(0) if kernel.noise is None else kernel.noise
    arrays = graph.source, graph.destination, kernel.weight, kernel.law, kernel.log_start, kernel.drift, noise
    return kernel.continuous, *(array.tobytes() for array in arrays), *map(_of_step, kernel.increments)


def _of_step(step: Increment) -> Hashable:
    terms = ((_of_atom(term.atom), term.loading.tobytes()) for term in step.terms)
    return step.offset.tobytes(), step.covariance.tobytes(), *terms


def _of_atom(atom: Atom) -> Hashable:
    if isinstance(atom, Blend):
        return atom.weights.tobytes(), *map(_of_step, atom.increments)
    return (_of_atom(atom.count), _of_atom(atom.size)) if isinstance(atom, RandomSum) else atom


def never_falls(kernel: Kernel, normal: Floats) -> bool:
    quiet = kernel.noise is None or not (kernel.noise @ normal @ normal).any()
    steps = [kernel.increments[law].mapped(-normal[None]) for law in np.unique(kernel.law)]
    return bool(quiet and (kernel.drift @ normal >= 0).all() and all(_top(step) <= 0 for step in steps))


def highest(rates: Floats, steps: list[Increment], premium: float, variance: float) -> TotalPart:
    """Of claims at these rates less the premium, with Brownian noise."""
    load = float(rates @ IncrementTable(steps).means[:, 0]) / premium if premium > 0 else math.inf
    if not load < 1:
        raise NotApplicable("ladder heights need a drift that leads away from the target")
    reader = Reader()
    claims = [(rate, reader.step(step)) for rate, step in zip(rates, steps, strict=True) if not _is_still(step)]
    laws = [(math.log(rate / premium), part.law) for rate, part in claims if isinstance(part, SingleClaim)]
    if len(laws) < len(claims) or not laws:
        raise NotApplicable("ladder heights need claims that are single draws")
    if any(_top(step.mapped(-np.ones((1, 1)))) > 1e-12 * abs(step.offset.item()) for step in steps):
        raise NotApplicable("ladder heights need claims that are never negative")
    climbs: dict[TotalPart, float] = {SingleClaim(LineLaw.exponential(variance / 2 / premium)): 1.0} if variance else {}
    height = Added({SingleClaim(LineLaw.of_heights(laws)): 1, **climbs})
    return Added({Renewed(load, height): 1, **climbs})


def _is_still(step: Increment) -> bool:
    return not (step.terms or step.offset.any() or step.covariance.any())


def _top(step: Increment) -> float:
    reaches = (float(term.atom.support.reach(term.loading.T)[0]) for term in step.terms)
    return math.inf if step.covariance.any() else float(step.offset.item()) + sum(reaches)


def _first_value(step: Increment) -> float:
    """One value of a step that has only a few, which puts any two values on a lattice. Else its offset."""
    parts = [term.atom.lattice(term.loading[0]) if isinstance(term.atom, Finite) else None for term in step.terms]
    return float(step.offset.item()) + sum(float(part[0]) for part in parts if part is not None)
