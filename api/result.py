"""The answer to one query at one set of params."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from decimal import Decimal
from functools import cached_property
from statistics import NormalDist
from typing import Literal

import numpy as np

from lundberg.api.answer import Answer, is_distrust
from lundberg.api.errors import LundbergError, TimeLimit
from lundberg.api.settings import Settings
from lundberg.api.writing import digits
from lundberg.api.writing.digits import WIDE
from lundberg.api.writing.markup import table
from lundberg.runtime.execution.weights import Diagnostics
from lundberg.runtime.numerics.arrays import Floats

Status = Literal["done", "doubtful", "out_of_time", "interrupted", "failed"]
Params = Mapping[str, float | Floats | str]  # a str is a swept formula that could not be evaluated
_LARGEST_LISTED = 400


class Result(Mapping[str, object]):
    """A value with its error. As a mapping it is one flat row, so `pandas.DataFrame` takes a list of results.

    `value` is 0.0 below the range of a double, where `log10` and `decimal` still hold it, and NaN if there is none.
    """

    def __init__(
        self, query: str, params: Params, answer: Answer, settings: Settings, seconds: float, is_probability: bool
    ) -> None:
        self.query = query
        self.params = params
        self.seconds = seconds
        self.is_probability = is_probability
        self.seed: int = int(settings.seed)
        self.confidence: float = settings.confidence
        self.method: str | None = answer.method
        self.summary: str = answer.summary
        self.paths: int = answer.paths
        self.warnings: tuple[str, ...] = answer.warnings
        self.diagnostics: Diagnostics | None = answer.diagnostics
        self.error: LundbergError | None = answer.error
        self.extras: Mapping[str, float] = answer.estimate.extras if answer.estimate else {}
        self._answer = answer

    @property
    def status(self) -> Status:
        if self.error:
            return "out_of_time" if isinstance(self.error, TimeLimit) else "failed"
        ending = self._answer.ending
        return "doubtful" if ending == "done" and any(map(is_distrust, self.warnings)) else ending

    @cached_property
    def decimal(self) -> Decimal | None:
        estimate = self._answer.estimate
        return None if estimate is None else self._clipped(digits.from_log(estimate.log_value, estimate.sign))

    @property
    def value(self) -> float:
        return math.nan if self.decimal is None else float(self.decimal)

    @property
    def log10(self) -> float | None:
        estimate = self._answer.estimate
        if estimate is None or estimate.sign < 0 or not math.isfinite(estimate.log_value):
            return None
        return (min(estimate.log_value, 0.0) if self.is_probability else estimate.log_value) / math.log(10)

    @property
    def rel_error(self) -> float | None:
        """The standard error, or a computed value's numerical error, over the value. None if it is not known."""
        estimate = self._answer.estimate
        return float(estimate.rel_error) if estimate and math.isfinite(estimate.rel_error) else None

    @property
    def interval(self) -> tuple[float, float] | None:
        return self._ends and (float(self._ends[0]), float(self._ends[1]))

    @property
    def log10_interval(self) -> tuple[float | None, float | None] | None:
        if self._ends is None or self.log10 is None:
            return None
        if self._ends[0] == self._ends[1] == self.decimal:
            return self.log10, self.log10
        return digits.log10(self._ends[0]), digits.log10(self._ends[1])

    @property
    def log10_asymptote(self) -> float | None:
        """The method's asymptotic formula at these params, if it has one."""
        log_asymptote = self._answer.log_asymptote
        return None if log_asymptote is None else _finite(log_asymptote / math.log(10))

    @property
    def text(self) -> str:
        """The value, with only the digits that its error supports."""
        return "no value" if self.decimal is None else digits.rounded(self.decimal, self._spread)

    @property
    def interval_text(self) -> str:
        """Empty where the interval would only repeat the value."""
        if self._ends is None:
            return ""
        spread, bounds = self._spread, self._answer.bounds
        if bounds and any(end % 1 for end in bounds):
            spread = Decimal(bounds[1] - bounds[0])
        low, high = digits.rounded_outward(*self._ends, spread)
        return "" if low == high else f"{low} to {high}"

    @property
    def error_text(self) -> str:
        return digits.percent(self.rel_error) if self.rel_error and self.interval_text else ""

    def to_json(self) -> dict[str, object]:
        """This result as `lundberg run --json` has it: plain types, with None for what is not finite."""
        return {
            "query": self.query,
            "params": {name: _plain(value) for name, value in self.params.items()},
            "value": _finite(self.value),
            "log10": self.log10,
            "rel_error": self.rel_error,
            "interval": self.interval and [_finite(end) for end in self.interval],
            "log10_interval": self.log10_interval and list(self.log10_interval),
            "method": self.method,
            "paths": self.paths,
            "seconds": round(self.seconds, 4),
            "warnings": list(self.warnings),
            "status": self.status,
            "text": self.text,
            "confidence": self.confidence,
            "summary": self.summary,
            "log10_asymptote": self.log10_asymptote,
            "diagnostics": self.diagnostics and asdict(self.diagnostics),
            "extras": {name: _finite(value) for name, value in self.extras.items()},
            "error": self.error and str(self.error),
        }

    def __getitem__(self, column: str) -> object:
        return self._row[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.decimal is None:
            return f"{self.query}: no value" + (f": {self.error}" if self.error else "")
        if self.diagnostics and not self.diagnostics.hits:
            return f"{self.query} = {self.text}  (no path hit)"
        notes = [
            self.interval_text and f"{100 * self.confidence:.10g} % interval {self.interval_text}",
            self.error_text and f"error {self.error_text}",
            "doubtful" * any(map(is_distrust, self.warnings)),
        ]
        return f"{self.query} = {self.text}" + (f"  ({'; '.join(filter(None, notes))})" if any(notes) else "")

    def __repr__(self) -> str:
        return f"<Result {self}>"

    def _repr_html_(self) -> str:
        rows = [
            ("value", self.text),
            (f"{100 * self.confidence:.10g} % interval", self.interval_text),
            ("relative error", self.error_text),
            ("method", self.summary),
            ("paths", f"{self.paths:,} (seed {self.seed})" if self.paths else ""),
            ("error", str(self.error or "")),
            *(("warning", warning) for warning in self.warnings),
        ]
        return table((self.query, ""), [row for row in rows if row[1]])

    @cached_property
    def _spread(self) -> Decimal | None:
        """The standard error. None for an answer with bounds of its own, which is printed in full."""
        if self.decimal is None or not self.decimal.is_finite() or self.rel_error is None or self._answer.bounds:
            return None
        return WIDE.multiply(self.decimal.copy_abs(), Decimal(self.rel_error))

    @cached_property
    def _ends(self) -> tuple[Decimal, Decimal] | None:
        if self._answer.bounds:
            low, high = (Decimal(repr(float(end))) for end in self._answer.bounds)
            return low, high
        estimate = self._answer.estimate
        if estimate is None or self.decimal is None or self.rel_error is None:
            return None
        z = -NormalDist().inv_cdf((1 - self.confidence) / 2)
        if self.is_probability:
            # Symmetric in logs: it stays positive, and leans upward as the mean of skewed weights does.
            low, high = (digits.from_log(estimate.log_value + side * z * self.rel_error) for side in (-1, 1))
            return self._clipped(low), self._clipped(high)
        reach = WIDE.multiply(Decimal(z), self._spread or 0)
        return WIDE.subtract(self.decimal, reach), WIDE.add(self.decimal, reach)

    def _clipped(self, value: Decimal) -> Decimal:
        return min(value, Decimal(1)) if self.is_probability else value

    @cached_property
    def _row(self) -> dict[str, object]:
        low, high = self.interval or (None, None)
        log10_low, log10_high = self.log10_interval or (None, None)
        columns: dict[str, object] = {
            "value": self.value,
            "log10": self.log10,
            "rel_error": self.rel_error,
            "low": low,
            "high": high,
            "log10_low": log10_low,
            "log10_high": log10_high,
            "method": self.method,
            "paths": self.paths,
            "seconds": round(self.seconds, 4),
            "seed": self.seed,
            "status": self.status,
            "message": "; ".join([*self.warnings, *([str(self.error)] if self.error else [])]),
        }
        params = {
            f"param.{name}" if name in columns or name == "query" else name: _plain(value)
            for name, value in self.params.items()
            if np.size(value) <= _LARGEST_LISTED
        }
        return {"query": self.query, **params, **columns}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. It still stops the caller's own loop, and `results` has the estimates so far."""

    def __init__(self, results: Iterable[Result]) -> None:
        self.results = tuple(results)
        super().__init__(self.results)

    def __str__(self) -> str:
        return "; ".join(str(result) for result in self.results[-1:])


def param_text(value: float | Floats | str) -> str:
    plain = _plain(value)
    if isinstance(plain, dict):
        return f"an array of shape {np.shape(value)}"
    return f"{plain:.12g}" if isinstance(plain, float) else str(plain)


def _plain(value: float | Floats | str) -> object:
    if isinstance(value, str):
        return value
    if np.size(value) > _LARGEST_LISTED:
        return {"shape": list(np.shape(value))}
    if np.ndim(value):
        return [_plain(part) for part in np.asarray(value)]
    number = float(value)
    if not math.isfinite(number):
        return str(number)
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
