"""The cdf and the quantile of laws that have no formula for them: lists, mixtures and phase types."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.formulas.margin import Margin
from lundberg.runtime.laws.families.family import SLACK
from lundberg.runtime.laws.families.phase_type import exit_rates
from lundberg.runtime.laws.margins.chances import Place, just_short, least_double, place_of, score_of
from lundberg.runtime.laws.projections import sums_from_top
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

ROUNDING = 1e-14  # a value that is this near an atom, as a share of its size, is the atom
_TERMS = 18  # of the exponential series, beyond those that it takes to pass through every phase


@dataclass(frozen=True, eq=False)
class ListedMargin(Margin):
    levels: Floats  # rising
    logs: Floats
    text: str

    @property
    def stepped(self) -> bool:
        return True

    def written(self, arguments: Sequence[str]) -> str:
        return self.text

    def score(self, x: Floats, arguments: Sequence[Floats]) -> Floats:
        return self._scores[np.searchsorted(self.levels - ROUNDING * np.abs(self.levels), x, side="right")]

    def value(self, z: Floats, arguments: Sequence[Floats]) -> Floats:
        return self.levels.take(np.searchsorted(self._scores[1:], just_short(z)), mode="clip")

    @cached_property
    def _scores(self) -> Floats:
        """Below the first level, and at each."""
        return score_of(sums_from_top(self.logs[::-1])[::-1], sums_from_top(self.logs))


class SearchedMargin(Margin):
    """Its quantile is found by halving, from its cdf."""

    @abstractmethod
    def place(self, x: Floats, arguments: Sequence[Floats]) -> Place: ...

    @abstractmethod
    def bracket(self, z: Floats, arguments: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Bounds on the value, which are the law's ends where z is infinite."""

    def score(self, x: Floats, arguments: Sequence[Floats]) -> Floats:
        return score_of(*self.place(x, arguments))

    def value(self, z: Floats, arguments: Sequence[Floats]) -> Floats:
        (low, high), wanted = self.bracket(z, arguments), z if self.smooth else just_short(z)

        def reached(x: Floats, lanes: Ints) -> Bools:
            return self.score(x, [argument[lanes] for argument in arguments]) >= wanted[lanes]

        valid = low <= high
        x = least_double(reached, np.where(valid, low, 0), np.where(valid, high, 0))
        return np.select([~valid, z == np.inf], [np.nan, high], x)


@dataclass(frozen=True)
class Component:
    """One law of a mixture. Its formulas are in `Variable`, and `State(i)` is the mixture's argument i."""

    weight: Expr
    score: Expr
    value: Expr


@dataclass(frozen=True)
class MixedMargin(SearchedMargin):
    parts: tuple[Component, ...]
    only_atoms: bool
    text: str

    @property
    def stepped(self) -> bool:
        return self.only_atoms

    def written(self, arguments: Sequence[str]) -> str:
        return self.text

    def place(self, x: Floats, arguments: Sequence[Floats]) -> Place:
        frame = Frame(states=np.array(arguments), variable=x)
        places = [place_of(evaluate(part.score, frame)) for part in self.parts]
        logs = np.log(self._weights(frame))
        lower, upper = (reduce(np.logaddexp, logs + np.array(side)) for side in zip(*places, strict=True))
        return lower, upper

    def bracket(self, z: Floats, arguments: Sequence[Floats]) -> tuple[Floats, Floats]:
        frame = Frame(states=np.array(arguments), variable=z)
        values, weights = self.values_of_parts(frame), self._weights(frame)
        values = np.where(np.isnan(weights), np.nan, values)
        return np.where(weights == 0, np.inf, values).min(axis=0), np.where(weights == 0, -np.inf, values).max(axis=0)

    def value(self, z: Floats, arguments: Sequence[Floats]) -> Floats:
        """The search stops a rounding short of an atom, so each part is asked for its own value there."""
        x = super().value(z, arguments)
        for part in self.parts:
            score = evaluate(part.score, Frame(states=np.array(arguments), variable=x))
            own = evaluate(part.value, Frame(states=np.array(arguments), variable=score))
            x = np.where((own > x) & (own - x <= 4 * ROUNDING * np.abs(x)), own, x)
        return x

    def values_of_parts(self, frame: Frame) -> Floats:
        return np.array([np.broadcast_to(evaluate(part.value, frame), np.shape(frame.variable)) for part in self.parts])

    def _weights(self, frame: Frame) -> Floats:
        weights = np.array([np.broadcast_to(evaluate(p.weight, frame), np.shape(frame.variable)) for p in self.parts])
        total = weights.sum(axis=0)
        return np.where((weights >= 0).all(axis=0) & (np.abs(total - 1) <= SLACK), weights / total, np.nan)


@dataclass(frozen=True, eq=False)
class PhaseMargin(SearchedMargin):
    """exp(x Q) by a series without subtraction, and then squaring, with the phases' scale kept as a logarithm."""

    start: Floats
    rates: Floats
    text: str

    @property
    def smooth(self) -> bool:
        return True

    def written(self, arguments: Sequence[str]) -> str:
        return self.text

    def bracket(self, z: Floats, arguments: Sequence[Floats]) -> tuple[Floats, Floats]:
        return np.zeros_like(z), np.full_like(z, np.inf)

    def place(self, x: Floats, arguments: Sequence[Floats]) -> Place:
        size, fastest = len(self.start), -self.rates.diagonal().min()
        jumps = np.eye(size + 1)
        jumps[:-1] += np.c_[self.rates, exit_rates(self.rates)] / fastest
        rings = np.clip(np.nan_to_num(x * fastest), 0, 1e15)  # by then the tail's log is linear to the last digit
        squarings = np.ceil(np.log2(np.maximum(rings, 1)))
        short, moves = (rings / 2**squarings)[:, None, None], np.eye(size + 1)
        for k in range(size + _TERMS, 0, -1):
            moves = np.eye(size + 1) + short / k * (moves @ jumps)
        moves = moves * np.exp(-short)
        stay, ended, log_scale = moves[:, :-1, :-1], moves[:, :-1, -1:], np.zeros((len(x), 1, 1))
        for turn in range(int(squarings.max(initial=0))):
            on = squarings > turn
            ended[on] += np.exp(log_scale[on]) * (stay[on] @ ended[on])
            top = (squared := stay[on] @ stay[on]).max(axis=(1, 2), keepdims=True)
            stay[on], log_scale[on] = squared / top, 2 * log_scale[on] + np.log(top)
        upper = np.log(stay.sum(axis=2) @ self.start) + log_scale.ravel()
        return np.log(ended[..., 0] @ self.start), upper * np.maximum(x * fastest / 1e15, 1)
