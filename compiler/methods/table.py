"""The methods, in the order in which `auto` tries them. Each is the folder of its name, whose `plan.py` has `plan`."""

import math
from dataclasses import dataclass

from lundberg.compiler.request import Request


@dataclass(frozen=True)
class Method:
    name: str  # as `--method` has it
    serves: tuple[Request, ...]
    simulates: bool = True
    planning: float = 1e7  # its usual work, in steps of paths; an earlier method's run that takes less is not contested


METHODS = (
    Method("exact", ("event", "exponent"), simulates=False),
    Method("grid", ("event", "exponent"), simulates=False),
    Method("tilt", ("event", "paths")),
    Method("big-jump", ("event", "paths")),
    Method("factors", ("event",)),
    Method("steering", ("event",), planning=5e7),
    Method("draws", ("event",)),
    Method("forcing", ("event", "paths")),
    Method("splitting", ("event", "paths"), planning=2e8),
    Method("plain", ("event", "paths"), planning=math.inf),
    Method("regenerative", ("exponent",)),
)
