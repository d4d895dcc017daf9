"""What every run for one answer shares: the method, the deadline and the workers."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from lundberg.api.answer import Answer, carry_out
from lundberg.api.settings import DEFAULT_REL_ERROR, Settings
from lundberg.compiler.pipeline import plan_query, plan_with_tilt
from lundberg.compiler.plan import Budget, Plan, Shelf
from lundberg.compiler.program import Program
from lundberg.runtime.execution.chunks import Crew
from lundberg.runtime.execution.driver import Observer, StoppingRule


@dataclass(frozen=True)
class Desk:
    settings: Settings
    deadline: float
    crew: Crew
    observe: Observer | None = None
    shelf: Shelf = field(default_factory=Shelf)

    @property
    def z(self) -> float:
        """Standard errors from a value to the ends of its interval."""
        return -NormalDist().inv_cdf((1 - self.settings.confidence) / 2)

    def plan(self, program: Program, query: str, seed: int, rel_error: float | None = None) -> Plan:
        """`rel_error` is for an answer that others rest on, and may be finer or rougher than the settings ask."""
        wanted = rel_error or self.settings.rel_error or DEFAULT_REL_ERROR
        budget = Budget(seed, self.deadline, wanted, counts_paths=self.settings.paths is not None, shelf=self.shelf)
        if self.settings.tilt is not None:
            return plan_with_tilt(program, query, self.settings.tilt, budget)
        return plan_query(program, query, self.settings.method, budget, self.settings.proofs)

    def run(self, plan: Plan, rule: StoppingRule, seed: int) -> Answer:
        return carry_out(plan, rule, seed, self.deadline, self.crew, self.observe)

    def with_share(self, share: float) -> Desk:
        """With that share of the time that is left."""
        now = time.monotonic()
        return replace(self, deadline=min(self.deadline, now + share * (self.deadline - now)))


# Answers any query of a program from scratch, with a seed. Searches use it at the params that they try.
Ask = Callable[[Program, str, StoppingRule, int, Desk], Answer]


def branch(seed: int, *path: int) -> int:
    """A seed whose runs are independent of those of `seed`, and of its other branches."""
    return int(np.random.SeedSequence([seed, *path, len(path)]).generate_state(1, np.uint64)[0])
