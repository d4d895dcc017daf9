"""The whole law of a compound draw, for a step that is a formula in it, as when a year's total is reinsured.

The normal score of the total is smooth in the total's log, so a spline through some values of the tails gives both to
their own digits. Each cell is halved until the spline foretells its middle. A total that has atoms or kinks of its own
beyond 0, as one of few capped claims has, never gets there, and is declined.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from lundberg.compiler.grid.shocks import DrawLaw
from lundberg.compiler.laws.increments import decompose
from lundberg.compiler.methods.grid.totals.curve import TailCurve
from lundberg.compiler.methods.grid.totals.design import centre, least_size
from lundberg.compiler.methods.grid.totals.parts import LOG_NOTHING, Reader, TotalPart
from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.formulas.expr import ONE
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Compound, Drawing

_DEEPEST = 17.0  # the score of 4e-65; each further unit costs a heavy tail several transforms
_ERROR = 3e-5  # of a tail, for each value and for the spline before its last halving
_IN_AN_ANSWER = 1e-4  # several draws add up, but the spline's errors have both signs and mostly cancel
_MOST_DRAWS = 1e6  # on a path, each of which could have passed the table's end
_DEGREE, _MOST_NODES = 5, 400
_LEAST_STRIDE, _SCORE_STRIDE = 1e-3, 2.0  # the first, in the log of the total; and the rise that later ones aim at
_ABOVE_THE_ATOM = 1e-4  # the share of the atom at 0 by which the lowest node's tail exceeds it
_EDGES = np.arange(-_DEEPEST, _DEEPEST, 0.25)


def compound_source(drawing: Drawing, deadline: float) -> DrawLaw:
    """For a count of amounts that are never negative, as `with_counts_inside` leaves it."""
    if not (isinstance(whole := drawing.law, Compound) and whole.count == ONE and len(whole.size) == 1):
        raise NotApplicable("a compound draw has several parts, or shares its count with another formula")
    weights, steps = zip(*decompose(whole.drawings, whole.size), strict=True)
    upper, lower = (
        TailCurve(Reader().mixture(np.array(weights), [step.mapped(np.full((1, 1), sign)) for step in steps]))
        for sign in (1.0, -1.0)
    )
    if lower.total.top > 0 or all(leaf.discrete for leaf in upper.total.leaves):
        raise NotApplicable("a grid needs a compound draw's amounts to have a density, and never to be negative")
    law = _Tails(upper, lower, Budget(deadline=deadline, rel_error=_ERROR))
    logs, scores = law.table()
    spline, zero = make_interp_spline(logs, scores, _DEGREE), law.zero

    def without_the_atom(x: Floats, _parts: int = 1) -> Floats:
        own = spline(np.log(x).clip(logs[0], logs[-1]))
        below, above = (special.ndtr(own) - zero).clip(1e-300) / (1 - zero), special.ndtr(-own) / (1 - zero)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    inner = np.interp(_EDGES, without_the_atom(np.exp(logs)), logs)
    edges, atoms = np.exp(np.union1d(inner, logs[[0, -1]])), np.zeros(int(zero > 0))
    return DrawLaw(atoms, atoms + zero, edges, without_the_atom, 1 - zero)


def error_at(chance: float, value: float) -> float:
    """What a table adds to an answer's relative error. Its end matters to a tiny chance, or to a huge mean time."""
    rarity = max(1 / chance, min(abs(value), 1e300), 1 / abs(value))
    return _IN_AN_ANSWER + _MOST_DRAWS * float(special.ndtr(-_DEEPEST)) * rarity


@dataclass(frozen=True)
class _Tails:
    """Of the total, and of its negative."""

    upper: TailCurve
    lower: TailCurve
    budget: Budget

    @property
    def zero(self) -> float:
        return _chance_of_nothing(self.upper.total)

    def score(self, log_level: float) -> float:
        level = math.exp(log_level)
        for sign in (1, -1) if level > centre(self.upper.total, level) else (-1, 1):
            tail = (self.upper if sign > 0 else self.lower).chance(sign * level, sign > 0, self.budget)
            if tail.rel_error <= _ERROR and tail.log_size < math.log(0.9):
                return -sign * float(special.ndtri_exp(tail.log_size))
        raise NotApplicable("the law of a compound draw does not settle on a lattice")

    def table(self) -> tuple[Floats, Floats]:
        """Logs of levels, and their scores."""
        score, total = cache(self.score), self.upper.total
        start = math.log(centre(total, centre(total, 1e3 * least_size(total))))
        lowest = max(float(special.ndtri(self.zero + _ABOVE_THE_ATOM * min(self.zero, 1 - self.zero))), -_DEEPEST)
        nodes = [start]
        for way in (1, -1):
            place, stride = start, _LEAST_STRIDE
            while (score(place) < _DEEPEST if way > 0 else score(place) > lowest) and len(nodes) < _MOST_NODES:
                rise = abs(score(place + way * stride) - score(place))
                place += way * stride
                stride *= min(_SCORE_STRIDE / max(rise, 1e-9), 4 if stride < 0.1 else 1.5)
                nodes.append(place)
        logs = np.sort(nodes)
        untested = (logs[1:] + logs[:-1]) / 2
        while len(untested):
            if not _DEGREE < len(logs) < _MOST_NODES - len(untested):
                raise NotApplicable("the law of a compound draw is too uneven for a table")
            guesses = make_interp_spline(logs, list(map(score, logs)), _DEGREE)(untested)
            missed = untested[np.abs(guesses - list(map(score, untested))) * (1 + np.abs(guesses)) > _ERROR]
            logs = np.union1d(logs, untested)
            places = np.searchsorted(logs, missed)
            untested = np.append(logs[places - 1] + missed, logs[places + 1] + missed) / 2
        return logs, np.array(list(map(score, logs)))


def _chance_of_nothing(total: TotalPart) -> float:
    with np.errstate(divide="ignore"):
        logs = {leaf: np.log1p(-np.exp(leaf.log_tail(np.zeros(1)))).clip(LOG_NOTHING) for leaf in total.leaves}
    return math.exp(total.cumulant(logs, np.zeros(1))[0])
