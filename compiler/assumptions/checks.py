"""`lundberg check`: the hypotheses of the papers' theorems, one finding each.

A fact that only steers the choice of method holds, and says what follows from it. It fails only through the last
finding, when the method that was asked for needs otherwise.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lundberg.compiler.additive.recursion import UnitRoot
from lundberg.compiler.assumptions.bearings import course, directions, long_run_change, tails_toward
from lundberg.compiler.assumptions.moments import has_infinite_mean, moment_warnings
from lundberg.compiler.assumptions.rating import verdict_on
from lundberg.compiler.assumptions.ways import Way, Ways, ways_of
from lundberg.compiler.chains import structure
from lundberg.compiler.driven.applies import is_driven
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.tilt.memory import require_light_start
from lundberg.compiler.plan import Finding, NotApplicable, Outcome, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Decay, Exponent, Query
from lundberg.compiler.words import count, first_few, tail_words, vector, walk_names
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import OutOfTime

_START, _REACHABLE = "start outside the target", "reachable"
_MOST_RATED = 50  # pieces, each of which costs a search
_DEGENERATE = 1e-10  # in squared spreads a move; a smaller eigenvalue may be a 0 with rounding


def check(problem: Problem, query: Query, make_plan: Callable[[], Outcome]) -> list[Finding]:
    findings = structure.findings(problem.process, problem.event, isinstance(query, Exponent))
    try:
        structure.validate(problem.process, problem.event)
    except ModelFault:
        return findings  # they name the fault, and nothing else can be judged
    undecided = not problem.event.long_run  # which has no hit to judge, and whose plan brings its own findings
    if undecided:
        findings.append(start := _start(problem))
        undecided = start.status != "fails"
    if undecided and not isinstance(query, Exponent):
        try:
            findings += _about_the_event(problem)
        except OutOfTime:
            findings.append(Finding("the other checks", "unknown", "they take longer than a check waits"))
    plan = make_plan()
    if isinstance(plan, NotApplicable):
        return [*findings, Finding("method", "fails", str(plan))]
    if isinstance(plan, OutOfTime):
        return [*findings, Finding("method", "unknown", "choosing one takes longer than a check waits")]
    if plan.method == "grid" and not has_infinite_mean(problem):  # only a sample needs a variance
        findings = [finding for finding in findings if finding.name != "finite moments"]
    if any(finding.name == "every route" for finding in plan.findings):  # the theorem on one tilt is only a limit
        findings = [finding for finding in findings if finding.name != "one tilt"]
    if plan.method in ("factors", "forcing"):  # one asks that only given its factors, and the other not at all
        findings = [finding for finding in findings if finding.name != "Markov additive"]
    if undecided and not isinstance(query, Decay):
        known = {finding.name for finding in findings}
        findings += (finding for finding in _shown_by_the_plan(problem, plan, query) if finding.name not in known)
    return [*findings, *plan.findings, Finding("method", "holds", f"{plan.method}: {plan.summary}")]


def _start(problem: Problem) -> Finding:
    if evident.starts_inside(problem):
        advice = "move the start or the target, or count hits from a later time with `during`"
        return Finding(_START, "fails", f"the start is inside the target, so the hit is at time 0; {advice}")
    if problem.event.first > 0:
        return Finding(_START, "holds", f"no hit counts before t = {problem.event.first:g}")
    if all(evident.holds_at_start(problem, goal).any() for goal in problem.event.goals):
        return Finding(_START, "holds", "the start is random; a path that starts inside counts as a hit at time 0")
    return Finding(_START, "holds", "the target does not hold at time 0")


def _about_the_event(problem: Problem) -> Iterator[Finding]:
    if reason := evident.why_impossible(problem):
        yield Finding(_REACHABLE, "fails", f"{reason}, so the probability is 0; check the query's signs and levels")
        return
    if not problem.about_walks:
        return
    if (summed := problem.of_sources) and not summed.sources.listable:
        detail = f"{len(summed.sources.parts)} independent sources, each irreducible, add their own parts to the walks"
        yield from (Finding("Markov additive", "holds", detail), _tails(summed), _covariance(summed))
        return
    try:
        evident.recurrent_states(problem.kernel)
        pieces = sum(map(len, problem.aims.reachable))
    except UnitRoot as root:
        yield Finding("stable recursion", "fails", str(root))
        return
    except NotApplicable as obstacle:
        yield from _about_a_driven_walk(problem, obstacle) if is_driven(problem) else [_not_judged(obstacle)]
        return
    if recursion := problem.kernel.recursion:
        yield Finding("stable recursion", "holds", f"the largest root has modulus {recursion.radius:.4g}")
    if not problem.targets.curved:
        total = sum(map(len, problem.targets.goals))
        part = "the target" if total == 1 else f"{pieces} of the target's {total} pieces"
        yield Finding(_REACHABLE, "holds", f"a mix of the model's moves reaches {part}")
    yield (drift := _drift(problem))
    yield from (_tails(problem), _lattice(problem), _covariance(problem))
    for warning in moment_warnings(problem):
        yield Finding("finite moments", "fails", f"{warning}; bound the formula with min(...), or add `within`")
    if drift.status != "fails":
        yield from _tilts(problem)


def _not_judged(*obstacles: NotApplicable) -> Finding:
    causes = ", and ".join(dict.fromkeys(map(str, obstacles)))
    return Finding("Markov additive", "unknown", f"{causes}; drift and tails are not judged")


def _about_a_driven_walk(problem: Problem, not_finite: NotApplicable) -> Iterator[Finding]:
    from lundberg.compiler.assumptions.driven import chain_finding, tails_finding
    from lundberg.compiler.driven.analysis import DrivenModel

    try:
        model = DrivenModel(problem)
        averaged = model.long_run.problem
        chain, drift, tails = chain_finding(model), _drift(averaged), tails_finding(model)
    except NotApplicable as obstacle:
        yield _not_judged(not_finite, obstacle)
        return
    if model.aims_at_drivers and problem.event.stop is None and problem.event.last == math.inf:
        drift = Finding("drift", "unknown", f"{_mean_change(averaged)}; the target also reads what drives the walks")
    yield from (chain, drift, tails)
    if drift.status != "fails" and tails.status == "holds" and not model.heavy and not model.aims_at_drivers:
        yield from _tilts(averaged)


def _mean_change(problem: Problem) -> str:
    kernel = problem.kernel
    mean, unit = long_run_change(kernel, kernel.mean), "a unit of time" if kernel.continuous else "a step"
    return f"the mean change of {walk_names(problem.process)} in {unit} is {vector(mean)}"


def _drift(problem: Problem) -> Finding:
    kernel, event = problem.kernel, problem.event
    mean, evidence = long_run_change(kernel, kernel.mean), _mean_change(problem)
    advice = "turn the drift away (for an insurer, raise the premium above the mean claims), or add `within`"
    if reason := evident.why_drift_hits(problem):
        return Finding("drift", "fails", f"{evidence}: {reason}, so a hit is certain; {advice}")
    if event.stop is not None or all(p.last < math.inf for goal in problem.aims.reachable for p in goal):
        ending = "the horizon" if event.stop is None else "`before`"
        return Finding("drift", "holds", f"{evidence}; it may point anywhere, as {ending} ends paths")
    courses = {course(problem, goal) for goal in range(len(event.goals))} if np.isfinite(mean).all() else set()
    if courses == {"into"} and evident.recurrent_states(kernel).all():
        return Finding("drift", "fails", f"{evidence}, which leads into the target, so a hit is not rare; {advice}")
    if courses and "clear" not in courses:
        return Finding("drift", "unknown", f"{evidence}, which leads through the target; a hit may be far from rare")
    if any(_leads_away(problem, goal) for goal in range(len(event.goals))):
        return Finding("drift", "holds", f"{evidence}, which leads away from the target")
    if courses and mean.any() and problem.targets.curved:
        return Finding("drift", "holds", f"{evidence}, and a search along its line meets no point of the target")
    return Finding("drift", "unknown", f"{evidence}; whether that leads away from all of the target is not proved")


def _leads_away(problem: Problem, goal: int) -> bool:
    """Whether the drift widens a gap of each piece that has no last time."""
    kernel = problem.kernel
    return all(
        rows.last < math.inf
        or ((rows.speeds(kernel.mean) < 0) & ~kernel.without_drift(rows.normals, rows.slopes)).any()
        for rows in map(problem.aims.rows, problem.aims.reachable[goal])
    )


def _tails(problem: Problem) -> Finding:
    tails = tails_toward(problem)
    alike: dict[str, list[str]] = {}
    for name, tail in sorted(tails.items(), key=lambda pair: not pair[1].heavy):
        alike.setdefault(tail_words(tail), []).append(name)
    lines = [f"the upper tail of {first_few(names, ', ')} is {words}" for words, names in alike.items()]
    if any(tail.heavy for tail in tails.values()):
        lines[0] += ", so no tilt exists that way, and a hit there takes a big jump"
    return Finding("tails", "holds", first_few(lines, "; ") or "no tail matters, as the target has no level")


def _lattice(problem: Problem) -> Finding:
    kernel = problem.kernel
    for name, direction in directions(problem).items():
        flows = (kernel.drift @ direction).any() or (kernel.noise is not None and (direction @ kernel.noise).any())
        if not flows and (span := kernel.table.lattice(direction)):
            detail = f"{name.removeprefix('-') if ' ' not in name else name} moves on a lattice of span {span:.6g}"
            return Finding("lattice", "holds", f"{detail}, so > and >= differ and the probability falls in steps")
    return Finding("lattice", "holds", "no walk toward the target keeps to a lattice")


def _covariance(problem: Problem) -> Finding:
    kernel = problem.kernel
    if not np.isfinite(kernel.covariance).all():
        return Finding("covariance", "holds", "a variance is infinite, so no normal approximation applies")
    axes = kernel.lifted(np.eye(len(problem.aims.origin)))
    axes = axes / np.maximum(np.abs(axes) @ kernel.spreads, 1e-300)[:, None]
    rank = int((np.linalg.eigvalsh(axes @ kernel.covariance @ axes.T) > _DEGENERATE * kernel.pace).sum())
    if rank == len(axes):
        return Finding("covariance", "holds", f"the walks' long-run covariance has full rank {rank}")
    detail = f"degenerate, of rank {rank} in {count(len(axes), 'walk')}: some mix of them is not random in the long run"
    return Finding("covariance", "holds", f"{detail}, so several tilts may be equally good")


def _tilts(problem: Problem) -> Iterator[Finding]:
    try:
        ways = ways_of(problem, Writer(problem.process))
        for aim in ways.aims[:1]:
            require_light_start(problem, aim.tilt)
    except (NotApplicable, Unwritable):
        return  # `tails` or `method` says why
    best = ways.pieces[0]
    if not any(best.tilt):
        return
    place, cost = ("on the edge of", ", which costs variance") if best.on_edge else ("inside", "")
    yield Finding("tilt exists", "holds", f"θ = {vector(best.tilt)} lies {place} the cumulant's domain{cost}")
    points = [_point(problem, piece, labelled=len(ways.pieces) > 1 and not ways.searched) for piece in ways.pieces]
    found = "by a search, cheapest first: " * ways.searched
    yield Finding("dominating points", "holds", found + first_few(points, "; "))
    if ways.aims and not ways.by_jump:
        yield _one_tilt(problem, ways)


def _point(problem: Problem, piece: Way, labelled: bool) -> str:
    when = "by one large jump" if piece.on_edge else f"at t = {piece.time:.4g}"
    place = f"{walk_names(problem.process)} = {vector(piece.place)}"
    return f"for {piece.label}, " * labelled + f"{place} {when}, with the exponent {piece.exponent:.6g}"


def _one_tilt(problem: Problem, ways: Ways) -> Finding:
    best, name = ways.pieces[0], "one tilt"
    theta = f"θ = {vector(best.tilt)}"
    follows = "so each piece gets its own, in a mixture"
    if len(ways.pieces) > _MOST_RATED:
        return Finding(name, "unknown", f"not rated for more than {_MOST_RATED} pieces, {follows}")
    # For a convex target this is Collamore's theorem itself.
    verdict = verdict_on(problem, best.tilt) if len(ways.pieces) > 1 else None
    if verdict is None or verdict.verdict == "efficient":
        return Finding(name, "holds", f"{theta} alone is efficient: its second moment has twice the exponent")
    if verdict.verdict == "not rated":
        return Finding(name, "holds", f"may not do: {verdict.reason}; {follows}")
    moment = "is infinite" if verdict.second_moment is None else f"has the exponent {verdict.second_moment:.4g}"
    detail = f"with {theta} alone the second moment {moment}, where the best exponent is {2 * best.exponent:.4g}"
    return Finding(name, "holds", f"would not do: {detail}; {follows}")


def _shown_by_the_plan(problem: Problem, plan: Plan, query: Query) -> Iterator[Finding]:
    """What only solving the model tells."""
    value, _, reason = plan.summary.partition(": ")
    if value == "exactly 0":
        zero = f"the {'exponent' if isinstance(query, Exponent) else 'probability'} is 0"
        yield Finding(_REACHABLE, "fails", f"{reason}, so {zero}; check the target and the rules that lead to it")
    elif plan.method in ("exact", "grid", "tilt", "forcing", "factors"):
        yield Finding(_REACHABLE, "holds", "a way into the target was found")
    else:
        yield Finding(_REACHABLE, "unknown", "no proof either way; a run that never hits says so")
    if value == "exactly 1" and problem.event.stop is None and problem.event.last == math.inf:
        advice = "add `within` or `before`, or ask how long it takes, with `E(t given ever ...)` or `exponent`"
        yield Finding("drift", "fails", f"{reason}, so a hit is certain; {advice}")
