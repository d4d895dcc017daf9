"""The queries, params and tilts that a caller gives, held against the program's."""

import numpy as np
from numpy.typing import ArrayLike

from lundberg.api.errors import UsageError
from lundberg.compiler.program import Program
from lundberg.compiler.words import count
from lundberg.dsl.diagnostics import listing, nearest, quote

_LARGEST_TILT = 1e100  # its square must not overflow


def require_query(program: Program, name: str | None) -> str:
    """The name if the program has it; for None, that of the only query."""
    queries = tuple(program.queries)
    if name is None and len(queries) == 1:
        return queries[0]
    if name is None and queries:
        raise UsageError(f"name one of the queries {listing(queries, 'or')}")
    return _known("query", name or "", queries)


def require_param(program: Program, name: str) -> str:
    return _known("param", name, tuple(program.params))


def require_tilt(program: Program, tilt: ArrayLike | None) -> tuple[float, ...] | None:
    if tilt is None:
        return None
    walks = [walk.name for walk in program.process.walks]
    try:
        values = np.atleast_1d(np.asarray(tilt, dtype=np.float64))
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"a tilt is a number or a list of numbers, not {tilt!r}") from None
    if not walks:
        raise UsageError("the model has no walk, so it takes no tilt")
    if values.shape != (len(walks),):
        raise UsageError(f"the tilt needs {count(len(walks), 'number')}, for {', '.join(walks)}, but has {values.size}")
    if not (np.abs(values) < _LARGEST_TILT).all():
        raise UsageError("the tilt's numbers must be finite, and below 1e100 in size")
    return tuple(values.tolist())


def _known(kind: str, name: str, names: tuple[str, ...]) -> str:
    if name in names:
        return name
    if not names:
        raise UsageError(f"the model has no {kind}")
    close = nearest(str(name), names)
    hint = f"did you mean `{close}`?" if close else f"it has {listing(names)}"
    raise UsageError(f"the model has no {kind} {quote(str(name))}; {hint}")
