"""The mean of a formula at the hit, on a listed chain, with a bound on what the paths beyond the cut could add.

That is at most their mass, times the formula's greatest size in the target. Where the formula grows with `t` and there
is no horizon, it also takes the mean time until they end, which needs a drift argument.
"""

import math
from dataclasses import dataclass

import numpy as np

from lundberg.compiler.algebra import apply, substitute
from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, Chain
from lundberg.compiler.chains.drift.boxes import greatest_size
from lundberg.compiler.chains.excursions import Beyond, log_time_to_end
from lundberg.compiler.chains.passage import Passage
from lundberg.compiler.methods.exact.question import Question
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr, Leaf, State, Time
from lundberg.runtime.laws.curves.log_formulas import signed_log
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.process import ModelFault
from lundberg.runtime.solvers.absorption import live_factors

_ROUNDING = 1e-14  # of a sum of the solvers' results, as a share of its terms


@dataclass(frozen=True)
class Total:
    """E[formula; hit] over the listed paths, as what its positive and its negative terms add up to, in logs."""

    gain: float
    loss: float
    at_edge: float  # what the undecided paths would add if they ended where they are

    @property
    def log_terms(self) -> float:
        return float(np.logaddexp(self.gain, self.loss))

    @property
    def cancels(self) -> bool:
        return self.gain == self.loss or abs(self.gain - self.loss) < self.rounding

    @property
    def rounding(self) -> float:
        return _ROUNDING * max(10.0, abs(self.log_terms))  # a large log holds fewer digits

    @property
    def log_size(self) -> float:
        return max(self.gain, self.loss) + math.log(-math.expm1(-abs(self.gain - self.loss)))


def total_of(question: Question, chain: Chain, passage: Passage, log_neglected: float) -> Total:
    """The passage's times count from the opening of the window, so each power of `t` is multiplied out."""
    signs, sizes = np.array([signed_logs(c, chain.values) for c in question.coefficients]).swapaxes(0, 1)
    ending, defined = passage.hit[0] > -np.inf, (sizes < np.inf).all(axis=0)
    if undefined := np.flatnonzero(ending & ~defined)[:1].tolist():
        state = question.process.describe(chain.values[:, undefined[0]].tolist())
        message = f"the formula whose mean is asked for is undefined when {state}"
        raise ModelFault(question.event.site, message, "look for a division by 0, or the log or root of a negative")
    sizes, first, powers = np.where(defined, sizes, -np.inf), float(question.event.first), range(len(sizes))
    factors = log(np.array([[math.comb(j, k) * first ** abs(j - k) for k in powers] for j in powers]))[:, :, None]
    terms, at_cut = (sizes + log_sum(factors + moments, 1) for moments in (passage.hit, passage.cut))
    gain, loss = (float(log_sum(terms[side])) for side in (signs > 0, signs < 0))
    return Total(gain, loss, float(np.logaddexp(log_sum(at_cut.ravel()), log_neglected + sizes.max())))


def log_greatest_sizes(question: Question, chain: Chain) -> Floats:
    """For each coefficient of the formula, a bound on its size in the target."""
    target = apply("or", *question.event.goals)
    listed, sizes = Frame(chain.values[:, chain.where(target)]), []
    clock: dict[Leaf, Expr] = {State(len(chain.values) - 1): Time()} if question.timed else {}  # it may pass 2^53
    for coefficient in question.coefficients:
        guess = float(np.fmax.reduce(np.abs(evaluate(coefficient, listed)), axis=None, initial=0.0))
        sizes.append(greatest_size(question.process, substitute(coefficient, clock), target, guess, math.inf))
    return log(np.array(sizes))


def log_times_beyond(
    question: Question, chain: Chain, passage: Passage, beyond: Beyond | None, from_cut: bool, deadline: float
) -> Floats:
    """Bounds on the mean of 1, t and t² at the hit, for a path that is undecided, as far as the formula uses them.

    Unless all such paths are `from_cut`, they may be anywhere when the window opens.
    """
    event, powers = question.event, np.arange(len(question.coefficients))
    if len(powers) == 1 or event.last < math.inf:
        return np.array([power and power * math.log(max(event.last, 1.0)) for power in powers], dtype=float)
    if beyond is None or beyond.pull is None or len(event.goals) > 1:
        return np.where(powers > 0, np.inf, 0.0)
    network, target = chain.network(), chain.where(event.goals[0])
    live = network.reversed().reachable(target | chain.cut) & ~target & ~chain.cut
    rest = log_time_to_end(chain, beyond, live, live_factors(network, live, deadline))
    longest = float(np.logaddexp(rest, beyond.pull.log_longest_return))
    rest = rest if from_cut else longest
    # A time is at most 3 times the largest of its parts, and the square of the last has a mean below 2·rest·longest.
    mass = log_sum(passage.cut, 1)
    so_far = mass - mass[0] if mass[0] > -np.inf else np.zeros(len(mass))
    to_come = np.array([0.0, rest, math.log(2) + rest + longest])[powers]
    return np.asarray(
        powers * math.log(3) + log_sum(np.array([powers * math.log(event.first or 1), so_far, to_come]), 0)
    )


def signed_logs(formula: Expr, states: Floats) -> Floats:
    """The signs and the logs of the sizes. Doubles are more precise, so logs serve only outside their range."""
    frame = Frame(states)
    values = np.broadcast_to(evaluate(formula, frame), states.shape[1])
    with np.errstate(all="ignore"):
        sign, size = signed_log(formula, frame)
        outside = ~np.isfinite(values) | (size < LOG_NEAR_UNDERFLOW)
        return np.array([np.where(outside, sign, np.sign(values)), np.where(outside, size, np.log(np.abs(values)))])
