"""How `cdf` and `quantile` stand in a formula.

A place in a law is held as its *score* z = Φ⁻¹(F(x)), which keeps its digits in both tails, long after F has rounded
to 1 or to 0. So `cdf(L, x)` is `normal_cdf(score(x))` and `quantile(L, p)` is `value(normal_quantile(p))`, and in
`quantile(L, cdf(N, x))` the two normal functions cancel.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from lundberg.runtime.numerics.arrays import Floats


def normal_cdf(z: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(z)


def normal_quantile(p: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(p)


class Margin(ABC):
    """A law of numbers, but for the values of its arguments. All arrays are flat, and have one length."""

    @property
    def smooth(self) -> bool:
        """Whether the score is continuous, and rises strictly from one end of the law's range to the other."""
        return False

    @property
    def stepped(self) -> bool:
        """Whether the law has countably many values."""
        return False

    @property
    def ordered(self) -> bool:
        """Whether the score is monotone in each argument while the others are held."""
        return False

    @abstractmethod
    def score(self, x: Floats, arguments: Sequence[Floats]) -> Floats:
        """Φ⁻¹(P(X ≤ x)), and NaN where the arguments are invalid."""

    @abstractmethod
    def value(self, z: Floats, arguments: Sequence[Floats]) -> Floats:
        """The least x of the law's range whose score is at least z."""

    @abstractmethod
    def written(self, arguments: Sequence[str]) -> str:
        """The law in the model language."""


class OfLaw(str):
    """The name of an operation that rises with its first operand. The others are the law's arguments."""

    kind: Literal["score", "value"]
    margin: Margin

    def __new__(cls, kind: Literal["score", "value"], margin: Margin) -> Self:
        name = super().__new__(cls, kind)
        name.kind, name.margin = kind, margin
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return OfLaw, (self.kind, self.margin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OfLaw) and (self.kind, self.margin) == (other.kind, other.margin)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.kind, self.margin))

    @property
    def inverse(self) -> OfLaw:
        return OfLaw("value" if self.kind == "score" else "score", self.margin)

    def __call__(self, *operands: Any) -> Floats:
        arrays = np.broadcast_arrays(*(np.asarray(operand, np.float64) for operand in operands))
        first, *arguments = (array.reshape(-1) for array in arrays)
        with np.errstate(all="ignore"):
            results: Floats = getattr(self.margin, self.kind)(first, arguments)
        return np.where(np.isnan(first), np.nan, results).reshape(arrays[0].shape)
