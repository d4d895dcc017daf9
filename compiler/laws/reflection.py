"""A walk's range holds its jumps and drifts by their formulas. Its noise would pass through, unseen."""

from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ZERO
from lundberg.runtime.process import Process


def require_free_noise(process: Process) -> None:
    for index, row in enumerate(process.noise or ()):
        if row[index] != ZERO and process.walks[index].ends:
            raise NotApplicable(
                f"the walk `{process.walks[index].name}` has Brownian noise and is held in a range, and its reflection "
                "cannot be simulated without bias; only the grid answers it, or write it in discrete time"
            )
