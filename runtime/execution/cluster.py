"""Runs chunks on a Dask cluster. The sampler goes out once, and only tallies come back."""

from __future__ import annotations

import asyncio
import math
import pickle
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any

from lundberg.runtime.execution.chunks import Chunk, CrewError, Stage
from lundberg.runtime.execution.remote import Pending, in_order, run_packed
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import Sampler

_ANSWER_SECONDS = 4  # ample for a live scheduler, while a wrong address fails soon
_ROLL_SECONDS = 2  # in which a worker that is awake ends its chunk and answers
_LOOK_SECONDS = 0.02
_URGENT = 1_000  # a priority above that of chunks and of others' usual tasks
_AHEAD = 3  # chunks under way for each thread, so that none idles behind a slow one


class Cluster:
    """A crew on a `distributed.Client`, or on a connection of its own to a scheduler's address."""

    def __init__(self, client: Any) -> None:
        self._owned = isinstance(client, str)
        self._client = _connect(client) if self._owned else client
        self._version = version("lundberg")
        self._sent: tuple[Sampler, Any] | None = None
        self._awake: list[str] | None = None  # the workers to use; None is all, those that join later too
        try:
            with self._named_failures():
                if not self._await_workers():
                    raise CrewError("the scheduler has no workers; start one with `dask worker ADDRESS`")
                self._call_the_roll(math.inf)
        except BaseException:
            self.close()
            raise

    def run(self, sampler: Sampler, stage: Stage, deadline: float) -> Generator[Tally, None, None]:
        def submit(chunk: Chunk) -> Pending:
            # As plain numbers, since Dask would take a dataclass apart in search of futures.
            order = (self._version, chunk.seed, chunk.index, chunk.roots, deadline - time.monotonic())
            pending: Pending = self._submit(_run_checked, self._packed(sampler), *order)
            return pending

        with self._named_failures():
            ahead = _AHEAD * max(sum(self._threads().values()), 1)
            yield from in_order(submit, stage, ahead, deadline, partial(self._call_the_roll, deadline))

    def close(self) -> None:
        self._sent = None
        if self._owned:
            with suppress(TimeoutError):
                self._client.close(timeout=_ANSWER_SECONDS)

    def _submit(self, *call: object) -> Any:
        return self._client.submit(*call, pure=False, workers=self._awake)

    def _packed(self, sampler: Sampler) -> Any:
        """The pickled sampler as a task's result. Unlike scattered data, it outlives the workers that hold it."""
        if self._sent is None or self._sent[0] is not sampler:
            self._sent = sampler, self._submit(bytes, pickle.dumps(sampler))
        return self._sent[1]

    def _threads(self) -> dict[str, int]:
        return dict(self._client.nthreads(callback_timeout=_ANSWER_SECONDS))

    def _await_workers(self) -> bool:
        until = time.monotonic() + _ANSWER_SECONDS
        while not (threads := self._threads()) and time.monotonic() < until:
            time.sleep(_LOOK_SECONDS)
        return bool(threads)

    def _call_the_roll(self, deadline: float) -> bool:
        """Asks each worker for its version, and leaves out the silent ones. Returns whether that changes the crew.

        It asks by tasks, as `client.run` would wait for ever on a frozen worker.
        """
        asked = {
            address: self._client.submit(version, "lundberg", workers=address, pure=False, priority=_URGENT)
            for address in self._threads()
        }
        until, awake = min(time.monotonic() + _ROLL_SECONDS, deadline), []
        while time.monotonic() < until and not all(answer.done() for answer in asked.values()):
            time.sleep(_LOOK_SECONDS)
        for address, answer in asked.items():
            try:
                if answer.done():
                    _require_version(f"the worker at {address}", answer.result(_ROLL_SECONDS), self._version)
                    awake.append(address)
            except ImportError:
                raise CrewError(f"the worker at {address} lacks lundberg; install {self._version} there") from None
            except TimeoutError:
                continue
        before, self._awake = self._awake, awake if 0 < len(awake) < len(asked) else None
        if self._awake != before:
            self._sent = None  # it may lie on a silent worker
        return self._awake != before

    @contextmanager
    def _named_failures(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise CrewError("the cluster's workers keep dying, perhaps for lack of memory") from None
        except Exception as error:  # each release of Dask has its own for a closed client
            if self._client.status != "running":
                raise CrewError("the Dask client is closed, or has lost its scheduler") from None
            if isinstance(error, OSError | CancelledError):
                raise CrewError(f"the connection to the scheduler was lost: {str(error) or 'no answer'}") from None
            raise


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise CrewError("a cluster needs Dask; install it with: pip install 'lundberg[cluster]'") from None
    greeted = False
    try:
        # On a thread, since a notebook's own event loop may be running on this one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _greet(address)).result()
        greeted = True
        return distributed.Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        if greeted:
            hint = f"it may run another version of Dask than this {version('distributed')}, or be no scheduler"
            raise CrewError(f"the Dask process at {address} does not take us as a client; {hint}") from None
        raise CrewError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from None


async def _greet(address: str) -> None:
    """A client waits for ever on a port that accepts and then stays silent, so this goes first, under a limit."""
    from distributed.comm.core import connect
    from distributed.security import Security

    async with asyncio.timeout(_ANSWER_SECONDS):
        comm = await connect(address, timeout=_ANSWER_SECONDS, **Security().get_connection_args("client"))
        await comm.close()


def _run_checked(packed: bytes, expected: str, seed: int, index: int, roots: int, seconds_left: float) -> Tally:
    """Runs in a worker, which may have joined after the first check."""
    _require_version("a worker", version("lundberg"), expected)
    return run_packed(packed, Chunk(seed, index, roots), seconds_left)


def _require_version(who: str, found: str, expected: str) -> None:
    if found != expected:
        raise CrewError(f"{who} has lundberg {found}, but this is {expected}; install the same version everywhere")
