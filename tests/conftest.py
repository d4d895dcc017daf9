import os
from pathlib import Path

import pytest

from lundberg.runtime.execution.threads import ONE_THREAD

# Before NumPy is imported: test processes run side by side, and BLAS threads would only compete with them.
for name, value in ONE_THREAD:
    os.environ.setdefault(name, value)


@pytest.fixture
def without_tables(monkeypatch):
    """No model is small enough for a table of chances, so the samplers that serve larger ones run."""
    monkeypatch.setattr("lundberg.compiler.methods.tilt.guided._MOST_STATES", 0)


# Tests that take seconds each and have quicker siblings. Only `make test-all` runs them.
SLOW = set(Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid in SLOW:
            item.add_marker(pytest.mark.slow)
