"""From values on ever finer grids to their limit and its error (Richardson).

A grid with n cells is taken to give v + a n^-p + b n^-q + … for known powers. Each grid and those just before it give
one extrapolation. The last is the value, and the steps between the last three are its error: one alone can be small by
chance. Where the values close in more slowly than the powers promise, the error is the rest of that slower series.
Where they do not close in, there is no error, and no answer. What all grids get wrong alike is for the caller to state.

A power that is listed twice also comes times log n. With a divisor, the series is over 1 + c n^-r + … (Padé), which
follows coarse grids far beyond the reach of any polynomial.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import OutOfTime, check_deadline

_SAFETY = 1.5  # on the error, which for a wrong guess of the power is only just the true one
_SLOWEST = 0.4  # a lower power of convergence cannot be told from a drift to another limit
_SPARE, _AMPLE = 3, 100  # times finer than the target, at which costly and cheap refinement ends


@dataclass(frozen=True)
class Rung:
    """One grid's value, with a bound on the errors that refinement does not show, such as rounding and truncation."""

    cells: float  # or any number in proportion
    value: float  # a log, unless the caller says otherwise
    noise: float = 0.0
    cheap: bool = False  # the next grid costs next to nothing


@dataclass(frozen=True)
class Limit:
    value: float
    error: float  # absolute, and infinite if the values do not settle
    grids: int


def limit_of(rungs: Sequence[Rung], powers: Sequence[float] = (2,), divisor: Sequence[float] = ()) -> Limit:
    """Needs four rungs, and one for each power of the divisor. With more, it removes more `powers` while that helps."""
    found = Limit(rungs[-1].value, math.inf, len(rungs))
    if len(rungs) < 4 or not all(math.isfinite(rung.value + rung.noise) for rung in rungs[-4:]):
        return found
    cells, values, noises = np.array([(rung.cells, rung.value, rung.noise) for rung in rungs]).T
    power = _observed_power(cells[-4:], values[-4:], noises[-4:], powers[0] if powers else 2)
    if power < _SLOWEST:
        return found
    rises, noises = values - values[-1], noises + np.spacing(np.abs(values))
    gain = (cells[-1] / cells[-2]) ** power
    for terms in range(bool(powers), min(len(powers), len(rungs) - len(divisor) - 3) + 1):
        spans = [slice(end - terms - len(divisor) - 1, end) for end in range(len(rungs) - 2, len(rungs) + 1)]
        try:
            weights = [_weights(cells[span], rises[span], powers[:terms], divisor) for span in spans]
        except np.linalg.LinAlgError:  # equal values leave a divisor open
            break
        first, second, third = (float(w @ rises[span]) for w, span in zip(weights, spans, strict=True))
        step = max(abs(third - second), abs(second - first) / gain)
        error = _SAFETY * step * max(1, 1 / (gain - 1)) + float(np.abs(weights[-1]) @ noises[spans[-1]])
        if error < found.error:
            found = Limit(rungs[-1].value + third, float(error), len(rungs))
    return found


def settle(rungs: Iterable[Rung], budget: Budget, powers: Sequence[float] = (2,), in_logs: bool = True) -> Limit:
    """Draws on `rungs` until the budget's relative error is met, or they end, or time does. See `require_target`."""
    seen: list[Rung] = []
    found = Limit(math.nan, math.inf, 0)
    try:
        for rung in rungs:
            seen.append(rung)
            found = limit_of(seen, powers)
            wanted = budget.rel_error * (1.0 if in_logs else abs(found.value))
            if found.error <= wanted / (_AMPLE if rung.cheap else _SPARE):
                break
            check_deadline(budget.deadline)
    except OutOfTime:
        if found.error == math.inf:
            raise
    return found


def require_target(rel_error: float, budget: Budget) -> tuple[str, ...]:
    """Leaves the query to other methods if the error is too large. Asked for by name, the grid only warns."""
    if not rel_error < 1:
        raise NotApplicable("the values on finer and finer grids do not settle")
    if rel_error <= budget.rel_error:
        return ()
    shortfall = f"the finest grid leaves an error of {100 * rel_error:.2g} %, more than was asked for"
    if not budget.alone:
        raise NotApplicable(shortfall)
    return (shortfall,)


def _observed_power(cells: Floats, values: Floats, noises: Floats, promised: float) -> float:
    """At most the promised one. Steps that are lost in the noise tell nothing against it."""
    steps = np.abs(np.diff(values))
    if steps[-1] <= noises[-1] + noises[-2] + 8 * np.spacing(abs(values[-1])):
        return promised
    slopes, middles = steps / np.diff(np.log(cells)), np.log(cells[1:] * cells[:-1]) / 2
    with np.errstate(divide="ignore"):
        powers = np.log(slopes[:-1] / slopes[-1]) / (middles[-1] - middles[:-1])
    return min(float(powers.max()), promised)


def _weights(cells: Floats, values: Floats, powers: Sequence[float], divisor: Sequence[float]) -> Floats:
    """Of the values on these grids, so that they add up to 1 and each term cancels."""
    widths = cells[-1] / cells
    terms = [widths**power * np.log(widths) ** powers[:place].count(power) for place, power in enumerate(powers)]
    terms += [widths**power * values for power in divisor]
    return np.asarray(np.linalg.solve(np.array([np.ones(len(cells)), *terms]), np.eye(len(cells))[0]), np.float64)
