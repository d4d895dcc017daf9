"""What local workers and a cluster share: a sampler packed once, and chunks collected in order.

A chunk gives the same tally wherever it runs. So one that is overdue, as on a frozen worker, is simply sent out again,
and the first copy to come back counts.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Protocol

from lundberg.runtime.execution.chunks import Chunk
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import Sampler, check_deadline

_OVERDUE_SECONDS = 3.0  # some thirty usual chunks; it doubles each time, so that slow chunks are seldom copied
_POLL_SECONDS = 0.2  # on one copy, before the others are looked at


class Pending(Protocol):
    def result(self, timeout: float) -> Tally: ...

    def done(self) -> bool: ...


def run_packed(packed: bytes, chunk: Chunk, seconds_left: float) -> Tally:
    """Runs in a worker. The deadline comes as seconds left, since clocks differ between hosts."""
    return chunk.run(_unpack(packed), time.monotonic() + seconds_left)


def prepare(packed: bytes) -> None:
    _unpack(packed)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Sampler:
    sampler: Sampler = pickle.loads(packed)
    return sampler


def in_order(
    submit: Callable[[Chunk], Pending],
    chunks: Iterable[Chunk],
    ahead: int,
    deadline: float,
    regroup: Callable[[], bool] = lambda: False,
) -> Generator[Tally, None, None]:
    """Keeps `ahead` chunks under way, so that memory stays flat however many there are.

    `regroup` is called when a chunk is overdue, and says whether the ones behind it must be sent again too.
    """
    unsent = ((chunk, [submit(chunk)]) for chunk in chunks)
    sent, patience = deque(islice(unsent, ahead)), _OVERDUE_SECONDS
    while sent:
        if tally := _first_back(sent[0][1], min(time.monotonic() + patience, deadline)):
            sent.popleft()
            sent.extend(islice(unsent, 1))
            yield tally
            continue
        check_deadline(deadline)
        patience *= 2
        for chunk, copies in islice(sent, None if regroup() else 1):
            copies.append(submit(chunk))


def _first_back(copies: list[Pending], until: float) -> Tally | None:
    while (seconds_left := until - time.monotonic()) > 0:
        for copy in (*(copy for copy in copies[:-1] if copy.done()), copies[-1]):
            with suppress(TimeoutError):
                return copy.result(timeout=min(seconds_left, _POLL_SECONDS))
    return None
