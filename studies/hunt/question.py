"""A model with its truth, and the dice that draw one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T")
ROUNDING = 1e-7  # of a closed form: a model's text has 12 digits, and a far tail magnifies what is lost
_MOST_ERROR = 0.01  # a rougher truth would let wrong answers pass


@dataclass(frozen=True)
class Truth:
    log_value: float  # -inf for 0
    error: float = ROUNDING  # relative

    def __post_init__(self) -> None:
        if not self.error <= _MOST_ERROR:
            raise Unsettled

    @staticmethod
    def of(value: float) -> "Truth":
        """Of a value that is known to be positive."""
        if not value > 1e-290:
            raise Unsettled
        return Truth(math.log(value))


class Unsettled(Exception):
    """The truth is not known well enough, so another model is drawn."""


@dataclass(frozen=True)
class Question:
    """The model's last query is the one that is asked."""

    lines: Sequence[str]
    truth: Truth

    @property
    def text(self) -> str:
        return "\n".join(self.lines)


def rounded(number: float, digits: int = 3) -> float:
    """As a user would write it."""
    return float(f"{number:.{digits}g}")


class Dice:
    """The draws that kinds share. Mild dice keep all chances large, so that plain simulation can check a truth."""

    def __init__(self, seed: Sequence[int], mild: bool = False) -> None:
        self._rng, self.mild = np.random.default_rng(seed), mild

    def pick(self, *options: T) -> T:
        return options[int(self._rng.integers(len(options)))]

    def sometimes(self, share: float = 0.5) -> bool:
        return bool(self._rng.random() < share)

    def number(self, low: float, high: float) -> float:
        """Even in the logarithm."""
        return rounded(math.exp(self._rng.uniform(math.log(low), math.log(high))))

    def whole(self, low: int, high: int) -> int:
        return round(self.number(low, high))

    def unit(self) -> float:
        return 1.0 if self.sometimes(0.4) else float(f"1e{self._rng.integers(-6, 7)}")

    def chance(self) -> float:
        """Of a rare move."""
        return self.number(0.02, 0.2) if self.mild else self.number(1e-14, 1e-2)

    def factor(self, most: float = 1e6) -> float:
        """By which a rare move exceeds a usual one."""
        return self.number(2, 5 if self.mild else most)

    def rarity(self) -> float:
        """The logarithm of a probability to ask about: mostly over twelve orders of magnitude, and some far beyond."""
        if self.mild or self.sometimes(0.8):
            return math.log(self.chance())
        return math.log(self.number(1e-60, 1e-14))

    def level(self, log_tail: Callable[[float], float], scale: float, base: float = 0.0, most: float = 1e12) -> float:
        """A level above `base`, by at most `most` times the scale, at which a falling tail is about a drawn rarity."""
        rarity, low, high = self.rarity(), scale / 100, scale * most
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if log_tail(base + middle) > rarity else (low, middle)
        return rounded(base + low, 4)
