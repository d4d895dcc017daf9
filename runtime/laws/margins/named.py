"""The cdf and the quantile of a named law of numbers."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lundberg.runtime.formulas.evaluate import ARITHMETIC
from lundberg.runtime.formulas.margin import Margin
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.margins.chances import Place, just_short, least_count, least_double, place_of, score_of
from lundberg.runtime.laws.margins.closed import FORMS, Forms
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_LISTED = 4096  # counts round the mean whose scores are kept, which spares most searches


class DerivedFamily(ScalarFamily):
    """A law that is made from another, and brings its own forms."""

    @property
    @abstractmethod
    def forms_of_cdf(self) -> Forms: ...


@dataclass(frozen=True, eq=False)
class NamedMargin(Margin):
    family: ScalarFamily

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedMargin) and self.family.name == other.family.name

    def __hash__(self) -> int:
        return hash(self.family.name)

    @property
    def smooth(self) -> bool:
        return not self.family.whole

    @property
    def stepped(self) -> bool:
        return self.family.whole

    @property
    def ordered(self) -> bool:
        return self.family.name in FORMS and self.family.name != "InverseGaussian"

    def written(self, arguments: Sequence[str]) -> str:
        return self.family.written([f"{p.name}={a}" for p, a in zip(self.family.parameters, arguments, strict=True)])

    def score(self, x: Floats, arguments: Sequence[Floats]) -> Floats:
        return np.where(self._valid(arguments), score_of(*self.place(x, arguments)), np.nan)

    def value(self, z: Floats, arguments: Sequence[Floats]) -> Floats:
        x, lanes = np.full(len(z), np.nan), self._valid(arguments) & ~np.isnan(z)
        x[lanes] = self.at(*place_of(z[lanes]), [argument[lanes] for argument in arguments])
        return x

    def place(self, x: Floats, arguments: Sequence[Floats]) -> Place:
        x = ARITHMETIC["floor"](np.clip(x, -1, 1e308)) if self.family.whole else x
        low, high = self.family.bounds(arguments)
        lower, upper = self._forms.place(np.clip(x, low, high), *arguments)
        before, after = (x < low) | (x == -np.inf), (x >= high) | (x >= 1e308)
        return np.select([before, after], [-np.inf, 0.0], lower), np.select([before, after], [0.0, -np.inf], upper)

    def at(self, lower: Floats, upper: Floats, arguments: Sequence[Floats]) -> Floats:
        """The least x that reaches the place. The arguments are valid."""
        (low, high), inverse = self.family.bounds(arguments), self._forms.value
        x = inverse(lower, upper, *arguments) if inverse else np.full(len(lower), np.nan)
        x = np.where(lower == -np.inf, low, np.where(upper == -np.inf, high, np.minimum(np.maximum(x, low), high)))
        if (lost := np.isnan(x)).any():
            low, high, *given = (np.broadcast_to(np.asarray(a, float), len(x))[lost] for a in (low, high, *arguments))
            x[lost] = self._search(score_of(lower[lost], upper[lost]), low, high, given)
        return x

    @property
    def _forms(self) -> Forms:
        return self.family.forms_of_cdf if isinstance(self.family, DerivedFamily) else FORMS[self.family.name]

    def _search(self, z: Floats, low: Floats, high: Floats, arguments: Sequence[Floats]) -> Floats:
        wanted = just_short(z) if self.family.whole else z

        def reached(x: Floats, lanes: Ints) -> Bools:
            return score_of(*self.place(x, [argument[lanes] for argument in arguments])) >= wanted[lanes]

        if not self.family.whole:
            return least_double(reached, low, high)
        if all((argument == argument[0]).all() for argument in arguments):
            centre, spread, counts, scores = _steps(self, *(float(argument[0]) for argument in arguments))
            step = np.searchsorted(scores, wanted)
            low = np.where(step > 0, counts[step - 1] + 1, low)
            high = np.where(step < len(counts), counts.take(step, mode="clip"), high)
        else:
            centre, variance = self.family.moments(arguments)
            spread = np.sqrt(variance)
        return least_count(reached, low, high, centre + z * spread, 2 + z * z)

    def _valid(self, arguments: Sequence[Floats]) -> Bools:
        ranges = [p.range.holds(values) for p, values in zip(self.family.parameters, arguments, strict=True)]
        return np.asarray(np.all([*ranges, *(need.holds for need in self.family.requirements(arguments))], axis=0))


@lru_cache(maxsize=64)
def _steps(margin: NamedMargin, *arguments: float) -> tuple[float, float, Floats, Floats]:
    """A count's mean and deviation, and some of its values with their scores."""
    (mean, variance), (low, high) = margin.family.moments(arguments), margin.family.bounds(arguments)
    counts = np.unique(np.minimum(max(low, np.floor(mean) - _LISTED // 2) + np.arange(_LISTED), high))
    scores = score_of(*margin.place(counts, [np.full(len(counts), argument) for argument in arguments]))
    return mean, np.sqrt(variance), counts, scores
