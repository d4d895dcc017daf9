"""The law of a chain at a fixed time, by whichever of three routes is cheapest. All inputs and results are in logs.

A chain in continuous time is uniformised: it steps by P = I + Q/Λ at the events of a Poisson process of rate Λ.

- Stepping multiplies a vector by the sparse P, once a step.
- Squaring reaches a horizon of 2^k steps with k dense products. Each square is scaled to be stochastic again, as
  otherwise the rounding of 1 - 1e-12 on the diagonal would double with each product.
- A large, stiff chain is taken to a random horizon of m exponential stages, each of which is one elimination's solve,
  and the results are extrapolated to a horizon of no variance. That fails, and says so, where the answer changes
  steeply with the horizon.

None subtracts, apart from the extrapolation. Mass below `exp(log_floor)` may be lost, so the caller lowers the floor
until it is far below the answer.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.logs import log, log_product, log_sum
from lundberg.runtime.solvers.elimination import Elimination
from lundberg.runtime.solvers.limits import Unsolvable
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

SHALLOW_FLOOR = -600.0  # down to here doubles suffice
_BRIEF, _QUICK, _BEARABLE = 0.5, 6.0, 40.0  # rough seconds
_TAYLOR_TERMS = 8  # few suffice, as an interval seldom holds a jump
# growing by ratios, which keeps the extrapolation from amplifying rounding
_STAGES = (6, 8, 12, 16, 24, 32, 48, 64, 96)
_INTERVALS_A_STEP = 64  # more shorten the series that is needed, and each doubling costs a product
_FIRST_JUDGED = 3  # earlier extrapolations may agree by chance
_TIGHT, _LOOSE = 1e-8, 1e-5  # the error of extrapolation that ends it, and the most that is accepted
_BELOW_FLOOR = 50  # in logs: mass this far under the floor cannot add up to it
_RATE_MARGIN = 0.02  # in logs, so that every state may stay put and 1 - rate / Λ keeps its digits
_TIDY_EVERY, _FLUSHED = 16, 1e-285  # steps between looks at the clock and at mass that nears the subnormal range
_STEP_COST, _MOVE_COST, _LOG_MOVE_COST = 5e-5, 4e-9, 4e-8  # rough seconds; only the choice of route rests on them
_PRODUCT_COST, _ENTRY_COST, _TERM_COST = 2e-4, 8e-8, 1e-10  # and likewise for a dense product
_STATES_A_BAND = 100  # a guess at how the bands of magnitude in a product grow with the chain


@dataclass(frozen=True)
class Evolution:
    """A state with no moves stays where it is."""

    network: Network
    continuous: bool
    log_floor: float = SHALLOW_FLOOR
    deadline: float = math.inf

    def run(self, start: Floats, time: float, watched: Bools) -> tuple[Floats, float]:
        """The law at that time, and its largest relative error in the watched states."""
        if time <= 0 or not len(self.network.without_loops().source):
            return start, 0.0
        step, steps = self._uniformised(time)
        cost, route = min((self._stepping_cost(step, steps), 0), (self._squaring_cost(step, steps), 1))
        if cost > _QUICK:
            try:
                return self._extrapolate(start, time, watched)
            except Unsolvable:
                if cost > _BEARABLE:
                    size = f"{self.network.size:,} states over {steps:.3g} steps"
                    raise Unsolvable(f"following {size} is past the limit on work") from None
        law = self._square(step, start, steps) if route else self._step(step, start, steps)
        if self.continuous:  # so that -inf means impossible, and never merely below the floor
            law = np.where(
                self.network.reachable(start > -np.inf), np.maximum(law, self.log_floor - _BELOW_FLOOR), -np.inf
            )
        return law, 0.0

    def backward(self, values: Floats, time: float) -> Floats:
        """From each state, the mean of the values after that time. It is meant for many short calls."""
        if time <= 0 or not len(self.network.without_loops().source):
            return values
        step, steps = self._uniformised(time)
        cost, route = min((self._stepping_cost(step, steps), 0), (self._squaring_cost(step, steps), 1))
        if cost > _BRIEF:
            raise Unsolvable(f"following {self.network.size:,} states over {steps:.3g} steps is past the limit on work")
        return self._square(step, values, steps, axis=1) if route else self._step(step.reversed(), values, steps)

    def _uniformised(self, time: float) -> tuple[Network, float]:
        """The stochastic matrix of one step, and the mean number of steps."""
        moves = self.network.without_loops() if self.continuous else self.network
        totals = moves.row_sums()
        if self.continuous:
            rate = float(totals.max()) + _RATE_MARGIN
            moving, staying, time = moves.log_weight - rate, np.log1p(-np.exp(totals - rate)), time * math.exp(rate)
        else:
            moving, staying = moves.log_weight - totals[moves.source], np.where(totals > -np.inf, -np.inf, 0.0)
        states = np.flatnonzero(staying > -np.inf)
        ends = np.append(moves.source, states), np.append(moves.destination, states)
        return Network(moves.size, *ends, np.append(moving, staying[states])).merged(), time

    def _most_steps(self, steps: float) -> float:
        """Bernstein's bound: more Poisson events than this are less likely than the floor."""
        depth = -self.log_floor
        return steps + depth / 3 + math.sqrt(depth**2 / 9 + 2 * depth * steps) if self.continuous else steps

    def _stepping_cost(self, step: Network, steps: float) -> float:
        shallow = self.log_floor >= SHALLOW_FLOOR
        return self._most_steps(steps) * (_STEP_COST + len(step.source) * (_MOVE_COST if shallow else _LOG_MOVE_COST))

    def _squaring_cost(self, step: Network, steps: float) -> float:
        products = math.log2(self._most_steps(steps)) + (_TAYLOR_TERMS + 6 if self.continuous else 1)
        bands = 1 if self.log_floor >= SHALLOW_FLOOR else min(1 - self.log_floor / 690, 1 + step.size / _STATES_A_BAND)
        return products * bands**2 * (_PRODUCT_COST + _ENTRY_COST * step.size**2 + _TERM_COST * step.size**3)

    def _step(self, step: Network, start: Floats, steps: float) -> Floats:
        count = math.ceil(self._most_steps(steps))
        weights = log_poisson(steps, count) if self.continuous else np.append(np.full(count, -np.inf), 0.0)
        if self.log_floor >= SHALLOW_FLOOR:
            return self._step_in_doubles(step, np.exp(start), np.exp(weights))
        law = np.full(step.size, -np.inf)
        for weight in weights:
            check_deadline(self.deadline)
            if weight > self.log_floor - _BELOW_FLOOR:
                law = np.logaddexp(law, weight + start)
            start = step.after(start)
        return law

    def _step_in_doubles(self, step: Network, row: Floats, weights: Floats) -> Floats:
        from scipy.sparse import csr_array

        matrix = csr_array((np.exp(step.log_weight), (step.destination, step.source)), shape=(step.size, step.size))
        law = np.zeros(step.size)
        for count, weight in enumerate(weights):
            if count % _TIDY_EVERY == 0:
                check_deadline(self.deadline)
                row[row < _FLUSHED] = 0.0  # subnormal numbers are slow
            if weight:
                law += weight * row
            row = matrix @ row
        return log(law)

    def _square(self, step: Network, start: Floats, steps: float, axis: int = 0) -> Floats:
        matrix, power = step.dense(), int(steps)
        if self.continuous:
            # With this many intervals, a path that matters makes more jumps in none than the series has terms.
            power = 1 << math.ceil(math.log2(_INTERVALS_A_STEP * self._most_steps(steps)))
            matrix = _exponential(matrix + math.log(steps) - math.log(power))
        negligible = self.log_floor - math.log(power * step.size)
        while power:
            check_deadline(self.deadline)
            matrix -= log_sum(matrix, 1)[:, None]
            matrix[matrix < negligible] = -np.inf
            if power & 1:
                start = log_sum(np.expand_dims(start, 1 - axis) + matrix, axis)
            if power := power >> 1:
                matrix = log_product(matrix, matrix)
        return start

    def _extrapolate(self, start: Floats, time: float, watched: Bools) -> tuple[Floats, float]:
        """Neville's scheme in 1/m for the logs of start (I - Q time/m)^-m. In discrete time m = -time is exact."""
        reached = self.network.reachable(start > -np.inf)
        if not self.continuous and not np.any(
            reached[self.network.source[self.network.source == self.network.destination]]
        ):
            raise Unsolvable("the chain may be periodic")
        goal, error = 0.0 if self.continuous else -1 / time, math.inf
        diagonal: list[Floats] = []
        for place, stages in enumerate(_STAGES):
            row = [self._after_stages(start, time, stages)[reached]]
            for order, earlier in enumerate(diagonal, 1):
                near, far = 1 / stages, 1 / _STAGES[place - order]
                row.append(row[-1] + (row[-1] - earlier) * (near - goal) / (far - near))
            if place >= _FIRST_JUDGED:
                error = float(np.abs(row[-1] - diagonal[-1])[watched[reached]].max(initial=0.0))
            diagonal = row
            if error < _TIGHT:
                break
        if error > _LOOSE:
            raise Unsolvable("the extrapolation does not converge")
        law = np.full(len(start), -np.inf)
        law[reached] = np.minimum(diagonal[-1], 0.0)
        return law, error

    def _after_stages(self, row: Floats, time: float, stages: int) -> Floats:
        rate = math.log(stages / time)
        factors = Elimination(self.network, np.full(len(row), rate), self.deadline)
        for _ in range(stages):
            check_deadline(self.deadline)
            row = factors.occupation(row) + rate
        return row


def log_poisson(mean: float, count: int) -> Floats:
    """Built outward from the mode, where the usual formula cancels."""
    ratios, mode = math.log(mean) - np.log(np.arange(1, count + 1)), int(mean)
    logs = np.concatenate([-np.cumsum(ratios[:mode][::-1])[::-1], [0.0], np.cumsum(ratios[mode:])])
    return np.asarray(logs - log_sum(logs))


def _exponential(matrix: Floats) -> Floats:
    """Taylor's series, by Horner's rule."""
    identity = log(np.eye(len(matrix)))
    total = identity
    for term in range(_TAYLOR_TERMS, 0, -1):
        total = np.logaddexp(identity, log_product(matrix - math.log(term), total))
    return total
