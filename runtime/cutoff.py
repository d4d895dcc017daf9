"""Holds a deadline, and Ctrl-C, in code that looks at neither: sympy's searches, or a large factorisation.

The work runs on a thread of its own, which the caller can stop waiting for. An abandoned thread is ended at its next
line of Python. A signal would serve only the main thread, and only between calls into compiled code.
"""

import ctypes
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import TypeVar

from lundberg.runtime.spec import check_deadline

_GRACE = 0.5  # seconds in which code that watches the deadline itself can return what it has
_LOOK_SECONDS = 0.1
_NAME = "lundberg errand"
Value = TypeVar("Value")


def within(deadline: float, work: Callable[[], Value]) -> Value:
    """What `work` returns. Raises `OutOfTime` if it is still under way shortly after the deadline."""
    if sys.getprofile() or sys.gettrace():  # a profiler or a debugger sees only its own thread
        return work()
    outcome: Future[Value] = Future()
    errand = threading.Thread(target=copy_context().run, args=(_settle, outcome, work), name=_NAME)
    cutoff = max(deadline, time.monotonic()) + _GRACE
    try:
        errand.start()
        while not wait([outcome], _LOOK_SECONDS).done:
            check_deadline(cutoff)
    except BaseException:
        threading.Thread(target=_end, args=(errand,), daemon=True).start()
        raise
    errand.join()
    return outcome.result()


def has_stragglers() -> bool:
    """Whether abandoned work is still inside compiled code, for which Python would wait at exit."""
    return any(thread.name == _NAME for thread in threading.enumerate())


def _settle(outcome: Future[Value], work: Callable[[], Value]) -> None:
    try:
        outcome.set_result(work())
    except BaseException as error:
        outcome.set_exception(error)


def _end(errand: threading.Thread) -> None:
    while errand.is_alive() and errand.ident and (top := sys._current_frames().get(errand.ident)):
        # A module that is cut off halfway may stay broken.
        if not any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in traceback.walk_stack(top)):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(errand.ident), ctypes.py_object(SystemExit))
            return
        time.sleep(_LOOK_SECONDS)
