"""Samplers with known means, in a module that worker processes can import."""

import math
import os
import signal
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lundberg.runtime.execution.driver import simulate
from lundberg.runtime.execution.workers import Workers
from lundberg.runtime.spec import Batch

# Each law of the weights, with its mean.
WEIGHTS = {
    "rare_hit": (lambda rng, n: 1.0 * (rng.random(n) < 0.02), 0.02),
    "overshoot": (lambda rng, n: np.exp(-rng.exponential(size=n)), 0.5),
    "corner": (lambda rng, n: np.exp(-60 * rng.random(n)), 1 / 60),
    "lattice": (lambda rng, n: 2.0 ** rng.integers(0, 6, n), 10.5),
    "lognormal": (lambda rng, n: rng.lognormal(0, 1.5, n), math.exp(1.125)),
    "infinite_variance": (lambda rng, n: 1 + rng.pareto(1.2, n), 6.0),
    "equal": (lambda rng, n: np.ones(n), 1.0),
    "never": (lambda rng, n: np.zeros(n), 0.0),
}


@dataclass(frozen=True)
class Toy:
    weights: str
    cost: int = 2000  # the steps that each root claims to take
    log_unit: float = 0.0

    def sample(self, rng, roots, deadline):
        with np.errstate(divide="ignore"):
            return Batch(np.log(WEIGHTS[self.weights][0](rng, roots)) + self.log_unit, roots * self.cost)


@dataclass(frozen=True)
class Fatal:
    """Kills or freezes the worker that runs one chunk: once, or every time. Each call logs its chunk."""

    toy: Toy
    chunk: int
    folder: Path
    parent: int
    always: bool = False
    blow: str = "SIGKILL"

    def sample(self, rng, roots, deadline):
        (index,) = rng.bit_generator.seed_seq.spawn_key
        with (self.folder / "log").open("a") as log:
            print(index, file=log)
        mark = self.folder / "killed"
        if index == self.chunk and os.getpid() != self.parent and (self.always or not mark.exists()):
            mark.touch()
            os.kill(os.getpid(), getattr(signal, self.blow))
        return self.toy.sample(rng, roots, deadline)


@dataclass(frozen=True)
class Biased:
    """A real sampler, broken on purpose: its weights, or a conditional mean's values, are multiplied."""

    sampler: object
    weights: float = 1.0
    values: float = 1.0

    def sample(self, rng, roots, deadline):
        batch = self.sampler.sample(rng, roots, deadline)
        values = None if batch.values is None else batch.values * self.values
        return Batch(batch.log_weights + math.log(self.weights), batch.steps, values)


def on_workers(sampler, rule, seed):
    with closing(Workers(2)) as crew:
        return simulate(sampler, rule, seed, crew=crew)
