"""The verdict on one fixed tilt, by Collamore's second-moment theorem."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lundberg.compiler.assumptions.ways import Vector
from lundberg.compiler.driven.applies import in_the_long_run
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.tilt.efficiency import rate_tilt
from lundberg.compiler.methods.tilt.fixed import why_unsound
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.spec import OutOfTime

_BEARABLE_WASTE = math.log(30)  # the fewest paths of a run then still show the weights that carry the variance


@dataclass(frozen=True)
class Verdict:
    """On a tilt of the user's own. The estimator's second moment is about exp(−second_moment)."""

    tilt: Vector
    verdict: Literal["efficient", "wasteful", "infinite variance", "outside the domain", "not rated"]
    reason: str
    second_moment: float | None = None
    waste: float | None = None  # a path's relative variance grows like exp(waste)


def verdict_on(problem: Problem, tilt: Vector) -> Verdict:
    try:
        with np.errstate(all="ignore"):
            return _judged(in_the_long_run(problem), tilt)
    except NotApplicable as obstacle:
        return Verdict(tilt, "not rated", str(obstacle))
    except OutOfTime:
        return Verdict(tilt, "not rated", "the search takes too long")


def warnings_on(problem: Problem, tilt: Vector) -> tuple[str, ...]:
    """For a run with this tilt. Its own weights cannot be asked, as a poor tilt's large ones seldom come up."""
    found = verdict_on(problem, tilt)
    if found.waste is None:
        state = "is not rated" if found.verdict == "not rated" else "has an infinite variance"
        return (f"do not trust the interval: your tilt {state}, as {found.reason}",)
    slower = f"your tilt's variance grows faster than the best one's, as {found.reason}"
    if found.waste > _BEARABLE_WASTE:
        return (f"do not trust the interval: {slower}",)
    doubt = why_unsound(problem, sorted(problem.aims.each, key=lambda aim: aim.exponent))
    return (slower,) * bool(found.waste) + (f"do not trust the value of one fixed tilt: {doubt}",) * bool(doubt)


def _judged(problem: Problem, tilt: Vector) -> Verdict:
    if not problem.about_walks:
        raise NotApplicable("the target involves no walk")
    if not evident.recurrent_states(problem.kernel).all():
        raise NotApplicable("the theorem needs an irreducible chain")
    theta = problem.kernel.lifted(np.array(tilt))
    if not np.isfinite(problem.aims.cumulant.at(theta[None]).value[0]):
        return Verdict(tilt, "outside the domain", "the cumulant is infinite there, and no tilted law exists")
    if problem.targets.curved or len(problem.event.goals) > 1:
        raise NotApplicable("the theorem covers one target with linear boundaries")
    if reason := evident.why_impossible(problem):
        raise NotApplicable(reason)
    if evident.starts_inside(problem):
        raise NotApplicable("the start is inside the target")
    if any(aim.needs_jump for aim in problem.aims.each):
        raise NotApplicable("the tail toward the target is heavy, and no tilt makes a big jump likely")
    rating = rate_tilt(problem.aims, theta)
    if rating is None or rating.waste == math.inf:
        if any(stop.normals.any() for stop in problem.targets.stop):
            raise NotApplicable("late hits would make the variance infinite, unless `before` ends enough of them")
        reason = "late hits carry such large weights that no number of paths gives a valid interval"
        return Verdict(tilt, "infinite variance", reason)
    best = f"the second moment has the exponent {rating.second_moment:.6g}, against {2 * rating.exponent:.6g} at best"
    if rating.efficient:
        return Verdict(tilt, "efficient", best, float(rating.second_moment), 0.0)
    cost = f"It takes about exp({rating.waste:.6g}) = 10^{rating.waste / math.log(10):.3g} times as many paths"
    return Verdict(tilt, "wasteful", f"{best}. {cost}", float(rating.second_moment), float(rating.waste))
