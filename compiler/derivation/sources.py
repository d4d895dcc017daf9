"""What `explain` shows for many independent sources: each one's part of the cumulant and of the drift."""

from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.derivation.record import Grid, Section, Sentence
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import SourcesProblem
from lundberg.compiler.words import vector

_MOST_SHOWN = 20


def sources_section(problem: SourcesProblem) -> Section:
    if problem.targets.curved or not problem.aims.each:
        raise NotApplicable("no plane of the target can be aimed at")
    aim, parts = min(problem.aims.each, key=lambda aim: aim.exponent), problem.sources.parts
    text = (
        f"Each of {len(parts)} independent sources adds its own part to the walks, so Λ(θ) = Σ Λᵢ(θ) and "
        f"r(x) = Π rᵢ(xᵢ). The tilt is θ = {vector(aim.tilt.theta[0])}, the exponent is {aim.exponent:.6g}, and the "
        f"tilted drift is {vector(aim.tilt.drift[0])}. What depends on no state is counted with the first source."
    )
    rows = []
    for part in parts[:_MOST_SHOWN]:
        own, names = Cumulant(part).at(aim.tilt.theta), ", ".join(state.name for state in part.process.states)
        rows.append((names, str(part.graph.states), f"{own.value[0]:.6g}", vector(part.mean), vector(own.drift[0])))
    rest = [Sentence(f"There are {len(parts) - _MOST_SHOWN} more.")] * (len(parts) > _MOST_SHOWN)
    return Section(
        "The tilt", (Sentence(text), Grid(("source", "states", "Λᵢ(θ)", "drift", "tilted"), tuple(rows)), *rest)
    )
