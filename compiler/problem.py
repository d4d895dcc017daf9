"""One event on one process, with the analyses that several methods share."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.kernel import Kernel, kernel_of
from lundberg.compiler.additive.sources.kernel import Sources, SummedAims, sources_of
from lundberg.compiler.additive.walkers import numbered_watch
from lundberg.compiler.chains.dependence import event_formulas
from lundberg.compiler.laws.starts import walk_origin
from lundberg.compiler.plan import Budget, NotApplicable, NoValidMethod
from lundberg.compiler.request import Request
from lundberg.compiler.targets.regions import Targets, targets_of, watch_for
from lundberg.runtime.formulas.expr import Const, State, Walk, uses
from lundberg.runtime.paths.watch import Watch
from lundberg.runtime.process import Event, Process


@dataclass(frozen=True)
class Problem:
    """`kernel`, and what builds on it, raises `NotApplicable` unless the model is Markov additive."""

    process: Process
    event: Event
    budget: Budget = field(default_factory=Budget)
    request: Request = "event"

    @property
    def about_walks(self) -> bool:
        return any(uses(goal, Walk) for goal in self.event.goals)

    @property
    def has_walks_to_tilt(self) -> bool:
        """The target involves walks, or is a late time until which they must keep out of what follows `before`."""
        stop = self.event.stop
        return self.about_walks or (
            stop is not None and uses(stop, Walk) and all(piece.first > 0 for piece in self.targets.goals[0])
        )

    @cached_property
    def targets(self) -> Targets:
        return targets_of(self.process, self.event)

    @property
    def kernel(self) -> Kernel:
        if isinstance(self._kernel, NotApplicable):
            raise self._kernel
        return self._kernel

    @cached_property
    def kernel_watch(self) -> Watch:
        """The watch for paths that hold their state's number in the kernel."""
        return numbered_watch(self.kernel, watch_for(self.process, self.event, self.targets))

    @cached_property
    def aims(self) -> Aims:
        return Aims(self.kernel, self.targets, self.kernel.origin[: len(self.process.walks)], self.budget)

    @cached_property
    def of_sources(self) -> "SourcesProblem | None":
        """The problem on the kernels of many independent sources, if they feed the walks."""
        named = any(uses(formula, State) for formula in event_formulas(self.event))
        if named or len(self.process.states) < 2 or not self.process.walks:
            return None
        with suppress(NotApplicable):
            if sources := sources_of(self.process, max(self._distances(), default=0.0) or 1.0, self.event.last):
                return SourcesProblem(self.process, self.event, self.budget, self.request, sources=sources)
        return None

    def _distances(self) -> list[float]:
        origin = walk_origin(self.process)
        return [
            abs(float(level.value) - normal @ origin) / np.abs(normal).max()
            for piece in sum(self.targets.goals, self.targets.stop)
            for normal, level in zip(piece.normals, piece.levels, strict=True)
            if isinstance(level, Const) and normal.any()
        ]

    @cached_property
    def _kernel(self) -> Kernel | NotApplicable:
        if not self.process.walks:
            return NotApplicable("the model has no walk")
        if self.of_sources and not self.of_sources.sources.listable:
            count = len(self.of_sources.sources.parts)
            return NotApplicable(f"the joint states of {count} independent sources are too many to list")
        try:
            distances = self._distances()
            _require_range("a level's distance from the start", distances)
            kernel = kernel_of(self.process, max(distances, default=0.0) or 1.0, self.event.last)
            with np.errstate(all="ignore"):
                _require_range("the rate of events", [kernel.pace])
                _require_range("a walk's usual move", kernel.spreads.tolist())
        except NotApplicable as refusal:
            return refusal
        return kernel


@dataclass(frozen=True)
class SourcesProblem(Problem):
    """Only the steady tilt and its exponent know how to read this kernel."""

    sources: Sources = field(kw_only=True)

    @property
    def kernel(self) -> Kernel:
        return self.sources

    @cached_property
    def aims(self) -> Aims:
        return SummedAims(self.sources, self.targets, self.sources.origin, self.budget)


def _require_range(what: str, sizes: list[float]) -> None:
    """The analyses square these sizes and divide them by each other."""
    if not all(size == 0 or 1e-60 < size < 1e60 for size in sizes):
        raise NoValidMethod(f"{what} lies outside the limits of 1e-60 to 1e60; measure in other units")
