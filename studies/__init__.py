"""Studies that take too long for the tests. Each has a make target."""

import os

from lundberg.runtime.execution.threads import ONE_THREAD

# Before NumPy is imported, so that CPU time is one core's.
os.environ.update(ONE_THREAD)
