import os

from lundberg.runtime.execution.threads import ONE_THREAD

# Before NumPy is imported: test processes run side by side, and BLAS threads would only compete with them.
for name, value in ONE_THREAD:
    os.environ.setdefault(name, value)
