"""The state-dependent big-jump mixture, for any Markov additive model with a heavy tail toward a linear target."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.laws.tails import Tail, worst
from lundberg.compiler.methods.big_jump import asymptotics
from lundberg.compiler.methods.big_jump.findings import decay_note, tail_findings
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.big_jump.stages import Stages, moves_of, stages_of
from lundberg.compiler.methods.evident import recurrent_states
from lundberg.compiler.plan import Finding, NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import count, power_of_e
from lundberg.runtime.loop import PathSampler, Window
from lundberg.runtime.spec import Simulation

_SOURCE = (
    "Blanchet and Liu, Efficient importance sampling in ruin problems "
    "for multidimensional regularly varying random walks"
)
_WINDOW = Window(low=0.25, high=3.0)  # a narrower one would split and cull on the errors of a rough importance
_LANES = 8192  # paths moved together: enough to hide Python's overhead
_NO_BIAS = 1e-4  # a smaller bias is lost in any likely error bar, and gets no warning
_LEAST_RATE = 1e-200  # a rarer shock counts as never drawn, as products of its rate would underflow


def plan(fine: Design) -> Plan:
    tail, stages = _tail(fine), stages_of(fine)
    design = stages.designs[0]
    log_asymptote, ways = asymptotics.log_asymptote(design), len(design.ways)
    coarse = (_coarse_finding(fine, stages),) if stages.designs != (fine,) else ()
    warnings = [f"{finding.detail}, which the interval leaves out" for finding in coarse if stages.bias > _NO_BIAS]
    return Plan(
        "big-jump",
        "a state-dependent mixture that forces big jumps"
        + f", over {count(ways, 'way')} into the target" * (ways > 1)
        + ", with small jumps as a Brownian motion far from it" * len(coarse),
        Simulation(PathSampler(stages.proposal(), _WINDOW, _LANES)),
        source=_SOURCE,
        findings=(*tail_findings(tail), _direction(design), *coarse),
        notes=tuple(_notes(design, tail, log_asymptote)),
        warnings=tuple(warnings if stages.trustworthy else [*warnings, _too_heavy(stages.index)]),
        log_asymptote=log_asymptote,
        state_values=design.kernel.values,
        likeliest=asymptotics.drift_then_jump(design),
    )


def described(guided: Plan, design: Design) -> Plan:
    """A plan by a table of chances, with what the theory of big jumps says about its query."""
    tail, log_asymptote = _tail(design), asymptotics.log_asymptote(design)
    return replace(
        guided,
        findings=(*tail_findings(tail), _direction(design), *guided.findings),
        notes=(*guided.notes, *_notes(design, tail, log_asymptote)),
        log_asymptote=log_asymptote,
        likeliest=asymptotics.drift_then_jump(design) if design.problem.request == "paths" else None,
    )


def _tail(design: Design) -> Tail:
    tail = worst(map(design.tail, design.sides))
    if not tail.heavy:
        raise NotApplicable("the drift passes every plane toward which a jump is heavy, so no jump is needed")
    return tail


def _coarse_finding(fine: Design, stages: Stages) -> Finding:
    if stages.designs[0] is fine:
        cause = f"many hits come very late, so from t = {stages.designs[1].age:.3g}"
    else:
        cause = f"a path would take about {moves_of(fine):.0e} moves, so"
    effect = f"that shifts the value by an estimated {100 * stages.bias:.1g} % or less"
    return Finding("coarse model", "holds", f"{cause} a Brownian motion replaces all but the largest jumps; {effect}")


def design_of(problem: Problem, pieces: list[Rows]) -> Design:
    kernel, normals = problem.kernel, np.unique(np.vstack([rows.normals for rows in pieces]), axis=0)
    recurrent_states(kernel)
    if any(rows.last == math.inf and not np.isfinite(rows.speeds(kernel.mean)).all() for rows in pieces):
        raise NotApplicable("with an infinite mean there is no drift to say when a jump comes; add `within`")
    design = Design(problem, normals)
    for shock in design.skeleton.shocks:
        if not _LEAST_RATE < shock.rate < math.inf:
            raise NotApplicable(f"{shock.term.atom.name} is not drawn at a positive, finite rate in the long run")
    return design


def _direction(design: Design) -> Finding:
    speeds = [design.speed(side) for side in design.sides if side.sources]
    if max(speeds) < 0:
        detail = f"the drift widens the gap that a jump must cross, by at least {-max(speeds):.6g} in a unit of time"
    else:
        detail = "the drift does not lead away from the target, and the horizon leaves the rest of the gap to a jump"
    return Finding("drift's direction", "holds", detail)


def _notes(design: Design, tail: Tail, log_asymptote: float | None) -> list[str]:
    jumps = [sum(bool(leg[0].sources) for leg in way) for way in design.ways]
    if log_asymptote is not None:
        formula = (
            "As the level grows, the probability tends to the expected number of single jumps that reach the target "
            f"from the line of the drift, summed over the target's half-spaces. "
            f"Here that is {power_of_e(log_asymptote, 4)}."
        )
    else:
        likeliest = jumps[int(np.argmax(list(map(design.log_chance, design.ways)))) if len(set(jumps)) > 1 else 0]
        formula = f"The likeliest way into the target takes {count(likeliest, 'big jump')}; no closed formula is used."
    if design.problem.targets.curved:  # its planes need not grow as its params do
        return [formula]
    if all(any(not leg[0].sources for leg in way) for way in design.ways):
        return [
            formula,
            "A plane with a light tail must be passed too, so the probability falls exponentially with it.",
        ]
    return [formula, decay_note(tail, asymptotics.power(design))]


def _too_heavy(index: float) -> str:
    return (
        f"the value is likely too low: with a tail index of {index:.4g} and no horizon, much of the probability comes "
        "later than paths can be followed (`within` removes the trouble)"
    )
