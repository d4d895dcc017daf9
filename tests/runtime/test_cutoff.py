import math
import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import lundberg
from lundberg.compiler import pipeline
from lundberg.runtime import cutoff
from lundberg.runtime.spec import OutOfTime


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(cutoff, "_GRACE", 0)


def heedless(*arguments):
    """It ends in the end, so that a cutoff that fails is a failed test and no hang."""
    for _ in range(3_000):
        time.sleep(0.01)
    pytest.fail("never cut off")


def test_work_that_ends_in_time_gives_its_value_or_its_error_under_the_callers_settings():
    assert cutoff.within(math.inf, lambda: 7) == 7
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        cutoff.within(math.inf, lambda: np.log(np.zeros(1)))


def test_a_call_that_never_returns_to_python_is_left_behind():
    gate = threading.Event()
    with pytest.raises(OutOfTime):
        cutoff.within(time.monotonic(), partial(gate.wait, 30))
    assert cutoff.has_stragglers()
    gate.set()


def test_abandoned_work_ends_though_it_catches_exceptions():
    ended, went_on = threading.Event(), []

    def stubborn():
        try:
            with suppress(Exception):
                heedless()
            went_on.append(True)
        finally:
            ended.set()

    with pytest.raises(OutOfTime):
        cutoff.within(time.monotonic(), stubborn)
    assert ended.wait(20) and not went_on


def test_the_time_limit_holds_while_compiling(monkeypatch):
    monkeypatch.setattr(pipeline, "choose", heedless)
    with pytest.raises(lundberg.TimeLimit):
        lundberg.load("cramer_lundberg").run("ruin", max_seconds=0.1)
