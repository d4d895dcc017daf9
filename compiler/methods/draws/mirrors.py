"""Finds the scores that the event needs to be large, with either sign, as a volatility needs its past shocks.

With k of them the event has 2ᵏ parts, too many for a mixture. So that is fitted to the part where all are positive,
and a path gets random signs and 2ᵏ times the weight. This has no bias even if the symmetry is not exact.
"""

from dataclasses import replace

import numpy as np

from lundberg.compiler.methods.draws.space import Space
from lundberg.runtime.numerics.arrays import Floats

_LARGE = 2.0  # the least mean square of such a score
_TWO_PEAKED = 0.85  # its least mean size over its root mean square; a normal law has 0.8, and needs no mirror
_FEWEST = 2  # one mirror only doubles the bells


def mirrored(space: Space, hits: Floats) -> Space:
    """With a mirror for each such score whose sign matters to none of these points of the event."""
    squares = np.square(hits).mean(axis=1)
    rows = np.flatnonzero((squares > _LARGE) & (np.abs(hits).mean(axis=1) > _TWO_PEAKED * np.sqrt(squares)))
    if len(rows) < _FEWEST:
        return space
    flips = (np.where(np.arange(len(hits)) == row, -1.0, 1.0)[:, None] for row in rows)
    even = tuple(row for row, flip in zip(rows.tolist(), flips, strict=True) if space.read(flip * hits)[1].all())
    found = replace(space, replay=replace(space.replay, mirrored=even))
    return found if len(even) >= _FEWEST and found.read(found.folded(hits))[1].all() else space
