"""The `lundberg` command."""

import gc
import os
import sys
from contextlib import suppress

from lundberg.cli.streams import guard_streams
from lundberg.runtime.execution.threads import ONE_THREAD


def main() -> None:
    for name, value in ONE_THREAD:
        os.environ.setdefault(name, value)
    # Importing makes many objects and little garbage; at the usual threshold, collections take a tenth of a short run.
    gc.set_threshold(200_000)
    output = guard_streams()
    try:
        from lundberg.cli.app import execute

        status = execute(sys.argv[1:])
        sys.stdout.flush()
        if output.failure:
            print(f"error: standard output cannot be written: {output.failure}; its text is above", file=sys.stderr)
            status = status if status in (130, 70) else 2
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        status = 141
    if (cutoff := sys.modules.get("lundberg.runtime.cutoff")) and cutoff.has_stragglers():
        with suppress(BrokenPipeError):
            sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # spares the interpreter a last walk over them all
    sys.exit(status)
