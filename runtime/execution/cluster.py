"""Runs chunks on a Dask cluster. The sampler goes out once, and only tallies come back."""

from __future__ import annotations

import asyncio
import pickle
import time
from collections.abc import Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

from lundberg.runtime.execution.chunks import Chunk, CrewError, Stage
from lundberg.runtime.execution.remote import Pending, in_order, run_packed
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.spec import Sampler

_ANSWER_SECONDS = 4  # ample for a live scheduler, while a wrong address fails soon
_AHEAD = 3  # chunks under way for each thread, so that none idles behind a slow one


class Cluster:
    """A crew on a `distributed.Client`, or on a connection of its own to a scheduler's address."""

    def __init__(self, client: Any) -> None:
        self._owned = isinstance(client, str)
        self._client = _connect(client) if self._owned else client
        self._version = version("lundberg")
        self._sent: tuple[Sampler, Any] | None = None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def run(self, sampler: Sampler, stage: Stage, deadline: float) -> Generator[Tally, None, None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        def submit(chunk: Chunk) -> Pending:
            # As plain numbers, since Dask would take a dataclass apart in search of futures.
            order = (self._version, chunk.seed, chunk.index, chunk.roots, deadline - time.monotonic())
            pending: Pending = self._client.submit(_run_checked, self._packed(sampler), *order, pure=False)
            return pending

        try:
            threads = sum(self._client.nthreads().values())
            yield from in_order(submit, stage, _AHEAD * max(threads, 1), deadline)
        except KilledWorker:
            raise CrewError("the cluster's workers keep dying, perhaps for lack of memory") from None
        except (OSError, CancelledError, ClosedClientError) as error:
            raise CrewError(f"the connection to the scheduler was lost: {error}") from None

    def close(self) -> None:
        self._sent = None
        if self._owned:
            self._client.close()

    def _packed(self, sampler: Sampler) -> Any:
        """The pickled sampler as a task's result. Unlike scattered data, it outlives the workers that hold it."""
        if self._sent is None or self._sent[0] is not sampler:
            self._sent = sampler, self._client.submit(bytes, pickle.dumps(sampler), pure=False)
        return self._sent[1]

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_ANSWER_SECONDS)
        except TimeoutError:
            raise CrewError("the scheduler has no workers; start one with `dask worker ADDRESS`") from None
        for address, found in self._client.run(version, "lundberg", on_error="return").items():
            if isinstance(found, ImportError):
                raise CrewError(f"the worker at {address} lacks lundberg; install version {self._version} there")
            if isinstance(found, str):
                _require_version(f"the worker at {address}", found, self._version)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise CrewError("a cluster needs Dask; install it with: pip install 'lundberg[cluster]'") from None
    try:
        # On a thread, since a notebook's own event loop may be running on this one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _greet(address)).result()
        return distributed.Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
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
