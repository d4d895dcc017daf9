"""Runs chunks on this machine's cores.

loky starts each worker as a fresh interpreter that does not import the user's main module, so a notebook or a script
with no `__main__` guard works.
"""

from __future__ import annotations

import pickle
import signal
import sys
import time
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING

from lundberg.runtime.execution.chunks import Alone, Chunk, CrewError, Stage
from lundberg.runtime.execution.remote import in_order, prepare, run_packed
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.execution.threads import ONE_THREAD
from lundberg.runtime.spec import Sampler

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

_REPAYS_SECONDS = 1.5  # the work left in a stage from which starting workers saves time
_MOST_RESTARTS = 3  # a death may be chance, but repeated ones have a cause
_IDLE_SECONDS = 60  # after which a worker leaves, also if its parent was killed
_AHEAD = 3  # chunks under way for each worker, so that none idles behind a slow one


class Workers:
    """`jobs` processes, started with the first paths. With None, one for each core, once a stage is long enough."""

    def __init__(self, jobs: int | None) -> None:
        self._jobs = 1 if _must_work_alone(jobs) else jobs
        self._pool: ProcessPoolExecutor | None = None

    def run(self, sampler: Sampler, stage: Stage, deadline: float) -> Generator[Tally, None, None]:
        done = 0
        if stage.count == 1 and self._pool is None and self._jobs not in (None, 1):
            self._warm_up(sampler)
        if stage.count == 1 or self._jobs in (None, 1):
            started = time.monotonic()
            for tally in Alone().run(sampler, stage, deadline):
                done += 1
                seconds_left = (time.monotonic() - started) / done * (stage.count - done)
                yield tally
                if self._jobs is None and seconds_left > _REPAYS_SECONDS:
                    self._jobs = _cores()
                    if self._jobs > 1:
                        break
        if done < stage.count:
            yield from self._share(pickle.dumps(sampler), stage, done, deadline)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def _warm_up(self, sampler: Sampler) -> None:
        """The workers start, and import what the sampler needs, while this process runs the first small stages."""
        packed, pool = pickle.dumps(sampler), self._started()
        with _interrupts_held(), suppress(BrokenExecutor):
            for _ in range(self._jobs or 1):
                pool.submit(prepare, packed)

    def _share(self, packed: bytes, stage: Stage, done: int, deadline: float) -> Generator[Tally, None, None]:
        futures: dict[Chunk, Future[Tally]] = {}

        def submit(chunk: Chunk) -> Future[Tally]:
            earlier = futures.get(chunk)
            if not (earlier and earlier.done() and earlier.exception() is None):
                pool = self._started()
                with _interrupts_held():
                    futures[chunk] = pool.submit(run_packed, packed, chunk, deadline - time.monotonic())
            return futures[chunk]

        for _ in range(_MOST_RESTARTS + 1):
            try:
                for tally in in_order(submit, islice(stage, done, None), _AHEAD * (self._jobs or 1), deadline):
                    del futures[next(iter(futures))]
                    done += 1
                    yield tally
                return
            except BrokenExecutor:
                continue
            finally:
                if done < stage.count:
                    self.close()
        raise CrewError("worker processes keep dying, perhaps for lack of memory; try fewer jobs")

    def _started(self) -> ProcessPoolExecutor:
        from loky import ProcessPoolExecutor

        if self._pool is None:
            self._pool = ProcessPoolExecutor(self._jobs, timeout=_IDLE_SECONDS, env=dict(ONE_THREAD))
        return self._pool


def _must_work_alone(jobs: int | None) -> bool:
    """A daemon may not have children. Any other worker of a pool or of Dask has its one core, unless told otherwise."""
    if (processes := sys.modules.get("multiprocessing")) is None:
        return False
    if processes.current_process().daemon:
        return True
    return jobs is None and (processes.parent_process() is not None or _is_dask_task())


def _is_dask_task() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


def _cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from loky import cpu_count

    return int(cpu_count())


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started in here inherit a mask against Ctrl-C, which a terminal sends to them too."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start lifts the mask, and would else come with the first worker's
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
