"""Numbers states in the order in which they are met."""

from itertools import count, repeat

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints

_CODE_BITS = 53  # of the whole numbers that a double holds


class Numbering:
    """While all values are small counts, a state's key is one integer with a few bits for each. Otherwise it is the
    bytes of its values, so any number of variables and any ranges fit without collisions.
    """

    def __init__(self, variables: int) -> None:
        self._numbers: dict[int | bytes, int] = {}
        self._values = np.empty((variables, 64))
        self._base = 2.0 ** (_CODE_BITS // variables) if 0 < variables <= _CODE_BITS else 0.0  # 0 for keys of bytes

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def values(self) -> Floats:
        return self._values[:, : len(self)]

    def find(self, values: Floats) -> Ints:
        """The states' numbers, and -1 for those not met yet."""
        return self._look_up(self._keys(values))

    def add(self, values: Floats) -> Ints:
        """The states' numbers. New states get the next ones."""
        keys, known = self._keys(values), len(self)
        if self._base and -1 in keys:
            self._base = 0.0
            self._numbers, keys = dict(zip(self._keys(self.values), count())), self._keys(values)
        numbers = self._look_up(keys)
        if len(missing := (numbers < 0).nonzero()[0]):
            fresh = list(map(keys.__getitem__, missing.tolist()))
            self._numbers.update(zip(dict.fromkeys(fresh), count(known)))
            numbers[missing] = self._look_up(fresh)
            if len(self) > self._values.shape[1]:
                self._values = np.pad(self._values, ((0, 0), (0, len(self))))
            self._values[:, numbers[missing]] = values[:, missing]
        return numbers

    def _look_up(self, keys: list[int | bytes]) -> Ints:
        return np.fromiter(map(self._numbers.get, keys, repeat(-1)), dtype=np.intp, count=len(keys))

    def _keys(self, values: Floats) -> list[int | bytes]:
        """The code of a state that has none is -1."""
        keys: list[int | bytes]
        if self._base:
            fits = ((values >= 0) & (values < self._base) & (np.floor(values) == values)).all(axis=0)
            with np.errstate(invalid="ignore", over="ignore"):
                keys = np.where(fits, self._base ** np.arange(len(values)) @ values, -1).astype(np.int64).tolist()
        elif len(values):
            rows = np.ascontiguousarray(values.T + 0.0)  # adding 0 turns -0.0 into 0.0
            keys = rows.view(f"V{rows.itemsize * len(values)}").ravel().tolist()
        else:
            keys = [b""] * values.shape[1]
        return keys
