"""A progress bar, on a terminal only."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING

from lundberg.api.writing.digits import percent

if TYPE_CHECKING:
    import rich.progress

    from lundberg.api.queries.session import Progress

_QUIET_SECONDS = 0.4  # a shorter run shows no bar, and does not pay for importing rich


class Bar:
    def __init__(self) -> None:
        self._display: rich.progress.Progress | None = None
        self._since = time.monotonic()

    def show(self, progress: Progress) -> None:
        if not sys.stderr.isatty() or time.monotonic() - self._since < _QUIET_SECONDS:
            return
        display = self._display = self._display or _open()
        error = f", error {percent(progress.rel_error)}" if progress.rel_error else ""
        display.update(
            display.task_ids[0],
            description=progress.query,
            completed=progress.paths,
            total=progress.expected_paths,
            note=f"{progress.paths:,} paths{error}",
            refresh=True,
        )

    def clear(self) -> None:
        if self._display:
            self._display.stop()
        self._display, self._since = None, time.monotonic()


def _open() -> rich.progress.Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[note]}")
    display = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    display.add_task("", note="")
    display.start()
    return display
