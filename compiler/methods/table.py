"""The methods, in the order in which `auto` tries them. Each is the folder of its name, whose `plan.py` has `plan`."""

from dataclasses import dataclass

from lundberg.compiler.request import Request


@dataclass(frozen=True)
class Method:
    name: str  # as `--method` has it
    serves: tuple[Request, ...]
    simulates: bool = True


METHODS = (
    Method("exact", ("event", "exponent"), simulates=False),
    Method("grid", ("event", "exponent"), simulates=False),
    Method("tilt", ("event", "paths")),
    Method("big-jump", ("event", "paths")),
    Method("splitting", ("event", "paths")),
    Method("plain", ("event", "paths")),
    Method("regenerative", ("exponent",)),
)
