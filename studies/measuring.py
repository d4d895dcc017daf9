"""What the studies share: shipped models, the cost of an estimator, and tables."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from lundberg.runtime.execution.driver import StoppingRule, simulate
from lundberg.runtime.spec import Sampler, Simulation


@dataclass(frozen=True)
class Cost:
    log_value: float
    rel_variance: float  # of one path
    paths: int
    seconds: float

    @property
    def to_one_percent(self) -> float:
        """CPU seconds: the paths that 1 % error needs, times the cost of one."""
        return self.rel_variance * 1e4 * self.seconds / self.paths

    def deviation_from(self, other: "Cost") -> float:
        """In standard errors."""
        variance = self.rel_variance / self.paths + other.rel_variance / other.paths
        return math.expm1(self.log_value - other.log_value) / math.sqrt(variance)


def example(name: str, /, **params: float | str) -> lundberg.Model:
    return lundberg.load(str(files("lundberg.examples") / f"{name}.rare"), **params)


def sampler_for(model: lundberg.Model, query: str, method: str, seed: int = Budget.seed) -> Sampler:
    spec = plan_query(model.program, query, method, Budget(seed)).spec
    assert isinstance(spec, Simulation)
    return spec.sampler


def cost_of(sampler: Sampler, seconds: float) -> Cost:
    """From one run of about that many CPU seconds, through the driver that `lundberg run` uses."""
    paths = 4000
    while True:
        started = time.process_time()
        tally = simulate(sampler, StoppingRule(paths=paths), seed=1).tally
        spent, estimate = time.process_time() - started, tally.estimate()
        if spent > seconds / 2:
            assert estimate is not None
            return Cost(estimate.log_value, estimate.rel_error**2 * paths, paths, spent)
        paths = int(paths * min(seconds / max(spent, 1e-3), 10))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[Sequence[object]]:
    """In Markdown, a row as soon as it is known."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    printed = []
    for row in rows:
        printed.append(row)
        print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
    return printed
