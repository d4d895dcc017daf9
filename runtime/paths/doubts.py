"""Faults met by a block of paths, some of which may have ended already."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.numerics.arrays import Bools, Ints
from lundberg.runtime.process import ModelFault

T = TypeVar("T")


class Doubt(Exception):
    """A fault in some of `lanes`. It is the model's only if one of them had not yet hit or stopped."""

    def __init__(self, fault: ModelFault, action: Callable[[Frame, int], object], frame: Frame, lanes: Ints) -> None:
        super().__init__()
        self.fault, self.action, self.frame, self.lanes = fault, action, frame, lanes

    def confirm(self, going: Bools) -> None:
        """Raises the `ModelFault` again if it remains among the paths that go on."""
        kept = np.flatnonzero(going[self.lanes])
        if len(kept) == len(self.lanes):
            raise self.fault from None
        if len(kept):
            self.action(narrowed(self.frame, kept), len(kept))

    def culprits(self, going: Bools) -> Iterator[tuple[int, ModelFault]]:
        """Each lane that goes on and has the fault, found by halving."""
        pending = [np.flatnonzero(going[self.lanes])]
        while pending:
            if len(kept := pending.pop()):
                try:
                    self.action(narrowed(self.frame, kept), len(kept))
                except ModelFault as fault:
                    if len(kept) == 1:
                        yield int(self.lanes[kept[0]]), fault
                    else:
                        pending += np.array_split(kept, 2)


def checked(action: Callable[[Frame, int], T], frame: Frame, lanes: Ints) -> T:
    """Runs an action on a frame that holds these lanes of the block."""
    try:
        return action(frame, len(lanes))
    except ModelFault as fault:
        raise Doubt(fault, action, frame, lanes) from None


def narrowed(frame: Frame, lanes: Ints) -> Frame:
    draws = {key: values.take(lanes, axis=1) for key, values in frame.draws.items()}
    states, walks = frame.states.take(lanes, axis=1), frame.walks.take(lanes, axis=1)
    return Frame(states, walks, np.take(frame.time, lanes), draws, walk_scales=frame.walk_scales)


def undefined(site: tuple[int, int], subject: str) -> ModelFault:
    hint = "look for a division by 0, an overflow, the log or root of a negative number, or an index out of range"
    return ModelFault(site, f"{subject} is undefined or infinite on some path", hint)
