"""Shows that a long command is at work, and how far its paths have come. On a terminal only."""

from __future__ import annotations

import sys
import threading
import time
from typing import TYPE_CHECKING, Self

from lundberg.api.writing.digits import percent

if TYPE_CHECKING:
    import rich.progress

    from lundberg.api.queries.session import Progress

_QUIET_SECONDS = 1.0  # a shorter wait shows no bar, and does not pay for importing rich
_REDRAW_SECONDS = 0.1


class Bar:
    """Use it in a `with`. A thread draws it, since compiling has no steps at which to do so."""

    def __init__(self) -> None:
        self._display: rich.progress.Progress | None = None
        self._latest: Progress | None = None
        self._since, self._turn, self._ended = time.monotonic(), threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            threading.Thread(target=self._keep_drawing, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self.clear()

    def show(self, progress: Progress) -> None:
        self._latest = progress

    def clear(self) -> None:
        """Call it before printing."""
        with self._turn:
            if self._display:
                self._display.stop()
            self._display, self._latest, self._since = None, None, time.monotonic()

    def _keep_drawing(self) -> None:
        while not self._ended.wait(_REDRAW_SECONDS):
            with self._turn:
                if (seconds := time.monotonic() - self._since) > _QUIET_SECONDS and not self._ended.is_set():
                    self._draw(seconds)

    def _draw(self, seconds: float) -> None:
        display = self._display = self._display or _open()
        task, latest = display.task_ids[0], self._latest
        if latest:
            error = f", error {percent(latest.rel_error)}" if latest.rel_error else ""
            note = f"{latest.paths:,} paths{error}, {seconds:.0f} s"
            display.update(task, description=latest.query, completed=latest.paths, total=latest.expected_paths)
        else:
            note = f"{seconds:.0f} s"
        display.update(task, note=note, refresh=True)


def _open() -> rich.progress.Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[note]}")
    display = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    display.add_task("compiling and solving", total=None, note="")
    display.start()
    return display
