"""What local workers and a cluster share: a sampler packed once, and chunks collected in order."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from functools import lru_cache
from itertools import islice
from typing import Protocol

from lundberg.runtime.execution.chunks import Chunk
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import OutOfTime, Sampler

_POLL_SECONDS = 1.0  # a wait needs a finite timeout, also where there is no deadline


class Pending(Protocol):
    def result(self, timeout: float) -> Tally: ...


def run_packed(packed: bytes, chunk: Chunk, seconds_left: float) -> Tally:
    """Runs in a worker. The deadline comes as seconds left, since clocks differ between hosts."""
    return chunk.run(_unpack(packed), time.monotonic() + seconds_left)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Sampler:
    sampler: Sampler = pickle.loads(packed)
    return sampler


def in_order(
    submit: Callable[[Chunk], Pending], chunks: Iterable[Chunk], ahead: int, deadline: float
) -> Generator[Tally, None, None]:
    """Keeps `ahead` chunks under way, so that memory stays flat however many there are."""
    waiting = iter(chunks)
    pending = deque(map(submit, islice(waiting, ahead)))
    while pending:
        tally = _await(pending.popleft(), deadline)
        pending.extend(map(submit, islice(waiting, 1)))
        yield tally


def _await(pending: Pending, deadline: float) -> Tally:
    while (seconds_left := deadline - time.monotonic()) > 0:
        try:
            return pending.result(timeout=min(seconds_left, _POLL_SECONDS))
        except TimeoutError:
            continue
    raise OutOfTime
