"""Laws on a list of numbers or of vectors."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.runtime.laws.families.family import PROBABILITY, SLACK, Family, Parameter, Requirement, Shape
from lundberg.runtime.numerics.arrays import Floats, Ints

_SHORT_LIST = 8  # a short list is compared with every total, which saves a binary search for each lane


class ListedFamily(Family):
    """The first argument lists the values."""

    @abstractmethod
    def probabilities(self, arguments: Sequence[Floats]) -> Floats:
        """Of the shape (values, lanes)."""

    def shape(self, shapes: Sequence[Shape]) -> Shape:
        return shapes[0][1:]

    def entries(self, arguments: Sequence[Floats], picks: Ints, lanes: Ints | None = None) -> Floats:
        """The values at the places `picks`, one for each of the lanes."""
        values = arguments[0]
        if values.shape[-1] == 1:
            return values[picks, ..., 0].T
        return values[picks, ..., np.arange(len(picks)) if lanes is None else lanes].T


class Discrete(ListedFamily):
    parameters = (Parameter("values", axes="k?"), Parameter("probs", PROBABILITY, axes="k"))

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        totals = arguments[1].sum(axis=0)
        holds = np.abs(totals - 1) <= SLACK
        message = f"the probabilities sum to {totals[np.argmin(holds)]:.12g}, not 1"
        yield Requirement(holds, message, "correct them, or divide each by their sum")

    def probabilities(self, arguments: Sequence[Floats]) -> Floats:
        return np.asarray(arguments[1] / arguments[1].sum(axis=0))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        return self.entries(arguments, pick(rng, arguments[1], count))


class Empirical(ListedFamily):
    parameters = (Parameter("data", axes="k?"),)

    def probabilities(self, arguments: Sequence[Floats]) -> Floats:
        return np.full((len(arguments[0]), 1), 1 / len(arguments[0]))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        return self.entries(arguments, rng.integers(len(arguments[0]), size=count))


def pick(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    """For each lane an index drawn in proportion to its column of `weights`. One column serves all lanes."""
    totals = weights.cumsum(axis=0)
    levels = rng.random(count) * totals[-1]
    if totals.shape[1] == 1 and len(totals) > _SHORT_LIST:
        return np.asarray(np.searchsorted(totals[:-1, 0], levels, side="right"))
    return np.asarray((levels >= totals[:-1]).sum(axis=0))
