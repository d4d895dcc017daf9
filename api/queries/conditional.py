"""Paths on which a query's event happens."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lundberg.api.errors import Refused, TimeLimit, UsageError
from lundberg.api.names import require_query
from lundberg.api.path import Path
from lundberg.api.queries.grounds import with_values
from lundberg.api.settings import Settings, require_whole
from lundberg.api.tables import aligned
from lundberg.api.writing.markup import csv_text, table
from lundberg.compiler import pipeline
from lundberg.compiler.plan import Budget, Plan
from lundberg.compiler.program import Program
from lundberg.compiler.stepping.decoding import decoded
from lundberg.dsl.diagnostics import listing
from lundberg.runtime.execution import ancestry
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event, Process
from lundberg.runtime.spec import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PATHS = 10_000  # every move of each is kept in memory


@dataclass(frozen=True, eq=False, repr=False)
class PathSample:
    """Equally likely paths, given the event. It has a length, and can be indexed and iterated."""

    query: str
    paths: Sequence[Path]
    seed: int
    method: str
    simulated: int  # how many weighted paths these were drawn from
    complete: bool  # false if time ran out
    warnings: tuple[str, ...]
    process: Process
    event: Event
    likeliest: tuple[Floats, Floats] | None  # its times, and its walks at those times

    def __len__(self) -> int:
        return len(self.paths)

    def __iter__(self) -> Iterator[Path]:
        return iter(self.paths)

    def __getitem__(self, place: int) -> Path:
        return self.paths[place]

    def plot(self) -> Figure:
        """The paths, with the target shaded and the likeliest path drawn in."""
        from lundberg.api.display.path_plots import Scene, paths_figure

        return paths_figure(Scene(self.query, self.paths, self.process, self.event, self.likeliest))

    def to_csv(self) -> str:
        """One row for each point of each path."""
        names = self._names()
        rows = (
            [number, *self._point(path, place)]
            for number, path in enumerate(self.paths, 1)
            for place in range(len(path.time))
        )
        return csv_text(["path.number" if "path" in names else "path", *names], rows)

    def __repr__(self) -> str:
        header, *rows = self._ends()
        return f"{self._title()}\n{aligned([header, *rows])}"

    def _repr_html_(self) -> str:
        from lundberg.api.display.plots import image_tag

        header, *rows = self._ends()
        details = f"<details><summary>Where each path hits</summary>{table(header, rows)}</details>"
        return image_tag(self.plot(), self._title()) + details

    def _title(self) -> str:
        origin = f"drawn from {self.simulated:,} by {self.method}, seed {self.seed}"
        return f"{self.query}: {len(self)} paths given the event ({origin}), each at its hit"

    def _names(self) -> list[str]:
        return ["t", *(state.name for state in self.process.states), *(walk.name for walk in self.process.walks)]

    def _point(self, path: Path, place: int) -> list[float | str]:
        states: list[float | str] = [
            state.labels[int(value)] if state.labels else value if state.real else int(value)
            for state, value in zip(self.process.states, path.states[:, place].tolist(), strict=True)
        ]
        now = float(path.time[place])
        return [now if self.process.continuous else int(now), *states, *path.walks[:, place].tolist()]

    def _ends(self) -> list[list[str]]:
        rows = [[number, *self._point(path, -1)] for number, path in enumerate(self.paths, 1)]
        return [["path", *self._names()], *([f"{x:.5g}" if isinstance(x, float) else str(x) for x in r] for r in rows)]


def draw_paths(program: Program, query: str | None, count: int, settings: Settings) -> PathSample:
    require_whole("the number of paths to draw", count, 1, _MOST_PATHS)
    if query and query in program.queries:
        program = with_values(program, query)
    name, event = _event(program, query)
    deadline = time.monotonic() + settings.max_seconds
    plan = pipeline.plan_paths(program, name, Budget(settings.seed, deadline))
    if not (isinstance(plan.spec, Simulation) and isinstance(plan.spec.sampler, PathSampler)):
        raise Refused(f"`{name}` has no paths to draw: {plan.summary}")
    try:
        drawn = ancestry.resample(plan.spec.sampler, count, settings.seed, deadline)
    except ancestry.TooLong:
        raise Refused("the paths have too many moves to keep in memory; draw them at a nearer level") from None
    if not drawn.trails:
        raise TimeLimit(f"time ran out before any of {drawn.tally.roots:,} paths hit; allow more seconds")
    warnings = plan.warnings
    if not drawn.complete:
        worth = f"{drawn.tally.effective_hits:.0f} equal hits"
        warnings += (f"time ran out at {worth}, so these paths follow the conditional law only roughly",)
    process = program.process
    return PathSample(
        query=name,
        paths=tuple(_path(trail, plan, process) for trail in drawn.trails),
        seed=settings.seed,
        method=plan.method,
        simulated=drawn.tally.roots,
        complete=drawn.complete,
        warnings=warnings,
        process=process,
        event=event,
        likeliest=plan.likeliest,
    )


def _event(program: Program, query: str | None) -> tuple[str, Event]:
    """The named event, or else the model's first."""
    events = {name: asked for name, asked in program.queries.items() if isinstance(asked, Event)}
    if not events:
        raise UsageError("paths need a `P(...)` or `E(...)` query, and the model has none")
    name = next(iter(events)) if query is None else require_query(program, query)
    if name not in events:
        raise UsageError(f"`{name}` is not an event; paths can be drawn for {listing(events, 'or')}")
    return name, events[name]


def _path(trail: ancestry.Trail, plan: Plan, process: Process) -> Path:
    return _without_repeats(Path(trail.time, *decoded(process, plan, trail.states, trail.walks)))


def _without_repeats(path: Path) -> Path:
    moved = np.diff(np.vstack([path.time, path.states, path.walks]), axis=1).any(axis=0)
    kept = np.append(True, moved)
    return Path(path.time[kept], path.states[:, kept], path.walks[:, kept])
