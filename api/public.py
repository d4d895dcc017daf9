"""Rare-event probabilities from a short model file.

    model = lundberg.load("ruin.rare", u=200)
    result = model.run("ruin", rel_error=0.005, seed=7)

Names are imported when first used, so that workers and `lundberg --help` start without the compiler.
This file is installed as `lundberg/__init__.py`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lundberg.api.errors import InternalError as InternalError
    from lundberg.api.errors import LundbergError as LundbergError
    from lundberg.api.errors import ModelError as ModelError
    from lundberg.api.errors import NoSolution as NoSolution
    from lundberg.api.errors import Refused as Refused
    from lundberg.api.errors import TimeLimit as TimeLimit
    from lundberg.api.errors import UsageError as UsageError
    from lundberg.api.errors import WorkerError as WorkerError
    from lundberg.api.model import Model as Model
    from lundberg.api.model import load as load
    from lundberg.api.model import loads as loads
    from lundberg.api.path import Path as Path
    from lundberg.api.queries.conditional import PathSample as PathSample
    from lundberg.api.queries.elasticity.ranking import Sensitivity as Sensitivity
    from lundberg.api.queries.explain import Explanation as Explanation
    from lundberg.api.queries.session import Progress as Progress
    from lundberg.api.result import Interrupted as Interrupted
    from lundberg.api.result import Result as Result
    from lundberg.api.tables import Check as Check
    from lundberg.api.tables import Checks as Checks
    from lundberg.api.tables import Sweep as Sweep
    from lundberg.api.verification.record import Verification as Verification

    __version__: str

_HOMES = {
    "queries.conditional": ("PathSample",),
    "path": ("Path",),
    "errors": (
        "InternalError",
        "LundbergError",
        "ModelError",
        "NoSolution",
        "Refused",
        "TimeLimit",
        "UsageError",
        "WorkerError",
    ),
    "queries.elasticity.ranking": ("Sensitivity",),
    "queries.explain": ("Explanation",),
    "model": ("Model", "load", "loads"),
    "result": ("Interrupted", "Result"),
    "queries.session": ("Progress",),
    "tables": ("Check", "Checks", "Sweep"),
    "verification.record": ("Verification",),
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name):
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.api.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def load_ipython_extension(shell):
        """For `%load_ext lundberg`."""
        import_module(f"{__name__}.cli.notebook").register(shell)

    def __dir__():
        return [*__all__, "__version__"]
