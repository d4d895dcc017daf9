"""The rate at which a chain leaks away: the least eigenvalue μ of M = diag(W 1 + leak) - W.

For any positive x, μ lies between the least and the greatest ratio of x to M⁻¹x (Collatz and Wielandt), so the
iteration stops on a bracket, never because it moves little. Where inverse iteration is slow, M is shifted by the lower
bound (Noda, 1971); scaled by x, the shifted matrix has the same form as M, and is eliminated with no subtraction.
Each communicating class has its own eigenvalue, and the least decides. The iteration can stall on a long chain that is
far from reversible and drifts toward its leak; the bracket then stays wide, and the caller sees that.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import group_max, log, log_sum
from lundberg.runtime.solvers.elimination import Elimination
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

_SHIFTED_SHARE = 1 - 1e-6  # of the lower bound, so that every state keeps some leak
_WORK = 1_000_000  # states times eliminations, so that a stalled iteration ends in good time
_FEWEST_TURNS, _MOST_TURNS = 12, 200  # whatever the size: enough to converge, and an end to a stall
_BALANCE_TURN = 3  # balancing costs an elimination, so it waits until the iteration proves slow
_NARROWING = 4  # a solve that narrows the bracket by a smaller factor calls for a new shift
_TRISECTIONS = 32  # these find the power to about six digits
_LEAST_SHIFT = 1e-6  # as a share of the fastest rate; a smaller one may come from cancellation
_CLASS_GAP = 35  # in logs: moves between classes then change a leak only by rounding
_CLOSED, _ROUNDING = 1e-13, 4e-15  # the width of a closed bracket, and what each unit of the logs' size adds to it
_MOST_POWERS, _SETTLED = 40, 1e-7  # solves for the constant, and the change in its log that ends them
_FIRST_POWERS, _SLOWEST = 6, 0.7  # after these, changes that shrink by less suggest a power of t


@dataclass(frozen=True)
class Survival:
    """The mass that has not leaked is near `C exp(-μt)`, or `C (1 - μ)^t` in discrete time."""

    log_rate: float
    rel_error: float = 0.0
    log_constant: float | None = None  # None where no such constant was found


def survival(network: Network, log_leak: Floats, log_start: Floats, deadline: float = math.inf) -> Survival:
    """Every state must be reachable from the start."""
    iteration = _Iteration(network.without_loops(), log_leak, deadline)
    if np.any(group_max(iteration.excess, iteration.labels, iteration.classes) == -np.inf):
        return Survival(-math.inf)
    for turn in range(min(max(_WORK // network.size, _FEWEST_TURNS), _MOST_TURNS)):
        if turn == _BALANCE_TURN:
            iteration.balance()
        factors = Elimination(_scaled(iteration.inner, iteration.scale), iteration.excess, deadline)
        scale = iteration.scale
        if iteration.improve(factors):
            if iteration.classes > 1:
                factors, scale = iteration.whole_factors()
            return Survival(*iteration.estimate(), _log_constant(factors, scale, log_start))
    return Survival(*iteration.estimate())


class _Iteration:
    """Within each class, M x = (shift + excess) x, where x = exp(scale). All three are held in logs."""

    def __init__(self, network: Network, log_leak: Floats, deadline: float) -> None:
        self.labels, self.deadline = network.strong_components(), deadline
        self.classes = int(self.labels.max()) + 1
        crossing = self.labels[network.source] != self.labels[network.destination]
        self.inner, self.across = network.only(~crossing), network.only(crossing)
        self.leak = self.excess = np.logaddexp(log_leak, self.across.row_sums())
        self.scale, self.shift = np.zeros(network.size), np.full(self.classes, -np.inf)
        self.lower, self.upper = -math.inf, math.inf

    def estimate(self) -> tuple[float, float]:
        return (self.lower + self.upper) / 2, abs(self.upper - self.lower) / 2

    def improve(self, factors: Elimination) -> bool:
        """Iterates while that narrows the bracket quickly, and then shifts. Returns whether the bracket has closed."""
        x, width = np.zeros(len(self.scale)), math.inf
        while True:
            check_deadline(self.deadline)
            y = factors.solve(x)
            ratios = x - y
            least = self._least(ratios)
            self._narrow(least, self._greatest(ratios))
            if self._closed(y) or self.upper - self.lower > width / _NARROWING:
                break
            x, width = y - self._greatest(y)[self.labels], self.upper - self.lower
        if not self._closed(y):
            # The upper bound holds for vectors with zeros too, which leave out the tails that settle last.
            core = ratios < least[self.labels] + math.log(2)
            self._narrow(least, self._greatest(np.where(core, x - factors.solve(np.where(core, x, -np.inf)), -np.inf)))
        self.scale = self.scale + y - self._greatest(y)[self.labels]
        self.excess = ratios + np.log1p(-_SHIFTED_SHARE * np.exp(least[self.labels] - ratios))
        self.shift = np.logaddexp(self.shift, least + math.log(_SHIFTED_SHARE))
        return self._closed(y)

    def balance(self) -> None:
        """Restarts from a power of the stationary law π without leaks, in the classes where that is better.

        Under a drift toward the leak the eigenvector is near π^(-1/2), which iteration nears by a factor e a turn.
        """
        pins = np.full(len(self.scale), -np.inf)
        pins[np.unique(self.labels, return_index=True)[1]] = 0.0
        law = Elimination(self.inner, pins, self.deadline).occupation(pins)
        low, high = 0.0, 1.0
        for _ in range(_TRISECTIONS):  # the lower bound is concave in the power
            thirds = (2 * low + high) / 3, (low + 2 * high) / 3
            left, right = (self._least(self._ratios(-power * law)).sum() for power in thirds)
            low, high = (thirds[0], high) if left < right else (low, thirds[1])
        ratios = self._ratios(-low * law)
        shift = _SHIFTED_SHARE * np.maximum(self._least(ratios), 0.0)
        better = (log(shift) > self.shift) & (shift > _LEAST_SHIFT * np.exp(self._greatest(self.inner.row_sums())))
        moved = better[self.labels]
        self.shift = np.where(better, log(shift), self.shift)
        self.scale = np.where(moved, -low * law, self.scale)
        self.excess = np.where(moved, log(np.maximum(ratios - shift[self.labels], 0.0)), self.excess)

    def whole_factors(self) -> tuple[Elimination, Floats]:
        """Factors of the whole matrix, less the least shift, with the scale under which they are taken.

        Each class is scaled so far above those it leads to that the moves between them don't alter its leak.
        """
        least = self.shift.min()
        leak = np.logaddexp(self.excess, (self.shift + log(-np.expm1(least - self.shift)))[self.labels])
        step = max(float((_scaled(self.across, self.scale).row_sums() - leak).max()), 0.0) + _CLASS_GAP
        scale = self.scale + step * self.labels
        moves = [_scaled(part, scale) for part in (self.inner, self.across)]
        whole = Network(
            len(scale),
            np.concatenate([part.source for part in moves]),
            np.concatenate([part.destination for part in moves]),
            np.concatenate([part.log_weight for part in moves]),
        )
        return Elimination(whole, leak, self.deadline), scale

    def _ratios(self, scale: Floats) -> Floats:
        """M x / x, in doubles."""
        inner = self.inner
        gains = np.expm1(np.minimum(scale[inner.destination] - scale[inner.source], 300.0))
        return np.asarray(np.exp(self.leak) - np.bincount(inner.source, np.exp(inner.log_weight) * gains, inner.size))

    def _narrow(self, least: Floats, greatest: Floats) -> None:
        self.lower = max(self.lower, float(np.logaddexp(self.shift, least).min()))
        self.upper = min(self.upper, float(np.logaddexp(self.shift, greatest).min()))

    def _closed(self, y: Floats) -> bool:
        return self.upper - self.lower <= _CLOSED + _ROUNDING * float(np.abs(y).max())

    def _greatest(self, values: Floats) -> Floats:
        return group_max(values, self.labels, self.classes)

    def _least(self, values: Floats) -> Floats:
        return -self._greatest(-values)


def _scaled(network: Network, scale: Floats) -> Network:
    return replace(network, log_weight=network.log_weight + (scale[network.destination] - scale[network.source]))


def _log_constant(factors: Elimination, scale: Floats, log_start: Floats) -> float | None:
    """With R the shifted inverse, start R^k 1 nears C times a k-th power. Classes that tie in series add a factor k."""
    x, mass, last = -scale, float(log_sum(log_start)), math.inf
    change = math.inf
    for power in range(_MOST_POWERS):
        x = factors.solve(x)
        later = float(log_sum(log_start + scale + x))
        constant = mass - power * (later - mass)
        if power > 1 and abs(constant - last) < _SETTLED:
            return constant
        if power > _FIRST_POWERS and abs(constant - last) > _SLOWEST * change:
            break
        mass, last, change = later, constant, abs(constant - last)
    return None
