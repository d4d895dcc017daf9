"""The classes of tails."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

_PAST_EDGE, _SHORT_OF_EDGE = 1e-12, 1e-14  # shares by which rounding may move a tilt that was put on the edge

Kind = Literal["bounded", "light", "subexponential", "regularly varying"]
_ORDER: tuple[Kind, ...] = ("bounded", "light", "subexponential", "regularly varying")


@dataclass(frozen=True)
class Tail:
    """The upper tail of a random number Y."""

    kind: Kind
    law: str = ""  # the law that is responsible, for messages
    edge: float = math.inf  # the supremum of the s with E exp(sY) finite; 0 for a heavy tail
    finite_at_edge: bool = False
    index: float = math.inf  # P(Y > y) falls like y^-index

    @property
    def heavy(self) -> bool:
        return self.kind in ("subexponential", "regularly varying")

    def admits(self, s: float) -> bool:
        """Whether E exp(sY) is finite, for s > 0. Within rounding of the edge counts as on it."""
        return s <= self.edge * (1 + _PAST_EDGE) if self.finite_at_edge else s < self.edge * (1 - _SHORT_OF_EDGE)


BOUNDED = Tail("bounded")


def heavy_tail(law: str, index: float = math.inf) -> Tail:
    return Tail("subexponential" if index == math.inf else "regularly varying", law, 0.0, True, index)


def worst(tails: Iterable[Tail]) -> Tail:
    """The tail of a sum of independent numbers, or of a mixture."""
    return max(tails, key=lambda t: (_ORDER.index(t.kind), -t.edge, -t.index, not t.finite_at_edge), default=BOUNDED)
