"""A Markov chain held in arrays."""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.solvers.network import Network


@dataclass(frozen=True)
class StartLaw:
    """A law on states. A truncated stationary law leaves out a mass of about `exp(log_neglected)`."""

    values: Floats  # (variables, n)
    log_probabilities: Floats
    log_neglected: float = -np.inf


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

    @property
    def size(self) -> int:
        return len(self.log_start)

    @property
    def start(self) -> Floats:
        return np.exp(self.log_start)

    @property
    def complete(self) -> bool:
        return not self.cut.any()

    def where(self, condition: Expr) -> Bools:
        """The states in which a condition on states holds."""
        return np.broadcast_to(holds(condition, Frame(self.values)), self.size).copy()

    def depth_of_cut(self) -> int:
        """The fewest moves from the start to a cut state."""
        return int(self.network().distances(self.log_start > -np.inf)[self.cut].min())

    def network(self) -> Network:
        return Network(self.size, self.source, self.destination, np.log(self.weight))
