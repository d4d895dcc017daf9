"""The `lundberg` command."""

import gc
import os
import sys

from lundberg.runtime.execution.threads import ONE_THREAD


def main() -> None:
    for name, value in ONE_THREAD:
        os.environ.setdefault(name, value)
    # Importing makes many objects and little garbage; at the usual threshold, collections take a tenth of a short run.
    gc.set_threshold(200_000)
    try:
        from lundberg.cli.app import execute

        status = execute(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    gc.freeze()  # spares the interpreter a last walk over them all
    sys.exit(status)
