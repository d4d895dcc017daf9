"""Plans the sampler for corners, whose formula opens `runtime/methods/tilt/corners`.

`steps` takes a step apart into what rows share and what is their own, `minimax` finds the shifts of normal draws,
`surges` the stronger tilts of common jumps, and `timing` the law of the time. `design` puts them together, and `plan`
holds the result against steered paths.
"""

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.problem import Problem

_MOST_CELLS = 200_000  # rows × moves of the likeliest path, which is held whole


def is_corner(problem: Problem, aims: list[Aim]) -> bool:
    """Whether the sampler applies: one polyhedron of several light rows, no states, and no path is to be seen."""
    event = problem.event
    plain = problem.request == "event" and event.stop is None and event.value is None and not problem.process.states
    if not (plain and len(aims) == len(problem.targets.goals[0]) == 1):
        return False
    (aim,) = aims
    if not 1 < len(aim.rows) == len(aim.piece.levels):
        return False
    outside = aim.rows.first > 0 or (aim.rows.gaps > 0).any()
    return bool(outside and aim.time > 0 and len(aim.rows) * aim.time * aim.tilt.pace[0] < _MOST_CELLS)
