"""What the compiler decides about one query."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Literal, TypeVar, cast

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import OutOfTime, Spec

Status = Literal["holds", "fails", "unknown"]
_Kept = TypeVar("_Kept")

_SHELVED = 4  # a solved grid can take tens of megabytes, and a search needs only its latest


class NotApplicable(Exception):
    """A method's assumptions fail. The message is a clause that names the cause and, if it can, what to change."""


class NoValidMethod(NotApplicable):
    """The cause would mislead every other method too, so none is tried."""


@dataclass(frozen=True)
class Finding:
    """One assumption, with the evidence for the verdict."""

    name: str
    status: Status
    detail: str


@dataclass(frozen=True)
class Bound:
    """A bound on an event's probability that owes nothing to the method."""

    side: Literal["lower", "upper"]
    log_value: float
    source: str  # the inequality, or the paths that a lower bound counts


@dataclass(frozen=True)
class Pilot:
    """Independent paths of a sampler, of which none enters an answer."""

    log_value: float
    hits: float  # effective ones
    paths: int
    steps: int


@dataclass(frozen=True)
class Plan:
    method: str  # as `--method` names it
    summary: str  # one line on how the answer is obtained
    spec: Spec
    source: str = ""  # the paper behind the method
    findings: tuple[Finding, ...] = ()  # the assumptions that are this method's own
    notes: tuple[str, ...] = ()  # further lines for `explain`
    passed_over: tuple[str, ...] = ()  # why the methods that `auto` prefers did not apply
    warnings: tuple[str, ...] = ()
    pilot: Pilot | None = None  # if the planning has run one
    log_asymptote: float | None = None  # the log of the method's asymptotic formula, at these params
    state_values: Floats | None = None  # (variables, states), if paths hold only the state's number
    likeliest: tuple[Floats, Floats] | None = None  # times, and walks (walks, times), along the likeliest path
    # Given the log of a claim about the event's probability and a deadline: the bounds found in trying to refute it.
    bounds: Callable[[float, float], tuple[Bound, ...]] = lambda log_claim, deadline: ()


# What planning came to, for `check` and `explain`, which go on without a plan.
Outcome = Plan | NotApplicable | OutOfTime


def first_plan(*attempts: Callable[[], Plan]) -> Plan:
    """For a method with several forms. If none applies, the refusal gives the reason of each."""
    reasons: list[str] = []
    for attempt in attempts:
        try:
            return attempt()
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            reasons.append(str(refusal))
    raise NotApplicable(", and ".join(dict.fromkeys(reasons)))


class Shelf:
    """What the plans of one session keep for each other, such as a grid that serves every level of a sweep."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, object] = {}

    def take(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        """The key must hold all that the thing depends on."""
        self._kept[key] = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > _SHELVED:
            del self._kept[next(iter(self._kept))]
        return cast(_Kept, self._kept[key])


@dataclass(frozen=True)
class Budget:
    """For plans that need a pilot run or a long enumeration. `deadline` is on the clock `time.monotonic`."""

    seed: int = 0
    deadline: float = float("inf")
    rel_error: float = 0.01  # that the answer should reach
    alone: bool = False  # the method was asked for by name, so it gives its best rather than leave the query to another
    counts_paths: bool = False  # a number of paths was asked for in place of an error
    shelf: Shelf = field(default_factory=Shelf, compare=False, repr=False)

    @staticmethod
    def of_seconds(seconds: float) -> "Budget":
        return Budget(deadline=time.monotonic() + seconds)
