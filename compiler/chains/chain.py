"""A Markov chain held in arrays."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.chains.numbering import Numbering
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.solvers.network import Network

_FAINT = 1e-307  # about the least double that has all its digits
LOG_NEAR_UNDERFLOW = math.log(1e-270)  # from here down, moves that are too unlikely for a double may matter
MAY_BE_ABOVE_ZERO = "outcomes of draws that are less likely than 1e-300 are not listed, so the value may be above 0"
UNDERFLOW = "moves that are less likely than 1e-300 are not held with their digits, and may matter here"


@dataclass(frozen=True)
class StartLaw:
    """Each set of states has its true mass to within `exp(log_neglected)`: a bound, unless there are warnings."""

    values: Floats  # (variables, n)
    log_probabilities: Floats
    log_neglected: float = -np.inf
    lossy: bool = False  # it rests on moves too unlikely for a double
    warnings: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.log_probabilities)

    @property
    def complete(self) -> bool:
        """Whether no other state has any mass."""
        return self.log_neglected == -np.inf and not self.lossy

    def including(self, values: Floats) -> "StartLaw":
        """The same law with further states of no mass, so that a search lists them too."""
        states = Numbering(len(self.values))
        states.add(np.hstack([self.values, values]))
        unweighted = np.full(len(states) - self.size, -np.inf)
        return replace(self, values=states.values, log_probabilities=np.append(self.log_probabilities, unweighted))


@dataclass(frozen=True)
class Chain:
    """States numbered from 0, and the moves between them. Self-loops and parallel moves are kept.

    A state has no moves if the exploration was told to stop there, or if it is `cut`: found, but past the limit.
    """

    continuous: bool
    values: Floats  # (variables, n)
    log_start: Floats
    source: Ints
    destination: Ints
    weight: Floats  # a probability or a rate, always positive
    cut: Bools
    lossy: bool = False  # the rarest outcomes of a draw are missing from the moves

    @property
    def size(self) -> int:
        return len(self.log_start)

    @property
    def start(self) -> Floats:
        return np.exp(self.log_start)

    @property
    def complete(self) -> bool:
        return not self.cut.any()

    @property
    def faint(self) -> bool:
        """Whether some move is there with a weight that has lost its digits."""
        return bool(self.weight.min(initial=1.0) < _FAINT)

    @property
    def hangs_on_faint_moves(self) -> bool:
        """Whether such a move can decide where some state leads, as it has no other that is much likelier."""
        if not self.faint:
            return False
        outflow = self.network().without_loops().row_sums()
        return bool(np.any(outflow[self.source[self.weight < _FAINT]] < LOG_NEAR_UNDERFLOW))

    def numbers(self, values: Floats) -> Ints:
        """The number of each of these states, or -1."""
        return self._numbering.find(values)

    def lists(self, values: Floats) -> bool:
        """Whether all these states are here, and none of them is cut."""
        numbers = self.numbers(values)
        return bool(np.all((numbers >= 0) & ~self.cut[numbers]))

    @cached_property
    def _numbering(self) -> Numbering:
        states = Numbering(len(self.values))
        states.add(self.values)
        return states

    def where(self, condition: Expr) -> Bools:
        """The states in which a condition on states holds."""
        return np.broadcast_to(holds(condition, Frame(self.values)), self.size).copy()

    def depth_of_cut(self) -> int:
        """The fewest moves from the start to a cut state."""
        return int(self.network().distances(self.log_start > -np.inf)[self.cut].min())

    def network(self) -> Network:
        return Network(self.size, self.source, self.destination, np.log(self.weight))
