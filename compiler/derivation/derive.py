"""Puts one query's derivation together. Each part that does not apply says why, and the others still stand."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.assumptions.bearings import long_run_change, tails_toward, usual_change
from lundberg.compiler.assumptions.rating import verdict_on
from lundberg.compiler.assumptions.ways import Vector, Way, Ways, ways_of
from lundberg.compiler.derivation import light
from lundberg.compiler.derivation.chains import chain_section
from lundberg.compiler.derivation.factors import factor_section
from lundberg.compiler.derivation.heavy import comparison_of, heavy_section
from lundberg.compiler.derivation.listing import model_text, read_back
from lundberg.compiler.derivation.record import Derivation, Listing, Section, Sentence
from lundberg.compiler.derivation.sources import sources_section
from lundberg.compiler.derivation.subject import Subject
from lundberg.compiler.derivation.tilted import tilted_process
from lundberg.compiler.derivation.transform import transform_of
from lundberg.compiler.driven.applies import is_driven
from lundberg.compiler.methods import evident
from lundberg.compiler.plan import NotApplicable, Outcome, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Decay, Exponent, Query, Solve
from lundberg.compiler.words import power_of_e, vector, walk_names
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Computation, OutOfTime

_DRIFT_ERROR, _DRIFT_DUST = 1e-5, 1e-7  # of the drift and of a usual change: what printing the numbers may cost
_SEARCH_ERROR = 1e-7  # a tilt this near to a short decimal is taken to be it


def derive(subject: Subject, name: str, problem: Problem, outcome: Outcome, tilt: Vector | None) -> Derivation:
    program = subject.program
    walks = tuple(walk.name for walk in program.process.walks)
    found, plan = Derivation(name, subject.question(name), walks, None, ()), None
    if isinstance(outcome, Plan):
        found, plan = replace(found, method=outcome.method), outcome
        lines = _method(subject, program.queries[name], plan)
    elif isinstance(outcome, NotApplicable):
        found = replace(found, refused=True)
        lines = [f"The query is refused: {outcome}", "`lundberg check` lists each assumption, with what to change"]
    else:
        lines = ["Choosing one takes longer than `explain` waits. `lundberg run --max-seconds` can allow more"]
    found = _with(found, Section("Method", tuple(Sentence(f"{line.rstrip('.')}.") for line in lines)))
    if found.method == "grid" and _is_additive(problem) and isinstance(sampler := subject.simulation(), Plan):
        found, plan = _with(found, _second_opinion(sampler)), sampler
    try:
        if found.method == "factors":
            found = _with(found, factor_section(program, problem))
        else:
            found = _about_walks(subject, problem, plan, found)
    except NotApplicable as obstacle:
        found = _with(found, chain_section(problem, program, program.queries[name], plan, str(obstacle)))
    except OutOfTime:
        found = _with(found, Section("The tilt", (Sentence("Finding it takes longer than `explain` waits."),)))
    if tilt is not None:
        verdict = verdict_on(problem, tilt)
        found = replace(_with(found, light.rating_section(verdict)), rating=verdict)
    return found


def _with(found: Derivation, *sections: Section) -> Derivation:
    return replace(found, sections=(*found.sections, *sections))


def _method(subject: Subject, query: Query, plan: Plan) -> list[str]:
    lines = [f"{plan.method}: {plan.summary}", *_about_the_query(query, plan), *map(_capital, plan.notes)]
    if isinstance(plan.spec, Computation) and not isinstance(query, Solve) and (value := subject.estimate(plan)):
        lines.append(f"The value is {'-' * (value.sign < 0)}{power_of_e(value.log_value, 6)}")
    lines += [f"Warning: {warning}" for warning in plan.warnings]
    lines += [f"Source: {plan.source}"] if plan.source else []
    return [*lines, *(f"Passed over: {reason}" for reason in plan.passed_over)]


def _capital(line: str) -> str:
    """A symbol keeps its case."""
    return line.capitalize()[0] + line[1:] if line.startswith(("the ", "a ")) else line


def _about_the_query(query: Query, plan: Plan) -> Iterator[str]:
    if isinstance(query, Solve):
        yield (
            f"The search for {query.param} answers {query.query} in this way at a few values, and follows the slope of "
            f"its logarithm. What follows is at the model's own {query.param}"
        )
    elif isinstance(query, Decay):
        yield f"The decay rate is the limit of −log({query.query}) / {query.param} as {query.param} grows"
    elif isinstance(query, Event) and query.value is not None and not query.long_run:
        apart = ", whose parts are sampled apart where their masses lie apart" * (plan.method != "grid")
        yield f"The mean is a ratio, E[value; hit] / P(hit){apart}"


def _about_walks(subject: Subject, problem: Problem, plan: Plan | None, found: Derivation) -> Derivation:
    """Raises `NotApplicable` unless the model is Markov additive."""
    if problem.event.long_run:
        raise NotApplicable("an average over all time has no hit to aim at")
    if not problem.has_walks_to_tilt and not (plan and plan.method == "tilt"):
        raise NotApplicable("the target involves no walk")
    if isinstance(subject.program.queries[found.query], Exponent):
        raise NotApplicable("an exponent is about paths that stay out of the target")
    if is_driven(problem):
        return _driven(subject, problem, plan, found)
    if (summed := problem.of_sources) and not summed.sources.listable:
        return _with(found, sources_section(summed))
    kernel = problem.kernel
    evident.recurrent_states(kernel)
    mean = long_run_change(kernel, kernel.mean)
    if reason := evident.why_impossible(problem) or evident.why_certain(problem):
        text = f"The mean change of {walk_names(problem.process)} is {vector(mean)}. No tilt is needed, as {reason}."
        return _with(found, Section("The drift", (Sentence(text),)))
    try:
        ways = ways_of(problem, Writer(problem.process, subject.program.params))
    except (NotApplicable, Unwritable) as obstacle:
        if any(tail.heavy for tail in tails_toward(problem).values()):
            return _by_jump(subject, problem, plan, found, ())
        cumulant = Section("The cumulant", transform_of(subject, kernel).blocks)
        return _with(found, cumulant, Section("The tilt", (Sentence(f"There is none, because {obstacle}."),)))
    if ways.by_jump:
        return _by_jump(subject, problem, plan, found, ways.pieces)
    transform = transform_of(subject, kernel)
    model, listing = _tilted_model(subject, problem, ways)
    sections = (
        Section("The cumulant", transform.blocks),
        light.tilt_section(problem, transform, ways),
        light.path_section(problem, ways, mean),
        listing,
    )
    return replace(_with(found, *sections), pieces=ways.pieces, eigenvector=light.eigenvector(ways), tilted_model=model)


def _is_additive(problem: Problem) -> bool:
    """For other models, planning a simulation takes long pilots and derives nothing."""
    try:
        return problem.request == "event" and not problem.event.long_run and problem.kernel.dimension > 0
    except (NotApplicable, OutOfTime):
        return False


def _second_opinion(sampler: Plan) -> Section:
    lines = [
        "The grid needs no paths. What follows is the estimator that `--method simulate` or `--paths` runs in its "
        "place, and that `lundberg verify` sets beside it",
        f"{sampler.method}: {sampler.summary}",
        *map(_capital, sampler.notes),
    ]
    return Section("By simulation", tuple(Sentence(f"{line.rstrip('.')}.") for line in lines))


def _driven(subject: Subject, problem: Problem, plan: Plan | None, found: Derivation) -> Derivation:
    from lundberg.compiler.derivation.driven import steady_section, timed_section
    from lundberg.compiler.driven.analysis import DrivenModel

    model, writer = DrivenModel(problem), Writer(problem.process, subject.program.params)
    try:
        averaged = model.light_long_run().problem
        model.require_true_cumulant(model.tilts)
        if model.aims_at_drivers:
            raise NotApplicable("a target that reads the chain has no steady tilt")
        ways = ways_of(averaged, writer)
    except (NotApplicable, Unwritable) as obstacle:
        if plan and plan.method == "tilt":
            return _with(found, timed_section(model, writer))
        raise NotApplicable(str(obstacle)) from None
    sections = (
        steady_section(model, writer, ways.tilt.theta[0]),
        light.tilt_section(averaged, None, ways),
        light.path_section(averaged, ways, long_run_change(averaged.kernel, averaged.kernel.mean)),
    )
    return replace(_with(found, *sections), pieces=ways.pieces)


def _tilted_model(subject: Subject, problem: Problem, ways: Ways) -> tuple[str | None, Section]:
    kernel, title = problem.kernel, "The tilted model"
    try:
        if ways.pieces[0].on_edge:
            raise Unwritable("the tilt lies on the edge of the cumulant's domain")
        with np.errstate(over="raise", invalid="raise"):
            tilted = tilted_process(problem.process, kernel, _rounded(problem, ways.tilt))
        text = model_text(subject.program, tilted, replace(problem.event, value=None), subject.files)
        drift, wanted = read_back(text, subject.program.syntax.source.path), np.array(ways.pieces[0].drift)
        # A kernel that is killed in some states has a drift only until then.
        scale = usual_change(kernel, len(wanted))
        if problem.aims.cumulant.kernel is kernel and not np.allclose(
            drift, wanted, rtol=_DRIFT_ERROR, atol=_DRIFT_DUST * scale
        ):
            raise Unwritable("rounded to printable numbers, it would not keep the tilted drift")
    except (Unwritable, NotApplicable, FloatingPointError) as obstacle:
        reason = "its numbers lie beyond the range of doubles" if isinstance(obstacle, FloatingPointError) else obstacle
        return None, Section(title, (Sentence(f"It is not written out, because {reason}."),))
    weight = "rate" if kernel.continuous else "probability"
    factor = "the mean of exp(θ·increment)" + " and by r(new state) / r(old state)" * (kernel.graph.states > 1)
    scaled = "" if kernel.continuous else ", and divided by exp(Λ(θ))"
    note = f"Each law is tilted, and each {weight} is multiplied by {factor}{scaled}. It holds at these params only."
    return text, Section(title, (Sentence(note), Listing(text)))


def _rounded(problem: Problem, tilt: Tilts) -> Tilts:
    """A search leaves 0.49999999922 where the model should read 0.5."""
    theta = tilt.theta[0, : len(problem.process.walks)]
    short = np.array([float(f"{entry:.4g}") for entry in theta])
    if not np.allclose(short, theta, rtol=_SEARCH_ERROR, atol=0):
        return tilt
    return problem.aims.cumulant.at(problem.kernel.lifted(short)[None])


def _by_jump(
    subject: Subject, problem: Problem, plan: Plan | None, found: Derivation, others: tuple[Way, ...]
) -> Derivation:
    comparison = comparison_of(subject, plan) if plan and problem.event.value is None else None
    return replace(_with(found, heavy_section(problem, comparison, others)), comparison=comparison)
