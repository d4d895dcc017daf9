"""The findings that a driven walk has in place of those which read a finite kernel's laws."""

import numpy as np

from lundberg.compiler.driven.analysis import DrivenModel, directions_of
from lundberg.compiler.driven.averaged import SLIGHT
from lundberg.compiler.driven.nodes import Nodes
from lundberg.compiler.driven.seasons import Seasons
from lundberg.compiler.methods.tilt.driven.outset import require_steady_ends
from lundberg.compiler.plan import Finding, NotApplicable
from lundberg.compiler.words import combination, count, first_few
from lundberg.runtime.numerics.arrays import Floats

_DOUBLINGS, _PARTS, _ROUNDS = 26, 16, 4  # of a slight tilt, to 67 over a spread; then the edge is found to four digits


def chain_finding(model: DrivenModel) -> Finding:
    transfer = model.long_run.transfer
    if isinstance(transfer, Nodes):
        model.require_true_cumulant(np.zeros((1, len(model.origin))))  # or the chain may settle far beyond the grid
        detail = f"on a grid of {count(len(transfer.kept), 'node')}, which holds the chain's stationary law"
    elif isinstance(transfer, Seasons):
        detail = f"in closed form, and the rules repeat with the period {transfer.period:.6g}"
    else:
        detail = "in closed form, as exp(a polynomial), and the chain forgets its start"
    return Finding("eigenfunction", "holds", detail)


def tails_finding(model: DrivenModel) -> Finding:
    """Of the walks' long sums, which an innovation reaches through every later step."""
    if model.heavy:
        heavy = first_few(model.heavy, ", ")
        return Finding("tails", "holds", f"the upper tail of {heavy} is heavy, so no tilt exists that way")
    try:
        if model.long_run.reach or not all(isinstance(state.start, float | int) for state in model.process.states):
            require_steady_ends(model, model.tilts)
    except NotApplicable as obstacle:
        return Finding("tails", "unknown", str(obstacle))
    if model.long_run.reach:
        return Finding(
            "tails", "holds", "light: on the grid and at points far beyond it, the tilt's cumulant is finite"
        )
    names, lines = [walk.name for walk in model.process.walks], []
    for normal in directions_of(model.long_run.problem):
        normal = normal / np.abs(normal[normal != 0]).min()
        edge = _edge(model, normal)
        limit = f", with a cumulant that is finite for tilts of size below {edge:.4g}" if edge else ""
        lines.append(f"the upper tail of {combination(normal, names)} is light{limit}")
    detail = first_few(list(dict.fromkeys(lines)), "; ")
    return Finding("tails", "holds", detail or "no tail matters, as the target has no level")


def _edge(model: DrivenModel, normal: Floats) -> float | None:
    sizes = SLIGHT / (np.abs(normal) @ model.habits.spreads) * 2.0 ** np.arange(_DOUBLINGS)
    for _ in range(_ROUNDS + 1):
        outside = np.isinf(model.long_run.problem.aims.cumulant.at(np.outer(sizes, normal)).value)
        if not outside.any():
            return None
        sizes = np.linspace(sizes[max(int(outside.argmax()) - 1, 0)], sizes[outside.argmax()], _PARTS + 1)
    return float(sizes[-1])
