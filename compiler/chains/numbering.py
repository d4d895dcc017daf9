"""Numbers states in the order in which they are met."""

from itertools import count, repeat

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints


class Numbering:
    """A state's key is the bytes of its values, so any number of variables and any ranges fit without collisions."""

    def __init__(self, variables: int) -> None:
        self._numbers: dict[bytes, int] = {}
        self._values = np.empty((variables, 64))

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def values(self) -> Floats:
        return self._values[:, : len(self)]

    def find(self, values: Floats) -> Ints:
        """The states' numbers, and -1 for those not met yet."""
        return self._look_up(_keys(values))

    def add(self, values: Floats) -> Ints:
        """The states' numbers. New states get the next ones."""
        keys, known = _keys(values), len(self)
        numbers = self._look_up(keys)
        if len(missing := (numbers < 0).nonzero()[0]):
            fresh = list(map(keys.__getitem__, missing.tolist()))
            self._numbers.update(zip(dict.fromkeys(fresh), count(known)))
            numbers[missing] = self._look_up(fresh)
            if len(self) > self._values.shape[1]:
                self._values = np.pad(self._values, ((0, 0), (0, len(self))))
            self._values[:, numbers[missing]] = values[:, missing]
        return numbers

    def _look_up(self, keys: list[bytes]) -> Ints:
        return np.fromiter(map(self._numbers.get, keys, repeat(-1)), dtype=np.intp, count=len(keys))


def _keys(values: Floats) -> list[bytes]:
    if not len(values):
        return [b""] * values.shape[1]
    rows = np.ascontiguousarray(values.T + 0.0)  # adding 0 turns -0.0 into 0.0
    keys: list[bytes] = rows.view(f"V{rows.itemsize * len(values)}").ravel().tolist()
    return keys
