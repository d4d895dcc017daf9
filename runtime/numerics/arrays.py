"""Names for the array types that the package passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

_LARGE_BLOCK = 30_000_000  # bytes: just under 32 MiB, the most to which glibc raises its threshold for mmap


def keep_freed_memory() -> None:
    """Once a block this large is freed, glibc keeps freed memory in place of faulting it in anew for every array."""
    np.empty(_LARGE_BLOCK, np.uint8)
