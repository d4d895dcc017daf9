"""How a run is made, checked once."""

import secrets
from dataclasses import dataclass
from numbers import Integral, Real

from lundberg.api.errors import UsageError
from lundberg.compiler.methods.table import METHODS

METHOD_NAMES = ("auto", "simulate", *(method.name for method in METHODS))
DEFAULT_REL_ERROR = 0.01
MOST_POINTS = 10_000  # of a sweep
_MOST_JOBS = 1024


@dataclass(frozen=True)
class Settings:
    seed: int
    rel_error: float | None = None
    paths: int | None = None
    max_seconds: float = 60.0
    confidence: float = 0.95
    method: str = "auto"
    jobs: int | None = None
    proofs: bool = True  # whether an evident 0 or 1 comes before the method
    tilt: tuple[float, ...] | None = None  # the user's own, which takes the place of a method

    def __post_init__(self) -> None:
        require_whole("the seed", self.seed, 0)
        require_method(self.method)
        if self.tilt is not None and self.method not in ("auto", "simulate", "tilt"):
            raise UsageError(f"ask for a tilt of your own or the method {self.method}, not both")
        _require_share("the confidence", self.confidence, "0.95")
        if self.rel_error is not None:
            _require_share("the relative error", self.rel_error, "0.01")
        if self.paths is not None:
            require_whole("the number of paths", self.paths, 2)
        if self.paths is not None and self.rel_error is not None:
            raise UsageError("ask for a relative error or a number of paths, not both")
        if self.jobs is not None:
            require_whole("the number of jobs", self.jobs, 1, _MOST_JOBS)
        if not (isinstance(self.max_seconds, Real) and self.max_seconds > 0):
            raise UsageError(f"the time limit must be a positive number of seconds, not {self.max_seconds!r}")


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else seed


def path_count(paths: float | None) -> int | None:
    """Lets 1e6 stand for a million."""
    if isinstance(paths, float) and not paths.is_integer():
        raise UsageError(f"the number of paths must be a whole number, not {paths}")
    return int(paths) if isinstance(paths, float) else paths


def require_method(method: str) -> None:
    if method not in METHOD_NAMES:
        raise UsageError(f"there is no method {method!r}; choose from {', '.join(METHOD_NAMES)}")


def require_whole(what: str, value: object, least: int, most: int | None = None) -> None:
    if not isinstance(value, Integral) or int(value) < least or (most is not None and int(value) > most):
        bounds = f"from {least} up" if most is None else f"from {least} to {most:,}"
        raise UsageError(f"{what} must be a whole number {bounds}, not {value!r}")


def _require_share(what: str, value: object, example: str) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise UsageError(f"{what} must lie strictly between 0 and 1, such as {example}, not {value!r}")
