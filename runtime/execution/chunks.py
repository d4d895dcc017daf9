"""The unit of work: some roots with a random stream of their own, and the crews that run them."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import Sampler, check_deadline


@dataclass(frozen=True)
class Chunk:
    seed: int
    index: int
    roots: int

    def run(self, sampler: Sampler, deadline: float) -> Tally:
        rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(self.index,))))
        return Tally.of(sampler.sample(rng, self.roots, deadline))


@dataclass(frozen=True)
class Stage:
    """`roots` roots in `count` chunks of nearly equal size, numbered from `first`."""

    seed: int
    first: int
    count: int
    roots: int

    def __iter__(self) -> Iterator[Chunk]:
        size, larger = divmod(self.roots, self.count)
        return (Chunk(self.seed, self.first + place, size + (place < larger)) for place in range(self.count))


class Crew(Protocol):
    def run(self, sampler: Sampler, stage: Stage, deadline: float) -> Generator[Tally, None, None]:
        """Each chunk's tally, in order. Raises `OutOfTime` once `time.monotonic()` passes the deadline."""


class CrewError(Exception):
    """Workers could not be reached or kept alive. The message says what to do."""


class Alone:
    """Runs every chunk in this process."""

    def run(self, sampler: Sampler, stage: Stage, deadline: float) -> Generator[Tally, None, None]:
        for chunk in stage:
            check_deadline(deadline)
            yield chunk.run(sampler, deadline)
