"""The values of a rule's drawings, where many were drawn as one array."""

from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from lundberg.runtime.formulas.folding import Column
from lundberg.runtime.numerics.arrays import Floats


class Draws(Mapping[int, Floats]):
    """By key, as (components, lanes). The keys of `rows` are drawings of one number, and lie in `table`."""

    def __init__(self, others: Mapping[int, Floats], rows: Mapping[int, int], lanes: int) -> None:
        self.others, self.rows = dict(others), rows
        self.table = np.zeros((len(rows), lanes))

    def __getitem__(self, key: int) -> Floats:
        return self.table[self.rows[key], None] if key in self.rows else self.others[key]

    def __iter__(self) -> Iterator[int]:
        return chain(self.others, self.rows)

    def __len__(self) -> int:
        return len(self.others) + len(self.rows)


def lane_axes(draws: Mapping[int, Floats]) -> int:
    return 1 if isinstance(draws, Draws) else max((np.ndim(values[0]) for values in draws.values()), default=0)


def gathered(draws: Mapping[int, Floats], column: Column) -> Floats:
    """One row for each of the column's draws."""
    keys = column.keys
    if keys.count(keys[0]) == len(keys) and isinstance(vector := draws[keys[0]], np.ndarray):
        return vector[column.numbers.astype(np.intp)]
    if isinstance(draws, Draws) and all(map(draws.rows.__contains__, keys)):
        return draws.table[list(map(draws.rows.__getitem__, keys))]
    rows = (draws[key][component] for key, component in zip(keys, column.numbers.tolist(), strict=True))
    return np.array(np.broadcast_arrays(*rows))
